"""Minimises the model plus the penalty within the region, on a working set. That touches no data."""

import numpy as np

from jaguar._base.typing import Floats, Integers
from jaguar._linear.proximal import Proximal, accelerate
from jaguar._linear.sharded.model import Model, corrected
from jaguar._linear.sharded.setting import Setting


def working_set(model: Model, w: Floats, slopes: Floats, setting: Setting) -> Integers:
    """The coordinates that have moved lately, and those that a step of their own would move."""
    region, penalty = setting.region, setting.problem.penalty.without_ridge
    if region.shape is not None:
        loose, moves = region if region.polyhedron is None else region.without_shape, w != 0
        thresholds = penalty.take(np.arange(region.size)).thresholds
        for row, diagonal, own, pulls in zip(moves, model.first.diagonal, w, slopes, strict=True):
            row |= loose.proximal(own - pulls / diagonal, diagonal, thresholds)[0] != 0
        moves[:, [] if region.polyhedron is None else region.polyhedron.columns] = True
    else:
        moves = np.ones(w.shape, np.bool_)
        moves[:, : region.coupled] = penalty.least_subgradient(slopes, w, region) != 0
    for pair in model.pairs:
        moves |= pair.step != 0
    moves[:, region.coupled :] = True
    return np.flatnonzero(moves.any(axis=0)).astype(np.int64)


def minimise(model: Model, w: Floats, slopes: Floats, setting: Setting, chosen: Integers) -> Floats:
    """The step of the `chosen` coordinates. `slopes` are those of the loss and the ridge at w."""
    first, scaling = model.first.restricted(chosen), model.scaling()
    terms = model.corrections(first, chosen, scaling)
    start, slopes = w.take(chosen, axis=1), slopes.take(chosen, axis=1)
    penalty = setting.problem.penalty.take(chosen)
    proximal = Proximal(first, start, penalty, setting.region.take(chosen))
    if not terms:
        return proximal(slopes, 1.0)
    return accelerate(
        proximal, slopes, lambda step, product: corrected(scaling * product, terms, step), scaling
    )
