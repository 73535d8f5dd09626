"""A Newton step of all the free features together, which no scaling or correlation of columns slows."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers, Poll, State
from jaguar._constraints.multiplier import meet_constraint
from jaguar._linear.prox_newton.model import Model, Move, Point, Proposal, Setting, Step
from jaguar._linear.workspace import NARROW, ROUND_WORK, ROW_WORK
from jaguar._problem.products import Moments
from jaguar_c.differences import inner
from jaguar_c.prox_newton.active_set import ActiveSet
from jaguar_c.prox_newton.penalty import Coupling

# Up to this many, choosing among the features costs more than taking them all.
_FEW_FEATURES = 32
# Just above the rounding errors of the matrix, so that dependent columns still have a step.
JITTER = 3e-14
# Rounding errors in the slopes, over the jitter, make a gain of about this share of the rows' own.
_NOISE_GAIN = 1e-16
# It reads memory in order, so a unit of its work takes this share of the time of a sweep's.
_STREAMING = 0.65


def factoring_work(size: Floats | int) -> Floats | float:
    return size**3 / 40 + 12 * size**2


def work(setting: Setting, w: Floats | None = None) -> float:
    """Of a joint round at w, or of all features, in a sweep's units; infinite if too many are free."""
    matrix = setting.space.matrix
    if matrix.n_features > NARROW and (w is None or not setting.features_may_rest):
        return math.inf
    free = np.arange(matrix.n_features) if w is None else np.flatnonzero(_is_free(setting, w))
    if free.size > NARROW:
        return math.inf
    products = setting.space.products.gram_work(np.sort(matrix.lengths[free])[::-1])[-1:].sum()
    factorings = 8 if setting.coupling == Coupling.SQUARES else 1
    rest = 2 * matrix.entries + 20 * matrix.n_features + ROW_WORK * matrix.n_rows + 3 * ROUND_WORK
    return _STREAMING * float(products + factorings * factoring_work(free.size) + rest)


def add_jitter(matrix: Floats, means: Floats, total_curvature: float) -> tuple[Floats, NDArray[np.bool_]]:
    """Makes a Gram matrix definite. Returns what its diagonal gained, and which columns are constant."""
    diagonal = matrix.diagonal()
    # A constant column has nothing left after centring, and an empty one had nothing before.
    jitter = JITTER * np.maximum(diagonal, 1e-7 * np.square(means) * total_curvature)
    is_flat = diagonal <= 1e-10 * jitter
    if is_flat.any():
        jitter[is_flat] = np.maximum(jitter[is_flat], JITTER * (np.median(diagonal) or 1.0))
    np.fill_diagonal(matrix, np.maximum(diagonal, 0) + jitter)
    return jitter, is_flat


def noise_gain(model: Model) -> float:
    """A step that gains less may only follow rounding errors along columns that repeat each other."""
    return _NOISE_GAIN * float(np.abs(model.slopes).sum() ** 2 / model.curvatures.sum())


@dataclass(frozen=True, eq=False)
class _System:
    """The model's curvature among the chosen features, and a solver that remembers its factors."""

    model: Model
    chosen: Integers
    matrix: Floats
    means: Floats
    is_flat: NDArray[np.bool_]
    solver: ActiveSet


class JointStep(Step):
    """With `takes_all`, the step is exact. Else features at rest take part only if pulled hard."""

    name = "joint"

    def __init__(self, setting: Setting, takes_all: bool = False) -> None:
        self._setting, self._takes_all = setting, takes_all
        self._proposed_multiplier = 0.0
        self._system: _System | None = None

    def propose(self, model: Model, poll: Poll) -> Proposal:
        setting, w, multiplier = self._setting, model.w, self.multiplier
        moments = setting.space.products.moments(
            model.slopes, model.curvatures, setting.objective.has_intercept
        )
        chosen = self._choose(moments, w)
        new, gain, intercept_step = w.copy(), 0.0, 0.0
        if chosen.size:
            system = self._system_for(model, moments, chosen, poll)
            new[chosen], multiplier, gain = self._minimise(system, moments, w)
            intercept_step = -inner(system.means, new[chosen] - w[chosen])
        if setting.objective.has_intercept:
            new[-1] += intercept_step - moments.total_slope / moments.total_curvature
            gain += moments.total_slope * moments.total_slope / moments.total_curvature / 2
        left_out = 0.0
        if chosen.size < setting.region.coupled:
            pulled, gains = _lone_gains(setting, moments, w, multiplier)
            left_out = float(gains[~np.isin(pulled, chosen)].sum())
        self._proposed_multiplier, step = multiplier, new - w
        longest = _longest(setting, w, step) if gain > noise_gain(model) else 1.0
        return Proposal(
            new, setting.space.products.times(step), gain, left_out, work(setting, w), longest=longest
        )

    def accept(self, start: Point | None, proposal: Proposal, move: Move | None) -> float:
        self.multiplier, self._system = self._proposed_multiplier, None
        return super().accept(start, proposal, move)

    def state(self) -> State:
        return {"multiplier": self.multiplier}

    def restore(self, state: State) -> None:
        self.multiplier = state["multiplier"]

    def _choose(self, moments: Moments, w: Floats) -> Integers:
        """The free features, and those at rest that are pulled hardest; the longest columns first."""
        setting = self._setting
        is_chosen = _is_free(setting, w) | self._takes_all
        if not is_chosen.all():
            free = int(is_chosen.sum())
            pulled, gains = _lone_gains(setting, moments, w, self.multiplier)
            is_new = (gains > 0) & ~is_chosen[pulled]
            room = max(_FEW_FEATURES, min(free, NARROW - free))
            is_chosen[pulled[is_new][np.argsort(-gains[is_new], kind="stable")[:room]]] = True
            if setting.coupling != Coupling.NONE and free < _FEW_FEATURES:
                # With few free features the multiplier is loose, and one at a bound may have to give way.
                away = np.flatnonzero(w[: is_chosen.size])
                pulls = moments.slopes[away] * np.sign(w[away])
                is_chosen[away[np.argsort(-pulls, kind="stable")[:_FEW_FEATURES]]] = True
        chosen = np.flatnonzero(is_chosen).astype(np.int64)
        return chosen[np.argsort(-setting.space.matrix.lengths[chosen], kind="stable")]

    def _system_for(self, model: Model, moments: Moments, chosen: Integers, poll: Poll) -> _System:
        """A second model with the same curvatures, as a corrector's is, costs no second matrix."""
        setting, last = self._setting, self._system
        if last is not None and self._takes_all and last.model.curvatures is model.curvatures:
            return last
        matrix, means = setting.space.products.gram(
            model.curvatures, chosen, setting.objective.has_intercept, poll
        )
        jitter, is_flat = add_jitter(matrix, means, moments.total_curvature)
        limits = setting.region.floor[chosen], setting.region.upper[chosen]
        solver = ActiveSet(matrix, jitter, model.w[chosen], *limits, poll)
        self._system = _System(model, chosen, matrix, means, is_flat, solver)
        return self._system

    def _minimise(self, system: _System, moments: Moments, w: Floats) -> tuple[Floats, float, float]:
        """The chosen features' minimum of the model, its multiplier, and by how much the model falls."""
        setting, chosen, guess = self._setting, system.chosen, self.multiplier
        region, start, weights = setting.region, w[chosen], setting.objective.penalty_weight[chosen]
        slopes = np.where(system.is_flat, 0.0, moments.slopes[chosen])

        def minimiser(multiplier: float) -> Floats:
            tilt, ridge, threshold = _coefficients(setting, weights, multiplier)
            return system.solver.solve(slopes + tilt, ridge, threshold)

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
        smooth = slopes + np.einsum("ij,j", system.matrix, step) / 2 + ridge * (start + step / 2)
        return new, multiplier, max(-inner(smooth, step) - inner(threshold, np.abs(new) - np.abs(start)), 0.0)


class BlockStep(JointStep):
    """Moves the free ones among `features`, which come longest first, and no others."""

    def __init__(self, setting: Setting, features: Integers) -> None:
        super().__init__(setting)
        self._features = features

    def _choose(self, moments: Moments, w: Floats) -> Integers:
        is_moving = _is_free(self._setting, w) & (w[: moments.slopes.size] != 0)
        return np.compress(is_moving[self._features], self._features)


def _is_free(setting: Setting, w: Floats) -> NDArray[np.bool_]:
    region, features = setting.region, setting.region.coupled
    if not setting.features_may_rest or features <= _FEW_FEATURES:
        return np.ones(features, dtype=np.bool_)
    is_free = (region.floor < w) & (w < region.upper)
    if setting.objective.l1 or setting.coupling == Coupling.ABSOLUTE:
        is_free &= w != 0
    return np.asarray(is_free[:features])


def _coefficients(setting: Setting, weights: Floats, multiplier: float) -> tuple[float, Floats, Floats]:
    """Those of w, w**2 / 2 and abs(w) that the penalty and the coupling add."""
    objective, coupling = setting.objective, setting.coupling
    return (
        multiplier * (coupling == Coupling.SUM),
        objective.l2 * weights + multiplier * (coupling == Coupling.SQUARES),
        objective.l1 * weights + multiplier * (coupling == Coupling.ABSOLUTE),
    )


def _lone_gains(setting: Setting, moments: Moments, w: Floats, multiplier: float) -> tuple[Integers, Floats]:
    """The features that no threshold holds at 0, and what each one's own step would gain."""
    region, weights = setting.region, setting.objective.feature_weights
    tilt, _, threshold = _coefficients(setting, np.ones(1) if weights is None else weights, multiplier)
    features = np.flatnonzero((np.abs(moments.slopes + tilt) > threshold) | (w[: region.coupled] != 0))
    tilt, ridge, threshold = _coefficients(setting, setting.objective.penalty_weight[features], multiplier)
    w, own = w[features], moments.curvatures[features]
    curvatures, pulls = own + ridge + 1e-100, own * w - moments.slopes[features] - tilt
    new = (pulls - np.clip(pulls, -threshold, threshold)) / curvatures
    steps = np.clip(new, region.floor[features], region.upper[features]) - w
    return features.astype(np.int64), np.abs(steps * (new - w)) * curvatures / 2


def _longest(setting: Setting, w: Floats, step: Floats) -> float:
    """The multiple of the step at which a feature meets a limit or, with L1, 0."""
    if setting.coupling != Coupling.NONE:
        return 1.0
    region, moving = setting.region, np.flatnonzero(step[: setting.region.coupled])
    w, step = w[moving], step[moving]
    walls = np.where(step > 0, region.upper[moving], region.floor[moving])
    if setting.objective.l1:
        walls = np.where((w * step < 0) & (w * walls < 0), 0.0, walls)
    return max(float(((walls - w) / step).min(initial=math.inf)), 1.0)
