"""Linear models under linear constraints and with the corrective step, against independent optima."""

import json
import pickle
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
import reference
from convex_sets import KOfThem, KSparse, Ordered, random_rows
from optimum import LINES, SLOPES
from primal_dual import Problem
from scipy import sparse
from scipy.optimize import LinearConstraint

import jaguar
from jaguar import Monotone

D = 8
PENALTIES = {"ridge": (1e-2, 0.0), "l1": (2e-2, 1.0), "elastic": (2e-2, 0.5), "none": (0.0, 0.0)}


def make_data(loss, rng, m=50, d=D):
    X = rng.normal(size=(m, d)) * rng.uniform(0.3, 2, d) + rng.normal(size=d) / 2
    z = X @ rng.normal(size=d) / 3
    if loss == "poisson":
        return X, rng.poisson(np.exp(z / 2)).astype(float)
    return X, np.sign(z - z.mean() + rng.normal(size=m)) if "hinge" in str(
        loss
    ) or loss == "logistic" else z + 2


def least_value(X, y, loss, **options):
    return Problem(X, y, loss, **options).optimum().value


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
    check(model, least_value(X, y, loss, constraint=[rows, Monotone(order)], **options), loss, alpha > 0)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("constraint", [Monotone(range(D)), Ordered(50.0)], ids=["linear", "own"])
def test_a_loss_of_ones_own(constraint, loss):
    X, y = make_data(loss, np.random.default_rng(0))
    model = jaguar.fit(X, y, reference.LOSSES[loss], alpha=1e-2, constraint=constraint)
    check(model, least_value(X, y, loss, alpha=1e-2, constraint=constraint), loss, True)


def test_a_simplex_in_a_list_proves_a_bound_with_no_penalty():
    X, y = make_data("squared_error", np.random.default_rng(0))
    options = {"loss": "squared_error", "alpha": 0, "constraint": [jaguar.Simplex(), Monotone(range(3))]}
    check(jaguar.fit(X, y, **options), least_value(X, y, **options), "squared_error", True)


SETS = {"ordered": Ordered(0.2), "sparse": KSparse(3, 0.15), "flat": KOfThem(1)}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", ["logistic", "poisson", "hinge"])
@pytest.mark.parametrize("name", SETS)
def test_the_corrective_step_on_a_set_of_ones_own(name, loss, penalty):
    own, (alpha, l1_ratio) = SETS[name], PENALTIES[penalty]
    X, y = make_data(loss, np.random.default_rng(len(name + loss + penalty)))
    model = jaguar.fit(X, y, loss, constraint=own, alpha=alpha, l1_ratio=l1_ratio)
    assert (model.settings["method"], model.settings["step"]) == ("frank-wolfe", "corrective")
    assert own.miss(model.coef[0]) < 1e-12
    check(model, least_value(X, y, loss, constraint=own, alpha=alpha, l1_ratio=l1_ratio), loss, True)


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
@pytest.mark.parametrize("touched", [3, 2100], ids=["few touched", "many touched"])
def test_wide_data(touched, penalty):
    """The other columns are too small to matter, and their order can hold at 0."""
    (X, y), (alpha, l1_ratio) = make_data("logistic", np.random.default_rng(3)), PENALTIES[penalty]
    wide = sparse.hstack([X, 1e-9 * sparse.random(y.size, touched + 2100, 0.1, random_state=0)], "csr")
    total, order = np.arange(wide.shape[1]) < 3, Monotone(range(3))
    options = {"alpha": alpha, "l1_ratio": l1_ratio, "bounds": (-0.1, None)}
    least = least_value(X, y, "logistic", constraint=[LinearConstraint(total[:D], 1, 1), order], **options)
    constraint = [LinearConstraint(total, 1, 1), order, Monotone(range(D, D + touched))]
    check(jaguar.fit(wide, y, constraint=constraint, **options), least, "logistic", True)


@pytest.mark.parametrize(("d", "l1_ratio"), [(300, 0.5), (500, 0), (500, 0.5), (2100, 0.1)])
def test_a_long_order_ends_where_a_proximal_gradient_step_stays(d, l1_ratio):
    isotonic, rng = pytest.importorskip("sklearn.isotonic"), np.random.default_rng(0)
    X = rng.normal(size=(100, d)) + 1
    y = X @ np.linspace(-1, 1, d) / d**0.5 + rng.normal(size=100)
    options = {"alpha": 0.05, "l1_ratio": l1_ratio, "tol": 1e-12}
    model = jaguar.fit(X, y, "squared_error", constraint=Monotone(range(d)), **options)
    w = model.coef[0]
    gradient = X.T @ (X @ w + model.intercept - y) / y.size + 0.05 * (1 - l1_ratio) * w
    ordered = isotonic.isotonic_regression(w - gradient)
    np.testing.assert_allclose(w, ordered - np.clip(ordered, -0.05 * l1_ratio, 0.05 * l1_ratio), atol=1e-5)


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
    check(model, least_value(X, y, "logistic", alpha=1e-3, constraint=rows), "logistic", True)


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
    model = jaguar.fit(X, y, method="frank-wolfe", max_iter=120, seed=0, **options)
    least = least_value(X, y, "logistic", alpha=0, constraint=SETS["ordered"])
    assert least - 0.1 < model.lower_bound[0] <= least <= model.objective[0] < least + 0.01


def test_a_checkpoint_from_before_the_corrective_step_goes_on_as_the_papers(tmp_path):
    problem, path = jaguar.LinearProblem(*make_data("logistic", np.random.default_rng(1))), tmp_path / "run"
    options = {"constraint": jaguar.LpBall(3), "seed": 0, "tol": 0}
    jaguar.minimize(problem, method="frank-wolfe", max_iter=20, checkpoint=path, **options)
    with pytest.raises(ValueError, match="differs in: corrective"):
        jaguar.minimize(problem, max_iter=40, checkpoint=path, **options)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["header.json"])
    del header["content"]["identity"]["corrective"]
    with zipfile.ZipFile(path, "w") as archive:
        for name, member in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, member)
    for steps in (40, 60):
        resumed = jaguar.minimize(problem, max_iter=steps, checkpoint=path, **options)
    np.testing.assert_array_equal(
        resumed.x, jaguar.minimize(problem, method="frank-wolfe", max_iter=60, **options).x
    )
