"""How a model's linear predictions z relate to what it predicts."""

import numpy as np
from scipy import special

from jaguar._base.typing import Floats


class Link:
    """That of a margin, or of a user's function: z is reported as it is, and nothing is known of it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __reduce__(self) -> str:
        """Each link is one object, also on a cluster's workers."""
        return self._name

    def mean(self, z: Floats) -> Floats:
        """The inverse of the link, for a regression."""
        return z

    def intercept(self, mean_target: float, z: Floats, weights: Floats | None) -> float:
        """The number to add to the predictions z so that they predict the mean target, on average.

        With no link to tell that, it centres them, so that a loss that grows exponentially stays finite.
        """
        return -float(np.average(z, weights=weights))


class _Identity(Link):
    def intercept(self, mean_target: float, z: Floats, weights: Floats | None) -> float:
        return mean_target - float(np.average(z, weights=weights))


class _Log(Link):
    def mean(self, z: Floats) -> Floats:
        return np.exp(z)

    def intercept(self, mean_target: float, z: Floats, weights: Floats | None) -> float:
        predicted = np.average(np.exp(z - z.max()), weights=weights)
        return float((np.log(mean_target / predicted) if min(mean_target, predicted) > 0 else 0.0) - z.max())


class _Share(Link):
    """The logit of a share."""

    def mean(self, z: Floats) -> Floats:
        return np.asarray(special.expit(z))

    def intercept(self, mean_target: float, z: Floats, weights: Floats | None) -> float:
        odds = special.logit(mean_target) if 0 < mean_target < 1 else 0.0
        return float(odds - np.average(z, weights=weights))


class ProbabilityLink(Link):
    """The softmax: z holds the logarithms of the classes' probabilities, up to a constant."""

    def probabilities(self, z: Floats) -> Floats:
        """From a column for each class."""
        odds = np.exp(z - z.max(axis=1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))


class _Logit(ProbabilityLink):
    def probabilities(self, z: Floats) -> Floats:
        """Each class's probability against the rest, scaled to a sum of 1."""
        if z.shape[1] == 2:  # whose scores are each other's negatives
            return np.asarray(special.expit(z))
        return super().probabilities(special.log_expit(z))


NO_LINK, IDENTITY, LOG = Link("NO_LINK"), _Identity("IDENTITY"), _Log("LOG")
SHARE, LOGIT, SOFTMAX = _Share("SHARE"), _Logit("LOGIT"), ProbabilityLink("SOFTMAX")
