"""Optima of small problems under any constraints, by a primal-dual barrier method with analytic derivatives.

It uses none of jaguar's solvers. The variables are the weights and intercepts, a ceiling on each abs(weight),
and a ceiling on each row's loss if that is piecewise linear. The feasible set needs an interior.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from barrier import LOSSES
from convex_sets import limits_of, miss
from scipy import linalg, optimize, special

import jaguar

# Each of these losses is the largest of some lines, given as (slope, value at 0).
PIECES = {
    "hinge": lambda y: [(-y, 1 + 0 * y), (0 * y, 0 * y)],
    jaguar.Pinball(0.3): lambda y: [(0 * y - 0.3, 0.3 * y), (0 * y + 0.7, -0.7 * y)],
    "insensitive": lambda y: [(0 * y - 1, y - 0.3), (0 * y, 0 * y), (0 * y + 1, -y - 0.3)],
}
# A ridge of this many times the barrier's weight keeps the iterates finite along flat directions.
RIDGE = 1e-2


def row_losses(loss, y, z):
    if loss == "multinomial":
        return special.logsumexp(z, axis=1) - z[np.arange(y.size), y.astype(int)]
    if loss in PIECES:
        return np.max([slope * z + height for slope, height in PIECES[loss](y)], axis=0)
    return LOSSES[loss](y, z, 0)[0]


class Optimum(NamedTuple):
    value: float
    coef: np.ndarray
    is_zero: np.ndarray  # whether the L1 term holds the weight at 0 with a tenth of its strength to spare


@dataclass
class Problem:
    """The fields are arguments of `jaguar.fit`."""

    X: np.ndarray
    y: np.ndarray
    loss: object
    alpha: float = 1e-4
    l1_ratio: float = 0.0
    penalty_weight: np.ndarray | None = None
    fit_intercept: bool = True
    sample_weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    constraint: object = None
    bounds: object = None

    @property
    def outputs(self):
        return int(self.y.max()) + 1 if self.loss == "multinomial" else 1

    @property
    def strengths(self):
        return self.alpha * (np.ones(self.X.shape[1]) if self.penalty_weight is None else self.penalty_weight)

    @property
    def shares(self):
        weights = np.ones(self.y.size) if self.sample_weight is None else self.sample_weight
        return weights / weights.sum()

    def predictions(self, coef, intercept):
        z = self.X @ coef.T + intercept
        return (z if self.outputs > 1 else z[:, 0]) + (0 if self.offset is None else self.offset)

    def value(self, coef, intercept):
        kept = self.shares > 0
        losses = row_losses(self.loss, self.y[kept], self.predictions(coef, intercept)[kept])
        penalties = self.l1_ratio * np.abs(coef) + (1 - self.l1_ratio) * coef**2 / 2
        return float(self.shares[kept] @ losses + (penalties @ self.strengths).sum())

    def miss(self, coef):
        return max(miss(w, self.constraint, self.bounds) for w in coef)

    def optimum(self):
        with np.errstate(all="ignore"):
            return _Program(self).solve()

    def cold_value(self):
        """At the feasible weights nearest 0, with the best intercept."""
        m, d = self.X.shape
        nearest = Problem(np.zeros((1, d)), np.zeros(1), "squared_error", 1.0, fit_intercept=False)
        w = replace(nearest, constraint=self.constraint, bounds=self.bounds).optimum().coef
        coef = np.repeat(w, self.outputs, axis=0)
        alone = Problem(np.zeros((m, 1)), self.y, self.loss, 1.0, 0.0, None, self.fit_intercept)
        alone.sample_weight, alone.offset = self.sample_weight, self.predictions(coef, 0.0)
        return self.value(coef, 0.0) - alone.value(0 * coef[:, :1], 0.0) + alone.optimum().value

    def has_optimum(self):
        return _Program(self).is_attained()


class _Program:
    """`rows @ v <= limits`, `flats @ v == levels`, and for each output perhaps a ball on its ceilings."""

    def __init__(self, problem):
        kept = problem.shares > 0
        self.problem, self.y, self.shares = problem, problem.y[kept], problem.shares[kept]
        (m, d), outputs = problem.X[kept].shape, problem.outputs
        width, pieces = 2 * d + 1, PIECES[problem.loss](self.y) if problem.loss in PIECES else []
        axes = np.eye(outputs * width + m * bool(pieces))
        blocks, to_losses = axes[: outputs * width].reshape(outputs, width, -1), axes[outputs * width :]
        self.to_w, self.to_abs = blocks[:, :d], blocks[:, d:-1]
        self.to_b = blocks[:, -1] * problem.fit_intercept
        self.to_z = (problem.X[kept] @ self.to_w + self.to_b[:, None]).transpose(1, 0, 2)
        self.offset = problem.predictions(np.zeros((outputs, d)), 0.0)[kept].reshape(m, outputs)
        self.costs = problem.l1_ratio * problem.strengths @ self.to_abs.sum(axis=0)
        self.costs += self.shares @ to_losses if pieces else 0
        self.ridge = (1 - problem.l1_ratio) * problem.strengths @ self.to_w.sum(axis=0)

        A, lower, upper, self.ball = limits_of(problem.constraint, problem.bounds, d)
        A = np.vstack(A @ blocks[:, :-1])
        lower, upper = np.tile(lower, outputs), np.tile(upper, outputs)
        is_flat = lower == upper
        self.flats, self.levels = A[is_flat], lower[is_flat]
        sides = [(np.vstack(sign * self.to_w - self.to_abs), np.zeros(outputs * d)) for sign in (1, -1)]
        sides += [(A[~is_flat], upper[~is_flat]), (-A[~is_flat], -lower[~is_flat])]
        for slope, height in pieces:
            sides.append((slope[:, None] * self.to_z[:, 0] - to_losses, -height - slope * self.offset[:, 0]))
        rows, limits = (np.concatenate(part) for part in zip(*sides, strict=True))
        self.rows, self.limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]

    def is_attained(self):
        """False if some row's loss falls for ever along a direction that costs nothing."""
        problem, to_z, y = self.problem, self.to_z, self.y
        if problem.loss == "logistic":
            falling, still = y[:, None] * to_z[:, 0], to_z[:0, 0]
        elif problem.loss == "multinomial":
            falling, still = np.vstack(to_z[np.arange(y.size), y.astype(int), None] - to_z), to_z[:0, 0]
        elif problem.loss in ("poisson", jaguar.Tweedie(1.5)):
            falling, still = -to_z[y == 0, 0], to_z[y > 0, 0]
        else:
            return True
        held = np.vstack(self.to_w[:, (problem.strengths > 0) | bool(self.ball)])
        rows, flats = np.vstack([self.rows, -falling]), np.vstack([self.flats, still, held])
        found = optimize.linprog(-falling.sum(axis=0), rows, 0 * rows[:, 0], flats, 0 * flats[:, 0], (-1, 1))
        return found.fun > -1e-7

    def solve(self):
        basis = linalg.null_space(self.flats) if self.levels.size else np.eye(self.costs.size)
        v = self._inside(basis)
        slacks, duals = self.limits - self.rows @ v, None
        for mu in np.geomspace(1, 1e-13, 11):
            for _ in range(100):
                room, normals, bends = self._ball(v)
                all_slacks, normals = np.append(slacks, room), np.vstack([self.rows, normals])
                central = mu / all_slacks
                duals = central if duals is None else np.clip(duals, central / 1e4, central * 1e4)
                gradient, root = self._derivatives(v, mu)
                gradient += central @ normals
                diagonal = self.ridge + RIDGE * mu + duals[slacks.size :] @ bends
                root = np.vstack(
                    [root, np.sqrt(duals / all_slacks)[:, None] * normals, np.diag(diagonal**0.5)]
                )
                step = basis @ _newton_step(root @ basis, gradient @ basis)
                rates, decrement = normals @ step, -gradient @ step
                length = self._search_line(v, step, slacks, rates[: slacks.size], decrement, mu)
                v, slacks = v + length * step, slacks - length * rates[: slacks.size]
                change = central - duals + duals / all_slacks * rates
                duals = duals + _longest(duals, -change) * change
                if decrement < mu or not length:
                    break
        coef, problem = self.to_w @ v, self.problem
        thresholds = problem.l1_ratio * problem.strengths
        spare = duals[: 2 * coef.size].reshape(2, *coef.shape).min(axis=0)
        is_zero = (thresholds > 0) & (spare > thresholds / 20) & (np.abs(coef) < 1e-8)
        return Optimum(problem.value(coef, self.to_b @ v), coef, is_zero)

    def _inside(self, basis):
        """The point nearest 0 with a margin to the limits, by its dual. An L1 ball is in any other."""
        rows, limits, start = self.rows, self.limits, linalg.pinv(self.flats) @ self.levels
        if self.ball:
            rows = np.vstack([rows, self.to_abs.sum(axis=1)])
            limits = np.append(limits, [self.ball[1]] * self.problem.outputs)
        for margin in 10.0 ** np.arange(-2, -7, -1):
            system = -np.vstack([(rows @ basis).T, limits - rows @ start - margin * np.abs(rows).max(axis=1)])
            last = np.eye(len(system))[-1]
            residual = system @ optimize.nnls(system, last, maxiter=10**5)[0] - last
            v = start - basis @ residual[:-1] / residual[-1]
            if residual[-1] < -1e-9 and (rows @ v < limits).all():
                return v
        raise AssertionError("the set has no interior")

    def _ball(self, v):
        """For each output the room in the ball, and the gradient and diagonal Hessian of what uses it up."""
        if not self.ball:
            return np.empty(0), np.empty((0, v.size)), np.empty((0, v.size))
        p, radius = self.ball
        sizes = self.to_abs @ v / radius
        terms = p * sizes ** (p - 1) / radius, p * (p - 1) * sizes ** (p - 2) / radius**2
        return 1 - (sizes**p).sum(axis=1), *(np.einsum("kj,kjv->kv", term, self.to_abs) for term in terms)

    def _derivatives(self, v, mu):
        """The gradient without the barrier, and a matrix whose Gram matrix is the loss's Hessian."""
        gradient, loss = self.costs + (self.ridge + RIDGE * mu) * v, self.problem.loss
        if loss in PIECES:
            return gradient, np.empty((0, v.size))
        z = self.to_z @ v + self.offset
        if loss == "multinomial":
            chances = special.softmax(z, axis=1)
            slopes, curvatures = chances - np.eye(z.shape[1])[self.y.astype(int)], chances
            rows = self.to_z - np.einsum("ik,ikv->iv", chances, self.to_z)[:, None]
        else:
            (_, slopes, curvatures), rows = LOSSES[loss](self.y[:, None], z, mu), self.to_z
        gradient += np.einsum("ik,ikv", self.shares[:, None] * slopes, self.to_z)
        return gradient, np.vstack(
            np.sqrt(self.shares[:, None] * curvatures.reshape(z.shape))[..., None] * rows
        )

    def _merit(self, v, slacks, mu):
        value, loss = self.costs @ v + (self.ridge + RIDGE * mu) @ v**2 / 2, self.problem.loss
        if loss not in PIECES:
            z = self.to_z @ v + self.offset
            value += self.shares @ row_losses(loss, self.y, z if loss == "multinomial" else z[:, 0])
        return value - mu * np.log(np.append(slacks, self._ball(v)[0])).sum()

    def _search_line(self, v, step, slacks, rates, decrement, mu):
        before = self._merit(v, slacks, mu)
        for length in _longest(slacks, rates) * 0.5 ** np.arange(60):
            rise = self._merit(v + length * step, slacks - length * rates, mu) - before
            if rise <= 1e-15 * abs(before) - length * decrement / 100:
                return length
        return 0.0


def _newton_step(root, gradient):
    """By a QR factor, since the Hessian itself would lose the digits of all but the active limits."""
    return -linalg.cho_solve((np.linalg.qr(root, mode="r"), False), gradient, check_finite=False)


def _longest(positive, rates):
    return 0.99 / max((rates / positive).max(), 0.99)
