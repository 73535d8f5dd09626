"""The shift τ of the predictions. Differences over ±τ smooth a kink, so it shrinks as the run gets near."""

import numpy as np

from jaguar._base.typing import Floats
from jaguar._linear.workspace import Workspace
from jaguar._problem.probe import Probe, power_of_two

# Below this share of the first τ, differences keep too few digits.
_LEAST_SHARE = 2.0**-40
# The share of the target that the smoothing may cost, and the same where the bound must show it.
_BIAS_SHARE, _BIAS_SHARE_FOR_PROOF = 1 / 2, 1 / 8
# Fourfold cuts of the first τ span 19 digits in this many.
_MOST_CUTS = 32


def first_probe(space: Workspace, predictions: Floats) -> Probe:
    data, loss, given = space.objective.data, space.objective.loss, space.options.tau
    if given is not None or loss.shift is not None:
        tau = loss.shift if given is None else float(np.median(given))
        return space.loss.probe(predictions, tau or 0.0, loss.shift is None)
    tau = space.objective.scale
    if not loss.classifies:
        tau = max(tau, data.mean(np.abs(data.targets - predictions)))
    tau = power_of_two(tau / 0.75)
    for cuts in range(_MOST_CUTS):
        probe = space.loss.probe(predictions, tau / 4**cuts, True)
        # A user's loss may grow exponentially or have a domain, and then a wide probe says nothing.
        is_tame = probe.curvatures.sum() * probe.tau**2 <= max(
            2 * abs(probe.bend), probe.steepness * probe.tau
        )
        if probe.is_finite and (loss.function is None or is_tame):
            break
    return probe


def may_shrink(space: Workspace, probe: Probe, target: float, first_tau: float) -> bool:
    """Whether the smoothing costs too much of the `target`, and τ is free to fall."""
    share = _BIAS_SHARE_FOR_PROOF if space.proof.is_tight else _BIAS_SHARE
    is_free = probe.is_wide and space.options.tau is None and probe.tau > _LEAST_SHARE * first_tau
    return is_free and probe.roughness / 2 > share * target


def shrink(space: Workspace, probe: Probe) -> Probe:
    """At a kink the steps must follow τ down, so it falls slowly."""
    return space.loss.probe(probe.predictions, probe.tau / (4 if probe.shows_kinks else 16), True)
