"""A Newton step of all the free features together, which no scaling or correlation of columns slows."""

import math

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers
from jaguar._constraints.multiplier import meet_constraint
from jaguar._linear.prox_newton.model import Model, Poll, Proposal, Setting
from jaguar._linear.prox_newton.sweeps import ROUND_WORK, ROW_WORK
from jaguar_c.differences import inner
from jaguar_c.matrix.gram import gram
from jaguar_c.prox_newton.active_set import ActiveSet
from jaguar_c.prox_newton.penalty import Coupling

# The step keeps three square arrays of this size, 100 MB in all.
MOST_FEATURES = 2048
# Up to this many, choosing among the features costs more than taking them all.
_FEW_FEATURES = 32
# Just above the rounding errors of the matrix, so that dependent columns still have a step.
_JITTER = 3e-14
# It reads memory in order, so a unit of its work takes this share of the time of a sweep's.
_STREAMING = 0.65


def work(setting: Setting, w: Floats) -> float:
    """Of a joint round at w, in the units of a sweep's work; infinite if too many features are free."""
    columns = setting.columns
    if columns.n_features > MOST_FEATURES and not setting.features_may_rest:
        return math.inf
    free = np.flatnonzero(_is_free(setting, w))
    if free.size > MOST_FEATURES:
        return math.inf
    lengths = np.sort(columns.starts[free + 1] - columns.starts[free])[::-1].astype(np.float64)
    products = inner(lengths, np.arange(80, 80 + free.size, dtype=np.float64)) / 14
    factorings = 8 if setting.coupling == Coupling.SQUARES else 1
    rest = columns.starts[-1] + 20 * columns.n_features + ROW_WORK * columns.n_rows + 3 * ROUND_WORK
    return _STREAMING * float(products + factorings * free.size**3 / 40 + 12 * free.size**2 + rest)


def propose(setting: Setting, model: Model, multiplier: float, poll: Poll) -> Proposal:
    """From a feasible point to another. `multiplier` is the coupling's in the round before."""
    sweeper, w = setting.sweeper, model.point.w
    setting.row_model.load(model.point.rows.slopes, model.curvatures)
    sweeper.measure(poll)
    chosen = _choose(setting, w, multiplier)
    new, gain, intercept_step = w.copy(), 0.0, 0.0
    if chosen.size:
        matrix, means = gram(setting.columns, chosen, model.curvatures, setting.objective.has_intercept, poll)
        new[chosen], multiplier, gain = _minimise(setting, matrix, means, chosen, w, multiplier, poll)
        intercept_step = -inner(means, new[chosen] - w[chosen])
    if setting.objective.has_intercept:
        slope, curvature = float(sweeper.memory[-1]), float(sweeper.curvatures[-1])
        new[-1] += intercept_step - slope / curvature
        gain += slope * slope / curvature / 2
    left_out = 0.0
    if chosen.size < setting.region.coupled:
        gains = _lone_gains(setting, w, multiplier)
        gains[chosen] = 0
        left_out = float(gains.sum())
    shift = setting.columns.times(new - w)
    return Proposal(new, shift, gain, left_out, w.size, work(setting, w), multiplier)


def _is_free(setting: Setting, w: Floats) -> NDArray[np.bool_]:
    region, features = setting.region, setting.region.coupled
    if not setting.features_may_rest or features <= _FEW_FEATURES:
        return np.ones(features, dtype=np.bool_)
    is_free = (region.floor < w) & (w < region.upper)
    if setting.objective.l1 or setting.coupling == Coupling.ABSOLUTE:
        is_free &= w != 0
    return np.asarray(is_free[:features])


def _choose(setting: Setting, w: Floats, multiplier: float) -> Integers:
    """The free features, and those at rest that are pulled hardest; the longest columns first."""
    is_chosen = _is_free(setting, w)
    if not is_chosen.all():
        free = int(is_chosen.sum())
        gains = np.where(is_chosen, 0.0, _lone_gains(setting, w, multiplier))
        pulled = np.flatnonzero(gains)
        room = max(_FEW_FEATURES, min(free, MOST_FEATURES - free))
        is_chosen[pulled[np.argsort(-gains[pulled], kind="stable")[:room]]] = True
        if setting.coupling != Coupling.NONE and free < _FEW_FEATURES:
            # With few free features the multiplier is loose, and one at a bound may have to give way.
            away = np.flatnonzero(w[: is_chosen.size])
            pulls = setting.sweeper.memory[away] * np.sign(w[away])
            is_chosen[away[np.argsort(-pulls, kind="stable")[:_FEW_FEATURES]]] = True
    chosen, starts = np.flatnonzero(is_chosen).astype(np.int64), setting.columns.starts
    return chosen[np.argsort(starts[chosen] - starts[chosen + 1], kind="stable")]


def _coefficients(setting: Setting, weights: Floats, multiplier: float) -> tuple[float, Floats, Floats]:
    """Those of w, w**2 / 2 and abs(w) that the penalty and the coupling add."""
    objective, coupling = setting.objective, setting.coupling
    return (
        multiplier * (coupling == Coupling.SUM),
        objective.l2 * weights + multiplier * (coupling == Coupling.SQUARES),
        objective.l1 * weights + multiplier * (coupling == Coupling.ABSOLUTE),
    )


def _lone_gains(setting: Setting, w: Floats, multiplier: float) -> Floats:
    """What each feature's own step would gain."""
    region, features = setting.region, slice(setting.region.coupled)
    tilt, ridge, threshold = _coefficients(setting, setting.objective.penalty_weight[features], multiplier)
    curvatures = setting.sweeper.curvatures[features] + ridge + 1e-100
    pulls = setting.sweeper.curvatures[features] * w[features] - setting.sweeper.memory[features] - tilt
    new = (pulls - np.clip(pulls, -threshold, threshold)) / curvatures
    steps = np.clip(new, region.floor[features], region.upper[features]) - w[features]
    gains: Floats = np.abs(steps * (new - w[features])) * curvatures / 2
    return gains


def _minimise(
    setting: Setting, matrix: Floats, means: Floats, chosen: Integers, w: Floats, guess: float, poll: Poll
) -> tuple[Floats, float, float]:
    """The chosen features' minimum of the model, its multiplier, and by how much the model falls."""
    region, sweeper, start = setting.region, setting.sweeper, w[chosen]
    weights, slopes = setting.objective.penalty_weight[chosen], sweeper.memory[chosen]
    diagonal = matrix.diagonal()
    # A constant column has nothing left after centring, and an empty one had nothing before.
    jitter = _JITTER * np.maximum(diagonal, 1e-7 * np.square(means) * sweeper.curvatures[-1])
    is_flat = diagonal <= 1e-10 * jitter
    slopes[is_flat] = 0
    jitter[is_flat] = np.maximum(jitter[is_flat], _JITTER * (np.median(diagonal) or 1.0))
    np.fill_diagonal(matrix, np.maximum(diagonal, 0) + jitter)
    solver = ActiveSet(matrix, jitter, start, region.floor[chosen], region.upper[chosen], poll)

    def minimiser(multiplier: float) -> Floats:
        tilt, ridge, threshold = _coefficients(setting, weights, multiplier)
        return solver.solve(slopes + tilt, ridge, threshold)

    if setting.coupling == Coupling.NONE:
        new, multiplier = minimiser(0.0), 0.0
    else:
        others = setting.coupled_sum(np.delete(w[: region.coupled], chosen))
        is_round = setting.coupling == Coupling.SQUARES

        def excess(values: Floats) -> float:
            share = (others + setting.coupled_sum(values)) / setting.limit
            return (math.sqrt(share) if is_round else share) - 1

        stride = float(np.abs(slopes).max()) / (math.sqrt(2 * setting.limit) if is_round else 1)
        new, multiplier = meet_constraint(
            minimiser,
            excess,
            equality=setting.coupling == Coupling.SUM,
            guess=guess,
            stride=abs(guess) / 16 or stride / 16 or 1.0,
        )
        np.clip(new, region.floor[chosen], region.upper[chosen], out=new)
    step = new - start
    _, ridge, threshold = _coefficients(setting, weights, 0.0)
    smooth = slopes + np.einsum("ij,j", matrix, step) / 2 + ridge * (start + step / 2)
    return new, multiplier, max(-inner(smooth, step) - inner(threshold, np.abs(new) - np.abs(start)), 0.0)
