"""The lower bound of `jaguar._problem.bound`, from lines that the shards add up."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaguar._base.typing import Floats
from jaguar._linear.multinomial.bound import balancing_shift, bound_from
from jaguar._linear.proof import holds_all_features
from jaguar._linear.sharded.blocks import Block
from jaguar._linear.sharded.evaluation import Query, RowLoss
from jaguar._linear.sharded.iterate import Iterate
from jaguar._linear.sharded.output import Output, Steps
from jaguar._linear.sharded.survey import Totals
from jaguar._problem.bound import SUM_ROUNDING, Minorant, balancing_tilt, is_concave, lower_bound
from jaguar._problem.loss_shape import LossShape
from jaguar._problem.probe import CountedLoss

# Attempts to make the slopes add up to 0: the first few move the intercept, and the rest widen τ.
_NEWTON_ATTEMPTS, _MOST_ATTEMPTS = 3, 16


class Proof:
    def __init__(self, output: Output) -> None:
        self._output, self.bound, self.rounding = output, -math.inf, 0.0
        objective, region = output.objective, output.problem.region
        self.is_possible = output.shape.is_convex and holds_all_features(objective, region)

    @property
    def is_tight(self) -> bool:
        """Whether the gap falls as fast as the error does."""
        return self.is_possible and self._output.objective.penalty.is_strongly_convex

    def gap(self, here: Iterate) -> float:
        """The proven gap or, as in `jaguar._linear.proof`, what steps in single features would gain."""
        problem, objective = self._output.problem, self._output.objective
        if self.is_possible:
            return here.value - self.bound
        region, gain = problem.region, 0.0
        if region.shape is not None or not here.probe.steepness:
            return gain
        features, l1_alone = slice(region.coupled), replace(objective.penalty, l2=0.0)
        for w, slopes in zip(here.point, here.slopes, strict=True):
            unmet = l1_alone.least_subgradient(slopes, w)
            is_held = w[features] == np.where(unmet > 0, region.lower[features], region.upper[features])
            gain += float(np.square(unmet / problem.column_sizes).sum(where=~is_held))
        return gain * objective.scale / (2 * here.probe.steepness)

    def raise_bound(self, near: Floats, tau: float) -> Steps[None]:
        """Takes lines at a point `near` the optimum, whose intercept it may change."""
        output, region = self._output, self._output.problem.region
        objective = output.objective
        if (query := (yield from self._balanced(Query(output.number, near, tau)))) is None:
            return
        sums = yield from output.ask(query)
        assert sums.gradient is not None
        gradient, self.rounding = sums.gradient.values, sums.rounding
        if objective.loss.couples_classes:
            bound = bound_from(sums.constant, gradient.T, objective, region, near.T)
        elif objective.loss.function is not None and is_concave(sums.probe()):
            self.is_possible, self.bound, bound = False, -math.inf, -math.inf
        else:
            minorant = Minorant(sums.constant, gradient[0], sums.rounding)
            bound = lower_bound(minorant, objective.penalty, region, near[0], lambda: self.least_loss)
        self.bound = max(self.bound, bound)

    def add_least_loss(self) -> None:
        """Far from the optimum this is the better bound, since no penalty is negative."""
        if self.is_possible and self._output.objective.loss.function is None:
            self.bound = max(self.bound, self.least_loss - SUM_ROUNDING * abs(self.least_loss))

    def _balanced(self, query: Query) -> Steps[Query | None]:
        """The query with the tilt at which the slopes add up to 0, as a free intercept needs."""
        objective = self._output.objective
        if not objective.has_intercept:
            return replace(query, tilt=np.zeros(len(query.point)))
        for attempt in range(_MOST_ATTEMPTS):
            sums = yield from self._output.ask(replace(query, wants_gradient=False))
            if not sums.is_finite:
                break
            if objective.loss.couples_classes:
                return replace(query, tilt=balancing_shift(sums.intercept_hessian, sums.intercept_slopes))
            slope, curvature = sums.intercept_slopes.item(), sums.intercept_hessian.item()
            if abs(tilt := balancing_tilt(slope, curvature, query.tau)) <= 1:
                return replace(query, tilt=np.array([tilt]))
            if attempt < _NEWTON_ATTEMPTS and abs(slope) < objective.scale * curvature:
                query.point[0, -1] -= slope / curvature
            else:
                query = replace(query, tau=4 * query.tau)
        return None

    @cached_property
    def least_loss(self) -> float:
        problem = self._output.problem
        if not self._output.shape.is_convex:
            return -math.inf
        if self._output.objective.loss.couples_classes:
            return 0.0
        if problem.row_loss.classes:
            return self._output.shape.least
        return float(problem.shards.ask(_AskLeastLoss(problem.row_loss)).values[0])


@dataclass(frozen=True, eq=False)
class _AskLeastLoss:
    row_loss: RowLoss

    def zero(self) -> Totals:
        return Totals(np.zeros(1))

    def __call__(self, block: Block) -> Totals:
        (rows,) = self.row_loss.rows(block, len(block))
        y, shares = rows.y[rows.shares > 0], rows.shares[rows.shares > 0]
        if not y.size:
            return self.zero()
        loss = CountedLoss(self.row_loss.loss, y, shares / shares.mean())
        with np.errstate(all="ignore"):
            return Totals(np.array([shares.sum() * LossShape(loss, self.row_loss.scale).least]))
