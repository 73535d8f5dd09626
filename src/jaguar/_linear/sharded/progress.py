"""Forecasts what a descent has left to gain, and decides when to shrink τ, to take a bound and to stop.

What counts as solved is `jaguar._linear.stop`'s to say. A bound costs a round, so it is taken only when the
forecast says that it may be enough.
"""

import math

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats
from jaguar._linear.sharded.iterate import Iterate
from jaguar._linear.sharded.model import Model
from jaguar._linear.sharded.output import Output, Steps
from jaguar._linear.sharded.proof import Proof
from jaguar._linear.stop import StoppingRule
from jaguar._linear.workspace import NO_OPTIMUM
from jaguar._problem.bound import tight_tau

# A descent is stuck once this many steps have together gained under this share of the objective's size.
_PATIENCE, _NO_GAIN = 40, 1e-18
# The gains of L-BFGS swing, so a forecast takes at least this many.
_LEAST_SPAN = 5
# What the jitter holds back may be this many times its part of the model, if columns nearly repeat.
_HIDDEN_BY_JITTER = 1e6
# A narrower kink is harder to descend, so τ stays until only this share of the smoothing's cost is left.
_SETTLED = 3e-3
# The first gap that is proven with a ridge is usually several times the model's forecast.
_FIRST_GAP = 4


class Progress:
    def __init__(self, output: Output) -> None:
        self._output, self.proof, objective = output, Proof(output), output.objective
        self.rule = StoppingRule(objective, output.options.tol, math.nan, objective.loss.has_kink)
        self.message: str | None = None
        self.restart()

    def restart(self) -> None:
        """For another τ."""
        self.gains: list[float] = []
        self.is_stuck = False
        self._next_gain = self._forecast = self._prove_at = math.inf

    def note_proposal(self, here: Iterate, step: Floats, fall: float, model: Model, is_exact: bool) -> None:
        """The forecast is the next step's gain, and as much again as the last fifth of the steps gained."""
        objective, gains, probe = self._output.objective, self.gains, here.probe
        if objective.loss.function is not None:  # A wide τ makes any bend look like a kink.
            self.rule.has_kinks = probe.shows_kinks and probe.tau < objective.scale / 8
        self.is_stuck |= not fall > 0 or (
            len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) <= _NO_GAIN * here.size
        )
        span = max(1 if is_exact else _LEAST_SPAN, len(gains) // 5)
        self._next_gain = max(fall / 2, 0.0)
        self._forecast = self._next_gain + (
            0 if self.is_stuck else sum(gains[-span:]) if len(gains) >= span else math.inf
        )
        if not self.proof.is_possible:
            first = model.first
            self._forecast += _HIDDEN_BY_JITTER * float(
                (first.jitter * np.square(step[:, first.members])).sum()
            )

    def wants_finer_tau(self, here: Iterate) -> bool:
        """Whether the smoothing costs too much for the tolerance, and more than is left to gain with it."""
        roughness = here.probe.roughness
        allowed = max(self.rule.target(here.value, here.size) / 2, self.rule.finest(here.size))
        is_settled = (
            self._forecast < _SETTLED * roughness if here.probe.shows_kinks else self._next_gain < roughness
        )
        return roughness > allowed and (self.is_stuck or is_settled)

    def verdict(self, here: Iterate, model: Model) -> Steps[Status | None]:
        """How the descent ends here, if it does."""
        rule, proof, roughness = self.rule, self.proof, here.probe.roughness
        if self._is_proven(here):
            return Status.CONVERGED
        # No penalty is negative, so this proves an exact fit even where lines prove nothing.
        if not proof.is_possible and rule.is_proven(here.value, here.size, here.value - proof.least_loss):
            return self._unless_separable(here)
        target = rule.target(here.value, here.size)
        expected = _FIRST_GAP * self._next_gain if proof.is_tight else self._forecast
        if not self.is_stuck and not (expected + roughness <= target and expected <= self._prove_at):
            return None
        if proof.is_possible:
            self._output.count_round()
            if (yield from self.closes(here, model)):
                return Status.CONVERGED
        gap = proof.gap(here)
        is_loose = self.is_stuck or not proof.is_tight or 4 * proof.rounding > target
        if is_loose and rule.is_confirmed(
            here.value, here.size, gap, self._forecast + roughness, proof.rounding
        ):
            return self._unless_separable(here)
        # A tight gap falls as the forecast does, and a loose one as its root.
        wanted = target if proof.is_tight else rule.loose_target(here.value, here.size, proof.rounding)
        share = (wanted / gap) ** (1 if proof.is_tight else 2) if gap > wanted else 1.0
        self._prove_at = expected * min(max(share, 1e-4), 0.5)
        return Status.STALLED if self.is_stuck else None

    def closes(self, here: Iterate, model: Model) -> Steps[bool]:
        """Takes a bound, and says whether it proves the tolerance."""
        if not self.proof.is_possible:
            return False
        near, tau = here.point.copy(), here.probe.tau
        if not here.probe.shows_kinks:
            tau = tight_tau(here.probe, self.rule.target(here.value, here.size))
            if self._output.problem.is_smooth and len(near) == 1:
                # The gap is most sensitive to the slopes of the fullest columns, and this step removes them.
                near[:, model.first.members] -= model.first.solve_blocks(here.slopes[:, model.first.members])
        yield from self.proof.raise_bound(near, tau)
        return self._is_proven(here)

    def _is_proven(self, here: Iterate) -> bool:
        return self.rule.is_proven(here.value, here.size, here.value - self.proof.bound)

    def _unless_separable(self, here: Iterate) -> Status:
        """If all the rows together have less loss than one at the boundary, each is on its right side."""
        output = self._output
        objective, problem = output.objective, output.problem
        if (
            here.penalty
            or objective.data.classes is None
            or problem.region.has_bounds
            or problem.region.shape
        ):
            return Status.CONVERGED
        signs = objective.data.targets
        if objective.loss.couples_classes:
            at_boundary, falls = math.log(2), True
        else:
            at_boundary, falls = output.stand_in.values(0 * signs).min(), output.shape.falls_for_ever(signs)
        if not (falls and 0 <= here.value * problem.rows < at_boundary):
            return Status.CONVERGED
        self.message = NO_OPTIMUM
        return Status.STALLED
