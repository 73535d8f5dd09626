"""How far the model is trusted, where the loss has little curvature of its own."""

import math
from dataclasses import dataclass

from jaguar._linear.newton.line_search import Step
from jaguar._linear.newton.model import Proposal
from jaguar_c.differences import inner


@dataclass
class Damping:
    """No row alone asks for its prediction to move by more than `reach / level`."""

    span: float  # the least reach
    reach: float
    level: float = 1e-2

    def relax(self, factor: float, least: float) -> None:
        self.level = max(self.level / factor, least)

    def tighten(self, share: float) -> None:
        """After a step of which only this share helped."""
        self.level = min(self.level * min(2 / share, 30), 1e12)

    def follow(self, proposal: Proposal, step: Step) -> None:
        """Long steps that succeed allow long ones again, however far the optimum is."""
        length = step.share * math.sqrt(inner(proposal.shift, proposal.shift) / proposal.shift.size)
        self.reach = max(self.span, length) if math.isfinite(length) else self.span
