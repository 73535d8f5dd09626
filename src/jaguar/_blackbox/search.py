"""What a method must offer so that it can minimise a callable."""

from typing import NamedTuple, Protocol

from jaguar._base.status import Status
from jaguar._base.typing import Floats, State


class Request(NamedTuple):
    """Points whose values a search wants, one in each row.

    Each run of `group` consecutive rows makes up one difference, and so shares a seed under
    two-point feedback. `group` divides the number of rows.
    """

    points: Floats
    group: int


class Search(Protocol):
    """A method as a state machine: it asks for values, is told them, and moves.

    A search knows nothing of budgets, workers or files, so every way of driving it gives the same run.
    It keeps its probes within the region's bounds, and takes NaN and infinity as answers.
    """

    @property
    def iterations(self) -> int:
        """Steps or sweeps completed."""

    @property
    def status(self) -> Status | None:
        """Why the search has ended by itself, or None while it wants to go on."""

    @property
    def value(self) -> float:
        """A recent estimate of the objective that costs no call, or NaN."""

    @property
    def noise_margin(self) -> float:
        """By how much a value seen must undercut the one at `point` to beat it: 0 without noise."""

    def ask(self) -> Request:
        """The next points; none for a step that needs no value. Until `tell`, they stay the same."""

    def tell(self, values: Floats) -> None:
        """Take one value for each point asked."""

    def point(self) -> Floats:
        """The feasible point to report now."""

    def gradient(self) -> Floats:
        """The gradient memory."""

    def tau(self) -> Floats:
        """Each coordinate's difference step."""

    def state(self) -> State:
        """Everything that `restore` needs, at any moment between two calls."""

    def restore(self, state: State) -> None:
        """Continue, bit for bit, from the `state` of a search that was made with the same arguments."""


class Draw(NamedTuple):
    """One point of an asynchronous search. Those of one `group` share a seed under two-point feedback."""

    ticket: int
    point: Floats
    group: int


def reopened(status: Status | None) -> Status | None:
    """The status of a search that is resumed with another tolerance."""
    return None if status in (Status.CONVERGED, Status.STALLED) else status
