"""A trust-region method whose model is fitted to whatever values have come, in any order.

Each plan refits the model, moves to the lowest point, and asks for a step or for probes. Probes follow a step
that failed or that noise hides, and they fill the workers that a step leaves idle. As in Powell's methods,
the run ends only once probes near the point have made the model good there.
"""

import math
from copy import deepcopy
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._blackbox.search import Draw, Request, reopened
from jaguar._blackbox.sizes import REACHES, variable_sizes
from jaguar._blackbox.trust_region.model import Estimate, Model, ResidualModel, ValueModel
from jaguar._blackbox.trust_region.probes import Prober
from jaguar._blackbox.trust_region.progress import DEFAULT_TOL, FIRST_PROBE, GROW, SHORTEST, SHRINK, Progress
from jaguar._blackbox.trust_region.step import Step, step_short_of_failures, trusted_step
from jaguar._blackbox.values import packed, unpacked
from jaguar._constraints.region import Region
from jaguar._engine.options import Options

_PROBE_SHARE = 0.3  # of the step's length
# The longest probes, and those on a function that has been flat so far.
_LONGEST_PROBE, _LONGEST_IF_FLAT = 10.0, 300.0
# A value this many times f's own size is a penalty that marks a failure.
_PENALTY = 1e5
_STORED = "iterations", "_value", "_gradient", "_failures", "_drawn", "_failed_starts", "_is_started"


class Call(NamedTuple):
    """A point that awaits its value. If it ends a step, `origin` is the point that the step left."""

    point: Floats
    is_feasible: bool = True
    origin: Floats | None = None
    step: Step | None = None


class TrustRegion:
    """A search that can also be driven a point at a time, by `draw` and `absorb`."""

    stage = "trust-region"

    def __init__(self, x0: Floats, region: Region, options: Options) -> None:
        self._region, self._options = region, options
        self._group = 2 if options.two_point else 1
        # Wide bounds may only stand for no limit, and a radius that is too small soon grows.
        sizes = np.minimum(variable_sizes(x0, region), 10 * max(np.abs(x0).max(), 1.0))
        self._model: Model = (ResidualModel if options.has_residuals else ValueModel).around(x0, sizes)
        if options.two_point:
            self._model.expect_noise(is_shared=True)
        self._progress = Progress(x0.copy())
        self._value: float | Floats = math.nan  # At the centre, packed.
        self._gradient: Floats = np.zeros(x0.size)
        self._failures: list[tuple[int, Floats]] = []  # The recent ones, each with the count of calls then.
        self.iterations = self._drawn = self._failed_starts = 0
        self._is_started = False
        self._out: dict[int, Call] = {}
        self._unjudged: list[Call] = []
        probes = self._first_probes()
        self._planned, self._dimension = [Call(x0.copy()), *probes], max(len(probes) - 1, 0)
        self.status = None if self._dimension else Status.CONVERGED

    @property
    def value(self) -> float:
        return unpacked(self._value)

    @property
    def noise_margin(self) -> float:
        return math.inf if self._model.is_random else 0.0

    @property
    def ended_at_noise(self) -> bool:
        progress = self._progress
        return progress.idle > 1 and not progress.is_within(progress.noise, self._options.tol)

    def point(self) -> Floats:
        is_averaged = self._model.is_random and self._progress.hidden
        return (self._progress.mean if is_averaged else self._model.x).copy()

    def gradient(self) -> Floats:
        return self._gradient.copy()

    def tau(self) -> Floats:
        tau = self._options.tau
        return self._progress.probe * self._model.lengths if tau is None else tau.copy()

    def ask(self) -> Request:
        count = self._options.batch * self._group
        while len(self._out) < count:
            self.draw(count - len(self._out))
        return Request(np.array([call.point for call in self._out.values()]), self._group)

    def tell(self, values: list[float]) -> None:
        for ticket, value in zip(list(self._out), values, strict=True):
            self.absorb(ticket, value)
        self.ask()  # The plan brings the point and the status up to date.

    def draw(self, wanted: int) -> Draw:
        if not self._planned:
            # A plan costs far more than a further probe in it, and many workers will soon want those.
            ahead = min(max(len(self._out) // 3, self._dimension // 8), len(self._out))
            with np.errstate(all="ignore"):
                self._plan(max(wanted, ahead))
        ticket, self._drawn = self._drawn, self._drawn + 1
        call = self._out[ticket] = self._planned.pop(0)
        return Draw(ticket, call.point, ticket // self._group)

    def absorb(self, ticket: int, value: float) -> None:
        call, model, progress = self._out.pop(ticket), self._model, self._progress
        self.iterations += call.step is not None
        is_penalty = self._has_centre and value > _PENALTY * max(
            abs(progress.first_value), abs(self.value), 1
        )
        if is_penalty or not math.isfinite(value):
            self._note_failure(call)
            return
        model.add(call.point, np.atleast_1d(packed(value)), ticket // self._group, call.is_feasible)
        if call.step is not None:
            self._unjudged.append(call)
        if call.is_feasible and not self._has_centre:
            progress.first_value, self._value, model.x = float(value), packed(value), call.point
            if self._failed_starts:
                self._planned = self._first_probes()

    def drop(self, ticket: int) -> None:
        del self._out[ticket]

    @property
    def _has_centre(self) -> bool:
        return not math.isnan(self._progress.first_value)

    def _note_failure(self, call: Call) -> None:
        self._failures.append((self._drawn, call.point))
        if not self._has_centre:
            self._failed_starts, self._planned = self._failed_starts + 1, []
            if self._failed_starts > len(REACHES) + len(self._out):
                self.status = Status.NOT_FINITE
        elif call.step is not None:
            self._progress.judge(call.step, math.nan)
        elif not self._is_started:
            self._progress.probe *= SHRINK ** (1 / math.sqrt(self._dimension))

    def _first_probes(self) -> list[Call]:
        """One along each axis gives a gradient. The first comes twice, since noise may vanish at x0."""
        with np.errstate(all="ignore"):
            probes = self._calls(self._prober().along_axes(self._model.x, FIRST_PROBE)[0])
        return probes[:1] + probes

    def _prober(self) -> Prober:
        size = self._region.size
        self._failures = [failure for failure in self._failures if failure[0] > self._drawn - 2 * size - 10]
        failures = np.reshape([point for _, point in self._failures], (-1, size))
        rng = np.random.default_rng([self._options.seed, self._drawn])
        return Prober(self._model, self._region, self._options.tau, failures, rng)

    def _calls(self, probes: Floats) -> list[Call]:
        region = self._region
        probes = probes if region.interior is None else region.interior.pull_in(probes)
        is_feasible = region.contains_rows(probes) & (not region.is_users)
        return list(map(Call, probes, is_feasible.tolist()))

    def _probes(
        self, prober: Prober, x: Floats, length: float, count: int, within: float = 0.0
    ) -> list[Call]:
        pending = [call.point for call in (*self._out.values(), *self._planned)]
        unit = self._progress.radius
        return self._calls(prober.choose(pending, unit, x, length, count, within)) if count > 0 else []

    def _plan(self, count: int) -> None:
        """Plans at least `count` calls."""
        model, progress, prober = self._model, self._progress, self._prober()
        if not self._is_started and not self._start(prober, count):
            return
        fit = model.fit(progress.radius)
        stretch = model.learn(fit)
        if self._move(model.estimate(fit)):
            fit = model.fit(progress.radius)
        gradient, hessian = model.derivatives(fit)
        self._gradient = gradient @ model.inverse
        # Below this length values differ by noise alone. Noise that repeats may be a kink, and is tested.
        shortest = max(min(model.noise_length, _LONGEST_PROBE) * (1 if model.is_random else 0.3), SHORTEST)
        radius = progress.radius = max(progress.radius, shortest)
        step = self._step(gradient, hessian, prober.failures)
        progress.probe = min(max(_PROBE_SHARE * max(step.length, radius / 10), shortest), _LONGEST_PROBE)
        if self._is_negligible(step):
            self._planned = self._confirm(prober, shortest)
        else:
            owed = math.ceil(progress.owed * self._dimension) - len(self._out)
            self._planned = self._probes(
                prober, model.x, progress.probe, owed, 0 if progress.hidden else radius
            )
        progress.owed = 0.0
        if len(self._planned) < count and self._is_new(step):
            self._plan_step(step)
        # Further workers look around the step's end, where the next model will be.
        length = min(max(progress.probe, step.length), _LONGEST_PROBE)
        self._planned += self._probes(prober, step.point, length, count - len(self._planned))
        model.adapt_axes(fit, stretch)

    def _start(self, prober: Prober, count: int) -> bool:
        """Whether there are values enough for a model. If not, it plans more."""
        model, progress = self._model, self._progress
        missing = self._group * (self._dimension + 1 + model.has_bowl) + model.is_random - len(model.points)
        if not self._has_centre and (self._failed_starts or missing <= 0):
            reaches = REACHES.take(self._drawn + np.arange(count), mode="wrap") * bool(self._failed_starts)
            moves = reaches[:, None] * model.sizes * prober.rng.standard_normal((count, model.x.size))
            self._planned = [Call(self._region.project(model.x + move)) for move in moves]
            return False
        self._is_started = missing <= 0 and bool((model.outputs != model.outputs[0]).any())
        if self._is_started:
            progress.change = float(np.ptp(np.quantile(model.objective(model.outputs), [0, 0.75])))
            model.scale_axes(
                progress.probe / FIRST_PROBE
            )  # The sizes were wrong if the probes had to change.
            for _ in range(2):
                model.learn(model.fit(progress.radius))
            return True
        if missing <= 0:
            progress.probe *= GROW ** (count / (self._dimension + count))
        if not SHORTEST < progress.probe < _LONGEST_IF_FLAT:
            self.status = Status.STALLED
        self._planned = self._probes(prober, model.x, progress.probe, max(count, missing - len(self._out)))
        return False

    def _move(self, estimate: Estimate) -> bool:
        """Judges the steps that have come, and goes to the lowest point. Says whether that is another."""
        model, progress = self._model, self._progress
        values, progress.noise = estimate.values, estimate.noise
        for point, _, origin, step in self._unjudged:
            assert origin is not None
            assert step is not None
            start, end = model.row(origin), model.row(point)
            progress.judge(step, math.nan if start is None or end is None else values[start] - values[end])
        self._unjudged = []
        best = int(np.where(model.is_feasible, np.fmin(values + estimate.errors, 1e308), np.inf).argmin())
        has_moved = not np.array_equal(model.points[best], model.x)
        model.x = model.points[best]
        exact = model.outputs[best] if self._options.has_residuals else float(model.outputs[best, 0])
        self._value = float(values[best]) if model.is_random else exact
        progress.note_value(float(self.value), self._drawn)
        model.forget()
        return has_moved

    def _step(self, gradient: Floats, hessian: Floats, failures: Floats) -> Step:
        """Where failures leave no step to take, the run tries again to pass them."""
        problem = self._model, gradient, hessian, self._progress.radius, self._region
        if len(failures) and not self._is_negligible(step := step_short_of_failures(*problem, failures)):
            return step
        return trusted_step(*problem)

    def _is_negligible(self, step: Step) -> bool:
        return self._progress.is_negligible(step, self.value, self._options, is_random=self._model.is_random)

    def _is_new(self, step: Step) -> bool:
        """Whether no step that is out ends near this one."""
        near = max(step.length, self._progress.probe) / 2
        gaps = [call.point - step.point for call in self._out.values() if call.step is not None]
        return all(np.linalg.norm(self._model.inverse @ gap) > near for gap in gaps)

    def _plan_step(self, step: Step) -> None:
        model, progress = self._model, self._progress
        self._planned.insert(0, Call(step.point, origin=model.x, step=step))
        progress.note_step(step, model.x)
        waited = (self._drawn - progress.lowest_at) / (self._dimension + 2 + len(self._out))
        if progress.is_suspect(waited) and not model.is_random:
            self._planned.append(Call(model.x))
            progress.is_checked = True
        if self._options.tol != 0 and self.status is None:
            self.status = progress.verdict(waited, self._options, is_random=model.is_random)

    def _confirm(self, prober: Prober, shortest: float) -> list[Call]:
        """The probes that the model needs before it may be believed. With none, the run ends."""
        x, progress = self._model.x, self._progress
        progress.probe = length = max(min(self._options.tol or DEFAULT_TOL, FIRST_PROBE), shortest)
        if not len(prober.choose([], length, x, length, 1, 10 * length)):
            self.status = Status.CONVERGED
            return []
        progress.radius = min(progress.radius, 100 * length)
        return self._probes(prober, x, length, self._dimension, 10 * length)

    def state(self) -> State:
        hull = self._region.hull
        return {
            **{name.lstrip("_"): deepcopy(getattr(self, name)) for name in _STORED},
            "model": asdict(self._model),
            "progress": asdict(self._progress),
            "planned": list(map(_stored, self._planned)),
            "out": [[ticket, _stored(call)] for ticket, call in self._out.items()],
            "unjudged": list(map(_stored, self._unjudged)),
            "hull": hull and hull.state(),
            "status": None if self.status is None else int(self.status),
            "limits": [self._options.tol, self._options.has_budget],
        }

    def restore(self, state: State) -> None:
        state = deepcopy(state)
        vars(self).update({name: state[name.lstrip("_")] for name in _STORED})
        self._model, self._progress = type(self._model)(**state["model"]), Progress(**state["progress"])
        self._planned, self._unjudged = (
            list(map(_restored, state[name])) for name in ("planned", "unjudged")
        )
        self._out = {ticket: _restored(call) for ticket, call in state["out"]}
        if self._region.hull is not None:
            self._region.hull.restore(state["hull"])
        self.status = None if state["status"] is None else Status(state["status"])
        tol, had_budget = state["limits"]
        if tol != self._options.tol or (self.ended_at_noise and self._options.has_budget > had_budget):
            self.status = reopened(self.status)


def _stored(call: Call) -> list[Any]:
    return [call.point, call.is_feasible, call.origin, call.step and list(call.step[1:])]


def _restored(stored: list[Any]) -> Call:
    point, is_feasible, origin, step = stored
    return Call(point, is_feasible, origin, step and Step(point, *step))
