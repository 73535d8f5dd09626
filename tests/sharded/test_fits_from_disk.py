"""A fit that streams its rows reaches the optimum of one in memory, and proves no more than is true."""

import io
import shutil
import signal
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse, special

import jaguar
from jaguar import Status
from jaguar._engine import checkpoint

ROWS, FEATURES = 400, 30
STORED = Path(__file__).parents[1] / "stored"


def logistic(y, z):
    return np.logaddexp(0, -y * z)


def absolute(y, z):
    return np.abs(y - z)


# Each with the kind of its targets, its values in NumPy, and its default tolerance.
LOSSES = {
    "logistic": ("logistic", "signs", logistic, 1e-8),
    "hinge": ("hinge", "signs", lambda y, z: np.maximum(1 - y * z, 0), 2e-4),
    "squared_hinge": ("squared_hinge", "signs", lambda y, z: np.maximum(1 - y * z, 0) ** 2, 1e-8),
    "squared_error": ("squared_error", "reals", lambda y, z: (y - z) ** 2 / 2, 1e-8),
    "huber": (jaguar.Huber(0.5), "reals", lambda y, z: special.huber(0.5, y - z), 1e-8),
    "pinball": (jaguar.Pinball(0.8), "reals", lambda y, z: np.maximum(0.8 * (y - z), 0.2 * (z - y)), 2e-4),
    "poisson": ("poisson", "counts", lambda y, z: np.exp(z) - y * z, 1e-8),
    "gamma": ("gamma", "amounts", lambda y, z: z + y * np.exp(-z), 1e-8),
    "tweedie": (jaguar.Tweedie(1.5), "counts", lambda y, z: 2 * np.exp(z / 2) + 2 * y * np.exp(-z / 2), 1e-8),
    "smooth function": (logistic, "signs", logistic, 1e-8),
    "kinked function": (absolute, "reals", absolute, 2e-4),
}
SETTINGS = {
    "ridge": {},
    "lasso": {"l1_ratio": 1.0},
    "elastic net, no intercept": {"l1_ratio": 0.5, "fit_intercept": False},
    "bounds": {"bounds": (-0.1, 0.3)},
    "simplex": {"constraint": jaguar.Simplex(2.0)},
    "l1 ball": {"constraint": jaguar.L1Ball(1.5), "alpha": 0.0},
    "l2 ball": {"constraint": jaguar.L2Ball(0.7), "l1_ratio": 1.0},
    "no penalty": {"alpha": 0.0},
    "some features free": {"l1_ratio": 0.3, "penalty_weight": np.arange(FEATURES) % 3},
}


def make_rows(kind, seed=0):
    rng = np.random.default_rng(seed)
    X = sparse.csr_matrix(rng.normal(0.3, size=(ROWS, FEATURES)) * (rng.random((ROWS, FEATURES)) < 0.25))
    z = X @ rng.normal(size=FEATURES) / 3
    targets = {
        "signs": np.where(z + rng.logistic(size=ROWS) > 0.5, 1.0, -1.0),
        "reals": 5 + z + rng.normal(size=ROWS),
        "counts": rng.poisson(np.exp(z)).astype(float),
        "amounts": rng.gamma(2, np.exp(z)),
        "classes": np.digitize(z + rng.normal(size=ROWS), [-1, 0, 0.7]).astype(float),
    }
    return X, targets[kind]


def opened(folder, X, y, cuts=(90, 90, 91), **options):
    """The rows in uneven files, one of them empty. With so little memory they share no block."""
    folder.mkdir(exist_ok=True)
    for number, rows in enumerate(np.split(np.arange(len(y)), cuts)):
        path = folder / f"part-{number}.svm"
        jaguar.save_libsvm(path, sparse.csr_matrix(X[rows]), y[rows]) if rows.size else path.touch()
    return jaguar.open_libsvm(folder, **{"memory": "12kB"} | options)


def assert_same_optimum(model, expected, tol=1e-8):
    assert model.status == Status.CONVERGED
    assert (model.lower_bound <= expected.objective).all()
    assert model.objective == pytest.approx(expected.objective, rel=0, abs=tol)


BLOCKS = ["streamed", "streamed L-BFGS"]


@pytest.fixture(autouse=True)
def streamed(force):
    """Rows as few as these would be loaded."""
    force("streamed")


@pytest.fixture(params=BLOCKS)
def block(request, streamed, force):
    """The model is Newton's if its block holds every column, and else L-BFGS."""
    force(request.param)


CASES = [
    (loss, settings, block)
    for i, (loss, (*_, tol)) in enumerate(LOSSES.items())
    for j, settings in enumerate(SETTINGS)
    for block in BLOCKS
    # L-BFGS takes hundreds of steps on a kink, which are quick only with a ridge.
    if not i or not j or ((i + j) % 4 == 0 and (tol < 1e-4 or block == BLOCKS[0]))
]


@pytest.mark.parametrize(("loss", "settings", "block"), CASES, indirect=["block"])
def test_every_loss_penalty_and_set_reaches_the_optimum(loss, settings, block, tmp_path):
    loss, kind, values, tol = LOSSES[loss]
    X, y = make_rows(kind)
    rng, settings = np.random.default_rng(1), {"alpha": 3e-3} | SETTINGS[settings]
    weights, offset = rng.integers(0, 4, ROWS), rng.normal(size=ROWS) / 4
    settings |= {"loss": loss, "sample_weight": weights, "offset": offset}
    model, expected = jaguar.fit(opened(tmp_path, X, y), **settings), jaguar.fit(X, y, **settings)
    assert_same_optimum(model, expected, tol)
    w, share = model.coef[0], settings.get("l1_ratio", 0)
    penalties = settings.get("penalty_weight", 1) * (share * np.abs(w) + (1 - share) * w**2 / 2)
    mean_loss = np.average(values(y, X @ w + model.intercept + offset), weights=weights)
    assert model.objective[0] == pytest.approx(mean_loss + settings["alpha"] * penalties.sum(), abs=1e-12)
    if settings["alpha"] and not share:
        assert model.objective[0] - model.lower_bound[0] < tol
    assert model.coef == pytest.approx(expected.coef, abs=30 * tol**0.5)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize(
    "settings",
    [
        {"class_weight": "balanced"},
        {"l1_ratio": 1.0, "class_weight": {1.0: 0, 2.0: 3}},
        {"bounds": (-0.2, 0.5), "fit_intercept": False},
        {"offset": np.random.default_rng(0).normal(size=(ROWS, 4))},
    ],
)
def test_several_classes(loss, settings, block, tmp_path):
    X, y = make_rows("classes")
    model = jaguar.fit(opened(tmp_path, X, y), loss=loss, alpha=3e-3, **settings)
    expected = jaguar.fit(X, y, loss, alpha=3e-3, **settings)
    assert_same_optimum(model, expected)
    assert np.isfinite(model.lower_bound).all()
    assert model.classes.tolist() == expected.classes.tolist()
    assert model.settings == expected.settings | {"sharded": True}
    assert model.predict_proba(X, 0) == pytest.approx(expected.predict_proba(X, 0), abs=2e-3)


def test_order_cuts_threads_and_memory_change_nothing(block, tmp_path):
    X, y = make_rows("classes")
    order, whole = np.argsort(y), jaguar.fit(opened(tmp_path / "whole", X, y, ()))
    data = opened(tmp_path / "sorted", X[order], y[order], memory="12kB")
    assert len(data.stored()) > 2
    one, two = (jaguar.fit(data, n_jobs=threads) for threads in (1, 2))
    assert np.array_equal(one.coef, two.coef)
    assert one.n_iter.tolist() == whole.n_iter.tolist()
    assert one.coef == pytest.approx(whole.coef, abs=1e-6)


def test_outputs_take_turns_and_keep_their_vectors_in_files_if_memory_is_short(tmp_path):
    X, y = make_rows("classes")
    X.resize(ROWS, 300_000)
    roomy, short = (
        jaguar.fit(opened(tmp_path, X, y, (), n_features=300_000, memory=size), alpha=0.1, tol=1e-4)
        for size in ("2GB", "80MB")
    )
    assert short.n_iter.tolist() == roomy.n_iter.tolist()
    assert np.abs(short.coef - roomy.coef).max() < 1e-9


def test_too_little_memory_for_the_model_is_said(tmp_path):
    data = jaguar.open_libsvm(io.StringIO("1 1:1\n-1 1000000:1\n"), memory="10MB")
    with pytest.warns(UserWarning, match="1,000,001 weights takes about"):
        assert jaguar.fit(data).predict(data).tolist() == [1, -1]


def test_the_base_the_width_and_the_classes_are_agreed_across_files(tmp_path):
    for name, text in {"a": "spam 1:1 2:1\nspam 2:3\n", "b": "ham 0:2\n7 5:1\n"}.items():
        (tmp_path / name).write_text(text)
    data = jaguar.open_libsvm(tmp_path)
    model, (X, y) = jaguar.fit(data), jaguar.load_libsvm(tmp_path)
    assert (model.zero_based, model.n_features, model.classes.tolist()) == (True, 6, ["7", "ham", "spam"])
    assert_same_optimum(model, jaguar.fit(X, y))
    assert model.decision_function(data) == pytest.approx(model.decision_function(X))
    # The first file alone shows no index 0, and is read as the model's were.
    assert model.predict_proba(jaguar.open_libsvm(tmp_path / "a")) == pytest.approx(
        model.predict_proba(X[:2])
    )
    with pytest.warns(UserWarning, match="dropped 1 entry beyond the 5 features"):
        narrow = jaguar.fit(jaguar.open_libsvm(tmp_path, n_features=5))
    assert_same_optimum(narrow, jaguar.fit(X[:, :5], y))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "frank-wolfe", "constraint": jaguar.Simplex()}, "the method 'frank-wolfe'"),
        ({"noise": jaguar.Gaussian(0.1)}, "`noise`"),
        ({"tau": 0.1}, "`tau`"),
        ({"step": "corrective"}, "`step`"),
        ({"constraint": jaguar.LpBall(3)}, "the constraint LpBall"),
        ({"loss": "multinomial", "constraint": jaguar.L1Ball()}, "multinomial loss cannot take a constraint"),
        ({"alpha": -1}, "alpha must be"),
        ({"loss": "logit"}, "loss must be"),
        ({"y": [0, 1]}, "y comes from the files"),
        ({"workers": 2}, "workers must be a dask"),
    ],
)
def test_what_shards_cannot_take_is_refused_before_reading(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaguar.fit(jaguar.open_libsvm("no such file"), **arguments)


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("", {}, "X has no rows"),
        ("1\n-1\n", {}, "X has no features"),
        ("1 1:1\n1 2:1\n", {}, "only one class"),
        ("1 1:1\n-1 2:1\n", {"loss": "poisson"}, "negative values"),
        ("a 1:1\nb 2:1\n", {"loss": "squared_error"}, "real numbers"),
        ("1 1:1\n-1 2:1\n", {"sample_weight": [1, 2, 3]}, "each of 2 rows"),
        ("1 1:1\n-1 2:1\n", {"sample_weight": [1, -2]}, "negative weights"),
        ("1 1:1\n-1 2:1\n", {"sample_weight": 0}, "all zero"),
        ("1 1:1\n-1 2:1\n", {"offset": [1, np.nan]}, "offset contains NaN"),
        ("".join(f"{k}.5 1:1\n" for k in range(50)), {}, "many of them fractions"),
    ],
)
def test_bad_rows_are_refused_by_name(text, arguments, message):
    with pytest.raises(ValueError, match=message):
        jaguar.fit(jaguar.open_libsvm(io.StringIO(text)), **arguments)


@pytest.mark.parametrize(
    ("budget", "status"), [("max_iter", Status.MAX_ITER), ("max_evals", Status.MAX_EVALS)]
)
def test_a_budget_holds_and_the_warning_says_how_far_the_optimum_is(budget, status, tmp_path):
    X, y = make_rows("signs")
    with pytest.warns(jaguar.ConvergenceWarning, match="at most" if budget == "max_iter" else budget):
        model = jaguar.fit(opened(tmp_path, X, y), alpha=0.01, **{budget: 2 if budget == "max_iter" else 7})
    assert (model.status, model.n_iter.tolist()) == (status, [2 if budget == "max_iter" else 3])
    assert model.lower_bound < jaguar.fit(X, y, alpha=0.01).objective < model.objective


def test_ctrl_c_keeps_the_model_and_a_checkpoint_resumes_it(tmp_path, capsys):
    X, y = make_rows("classes")
    data, calls = opened(tmp_path / "data", X, y, ()), []

    def interrupting(y, z):
        calls.append(y.size == ROWS)
        if sum(calls) == 110 and calls[-1]:
            signal.raise_signal(signal.SIGINT)
        return logistic(y, z)

    whole = jaguar.fit(data, loss=logistic, task="classification")
    arguments = {"loss": interrupting, "task": "classification", "checkpoint": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt) as caught:
        jaguar.fit(data, **arguments)
    partial = caught.value.jaguar_result
    assert partial.status == Status.UNFINISHED
    assert (partial.objective > whole.objective).all()
    with pytest.warns(jaguar.ConvergenceWarning):
        assert np.array_equal(jaguar.fit(data, max_iter=1, **arguments).coef, partial.coef)
    assert_same_optimum(jaguar.fit(data, progress=True, **arguments), whole)
    assert " rounds" in capsys.readouterr().err
    assert_same_optimum(jaguar.fit(opened(tmp_path / "cut", X[::-1], y[::-1]), **arguments), whole)
    with pytest.raises(ValueError, match=r"another problem, which differs in: y\b"):
        jaguar.fit(opened(tmp_path / "other", X, y[::-1]), **arguments)


def fit_with_checkpoint(path, **options):
    """With `max_iter=2`, this makes the stored file for a new version of the format."""
    text = "".join(f"{k * k % 7 % 3} {k % 4 + 1}:{k % 5 - 1.5} 5:{k % 3}\n" for k in range(40))
    return jaguar.fit(jaguar.open_libsvm(io.StringIO(text)), alpha=0.01, checkpoint=path, **options)


@pytest.mark.parametrize("path", sorted(STORED.glob("sharded.v*.checkpoint")), ids=lambda path: path.name)
def test_a_stored_checkpoint_resumes(path, tmp_path):
    copy = shutil.copy(path, tmp_path)
    with pytest.warns(jaguar.ConvergenceWarning):
        assert fit_with_checkpoint(copy, max_iter=1).n_iter.tolist() == [2, 2, 2]
    assert_same_optimum(fit_with_checkpoint(copy), fit_with_checkpoint(None))


def test_the_present_version_of_a_checkpoint_is_stored():
    assert (STORED / f"sharded.v{checkpoint.VERSION}.checkpoint").exists()


@pytest.mark.parametrize(("loss", "kind"), [("logistic", "signs"), ("squared_error", "reals")])
def test_an_early_bound_is_at_least_the_least_loss(loss, kind, tmp_path):
    with pytest.warns(jaguar.ConvergenceWarning):
        model = jaguar.fit(opened(tmp_path, *make_rows(kind)), loss=loss, alpha=1e-6, max_iter=1)
    assert 0 <= model.lower_bound[0] < model.objective[0]


@pytest.mark.parametrize("settings", [{}, {"fit_intercept": False}, {"l1_ratio": 0.5}])
def test_large_means_outside_the_block_cost_few_rounds(settings, tmp_path, force):
    force("streamed L-BFGS")
    rng = np.random.default_rng(0)
    X = rng.normal(size=(ROWS, FEATURES))
    y = np.sign(X @ rng.normal(size=FEATURES) / 4 + rng.logistic(size=ROWS))
    X += 10 * 2 ** rng.normal(size=FEATURES) * ("fit_intercept" not in settings) + 10
    model = jaguar.fit(opened(tmp_path, X, y), alpha=0.01, **settings)
    assert model.n_iter <= 30
    assert_same_optimum(model, jaguar.fit(X, y, alpha=0.01, **settings))


def test_a_warm_start_saves_rounds_and_a_bad_one_is_dropped(tmp_path):
    X, y = make_rows("counts")
    data = opened(tmp_path, X, y)
    cold = jaguar.fit(data, loss="poisson")
    assert jaguar.fit(data, loss="poisson", warm_start=cold).n_iter <= 2 < cold.n_iter
    far = jaguar.LinearModel(coef=np.full((1, FEATURES), 20.0), intercept=np.zeros(1))
    assert_same_optimum(jaguar.fit(data, loss="poisson", warm_start=far), cold)


@pytest.mark.parametrize("alpha", [1e-4, 0.0])
@pytest.mark.parametrize("kind", ["huge cell", "powers of the year", "large mean"])
def test_awkward_rows_are_solved_or_warned_of(kind, alpha, tmp_path):
    rng = np.random.default_rng(0)
    X, loss = rng.normal(size=(ROWS, 4)), "squared_error"
    y = X[:, 0] + rng.normal(size=ROWS)
    if kind == "huge cell":
        y, loss = np.sign(y), "logistic"
        X[np.argmax(y), 0] = 1e11
        best = jaguar.fit(X[X[:, 0] < 1e11], y[X[:, 0] < 1e11], alpha=alpha).objective[0]
    elif kind == "large mean":
        best, y = jaguar.fit(X, y, loss, alpha=alpha).objective[0], y + 1e6
    else:
        years = rng.integers(1990, 2026, ROWS).astype(float)
        X, y = years[:, np.newaxis] ** np.arange(1, 5), np.sin(years / 4) + y / 10
        residuals = y - np.polynomial.Polynomial.fit(years, y, 4)(years)
        best = np.mean(residuals**2) / 2
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = jaguar.fit(opened(tmp_path, X, y), loss=loss, alpha=alpha, max_iter=300)
    if kind == "powers of the year" and caught:
        assert model.status != Status.CONVERGED
    else:
        assert (model.status, caught) == (Status.CONVERGED, [])
        assert model.objective[0] < best + 1e-7


def test_separable_classes_with_no_penalty_have_no_optimum():
    with pytest.warns(jaguar.ConvergenceWarning, match="no finite optimum"):
        jaguar.fit(jaguar.open_libsvm(io.StringIO("1 1:1\n1 1:2\n-1 1:-1\n")), alpha=0)


def test_a_loss_that_is_not_convex_proves_nothing(tmp_path):
    X, y = make_rows("reals")
    model = jaguar.fit(opened(tmp_path, X, y), loss=lambda y, z: np.log1p((y - z) ** 2), alpha=0.01)
    assert (model.status, model.lower_bound.tolist()) == (Status.CONVERGED, [-np.inf])


@pytest.mark.parametrize(("l1_ratio", "tol", "most"), [(0.0, 1e-6, 30), (1.0, 1e-4, 100)])
def test_a_click_log_takes_few_rounds(l1_ratio, tol, most, data_folder):
    path = data_folder / "ipinyou.svm.bz2"
    X, y = jaguar.load_libsvm(path)
    settings = {"alpha": 1 / y.size, "l1_ratio": l1_ratio}
    model = jaguar.fit(jaguar.open_libsvm(path), tol=tol, **settings)
    assert model.n_iter <= most
    assert_same_optimum(model, jaguar.fit(X, y, **settings), tol * 0.01)
