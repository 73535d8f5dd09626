"""The rounds of dual ascent: read the loss at each row's anchor, take passes, and look at the gap."""

import math

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, Poll, State
from jaguar._linear.dual.passes import CENTRE, HIGH, LOW, OFFSET, PREDICTION, RESPONSE, SLOPE, WIDTH, Passes
from jaguar._linear.workspace import Solver, Workspace
from jaguar._problem.bound import Lines
from jaguar._problem.probe import BudgetError, Probe, power_of_two
from jaguar._problem.work import of_pass
from jaguar_c.differences import inner

# The anchors are read over this share of the scale, and move by at most this many scales in a round:
# further off, a parabola says little about the logistic loss, and the rounds can diverge.
_TAU, _REACH = 2.0**-14, 2.0
# A row rests if it is held at an end of its range by this many times the residual of the rows that move.
_MARGIN = 0.5
# Resting rows are skipped if less than this share is active. Passes over the others then go on until their
# gap has fallen to this share, or they have cost this many full passes.
_WORTH_SKIPPING, _INNER_FALL, _MOST_INNER_PASSES = 0.7, 0.1, 3
# The point is evaluated at least this often, so that a budget of evaluations ends the run.
_MOST_UNSEEN_ROUNDS = 16
# The pace is judged once this share of the patience is spent.
_TRIAL = 0.1
# The rows that suffice to choose a τ.
_SAMPLE = 1024


def first_anchors(space: Workspace) -> Probe | None:
    """A probe at which every row's loss is curved: at the start's intercept, or else at the targets."""
    data, tau = space.objective.data, power_of_two(_TAU * space.objective.scale)
    cold = np.zeros(space.matrix.n_rows) if data.offset is None else data.offset
    cold = cold + space.best.w[space.region.coupled :].sum()
    y = data.leading_targets
    for anchors in (y,) if space.objective.loss.in_target_units else (cold, 0 * cold, y):
        probe = space.loss.probe(anchors, tau)
        if (
            probe.is_finite
            and ((probe.curvatures > 0) | (data.weights is not None and data.weights == 0)).all()
        ):
            return probe
    return None


class DualAscent(Solver):
    """Gives way once the work that is left, at its pace, is more than its `patience`.

    `feedback` is the mean of a row's curvature times its squared norm over alpha.
    """

    name = "dual ascent"

    def __init__(
        self,
        space: Workspace,
        patience: float = math.inf,
        probe: Probe | None = None,
        feedback: float = math.inf,
    ) -> None:
        self._space, self._feedback, self._two_lines = space, feedback, space.shape.two_lines
        self._patience, self._probe = patience, probe
        self._all_rows = np.arange(space.matrix.n_rows, dtype=np.int32)
        self._active, self._margin, self._unseen_rounds = self._all_rows, math.inf, 0
        self._history: list[tuple[float, float]] = []  # the work so far, and the gap then
        self._hope = 1.0  # the last proven gap over the one that was expected

    def begin(self) -> None:
        self._make_passes()
        space, passes, cells = self._space, self._passes, self._passes.cells
        if self._probe is not None:
            cells[:, PREDICTION] = self._probe.predictions
            passes.table.fit_parabolas(self._probe.predictions, self._probe.slopes, self._probe.curvatures)
        passes.w[-1] = space.best.w[space.region.coupled :].sum()
        self._anchors, self._probe = None if self._probe is None else self._probe.predictions, None
        if self._anchors is not None and space.best.value < space.stop.cold_value:
            self._start_warm()

    def _start_warm(self) -> None:
        """From the loss's slopes at the start, scaled to the dual's maximum along them."""
        space, passes, cells = self._space, self._passes, self._passes.cells
        probe = space.loss.probe(space.predictions(space.best.w), self.tau)
        passes.table.fit_parabolas(probe.predictions, probe.slopes, probe.curvatures)
        self._anchors = cells[:, PREDICTION] = probe.predictions
        slopes = np.minimum(np.maximum(probe.slopes, cells[:, LOW]), cells[:, HIGH])
        w = space.matrix.transposed_times(slopes)[:-1] / -space.penalty.uniform_ridge
        rise = inner(slopes, cells[:, OFFSET] + passes.w[-1] - cells[:, CENTRE])
        bend = inner(slopes, cells[:, WIDTH] * slopes) + space.penalty.uniform_ridge * inner(w, w)
        if rise > 0 and 0 < bend < math.inf:
            share = min(rise / bend, 1.0)
            cells[:, SLOPE], passes.w[:-1], passes.total_slope = (
                share * slopes,
                share * w,
                share * float(slopes.sum()),
            )

    def _make_passes(self) -> None:
        self._passes: Passes = Passes(self._space, self._feedback)
        space, cells, lines = self._space, self._passes.cells, self._two_lines
        cells[:] = 0
        cells[:, RESPONSE] = self._passes.norms / space.penalty.uniform_ridge
        if space.objective.data.offset is not None:
            cells[:, OFFSET] = space.objective.data.offset
        cells[:, LOW], cells[:, HIGH] = (
            space.shape.slope_range() if lines is None else (lines.low, lines.high)
        )
        if lines is not None:
            cells[:, CENTRE] = lines.kinks

    def take_round(self, number: int, poll: Poll) -> Status | None:
        if self._anchors is not None and self._history:
            self._read_loss(self._anchors)
        gap, work, has_skipped = self._take_passes(poll)
        self._unseen_rounds += 1
        spent, last_gap = self._history[-1] if self._history else (0.0, math.inf)
        # The rows were met in mid-pass, on average, so the gap has fallen by half a pass since.
        expected = gap * math.sqrt(min(gap / last_gap, 1.0)) if 0 < last_gap < math.inf else gap
        self._history.append((spent + work, gap))
        is_due = has_skipped or self._unseen_rounds >= _MOST_UNSEEN_ROUNDS
        try:
            if (is_due or self._hope * expected <= self._likely_target()) and self._look(expected):
                return Status.CONVERGED
        except BudgetError:
            return Status.MAX_EVALS
        self.gives_way = not self._is_worth_going_on()
        return None

    def _read_loss(self, anchors: Floats) -> None:
        table = self._passes.table
        probe = self._space.loss.probe(
            table.next_anchors(anchors, _REACH * self._space.objective.scale), self.tau
        )
        table.fit_parabolas(probe.predictions, probe.slopes, probe.curvatures)
        self._anchors = probe.predictions

    def _take_passes(self, poll: Poll) -> tuple[float, float, bool]:
        """The last pass's gap, the work, and whether rows were skipped."""
        matrix, active, work, goal = self._space.matrix, self._active, 0.0, None
        entry_work = min(2 * matrix.pass_work / max(matrix.entries, 1), 1.0)  # less in a dense row
        self._passes.begin_round()
        while True:
            done = self._passes.take(active, self._margin, poll)
            has_skipped, self._margin = active.size < matrix.n_rows, _MARGIN * done.residual
            work += of_pass(entry_work * done.entries, active.size, rounds=0.25)
            goal = max(_INNER_FALL * done.gap, self._space.target / 4) if goal is None else goal
            is_costly = work > _MOST_INNER_PASSES * of_pass(entry_work * matrix.entries, matrix.n_rows)
            if done.active.size > _WORTH_SKIPPING * matrix.n_rows or not done.gap > goal or is_costly:
                return done.gap, of_pass(work, matrix.n_rows, rounds=1), has_skipped
            active = done.active

    def _likely_target(self) -> float:
        """Before any look, the first pass's gap stands for the gain, and the penalty for the size."""
        space = self._space
        if space.best.value < space.stop.cold_value:
            return space.target
        penalty = space.penalty(self._passes.w)
        return space.stop.share * min(self._history[0][1], 20 * penalty) + space.stop.finest(space.best.size)

    def _look(self, expected: float) -> bool:
        """Evaluates the point, chooses the active rows anew, and says whether the gap is proven."""
        space, w, offset = self._space, self.feasible_point(), self._space.objective.data.offset
        predictions = space.matrix.times(w)
        if offset is not None:
            predictions += offset
        space.offer(space.evaluate(w, predictions))
        gap, active = self._passes.table.survey(predictions, self._margin)
        del predictions
        self._active = active if active.size <= _WORTH_SKIPPING * space.matrix.n_rows else self._all_rows
        self._history[-1] = self._history[-1][0] + space.matrix.pass_work / 2, gap
        self._unseen_rounds = 0
        if space.target and gap <= space.target:
            space.proof.add(self._lines(), w)
            gap = max(gap, space.gap)
        self._hope = min(max(gap / expected, 1.0), 10.0) if expected > 0 else 1.0
        return space.is_proven

    def _lines(self) -> Lines | None:
        space, cells = self._space, self._passes.cells
        if self._two_lines is not None:
            return self._two_lines.lines(cells[:, SLOPE], space.objective.has_intercept)
        # Near the τ that the lines will want, which saves them a probe.
        # A second difference is τ squared over the width.
        widths = cells[:: 1 + len(cells) // _SAMPLE, WIDTH]
        bend = len(cells) * float(np.mean(1 / widths[widths > 0]))
        tau = min(self.tau, power_of_two(math.sqrt(space.target / 8 / bend)))
        probe = space.loss.probe(np.ascontiguousarray(cells[:, PREDICTION]), tau)
        return space.proof.lines_near(probe, space.target, cells[:, SLOPE].copy())

    def _is_worth_going_on(self) -> bool:
        (spent, gap), space = self._history[-1], self._space
        if not 0 < gap < math.inf or (not self._unseen_rounds and gap <= space.target / 1000):
            return False  # it has diverged, or ended where rounding hides the proof
        if spent < _TRIAL * self._patience or len(self._history) < 4:
            return True
        earlier_work, earlier_gap = self._history[len(self._history) // 2 - 1]
        target = max(self._likely_target(), space.stop.finest(space.best.size))
        pace = math.log(earlier_gap / gap) / (spent - earlier_work)
        return pace > 0 and math.log(gap / target) / pace <= self._patience

    @property
    def has_unseen_point(self) -> bool:
        return self._unseen_rounds > 0

    def feasible_point(self) -> Floats:
        return self._passes.w[: self._space.region.size].copy()

    @property
    def tau(self) -> float:
        return power_of_two(_TAU * self._space.objective.scale)

    def state(self) -> State:
        passes = self._passes
        return {
            "w": passes.w,
            "rows": passes.cells[:, [SLOPE, CENTRE, WIDTH, PREDICTION]],
            "anchors": self._anchors,
            "feedback": self._feedback,
            "active": self._active,
            "history": np.array(self._history),
            "numbers": [
                passes.count,
                passes.total_slope,
                self._margin,
                self._unseen_rounds,
                self._hope,
                self._patience,
            ],
        }

    def restore(self, state: State) -> None:
        self._feedback = state["feedback"]
        self._make_passes()
        passes = self._passes
        passes.w[:], passes.cells[:, [SLOPE, CENTRE, WIDTH, PREDICTION]] = state["w"], state["rows"]
        self._anchors, self._active = state["anchors"], self._all_rows[state["active"]]
        self._history = [(work, gap) for work, gap in state["history"].tolist()]
        passes.count, passes.total_slope, self._margin, self._unseen_rounds, self._hope, self._patience = (
            state["numbers"]
        )
