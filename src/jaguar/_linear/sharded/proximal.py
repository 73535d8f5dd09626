"""Minimises the model plus the penalty within the region, which touches no data.

It is FISTA on a working set, in the metric of the model's first matrix. A proximal step in that metric is an
active-set solve for the block, a closed form for the rest, and a search for a set's multiplier.
"""

import math

import numpy as np

from jaguar._base.typing import Floats, Integers
from jaguar._constraints.multiplier import meet_constraint
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L2Ball, Simplex
from jaguar._linear.sharded.model import FirstMatrix, Model, corrected, dot
from jaguar._linear.sharded.setting import Setting
from jaguar._problem.penalty import Penalty
from jaguar_c.prox_newton.active_set import ActiveSet

# The model is rough itself, so its minimum is found only until a step's square is this share of the first's.
_ACCURACY = 1e-3
_MOST_STEPS = 100


def working_set(model: Model, w: Floats, slopes: Floats, setting: Setting) -> Integers:
    """The coordinates that have moved lately, and those that a step of their own would move."""
    region, penalty = setting.region, setting.problem.penalty.without_ridge
    if region.shape is not None:
        alone = FirstMatrix(
            model.first.diagonal, np.empty(0, np.int64), np.empty((1, 0, 0)), np.empty((1, 0))
        )
        moves = (_Proximal(alone, w, penalty.take(np.arange(region.size)), region)(slopes, 1) != 0) | (w != 0)
    else:
        moves = np.ones(w.shape, np.bool_)
        moves[:, : region.coupled] = penalty.least_subgradient(slopes, w, region) != 0
    for pair in model.pairs:
        moves |= pair.step != 0
    moves[:, region.coupled :] = True
    return np.flatnonzero(moves.any(axis=0)).astype(np.int64)


def minimise(model: Model, w: Floats, slopes: Floats, setting: Setting, chosen: Integers) -> Floats:
    """The step of the `chosen` coordinates. `slopes` are those of the loss and the ridge at w."""
    first, scaling = model.first.restricted(chosen), model.scaling()
    terms = model.corrections(first, chosen, scaling)
    start, slopes = w.take(chosen, axis=1), slopes.take(chosen, axis=1)
    penalty = setting.problem.penalty.take(chosen)
    proximal = _Proximal(first, start, penalty, setting.region.take(chosen))
    if not terms:
        return proximal(slopes, 1.0)

    def with_products(step: Floats) -> Floats:
        """A step, with its products by the first matrix and by the model's, which mix as it does."""
        product = first.times(step)
        return np.stack([step, product, corrected(scaling * product, terms, step)])

    best = centre = np.zeros((3, *start.shape))
    lipschitz, momentum, least, first_length = scaling, 1.0, 0.0, 0.0
    for _ in range(_MOST_STEPS):
        new = with_products(proximal((slopes + centre[2]) / lipschitz - centre[1], 1 / lipschitz))
        move = new - centre
        length, curvature = dot(move[0], move[1]), dot(move[0], move[2])
        if curvature > lipschitz * length > 0:
            lipschitz = 1.5 * curvature / length
            continue
        value = dot(new[0], slopes + new[2] / 2) + penalty.corner_change(start, start + new[0])
        if value < least:
            previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            best, centre, least = new, new + (previous - 1) / momentum * (new - best), value
        elif centre is best:
            break
        else:
            centre, momentum = best, 1.0
        first_length = first_length or length * lipschitz**2
        if length * lipschitz**2 <= _ACCURACY * first_length:
            break
    return np.asarray(best[0])


class _Proximal:
    """Gives the feasible step s that minimises slopes s + s'Ms / 2 + a share of the penalty's corner."""

    def __init__(self, first: FirstMatrix, start: Floats, penalty: Penalty, region: Region) -> None:
        self._first, self._start, self._penalty, self._region = first, start, penalty, region
        self._multiplier, members = 0.0, first.members
        limits = region.floor[members], region.upper[members]
        self._solvers = [
            ActiveSet(block, jitter, row[members], *limits, lambda: None)
            for block, jitter, row in zip(first.blocks, first.jitter, start, strict=True)
            if members.size
        ]

    def __call__(self, slopes: Floats, share: float) -> Floats:
        # Centring changes only the intercept's variable, which has neither a penalty nor a limit.
        slopes = slopes.copy()
        self._first.centre_slopes(slopes)
        step = self._centred_step(slopes, share)
        self._first.centre_step(step, -1.0)
        return step

    def _centred_step(self, slopes: Floats, share: float) -> Floats:
        region, first, start = self._region, self._first, self._start

        def minimiser(multiplier: float) -> Floats:
            tilt, added, ridge = region.multiplier_terms(multiplier)
            tilted = slopes + tilt
            w = self._penalty.proximal(
                first.diagonal * start - tilted, first.diagonal + ridge, region, share, added
            )
            ridges, more = (np.broadcast_to(term, region.size)[first.members] for term in (ridge, added))
            thresholds = share * self._penalty.thresholds[first.members] + more
            for output, solver in enumerate(self._solvers):
                w[output, first.members] = solver.solve(tilted[output, first.members], ridges, thresholds)
            return np.asarray(w)

        if region.shape is None:
            return minimiser(0.0) - start
        usual = (
            first.diagonal
            if isinstance(region.shape, L2Ball)
            else np.abs(slopes) + first.diagonal / region.size
        )
        w, self._multiplier = meet_constraint(
            minimiser,
            lambda w: region.excess(w[0]),
            equality=isinstance(region.shape, Simplex),
            guess=self._multiplier,
            stride=abs(self._multiplier) / 64 or float(usual.mean()) / 64,
            tolerance=1e-13,
        )
        return w - start
