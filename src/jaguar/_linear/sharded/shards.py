"""What the solver knows of where the rows are: that it can ask them all a question."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar._libsvm.compact import Layout
from jaguar._linear.sharded.blocks import Block


class Additive(Protocol):
    def add(self, other: Self) -> None:
        """Takes in the answer of other rows, and leaves that unchanged."""

    def for_sending(self) -> Self:
        """The same in fewer bytes, if it can be."""


Answer = TypeVar("Answer", bound=Additive)
Answer_co = TypeVar("Answer_co", bound=Additive, covariant=True)


class Question(Protocol[Answer_co]):
    def __call__(self, block: Block) -> Answer_co: ...

    def zero(self) -> Answer_co:
        """The answer of no rows."""


class Shards(ABC):
    features: int
    layout: Layout | None = None  # if the rows come from files
    folder: Path | None = None  # for the model's vectors, if memory is short

    @abstractmethod
    def ask(self, question: Question[Answer]) -> Answer:
        """The sum of the answers of all the blocks."""

    @abstractmethod
    def with_weights(self, weights: Floats) -> "Shards":
        """The same rows, with these weights in place of their own."""

    def collect(self, function: Callable[[Block], Any]) -> list[Any]:
        """What the function returns for each block, in the order of the rows."""
        found = self.ask(_Collect(function)).by_first_row
        return [found[row] for row in sorted(found)]

    @abstractmethod
    def memory(self) -> int:
        """The bytes that this process has for vectors as long as the model."""


@dataclass(eq=False)
class _Collected:
    by_first_row: dict[int, Any]

    def add(self, other: Self) -> None:
        self.by_first_row |= other.by_first_row

    def for_sending(self) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class _Collect:
    function: Callable[[Block], Any]

    def zero(self) -> _Collected:
        return _Collected({})

    def __call__(self, block: Block) -> _Collected:
        return _Collected({block.first_row: self.function(block)})


def add_up(total: Answer, answers: Iterable[Answer]) -> Answer:
    for answer in answers:
        total.add(answer)
    return total


def for_each_row(name: str, given: Any, rows: int) -> Floats | None:
    """A user's weights or offset, with an entry for each row of the files. A mapped array is not copied."""
    if given is None:
        return None
    is_ready = isinstance(given, np.ndarray) and given.dtype == np.float64 and given.ndim
    array = given if is_ready and np.isfinite(given.sum()) else checks.finite_array(name, given)
    if array.ndim == 0:
        return np.broadcast_to(array, rows)
    if array.ndim > 1 + (name == "offset") or len(array) != rows:
        raise ValueError(
            f"{name} must have an entry for each of {rows:,} rows, but its shape is {array.shape}"
        )
    return array.ravel() if array.size == rows else array
