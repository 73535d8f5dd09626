"""The averaging stage of the default method as an asynchronous search, for many variables.

Each group of probes lies on a random line through x, and moves x once all its values have come. A slope that
comes late was measured a few short steps ago, which does little harm.
"""

import math
from copy import deepcopy
from dataclasses import asdict

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._blackbox.noise import Noise, count_unequal
from jaguar._blackbox.quasi_newton.approximation import Approximation, Kind, Probes
from jaguar._blackbox.quasi_newton.directions import Line
from jaguar._blackbox.quasi_newton.memory import Memory, Origin
from jaguar._blackbox.search import Draw
from jaguar._blackbox.sizes import REACHES
from jaguar._constraints.region import Region
from jaguar._engine.options import Options

_ROWS = max(len(kind.value) for kind in Kind)
_FIRST_ROUND = 4  # steps. Rounds then double, up to a sweep.
_STORED = "iterations", "_groups_drawn", "_calls", "_waiting", "_failed_starts", "_round_ends"


class RandomLines:
    """A ticket is `_ROWS` times its group's number, plus its row. A group with no line repeats the start."""

    stage = "averaging"
    ended_at_noise = False

    def __init__(self, x0: Floats, region: Region, options: Options) -> None:
        self._seed, self._budget = options.seed, options.max_evals or math.inf
        self._memory = Memory(x0, region, batch=1, tau=options.tau, two_point=options.two_point)
        with np.errstate(all="ignore"):
            # Until x has a value, this one only draws lines.
            self._approximation = Approximation.starting_at(self._memory)
        self._groups: dict[int, tuple[Probes, list[float | None]]] = {}
        self._waiting: list[int] = []  # Tickets that have not gone out.
        self.iterations = self._groups_drawn = self._calls = self._failed_starts = 0
        self._round_ends = _FIRST_ROUND
        self.status: Status | None = None

    @property
    def value(self) -> float:
        return self._memory.value

    @property
    def noise_margin(self) -> float:
        return 0.0 if self._memory.is_repeatable else math.inf

    def point(self) -> Floats:
        with np.errstate(all="ignore"):
            return self._approximation.point(self._memory).copy()

    def gradient(self) -> Floats:
        return self._memory.gradient.copy()

    def tau(self) -> Floats:
        tau = self._memory.fixed_tau
        return np.array(self._approximation.directions.widths if tau is None else tau)

    def draw(self, wanted: int) -> Draw:
        if not self._waiting:
            number, self._groups_drawn = self._groups_drawn, self._groups_drawn + 1
            with np.errstate(all="ignore"):
                probes = self._next_group(number)
            self._groups[number] = probes, [None] * len(probes.points)
            self._waiting = [number * _ROWS + row for row in range(len(probes.points))]
        number, row = divmod(ticket := self._waiting.pop(0), _ROWS)
        point = self._groups[number][0].points[row]
        # The two calls at the start get their own seeds, to show the noise between seeds.
        group = ticket - row if self._groups[number][0].lines else ticket
        return Draw(ticket, point if np.isfinite(point).all() else self._memory.x, group)

    def _next_group(self, number: int) -> Probes:
        memory, rng = self._memory, np.random.default_rng([self._seed, number])
        # The start is asked for again whenever the groups have doubled, in case its values were lost.
        if math.isnan(memory.value) and (self._failed_starts or number == 0 or number in 8 << np.arange(30)):
            reach = REACHES[number % len(REACHES)] * bool(self._failed_starts)
            x = memory.region.project(memory.x + reach * memory.sizes * rng.standard_normal(memory.x.size))
            return Probes(Kind.SLOPE, [], np.array([x, x]))
        return self._approximation.draw(memory, 1, rng)

    def absorb(self, ticket: int, value: float) -> None:
        memory, (number, row) = self._memory, divmod(ticket, _ROWS)
        self._calls += 1
        memory.calls_left = self._budget - self._calls
        if number not in self._groups:
            return
        probes, values = self._groups[number]
        values[row] = value if math.isfinite(value) and not value > memory.ceiling else math.nan
        if None in values:
            return
        with np.errstate(all="ignore"):
            if not probes.lines:
                del self._groups[number]
                self._start(probes.points[0], np.array(values))
            if not math.isnan(memory.value):
                self._step()

    def drop(self, ticket: int) -> None:
        self._forget([ticket // _ROWS])

    def _forget(self, numbers: list[int]) -> None:
        self._groups = {number: group for number, group in self._groups.items() if number not in numbers}
        self._waiting = [ticket for ticket in self._waiting if ticket // _ROWS in self._groups]

    def _start(self, x: Floats, values: Floats) -> None:
        memory, finite = self._memory, values[np.isfinite(values)]
        if not math.isnan(memory.value):
            return
        if self._failed_starts or not finite.size:
            self._forget([number for number, (probes, _) in self._groups.items() if probes.lines])
        if not finite.size:
            self._failed_starts += 1
            self.status = Status.NOT_FINITE if self._failed_starts > len(REACHES) else None
            return
        memory.x, memory.value, memory.origin = x, float(finite.mean()), Origin(x, math.inf)
        memory.first_magnitude = abs(memory.value)
        if count_unequal(values):
            memory.noise = Noise(float(np.ptp(finite)), abs(memory.value), random=True)
        self._approximation = Approximation.starting_at(memory)

    def _step(self) -> None:
        """Takes every group whose values are complete."""
        memory, approximation = self._memory, self._approximation
        for number, (probes, values) in list(self._groups.items()):
            if None not in values:
                approximation.absorb(memory, probes, np.array(values))
                del self._groups[number]
        if (steps := approximation.steps) >= self._round_ends:
            approximation.take_stock(memory)
            self.iterations, self._round_ends = self.iterations + 1, steps + min(steps, memory.free.size)

    def state(self) -> State:
        groups = [
            [number, probes.kind.name, list(map(list, probes.lines)), probes.points, list(values)]
            for number, (probes, values) in self._groups.items()
        ]
        return {
            **{name.lstrip("_"): deepcopy(getattr(self, name)) for name in _STORED},
            "memory": self._memory.state(),
            "approximation": asdict(self._approximation),
            "groups": groups,
            "status": None if self.status is None else int(self.status),
        }

    def restore(self, state: State) -> None:
        state = deepcopy(state)
        vars(self).update({name: state[name.lstrip("_")] for name in _STORED})
        self._memory.restore(state["memory"])
        self._approximation = Approximation.from_state(state["approximation"])
        self._groups = {
            number: (Probes(Kind[kind], [Line(*line) for line in lines], points), values)
            for number, kind, lines, points, values in state["groups"]
        }
        self.status = None if state["status"] is None else Status(state["status"])
