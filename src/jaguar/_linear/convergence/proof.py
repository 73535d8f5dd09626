"""The best lower bound that a run has proven, and what stands in for one where none can be."""

import math
from functools import cached_property

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._linear.convergence.evaluator import Evaluator
from jaguar._problem.bound import SUM_ROUNDING, Minorant, lower_bound
from jaguar._problem.relaxation import relaxed_minorant, relaxed_region


class Proof:
    """`region` and `penalty` are over the weights of all the predictors."""

    def __init__(self, evaluator: Evaluator, region: Region) -> None:
        predictors = evaluator.problem.loss.predictors
        self.evaluator, self.shape = evaluator, evaluator.shape
        self.region, self.penalty = (
            region.repeated(predictors),
            evaluator.problem.penalty.repeated(predictors),
        )
        self._relaxed = relaxed_region(self.region)
        self.bound = -math.inf
        # Of the latest minorant: the gradient, the bound's allowance for rounding, and the slopes' L1 norm.
        self.gradient: Floats | None = None
        self.rounding = self._steepness = 0.0
        self.expected_gap = math.inf  # of a costlier attempt at the same point, if that was not made
        # The same gradient with that of the linear constraints' multipliers, and what their slack could gain.
        self._forces, self._slack_gain = np.empty(0), 0.0

    @cached_property
    def is_convex(self) -> bool:
        """As far as the loss's values have shown."""
        return self.shape.is_convex

    @cached_property
    def is_possible(self) -> bool:
        """It takes a convex loss, and a penalty or a region that keeps each weight finite."""
        region = self._relaxed
        is_held = self.penalty.covers_all or region.shape is not None
        return self.is_convex and (
            is_held
            or bool((np.isfinite(region.upper - region.lower)[: region.coupled] | self.penalty.covered).all())
        )

    @property
    def is_tight(self) -> bool:
        """Whether the gap falls as fast as the error does."""
        return self.is_possible and self.penalty.is_strongly_convex

    def add_minorant(self, minorant: Minorant, near: Floats, steepness: float) -> None:
        """Raises the bound, if this does better than the earlier ones. `steepness` sums the slopes' sizes."""
        if minorant.is_concave and self.evaluator.problem.loss.function is not None:
            self.is_convex, self.is_possible, self.bound = False, False, -math.inf
        if (quadratic := self.penalty.quadratic) is not None:
            constant, gradient = quadratic.tangent(near, minorant.gradient)
            rounding = minorant.rounding + SUM_ROUNDING * abs(constant)
            minorant = Minorant(
                minorant.constant + constant, minorant.gradient[: near.size] + gradient, rounding
            )
        relaxed = relaxed_minorant(minorant, self.penalty, self.region, near)
        self.gradient, self.rounding = minorant.gradient, relaxed.rounding
        if self.is_possible:
            self.bound = max(
                self.bound, lower_bound(relaxed, self.penalty, self._relaxed, near, lambda: self.least)
            )
        else:
            self._steepness, self._forces = steepness, relaxed.gradient
            tilt = (relaxed.gradient - minorant.gradient)[: near.size]
            self._slack_gain = max(minorant.constant - relaxed.constant - float(tilt @ near), 0.0)

    def add_least_loss(self) -> None:
        """Far from the optimum this is the better bound, since no penalty is negative."""
        if self.is_possible:
            self.bound = max(self.bound, self.least - SUM_ROUNDING * abs(self.least))

    @cached_property
    def least(self) -> float:
        """A number that the objective cannot go below, with or without the elastic net."""
        return self.shape.least + (0.0 if self.penalty.quadratic is None else self.penalty.quadratic.least())

    def forget_vectors(self) -> None:
        """For a run that is short of memory."""
        self.gradient, self._forces = None, np.empty(0)

    def gap(self, w: Floats, value: float) -> float:
        """The proven gap or, where none is possible, what steps in single features would gain.

        A few huge cells give a column a curvature that holds for a tiny step only. So its size is taken to
        be that of its typical entry.
        """
        if self.is_possible:
            return value - self.bound
        if self._relaxed.shape is not None:
            return 0.0
        if self.gradient is None:
            return math.inf
        if not self._steepness:
            return self._slack_gain
        unmet, (sizes, shares) = (
            self.penalty.least_subgradient(self._forces, w, self.region),
            self.evaluator.typical_entries,
        )
        curvature = self._steepness / self.evaluator.problem.scale
        return float((np.square(unmet / sizes) / shares).sum()) / (2 * curvature) + self._slack_gain
