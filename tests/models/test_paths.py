"""`fit_path` and the estimators that cross-validate, against single fits and scikit-learn's loops."""

import itertools

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import sparse
from sklearn import linear_model, metrics
from sklearn.model_selection import GridSearchCV, KFold

import jaguar
from jaguar.sklearn import JaguarClassifier, JaguarClassifierCV, JaguarRegressor, JaguarRegressorCV

rng = np.random.default_rng(0)
X = rng.normal(size=(120, 12)) * (rng.random((120, 12)) < 0.5) + 0.3 * rng.normal(size=(120, 1))
Z = X[:, :3] @ [1, -1, 0.5]
QUANTITY, COUNTS = Z + rng.normal(size=120), rng.poisson(np.exp(Z / 2))
LABELS = np.where(Z + rng.logistic(size=120) > 0.5, "yes", "no")
CODES = (2 * X[:, :3] + rng.gumbel(size=(120, 3))).argmax(axis=1)
SEVERAL = (X[:, :3] + rng.normal(size=(120, 3)) > 0) * [1, 1, 0]
WEIGHTS, OFFSET = rng.integers(0, 4, 120), rng.normal(0, 0.3, 120)
FOLDS = list(KFold(3).split(X))

TASKS = {
    "lasso": (QUANTITY, "squared_error", {"l1_ratio": 1}),
    "no intercept": (QUANTITY + 3, "squared_error", {"l1_ratio": 1, "fit_intercept": False}),
    "logistic": (LABELS, "logistic", {"l1_ratio": 0.5, "class_weight": "balanced"}),
    "poisson": (COUNTS, "poisson", {"l1_ratio": 1, "offset": OFFSET, "sample_weight": WEIGHTS}),
    "positive": (COUNTS, jaguar.Tweedie(1.3), {"l1_ratio": 1, "bounds": (0, None)}),
    "against the rest": (CODES, "squared_hinge", {"l1_ratio": 1}),
    "multinomial": (CODES, "multinomial", {"l1_ratio": 1, "sample_weight": WEIGHTS}),
    "several labels": (SEVERAL, "logistic", {"l1_ratio": 1, "fit_intercept": False}),
    "a free feature": (LABELS, "logistic", {"l1_ratio": 1, "penalty_weight": np.arange(12)}),
    "ridge": (LABELS, "logistic", {}),
    "a ball": (QUANTITY, "squared_error", {"constraint": jaguar.L1Ball(1)}),
    "a function": (QUANTITY, lambda y, z: np.logaddexp(y - z, z - y), {"l1_ratio": 1}),
    "pinball": (QUANTITY, "pinball", {"l1_ratio": 1, "tol": 1e-7}),
}


@pytest.mark.parametrize("name", TASKS)
def test_each_model_is_that_of_a_single_fit(name):
    y, loss, options = TASKS[name]
    path = jaguar.fit_path(sparse.csr_array(X), y, loss, alphas=8, seed=0, **options)
    assert (np.diff(path.alphas) < 0).all()
    for at in (0, 1, 4, 7):
        model, alone = (
            path.model(path.alphas[at]),
            jaguar.fit(X, y, loss, alpha=path.alphas[at], seed=0, **options),
        )
        assert_allclose(model.objective, alone.objective, atol=1e-6)
        assert (model.lower_bound <= alone.objective + 1e-15).all()
        assert name == "a free feature" or (model.lower_bound > alone.objective - 1e-2).all()
        assert_equal(model.settings, alone.settings)
        assert_array_equal(path.coefs[at].toarray().ravel(), model.coef.ravel())
        assert_array_equal(np.atleast_1d(path.intercepts[at]), model.intercept)
        assert name == "pinball" or np.abs(model.coef - alone.coef).max() < 2e-3


@pytest.mark.parametrize("name", list(TASKS)[:9])
def test_an_l1_grid_starts_where_the_weights_leave_zero(name):
    y, loss, options = TASKS[name]
    path, penalised = jaguar.fit_path(X, y, loss, alphas=1, **options), slice(name == "a free feature", None)
    assert not path.model().coef[:, penalised].any()
    assert jaguar.fit(X, y, loss, alpha=0.999 * path.alphas[0], **options).coef[:, penalised].any()


@pytest.mark.parametrize(("x_scale", "y_scale"), [(1, 1), (1e-3, 1e4), (1e3, 1e-4)])
def test_a_ridge_grid_runs_from_nearly_no_weights_to_nearly_no_penalty(x_scale, y_scale):
    coefs = jaguar.fit_path(x_scale * X, y_scale * QUANTITY, "squared_error", alphas=3).coefs.toarray()
    free = linear_model.LinearRegression().fit(x_scale * X, y_scale * QUANTITY).coef_
    assert 1e-4 < np.linalg.norm(coefs[0]) / np.linalg.norm(free) < 1e-2
    assert np.linalg.norm(coefs[-1] - free) / np.linalg.norm(free) < 1e-2


def test_a_feature_that_the_strong_rule_misses_is_found():
    # The second column says nothing of y until the first has a weight.
    a, b, *noise = np.random.default_rng(1).normal(size=(6, 200))
    rows, y = np.column_stack([a + b, 20 * b - (20 * b @ a) / (a @ a) * a, *noise]), a
    path = jaguar.fit_path(rows, y, "squared_error", alphas=30, l1_ratio=1)
    theirs = linear_model.lasso_path(
        rows - rows.mean(axis=0), y, alphas=path.alphas, tol=1e-14, max_iter=10**5
    )[1]
    assert_allclose(path.coefs.toarray(), theirs.T, atol=1e-5)
    assert path.coefs[0, 1] == 0 != path.coefs[-1, 1]


@pytest.mark.parametrize("seed", range(15))
def test_a_path_meets_its_tolerance_on_awkward_columns(seed):
    rng = np.random.default_rng(seed)
    rows = np.column_stack([X, X[:, :2], np.ones(120), np.zeros(120), np.exp(4 * rng.normal(size=120))])
    rows = rows * 10.0 ** rng.integers(-1, 2, 17) + (seed % 4 == 0) * 1000
    y, loss = [(QUANTITY + 1e5, "squared_error"), (LABELS, "logistic"), (COUNTS, "poisson")][seed % 3]
    options = {"l1_ratio": seed // 3 % 3 / 2, "seed": 0}
    path = jaguar.fit_path(rows, y, loss, np.geomspace(1, 1e-4, 5 + 2 * seed), tol=1e-6, **options)
    cold = jaguar.fit(rows, y, loss, alpha=1e30, **options).objective
    for alpha in path.alphas[2::5]:
        model, best = path.model(alpha), jaguar.fit(rows, y, loss, alpha=alpha, **options).objective
        assert model.lower_bound <= best
        assert model.objective - best <= 1e-6 * (cold - best) + 1e-11


@pytest.mark.parametrize(
    ("y", "loss"), [(LABELS, "logistic"), (COUNTS, "poisson")], ids=["logistic", "poisson"]
)
def test_a_ridge_path_starts_each_fit_far_nearer_than_the_fit_before(y, loss):
    alphas = np.geomspace(1, 0.01, 10)
    rows = {"offset": np.cos(np.arange(120)), "sample_weight": 1 + np.arange(120) % 3, "seed": 0}
    optima = jaguar.fit_path(X, y, loss, alphas, **rows)
    # One iteration from the fit before is the yardstick for one iteration from the path's own start.
    short = {"max_iter": 1, "tol": 0} | rows
    path = jaguar.fit_path(X, y, loss, alphas, **short)
    for before, alpha in itertools.pairwise(alphas[5:]):
        plain = jaguar.fit(X, y, loss, alpha=alpha, warm_start=optima.model(before), **short)
        ours, theirs = (
            model.objective - optima.model(alpha).objective for model in (path.model(alpha), plain)
        )
        assert ours < theirs / 10


SCORES = [
    *((LABELS, "logistic", name) for name in ("accuracy", "roc_auc", "neg_log_loss")),
    *((COUNTS, "poisson", name) for name in ("r2", "neg_mean_squared_error", "neg_mean_absolute_error")),
    (CODES, "multinomial", "neg_log_loss"),
    (CODES, "logistic", "neg_log_loss"),
    (CODES, "logistic", "f1_macro"),
    (SEVERAL, "logistic", "accuracy"),
]


@pytest.mark.parametrize(
    ("y", "loss", "scoring"), SCORES, ids=lambda each: each if isinstance(each, str) else ""
)
@pytest.mark.filterwarnings("ignore:the score still rises")
def test_the_scores_are_those_of_a_grid_search(y, loss, scoring):
    kinds = (
        (JaguarRegressor, JaguarRegressorCV) if loss == "poisson" else (JaguarClassifier, JaguarClassifierCV)
    )
    options = {"l1_ratio": 0.5} | ({"class_weight": "balanced"} if y is CODES else {})
    frame, alphas = pd.DataFrame(X, columns=list("abcdefghijkl")), [0.1, 0.03, 0.002]
    theirs = GridSearchCV(kinds[0](loss, **options), {"alpha": alphas}, cv=3, scoring=scoring)
    ours = kinds[1](loss, alphas=alphas[::-1], cv=3, scoring=scoring, n_jobs=2, **options)
    # Before 1.7 a grid search did not weigh its scores.
    weights = None if sklearn.__version__.startswith("1.6.") else WEIGHTS
    theirs.fit(frame, y, sample_weight=weights)
    ours.fit(frame, y, sample_weight=weights)
    assert_allclose(ours.scores_.T, [theirs.cv_results_[f"split{k}_test_score"] for k in range(3)], atol=1e-5)
    assert (ours.alphas_.tolist(), ours.alpha_) == (alphas, theirs.best_params_["alpha"])
    assert_allclose(ours.coef_, theirs.best_estimator_.coef_, atol=1e-5)


@pytest.mark.filterwarnings("ignore:the score still rises")
def test_offsets_reach_every_kind_of_score():
    def deviance(model, X, y, offset):
        return -metrics.mean_poisson_deviance(y, model.predict(X, offset))

    own, given, loss = (
        jaguar.fit_path(X, COUNTS, "poisson", [0.1, 0.01], FOLDS, scoring, offset=OFFSET).scores
        for scoring in ("neg_mean_deviance", deviance, None)
    )
    train, test = FOLDS[1]
    alone = jaguar.fit(X[train], COUNTS[train], "poisson", alpha=0.01, offset=OFFSET[train])
    assert own[1, 1] == pytest.approx(deviance(alone, X[test], COUNTS[test], OFFSET[test]), abs=1e-6)
    assert_allclose(given, own, atol=1e-6)
    assert_allclose(np.diff(loss, axis=0), np.diff(own, axis=0) / 2, atol=1e-6)
    with pytest.raises(ValueError, match="takes no offset"):
        JaguarRegressorCV("poisson", scoring="neg_max_error").fit(X, COUNTS, offset=OFFSET)


def test_counted_folds_are_stratified_shuffled_and_repeatable():
    def held_out(**options):
        seen = []
        jaguar.fit_path(
            rows, y, alphas=[1], cv=4, scoring=lambda _, X, y: seen.append(X[:, 0]) or 0, n_jobs=1, **options
        )
        return np.array(seen, int)

    rows, y = np.arange(120.0)[:, np.newaxis], np.repeat([0, 1, 2], [100, 16, 4])
    folds = held_out()
    assert sorted(folds.ravel()) == list(range(120))
    assert [np.bincount(y[fold]).tolist() for fold in folds] == [[25, 4, 1]] * 4
    assert_array_equal(held_out(), folds)
    assert (held_out(seed=1) != folds).any()


@pytest.mark.filterwarnings("ignore:the score still rises")
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_a_class_that_a_fold_lacks_does_not_end_the_search(loss):
    path = jaguar.fit_path(X, np.append(CODES[:-1], 3), loss, [1, 1e-2], cv=3, l1_ratio=1)
    assert (path.best_alpha, path.model().settings["alpha"], path.model().classes.size) == (1e-2, 1e-2, 4)


def test_the_papers_methods_hold_out_the_same_rows():
    options = {"alphas": [1], "cv": FOLDS, "seed": 0}
    descent = jaguar.fit_path(X, LABELS, method="gradient-descent", max_iter=3000, tol=0, **options)
    assert_allclose(descent.scores, jaguar.fit_path(X, LABELS, **options).scores, atol=1e-4)


def test_short_fits_warn_once_and_the_bar_counts_them_all(capsys):
    with pytest.warns(
        jaguar.ConvergenceWarning, match="8 of the path's fits fell short, first at alpha=0.01"
    ) as caught:
        jaguar.fit_path(X, LABELS, alphas=[1e-2, 1e-6], cv=3, max_iter=0, progress=True)
    assert len(caught) == 1
    assert "8/8" in capsys.readouterr().err


def test_ctrl_c_leaves_the_path_so_far():
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jaguar.fit_path(X, LABELS, alphas=3, cv=2, scoring=interrupt, n_jobs=1)
    assert caught.value.jaguar_result.coefs.shape == (3, 12)


@pytest.mark.filterwarnings("ignore:All values for SymLogScale")  # of Matplotlib 3.7
def test_the_plot_shows_the_weights_by_their_plain_names_and_the_scores(tmp_path):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    frame = pd.DataFrame(X[:, :3], columns=["_a", r"$\oops$", "c"])
    path = jaguar.fit_path(frame, QUANTITY, "squared_error", [1, 0.1, 0], cv=2, l1_ratio=1)
    weights, scores = path.plot(figure).axes
    figure.savefig(tmp_path / "path.png", dpi=30)
    names = [text.get_text() for text in weights.get_legend().get_texts()]
    assert sorted(names) == sorted(frame)
    assert_array_equal(weights.lines[names.index("c")].get_ydata(), path.coefs.toarray()[:, 2])
    assert_array_equal(scores.lines[2].get_ydata(), path.scores.mean(axis=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alphas": 0}, "alphas must"),
        ({"alphas": 10**9}, "at most 100,000 alphas"),
        ({"alphas": range(10**9)}, "at most 100,000 alphas"),
        ({"rule": "1se"}, "rule needs cv"),
        ({"cv": 2, "rule": "2se"}, "rule must be one of"),
        ({"groups": CODES}, "groups needs cv"),
        ({"cv": FOLDS, "groups": CODES}, "groups needs a count of folds or a splitter"),
        ({"cv": 2, "groups": CODES[1:]}, "groups must have an entry for each of 120 rows"),
        ({"cv": 2, "groups": np.where(CODES, CODES, np.nan)}, "groups must .* none missing"),
        ({"cv": 4, "groups": CODES}, "more folds than the 3 groups"),
        ({"alphas": 0.5}, "alphas must be a count"),
        ({"alphas": [1, -1]}, "not negative"),
        ({"alpha": 1}, "takes no alpha"),
        ({"checkpoint": "run"}, "takes no checkpoint"),
        ({"l1ratio": 1}, "unexpected keyword argument 'l1ratio'"),
        ({"cv": 1}, "cv must"),
        ({"cv": 121}, "more folds than"),
        ({"cv": "5"}, "cv must be a count"),
        ({"cv": iter([])}, "no folds"),
        ({"cv": [([0, 1], [120])]}, "from 0 to 119"),
        ({"cv": [([0, 1], [])]}, "needs rows with weight"),
        ({"scoring": "accuracy"}, "scoring needs cv"),
        ({"cv": 2, "scoring": "r2"}, "scoring must be one of .*'accuracy'"),
        ({"cv": [(range(60), [99])], "scoring": "roc_auc", "alphas": 2}, "no fold has a score"),
        ({"penalty_weight": np.zeros(12)}, "alpha changes nothing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_search_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaguar.fit_path(X, LABELS, **arguments)


def test_only_the_paths_own_penalties_have_a_model():
    path = jaguar.fit_path(X, LABELS, alphas=[1, 0.1])
    with pytest.raises(ValueError, match=r"the nearest is at 0\.1"):
        path.model(0.2)
    with pytest.raises(ValueError, match="without cv"):
        path.model()
