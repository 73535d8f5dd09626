"""A trust-region method whose model is fitted to whatever values have come, in any order.

Each plan refits the model, moves to the lowest point, and asks for a step or for probes. Probes follow a step
that failed or that noise hides, and they fill the workers that a step leaves idle. As in Powell's methods,
the run ends only once probes near the point have made the model good there.
"""

import math
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._blackbox.noise import EPSILON
from jaguar._blackbox.search import Draw, Request, reopened
from jaguar._blackbox.sizes import variable_sizes
from jaguar._blackbox.trust_region.model import Estimate, Model, ResidualModel, ValueModel
from jaguar._blackbox.trust_region.probes import Prober
from jaguar._blackbox.trust_region.step import Step, step_short_of_failures, trusted_step
from jaguar._blackbox.values import packed, unpacked
from jaguar._constraints.region import Region
from jaguar._engine.options import Options

# Lengths of offsets: the first probes, the first trust region, the last probes, and the limits of all.
_FIRST_PROBE, _FIRST_RADIUS, _LAST_PROBE = 0.1, 0.5, 1e-6
_SHORTEST, _LONGEST_PROBE = 1e-11, 3.0
_PROBE_SHARE = 0.3  # of the step's length
# A step has failed, or done well, at these shares of the predicted fall.
_FAILED, _DONE_WELL = 0.1, 0.7
_SHRINK, _GROW = 0.6, 2.0
# Probes for each variable after a step that failed, and after one that noise hides.
_AFTER_FAILED, _AFTER_HIDDEN = 0.3, 0.5
# Where the start fails, so many random points are tried, ever farther from it.
_REACHES = np.append(0.0, np.geomspace(1e-3, 30, 60))
# A value this many times f's own size is a penalty that marks a failure.
_PENALTY = 1e5
# Noise ends a run after this many steps in a row that promise this share of it. It is light at that share of
# the change in f.
_PATIENCE, _BELOW_NOISE, _LIGHT = 6, 0.1, 1e-3
# After so many calls for each variable and worker without a lower value, that is doubted, and the run stalls.
_SUSPECT, _STALL = 2, 20


class Call(NamedTuple):
    """A point that awaits its value. A step also has the point that it left, and its predicted fall."""

    point: Floats
    is_feasible: bool
    origin: Floats | None = None
    length: float = 0.0
    fall: float = 0.0


@dataclass
class Progress:
    mean: Floats  # Of the ends of the recent steps, once noise hides what they gain.
    gradient: Floats
    failures: Floats  # The recent points without a value.
    failed_at: Floats = field(default_factory=lambda: np.empty(0))  # The count of calls at each.
    value: float | Floats = math.nan  # At the centre, packed.
    noise: float = 0.0
    first_value: float = math.nan
    change: float = 0.0  # The most that f has fallen, or else how much it varied at the start.
    lowest: float = math.nan  # f when it last fell by more than the default tolerance.
    lowest_at: int = 0  # The count of calls then.
    is_checked: bool = False  # Whether it has been asked for again.
    radius: float = _FIRST_RADIUS
    probe: float = _FIRST_PROBE
    drawn: int = 0
    iterations: int = 0
    failed_starts: int = 0
    hidden: int = 0  # Steps in a row that noise hid.
    idle: int = 0  # Steps in a row that promised far less than the noise.
    owed: int = 0  # Probes before the next step.
    is_started: bool = False
    is_at_noise: bool = False


class TrustRegion:
    def __init__(self, x0: Floats, region: Region, options: Options) -> None:
        self._region, self._options = region, options
        self._group = 2 if options.two_point else 1
        # Wide bounds may only stand for no limit, and a radius that is too small soon grows.
        sizes = np.minimum(variable_sizes(x0, region), 10 * max(np.abs(x0).max(), 1.0))
        is_free = region.lower < region.upper
        # Rates and constants differ in size by their units, so each starts with an axis of its own size.
        lengths = np.minimum(np.where(x0, np.abs(x0), np.inf), sizes) if options.has_residuals else sizes
        rows, none = np.eye(x0.size)[is_free], np.empty((0, x0.size))
        self._model: Model = (ResidualModel if options.has_residuals else ValueModel)(
            x0.copy(), rows.T * lengths[is_free], rows / lengths[is_free, None], sizes, none
        )
        if options.two_point:
            self._model.expect_noise(is_shared=True)
        self._now = Progress(x0.copy(), np.zeros(x0.size), none)
        self._planned: list[Call] = []
        self._out: dict[int, Call] = {}
        self._unjudged: list[Call] = []
        self.status: Status | None = None
        with np.errstate(all="ignore"):
            self._plan_around(x0)
        self._dimension = max(len(self._planned) - 2, 0)
        if not self._dimension:
            self.status = Status.CONVERGED

    stage = "trust-region"

    @property
    def iterations(self) -> int:
        return self._now.iterations

    @property
    def value(self) -> float:
        return unpacked(self._now.value)

    @property
    def noise_margin(self) -> float:
        return math.inf if self._model.is_random else 0.0

    @property
    def ended_at_noise(self) -> bool:
        return self._now.is_at_noise

    def point(self) -> Floats:
        return (self._now.mean if self._model.is_random and self._now.hidden else self._model.x).copy()

    def gradient(self) -> Floats:
        return self._now.gradient.copy()

    def tau(self) -> Floats:
        tau = self._options.tau
        return self._now.probe * self._model.lengths if tau is None else tau.copy()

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
        ticket, self._now.drawn = self._now.drawn, self._now.drawn + 1
        call = self._out[ticket] = self._planned.pop(0)
        return Draw(ticket, call.point, ticket // self._group)

    def absorb(self, ticket: int, value: float) -> None:
        call, model, now = self._out.pop(ticket), self._model, self._now
        now.iterations += call.origin is not None
        has_centre = not math.isnan(now.first_value)
        if not math.isfinite(value) or (
            has_centre and value > _PENALTY * max(abs(now.first_value), abs(self.value), 1.0)
        ):
            self._note_failure(call, has_centre)
            return
        model.add(call.point, np.atleast_1d(packed(value)), ticket // self._group, call.is_feasible)
        if call.origin is not None:
            self._unjudged.append(call)
        if call.is_feasible and not has_centre:
            now.first_value, now.value, model.x = float(value), packed(value), call.point
            if now.failed_starts:
                self._plan_around(call.point)
                del self._planned[0]

    def drop(self, ticket: int) -> None:
        del self._out[ticket]

    def _note_failure(self, call: Call, has_centre: bool) -> None:
        now = self._now
        now.failures, now.failed_at = (
            np.vstack([now.failures, call.point]),
            np.append(now.failed_at, now.drawn),
        )
        if not has_centre:
            now.failed_starts, self._planned = now.failed_starts + 1, []
            self.status = Status.NOT_FINITE if now.failed_starts > len(_REACHES) else None
        elif call.origin is not None:
            self._shrink(call)
        elif not now.is_started:
            now.probe *= _SHRINK ** (1 / math.sqrt(self._dimension))

    def _plan_around(self, x: Floats) -> None:
        """A probe along each axis gives a first gradient. One comes twice, since noise may vanish at x."""
        probes = self._calls(self._prober().along_axes(x, _FIRST_PROBE)[0])
        self._planned = [Call(x.copy(), True), *probes[:1], *probes]

    def _prober(self) -> Prober:
        now = self._now
        is_recent = now.failed_at > now.drawn - 2 * self._region.size - 10
        now.failures, now.failed_at = now.failures[is_recent], now.failed_at[is_recent]
        rng = np.random.default_rng([self._options.seed, now.drawn])
        return Prober(self._model, self._region, self._options.tau, now.failures, rng)

    def _calls(self, probes: Floats) -> list[Call]:
        region = self._region
        probes = probes if region.interior is None else region.interior.pull_in(probes)
        is_feasible = region.contains_rows(probes) & (not region.is_users)
        return list(map(Call, probes, is_feasible.tolist()))

    def _probes(
        self, prober: Prober, x: Floats, length: float, count: int, good_within: float = 0.0
    ) -> list[Call]:
        if count < 1:
            return []
        pending = np.reshape([call.point for call in (*self._out.values(), *self._planned)], (-1, x.size))
        fit = self._model.with_pending(pending, self._now.radius)
        return self._calls(prober.choose(fit, self._now.radius, x, length, count, good_within))

    def _plan(self, count: int) -> None:
        """Plans at least `count` calls."""
        model, now, prober = self._model, self._now, self._prober()
        if not now.is_started and not self._start(prober, count):
            return
        fit = model.fit(now.radius)
        stretch = model.learn(fit) if model.fresh else np.ones(0)
        if self._move(model.estimate(fit)):
            fit = model.fit(now.radius)
        gradient, hessian = model.derivatives(fit)
        now.gradient = gradient @ model.inverse
        # Below this length values differ by noise alone. Noise that repeats may be a kink, and is tested.
        shortest = max(min(model.noise_length, _LONGEST_PROBE) * (1 if model.is_random else 0.3), _SHORTEST)
        now.radius = max(now.radius, shortest)
        step = self._step(gradient, hessian)
        now.probe = min(max(_PROBE_SHARE * max(step.length, now.radius / 10), shortest), _LONGEST_PROBE)
        if self._is_negligible(step):
            self._planned = self._close(prober, shortest)
        elif now.owed:
            within = 0.0 if now.hidden else now.radius
            self._planned = self._probes(prober, model.x, now.probe, now.owed - len(self._out), within)
        now.owed = 0
        if len(self._planned) < count and self._is_new(step):
            self._planned.insert(0, Call(step.point, True, model.x, step.length, step.fall))
            self._note_step(step)
        # Further workers look around the step's end, where the next model will be.
        length = min(max(now.probe, step.length), _LONGEST_PROBE)
        self._planned += self._probes(prober, step.point, length, count - len(self._planned))
        model.adapt_axes(fit, stretch)

    def _start(self, prober: Prober, count: int) -> bool:
        """Whether there are values enough for a model. If not, it plans more."""
        model, now = self._model, self._now
        missing = self._group * (self._dimension + 1 + model.has_bowl) + model.is_random - len(model.points)
        if math.isnan(now.first_value) and (now.failed_starts or missing <= 0):
            reach = _REACHES[min(now.failed_starts, len(_REACHES) - 1)]
            moves = reach * model.sizes * prober.rng.standard_normal((count, model.x.size))
            self._planned = [Call(self._region.project(model.x + move), True) for move in moves]
            return False
        if missing <= 0 and (model.outputs != model.outputs[0]).any():
            now.is_started, now.change = (
                True,
                float(np.ptp(np.quantile(model.objective(model.outputs), [0, 0.75]))),
            )
            model.scale_axes(now.probe / _FIRST_PROBE)  # The sizes were wrong if the probes had to change.
            for _ in range(2):
                model.learn(model.fit(now.radius))
            return True
        if missing <= 0:
            now.probe *= _GROW ** (count / (self._dimension + count))  # It is flat so far.
        if not _SHORTEST < now.probe < _REACHES[-1] / _FIRST_PROBE:
            self.status = Status.STALLED
        self._planned = self._probes(prober, model.x, now.probe, max(count, missing - len(self._out)))
        return False

    def _move(self, estimate: Estimate) -> bool:
        """Judges the steps that have come, and goes to the lowest point. Says whether that is another."""
        model, now = self._model, self._now
        values, now.noise = estimate.values, estimate.noise
        for call in self._unjudged:
            assert call.origin is not None
            start, end = model.row(call.origin), model.row(call.point)
            fall = math.nan if start is None or end is None else values[start] - values[end]
            # With the noise on both sides, a step that it hides does not shrink the radius (Sun and Nocedal).
            share = np.divide(fall + now.noise, call.fall + now.noise)
            if not share > _FAILED:
                self._shrink(call)
            elif share < _DONE_WELL:
                now.radius = max(_SHRINK * now.radius, call.length)
            elif call.fall > now.noise:
                now.radius = max(0.8 * now.radius, _GROW * call.length)
            if now.hidden:
                now.owed = math.ceil(_AFTER_HIDDEN * self._dimension)
        self._unjudged = []
        best = int(
            np.where(model.is_feasible, np.nan_to_num(values + estimate.errors, nan=np.inf), np.inf).argmin()
        )
        has_moved = not np.array_equal(model.points[best], model.x)
        model.x = model.points[best]
        exact = model.outputs[best] if self._options.has_residuals else float(model.outputs[best, 0])
        now.value = float(values[best]) if model.is_random else exact
        now.change = max(now.change, now.first_value - self.value)
        if not self.value >= now.lowest - _LAST_PROBE**2 * now.change:
            now.lowest, now.lowest_at, now.is_checked = float(self.value), now.drawn, False
        model.forget()
        return has_moved

    def _shrink(self, call: Call) -> None:
        """By the step's length, so that steps which fail side by side shrink the radius only once."""
        now = self._now
        now.radius = max(min(now.radius, _SHRINK * max(call.length, now.radius / 5)), _SHORTEST)
        now.owed = math.ceil(_AFTER_FAILED * self._dimension)

    def _step(self, gradient: Floats, hessian: Floats) -> Step:
        model, now = self._model, self._now
        if len(now.failures):
            step = step_short_of_failures(model, gradient, hessian, now.radius, self._region, now.failures)
            if not self._is_negligible(step):
                return step
        return trusted_step(model, gradient, hessian, now.radius, self._region)

    def _is_new(self, step: Step) -> bool:
        """Whether no step that is out ends near this one."""
        ends = [call.point for call in self._out.values() if call.origin is not None]
        inverse = self._model.inverse
        return all(
            np.linalg.norm(inverse @ (end - step.point)) > max(step.length, self._now.probe) / 2
            for end in ends
        )

    def _note_step(self, step: Step) -> None:
        """Counts the steps that noise hides, averages them, and ends a run that they no longer help."""
        model, now, options = self._model, self._now, self._options
        now.hidden = now.hidden + 1 if step.fall < now.noise * (3 if now.hidden > _PATIENCE else 1) else 0
        now.idle = now.idle + 1 if step.fall < _BELOW_NOISE * now.noise else 0
        now.mean = now.mean + (step.point - now.mean) * min(4 / (now.hidden or 1), 1.0)
        waited = (now.drawn - now.lowest_at) / (self._dimension + 2 + len(self._out))
        if (now.idle > 1 or waited > _SUSPECT) and not (model.is_random or now.is_checked):
            # The lowest value may be a glitch, or two counts may have tied by chance.
            self._planned.append(Call(model.x, True))
            now.is_checked = True
        is_light = now.noise < _LIGHT * now.change
        if now.idle >= _PATIENCE:
            if self._is_within_tolerance(now.noise):
                self._end(Status.CONVERGED)
            elif (
                is_light
                and options.tol is None
                and (not options.has_budget if model.is_random else options.has_residuals)
            ):
                self._end(Status.CONVERGED, at_noise=True)
            elif not model.is_random:
                self._end(Status.STALLED)
        elif not model.is_random and waited > _STALL:
            self._end(Status.STALLED)

    def _is_within_tolerance(self, fall: float) -> bool:
        """The tolerance is on the gradient, hence the square."""
        return fall <= (self._options.tol or _LAST_PROBE) ** 2 * self._now.change

    def _is_negligible(self, step: Step) -> bool:
        now, tol = self._now, self._options.tol
        # Residuals that fall to 0 do so in a few more steps.
        is_vanishing = self._options.has_residuals and step.fall > self.value / 2
        least = 10 * _SHORTEST if is_vanishing else _LAST_PROBE
        is_small = step.length < least if tol is None else self._is_within_tolerance(step.fall)
        is_unseen = step.fall <= 4 * EPSILON * abs(self.value)
        is_clear = not self._model.is_random or self._is_within_tolerance(now.noise)
        return ((step.is_inside and is_small) or is_unseen) and is_clear and tol != 0

    def _close(self, prober: Prober, shortest: float) -> list[Call]:
        """The probes that the model needs before it may be believed. With none, the run ends."""
        model, now = self._model, self._now
        now.probe = length = max(min(self._options.tol or _LAST_PROBE, _FIRST_PROBE), shortest)
        within = 10 * length
        if len(
            prober.choose(model.with_pending(now.failures[:0], length), length, model.x, length, 1, within)
        ):
            now.radius = min(now.radius, 100 * length)
            return self._probes(prober, model.x, length, self._dimension, within)
        self._end(Status.CONVERGED)
        return []

    def _end(self, status: Status, *, at_noise: bool = False) -> None:
        if self._options.tol != 0 and self.status is None:
            self.status, self._now.is_at_noise = status, at_noise

    def state(self) -> State:
        hull = self._region.hull
        return {
            "model": asdict(self._model),
            "progress": asdict(self._now),
            "planned": [list(call) for call in self._planned],
            "out": [[ticket, *call] for ticket, call in self._out.items()],
            "unjudged": [list(call) for call in self._unjudged],
            "hull": hull and hull.state(),
            "status": None if self.status is None else int(self.status),
            "tol": self._options.tol,
        }

    def restore(self, state: State) -> None:
        self._model = type(self._model)(**deepcopy(state["model"]))
        self._now = Progress(**deepcopy(state["progress"]))
        self._planned, self._unjudged = (
            [Call(*call) for call in state[name]] for name in ("planned", "unjudged")
        )
        self._out = {ticket: Call(*call) for ticket, *call in state["out"]}
        if self._region.hull is not None:
            self._region.hull.restore(state["hull"])
        self.status = None if state["status"] is None else Status(state["status"])
        if state["tol"] != self._options.tol or (self._model.is_random and self._options.has_budget):
            self.status, self._now.is_at_noise = reopened(self.status), False
