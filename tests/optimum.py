"""Optima by SciPy's SLSQP, from analytic derivatives of a smooth reformulation."""

import numpy as np
import reference
from scipy import optimize, sparse, special

import jaguar

SLOPES = {
    "logistic": lambda y, z: -y * special.expit(-y * z),
    "squared_hinge": lambda y, z: -2 * y * np.maximum(0, 1 - y * z),
    "squared_error": lambda y, z: z - y,
    "poisson": lambda y, z: np.exp(z) - y,
    jaguar.Huber(0.7): lambda y, z: np.clip(z - y, -0.7, 0.7),
}
# Each is the larger of two lines through (y, 0), with these slopes.
LINES = {"hinge": lambda y: (-y, 0 * y), jaguar.Pinball(0.3): lambda y: (0 * y - 0.3, 0 * y + 0.7)}


def optimum(X, y, loss, constraint=None, bounds=None, alpha=1e-4, l1_ratio=0.0, **settings):
    """The weights. The variables are those of standardised columns, split in two signs, and row losses."""
    X = X.toarray() if sparse.issparse(X) else X
    (m, d), has_intercept = X.shape, settings.get("fit_intercept", False)
    shares = settings.get("sample_weight", np.ones(m)) / np.sum(settings.get("sample_weight", m))
    strength = alpha * settings.get("penalty_weight", np.ones(d))
    means = X.mean(axis=0) * has_intercept
    scales = np.sqrt(np.mean((X - means) ** 2, axis=0) + 1e-12)
    size = 2 * d + 1 + m * (loss in LINES)
    to_w = np.eye(d, size) / scales[:, None] - np.eye(d, size, d) / scales[:, None]
    to_z = (X - means) @ to_w + has_intercept * np.eye(1, size, 2 * d)
    to_losses = np.eye(m, size, 2 * d + 1)

    def value_and_gradient(v):
        w, z = to_w @ v, to_z @ v
        l1, ridge = l1_ratio * strength @ abs(to_w), (1 - l1_ratio) * strength * w
        value, gradient = l1 @ v + ridge @ w / 2, l1 + ridge @ to_w
        if loss in LINES:
            return value + shares @ to_losses @ v, gradient + shares @ to_losses
        return value + shares @ reference.LOSSES[loss](y, z), gradient + (shares * SLOPES[loss](y, z)) @ to_z

    limits = [
        optimize.LinearConstraint(to_losses - slope[:, None] * to_z, -slope * y)
        for slope in (LINES[loss](y) if loss in LINES else ())
    ]
    lower, upper = bounds or (-np.inf, np.inf)
    lower = max(lower, 0) if isinstance(constraint, jaguar.Simplex) else lower
    if isinstance(constraint, jaguar.Simplex):
        limits.append(optimize.LinearConstraint(to_w.sum(axis=0), constraint.total, constraint.total))
    elif isinstance(constraint, jaguar.L1Ball):
        limits.append(optimize.LinearConstraint(abs(to_w).sum(axis=0), ub=constraint.radius))
    elif constraint is not None:
        square, slope = (lambda v: (to_w @ v) @ (to_w @ v)), (lambda v: 2 * (to_w @ v) @ to_w)
        limits.append(optimize.NonlinearConstraint(square, -np.inf, constraint.radius**2, jac=slope))
    ranges = [(max(lower, 0) * s, max(upper, 0) * s) for s in scales]
    ranges += [(max(-upper, 0) * s, max(-lower, 0) * s) for s in scales]
    v = optimize.minimize(
        value_and_gradient,
        np.zeros(size),
        jac=True,
        method="SLSQP",
        bounds=ranges + [(None, None)] * (size - 2 * d),
        constraints=limits,
        options={"ftol": 1e-14, "maxiter": 2000},
    ).x
    w = to_w @ v
    return np.append(w, v[2 * d] - means @ w) if has_intercept else w


def excess(w, constraint, bounds=None):
    """How far the features' weights are outside a set and bounds."""
    lower, upper = bounds or (-np.inf, np.inf)
    outside = max(np.max(lower - w), np.max(w - upper), 0)
    if isinstance(constraint, jaguar.Simplex):
        return max(outside, -w.min(), abs(w.sum() / constraint.total - 1))
    if constraint is None:
        return outside
    order = {jaguar.L1Ball: 1, jaguar.L2Ball: 2}.get(type(constraint)) or constraint.p
    return max(outside, np.linalg.norm(w, order) / constraint.radius - 1)
