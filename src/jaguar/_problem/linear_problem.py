"""`LinearProblem`, the public face of a linear objective."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaguar._base import checks
from jaguar._problem.columns import by_position
from jaguar._problem.dask_input import gathered
from jaguar._problem.design import training_design
from jaguar._problem.labels import check_offset_fits, check_rows, classification_data, regression_data
from jaguar._problem.losses import LossArgument, make_loss
from jaguar._problem.noise import Gaussian, Rounding, check_noise
from jaguar._problem.objective import Objective
from jaguar._problem.penalty import Penalty
from jaguar._tables.schema import Schema


class LinearProblem:
    """The objective of a linear model, on which `minimize` pays one column for a step.

    It is the weighted mean loss plus ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|_2^2)``.

    Parameters
    ----------
    X : sparse matrix or array_like, of shape (m, d)
        The problem keeps one column-major copy of its non-zeros, and never changes it.
    y : array_like of shape (m,)
        The targets. A classification loss takes any two labels, and the larger is the positive one.
    loss : str, Huber, Pinball, Tweedie or callable, default "logistic"
        ``"logistic"``, ``"hinge"``, ``"squared_hinge"``, ``"squared_error"``, ``"poisson"``, ``"gamma"``,
        ``Huber(delta)``, ``Pinball(quantile)``, ``Tweedie(power)``, or a NumPy function ``loss(y, z)`` that
        returns each row's loss from its target, as given, and its prediction.
    alpha : float, default 1e-4
        The strength of the penalty. LIBLINEAR's C is ``1 / (alpha * m)``, with the weights' sum for m; for
        the squared error and the pinball loss it is half that.
    l1_ratio : float, default 0
        The share of the penalty that is L1.
    penalty_weight : array_like of shape (d,), optional
        A factor on each feature's penalty.
    fit_intercept : bool, default False
        Whether w has a last entry for the intercept, outside both the penalty and the constraint.
    sample_weight : array_like of shape (m,), optional
        A weight of 2 counts as two rows, and a weight of 0 as none.
    offset : array_like of shape (m,), optional
        Added to each row's prediction, such as the logarithm of its exposure.
    noise : Rounding or Gaussian, optional
        Applied to every value that a method sees.

    Examples
    --------
    >>> import jaguar
    >>> problem = jaguar.LinearProblem([[1.0], [2.0]], [1.0, 2.0], "squared_error", alpha=0)
    >>> problem([0.0])
    1.25
    >>> jaguar.minimize(problem).x.round(6)
    array([1.])
    """

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        loss: LossArgument = "logistic",
        *,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        penalty_weight: ArrayLike | None = None,
        fit_intercept: bool = False,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        noise: Rounding | Gaussian | None = None,
    ) -> None:
        row_loss = make_loss(loss).for_classes(2)
        if not row_loss.is_scalar or row_loss.targets > 1:
            raise ValueError(
                "a LinearProblem takes a loss of one target and one prediction; jaguar.fit takes any other"
            )
        X, *others = gathered(X, y, sample_weight, offset)
        schema, matrix = training_design(X)
        self._names, self._levels = schema.names, schema.levels
        rows = check_rows(matrix, *others)
        data = (classification_data if row_loss.classifies else regression_data)(rows)
        if data.classes is not None and data.classes.size > 2:
            raise ValueError(
                f"y has {data.classes.size} classes, and a LinearProblem takes two; "
                "jaguar.fit takes any number"
            )
        check_offset_fits(() if data.offset is None else data.offset.shape, 1)
        data = data.sorted_by_class()
        data = replace(data, matrix=data.matrix.detached())
        row_loss.check_targets(*data.target_range)
        penalty_weight = by_position(self._columns, {"penalty_weight": penalty_weight})["penalty_weight"]
        penalty = Penalty.of(alpha, l1_ratio, penalty_weight, data.matrix.n_features)
        has_intercept = checks.flag("fit_intercept", fit_intercept)
        self._objective = Objective(data, row_loss, penalty, has_intercept, check_noise(noise))
        self._settings: dict[str, Any] = {"loss": loss, "alpha": alpha, "l1_ratio": l1_ratio, "noise": noise}

    @property
    def _columns(self) -> Schema:
        return Schema(self._names, self._levels)

    def __call__(self, w: ArrayLike) -> float:
        """The exact objective at w, without noise."""
        point, size = np.ascontiguousarray(w, dtype=np.float64), self._objective.size
        if point.shape != (size,):
            note = " (the last is the intercept)" if self._objective.has_intercept else ""
            raise ValueError(f"w must have {size} entries{note}, but its shape is {point.shape}")
        return self._objective(point)

    def __repr__(self) -> str:
        matrix = self._objective.data.matrix
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings.items())
        return f"<LinearProblem of {matrix.n_rows} rows and {matrix.n_features} features, {settings}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds the public arguments alone, so it outlives changes of the layout.
        objective = self._objective
        rebuild = partial(
            type(self),
            penalty_weight=objective.penalty.weights,
            fit_intercept=objective.has_intercept,
            sample_weight=objective.data.weights,
            offset=objective.data.offset,
            **self._settings,
        )
        rows = objective.data.matrix.to_scipy(), objective.data.targets
        return rebuild, rows, {"_names": self._names, "_levels": self._levels}
