"""Reads the scores of a cross-validation, which have a row for each penalty and a column for each fold."""

import math

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats

RULES = ("best", "1se")
# A gain counts if it is this share of the gain over the strongest penalty, or of a standard error.
_SHARE_OF_GAIN, _SHARE_OF_ERROR = 1e-3, 0.1
# A gain below this share of the first is left to the fits' tolerance, and of the score to rounding.
_NEGLIGIBLE, _ROUNDING = 1e-6, 1e-10


def has_score(scores: Floats) -> NDArray[np.bool_]:
    """For each fold."""
    return np.asarray(np.isfinite(scores).any(axis=0))


class Curve:
    """The mean score at each penalty, over the folds that have a score."""

    def __init__(self, scores: Floats) -> None:
        scores = scores[:, has_score(scores)]
        if not scores.size:
            raise ValueError(
                "no fold has a score: each holds out one class, or one value of y; use fewer folds"
            )
        with np.errstate(all="ignore"):
            # Each fold counts from its own best, so that a huge score cannot round the others away.
            means = (scores - np.where(np.isfinite(scores), scores, -np.inf).max(axis=0)).mean(axis=1)
            self._means = np.where(np.isnan(means), -np.inf, means)
            self.best = int(self._means.argmax())
            at_best = scores[self.best]
            error = float(at_best.std(ddof=1)) / math.sqrt(at_best.size) if at_best.size > 1 else 0.0
        self._error = error if math.isfinite(error) else 0.0
        finite = means[np.isfinite(means)]
        gain = float(finite.max() - finite[0]) if finite.size else 0.0
        self._least_gain = max(
            min(_SHARE_OF_GAIN * gain, _SHARE_OF_ERROR * self._error or math.inf),
            _NEGLIGIBLE * gain,
            _ROUNDING * float(np.abs(at_best).min()),
        )

    def chosen(self, rule: str) -> int:
        """The first row that the rule accepts."""
        return int((self._means >= self._means[self.best] - self._error * (rule == "1se")).argmax())

    def rises_after(self, count: int) -> bool:
        """Whether a later row is notably better than the first `count`."""
        return bool(self._means[self.best] > self._means[:count].max() + self._least_gain)

    @property
    def ends_at_best(self) -> bool:
        return self.best == self._means.size - 1

    @property
    def has_fallen(self) -> bool:
        """Whether the last row is worse than the best by more than a standard error."""
        return bool(self._means[-1] < self._means[self.best] - max(self._error, self._least_gain))
