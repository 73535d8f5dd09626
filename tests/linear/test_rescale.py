"""The step along w, against the quadratic model written out densely."""

import numpy as np
import pytest
from scipy import optimize, sparse

import jaguar
from jaguar_c.prox_newton.penalty import Coupling, Penalty
from jaguar_c.prox_newton.rescale import rescale

ROWS, FEATURES = 60, 7


class DenseModel:
    """A model whose minimum along `w` lies at about `best_scale` times `w`."""

    def __init__(self, l1, has_intercept, best_scale=1.01):
        rng = np.random.default_rng(0)
        self.X = np.c_[rng.normal(1, 1, (ROWS, FEATURES)), np.ones((ROWS, int(has_intercept)))]
        self.w = rng.normal(size=self.X.shape[1])
        self.w[[1, 4]] = 0
        self.l1, self.l2, self.weights = l1, 0.05, rng.uniform(0, 2, FEATURES)
        self.curvatures = rng.uniform(0.5, 2, ROWS)
        self.predictions = self.X @ (self.w + rng.normal(0, 0.1, self.w.size))
        self.slopes = self.curvatures * (self.predictions - best_scale * self.X @ self.w)
        if has_intercept:  # a sweep leaves it at its best
            residual = self.slopes + self.curvatures * (self.X @ self.w - self.predictions)
            self.slopes -= self.curvatures * residual.sum() / self.curvatures.sum()

    def __call__(self, w):
        shift, features = self.X @ w - self.predictions, w[:FEATURES]
        penalty = self.weights @ (self.l1 * np.abs(features) + self.l2 * features**2 / 2)
        return self.slopes @ shift + self.curvatures @ shift**2 / 2 + penalty

    def rescaled(self, support=None, least_gain=0, lower=None, upper=None, coupling=Coupling.NONE):
        penalty = Penalty(FEATURES, self.l1, self.l2, self.weights, lower, upper, coupling)
        w, shift = self.w.copy(), self.X @ self.w - self.predictions
        gain = rescale(penalty, w, support, self.predictions, self.slopes, self.curvatures, shift, least_gain)
        np.testing.assert_allclose(self.predictions + shift, self.X @ w, atol=1e-12)
        return w, gain


@pytest.mark.parametrize("support", [None, np.array([0, 2, 3, 5, 6], dtype=np.int64)])
@pytest.mark.parametrize("has_intercept", [False, True])
@pytest.mark.parametrize("l1", [0, 0.03])
@pytest.mark.parametrize("best_scale", [0.99, 1.01])
def test_it_finds_the_best_scale_and_intercept(best_scale, l1, has_intercept, support):
    model = DenseModel(l1, has_intercept, best_scale)
    intercept = np.arange(model.w.size) >= FEATURES
    best = optimize.minimize(lambda t: model(t[0] * model.w + t[1] * intercept), [1, 0], method="Powell")
    w, gain = model.rescaled(support)
    assert gain > 1e-4
    assert gain == pytest.approx(model(model.w) - model(w), rel=1e-7)
    assert model(w) <= best.fun + 1e-12
    np.testing.assert_allclose(w, best.x[0] * model.w + best.x[1] * intercept, atol=1e-4)


@pytest.mark.parametrize(
    ("best_scale", "settings"),
    [
        (1.5, {}),
        (np.nan, {}),
        (1.01, {"least_gain": 10}),
        (1.01, {"coupling": Coupling.SQUARES}),
        (1.01, {"lower": np.full(FEATURES, -9.0), "upper": np.full(FEATURES, 9.0)}),
    ],
)
def test_it_declines_what_is_long_useless_or_constrained(best_scale, settings):
    model = DenseModel(0, False, best_scale)
    w, gain = model.rescaled(**settings)
    assert gain == 0
    np.testing.assert_array_equal(w, model.w)


def test_it_saves_sweeps_on_tall_data():
    rng = np.random.default_rng(0)
    X = sparse.random(100_000, 4000, density=0.004, format="csr", random_state=rng, data_rvs=np.ones)
    X.data *= rng.choice([-0.25, 0.25], X.nnz)
    y = 3 * (X @ rng.normal(size=X.shape[1])) + rng.logistic(size=X.shape[0]) > 0
    settings = {"alpha": 1e-6, "l1_ratio": 1, "seed": 0}
    # Bounds that are never reached rule the step out.
    model, plain = jaguar.fit(X, y, **settings), jaguar.fit(X, y, bounds=(-1e3, 1e3), **settings)
    assert model.n_iter[0] < plain.n_iter[0]
    assert model.objective == pytest.approx(plain.objective, rel=1e-7)
