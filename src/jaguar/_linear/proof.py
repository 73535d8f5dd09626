"""The best lower bound that a run has proven, and what stands in for one where none can be."""

import math
from functools import cached_property

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._problem.bound import SUM_ROUNDING, Lines, find_lines, lower_bound, tight_tau
from jaguar._problem.loss_shape import LossShape
from jaguar._problem.objective import Objective
from jaguar._problem.probe import CountedLoss, Probe, power_of_two
from jaguar._problem.products import ColumnProducts, products_of
from jaguar._problem.relaxation import relaxed_minorant, relaxed_region

# Differences at these shares of the scale: one for a smooth loss, and several over which a kink is smoothed.
_SMOOTH_TAUS, _KINK_TAUS = (2.0**-14,), (2.0**-3, 2.0**-6, 2.0**-9)
# Slopes are cut by this many times what L1 needs, and sought within this share of the scale.
_CUT_MARGIN, _REACH = 1.1, 1 / 8


def holds_all_features(objective: Objective, region: Region) -> bool:
    """Whether the penalty or the region keeps each weight finite, without which lines prove nothing."""
    if objective.penalty.covers_all or (region.shape is not None and region.polyhedron is None):
        return True
    is_held = np.isfinite(region.upper - region.lower)[: region.coupled]
    if objective.l1 + objective.l2 and objective.feature_weights is not None:
        is_held |= objective.feature_weights > 0
    return bool(is_held.all())


class Proof:
    def __init__(
        self, objective: Objective, region: Region, loss: CountedLoss, products: ColumnProducts
    ) -> None:
        self._objective, self._region, self._loss, self._products = objective, region, loss, products
        self._relaxed = relaxed_region(region)
        self.shape = LossShape(loss, objective.scale)
        self.bound = -math.inf
        # Of the latest lines: the gradient, the bound's allowance for rounding, and the slopes' L1 norm.
        self.gradient: Floats | None = None
        self.rounding = self._steepness = 0.0
        self.expected_gap = math.inf  # of `add_within_l1` with those lines, if it was not worth trying
        # The same gradient with that of the linear constraints' multipliers, and what their slack could gain.
        self._forces, self._slack_gain = np.empty(0), 0.0

    @cached_property
    def is_possible(self) -> bool:
        return self.shape.is_convex and holds_all_features(self._objective, self._relaxed)

    @property
    def is_tight(self) -> bool:
        """Whether the gap falls as fast as the error does."""
        return self.is_possible and self._objective.penalty.is_strongly_convex

    def lines_near(self, probe: Probe, gap: float, wanted: Floats | None = None) -> Lines | None:
        """Lines that can show a gap as small as this. At a kink they come from the loss as it is smoothed."""
        objective, tau = self._objective, probe.tau if probe.shows_kinks else tight_tau(probe, gap)
        return find_lines(self._loss, probe, tau, objective.scale, objective.has_intercept, wanted)

    def add(self, lines: Lines | None, near: Floats) -> None:
        """Raises the bound by these lines, if they do better than the earlier ones."""
        self.gradient, self.expected_gap = None, math.inf
        if lines is None:
            return
        if lines.is_concave and self._objective.loss.function is not None:
            self.shape.is_convex, self.is_possible, self.bound = False, False, -math.inf
        minorant = lines.minorant(self._products.transposed_times, self._objective.data.offset)
        relaxed = relaxed_minorant(minorant, self._objective.penalty, self._region, near)
        self.gradient, self.rounding = minorant.gradient, relaxed.rounding
        if self.is_possible:
            bound = lower_bound(
                relaxed, self._objective.penalty, self._relaxed, near, lambda: self.shape.least
            )
            self.bound = max(self.bound, bound)
        else:
            self._steepness, self._forces = float(np.abs(lines.slopes).sum()), relaxed.gradient
            tilt = (relaxed.gradient - minorant.gradient)[: near.size]
            self._slack_gain = max(minorant.constant - relaxed.constant - float(tilt @ near), 0.0)

    def add_within_l1(self, probe: Probe, slopes: Floats, near: Floats, gap: float) -> None:
        """Tries for this `gap` with the latest lines' `slopes`, cut until the L1 term holds them.

        Mixed with the least loss, lines lose the cut's share of the whole objective. Taken where the loss
        has the cut slopes, they lose that share of the penalty alone.
        """
        objective, curvature = self._objective, float(probe.curvatures.sum())
        if not (objective.l1 and self._region.is_unconstrained and self.gradient is not None and curvature):
            return
        cut = _CUT_MARGIN * (1 - objective.penalty.share_within_l1(self.gradient, self._region))
        self.expected_gap = cut * objective.penalty(near) or math.inf
        if self.expected_gap > gap:
            return
        wanted, reach = (1 - cut) * slopes, _REACH * objective.scale
        shifts = np.divide(
            wanted - probe.slopes, probe.curvatures, out=0 * slopes, where=probe.curvatures > 0
        )
        tau = power_of_two(min(math.sqrt(gap / 16 / curvature), reach))
        moved = self._loss.probe(probe.predictions + np.clip(shifts, -reach, reach, out=shifts), tau)
        gradient = self.gradient
        self.add(find_lines(self._loss, moved, tau, objective.scale, objective.has_intercept, wanted), near)
        self.gradient = gradient

    def add_point(self, w: Floats, predictions: Floats) -> None:
        """Takes lines at a point about which nothing else is known."""
        objective = self._objective
        at_kinks = () if objective.loss.is_smooth else _KINK_TAUS
        for share in at_kinks + (() if objective.loss.has_kink else _SMOOTH_TAUS):
            tau = power_of_two(share * objective.scale)
            self.add(self.lines_near(self._loss.probe(predictions, tau), math.inf), w)
        if objective.loss.function is None:
            self.add_least_loss()

    def add_least_loss(self) -> None:
        if self.is_possible:
            self.bound = max(self.bound, self.shape.least - SUM_ROUNDING * abs(self.shape.least))

    def gap(self, w: Floats, value: float) -> float:
        """The proven gap or, where none is possible, what steps in single features would gain.

        A few huge cells give a column a curvature that holds for a tiny step only. So its size is taken to
        be the geometric mean of its entries.
        """
        if self.is_possible:
            return value - self.bound
        if self._relaxed.shape is not None:
            return 0.0
        if self.gradient is None:
            return math.inf
        region, unmet = self._region, self._objective.penalty.least_subgradient(self._forces, w)
        if region.has_bounds:
            features = slice(region.coupled)
            unmet[w[features] == np.where(unmet > 0, region.lower[features], region.upper[features])] = 0
        curvature = self._steepness / self._objective.scale
        gain = float(np.square(unmet / self._column_sizes).sum()) / (2 * curvature) if curvature else 0.0
        return gain + self._slack_gain

    @cached_property
    def _column_sizes(self) -> Floats:
        """Each column's root mean square, if all its non-zeros had their geometric mean."""
        X = self._objective.data.matrix.to_scipy()
        sizes, ends = np.abs(X.data), X.indptr
        is_there = sizes > 0
        logs, counts = (
            np.diff(np.concatenate([[0], np.cumsum(terms)])[ends])
            for terms in (np.log(sizes, out=sizes, where=is_there), is_there)
        )
        counts = np.maximum(counts, 1)
        return np.asarray(np.exp(logs / counts) * np.sqrt(counts / X.shape[0]))


def bound_at(objective: Objective, region: Region, w: Floats) -> float:
    """The lower bound that the loss's values near w prove, for a method that keeps none of its own."""
    data = objective.data
    loss = CountedLoss(objective.loss, data.targets, data.weights)
    proof = Proof(objective, region, loss, products_of(data.matrix))
    with np.errstate(all="ignore"):
        if proof.is_possible:
            proof.add_point(w, data.predictions(w))
    return proof.bound
