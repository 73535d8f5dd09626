"""A point at which a round has read the loss."""

from dataclasses import dataclass

from jaguar._base.typing import Floats
from jaguar._linear.sharded.model import FirstMatrix
from jaguar._problem.probe import Probe


@dataclass(eq=False)
class Iterate:
    point: Floats
    probe: Probe
    penalty: float
    slopes: Floats  # of the loss and the ridge
    first: FirstMatrix | None  # if the round read the curvature too

    @property
    def value(self) -> float:
        return self.probe.value + self.penalty

    @property
    def smoothed(self) -> float:
        return self.probe.smoothed + self.penalty

    @property
    def size(self) -> float:
        return self.probe.size + self.penalty
