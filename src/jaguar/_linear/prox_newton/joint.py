"""A Newton step of all the free features together, which no scaling or correlation of columns slows."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers, Poll, State
from jaguar._constraints.multiplier import meet_constraint
from jaguar._linear.prox_newton.hessian import add_jitter, row_share, sampled_gram
from jaguar._linear.prox_newton.model import Model, Move, Point, Proposal, Setting, Step
from jaguar._problem import work
from jaguar._problem.work import NARROW
from jaguar_c.differences import inner
from jaguar_c.prox_newton.active_set import ActiveSet
from jaguar_c.prox_newton.penalty import Coupling

# Up to this many, choosing among the features costs more than taking them all.
_FEW_FEATURES = 32
# A sampled Hessian has at least this many rows for each feature.
_ROWS_PER_FEATURE = 10


def round_work(setting: Setting, w: Floats | None = None) -> float:
    """Of a joint round at w, or of all features; infinite if too many are free."""
    matrix = setting.space.matrix
    if matrix.n_features > NARROW and (w is None or not setting.features_may_rest):
        return math.inf
    free = np.arange(matrix.n_features) if w is None else np.flatnonzero(_is_free(setting, w))
    if free.size > NARROW:
        return math.inf
    gram = float(matrix.gram_work(np.sort(matrix.lengths[free])[::-1])[-1:].sum())
    factorings = 8 if setting.coupling == Coupling.SQUARES else 1
    gram *= _row_share(setting, free.size, gram, 0)
    return _other_work(setting) + gram + factorings * float(work.of_factoring(free.size))


def _other_work(setting: Setting) -> float:
    """Of a joint round, beside its Hessian."""
    matrix = setting.space.matrix
    return work.of_pass(2 * matrix.pass_work, 2 * matrix.n_rows, 2 * matrix.n_features, 2)


def _row_share(setting: Setting, size: int, gram: float, number: int) -> float:
    """It doubles in every fourth round, so a poor sample cannot hold the run back for long."""
    if setting.space.stop.has_kinks or gram < work.CHEAP:
        return 1.0
    growth, least = 2.0 ** min(number // 4, 30), _ROWS_PER_FEATURE * size / setting.space.matrix.n_rows
    return float(row_share(growth * least, gram, growth * _other_work(setting)))


class _Gradient:
    """The model's slopes in the features, at the best intercept."""

    def __init__(self, setting: Setting, model: Model) -> None:
        self._setting, self._model = setting, model
        moments = setting.space.matrix.moments(
            model.slopes, model.curvatures, setting.objective.has_intercept
        )
        self.slopes, self.curvatures, self.means, self.total_slope, self.total_curvature = moments

    def pulled(self, resting: NDArray[np.bool_], multiplier: float) -> tuple[Integers, Floats]:
        """Those of the `resting` features that no threshold and no limit holds, and their pulls."""
        setting, w = self._setting, self._model.w[: resting.size]
        tilt, _, threshold = _coefficients(
            setting, slice(1 if setting.penalty.weights is None else None), multiplier
        )
        features = np.flatnonzero(resting & ((np.abs(self.slopes + tilt) > threshold) | (w != 0)))
        tilt, ridge, threshold = _coefficients(setting, features, multiplier)
        w = w[features]
        pulls = -self.slopes[features] - tilt - ridge * w
        pulls -= threshold * np.sign(np.where(w == 0, pulls, w))
        walls = np.where(pulls > 0, setting.region.upper[features], setting.region.floor[features])
        is_pulled = (pulls != 0) & (w != walls)
        return features[is_pulled].astype(np.int64), pulls[is_pulled]

    def lone_gains(self, features: Integers, pulls: Floats, multiplier: float) -> Floats:
        """What each one's own step would gain."""
        setting, w = self._setting, self._model.w[features]
        _, ridge, _ = _coefficients(setting, features, multiplier)
        steps = pulls / (self.curvatures[features] + ridge + 1e-100)
        steps = np.clip(w + steps, setting.region.floor[features], setting.region.upper[features]) - w
        return np.abs(steps * pulls) / 2


@dataclass(frozen=True, eq=False)
class _System:
    """The model's curvature among the chosen features, and a solver that remembers its factors."""

    model: Model
    chosen: Integers
    matrix: Floats
    means: Floats
    is_flat: NDArray[np.bool_]
    solver: ActiveSet
    error: float  # the share of its gain that a step leaves, if the rows were sampled


class JointStep(Step):
    """With `takes_all`, the step is exact. Else features at rest take part only if pulled hard."""

    name = "joint"

    def __init__(self, setting: Setting, takes_all: bool = False) -> None:
        self._setting, self._takes_all = setting, takes_all
        self._proposed_multiplier = 0.0
        self._system: _System | None = None

    def propose(self, model: Model, poll: Poll) -> Proposal:
        setting, w, multiplier = self._setting, model.w, self.multiplier
        gradient = _Gradient(setting, model)
        chosen = self._choose(gradient, w)
        new, gain, intercept_step, error = w.copy(), 0.0, 0.0, 0.0
        if chosen.size:
            system = self._system_for(model, gradient, chosen, poll)
            new[chosen], multiplier, gain = self._minimise(system, gradient, w)
            intercept_step, error = -inner(system.means, new[chosen] - w[chosen]), system.error
        if setting.objective.has_intercept:
            new[-1] += intercept_step - gradient.total_slope / gradient.total_curvature
            gain += gradient.total_slope * gradient.total_slope / gradient.total_curvature / 2
        left_out = error * gain + self._hidden_gain(gradient, chosen, multiplier)
        self._proposed_multiplier, step = multiplier, new - w
        longest = _longest(setting, w, step) if gain > model.noise_gain else 1.0
        return Proposal(new, setting.space.matrix.times(step), gain, left_out, longest=longest)

    def accept(self, start: Point | None, proposal: Proposal, move: Move | None) -> float:
        self.multiplier, self._system = self._proposed_multiplier, None
        return super().accept(start, proposal, move)

    def state(self) -> State:
        return {"multiplier": self.multiplier}

    def restore(self, state: State) -> None:
        self.multiplier = state["multiplier"]

    def _choose(self, gradient: _Gradient, w: Floats) -> Integers:
        """The free features, and those at rest that are pulled hardest; the longest columns first."""
        setting = self._setting
        is_chosen = _is_free(setting, w) | self._takes_all
        if not is_chosen.all():
            free = int(is_chosen.sum())
            pulled, pulls = gradient.pulled(~is_chosen, self.multiplier)
            if pulled.size > (room := self._room(free, pulled)):
                gains = gradient.lone_gains(pulled, pulls, self.multiplier)
                pulled = pulled[np.argsort(-gains, kind="stable")[:room]]
            is_chosen[pulled] = True
            if setting.coupling != Coupling.NONE and free < _FEW_FEATURES:
                # With few free features the multiplier is loose, and one at a bound may have to give way.
                away = np.flatnonzero(w[: is_chosen.size])
                pulls = gradient.slopes[away] * np.sign(w[away])
                is_chosen[away[np.argsort(-pulls, kind="stable")[:_FEW_FEATURES]]] = True
        chosen = np.flatnonzero(is_chosen).astype(np.int64)
        return chosen[np.argsort(-setting.space.matrix.lengths[chosen], kind="stable")]

    def _room(self, free: int, pulled: Integers) -> int:
        """As many as are free, or as have a Hessian that costs no more than the rest of the round."""
        matrix = self._setting.space.matrix
        costs = matrix.gram_work(matrix.lengths[pulled[:NARROW]])
        costs += work.of_factoring(np.arange(1.0, costs.size + 1))
        affordable = int(np.searchsorted(costs, _other_work(self._setting)))
        return max(_FEW_FEATURES, min(max(free, affordable - free), NARROW - free))

    def _hidden_gain(self, gradient: _Gradient, chosen: Integers, multiplier: float) -> float:
        if chosen.size == gradient.slopes.size:
            return 0.0
        is_left_out = np.ones(gradient.slopes.size, dtype=np.bool_)
        is_left_out[chosen] = False
        pulled, pulls = gradient.pulled(is_left_out, multiplier)
        return float(gradient.lone_gains(pulled, pulls, multiplier).sum()) if pulled.size else 0.0

    def _system_for(self, model: Model, gradient: _Gradient, chosen: Integers, poll: Poll) -> _System:
        """A second model with the same curvatures, as a corrector's is, costs no second matrix."""
        setting, last = self._setting, self._system
        if last is not None and self._takes_all and last.model.curvatures is model.curvatures:
            return last
        X, centre, share, error = setting.space.matrix, setting.objective.has_intercept, 1.0, 0.0
        if not self._takes_all and 2 * _ROWS_PER_FEATURE * chosen.size < X.n_rows:
            share = _row_share(setting, chosen.size, X.gram_work(X.lengths[chosen])[-1], model.number)
        if share == 1:
            matrix, means = X.gram(model.curvatures, chosen, centre, poll)
        else:
            diagonal, means = gradient.curvatures[chosen], gradient.means[chosen]
            matrix = sampled_gram(X, model.curvatures, chosen, centre, diagonal, share, model.number, poll)
            error = chosen.size / (share * X.n_rows)
        jitter, is_flat = add_jitter(matrix, means, gradient.total_curvature)
        limits = setting.region.floor[chosen], setting.region.upper[chosen]
        solver = ActiveSet(matrix, jitter, model.w[chosen], *limits, poll)
        self._system = _System(model, chosen, matrix, means, is_flat, solver, error)
        return self._system

    def _minimise(self, system: _System, gradient: _Gradient, w: Floats) -> tuple[Floats, float, float]:
        """The chosen features' minimum of the model, its multiplier, and by how much the model falls."""
        setting, chosen, guess = self._setting, system.chosen, self.multiplier
        region, start = setting.region, w[chosen]
        slopes = np.where(system.is_flat, 0.0, gradient.slopes[chosen])

        def minimiser(multiplier: float) -> Floats:
            tilt, ridge, threshold = _coefficients(setting, chosen, multiplier)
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
        _, ridge, threshold = _coefficients(setting, chosen, 0.0)
        smooth = slopes + np.einsum("ij,j", system.matrix, step) / 2 + ridge * (start + step / 2)
        return new, multiplier, max(-inner(smooth, step) - inner(threshold, np.abs(new) - np.abs(start)), 0.0)


class BlockStep(JointStep):
    """Moves the free ones among `features`, which come longest first, and no others."""

    def __init__(self, setting: Setting, features: Integers) -> None:
        super().__init__(setting)
        self._features = features

    def _choose(self, gradient: _Gradient, w: Floats) -> Integers:
        is_moving = _is_free(self._setting, w) & (w[: gradient.slopes.size] != 0)
        return np.compress(is_moving[self._features], self._features)

    def _hidden_gain(self, gradient: _Gradient, chosen: Integers, multiplier: float) -> float:
        return 0.0  # the sweep that it follows has its own


def _is_free(setting: Setting, w: Floats) -> NDArray[np.bool_]:
    region, features = setting.region, setting.region.coupled
    if not setting.features_may_rest or features <= _FEW_FEATURES:
        return np.ones(features, dtype=np.bool_)
    is_free = (region.floor < w) & (w < region.upper)
    if setting.penalty.has_corner or setting.coupling == Coupling.ABSOLUTE:
        is_free &= w != 0
    return np.asarray(is_free[:features])


def _coefficients(
    setting: Setting, features: Integers | slice, multiplier: float
) -> tuple[float, Floats, Floats]:
    """Those of w, w**2 / 2 and abs(w) that the penalty and the coupling add."""
    penalty, coupling = setting.penalty, setting.coupling
    return (
        multiplier * (coupling == Coupling.SUM),
        penalty.ridges[features] + multiplier * (coupling == Coupling.SQUARES),
        penalty.thresholds[features] + multiplier * (coupling == Coupling.ABSOLUTE),
    )


def _longest(setting: Setting, w: Floats, step: Floats) -> float:
    """The multiple of the step at which a feature meets a limit or, with L1, 0."""
    if setting.coupling != Coupling.NONE:
        return 1.0
    region, moving = setting.region, np.flatnonzero(step[: setting.region.coupled])
    w, step = w[moving], step[moving]
    walls = np.where(step > 0, region.upper[moving], region.floor[moving])
    if setting.penalty.has_corner:
        walls = np.where((w * step < 0) & (w * walls < 0), 0.0, walls)
    return max(float(((walls - w) / step).min(initial=math.inf)), 1.0)
