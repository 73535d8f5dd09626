"""Minimises a convex quadratic under linear constraints and an L1 penalty. It never sees a function's values.

    minimise  s'Hs / 2 + slopes's + the sum of thresholds * |z|,  with lower <= z <= upper,

where x = start + s, and z is Ax followed by x itself. This is the method of multipliers, with a semismooth
Newton method and an exact line search inside, as in Hermans, Themelis and Patrinos, "QPALM". Redundant rows
and a singular H need no special case, and the multipliers of a like problem make a warm start.
"""

import bisect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from jaguar._base.typing import Floats, Poll

# Penalties, in units of H's curvature across a row. A low one finds the active rows in few Newton steps,
# and a high one converges in few updates, but the highest leaves a multiplier only five digits.
_COLD_PENALTY, _WARM_PENALTY, _HIGHEST_PENALTY, _PENALTY_GROWTH = 1e3, 1e4, 1e11, 30.0
# A Newton step must land within threshold / penalty of a kink to be held there, so a kink's begins lower.
_KINK_SHARE = 1e-2
# A row's penalty stays while each update divides its residual by this much.
_ENOUGH_PROGRESS = 300.0
_MOST_UPDATES, _MOST_NEWTON_STEPS = 60, 100
# A residual of this share of the terms in it is rounding error.
_ROUNDING = 4e-15
# Rows pass their residuals on, so a variable is at 0 or at a limit if within this many of its own.
_GATHERED = 16
# No variable moves much further than this many times the largest, however little curvature it has.
_REACH = 1e6
# Up to this many variables, a dense factor is faster than a sparse one even for a diagonal H.
_FEW_VARIABLES = 400
# A row is long if it has more entries than this many times the root of their greatest number, as in AMD.
_LONG_ROW = 10


class Limits(NamedTuple):
    """One entry for each row of A, and then one for each variable."""

    lower: Floats
    upper: Floats
    thresholds: Floats


class Solution(NamedTuple):
    x: Floats
    multipliers: Floats  # for the rows and then the variables; positive at an upper limit


def solve_quadratic_program(
    hessian: Floats,
    slopes: Floats,
    start: Floats,
    rows: Any,
    limits: Limits,
    multipliers: Floats | None = None,
    poll: Poll = lambda: None,
) -> Solution:
    """`hessian` is H, or its diagonal alone, which must be positive. `rows` is A, dense or CSR.

    A variable that ends at a limit or at 0 is exactly there. Rows hold to rounding.
    """
    lagrangian = _Lagrangian(hessian, slopes, start, rows, limits, multipliers)
    step, earlier = np.zeros(start.size), np.full(limits.lower.size, np.inf)
    for _ in range(_MOST_UPDATES):
        step, newton_steps = lagrangian.minimise(step, poll)
        residuals, rounding = lagrangian.update_multipliers(step)
        if not (residuals > rounding).any():
            break
        # While the active set still changes, a high penalty would let only one entry settle in each step.
        growth = _PENALTY_GROWTH ** (1 / newton_steps)
        lagrangian.raise_penalties(residuals > np.maximum(rounding, earlier / _ENOUGH_PROGRESS), growth)
        earlier = residuals
    lower, upper, rounding = (array[-start.size :] for array in (limits.lower, limits.upper, rounding))
    x = start + step
    shared, has_kink = lagrangian.shared_rounding(x), limits.thresholds[-start.size :] > 0
    for place, own in ((0.0, rounding * has_kink), (lower, rounding), (upper, rounding)):
        x = np.where(np.abs(x - place) <= _GATHERED * np.maximum(own, shared), place, x)
    return Solution(np.clip(x, lower, upper), lagrangian.multipliers)


class _Pieces(NamedTuple):
    """Where each entry of z lies on its piecewise quadratic term."""

    forces: Floats  # the terms' slopes, which become the next multipliers
    is_held: NDArray[np.bool_]  # at a limit or at the kink, where the term is curved
    places: Floats  # the change in z that holds it there, or that it is free to take


class _Lagrangian:
    """The augmented Lagrangian. It is written in the step s, so that a short step keeps all its digits."""

    def __init__(
        self, hessian: Floats, slopes: Floats, start: Floats, rows: Any, limits: Limits, guess: Floats | None
    ) -> None:
        forces = np.abs(slopes) + limits.thresholds[-start.size :]
        given = hessian if hessian.ndim == 1 else hessian.diagonal()
        diagonal = np.maximum(given, forces / (_REACH * max(np.abs(start).max(), 1.0)))
        if hessian.ndim == 1:
            hessian = diagonal if start.size > _FEW_VARIABLES else np.diag(diagonal)
        elif (diagonal > given).any():
            hessian = hessian + np.diag(diagonal - given)
        self._hessian, self._slopes, self._rows, self._transposed = hessian, slopes, rows, rows.T
        at_start, sizes = self._images(start), abs(rows)
        self._lower, self._upper, self._kinks = limits.lower - at_start, limits.upper - at_start, -at_start
        self._thresholds, self._has_kinks = limits.thresholds, bool(limits.thresholds.any())
        # A variable that stays at 0 is a sum too: of the steps that its forces would each make it take.
        softness = 1 / diagonal
        terms = np.abs(start) + np.minimum(forces * softness, 1.0) / _GATHERED
        self._terms = np.concatenate([sizes @ terms, terms])
        self._row_norms = np.concatenate([sizes @ np.ones(start.size), np.ones(start.size)])
        squares = sizes.power(2) if sparse.issparse(sizes) else np.square(sizes)
        across = np.concatenate([squares @ softness, softness])
        self._units = 1 / np.where(across > 0, across, 1.0)
        self._penalties = self._units * (_COLD_PENALTY if guess is None else _WARM_PENALTY)
        self._penalties[self._thresholds > 0] *= _KINK_SHARE
        # A variable with next to no curvature, such as an empty column's, must pass forces on to the others.
        stiffest = _WARM_PENALTY / softness.min() / np.where(across > 0, np.square(self._row_norms), 1.0)
        self._highest = np.maximum(self._units * _HIGHEST_PENALTY, stiffest)
        self.multipliers = np.zeros(at_start.size) if guess is None else guess
        self._factor: tuple[Floats, Callable[[Floats], Floats]] | None = None

    def minimise(self, step: Floats, poll: Poll) -> tuple[Floats, int]:
        """Returns also the number of Newton steps."""
        images = self._images(step)
        pieces = self._pieces(images)
        for number in range(1, _MOST_NEWTON_STEPS + 1):
            poll()
            smooth = self._slopes + self._bend(step)
            count = self._rows.shape[0]
            gradient = smooth + self._transposed @ pieces.forces[:count] + pieces.forces[count:]
            direction = self._solver(self._penalties * pieces.is_held)(-gradient)
            moves = self._images(direction)
            ahead = self._pieces(images + moves)
            kept = np.where(pieces.is_held, ahead.places == pieces.places, ahead.forces == pieces.forces)
            if (kept & (ahead.is_held == pieces.is_held)).all():
                return step + direction, number
            slope, curvature = float(smooth @ direction), float(direction @ self._bend(direction))
            share = self._search_line(images, moves, slope, curvature)
            moved = step + share * direction
            if not np.abs(moved - step).max() > _ROUNDING * np.abs(step).max():
                break
            step, images = moved, self._images(moved)
            pieces = self._pieces(images)
        return step, number

    def update_multipliers(self, step: Floats) -> tuple[Floats, Floats]:
        """Returns how far each entry of z is from where its multiplier wants it, and its rounding error."""
        images = self._images(step)
        pieces = self._pieces(images)
        residuals = np.abs(pieces.forces - self.multipliers) / self._penalties
        self.multipliers = pieces.forces
        return residuals, _ROUNDING * (self._terms + self._row_norms * np.abs(step).max())

    def shared_rounding(self, x: Floats) -> Floats:
        """What rows may pass on from the other variables, as far as it would not show in the quadratic."""
        terms = np.maximum(self._terms[-x.size :], np.abs(x))
        roots = np.sqrt(self._units[-x.size :])
        return np.asarray(_ROUNDING * np.minimum(terms.max(), (terms * roots).max() / roots))

    def raise_penalties(self, is_slow: NDArray[np.bool_], growth: float) -> None:
        raised = np.minimum(self._penalties * growth, self._highest)
        # Rows that lean on each other take turns to be slow, so all rise together while that costs no digits.
        is_low = self._penalties < self._units * _WARM_PENALTY * _PENALTY_GROWTH
        if is_slow.any() or is_low.any():
            self._penalties = np.where(is_slow | is_low, raised, self._penalties)

    def _images(self, step: Floats) -> Floats:
        return np.concatenate([self._rows @ step, step])

    def _bend(self, step: Floats) -> Floats:
        return self._hessian * step if self._hessian.ndim == 1 else self._hessian @ step

    def _pieces(self, images: Floats) -> _Pieces:
        free = images + self.multipliers / self._penalties
        sliding: Floats | float = 0.0
        at_kink: NDArray[np.bool_] | bool = False
        if self._has_kinks:
            reach, offsets = self._thresholds / self._penalties, free - self._kinks
            at_kink, sliding = np.abs(offsets) < reach, np.copysign(self._thresholds, offsets)
            free = np.where(at_kink, self._kinks, free - np.copysign(reach, offsets))
        places = np.minimum(np.maximum(free, self._lower), self._upper)
        is_held = (places == self._lower) | (places == self._upper) | at_kink
        forces = np.where(is_held, self.multipliers + self._penalties * (images - places), sliding)
        return _Pieces(forces, is_held, places)

    def _search_line(self, images: Floats, moves: Floats, slope: float, curvature: float) -> float:
        """The best share, up to 1, of a direction. Along it the derivative is piecewise linear."""

        def derivative(share: float) -> float:
            return slope + share * curvature + float(self._pieces(images + share * moves).forces @ moves)

        corners = np.array([self._lower, self._upper])
        if self._has_kinks:
            corners, reach = np.vstack([corners, self._kinks]), self._thresholds / self._penalties
            corners = np.vstack([corners - reach, corners + reach])
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            inner = (corners - images - self.multipliers / self._penalties) / moves
        shares = [0.0, *np.sort(inner[(inner > 0) & (inner < 1)]).tolist(), 1.0]
        after = bisect.bisect_left(shares, 0.0, lo=1, key=derivative)
        if after == len(shares):
            return 1.0
        low, high = shares[after - 1 : after + 1]
        falling, rising = derivative(low), derivative(high)
        return low + (high - low) * falling / (falling - rising) if falling < 0 else low

    def _solver(self, weights: Floats) -> Callable[[Floats], Floats]:
        """Solves with H + C' diag(weights) C, where C is A above the identity."""
        if self._factor is None or not np.array_equal(weights, self._factor[0]):
            count = self._rows.shape[0]
            held = np.flatnonzero(weights[:count])
            factorise = _diagonal_solver if self._hessian.ndim == 1 else _dense_solver
            self._factor = weights, factorise(self._hessian, self._rows[held], weights[held], weights[count:])
        return self._factor[1]


def _dense_solver(hessian: Floats, rows: Any, weights: Floats, shift: Floats) -> Callable[[Floats], Floats]:
    if sparse.issparse(rows):
        matrix = hessian + (rows.T @ rows.multiply(weights[:, None])).toarray()
    else:
        scaled = rows * np.sqrt(weights)[:, None]
        matrix = hessian + scaled.T @ scaled
    return cholesky_solver(matrix, shift)


def cholesky_solver(matrix: Floats, shift: Floats | float = 0.0) -> Callable[[Floats], Floats]:
    """Solves with a semidefinite matrix plus a diagonal `shift`, and as little more as rounding demands."""
    diagonal = matrix.diagonal() + shift
    for jitter in _ROUNDING * 100.0 ** np.arange(9):
        trial = matrix.copy()
        np.fill_diagonal(trial, diagonal * (1 + jitter))
        factor, failure = linalg.lapack.dpotrf(trial.T, lower=True, overwrite_a=True, clean=False)
        if not failure:
            return lambda right: linalg.lapack.dpotrs(factor, right, lower=True)[0]
    return np.zeros_like  # the matrix holds NaN, so there is no step to take


def _diagonal_solver(
    diagonal: Floats, rows: Any, weights: Floats, shift: Floats
) -> Callable[[Floats], Floats]:
    """Short rows go into a sparse factor, and long ones, which would fill it, into Woodbury's identity."""
    scale = 1 / np.sqrt(diagonal + shift)
    if sparse.issparse(rows):
        scaled = sparse.diags(np.sqrt(weights)) @ rows @ sparse.diags(scale)
        is_long = np.diff(scaled.indptr) > _LONG_ROW * scale.size**0.5
        solve, long = _sparse_solver(scaled[~is_long]), scaled[is_long].toarray()
    else:
        solve, long = np.asarray, np.sqrt(weights)[:, None] * rows * scale
    if not long.size:
        return lambda right: scale * solve(scale * right)
    responses = solve(long.T)
    solve_long = cholesky_solver(long @ responses, 1.0)

    def solve_all(right: Floats) -> Floats:
        plain = solve(scale * right)
        return np.asarray(scale * (plain - responses @ solve_long(long @ plain)))

    return solve_all


def _sparse_solver(rows: Any) -> Callable[[Floats], Floats]:
    """Solves with I + rows' rows, by the augmented system."""
    count, size = rows.shape
    if not count:
        return np.asarray
    blocks = [[sparse.identity(size), rows.T], [rows, -sparse.identity(count)]]
    # The system is quasi-definite, so any symmetric order of the pivots will do.
    factor = splu(sparse.bmat(blocks, "csc"), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return lambda right: factor.solve(np.concatenate([right, np.zeros((count, *right.shape[1:]))]))[:size]
