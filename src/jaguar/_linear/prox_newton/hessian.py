"""The model's Hessian among some features: a Gram matrix, of a sample of the rows if they are many.

From n rows, that of k features leaves about k / n of what an exact Newton step would gain. See
Roosta-Khorasani and Mahoney, "Sub-sampled Newton methods" (2019).
"""

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers, Poll
from jaguar._problem.matrix import Matrix
from jaguar._problem.work import Amount
from jaguar_c.prox_newton.sample import sample_rows

# Just above the rounding errors of the matrix, so that dependent columns still have a step.
JITTER = 3e-14


def row_share(least: Amount, cost: Amount, budget: float) -> Floats:
    """What a `budget` buys of a Gram matrix of this `cost`, or the `least`. Over half is as good as all."""
    share = np.maximum(least, budget / (cost + 1))
    return np.where(share > 0.5, 1.0, share)


def sampled_gram(
    matrix: Matrix,
    curvatures: Floats,
    features: Integers,
    centre: bool,
    diagonal: Floats,
    share: float,
    number: int,
    poll: Poll,
) -> Floats:
    """Each `number` draws another sample. Where that misses a column's few large entries, the exact
    `diagonal` stands in for them.
    """
    gram, _ = matrix.gram(sample_rows(curvatures, share, number), features, centre, poll)
    np.fill_diagonal(gram, np.where(gram.diagonal() < diagonal / 2, diagonal, gram.diagonal()))
    return gram


def diagonal_sizes(diagonal: Floats, means: Floats, totals: Floats | float) -> Floats:
    """With a floor, since centring leaves a constant column only rounding errors.

    `totals` is each predictor's curvature over all the rows.
    """
    return np.maximum(diagonal, 1e-7 * np.outer(np.square(means), totals).ravel())


def add_jitter(matrix: Floats, means: Floats, total_curvature: float) -> tuple[Floats, NDArray[np.bool_]]:
    """Makes a Gram matrix definite. Returns what its diagonal gained, and which columns are constant."""
    diagonal = matrix.diagonal()
    jitter = JITTER * diagonal_sizes(diagonal, means, total_curvature)
    is_flat = diagonal <= 1e-10 * jitter
    if is_flat.any():
        jitter[is_flat] = np.maximum(jitter[is_flat], JITTER * (np.median(diagonal) or 1.0))
    np.fill_diagonal(matrix, np.maximum(diagonal, 0) + jitter)
    return jitter, is_flat
