"""The gate that every call of a callable passes: budgets, the target, the best point, the last call."""

import math
import time
from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult

from jaguar._base.interrupt import InterruptGuard
from jaguar._base.status import ConvergenceWarning, Status
from jaguar._base.typing import Floats, State
from jaguar._base.warn import warn_caller
from jaguar._blackbox.best import BestSeen
from jaguar._blackbox.history import Log
from jaguar._blackbox.noise import EXACT
from jaguar._blackbox.paper import PaperSearch
from jaguar._blackbox.quasi_newton.method import QuasiNewton
from jaguar._blackbox.random_lines import RandomLines
from jaguar._blackbox.search import Request
from jaguar._blackbox.sizes import variable_sizes
from jaguar._blackbox.target import Target
from jaguar._blackbox.trust_region.method import TrustRegion
from jaguar._blackbox.values import SumOfSquares, packed, unpacked
from jaguar._constraints.interior import make_interior
from jaguar._constraints.region import Region
from jaguar._engine.options import Options
from jaguar._engine.run import Run
from jaguar_c.first_order.call_loop import CallLoop

DEFAULT_CALLS_PER_COORDINATE = 1000
# A call loop keeps its points until it ends, and this many numbers still fit in the cache.
_CALL_LOOP_ENTRIES = 2**14
# In more variables a quadratic model of one value costs over 10 ms a call, and gains little under noise.
_MOST_MODELLED = 200


class Gate(Run):
    """Passes a search's requests on while the budget lasts, and spends the last call on the result.

    Whoever evaluates takes `pending()`, gives `answer` one value for each point, and calls `settle`.
    """

    unit = "calls"

    def __init__(self, x0: Floats, region: Region, options: Options) -> None:
        if options.corrective:
            region, x0 = region.with_hull(x0)
        if options.keep_feasible and region.shape is not None:
            region = replace(region, interior=make_interior(region, x0, variable_sizes(x0, region)))
        super().__init__(region, options)
        self._search = _make_search(x0, region, options)
        default = math.inf if options.has_budget else DEFAULT_CALLS_PER_COORDINATE * (x0.size + 1)
        self._max_evals = default if options.max_evals is None else options.max_evals
        self._max_iter = math.inf if options.max_iter is None else options.max_iter
        self._is_pinned = bool((region.lower == region.upper).all())
        self._best = BestSeen(region)
        self._request: Request | None = None
        self.answers: list[float] = []
        self._searched = 0  # values that the search was told
        self._other_calls = 0
        # The answers to a request that the run stopped in, which a resumed run takes up.
        self._partial: tuple[Floats, list[float]] | None = None
        self._final: tuple[Floats, float] | None = None
        self._target = Target(options.target)
        self._log = Log(x0.size) if options.history else None
        self._logged = 0  # calls
        self._residuals = 0  # How many each call returns, once one has succeeded.

    @property
    def iterations(self) -> int:
        return self._search.iterations

    @property
    def nfev(self) -> int:
        return self._searched + self._other_calls + len(self.answers)

    def pending(self) -> Request | None:
        """The request that awaits values, or None if the run is done. Its points are not to be changed."""
        if self._request is None and not self.done:
            if self._target.point is not None:
                self._request = self._target.ask(self.options.batch, self._calls_left() - 1)
                if self._request is not None and self._partial is not None:
                    self._take_up_partial(self._request)
            if self._request is None:
                status = self._reason_to_stop()
                if status is not None or not self._ask_search():
                    self.stop(Status.MAX_EVALS if status is None else status)
        return self._request

    def _ask_search(self) -> bool:
        """Makes the search's request the pending one, and says whether the budget can pay for it."""
        assert not isinstance(self._search, RandomLines)
        points, group = self._search.ask()
        self._request = request = Request(self._inside(points), group)
        if self._partial is not None:
            self._take_up_partial(request)
        return self._can_afford(len(points))

    def _calls_left(self) -> float:
        """Before the pending request."""
        return self._max_evals - self._searched - self._other_calls

    def _can_afford(self, calls: int) -> bool:
        """Whether these leave enough for the last calls."""
        left = self._calls_left() - calls
        return left >= 2 or (left >= 1 and self._suspect(self._search.value) is None)

    def seeds(self, request: Request) -> list[int]:
        """A seed for each row of the pending request, shared within each difference."""
        groups = self._searched + np.arange(len(request.points)) // request.group
        if self._target.point is not None:
            groups = -1 - self._other_calls - groups  # Fresh values need seeds that the search never gets.
        return [self._seed(group) for group in groups.tolist()]

    def _seed(self, group: int) -> int:
        return (self.options.seed + group * 2654435761) % 2**31

    def answer(self, value: float) -> None:
        self._check_residuals(value)
        self.answers.append(value)

    def _check_residuals(self, value: float) -> None:
        if isinstance(value, SumOfSquares) and math.isfinite(value):
            self._residuals = self._residuals or value.residuals.size
            if value.residuals.size != self._residuals:
                raise ValueError(
                    f"the function returned {value.residuals.size} residuals, and {self._residuals} before; "
                    "return NaN for a call that fails"
                )

    def settle(self) -> None:
        """Take the pending request's `answers`, which are complete."""
        request, answers = self._request, self.answers
        assert request is not None
        self._log_answers()
        is_doubtful = False
        if self._target.point is not None:
            self._target.tell(answers, self.nfev)
            self._other_calls += len(answers)
        elif self.status is None:
            if isinstance(self._search, TrustRegion):
                self._search.tell(answers)  # An array would drop their residuals.
            else:
                assert not isinstance(self._search, RandomLines)
                self._search.tell(np.array(answers))
            self._note_progress(request.points, answers)
        else:
            self._other_calls += 1
            is_doubtful = self._final is None and self._contradicts_search(answers[0])
            if self._final is None or np.array_equal(request.points[0], self._final[0]):
                self._final = request.points[0], answers[0]
            self._best.review(request.points[0], answers[0])
        self._request, self.answers = None, []
        if self.status is not None:
            self._ask_last_calls(again=is_doubtful)

    def _note_progress(self, points: Floats, values: list[float]) -> None:
        """For values that the search has just taken."""
        self._searched += len(values)
        self._final, self.rounds = None, self._search.iterations
        if self._searched >= self.trace.due:
            self.trace.record(self._searched, self._search.value)
        self._best.consider(points, values)
        if self.options.target is not None and self._target.point is None:
            self._look_for_target(points, values)

    def _look_for_target(self, points: Floats, values: list[float]) -> None:
        """A low value puts its own point to the test. Under noise or outside the set, the search's."""
        target, is_noisy = self._target, self._search.noise_margin == math.inf
        low = [row for row, value in enumerate(values) if -math.inf < value <= target.level]
        may_count = not (is_noisy or self.region.is_users)
        if feasible := [row for row in low if may_count and self.region.contains(points[row])]:
            row = min(feasible, key=values.__getitem__)
            target.begin(points[row], values[row], is_noisy=False)
        elif (low or self._search.value <= target.level) and self._searched + self._other_calls >= target.due:
            target.begin(self.point(), math.nan, is_noisy=is_noisy)

    def _log_answers(self) -> None:
        if self._log is not None and self._request is not None and (new := self.nfev - self._logged):
            self._record(self._request.points[: len(self.answers)][-new:], self.answers[-new:])

    def _record(self, points: Floats, values: list[float]) -> None:
        if self._log is not None:
            self._log.add(points, values)
            self._logged += len(values)

    def serve_routine(self, call_loop: CallLoop, guard: InterruptGuard, pause: float) -> None:
        """Lets compiled code serve the next requests, as far as none of them meets a limit or is recorded."""
        if not isinstance(self._search, PaperSearch) or self.is_watched or self._request or self._partial:
            return
        if self.options.target is not None or self._log is not None:
            return
        routine = None if self._reason_to_stop() is not None else self._search.routine()
        if routine is None:
            return
        calls = min(self._max_evals - self._other_calls, self.trace.due) - self._searched
        steps = min(routine[1], self._max_iter - self.iterations)
        try:
            call_loop.serve(
                routine[0],
                self.answers,
                guard,
                min(calls, _CALL_LOOP_ENTRIES / self.region.size),
                steps,
                pause,
            )
        finally:
            guard.is_open = False
            if call_loop.points:
                self._searched += len(call_loop.values)
                self._final, self.rounds = None, self.iterations
                self._best.consider_many(np.concatenate(call_loop.points), np.array(call_loop.values))
            if self.answers:
                self._request = self._search.ask()

    def stop(self, status: Status) -> None:
        """End the search. A request or two may remain, for the value at the result."""
        if self.status is not None:
            return
        self._log_answers()
        self._other_calls += len(self.answers)
        if self._request is not None and self.answers and self._target.point is None:
            self._partial = self._request.points, self.answers
            self._best.consider(*self._partial)
        self.status, self.answers, self._target.point = status, [], None
        self._ask_last_calls()

    def _ask_last_calls(self, *, again: bool = False) -> None:
        """One gives the value at the search's point. Another checks a value that would beat it."""
        point = self.point() if self._final is None or again else self._suspect(self._final[1])
        self.done = point is None or self._calls_left() < 1 or self._target.reached is not None
        self._request = None if point is None or self.done else Request(point[np.newaxis], 1)

    def _contradicts_search(self, value: float) -> bool:
        """Whether a repeatable function has given a lower value than before at the search's point."""
        if self.options.is_papers or self._search.noise_margin or self.status == Status.MAX_TIME:
            return False
        return value < self._search.value - EXACT * abs(self._search.value)

    def _suspect(self, value: float) -> Floats | None:
        may_win = self._search.noise_margin < math.inf and self.status != Status.MAX_TIME
        # The paper's methods often end above their best probe, which is no cause for one more call.
        return self._best.suspect(value, only_isolated=self.options.is_papers) if may_win else None

    def _reason_to_stop(self) -> Status | None:
        if self._is_pinned or self._target.reached:
            return Status.CONVERGED
        if self._search.status is not None:
            return self._search.status
        if self._search.iterations >= self._max_iter:
            return Status.MAX_ITER
        return Status.MAX_TIME if time.perf_counter() >= self.trace.deadline else None

    def _take_up_partial(self, request: Request) -> None:
        assert self._partial is not None
        (points, answers), self._partial = self._partial, None
        if np.array_equal(points, request.points):
            self.answers = answers
            self._other_calls -= len(answers)

    def point(self) -> Floats:
        return self._inside(self._search.point()[np.newaxis]).ravel()

    def _inside(self, points: Floats) -> Floats:
        return points if self.region.interior is None else self.region.interior.pull_in(points)

    def value(self) -> float:
        return float(self._search.value)

    def message(self) -> str:
        search = self._search
        if self._target.reached:
            return "The target was reached."
        if self.status == Status.CONVERGED and not isinstance(search, PaperSearch) and search.ended_at_noise:
            return "The error that remains is well below the noise."
        return super().message()

    def warn(self) -> None:
        """Tells the user what is amiss with a run that is done."""
        search = self._search
        has_stepped = search.has_stepped if isinstance(search, QuasiNewton) else self.iterations > 0
        if self.status == Status.MAX_EVALS and not has_stepped and not self._target.reached:
            warn_caller(
                f"max_evals={self._max_evals} allowed no step, so the result is the start or a probe",
                ConvergenceWarning,
            )
        elif isinstance(search, PaperSearch) and self._final and (text := search.warning(self._final[1])):
            warn_caller(text, ConvergenceWarning)

    def progress(self) -> tuple[int, int | None]:
        return self.nfev, None if self._max_evals == math.inf else int(self._max_evals)

    def result(self) -> OptimizeResult:
        x, value = self._final or (self.point(), math.nan)
        best, noise_margin = self._best.get(), self._search.noise_margin
        if self._final is None and (noise_margin or not best):
            value = self._search.value
        elif best and (not math.isfinite(value) or best[1] < value - noise_margin):
            x, value = best
        if self.done and not math.isfinite(value):
            self.status = Status.NOT_FINITE
        elif self.done and value <= self._target.level and not noise_margin:
            # The last calls may be the first to show it.
            self._target.reached = self._target.reached or (x, value)
        if self._target.reached:
            (x, value), self.status = self._target.reached, Status.CONVERGED if self.done else self.status
        result = self._result(x.copy(), float(value), self._search.gradient(), self._search.tau())
        self._log_answers()
        result.history = self._log and self._log.history()
        result.stage = None if isinstance(self._search, PaperSearch) else self._search.stage
        if self.options.has_residuals:
            result.residuals = value.residuals.copy() if isinstance(value, SumOfSquares) else None
        return result

    def state(self) -> State:
        is_searching = self.status is None and self._request is not None and bool(self.answers)
        partial = (self._request.points, self.answers) if self._request and is_searching else self._partial
        stored = None if partial is None else (partial[0], [packed(value) for value in partial[1]])
        self._log_answers()
        return {
            "search": self._search.state(),
            "best": self._best.state(),
            "trace": self.trace.state(),
            "searched": self._searched,
            "other_calls": self._other_calls + (len(self.answers) if is_searching else 0),
            "partial": stored,
            "final": self._final and (self._final[0], packed(self._final[1])),
            "target": self._target.state(),
            "history": self._log and vars(self._log.history()),
            "residuals": self._residuals,
        }

    def restore(self, state: State) -> None:
        self._search.restore(state["search"])
        self._best.restore(state["best"])
        self.trace.restore(state["trace"])
        self._searched, self._other_calls = state["searched"], state["other_calls"]
        partial, final = state["partial"], state["final"]
        self._partial = partial and (partial[0], [unpacked(value) for value in partial[1]])
        self._final = final and (final[0], unpacked(final[1]))
        self.rounds, self._logged = self._search.iterations, self.nfev
        self._residuals = state.get("residuals", 0)
        if "target" in state:
            self._target.restore(state["target"])
        if history := state.get("history"):
            self._log = Log(self.region.size)
            self._log.add(history["x"], history["fun"])


def _make_search(
    x0: Floats, region: Region, options: Options
) -> PaperSearch | RandomLines | TrustRegion | QuasiNewton:
    if options.is_papers:
        return PaperSearch(x0, region, options)
    if options.asynchronous and not options.has_residuals and x0.size > _MOST_MODELLED:
        return RandomLines(x0, region, options)
    if options.has_residuals or options.asynchronous:
        return TrustRegion(x0, region, options)
    return QuasiNewton(x0, region, options)
