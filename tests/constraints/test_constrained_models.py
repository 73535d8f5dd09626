"""Linear models under linear constraints and with the corrective step, against SLSQP with true gradients."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import reference
from convex_sets import KOfThem, KSparse, Ordered, random_rows
from optimum import LINES, SLOPES
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint

import jaguar
from jaguar import Monotone
from jaguar._linear.constrained import polyhedral

D = 8
ORDER = np.diff(np.eye(D), axis=0)
PENALTIES = {"ridge": (1e-2, 0.0), "l1": (2e-2, 1.0), "elastic": (2e-2, 0.5), "none": (0.0, 0.0)}


def make_data(loss, rng, m=50, d=D):
    X = rng.normal(size=(m, d)) * rng.uniform(0.3, 2, d) + rng.normal(size=d) / 2
    z = X @ rng.normal(size=d) / 3
    if loss == "poisson":
        return X, rng.poisson(np.exp(z / 2)).astype(float)
    return X, np.sign(z - z.mean() + rng.normal(size=m)) if "hinge" in str(
        loss
    ) or loss == "logistic" else z + 2


def least_value(X, y, loss, alpha, l1_ratio, limits, weights=None):
    """The variables are w's two signs, the intercept and any kinked losses. `limits` are on (w, |w|)."""
    (m, d), is_kinked = X.shape, loss in LINES
    size, shares = (
        2 * d + 1 + m * is_kinked,
        np.full(m, 1 / m) if weights is None else weights / weights.sum(),
    )
    to_w, to_abs = np.eye(d, size) - np.eye(d, size, d), np.eye(d, size) + np.eye(d, size, d)
    to_z, to_losses = X @ to_w + np.eye(1, size, 2 * d), np.eye(m, size, 2 * d + 1)

    def value_and_gradient(v):
        w, z, l1 = to_w @ v, to_z @ v, alpha * l1_ratio * to_abs.sum(axis=0)
        value, gradient = l1 @ v + alpha * (1 - l1_ratio) * w @ w / 2, l1 + alpha * (1 - l1_ratio) * w @ to_w
        if is_kinked:
            return value + shares @ to_losses @ v, gradient + shares @ to_losses
        return value + shares @ reference.LOSSES[loss](y, z), gradient + (shares * SLOPES[loss](y, z)) @ to_z

    rows = [
        LinearConstraint(to_losses - g[:, None] * to_z, -g * y) for g in (LINES[loss](y) if is_kinked else ())
    ]
    for limit in limits:
        A = limit.A @ np.vstack([to_w, to_abs])[: limit.A.shape[1]]
        kinds = limit.lb == limit.ub, limit.lb < limit.ub
        rows += [LinearConstraint(A[at], limit.lb[at], limit.ub[at]) for at in kinds if at.any()]
    bounds = [(0, None)] * (2 * d) + [(None, None)] * (size - 2 * d)
    options = {"jac": True, "bounds": bounds, "constraints": rows, "options": {"ftol": 1e-13, "maxiter": 500}}
    return optimize.minimize(value_and_gradient, np.zeros(size), method="SLSQP", **options).fun


def check(model, least, loss, is_bounded):
    """The model is as good as the reference, and the bound lies just below."""
    tolerance = 3e-4 if loss in LINES else 1e-7
    assert model.status == jaguar.Status.CONVERGED
    assert least - 1e-8 <= model.objective[0] <= least + tolerance
    assert model.lower_bound[0] <= least + 1e-10
    assert model.lower_bound[0] > least - tolerance**0.5 or not is_bounded


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", [*SLOPES, *LINES], ids=str)
def test_every_loss_and_penalty_under_linear_constraints(loss, penalty):
    rng, (alpha, l1_ratio) = np.random.default_rng(len(str(loss) + penalty)), PENALTIES[penalty]
    X, y = make_data(loss, rng)
    rows, inside = random_rows(6, D, rng, equalities=1, density=0.6)
    order, weights = np.argsort(inside)[:4], rng.uniform(0, 2, y.size)
    options = {"alpha": alpha, "l1_ratio": l1_ratio, "sample_weight": weights, "bounds": (-0.4, None)}
    model = jaguar.fit(X, y, loss, constraint=[rows, Monotone(order)], **options)
    w = model.coef[0]
    assert (np.diff(w[order]) >= 0).all()
    assert w.min() >= -0.4
    assert max((rows.lb - rows.A @ w).max(), (rows.A @ w - rows.ub).max()) < 1e-12
    limits = [rows, LinearConstraint(np.diff(np.eye(D)[order], axis=0), 0), LinearConstraint(np.eye(D), -0.4)]
    check(model, least_value(X, y, loss, alpha, l1_ratio, limits, weights), loss, alpha > 0)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("constraint", [Monotone(range(D)), Ordered(50.0)], ids=["linear", "own"])
def test_a_loss_of_ones_own(constraint, loss):
    X, y = make_data(loss, np.random.default_rng(0))
    model = jaguar.fit(X, y, reference.LOSSES[loss], alpha=1e-2, constraint=constraint)
    check(model, least_value(X, y, loss, 1e-2, 0.0, [LinearConstraint(ORDER, 0)]), loss, True)


def test_a_simplex_in_a_list_proves_a_bound_with_no_penalty():
    X, y = make_data("squared_error", np.random.default_rng(0))
    model = jaguar.fit(X, y, "squared_error", alpha=0, constraint=[jaguar.Simplex(), Monotone(range(3))])
    limits = [LinearConstraint(np.ones(D), 1, 1), LinearConstraint(np.vstack([np.eye(D), ORDER[:2]]), 0)]
    check(model, least_value(X, y, "squared_error", 0.0, 0.0, limits), "squared_error", True)


SETS = {
    "ordered": (Ordered(0.2), [LinearConstraint(ORDER, 0), LinearConstraint(np.eye(D), -0.2, 0.2)]),
    "sparse": (
        KSparse(3, 0.15),
        [LinearConstraint(np.eye(D), -0.15, 0.15), LinearConstraint(np.repeat([0, 1], D), ub=0.45)],
    ),
    "flat": (KOfThem(1), [LinearConstraint(np.eye(D), 0), LinearConstraint(np.ones(D), 1, 1)]),
}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", ["logistic", "poisson", "hinge"])
@pytest.mark.parametrize("name", SETS)
def test_the_corrective_step_on_a_set_of_ones_own(name, loss, penalty):
    (own, limits), (alpha, l1_ratio) = SETS[name], PENALTIES[penalty]
    X, y = make_data(loss, np.random.default_rng(len(name + loss + penalty)))
    model = jaguar.fit(X, y, loss, constraint=own, alpha=alpha, l1_ratio=l1_ratio)
    assert (model.settings["method"], model.settings["step"]) == ("frank-wolfe", "corrective")
    assert own.miss(model.coef[0]) < 1e-12
    check(model, least_value(X, y, loss, alpha, l1_ratio, limits), loss, True)


@pytest.mark.parametrize("shape", [(60, 20), (100, 3000)])
@pytest.mark.parametrize("p", [1.3, 3])
def test_the_corrective_step_closes_the_true_gap_on_an_lp_ball(p, shape):
    (X, y), ball = make_data("logistic", np.random.default_rng(0), *shape), jaguar.LpBall(p, 0.2)
    model = jaguar.fit(X, y, constraint=ball, alpha=0, fit_intercept=False)
    w = model.coef[0]
    gradient = X.T @ SLOPES["logistic"](y, X @ w) / y.size
    assert np.linalg.norm(w, p) <= 0.2 * (1 + 1e-12)
    assert gradient @ (w - ball.lmo(gradient)) < 1e-6


@pytest.mark.parametrize("radius", [0.3, 30])
def test_an_l1_penalty_on_a_curved_set_gives_exact_zeros_in_few_vertices(radius):
    (X, y), ball, calls = (
        make_data("logistic", np.random.default_rng(0), 80, 20),
        jaguar.LpBall(3, radius),
        [],
    )
    own = SimpleNamespace(lmo=lambda g: calls.append(g) or ball.lmo(g))
    for constraint in (ball, own):
        w = jaguar.fit(X, y, constraint=constraint, alpha=0.05, l1_ratio=1, fit_intercept=False).coef[0]
        slopes = X.T @ SLOPES["logistic"](y, X @ w) / y.size
        pulls = slopes - np.clip(slopes, -0.05, 0.05)
        assert slopes @ w + 0.05 * np.abs(w).sum() + radius * np.linalg.norm(pulls, 1.5) < 1e-5
        assert np.count_nonzero(w) == np.count_nonzero(np.abs(slopes) > 0.0499) < 20
    assert len(calls) < 1000


@pytest.mark.parametrize("penalty", ["ridge", "l1"])
@pytest.mark.parametrize("most_together", [4, 1], ids=["few touched", "many touched"])
def test_wide_data_is_solved_by_blocks(most_together, penalty, monkeypatch):
    monkeypatch.setattr(polyhedral, "_MOST_TOGETHER", most_together)
    (X, y), (alpha, l1_ratio) = make_data("logistic", np.random.default_rng(3)), PENALTIES[penalty]
    total = LinearConstraint(np.eye(D)[:3].sum(axis=0), 1, 1)
    options = {"alpha": alpha, "l1_ratio": l1_ratio, "bounds": (-0.1, None)}
    model = jaguar.fit(sparse.csr_matrix(X), y, constraint=[total, Monotone(range(3))], **options)
    limits = [total, LinearConstraint(ORDER[:2], 0), LinearConstraint(np.eye(D), -0.1)]
    check(model, least_value(X, y, "logistic", alpha, l1_ratio, limits), "logistic", True)


def test_a_constraint_holds_on_columns_that_are_empty():
    rng = np.random.default_rng(0)
    X = sparse.hstack([rng.normal(size=(200, 2)), sparse.csr_matrix((200, 100_000))], "csr")
    y = X[:, :2] @ [1.0, 3.0]
    w = jaguar.fit(X, y, "squared_error", alpha=1e-9, constraint=Monotone([0, 77, 1, 99_999])).coef[0]
    np.testing.assert_allclose(w[[0, 77, 1, 99_999]], [1, 1, 3, 3], atol=1e-5)
    assert np.count_nonzero(w) == 4


def test_a_thousand_rows():
    rng = np.random.default_rng(0)
    X, y = make_data("logistic", rng, 300, 30)
    rows, _ = random_rows(1200, 30, rng, equalities=3)
    model = jaguar.fit(X, y, constraint=rows, alpha=1e-3)
    images = rows.A @ model.coef[0]
    assert max((rows.lb - images).max(), (images - rows.ub).max()) < 1e-11
    check(model, least_value(X, y, "logistic", 1e-3, 0.0, [rows]), "logistic", True)


@pytest.mark.parametrize("constraint", [Monotone(range(D)), Ordered(0.2)], ids=["linear", "own"])
class TestRuns:
    X, y = make_data("logistic", np.random.default_rng(1))

    def solve(self, constraint, **options):
        problem = jaguar.LinearProblem(
            self.X, self.y, alpha=1e-2, fit_intercept=True, **options.pop("own", {})
        )
        return jaguar.minimize(problem, constraint=constraint, seed=0, **options)

    def test_an_early_end_is_feasible_and_no_success(self, constraint):
        least = self.solve(constraint).fun
        for rounds in (0, 1):
            early = self.solve(constraint, max_iter=rounds)
            assert not early.success
            assert early.lower_bound <= least < early.fun
            assert (np.diff(early.x[:D]) >= 0).all()

    def test_a_checkpoint_goes_on_with_the_same_run(self, constraint, tmp_path):
        self.solve(constraint, max_iter=2, checkpoint=tmp_path / "run")
        resumed, whole = self.solve(constraint, checkpoint=tmp_path / "run"), self.solve(constraint)
        np.testing.assert_allclose(resumed.x, whole.x, atol=1e-12)
        assert resumed.nit == whole.nit

    def test_noise(self, constraint):
        noisy = self.solve(constraint, own={"noise": jaguar.Gaussian(1e-6)}, max_evals=600)
        assert noisy.fun == pytest.approx(self.solve(constraint).fun, abs=1e-5)
        assert (np.diff(noisy.x[:D]) >= 0).all()

    def test_a_warm_start_from_outside(self, constraint):
        free, cold = jaguar.fit(self.X, self.y), jaguar.fit(self.X, self.y, constraint=constraint)
        warm = jaguar.fit(self.X, self.y, constraint=constraint, warm_start=free)
        np.testing.assert_allclose(warm.coef, cold.coef, atol=1e-4)

    def test_each_of_several_classes_keeps_to_it(self, constraint, tmp_path):
        model = jaguar.fit(self.X, np.arange(self.y.size) % 3, constraint=constraint, n_jobs=2)
        assert (np.diff(model.coef) >= 0).all()
        model.save(tmp_path / "model")
        assert jaguar.LinearModel.load(tmp_path / "model").settings == model.settings

    def test_an_estimator_takes_it(self, constraint):
        clone = pytest.importorskip("sklearn.base").clone
        from jaguar.sklearn import JaguarClassifier

        estimator = pickle.loads(pickle.dumps(clone(JaguarClassifier(constraint=constraint))))
        assert (np.diff(estimator.fit(self.X, self.y).coef_) >= 0).all()


def test_the_papers_frank_wolfe_takes_bounded_linear_constraints():
    X, y = make_data("logistic", np.random.default_rng(1))
    options = {"constraint": Monotone(range(D)), "bounds": (-0.2, 0.2), "alpha": 0, "tol": 0}
    model = jaguar.fit(X, y, method="frank-wolfe", max_iter=200, seed=0, **options)
    least = least_value(X, y, "logistic", 0, 0, SETS["ordered"][1])
    assert least - 0.1 < model.lower_bound[0] <= least <= model.objective[0] < least + 0.01


def test_a_checkpoint_from_before_the_corrective_step_goes_on_as_the_papers(tmp_path):
    from jaguar._base.archive import read_archive, write_archive

    problem, path = jaguar.LinearProblem(*make_data("logistic", np.random.default_rng(1))), tmp_path / "run"
    options = {"constraint": jaguar.LpBall(3), "seed": 0, "tol": 0}
    jaguar.minimize(problem, method="frank-wolfe", max_iter=20, checkpoint=path, **options)
    with pytest.raises(ValueError, match="differs in: corrective"):
        jaguar.minimize(problem, max_iter=40, checkpoint=path, **options)
    content = read_archive(path, "checkpoint", 2, lambda content, _: content)
    del content["identity"]["corrective"]
    write_archive(path, "checkpoint", 2, content)
    for steps in (40, 60):
        resumed = jaguar.minimize(problem, max_iter=steps, checkpoint=path, **options)
    np.testing.assert_array_equal(
        resumed.x, jaguar.minimize(problem, method="frank-wolfe", max_iter=60, **options).x
    )
