"""Steps by shuffled sweeps, with momentum, skipping and an augmented Lagrangian."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers, Poll, State
from jaguar._linear.prox_newton.fullest import dominant_columns
from jaguar._linear.prox_newton.joint import BlockStep
from jaguar._linear.prox_newton.model import Lagrangian, Model, Move, Point, Proposal, Setting, Step
from jaguar._problem.work import of_pass
from jaguar_c.prox_newton.penalty import Coupling
from jaguar_c.prox_newton.rescale import rescale
from jaguar_c.prox_newton.working_set import WorkingSet

# Momentum begins once a sweep gains this share of the one before. Until then it would only slow the run.
_SLOW = 0.4
# A model is not swept again after a sweep that gains this share of the first.
_SOLVED = 1e-3
# The Lagrangian's rho, in units of the features' own: more slows the sweeps, and less the multiplier.
_LEAST_RHO_FACTOR = 3.0
# A shift that is read back from packed rows will do while the sweep gains this many times its error.
_TRUSTED_ERRORS = 1e3
# Scaling w is worth its pass over the rows if it adds this share to the sweep's gain.
_WORTH_RESCALING = 0.01
# Features at rest are skipped if the others take less than this share of a full sweep's work. A full sweep is
# due when the gain has fallen to this share of the last one's, or the skipping has cost this many of them.
_WORTH_SKIPPING, _SETTLED, _MOST_SKIPPING = 0.8, 1 / 30, 4
# rho doubles or halves when the multiplier's gain and the sweep's are this many times apart.
_UNBALANCED = 10
# A column counts in rho with at least this share of the typical curvature.
_LEAST_CURVATURE = 1e-3
# Dominant columns take a joint step after each this many sweeps, if it costs at most half of their work.
_BLOCK_EVERY = 8


def full_work(setting: Setting) -> float:
    """Of a round that visits every feature."""
    matrix = setting.space.matrix
    return of_pass(matrix.entries, matrix.n_rows, matrix.n_features, 1)


class Sweeps(Step):
    name = "sweeps"
    solves_model = False

    def __init__(self, setting: Setting) -> None:
        self._setting, self._seed = setting, setting.space.options.seed
        self._everything: WorkingSet | None = None
        self._wanted: NDArray[np.uint8] | None = None
        self._active: WorkingSet | None = None
        # While features are skipped, only these can differ from 0, so a round need not cost O(d).
        self._support: Integers | None = None
        self._previous: tuple[Floats, Floats] | None = None
        self._streak = 0  # of sweeps with momentum
        self._last_gain = self._full_gain = self._skipping_work = 0.0
        self._is_full_due = True
        self._lagrangian = Lagrangian(setting.limit, setting.coupling == Coupling.SUM)
        self._rho_factor, self._violation = _LEAST_RHO_FACTOR, 0.0
        self._block_move: tuple[Floats, Floats] | None = (
            None  # of w and the predictions, in the last proposal
        )

    @property
    def has_momentum(self) -> bool:
        return self._streak > 0

    def work(self) -> float:
        """Of a typical round."""
        if self._active is None:
            return full_work(self._setting)
        return self._work(self._active)

    def look_everywhere(self) -> None:
        self._is_full_due = True

    def refresh(self) -> None:
        if self._previous is not None:
            self._previous = self._previous[0], self._setting.columns.times(self._previous[0])

    def propose(self, model: Model, poll: Poll) -> Proposal:
        setting = self._setting
        working_set = None if self._is_full_due else self._active
        if working_set is None:
            working_set = self._everything = self._everything or WorkingSet(setting.columns)
        support = None if working_set is self._everything else self._support
        w, shift = self._start(model)
        setting.row_model.load(model.slopes, model.curvatures, shift, may_pack=True)
        lagrangian, multiplier = self._lagrangian, 0.0
        if setting.coupling != Coupling.NONE:
            if not lagrangian.rho:
                setting.sweeper.measure(poll)
                lagrangian = replace(lagrangian, rho=self._rho(w))
            multiplier = lagrangian.unclipped(setting.terms.along(w, w, self._support)[1][0])
        sweeper = setting.sweeper
        step = sweeper.sweep(working_set, w, self._seed, model.number, multiplier, lagrangian.rho, poll)
        gain, hidden_gain, work = sweeper.gain, sweeper.hidden_gain, self._work(working_set)
        if setting.objective.has_intercept:
            # The rest of its step makes up for the features' means, and is counted in their gains.
            gain += float(sweeper.memory[-1] ** 2 / sweeper.curvatures[-1]) / 2
        if setting.coupling == Coupling.NONE and not model.shows_kinks:
            for step in self._further_sweeps(working_set, w, model.number, poll):  # noqa: B007
                gain += sweeper.gain
        shift = setting.space.loss.buffers.empty()
        error = setting.row_model.read_shift(shift)
        if setting.objective.has_intercept:
            w[-1] += step
            shift += step
        if gain < _TRUSTED_ERRORS * error * math.sqrt(1 + working_set.entries / shift.size):
            shift = setting.columns.times(w - model.w)
        if self._previous is not None and not model.shows_kinks:
            least = _WORTH_RESCALING * gain
            gain += rescale(
                setting.terms, w, support, model.predictions, model.slopes, model.curvatures, shift, least
            )
        self._block_move = None
        if model.number % _BLOCK_EVERY == _BLOCK_EVERY - 1 and not model.shows_kinks and self._block_step:
            slopes = model.slopes_after(shift)
            block = self._block_step.propose(replace(model, w=w, slopes=slopes), poll)
            self._block_move = block.w - w, block.shift
            w, shift, gain = block.w, shift + block.shift, gain + block.gain
        return Proposal(
            w, shift, gain, hidden_gain, work, lagrangian, working_set is self._everything, support
        )

    def _further_sweeps(self, working_set: WorkingSet, w: Floats, number: int, poll: Poll) -> Iterator[float]:
        """While they gain, and cost little beside a round. Yields the intercept's whole step."""
        setting, sweeper, rows = self._setting, self._setting.sweeper, self._setting.columns.n_rows
        allowance, least = 2 * of_pass(0, rows, rounds=1), _SOLVED * sweeper.gain
        if working_set is self._everything and setting.features_may_rest:
            working_set = WorkingSet(setting.columns, sweeper.is_active)
        for count in range(
            1, 1 + int(allowance / of_pass(working_set.entries + rows, 0, working_set.size, 0.02))
        ):
            if sweeper.gain <= least:
                break
            yield sweeper.sweep(working_set, w, self._seed, number + (count << 32), 0.0, 0.0, poll)

    def accept(self, start: Point | None, proposal: Proposal, move: Move | None) -> float:
        """The gain includes that of the multiplier's move."""
        assert start is not None
        assert move is not None
        violation = self._violation
        gain = move.gain + self._move_multiplier(proposal, move)
        swings = violation * self._violation < -(violation**2)  # momentum can keep the multiplier ringing
        is_slow = self._previous is not None and gain > _SLOW * self._last_gain
        if move.share == 1 and not swings and (self._streak or is_slow):
            self._streak += 1
        else:
            self._streak = 0
        self._previous, self._last_gain = (start.w, start.probe.predictions), gain
        if self._block_move is not None and move.share == 1:  # momentum must not repeat it
            self._previous = start.w + self._block_move[0], start.probe.predictions + self._block_move[1]
        if self._setting.features_may_rest:
            self._plan_skipping(start, proposal, gain)
        return gain

    @cached_property
    def _block_step(self) -> BlockStep | None:
        """The columns of two one-hot fields have the same sum, and sweeps crawl along their difference."""
        setting, matrix = self._setting, self._setting.space.matrix
        if setting.coupling != Coupling.NONE or (features := dominant_columns(matrix)) is None:
            return None
        work = setting.space.matrix.gram_work(matrix.lengths[features])[-1]
        return BlockStep(setting, features) if work <= _BLOCK_EVERY / 2 * full_work(setting) else None

    def _start(self, model: Model) -> tuple[Floats, Floats | None]:
        if not self._streak or self._previous is None:
            return model.w.copy(), None
        factor, (w, predictions) = self._streak / (self._streak + 3), self._previous
        shift = np.subtract(model.predictions, predictions, out=self._setting.space.loss.buffers.empty())
        shift *= factor
        return self._setting.terms.extrapolate(
            self._setting.columns, model.w, w, factor, shift, self._support
        ), shift

    def _plan_skipping(self, start: Point, proposal: Proposal, gain: float) -> None:
        """Features at rest are skipped until the others settle, or a full sweep is cheap beside them."""
        columns = self._setting.columns
        full = full_work(self._setting)
        if proposal.is_complete:
            self._wanted = self._setting.sweeper.is_active.copy()
            is_live = (start.w != 0) | (proposal.w != 0)
            self._support = np.flatnonzero(is_live[: columns.n_features] | self._wanted.view(np.bool_))
            self._active, self._full_gain, self._skipping_work = WorkingSet(columns, self._wanted), gain, 0.0
        else:
            self._skipping_work += proposal.work
        self._is_full_due = (
            self.work() > _WORTH_SKIPPING * full
            or gain < _SETTLED * self._full_gain
            or self._skipping_work > _MOST_SKIPPING * full
        )

    def _move_multiplier(self, proposal: Proposal, move: Move) -> float:
        lagrangian = proposal.lagrangian
        if self._setting.coupling == Coupling.NONE:
            return 0.0
        multiplier = lagrangian.live(move.coupled_sum)
        gain = (multiplier - lagrangian.multiplier) ** 2 / lagrangian.rho
        violation = (multiplier - lagrangian.multiplier) / lagrangian.rho
        if gain > _UNBALANCED * move.gain and violation * self._violation > self._violation**2 / 2:
            self._rho_factor = min(2 * self._rho_factor, 1e12)
        elif move.gain > _UNBALANCED * gain:
            self._rho_factor = max(self._rho_factor / 2, _LEAST_RHO_FACTOR)
        self._violation, self.multiplier = violation, multiplier
        self._lagrangian = replace(
            lagrangian, multiplier=multiplier, rho=self._rho(move.point.w, proposal.support)
        )
        return gain

    def _rho(self, w: Floats, support: Integers | None = None) -> float:
        """A few times the push that moves the coupled sum by 1, if the features were unrelated."""
        setting = self._setting
        features = setting.region.coupled
        moving = np.flatnonzero(w[:features]) if support is None else support[w[support] != 0]
        chosen = moving if moving.size else slice(features)
        curvatures = setting.sweeper.curvatures[chosen] + setting.penalty.ridges[chosen]
        typical = float(curvatures.mean()) or 1.0
        if setting.coupling == Coupling.SQUARES:
            curvatures += self._lagrangian.multiplier
            squares = np.square(w[chosen]) if moving.size else np.ones(features)
            squares *= 2 * setting.limit / (squares.sum() or 1.0)
            return self._rho_factor / float(
                (squares / np.maximum(curvatures, _LEAST_CURVATURE * typical)).sum()
            )
        if not moving.size:
            return self._rho_factor * typical
        return self._rho_factor / float((1 / np.maximum(curvatures, _LEAST_CURVATURE * typical)).sum())

    def _work(self, working_set: WorkingSet) -> float:
        return of_pass(working_set.entries, self._setting.columns.n_rows, working_set.size, 1)

    def state(self) -> State:
        return {
            "curvatures": self._setting.sweeper.curvatures
            if self._setting.coupling != Coupling.NONE
            else None,
            "wanted": self._wanted,
            "support": self._support,
            "previous": None if self._previous is None else list(self._previous),
            "streak": self._streak,
            "last_gain": self._last_gain,
            "full_gain": self._full_gain,
            "skipping_work": self._skipping_work,
            "is_full_due": self._is_full_due,
            "multiplier": self._lagrangian.multiplier,
            "rho": self._lagrangian.rho,
            "rho_factor": self._rho_factor,
            "violation": self._violation,
        }

    def restore(self, state: State) -> None:
        if state["curvatures"] is not None:
            self._setting.sweeper.curvatures[:] = state["curvatures"]
        self._wanted, self._support = state["wanted"], state["support"]
        self._active = None if self._wanted is None else WorkingSet(self._setting.columns, self._wanted)
        self._previous = None if state["previous"] is None else tuple(state["previous"])
        self._streak, self._last_gain, self._full_gain = (
            state["streak"],
            state["last_gain"],
            state["full_gain"],
        )
        self._skipping_work, self._is_full_due = state["skipping_work"], state["is_full_due"]
        self.multiplier = state["multiplier"]
        self._lagrangian = replace(self._lagrangian, multiplier=self.multiplier, rho=state["rho"])
        self._rho_factor, self._violation = state["rho_factor"], state["violation"]
