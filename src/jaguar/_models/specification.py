"""What a fit is asked for."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from numpy.typing import ArrayLike, NDArray

from jaguar._base import checks
from jaguar._constraints.arguments import Constraints
from jaguar._engine.options import Rate, Seed, Step
from jaguar._models.earlier import NO_CURVATURE
from jaguar._models.fitted import Fitted
from jaguar._problem.columns import by_position, smooth_positions
from jaguar._problem.labels import ClassWeight
from jaguar._problem.losses import Loss, LossArgument, make_loss
from jaguar._problem.noise import Gaussian, Rounding, check_noise
from jaguar._tables.schema import Schema


class Given(NamedTuple):
    """`fit`'s arguments about the rows, as they came."""

    X: Any
    y: Any = None
    sample_weight: Any = None
    offset: Any = None
    workers: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """`fit`'s other arguments. Those that mean something without the rows are checked at once."""

    loss: LossArgument | Loss = "logistic"
    task: str = "auto"
    alpha: float = 1e-4
    cost: float | None = None  # LIBLINEAR's C, which takes the place of alpha
    l1_ratio: float = 0.0
    penalty_weight: Any = None
    smooth: Any = None  # once `resolved`, a tuple of (positions, strength) pairs
    fit_intercept: bool = True
    class_weight: ClassWeight = None
    noise: Rounding | Gaussian | None = None
    constraint: Constraints | None = None
    bounds: Any = None
    method: str = "auto"
    estimator: str = "jaguar"
    batch: int = 1
    tau: ArrayLike | None = None
    step: Step = None
    momentum: Rate = None
    max_evals: int | None = None
    max_iter: int | None = None
    max_time: float | None = None
    tol: float | None = None
    seed: Seed = None
    warm_start: Fitted | None = None
    checkpoint: str | os.PathLike[str] | None = None
    schema: Schema | None = None  # of X, if it is not to be found from X
    label_order: list[Any] | None = None  # the levels of a categorical y, which an ordinal model follows
    updatable: bool = False
    classes: NDArray[Any] | None = None  # those of a model, if y may lack some of them
    has_reference_levels: bool = False  # whether the bounds already hold any that are needed
    keep_classes: bool = False  # those whose rows have no weight
    is_traced: bool = False  # whether the outcomes' traces are worth evaluations of their own

    def __post_init__(self) -> None:
        make_loss(self.loss)
        checks.choice("task", self.task, ("auto", "classification", "regression"))
        checks.number("alpha", self.alpha, 0)
        checks.number("l1_ratio", self.l1_ratio, 0, 1)
        checks.flag("fit_intercept", self.fit_intercept)
        check_noise(self.noise)
        if checks.flag("updatable", self.updatable) and self.row_loss.has_kink:
            raise ValueError(NO_CURVATURE.format(f"the {self.row_loss.name} loss"))
        if not isinstance(self.warm_start, Fitted | None):
            raise TypeError(f"warm_start must be a LinearModel or None, not {self.warm_start!r}")

    def resolved(self, schema: Schema, width: int) -> Self:
        """For an X of this schema and width, with positions in place of names."""
        named = {name: getattr(self, name) for name in ("penalty_weight", "bounds", "constraint")}
        smooth = smooth_positions(self.smooth, schema, width)
        return replace(self, **by_position(schema, named), smooth=smooth, schema=schema)

    @cached_property
    def row_loss(self) -> Loss:
        return make_loss(self.loss)

    def alpha_for(self, total_weight: float) -> float:
        return self.alpha if self.cost is None else 1 / (self.cost * total_weight)
