"""Estimates what is left to gain, from how the gains have been falling."""

import math


class Progress:
    def __init__(self, gains: list[float] | None = None) -> None:
        self.gains = [] if gains is None else gains

    def forecast(self, least_span: int) -> tuple[float, float]:
        """What all later rounds will gain, and the factor by which each one's gain will fall.

        The last quarter of the rounds is compared with the one before, which evens out the swings of
        shuffling and momentum.
        """
        span = max(least_span, len(self.gains) // 4)
        if len(self.gains) < 2 * span:
            return math.inf, 1.0
        recent, earlier = sum(self.gains[-span:]), sum(self.gains[-2 * span : -span])
        if recent >= earlier:
            return (math.inf, 1.0) if recent else (0.0, 0.0)
        ratio = recent / earlier
        return recent * ratio / (1 - ratio), ratio ** (1 / span)

    def rounds_to(self, target: float, least_span: int) -> float:
        """How many more rounds it will take until only `target` is left, or 0 if it is too early to say."""
        if len(self.gains) < 2 * least_span:
            return 0.0
        remaining, rate = self.forecast(least_span)
        if remaining <= target:
            return 0.0
        return math.log(target / remaining) / math.log(rate) if rate < 1 and target > 0 else len(self.gains)
