"""Losses with no finite minimiser, or with flat tails: the fit must find the optimum or say why not."""

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit

import jaguar


def profit(gain, z):
    return -gain * expit(z)


def sigmoid(y, z):
    return expit(-y * z)


@pytest.fixture(params=["memory", "disk"])
def fit(request, force, tmp_path):
    def from_disk(X, y, loss, **options):
        jaguar.save_libsvm(tmp_path / "rows", np.asarray(X, float), np.asarray(y, float))
        force("streamed")
        return jaguar.fit(jaguar.open_libsvm(tmp_path / "rows"), loss=loss, **options)

    return jaguar.fit if request.param == "memory" else from_disk


def test_a_profit_does_not_start_on_its_plateau(fit):
    model = fit([[-1.0], [0], [1]], [-2.0, -1, 1], profit)
    assert model.objective[0] == pytest.approx(-0.3246, abs=1e-4)
    assert (model.coef.item(), model.intercept.item()) == pytest.approx((11.35, -5.67), abs=0.02)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("loss", [profit, sigmoid])
def test_a_bounded_loss_does_as_well_as_bfgs_from_zero(fit, loss, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, 4)) + seed % 3
    y = (X - seed % 3) @ rng.normal(size=4) + rng.normal(size=400) / 2 + (0.7 if seed % 2 else -0.7)
    y = np.sign(y) if loss is sigmoid else y
    peer = optimize.minimize(
        lambda w: loss(y, X @ w[:4] + w[4]).mean() + 1e-3 / 2 * w[:4] @ w[:4], np.zeros(5)
    )
    assert peer.fun < min(loss(y, z).mean() for z in (-50, 50)) - 1e-3
    assert fit(X, y, loss, alpha=1e-3).objective[0] <= peer.fun + 1e-5


def test_the_sigmoid_loss_classifies_a9a(data_folder):
    X, y = jaguar.load_libsvm(data_folder / "a9a.svm.bz2")
    assert np.mean(jaguar.fit(X, y, sigmoid).predict(X) == y) > 0.845


def test_an_end_on_a_plateau_is_no_success(fit):
    X, y = np.arange(1.0, 7)[:, np.newaxis], [-2.0, -1, -3, -1, -1, -2]
    with pytest.warns(jaguar.ConvergenceWarning, match="plateau"):
        fit(X, y, profit)


def test_counts_of_zero_have_no_finite_optimum(fit):
    X = [[1, 0], [2, 0], [3, 0], [1, 1], [2, 1]]
    with pytest.warns(jaguar.ConvergenceWarning, match=r"no finite optimum.* weight of X\[:, 1\]\."):
        fit(X, [1, 3, 2, 0, 0], "poisson", alpha=0)


@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("multinomial", 3)])
@pytest.mark.parametrize("marked", [1, 8])
def test_classes_that_separate_in_part_name_their_feature(fit, loss, classes, marked):
    rng = np.random.default_rng(0)
    X, y = np.c_[rng.normal(size=(90, 2)), np.arange(90) < marked], rng.integers(classes, size=90)
    y[:marked] = 1
    with pytest.warns(jaguar.ConvergenceWarning, match=r"no finite optimum.* weight of X\[:, 2\]\."):
        fit(X, y, loss, alpha=0)
    y[0], X[-classes:, 2], y[-classes:] = 0, 1, range(classes)
    assert fit(X, y, loss, alpha=0).status == jaguar.Status.CONVERGED
