"""Searches whose folds, grids or scorers could make the wrong alpha win."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint
from sklearn import config_context, metrics
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit, cross_validate
from sklearn.pipeline import make_pipeline

import jaguar
from jaguar.sklearn import JaguarClassifierCV, JaguarRegressor, JaguarRegressorCV

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(0)
X = rng.normal(size=(180, 6))
Z = X[:, :3] @ [1, -1, 0.5]
QUANTITY, COUNTS = Z + 0.3 * rng.normal(size=180), rng.poisson(np.exp(Z / 2))
LABELS = np.where(2 * Z + rng.logistic(size=180) > 0, "yes", "no")
GROUPS, WEIGHTS = rng.integers(0, 12, 180), rng.uniform(0.1, 3, 180)
FOLDS = list(KFold(3).split(X))


@pytest.mark.parametrize(
    ("y", "loss"),
    [
        (COUNTS, jaguar.Tweedie(1.5)),
        (COUNTS, jaguar.Tweedie(1.99)),
        (COUNTS, lambda y, z: np.exp(z) - y * z),
        (LABELS == "yes", "logistic"),
    ],
)
def test_a_fold_with_nothing_to_learn_is_named_and_the_others_decide(y, loss):
    y, options = y * (np.arange(180) >= 30), {"alphas": 6, "l1_ratio": 1, "rule": "1se", "seed": 0}
    with pytest.warns(UserWarning, match="fold 1 of 5 .* the other folds decide"):
        path = jaguar.fit_path(X, y, loss, cv=TimeSeriesSplit(5), **options)
    others = jaguar.fit_path(X, y, loss, cv=list(TimeSeriesSplit(5).split(X))[1:], **options)
    assert np.isnan(path.scores[:, 0]).all()
    assert path.best_alpha == others.best_alpha


@pytest.mark.parametrize("score", [-1e150, -np.inf])
def test_a_fold_with_a_huge_score_does_not_drown_the_others(score, recwarn):
    def scoring(model, X, y):
        return score if y[0] == QUANTITY[0] else -np.mean((model.predict(X) - y) ** 2)

    assert jaguar.fit_path(X, QUANTITY, "squared_error", [100, 1, 0], FOLDS, scoring).best_alpha == 0
    assert ["fold 1 of 3" in str(each.message) for each in recwarn] == [True] * (score == -np.inf)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_the_row_of_a_class_that_a_fold_never_saw_is_not_scored(loss):
    y, (train, test) = np.append("rare", LABELS[1:]), FOLDS[0]
    scores = jaguar.fit_path(X, y, loss, [0.01], [(train, test), (train, test[1:])]).scores
    assert scores[0, 0] == pytest.approx(scores[0, 1])


@pytest.mark.parametrize(
    ("column", "x_scale", "y_scale", "l1_ratio"),
    [(0, 1, 5e4, 0.5), (0, 1, 1e9, 0.5), (0, 1e4, 1, 1), (5, 1e8, 1, 1), (1, 1e-6, 1, 1), (1, 1e-5, 1, 0)],
)
def test_an_automatic_grid_goes_on_whatever_the_units(column, x_scale, y_scale, l1_ratio):
    rows, y = X * np.where(np.arange(6) == column, x_scale, 1), y_scale * QUANTITY
    estimator = JaguarRegressorCV(alphas=10, cv=FOLDS, l1_ratio=l1_ratio).fit(rows, y)
    assert estimator.score(rows, y) > 0.95
    path = jaguar.fit_path(rows, y, "squared_error", 10, FOLDS, l1_ratio=l1_ratio)
    assert path.scores.shape == (path.coefs.shape[0], 3)
    assert metrics.r2_score(y, path.model().predict(rows)) > 0.95


def test_a_grid_that_is_long_enough_keeps_its_count():
    rows = X * [1, 1, 1, 1, 1, 1e-6]
    assert jaguar.fit_path(rows, QUANTITY, "squared_error", 10, FOLDS, l1_ratio=1).alphas.size == 10


def test_a_given_grid_that_ends_too_soon_warns():
    with pytest.warns(UserWarning, match="still rises at the end of the grid, alpha=10;"):
        assert JaguarRegressorCV(alphas=[100, 10]).fit(X, QUANTITY).alphas_.size == 2


@pytest.mark.parametrize(
    ("weights", "options", "start"),
    [
        ([-2000, 1], {"bounds": (0, None)}, 1),
        ([2000, -1], {"bounds": (None, 0)}, 1),
        ([2000, 3], {"bounds": [(0, 0), (1, None)]}, 2),
        ([-20, -18], {"constraint": LinearConstraint([[1, 1]], 0, np.inf)}, 1),
        ([2000, -1998], {"constraint": jaguar.Monotone([0, 1])}, 1),
    ],
)
def test_a_grid_starts_where_the_region_lets_a_weight_move(weights, options, start):
    rows = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    path = jaguar.fit_path(rows, rows @ weights, "squared_error", 1, l1_ratio=1, max_iter=0, tol=0, **options)
    assert path.alphas[0] == pytest.approx(start, rel=1e-4)


def test_one_standard_error_chooses_a_stronger_penalty():
    path = jaguar.fit_path(X, LABELS, alphas=20, cv=FOLDS, l1_ratio=1, rule="1se")
    means = path.scores.mean(axis=1)
    error = path.scores[means.argmax()].std(ddof=1) / np.sqrt(3)
    assert path.best_alpha == path.alphas[means >= means.max() - error][0] > path.alphas[means.argmax()]
    assert path.model().settings["alpha"] == path.best_alpha
    estimator = JaguarClassifierCV(alphas=20, cv=FOLDS, l1_ratio=1, rule="1se").fit(X, LABELS)
    assert estimator.alpha_ == pytest.approx(path.best_alpha)


@pytest.mark.parametrize("is_routed", [False, True])
def test_groups_reach_the_splitter(is_routed):
    folds = list(GroupKFold(3).split(X, groups=GROUPS))
    expected = jaguar.fit_path(X, QUANTITY, "squared_error", [1], folds).scores
    assert_allclose(
        jaguar.fit_path(X, QUANTITY, "squared_error", [1], GroupKFold(3), groups=GROUPS).scores, expected
    )
    with config_context(enable_metadata_routing=is_routed):
        pipeline = make_pipeline(JaguarRegressorCV(alphas=[1], cv=GroupKFold(3)))
        pipeline.fit(X, QUANTITY, **{"groups" if is_routed else "jaguarregressorcv__groups": GROUPS})
        counted = JaguarRegressorCV(alphas=[1], cv=3).fit(X, QUANTITY, groups=GROUPS)
    assert_allclose(pipeline[0].scores_, expected, rtol=1e-4)
    assert_allclose(counted.scores_, expected, rtol=1e-4)


def test_groups_for_an_outer_splitter_need_no_request():
    with config_context(enable_metadata_routing=True):
        estimator = JaguarRegressorCV(alphas=[0.01], cv=2)
        found = cross_validate(estimator, X, QUANTITY, cv=GroupKFold(2), params={"groups": GROUPS})
    assert found["test_score"].min() > 0.9


def test_a_count_of_folds_keeps_each_group_whole():
    seen = []
    options = {"groups": GROUPS.astype(str), "scoring": lambda _, X, y: seen.append(y) or 0}
    jaguar.fit_path(X, GROUPS, "squared_error", [1], 3, **options)
    assert sorted(np.concatenate([np.unique(y) for y in seen])) == list(range(12))
    assert np.ptp([y.size for y in seen]) < 10


@pytest.mark.parametrize("names", [["no", "yes"], [1, 2]])
def test_a_fold_that_holds_out_one_class_has_a_brier_score(names):
    is_yes = LABELS == "yes"
    y, train, test = np.array(names)[is_yes.astype(int)], np.arange(90), 90 + np.flatnonzero(~is_yes[90:])
    estimator = JaguarClassifierCV(alphas=[0.1], cv=[(train, test)], scoring="neg_brier_score").fit(X, y)
    chances = jaguar.fit(X[train], y[train], alpha=0.1).predict_proba(X[test])[:, 1]
    assert estimator.scores_[0, 0] == pytest.approx(-np.mean(chances**2), rel=1e-3)


def test_a_scorer_that_takes_no_weights_scores_without_them():
    def worst(model, X, y):
        return -np.abs(model.predict(X) - y).max()

    with pytest.warns(UserWarning, match="worst does not support sample_weight"):
        path = jaguar.fit_path(X, QUANTITY, "squared_error", [0.1], FOLDS, worst, sample_weight=WEIGHTS)
    with pytest.warns(UserWarning, match="max_error does not support sample_weight"):
        estimator = JaguarRegressorCV(alphas=[0.1], cv=3, scoring="neg_max_error").fit(X, QUANTITY, WEIGHTS)
    assert_allclose(estimator.scores_, path.scores, rtol=1e-3)


@pytest.mark.parametrize("wants", [False, True])
def test_a_routed_scorer_gets_weights_only_if_it_wants_them(wants):
    train, test = FOLDS[0]
    with config_context(enable_metadata_routing=True):
        scorer = metrics.make_scorer(metrics.mean_absolute_error).set_score_request(sample_weight=wants)
        estimator = JaguarRegressorCV(alphas=[0.1], cv=3, scoring=scorer).fit(X, QUANTITY, WEIGHTS)
    alone = JaguarRegressor(alpha=0.1).fit(X[train], QUANTITY[train], WEIGHTS[train])
    errors = np.abs(alone.predict(X[test]) - QUANTITY[test])
    expected = np.average(errors, weights=WEIGHTS[test] if wants else None)
    assert estimator.scores_[0, 0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("estimator", "count"),
    [
        (JaguarRegressor(alpha=0.05, l1_ratio=1), 2),
        (JaguarRegressorCV(alphas=[0.05], l1_ratio=1), 2),
        (JaguarRegressor(constraint=jaguar.L1Ball(10.5)), 2),
        (JaguarRegressor(alpha=0.05), 1),
    ],
)
def test_a_selection_keeps_every_weight_of_an_l1_fit(estimator, count):
    support = SelectFromModel(estimator).fit(X, X[:, :2] @ [10, 1]).get_support(indices=True)
    assert_array_equal(support, range(count))
