"""What the estimators do with tables and Dask collections, whose names and order scikit-learn would lose."""

from collections.abc import Callable
from typing import Any

from jaguar._models.dask_tables import encoded_in_step
from jaguar._problem.dask_input import gathered, is_dask
from jaguar._problem.input import check_feature_names
from jaguar.sklearn._base import JaguarEstimator


def fit_input(
    estimator: JaguarEstimator, X: Any, y: Any, rows: dict[str, Any]
) -> tuple[Any, Any, dict[str, Any]]:
    """X, y and further arguments of the fit: the other `rows`, which are computed together."""
    if is_dask(rows.get("groups")) or not estimator._stays_lazy(X):
        X, y, *others = gathered(X, y, *rows.values())
        rows = dict(zip(rows, others, strict=True))
    return X, y, rows


def score_rows(
    metric: Callable[..., Any], estimator: JaguarEstimator, X: Any, y: Any, weights: Any, offset: Any
) -> Any:
    """A Dask X stays where it is, and only its predictions are gathered."""
    if is_dask(X):
        check_feature_names(X, (schema := estimator.to_model()._schema).names)
        X, y, weights, offset = encoded_in_step(schema, X, y, weights, offset)
    y, predictions, weights = gathered(y, estimator._predicted(X, offset), weights)
    return metric(y, predictions, sample_weight=weights)
