"""The run: rounds of a model, a step and a line search, until the stopping rule is met."""

import dataclasses
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import OptimizeResult

from jaguar._base.interrupt import InterruptGuard
from jaguar._base.status import Status
from jaguar._base.typing import Floats, Integers, Poll, State
from jaguar._constraints.region import Region
from jaguar._engine.options import COORDINATE_NEWTON, Options
from jaguar._engine.run import DrivenRun
from jaguar._linear.multinomial import bound
from jaguar._linear.multinomial.conjugate_gradients import StoredHessian
from jaguar._linear.multinomial.model import Design, Model, Terms, centred_design
from jaguar._linear.multinomial.step import Step, minimise
from jaguar._linear.stop import StoppingRule
from jaguar._problem.bound import SUM_ROUNDING
from jaguar._problem.losses import ABSENT_SCORE
from jaguar._problem.objective import Objective
from jaguar._problem.softmax import softmax_probabilities, softmax_values

_DEFAULT_ROUNDS = 1000
# A step must gain this share of what the model promises, and is shortened up to this often until it does.
_SUFFICIENT, _MOST_TRIALS = 1e-3, 40
# A length is kept if the parabola has its least within this factor of it.
_NEAR_ENOUGH = 0.8
# Rounding in the predictions may hide a change of this share of the value. So small a step is trusted.
_INVISIBLE = 1e-12
# A round may leave this much less than it gained, so a proof is tried from there on.
_PROOF_REACH = 50
# Where nothing can be proven, a round must promise this much less than the tolerance.
_UNPROVEN_MARGIN = 1e-3
# With up to this many products of an entry and a class, and no `tol`, a fit takes all the digits it can get.
_CHEAP_WORK, _LAST_DIGITS = 5e4, 1e-22
_SEPARABLE = "The classes are separable and there is no penalty, so no optimum is finite. Set alpha above 0."


class _LimitError(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


@dataclass(frozen=True, eq=False)
class _Point:
    w: Floats
    predictions: Floats
    value: float


def check_takes(objective: Objective, region: Region, options: Options) -> None:
    """Refuses what this solver cannot honour."""
    refused = {
        "a constraint other than bounds": region.shape is not None,
        "noise": objective.noise is not None,
        "tau": options.tau is not None,
        "the paper's methods or their options": options.method != COORDINATE_NEWTON,
    }
    for name, is_given in refused.items():
        if is_given:
            raise ValueError(
                f"the multinomial loss cannot take {name}; 'logistic', one class against the rest, can"
            )


class MultinomialRun(DrivenRun):
    """`x0` and `point()` have a row for each class. A class whose rows have no weight takes no part."""

    unit = "rounds"

    def __init__(self, objective: Objective, x0: Floats, region: Region, options: Options) -> None:
        super().__init__(region, options)
        data, rows = objective.data, objective.data.matrix.n_rows
        assert data.codes is not None
        self._objective, self._classes = objective, len(x0)
        self._weights = (np.ones(rows) if data.weights is None else data.weights) / rows
        totals = np.bincount(data.codes, self._weights, self._classes)
        self._present = np.flatnonzero(totals)
        self._codes = np.searchsorted(self._present, data.codes).clip(max=self._present.size - 1)
        # One offset for all of a row's classes changes none of its probabilities.
        has_offset = data.offset is not None and data.offset.ndim == 2
        self._offset = data.offset[:, self._present] if data.offset is not None and has_offset else None
        self._design, self._centres = data.matrix.shared(
            f"classes of {objective.size}", partial(centred_design, objective)
        )
        penalties = objective.l1 * objective.penalty_weight, objective.l2 * objective.penalty_weight
        self._terms = Terms(*(each[:, np.newaxis] for each in (*penalties, region.lower, region.upper)))
        self._features, self._part = np.arange(objective.size), self._design
        self._stored, self._gain, self._bound, self._nfev = StoredHessian(), math.inf, 0.0, 0
        self._probed: tuple[_Point, Floats, Floats] | None = None
        self._bounded: _Point | None = None
        is_held = (self._terms.l1 + self._terms.l2 > 0) | np.isfinite(self._terms.upper - self._terms.lower)
        self._is_provable, self._is_separable = bool(is_held[: region.coupled].all()), False

        cold = np.repeat(region.centre()[:, np.newaxis], self._present.size, axis=1)
        cold[region.coupled :] = np.log(totals[self._present])
        self._point = self._point_at(cold)
        self._rule = StoppingRule(objective, options.tol, self._point.value, has_kinks=False)
        if x0.any() and (options.max_evals or math.inf) > 1:
            w = x0[self._present].T.copy()
            w[-1] += self._centres @ w
            warm = self._point_at(w)
            self._point = warm if warm.value <= self._point.value or options.max_iter == 0 else self._point
        self.trace.record(self._nfev, self._point.value)
        if not math.isfinite(self._point.value):
            self.stop(Status.NOT_FINITE)

    @property
    def iterations(self) -> int:
        return self.rounds

    @property
    def nfev(self) -> int:
        return self._nfev

    def advance(self, guard: InterruptGuard) -> None:
        def poll() -> None:
            guard.deliver()
            if self.trace.is_late():
                raise _LimitError(Status.MAX_TIME)

        most = self.options.max_iter if self.options.has_budget else _DEFAULT_ROUNDS
        try:
            with np.errstate(all="ignore"):
                if self._is_solved():
                    self._end(Status.CONVERGED)
                elif most is not None and self.rounds >= most:
                    self._end(Status.CONVERGED if self._meets_tol() else Status.MAX_ITER)
                elif not self._take_round(poll):
                    self._end(Status.CONVERGED if self._is_confirmed() else Status.STALLED)
        except _LimitError as limit:
            self.stop(limit.status)

    def _take_round(self, poll: Poll) -> bool:
        """Returns whether it found a way down."""
        poll()
        w, (p, gradient) = self._point.w, self._probe()
        features = self._working_set(gradient)
        if not features.size:
            self._gain = 0.0
            return False
        chosen = slice(None) if features.size == len(w) else features
        model = Model(self._part, self._terms.take(features), w[chosen], gradient[chosen], p, self._weights)
        step = minimise(model, self._stored, np.random.default_rng([self.options.seed, self.rounds]), poll)
        earlier_gain, start = self._gain, self._point
        end = self._search_line(step, chosen)
        self._point, self._gain, self.rounds = end or start, max(step.gain, 0.0), self.rounds + 1
        self.trace.record(self._nfev, self._point.value)
        # Once values cannot show progress, promises that keep shrinking still do.
        return end is not None and (
            end.value < start.value * (1 - _INVISIBLE) or 0 < step.gain < earlier_gain / 2
        )

    def _working_set(self, gradient: Floats) -> Integers:
        """The features that have a free weight, or one that would move."""
        w, terms = self._point.w, self._terms
        if not terms.is_smooth:
            moves = terms.is_free(w) | (terms.least_slopes(w, gradient + terms.l2 * w) != 0)
            features = np.flatnonzero(moves.any(axis=1))
            if features.size and not np.array_equal(features, self._features):
                self._choose(features)
                self._stored = StoredHessian()
            return features
        return self._features

    def _choose(self, features: Integers) -> None:
        design, self._features = self._design, features
        is_all = features.size == self._objective.size
        self._part = design if is_all else Design(design.matrix[:, features], design.has_intercept)

    def _search_line(self, step: Step, features: Integers | slice) -> _Point | None:
        """The best of a few lengths, each at the least of a parabola through the one before."""
        start, best, length, gain = self._point, None, 1.0, max(step.gain, 0)
        w = start.w.copy()
        w[features] = step.w
        end = trial = self._point_at(w)
        if max(gain, end.value - start.value) <= _INVISIBLE * start.value:
            return end
        for _ in range(_MOST_TRIALS):
            fall = start.value - trial.value
            if best is not None and not trial.value < best.value:
                break
            if fall >= _SUFFICIENT * length * gain:
                best = trial
            # The model falls at twice the rate of its gain where the line starts.
            bend = 2 * gain * length - fall
            share = gain * length / bend if bend > 0 else 2.0
            if best is None:
                share = min(share, _NEAR_ENOUGH) if math.isfinite(fall) else 0.0
            elif _NEAR_ENOUGH < share < (1 / _NEAR_ENOUGH if self._terms.is_smooth else math.inf):
                break  # a longer step would pass bounds, and the zeros of an L1 term
            length *= min(max(share, 0.2), 2)
            ends = (start.w, end.w), (start.predictions, end.predictions)
            trial = self._point_at(*(first + length * (last - first) for first, last in ends))
        return best

    def _point_at(self, w: Floats, predictions: Floats | None = None) -> _Point:
        self._spend(1)
        if predictions is None:
            predictions = self._design.products.times(w) + (0 if self._offset is None else self._offset)
        with np.errstate(all="ignore"):
            loss = float(self._weights @ softmax_values(self._codes, predictions))
            return _Point(w, predictions, loss + self._terms.penalty(w))

    def _probe(self) -> tuple[Floats, Floats]:
        """The point's probabilities, and the gradient of its mean loss."""
        if self._probed is None or self._probed[0] is not self._point:
            self._spend(2 * self._present.size)
            p = softmax_probabilities(self._codes, self._point.predictions)
            slopes = p.copy()
            # The own class's slope, p - 1, has more digits as minus the sum of the others.
            slopes[np.arange(len(p)), self._codes] = 0
            slopes[np.arange(len(p)), self._codes] = -np.einsum("ik->i", slopes)
            slopes *= self._weights[:, np.newaxis]
            self._probed = self._point, p, self._design.products.transposed_times(slopes)
        return self._probed[1:]

    def _spend(self, evaluations: int) -> None:
        if self._nfev + evaluations > (self.options.max_evals or math.inf):
            raise _LimitError(Status.MAX_EVALS)
        self._nfev += evaluations

    def _is_solved(self) -> bool:
        rule = self._rule
        if rule.tol is None and self._design.matrix.nnz * self._classes <= _CHEAP_WORK:
            return self._gain <= _LAST_DIGITS * rule.cold_value and self._is_confirmed()
        return self._meets_tol()

    def _meets_tol(self) -> bool:
        rule, value = self._rule, self._point.value
        target = rule.target(value, value)
        if not target or self._gain > _PROOF_REACH * target:
            return False
        if not self._is_provable:
            return self._gain <= _UNPROVEN_MARGIN * target
        is_proven = rule.is_proven(value, value, self._gap())
        return is_proven or (not self._objective.penalty.is_strongly_convex and self._is_confirmed())

    def _is_confirmed(self) -> bool:
        value, gap = self._point.value, self._gap() if self._is_provable else 0.0
        visible_gain = self._gain - _INVISIBLE * value
        return self._rule.is_confirmed(value, value, gap, visible_gain, SUM_ROUNDING)

    def _gap(self) -> float:
        if self._bounded is not self._point and self._is_provable:
            p, shift = self._probe()[0], np.zeros(self._present.size)
            if self._objective.has_intercept:
                shift = bound.balancing_shift(*bound.intercept_equations(self._codes, p, self._weights))
            constant, slopes = bound.planes(self._codes, p, self._weights, self._offset, shift)
            gradient = self._design.products.transposed_times(slopes)
            proven = bound.bound_from(constant, gradient, self._objective, self.region, self._point.w)
            self._bound, self._bounded = max(self._bound, proven), self._point
        return self._point.value - self._bound

    def _end(self, status: Status) -> None:
        terms, point = self._terms, self._point
        if terms.is_smooth and not terms.l2.any() and self._present.size > 1 and status != Status.MAX_ITER:
            is_right = point.predictions.argmax(axis=1) == self._codes
            self._is_separable = self._offset is None and bool(is_right[self._weights > 0].all())
        self.stop(Status.STALLED if self._is_separable else status)

    def lower_bound(self) -> float:
        # What the budget cannot pay for stays unproven.
        with np.errstate(all="ignore"), suppress(_LimitError):
            self._gap()
        return self._bound

    def message(self) -> str:
        return _SEPARABLE if self._is_separable else super().message()

    def point(self) -> Floats:
        w, terms = self._point.w.copy(), self._terms
        w[-1] -= self._centres @ w
        # Where one number may be added to all classes for free, their sum is made 0.
        is_loose = ((terms.l1 + terms.l2 == 0) & (terms.lower == -np.inf) & (terms.upper == np.inf))[:, 0]
        w[is_loose] -= w[is_loose].mean(axis=1, keepdims=True)
        if self._present.size == self._classes:
            return w.T
        absent = np.append(self.region.centre()[: self.region.coupled], ABSENT_SCORE)
        rows = np.tile(absent, (self._classes, 1))
        rows[self._present, -1] = 0
        rows[self._present, : len(w)] = w.T
        return rows

    def value(self) -> float:
        return self._point.value

    def progress(self) -> tuple[int, int | None]:
        return self.rounds, self.options.max_iter

    def result(self) -> OptimizeResult:
        return OptimizeResult(x=self.point(), fun=self.value(), nit=self.rounds, nfev=self._nfev)

    def state(self) -> State:
        point = self._point
        return {
            "point": [point.w, point.predictions, point.value],
            "features": self._features,
            "hessian": dataclasses.astuple(self._stored),
            "counts": [self.rounds, self._nfev],
            "gain": self._gain,
            "bound": self._bound,
            "trace": self.trace.state(),
        }

    def restore(self, state: State) -> None:
        self._point, self._stored = _Point(*state["point"]), StoredHessian(*state["hessian"])
        (self.rounds, self._nfev), self._gain, self._bound = state["counts"], state["gain"], state["bound"]
        self._choose(state["features"])
        self.trace.restore(state["trace"])
