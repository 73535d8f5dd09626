"""Minimises the reduced quadratic on a working set, in the metric of its fullest columns' exact Hessian.

That is conjugate gradients where the penalty and the region are smooth, and else accelerated proximal steps.
Where the metric holds every column, one step of either is exact.
"""

import math
from functools import partial

import numpy as np

from jaguar._base.typing import Floats, Integers, Poll, State
from jaguar._constraints.hull import Operator
from jaguar._linear.metric import Metric
from jaguar._linear.prox_newton.hessian import JITTER
from jaguar._linear.prox_newton.krylov import Krylov
from jaguar._linear.prox_newton.model import Model, Move, Point, Proposal, Setting, Step
from jaguar._linear.prox_newton.reduced.quadratic import ReducedQuadratic
from jaguar._linear.proximal import Proximal, accelerate
from jaguar._problem import work
from jaguar_c.differences import inner

_MOST_ITERATIONS = 250
# The share of its gain that a step may leave, at first. It falls as the root of its share in all gains.
_FORCING = 0.3
# The working set takes at least this many features that are at rest, and else as many as are not.
_FEWEST_NEW = 32
# The first Hessian may cost this many iterations if it holds every column, and else half of one.
_FIRST_BLOCK = 16
# A step that gains this share of the objective's size follows more than rounding errors, and may be extended.
_NOISE = 1e-14


class ReducedStep(Step):
    name = "reduced"

    def __init__(self, setting: Setting) -> None:
        self._setting, self._region = setting, setting.region.of_one_predictor
        self._iterations = self._proposed = 0  # in all the rounds, and so what a Hessian may cost
        prior, polyhedron = setting.penalty.quadratic, self._region.polyhedron
        # Linear constraints and differences couple these, which a diagonal would miss.
        coupled = [] if prior is None else [prior.smoothed_features]
        self._coupled = np.unique(
            np.concatenate([np.empty(0, np.int64), *coupled, *([polyhedron.columns] if polyhedron else [])])
        )

    def propose(self, model: Model, poll: Poll) -> Proposal:
        space, whole, self._proposed = (
            self._setting.space,
            ReducedQuadratic(self._setting, model),
            self._iterations,
        )
        features, hidden_gain = self._working_set(whole)
        w = whole.start.copy()
        if features.size:
            quadratic = whole.on(features)
            members = quadratic.places_of(self._block(quadratic, features))
            hessian = quadratic.hessian(members, poll) if members.size else np.empty((0, 0))
            is_whole = members.size == quadratic.start.size
            times = partial(np.dot, hessian) if is_whole else partial(self._counted_times, quadratic, poll)
            if space.is_smooth:
                metric = _metric(quadratic.diagonal, members, hessian, 1)
                step, left = _conjugate_gradients(quadratic, times, metric, is_whole)
                w, hidden_gain = w + step, left
            else:
                w[whole.places_of(features)] = self._minimise(quadratic, features, members, hessian, times)
        if (polyhedron := self._region.polyhedron) is not None:
            box = self._region.box.at(slice(self._region.coupled))
            w = np.column_stack(
                [polyhedron.repair(v, box) for v in w.reshape(-1, whole.predictors).T]
            ).ravel()
        is_real = space.is_smooth and -inner(whole.gradient, w - whole.start) > _NOISE * space.best.size
        return whole.proposal(w, hidden_gain, math.inf if is_real else 1.0)

    def accept(self, start: Point | None, proposal: Proposal, move: Move | None) -> float:
        self._iterations = self._proposed
        return super().accept(start, proposal, move)

    def state(self) -> State:
        return {"iterations": self._iterations}

    def restore(self, state: State) -> None:
        self._iterations = state["iterations"]

    def _counted_times(self, quadratic: ReducedQuadratic, poll: Poll, step: Floats) -> Floats:
        poll()
        self._proposed += 1
        return quadratic.times(step)

    def _working_set(self, quadratic: ReducedQuadratic) -> tuple[Integers, float]:
        """The features that are not 0, and those that gain most by their own step; and the others' gain."""
        setting, region = self._setting, self._region.take(np.arange(self._region.coupled))
        if not (setting.penalty.has_corner or region.has_bounds or region.has_multiplier):
            return np.arange(region.size), 0.0
        w, gradient, diagonal, thresholds = (
            vector.reshape(region.size, -1)
            for vector in (quadratic.start, quadratic.gradient, quadratic.diagonal, quadratic.thresholds)
        )
        is_chosen, gains = np.asarray(w.any(axis=1)), np.zeros(region.size)
        is_chosen[self._coupled] = True
        loose = region if region.polyhedron is None else region.without_shape
        for k in range(w.shape[1]):
            moved = loose.proximal(
                w[:, k] - gradient[:, k] / diagonal[:, k], diagonal[:, k], thresholds[:, k]
            )
            gains += diagonal[:, k] * np.square(moved[0] - w[:, k]) / 2
        pulled = np.flatnonzero(~is_chosen & (gains > 0))
        pulled, room = (
            pulled[np.argsort(-gains[pulled], kind="stable")],
            max(_FEWEST_NEW, int(is_chosen.sum())),
        )
        is_chosen[pulled[:room]] = True
        return np.flatnonzero(is_chosen), float(gains[pulled[room:]].sum())

    def _block(self, quadratic: ReducedQuadratic, features: Integers) -> Integers:
        """The places among `features` whose Hessian is worth its work: the coupled and the fullest."""
        matrix, count, most = quadratic.matrix, quadratic.predictors, work.NARROW // quadratic.predictors
        is_coupled = np.isin(features, self._coupled)
        if is_coupled.sum() > most:
            return np.empty(0, np.int64)
        ranks = -matrix.lengths - is_coupled * matrix.n_rows
        order = np.argpartition(ranks, most)[:most] if ranks.size > most else np.arange(ranks.size)
        order = order[np.argsort(ranks[order], kind="stable")]
        iteration = count * work.of_pass(2 * matrix.pass_work, matrix.n_rows, matrix.n_features, 1)
        costs = count**2 * matrix.gram_work(matrix.lengths[order])
        costs += work.of_factoring(count * np.arange(1.0, order.size + 1))
        allowance = (_FIRST_BLOCK + self._iterations / 2) * iteration
        if order.size == features.size and costs[-1] <= max(allowance, work.CHEAP):
            return np.arange(features.size)
        # Each iteration solves with the factors, which must cost less than its pass over the entries.
        size = min(
            int(np.searchsorted(costs, allowance / (2 * _FIRST_BLOCK))), math.isqrt(int(iteration)) // count
        )
        return np.sort(order[: max(size, int(is_coupled.sum()))])

    def _minimise(
        self,
        quadratic: ReducedQuadratic,
        features: Integers,
        members: Integers,
        hessian: Floats,
        times: Operator,
    ) -> Floats:
        """A set holds for each predictor on its own, so then the metric does not couple the predictors."""
        rows = 1 if self._region.shape is None else quadratic.predictors
        repeats = quadratic.predictors // rows
        region = self._region.take(features).repeated(repeats)
        penalty = self._setting.objective.penalty.take(features).repeated(repeats)
        metric = _metric(quadratic.diagonal, members, hessian, rows)
        start, slopes = (_by_rows(vector, rows) for vector in (quadratic.start, quadratic.gradient))
        proximal = Proximal(metric, start, penalty, region)
        if rows == 1 and members.size == start.size:
            return proximal.point(slopes, 1.0).ravel()
        step = accelerate(proximal, slopes, lambda step, _: _by_rows(times(step.T.ravel()), rows))
        return np.asarray(np.clip(start + step, region.floor, region.upper).T.ravel())


def _by_rows(vector: Floats, rows: int) -> Floats:
    return np.ascontiguousarray(vector.reshape(-1, rows).T)


def _metric(diagonal: Floats, members: Integers, hessian: Floats, rows: int) -> Metric:
    blocks = np.array([hessian[k::rows, k::rows] for k in range(rows)])
    jitter = JITTER * np.einsum("kii->ki", blocks)
    return Metric(_by_rows(diagonal, rows), members[::rows] // rows, blocks, jitter)


def _conjugate_gradients(
    quadratic: ReducedQuadratic, times: Operator, metric: Metric, is_exact: bool
) -> tuple[Floats, float]:
    """The step, and an estimate of the gain that is left. It stops where the curvature is not positive."""

    def product(direction: Floats, out: Floats) -> float:
        out[:] = times(direction)
        return inner(direction, out)

    krylov, model = Krylov(-quadratic.gradient), quadratic.model
    while True:
        scaled = krylov.residual.copy()
        metric.solve_in_place(scaled[np.newaxis])
        if is_exact or (krylov.count == 1 and not krylov.length):
            return scaled, 0.0
        norm = inner(krylov.residual, scaled)
        left = (krylov.count + 1) * max(krylov.length, 1.0) * norm / 2
        share = krylov.gain / (krylov.gain + model.gained) if krylov.gain else 0.0
        goal = max(_FORCING * math.sqrt(share) * krylov.gain, model.accuracy / 10 if krylov.count else 0.0)
        if not (left > goal and krylov.length) or krylov.count == _MOST_ITERATIONS:
            return krylov.step, left
        krylov.advance(scaled, norm, product)
