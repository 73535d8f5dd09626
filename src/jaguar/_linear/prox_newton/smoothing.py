"""The shift τ of the predictions. Differences over ±τ smooth a kink, so it shrinks as the run gets near."""

import numpy as np

from jaguar._base.typing import Floats
from jaguar._linear.convergence.start import first_tau
from jaguar._linear.workspace import Workspace
from jaguar._problem.probe import Probe

# Below this share of the first τ, differences keep too few digits.
_LEAST_SHARE = 2.0**-40
# The share of the target that the smoothing may cost, and the same where the bound must show it.
_BIAS_SHARE, _BIAS_SHARE_FOR_PROOF = 1 / 2, 1 / 8


def first_probe(space: Workspace, predictions: Floats) -> Probe:
    given = space.options.tau
    tau = first_tau(space.evaluator, predictions) if given is None else float(np.median(given))
    return space.loss.probe(predictions, tau, space.objective.loss.shift is None)


def may_shrink(space: Workspace, probe: Probe, target: float, widest: float) -> bool:
    """Whether the smoothing costs too much of the `target`, and τ is free to fall."""
    share = _BIAS_SHARE_FOR_PROOF if space.proof.is_tight else _BIAS_SHARE
    is_free = probe.is_wide and space.options.tau is None and probe.tau > _LEAST_SHARE * widest
    return is_free and probe.roughness / 2 > share * target


def shrink(space: Workspace, probe: Probe) -> Probe:
    """At a kink the steps must follow τ down, so it falls slowly."""
    return space.loss.probe(probe.predictions, probe.tau / (4 if probe.shows_kinks else 16), True)
