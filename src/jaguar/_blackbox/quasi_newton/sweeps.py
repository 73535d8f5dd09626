"""What the stages share that work in sweeps on a quadratic model: the confirmation of an end."""

from jaguar._base.status import Status
from jaguar._blackbox.noise import count_unequal
from jaguar._blackbox.quasi_newton import diagnosis
from jaguar._blackbox.quasi_newton.diagnosis import FEWEST_VALUES, Finding
from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._blackbox.quasi_newton.stage import Event, Outcome, Stage
from jaguar._blackbox.quasi_newton.stop import StoppingTest
from jaguar._blackbox.replay import Asking


class Sweeps(Stage):
    def _settle(self, memory: Memory) -> Asking[None]:
        """Moves the memory to the point that the stage would report."""
        yield from ()

    def _confirm(self, status: Status, memory: Memory, stop: StoppingTest) -> Asking[Outcome]:
        """The status, if a closer look agrees with the model. Else the run goes on in a better way."""
        if status is Status.STALLED and memory.is_repeatable:
            # Spikes that went unnoticed stall a run too.
            values = yield from diagnosis.repeat(memory, memory.x, 2 * FEWEST_VALUES)
            if count_unequal(values):
                return Event.STRAY_VALUES
        yield from self._settle(memory)
        before = memory.value
        finding = yield from diagnosis.examine_minimum(memory, stop.negligible(memory))
        if finding is Finding.SMOOTH:
            return status
        stop.streak = 0
        if finding is Finding.LOWER:
            memory.gained = memory.gained + before - memory.value
            return Event.VISIBLE_STEPS
        return Event.NO_PARABOLA
