"""The changes of stage: for each event, what prepares the next stage."""

import math
from collections.abc import Callable

import numpy as np

from jaguar._blackbox.noise import Noise, count_unequal
from jaguar._blackbox.quasi_newton import diagnosis, start
from jaguar._blackbox.quasi_newton.averaging import Averaging
from jaguar._blackbox.quasi_newton.descent import Descent
from jaguar._blackbox.quasi_newton.majority import by_majority, has_spikes
from jaguar._blackbox.quasi_newton.memory import FEW_VARIABLES, Memory, Origin
from jaguar._blackbox.quasi_newton.restarts import NARROW, WIDE, Restarts, is_lower
from jaguar._blackbox.quasi_newton.stage import Event, Stage
from jaguar._blackbox.replay import Asking


def _descend(old: Stage, memory: Memory, rng: np.random.Generator) -> Asking[Stage]:
    yield from ()
    return Descent(np.zeros(memory.x.size)) if memory.is_calibrated else start.Calibration()


def _average(old: Stage, memory: Memory, rng: np.random.Generator) -> Asking[Stage]:
    yield from ()
    return Averaging.starting_at(memory, after_sweeps=isinstance(old, Descent))


def _vote(old: Stage, memory: Memory, rng: np.random.Generator) -> Asking[Stage]:
    """Spikes are voted down, and what they did to the memory is undone. Values that mostly tie need ranks."""
    memory.has_spikes = yield from has_spikes(memory, rng)
    if not memory.has_spikes:
        values = yield from diagnosis.repeat(memory, memory.x, diagnosis.FEWEST_VALUES)
        memory.noise = memory.noise.found_random()
        may_evolve = memory.can_pay_for_evolution or memory.free.size <= FEW_VARIABLES
        if may_evolve and 2 * count_unequal(values) <= values.size:
            return (yield from _evolve(old, memory, rng))
        if count_unequal(values := values[values < math.inf]):
            memory.value = float(np.median(values))
            memory.noise = Noise(float(np.ptp(values)) / 3, abs(memory.value), random=True)
        return old if isinstance(old, Averaging) else Averaging.starting_at(memory)
    points = np.array([memory.origin.x, memory.x])
    values = np.nan_to_num((yield from by_majority(memory.prober.values(points, 1))), nan=np.inf)
    memory.x, memory.value, memory.noise = points[values.argmin()], float(values.min()), Noise()
    yield from by_majority(start.measure_one_point_noise(memory, rng))
    memory.is_calibrated = True
    memory.origin, memory.gained = Origin(memory.origin.x, math.inf), 0.0
    return Descent(np.zeros(memory.x.size))


def _evolve(old: Stage, memory: Memory, rng: np.random.Generator) -> Asking[Stage]:
    """From the point reached, if fresh values suggest that it is lower than the start."""
    x, origin, is_random = old.point(memory).copy(), memory.origin.x, memory.noise.random
    count = diagnosis.FEWEST_VALUES if is_random else 1
    values = yield from diagnosis.repeat(memory, x, count)
    if is_random and not np.array_equal(x, origin):
        at_start = yield from diagnosis.repeat(memory, origin, count)
        if not is_lower(values, at_start, 1.0):
            x, values = origin.copy(), at_start
    width = (
        min(max(3 * old.approximation.directions.tau, NARROW), WIDE) if isinstance(old, Averaging) else NARROW
    )
    return Restarts.starting_at(x, values, WIDE if is_random and np.array_equal(x, origin) else width, memory)


CHANGES: dict[Event, Callable[[Stage, Memory, np.random.Generator], Asking[Stage]]] = {
    Event.VISIBLE_STEPS: _descend,
    Event.HIDDEN_STEPS: _average,
    Event.STRAY_VALUES: _vote,
    Event.NO_PARABOLA: _evolve,
}
STAGES = {stage.name: stage for stage in (start.Start, start.Calibration, Descent, Averaging, Restarts)}
