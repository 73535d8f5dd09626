"""The estimates of work by which a fit chooses its solver, its steps and the layout of its products.

The unit is the time that a sweep takes for one entry of the matrix, about a nanosecond. They are counts and
never times, so the same seed gives the same bits on any machine.
"""

from typing import TypeVar

import numpy as np

from jaguar._base.typing import Floats, Integers

# With fewer entries, handing a pass to another thread takes about as long as the pass.
LARGE = 1 << 21
# Up to this many features can step together. That keeps three square arrays, 100 MB in all.
NARROW = 2048
# Nobody would miss this much: a millisecond or two.
CHEAP = 2e6
# What a feature and a row cost in a round, beyond their entries, and what the round itself costs.
_FEATURE, _ROW, _ROUND = 8, 12, 150_000
# A copy by columns takes 4 units for each entry, and serves about three rounds.
COLUMN_COPY = 4 / 3
# Each product of two entries in a row, for a Gram matrix.
_PAIR = 0.45
# Dense algebra does this many multiplications in the time of one unit.
_DENSE_SPEED = 3

Amount = TypeVar("Amount", float, Floats)


def of_pass(entries: float, rows: float = 0, features: float = 0, rounds: float = 0) -> float:
    return entries + _ROW * rows + _FEATURE * features + _ROUND * rounds


def of_dense_pass(size: float) -> float:
    """Over an array of so many bytes."""
    return size / 24


def of_dense_gram(rows: int, size: Amount) -> Amount:
    return rows * (size + size * size / 64)


def of_factoring(size: Floats | int) -> Floats | float:
    return size**2 * (size / 60 + 12)


def of_gram_by_columns(lengths: Integers) -> Floats:
    """For the first one, two, three and so on of the columns with these falling lengths."""
    return np.cumsum(lengths * np.arange(80.0, 80 + lengths.size) / 14)


def of_gram_by_rows(lengths: Integers, entries: float, rows: int) -> Floats:
    """The same, in a pass over all the `entries`."""
    chosen = np.cumsum(lengths, dtype=np.float64)
    return entries + 2 * chosen + of_pairs(chosen, rows)


def of_pairs(entries: Amount, rows: int) -> Amount:
    """Of multiplying each of these entries with the others in its row."""
    return _PAIR * entries * entries / rows / 2


def of_dense_hessian(rows: int, factored: int, size: int, features: int) -> float:
    """Among `size` weights of several predictors, from so many rows made dense, and the factors of some."""
    return (rows + factored / 3) * size**2 / 2 / _DENSE_SPEED + 2 * _FEATURE * rows * (factored + features)


def interior_point_would_take(joint_round: float, one_pass: float, rows: int) -> float:
    """A dozen rounds, or at most a thousand passes of conjugate gradients."""
    return min(12 * (joint_round + 5 * _ROW * rows), 1000 * one_pass)


def newton_would_take(feedback: float, one_pass: float) -> float:
    """A row's feedback is its curvature times its squared norm over alpha, and this is their mean."""
    return float(25 * (1 + min(feedback, 1e3)) ** 0.3 * one_pass)


def bytes_in_memory(rows: int, features: int, entries: int, outputs: int = 1) -> int:
    """A fit holds each entry by rows and by columns, and vectors of both for each output under way."""
    return 30 * entries + outputs * (200 * rows + 130 * features)
