"""Solves the model's Newton equations in its free weights, by preconditioned conjugate gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from jaguar._base.linalg import cholesky
from jaguar._base.typing import Floats, Integers, Poll
from jaguar._linear.prox_newton.coupled.model import CoupledModel
from jaguar._linear.prox_newton.krylov import Krylov
from jaguar._problem.work import of_dense_hessian, of_pass
from jaguar_c.multinomial.classes import solve_blocks

Mask: TypeAlias = NDArray[np.bool_]
Preconditioner: TypeAlias = Callable[[Floats, Floats], None]

_MOST_ITERATIONS = 500
# The Hessian of more weights than this would take over 70 MB.
_MOST_STORED = 3000
# Choosing rows for a Hessian takes as long as this many iterations, and a fresh one needs this many itself.
_SAMPLING_ITERATIONS, _FRESH_ITERATIONS = 4, 2
# A Hessian from this many rows for each of its weights is within a factor of about two of the whole.
_ROWS_PER_WEIGHT = 10
# A dense block of this many numbers stays in the processor's cache.
_BLOCK = 1 << 17


@dataclass(eq=False)
class StoredHessian:
    """An estimate of an earlier model's Hessian in the weights `places`, which are counted row by row.

    It preconditions later models, and is made anew once their iterations have cost as much as that does.
    """

    places: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    matrix: Floats = field(default_factory=lambda: np.empty((0, 0)))
    work_since: float = 0.0


def solve(
    model: CoupledModel, free: Mask, residual: Floats, accuracy: float, stored: StoredHessian, poll: Poll
) -> Floats:
    """The step whose product with the Hessian is near `residual`, which is overwritten."""
    step, count = np.zeros_like(residual), int(np.count_nonzero(free))
    iterate = partial(_iterate, model, residual, step, accuracy, poll)
    if not 0 < count <= _MOST_STORED:
        iterate(_by_blocks(model, free), _MOST_ITERATIONS)
        return step
    places = np.flatnonzero(free)
    # Where most weights are free, the others may soon be.
    covered = np.arange(free.size) if free.size <= min(2 * count, _MOST_STORED) else places
    (rows, features), entries = model.products.shape, model.products.matrix.pass_work
    work = free.shape[1] * of_pass(2 * entries, rows, 2 * features) + of_pass(0, rounds=2)
    rows = min(rows, _ROWS_PER_WEIGHT * covered.size)
    forming = _SAMPLING_ITERATIONS * work + of_dense_hessian(rows, count, covered.size, features)
    is_covered = np.isin(places, stored.places).all()
    if not is_covered and covered.size < free.size:
        stored.work_since = 0.0  # a Hessian would not have served the earlier free weights
    allowed = min(math.floor((forming - stored.work_since) / work), _MOST_ITERATIONS)
    if allowed > _FRESH_ITERATIONS:
        taken = iterate(_by_cholesky(stored, places) if is_covered else _by_blocks(model, free), allowed)
        stored.work_since += max(taken - _FRESH_ITERATIONS, 0) * work
        if taken < allowed:
            return step
    stored.places, stored.matrix, stored.work_since = covered, _hessian(model, covered, poll), 0.0
    iterate(_by_cholesky(stored, places), _MOST_ITERATIONS)
    return step


def _iterate(
    model: CoupledModel,
    residual: Floats,
    step: Floats,
    accuracy: float,
    poll: Poll,
    precondition: Preconditioner,
    most: int,
) -> int:
    """Improves `step` until the residual has shrunk by `accuracy`. Returns the count of iterations."""
    krylov, scaled, first = Krylov(residual), np.empty_like(step), None
    while krylov.count < most and krylov.length:
        precondition(residual, scaled)
        norm = float(np.vdot(residual, scaled))
        first = norm if first is None else first
        if not norm > accuracy**2 * first:
            break
        poll()
        krylov.advance(scaled, norm, model.times)
    step += krylov.step
    return krylov.count


def _by_blocks(model: CoupledModel, free: Mask) -> Preconditioner:
    """Each centred feature's block is taken as diag(a) - a a' / sum(a) plus its ridge, for its diagonal a.

    Like the true block, that has only the ridge's curvature where all classes move together.
    """
    diagonal, ridge = model.diagonal, model.ridge[:, 0]
    inverses = diagonal + model.ridge
    np.divide(free, inverses, out=inverses)
    divisors = ridge * np.einsum("jk,jk->j", diagonal, inverses)
    if not free.all():
        divisors += np.einsum("jk,jk->j", diagonal, ~free)
    factors = np.divide(1, divisors, out=np.zeros_like(divisors), where=divisors > 0)
    terms = np.column_stack([model.means, ridge, factors])
    return lambda residual, out: solve_blocks(inverses, terms, residual, out)


def _by_cholesky(stored: StoredHessian, places: Integers) -> Preconditioner:
    among = np.searchsorted(stored.places, places)
    matrix = stored.matrix[np.ix_(among, among)]
    factor = cholesky(matrix, 1e-13 * matrix.diagonal())

    def precondition(residual: Floats, out: Floats) -> None:
        out.fill(0)
        out.ravel()[places] = linalg.cho_solve(factor, residual.ravel()[places], check_finite=False)

    return precondition


def _hessian(model: CoupledModel, places: Integers, poll: Poll) -> Floats:
    features, classes = np.divmod(places, model.hessians.p.shape[1])
    members = [np.flatnonzero(classes == k) for k in range(model.hessians.p.shape[1])]
    chosen, factors = _sample(model, _ROWS_PER_WEIGHT * places.size)
    roots = np.sqrt(model.hessians.shares[chosen, np.newaxis] * factors) * model.hessians.p[chosen]
    bends = np.sqrt(model.hessians.diagonals[chosen] * factors)
    between = np.zeros((places.size, places.size))
    within = [np.zeros((own.size, own.size)) for own in members]
    block = max(_BLOCK // max(places.size, model.products.shape[1]), 256)
    for first in range(0, chosen.size, block):
        poll()
        rows = slice(first, first + block)
        entries = model.products.rows(chosen[rows]).T[features]
        for own, total, bend in zip(members, within, bends[rows].T, strict=True):
            scaled = entries[own] * bend
            total += scaled @ scaled.T
        entries *= roots[rows].T[classes]
        between -= entries @ entries.T
    for own, total in zip(members, within, strict=True):
        between[np.ix_(own, own)] = total
    between[np.diag_indices(places.size)] += model.ridge[features, 0]
    return between


def _sample(model: CoupledModel, count: int) -> tuple[Integers, Floats]:
    """About `count` rows at most, and a column of factors on their weights that make up for the others.

    A row's chance follows its share of its features' curvatures, so a rare feature keeps its rows.
    """
    matrix, curvatures = model.products.matrix, model.hessians.diagonals.sum(axis=1)
    if curvatures.size <= count:
        return np.arange(curvatures.size), np.ones((curvatures.size, 1))
    scales = 1 / (model.sizes + model.ridge[:, 0])
    shares = curvatures * (
        matrix.squared_norms(scales[: matrix.n_features]) + scales[matrix.n_features :].sum()
    )
    chances = np.minimum(count * shares / (shares.sum() or 1.0), 1)
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chances)), prepend=0))
    return chosen, 1 / chances[chosen, np.newaxis]
