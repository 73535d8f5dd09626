"""`partial_fit`, which is an updatable fit at first, and then its updates."""

from collections.abc import Callable
from types import MethodType
from typing import Any

from sklearn.utils.validation import validate_data

from jaguar._models.specification import Given
from jaguar._models.update import updated
from jaguar.sklearn._base import JaguarEstimator


class _NotUpdatableError(AttributeError, ValueError):
    """`hasattr` is how scikit-learn asks whether a method can be called."""


class if_updatable:
    """As scikit-learn's `available_if`, but its error says why the method is not there."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None:
            return self._method
        if hasattr(estimator, "alphas"):
            raise _NotUpdatableError(
                "a search has no partial_fit; fit it with updatable=True, and update to_model()"
            )
        if (loss := estimator._loss()).has_kink:
            raise _NotUpdatableError(f"partial_fit needs a curvature, and the {loss.name} loss has a kink")
        if estimator.__sklearn_is_fitted__() and estimator._report["_earlier"] is None:
            raise _NotUpdatableError(
                "partial_fit cannot go on from this fit, which kept nothing of its rows; fit with "
                "updatable=True, or start with partial_fit on a clone"
            )
        return MethodType(self._method, estimator)


def update(estimator: JaguarEstimator, X: Any, y: Any, sample_weight: Any, offset: Any) -> None:
    """The estimator changes only if the update succeeds."""
    shape: Any = getattr(X, "shape", ())
    if len(shape) == 2 and not shape[1] > estimator.n_features_in_:
        validate_data(estimator, X, reset=False, skip_check_array=True)
    given = Given(X, y, sample_weight, offset, estimator.workers)
    model = updated(estimator.to_model(), given, 1.0, estimator._threads(), bool(estimator.verbose))
    if hasattr(estimator, "feature_names_in_") and model.feature_names != estimator._report["feature_names"]:
        validate_data(estimator, X, skip_check_array=True)
    estimator._adopt(model).n_features_in_ = len(model.feature_names or model.coef.T)
