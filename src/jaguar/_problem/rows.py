"""What a linear problem knows of its rows, wherever they are."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers, State


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows(ABC):
    """Those of a whole task, or of one of its outputs. A classifier's output has the targets ±1."""

    classes: NDArray[Any] | None = None
    feature_names: Sequence[str] | None = None
    feature_numbers: Integers | None = None  # in the user's matrix, if these are some of its columns

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def weighted_rows(self) -> int: ...

    @property
    @abstractmethod
    def has_offset(self) -> bool: ...

    @property
    @abstractmethod
    def some_targets(self) -> Floats:
        """Those of a few rows with weight."""

    @property
    @abstractmethod
    def target_range(self) -> tuple[float, float]:
        """The least and the greatest target in the rows with weight. Of several, the leading one counts."""

    @property
    @abstractmethod
    def mean_target(self) -> float: ...

    @property
    @abstractmethod
    def target_spread(self) -> float:
        """The mean distance of the targets from their mean."""

    @property
    @abstractmethod
    def class_shares(self) -> Floats:
        """Each class's share of the rows' weight."""

    @abstractmethod
    def of_output(self, output: int) -> Self:
        """With the targets and the offset of one output."""

    @abstractmethod
    def among_classes(self, present: Integers) -> Self:
        """For one problem of all these classes. The targets are places among them."""

    @abstractmethod
    def reweighted(self, weights: Floats) -> Self:
        """With these weights, one for each row that the user gave, class weights included."""

    @abstractmethod
    def identity(self) -> State:
        """What tells these rows from others in a checkpoint."""

    def name_of(self, feature: int) -> str:
        number = feature if self.feature_numbers is None else int(self.feature_numbers[feature])
        return f"X[:, {number}]" if self.feature_names is None else repr(self.feature_names[number])


def few_rows(targets: Floats) -> Floats:
    return targets[:: 1 + len(targets) // 16].copy()
