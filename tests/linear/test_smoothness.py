"""The penalty on second differences, against least squares in closed form and against SLSQP."""

import numpy as np
import pytest
import reference
from scipy import optimize, sparse

import jaguar

LEVELS = 8
DIFFERENCES = np.diff(np.eye(LEVELS, LEVELS + 2), 2, axis=0)
LIMITS = {
    "none": ({}, []),
    "bounds": ({"bounds": (-0.2, 0.3)}, [lambda w: w + 0.2, lambda w: 0.3 - w]),
    "order": ({"constraint": jaguar.Monotone(range(LEVELS))}, [lambda w: np.diff(w[:LEVELS])]),
    "ball": ({"constraint": jaguar.L2Ball(0.5)}, [lambda w: 0.25 - w @ w]),
    "lmo": ({"constraint": jaguar.LpBall(4, 0.4)}, [lambda w: 0.4**4 - (w**4).sum()]),
}


def rows(count=200):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.eye(LEVELS)[rng.integers(LEVELS, size=count)], rng.normal(size=(count, 2))])
    return X, X @ np.append(np.sin(np.arange(LEVELS) / 2 - 1), [0.5, 0]) + rng.normal(size=count) / 2


@pytest.mark.parametrize("strength", [0.01, 1e7])
@pytest.mark.parametrize("empty_columns", [0, 5000])
def test_least_squares_in_closed_form(strength, empty_columns):
    X, y = rows()
    wide = sparse.hstack([X, sparse.csr_matrix((len(X), empty_columns))], "csr")
    model = jaguar.fit(wide, y, "squared_error", alpha=1e-3, smooth={range(LEVELS): strength})
    stacked = np.vstack(
        [(X - X.mean(axis=0)) / 200**0.5, strength**0.5 * DIFFERENCES, 1e-3**0.5 * np.eye(10)]
    )
    w, (squares,), *_ = np.linalg.lstsq(stacked, np.append((y - y.mean()) / 200**0.5, np.zeros(16)))
    assert model.coef[0, :10] == pytest.approx(w, abs=1e-4)
    assert squares / 2 - 1e-8 <= model.lower_bound[0] <= squares / 2


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize(("loss", "l1_ratio"), [("logistic", 0), ("logistic", 1), ("squared_hinge", 0.5)])
def test_the_optimum_and_the_bound_under_limits(loss, l1_ratio, limits, force, tmp_path):
    (X, z), (arguments, slacks) = rows(), LIMITS[limits]
    y = np.sign(z)

    def value(split):
        w = split[:10] - split[10:20]
        penalty = l1_ratio * split[:20].sum() + (1 - l1_ratio) * w @ w / 2
        rough = 0.3 * np.square(DIFFERENCES @ w).sum() / 2
        return reference.LOSSES[loss](y, X @ w + split[20]).mean() + 0.01 * penalty + rough

    best = optimize.minimize(
        value,
        np.zeros(21),
        method="SLSQP",
        bounds=[(0, None)] * 20 + [(None, None)],
        constraints=[{"type": "ineq", "fun": lambda s, f=f: f(s[:10] - s[10:20])} for f in slacks],
        options={"ftol": 1e-13, "maxiter": 300},
    ).fun
    settings = {
        "loss": loss,
        "alpha": 0.01,
        "l1_ratio": l1_ratio,
        "smooth": {range(LEVELS): 0.3},
        **arguments,
    }
    models = [
        jaguar.fit(X, y, **settings),
        jaguar.fit_path(
            X, y, alphas=[0.1, 0.01], **{name: given for name, given in settings.items() if name != "alpha"}
        ).model(0.01),
    ]
    if limits != "lmo":
        jaguar.save_libsvm(tmp_path / "rows", X, y)
        force("streamed L-BFGS")
        models.append(jaguar.fit(jaguar.open_libsvm(tmp_path / "rows"), **settings))
    for model in models:
        assert model.objective[0] == pytest.approx(best, abs=1e-7)
        assert best - 1e-3 < model.lower_bound[0] <= best + 1e-11
        assert all(np.min(slack(model.coef[0])) > -1e-12 for slack in slacks)


@pytest.mark.parametrize(
    "loss", ["hinge", jaguar.Pinball(0.3), "multinomial", "zero_inflated_poisson"], ids=str
)
def test_strong_smoothing_is_a_straight_line_in_the_levels(loss):
    X, z = rows()
    y = {"hinge": np.sign(z), "multinomial": np.digitize(z, [0, 0.7])}.get(
        loss, np.maximum(np.round(3 * z), 0)
    )
    line = np.linalg.qr(np.vander(np.arange(LEVELS), 2))[0]
    straight = jaguar.fit(np.column_stack([X[:, :LEVELS] @ line, X[:, LEVELS:]]), y, loss, alpha=0.01)
    model = jaguar.fit(X, y, loss, alpha=0.01, smooth={range(LEVELS): 1e5})
    assert model.objective == pytest.approx(straight.objective, abs=1e-4)
    assert model.lower_bound[0] <= straight.objective[0]


def test_the_papers_methods_refuse_it():
    with pytest.raises(ValueError, match="`smooth` cannot take the paper's methods"):
        jaguar.fit(*rows(), "squared_error", smooth={range(LEVELS): 1}, method="gradient-descent")
