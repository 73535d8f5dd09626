"""When to try for a proof, and what follows if it fails."""

import math
from dataclasses import dataclass

from jaguar._linear.workspace import Workspace

# After a failed proof, the next is due when the forecast has fallen as far as the gap must, within these
# limits, or when the rounds have grown by this share.
_LEAST_FALL, _MOST_FALL, _RETRY_GROWTH = 0.7, 0.01, 0.25
# Failed proofs in a row, with no gain and no halving of the gap, after which the bound is at its limit,
# and after which the run gives up.
_AT_LIMIT, _HOPELESS = 3, 30
_POLISHING_ROUNDS = 60
# A run that has gained nothing after this many rounds, and after twice as many and so on, tries a proof.
_FIRST_IDLE_ROUND = 16


@dataclass
class ProofSchedule:
    due_forecast: float = math.inf
    due_round: float = math.inf
    least_gap: float = math.inf
    last_value: float = math.inf
    idle_proofs: int = 0
    polish_until: int = 0
    idle_round: int = _FIRST_IDLE_ROUND

    def is_proof_due(self, target: float, forecast: float, number: int) -> bool:
        return forecast <= min(target, self.due_forecast) or number >= self.due_round

    @property
    def has_failed(self) -> bool:
        return self.due_round < math.inf

    def is_start_in_question(self, space: Workspace, number: int) -> bool:
        """Whether to try to prove the cold start optimal. With a rare class, a hinge and L1, it often is."""
        if not space.stop.has_kinks or number < self.idle_round or space.has_gained:
            return False
        self.idle_round = 2 * number
        return True

    def is_at_limit(self, space: Workspace, remaining: float) -> bool:
        """Whether the values show no more progress, and the proofs none either."""
        return self.idle_proofs >= _AT_LIMIT and remaining <= space.stop.finest(space.best.size)

    @property
    def is_hopeless(self) -> bool:
        return self.idle_proofs >= _HOPELESS

    def note_failure(self, space: Workspace, forecast: float, number: int, is_costly: bool) -> None:
        """If a proof `is_costly` beside a round, the next one waits."""
        value, gap = space.best.value, space.gap
        if gap < self.least_gap / 2 or value < self.last_value - space.target:
            self.least_gap, self.last_value, self.idle_proofs = min(gap, self.least_gap), value, 0
        else:
            self.idle_proofs += 1
        if is_costly:
            self.due_forecast = forecast * min(max(space.gap_share(), _MOST_FALL), _LEAST_FALL)
            self.due_round = number + 2 + int(_RETRY_GROWTH * number)

    def begin_polishing(self, space: Workspace, number: int) -> None:
        space.is_met, self.polish_until, self.last_value = True, number + _POLISHING_ROUNDS, space.best.value
