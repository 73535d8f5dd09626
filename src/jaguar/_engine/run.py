"""What every run offers, whatever the oracle and the method."""

import math
from abc import ABC, abstractmethod

from scipy.optimize import OptimizeResult

from jaguar._base.interrupt import InterruptGuard
from jaguar._base.status import MESSAGES, Status
from jaguar._base.typing import Floats, State
from jaguar._constraints.region import Region
from jaguar._engine.options import Options
from jaguar._engine.trace import Trace


class Run(ABC):
    """What a run has reached, and how it ended."""

    unit = "steps"  # of `iterations`

    def __init__(self, region: Region, options: Options) -> None:
        self.region, self.options = region, options
        self.trace = Trace(options.max_time)
        self.status: Status | None = None
        self.done = False
        # The callback is due each time this grows. A run pauses for it only if it is watched.
        self.rounds = 0
        self.is_watched = False

    @property
    @abstractmethod
    def iterations(self) -> int: ...

    @property
    @abstractmethod
    def nfev(self) -> int: ...

    @abstractmethod
    def point(self) -> Floats:
        """The feasible point that the run has reached."""

    @abstractmethod
    def value(self) -> float:
        """The objective there, or an estimate that costs no call."""

    @abstractmethod
    def result(self) -> OptimizeResult: ...

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None:
        """Go on from a `state`, under this run's budgets."""

    def lower_bound(self) -> float:
        """A value that the optimum is proven not to lie below."""
        return -math.inf

    def message(self) -> str:
        return MESSAGES[Status.UNFINISHED if self.status is None else self.status]

    def progress(self) -> tuple[int, int | None]:
        """How many of `unit` are done, and how many there will be, if that is known."""
        return self.iterations, None

    def stop(self, status: Status) -> None:
        self.status, self.done = status, True

    def _result(self, x: Floats, fun: float, jac: Floats, tau: Floats) -> OptimizeResult:
        status = Status.UNFINISHED if self.status is None else self.status
        trace = self.trace.arrays(self.nfev, fun)  # first, so that its last time leaves out the bound's
        return OptimizeResult(
            x=x,
            fun=fun,
            success=status == Status.CONVERGED,
            status=status,
            message=self.message(),
            lower_bound=self.lower_bound(),
            nit=self.iterations,
            nfev=self.nfev,
            jac=jac,
            gap=self.region.gap(x, jac),
            tau=tau,
            method=self.options.method,
            trace=trace,
        )


class DrivenRun(Run):
    """A run that gets its own values. After `advance`, or an exception in it, its state is whole."""

    @abstractmethod
    def advance(self, guard: InterruptGuard) -> None:
        """Do a little work. Whatever may take long, and is safe to interrupt, opens the guard."""
