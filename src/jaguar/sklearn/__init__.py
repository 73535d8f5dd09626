"""scikit-learn estimators: thin layers on `jaguar.fit`."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401 (it is new in 1.6)
except ImportError as error:
    raise ImportError("jaguar.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn") from error

from jaguar.sklearn._cross_validated import JaguarClassifierCV, JaguarRegressorCV
from jaguar.sklearn._estimators import JaguarClassifier, JaguarRegressor

__all__ = ["JaguarClassifier", "JaguarClassifierCV", "JaguarRegressor", "JaguarRegressorCV"]

# Pickles then name these by their public paths, which never change.
for _name in __all__:
    globals()[_name].__module__ = __name__
del _name
