"""What every loss of a linear problem offers. A solver sees its values and nothing else."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers
from jaguar._problem.hessians import RowHessians
from jaguar._problem.links import IDENTITY, LOG, NO_LINK, Link, ProbabilityLink
from jaguar._problem.rows import Rows
from jaguar_c.kernels import loss_values

# Counts this many evaluations over the rows at hand.
Spend: TypeAlias = Callable[[int], None]
_SIGNS = np.array([-1.0, 1.0])
FUNCTION = "function"  # the name of every loss of a user's


@dataclass(frozen=True)
class Loss:
    """A compiled loss by its name, or a user's `function`, and all that is known of it beyond its values.

    y has a column for each of several `targets`. A vector of predictions z holds the `predictors` of each row
    side by side, and then the `shared` parameters.
    """

    name: str
    classifies: bool = False
    couples_classes: bool = False  # whether all the classes are one problem, and y holds their places
    link: Link = NO_LINK
    has_kink: bool = False
    # Whether it is straight but for a few corners, which may be rounded.
    has_corners: bool = False
    # A bound on the second differences, which sets gradient descent's step. None has it measured.
    curvature: float | None = None
    # The shift of a prediction at which proximal Newton takes differences. None has it found by shrinking.
    shift: float | None = None
    parameter: float = 0.0
    parameter_name: str | None = None
    # LIBLINEAR's predictor reads from a solver's name only whether to regress, and to offer probabilities.
    liblinear_solver: str | None = None
    function: Callable[[Floats, Floats], Any] | None = field(default=None, compare=False)
    targets: int = 1
    predictors: int = 1
    predictor_names: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()  # the names of the parameters that all rows have in common
    # Whether a user said what it takes. Then y reaches it as it is, and its faults are errors.
    is_declared: bool = False

    @property
    def is_scalar(self) -> bool:
        """Whether a row's loss depends on one prediction and on nothing else that is fitted."""
        return self.predictors == 1 and not self.shared

    @property
    def is_smooth(self) -> bool:
        """Whether it is known to have a slope at every prediction."""
        return self.function is None and not self.has_kink

    @property
    def is_convex(self) -> bool | None:
        """Whether a lower bound can be proven, or None if its values must tell."""
        return True if self.function is None else None

    @property
    def has_probabilities(self) -> bool:
        return isinstance(self.link, ProbabilityLink)

    @property
    def in_target_units(self) -> bool:
        """Whether predictions have the units of y, and not those of a margin or a logarithm."""
        return self.link is IDENTITY

    def for_classes(self, count: int) -> "Loss":
        """The loss that is minimised for this many classes."""
        return self

    def for_labels(self, classes: NDArray[Any], order: Sequence[Any] | None) -> "Loss":
        """The same for these sorted labels, to which the user may have given another `order`."""
        return self.for_classes(classes.size)

    def among(self, present: Integers) -> "Loss":
        """If it couples classes: the loss where only these have rows."""
        return self

    def outputs(self, classes: NDArray[Any] | None, label_form: str | None) -> int:
        """The rows of a model's weights."""
        if classes is None:
            return self.predictors
        return 1 if len(classes) == 2 and label_form is None else len(classes)

    def offsets(self, offset: Floats | None) -> Floats | None:
        """What the rows' offset adds to a vector of predictions. A single column goes to the first."""
        count = self.predictors
        # One offset for all of a row's classes changes none of its probabilities.
        if offset is None or (offset.ndim == 1 and count > 1 and self.couples_classes):
            return None
        if offset.ndim == 1 and count > 1:
            offset = offset[:, np.newaxis] * (np.arange(count) == 0)
        return np.append(offset, np.zeros(len(self.shared))) if self.shared else offset.ravel()

    def check_targets(self, lowest: float, highest: float) -> None:
        """Raises ValueError for targets outside the loss's domain."""

    def check_rows(self, y: Floats) -> None:
        """The same for rows of several targets."""

    def lack(self, y: Floats) -> str | None:
        """Why no finite intercepts and shared parameters fit these targets of a regression, if none do."""
        may_be_log = self.link is LOG or (self.function is not None and self.targets == 1)
        return "every training row has a y of 0" if may_be_log and not y.any() else None

    def first_guess(self, rows: Rows, intercept: float) -> Floats:
        """Of the intercepts and the shared parameters. `intercept` is the link's guess of the first."""
        return np.append(intercept, np.zeros(self.predictors + len(self.shared) - 1))

    def probe_evaluations(self, is_wide: bool = False) -> int:
        """The values of each row that its gradient and its Hessian usually take."""
        return 1 + self.predictors * (4 if is_wide else 2)

    def differences(
        self, y: Floats, z: Floats, shares: Floats, spend: Spend
    ) -> tuple[Floats, Floats, RowHessians]:
        """Unless it is scalar: each row's value, and its `shares` of the gradient and the Hessian."""
        raise NotImplementedError

    def curvature_bound(self, y: Floats) -> float | None:
        return self.curvature

    def least_values(self, y: Floats) -> Floats | None:
        """Each row's infimum over z, or None if only a search can tell."""
        return np.zeros(len(y)) if self.is_convex and self.name != FUNCTION else None

    def deviances(self, y: Floats, z: Floats) -> Floats | None:
        """Each row's unit deviance: twice what its loss exceeds the least. None where that is not known."""
        least = self.least_values(y)
        return None if least is None else 2 * (self.values(y, z) - least)

    def settings(self) -> dict[str, Any]:
        """The loss in a model's `settings`, which `stored_loss` reads."""
        return {"loss": self.name} | ({self.parameter_name: self.parameter} if self.parameter_name else {})

    def with_settings(self, settings: Mapping[str, Any]) -> Self:
        return replace(self, parameter=settings.get(self.parameter_name or "", self.parameter))

    def check_stored(self, shared: Any, classes: NDArray[Any] | None) -> None:
        """Raises ValueError unless a file's shared parameters and classes are this loss's."""
        is_plain = isinstance(shared, dict) and all(isinstance(value, float) for value in shared.values())
        if (
            not is_plain
            or len(shared) != len(self.shared)
            or (self.shared and (classes is None) == self.classifies)
        ):
            raise ValueError("its shared parameters do not fit its loss")

    def values(self, y: Floats, z: Floats, shift: float = 0.0) -> Floats:
        """The loss of each row, at the predictions z + shift."""
        if self.function is None:
            return loss_values(self.name, self.parameter, y, z, shift)
        # A trial step may overflow, and is then refused. The copies let the function work in place.
        with np.errstate(all="ignore"):
            return one_for_each_row("loss(y, z)", self.function(y.copy(), z + shift), z.size)

    def predictions(self, scores: Floats, shared: Floats) -> NDArray[Any]:
        """Of a regression, from a vector of scores or a column of them for each predictor."""
        return self.link.mean(scores)

    def probabilities(self, scores: Floats, shared: Floats) -> Floats:
        """If it `has_probabilities`. Of two classes, the scores are the second's."""
        assert isinstance(self.link, ProbabilityLink)
        return self.link.probabilities(by_class(scores))


def by_class(scores: Floats) -> Floats:
    return scores[:, np.newaxis] * _SIGNS if scores.ndim == 1 else scores


def one_for_each_row(call: str, returned: Any, rows: int) -> Floats:
    values = np.asarray(returned, dtype=np.float64)
    if values.shape != (rows,):
        found = "None" if returned is None else f"shape {values.shape}"
        raise ValueError(f"{call} must return one value for each of {rows} rows, but returned {found}")
    return values


def leading_target(y: Floats) -> Floats:
    """What sets the scale of the predictions: each row's first finite target, or 0."""
    if y.ndim == 1:
        return y
    leading = np.zeros(len(y))
    for column in y.T[::-1]:
        np.copyto(leading, column, where=np.abs(column) < 1e300)
    return leading
