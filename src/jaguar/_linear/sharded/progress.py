"""Forecasts what a descent has left to gain, and decides when to shrink τ and when to ask for a verdict.

A bound costs a round, so it is taken only when the forecast says that it may be enough.
"""

import math
from dataclasses import dataclass

import numpy as np

from jaguar._base.typing import Floats
from jaguar._linear.convergence.verdict import Candidate, Verdict
from jaguar._linear.metric import Metric
from jaguar._problem.probe import Probe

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


@dataclass(eq=False)
class Iterate:
    """A point at which a round has read the loss."""

    point: Floats
    probe: Probe
    penalty: float
    slopes: Floats  # of the loss and the ridge
    first: Metric | None  # if the round read the curvature too

    @property
    def candidate(self) -> Candidate:
        return Candidate(
            self.point.T.ravel(), self.probe.value + self.penalty, self.probe.size + self.penalty
        )


class Progress:
    """At one τ."""

    def __init__(self, verdict: Verdict) -> None:
        self._verdict, self.is_stuck = verdict, False
        self.gains: list[float] = []
        self._next_gain = self.forecast = self._prove_at = math.inf

    def note_proposal(self, probe: Probe, step: Floats, fall: float, first: Metric, is_exact: bool) -> None:
        """The forecast is the next step's gain, and as much again as the last fifth of the steps gained."""
        verdict, problem, gains = self._verdict, self._verdict.evaluator.problem, self.gains
        if (
            problem.loss.function is not None and problem.loss.is_scalar
        ):  # A wide τ makes any bend look like a kink.
            verdict.stop.has_kinks = probe.shows_kinks and probe.tau < problem.scale / 8
        self.is_stuck |= not fall > 0 or (
            len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) <= _NO_GAIN * verdict.best.size
        )
        span = max(1 if is_exact else _LEAST_SPAN, len(gains) // 5)
        self._next_gain = max(fall / 2, 0.0)
        self.forecast = self._next_gain + (
            0 if self.is_stuck else sum(gains[-span:]) if len(gains) >= span else math.inf
        )
        if not verdict.proof.is_possible:
            self.forecast += _HIDDEN_BY_JITTER * float(
                (first.jitter * np.square(step[:, first.members])).sum()
            )

    def wants_finer_tau(self, probe: Probe) -> bool:
        """Whether the smoothing costs too much for the tolerance, and more than is left to gain with it."""
        verdict, roughness = self._verdict, probe.roughness
        allowed = max(verdict.target / 2, verdict.stop.finest(verdict.best.size))
        is_settled = (
            self.forecast < _SETTLED * roughness if probe.shows_kinks else self._next_gain < roughness
        )
        return roughness > allowed and (self.is_stuck or is_settled)

    def is_verdict_due(self, probe: Probe) -> bool:
        expected = self._expected_gap()
        return self.is_stuck or (
            expected + probe.roughness <= self._verdict.target and expected <= self._prove_at
        )

    def note_failure(self) -> None:
        self._prove_at = self._expected_gap() * min(max(self._verdict.gap_share(), 1e-4), 0.5)

    def _expected_gap(self) -> float:
        return _FIRST_GAP * self._next_gain if self._verdict.proof.is_tight else self.forecast
