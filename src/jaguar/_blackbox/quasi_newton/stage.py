"""What every stage of the default method offers, and the events with which one ends."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from enum import Enum, auto
from typing import ClassVar, Self, TypeAlias

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._blackbox.quasi_newton.stop import StoppingTest
from jaguar._blackbox.replay import Asking


class Event(Enum):
    """What a stage has found that calls for another. `changes.CHANGES` says which."""

    VISIBLE_STEPS = auto()  # Values can tell a good step from a bad one.
    HIDDEN_STEPS = auto()  # Noise hides what a step gains, or a sweep would take too long.
    STRAY_VALUES = auto()  # Values at one point differ where they should not, or tie as counts do.
    NO_PARABOLA = auto()  # A kink, a jump, or noise that misleads a quadratic model.


Outcome: TypeAlias = Event | Status | None


@dataclass
class Stage(ABC):
    """Its fields are its state. What outlasts a change of stage is in the `Memory`."""

    name: ClassVar[str]

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**state)

    def state(self) -> State:
        return asdict(self)

    @abstractmethod
    def advance(self, memory: Memory, stop: StoppingTest, rng: np.random.Generator) -> Asking[Outcome]:
        """One round. The result is None if the stage goes on."""

    def point(self, memory: Memory) -> Floats:
        return memory.origin.x if self.value(memory) > memory.origin.at_most else memory.x

    def value(self, memory: Memory) -> float:
        return memory.value

    def tau(self, memory: Memory) -> Floats:
        return memory.tau()

    def noise_margin(self, memory: Memory) -> float:
        return 0.0 if memory.is_repeatable else math.inf
