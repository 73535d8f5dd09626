"""`fit` and the model that it returns."""

import re
import warnings

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import jaguar

X, y = reference.make_data()
CODES = np.asarray(X[:, :3].toarray().argmax(axis=1))


@pytest.mark.parametrize(
    "names",
    [
        np.array([-1, 0, 7]),
        np.array([0.5, 1.5, 2.5]),
        np.array(["ant", "bee", "été"]),
        np.array(["ant", "bee", "cat"], dtype=object),
        np.array([2**62, 2**62 + 1, 2**62 + 2]),
        np.array(["2020-01-01", "2021-01-01", "2022-01-01"], dtype="datetime64[D]"),
    ],
    ids=lambda names: str(names.dtype),
)
def test_any_labels_train_and_come_back(names, tmp_path):
    expected = names[jaguar.fit(X, CODES, seed=0).predict(X)]
    jaguar.fit(X, names[CODES], seed=0).save(tmp_path / "model")
    predicted = jaguar.LinearModel.load(tmp_path / "model").predict(X)
    assert_array_equal(predicted, expected)
    assert predicted.dtype == names.dtype
    assert np.mean(predicted == names[CODES]) > 0.8


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_each_class_is_trained_against_the_rest(n_jobs):
    model = jaguar.fit(X, CODES, alpha=1e-2, n_jobs=n_jobs)
    for code in range(3):
        alone = jaguar.minimize(jaguar.LinearProblem(X, code == CODES, alpha=1e-2, fit_intercept=True))
        assert_allclose([*model.coef[code], model.intercept[code]], alone.x, atol=1e-7)
        assert model.objective[code] == pytest.approx(alone.fun)


def test_probabilities_follow_the_scores():
    binary, several = jaguar.fit(X, y), jaguar.fit(X, CODES)
    assert_allclose(binary.predict_proba(X)[:, 1], special.expit(binary.decision_function(X)))
    against_rest = special.expit(several.decision_function(X))
    assert_allclose(several.predict_proba(X), against_rest / against_rest.sum(axis=1, keepdims=True))
    assert_allclose(several.predict_proba(1e6 * X).sum(axis=1), 1)
    with pytest.raises(ValueError, match="only the logistic loss"):
        jaguar.fit(X, y, "hinge").predict_proba(X)


def test_a_poisson_model_predicts_the_mean():
    rows, counts = reference.make_data("poisson")
    assert jaguar.fit(rows, counts, "poisson").predict(rows).mean() == pytest.approx(counts.mean())


def test_a_loss_function_sees_labels_as_signs_and_targets_as_given():
    labels = np.where(y > 0, "yes", "no")
    built_in, function = (jaguar.fit(X, labels, loss) for loss in ("logistic", reference.LOSSES["logistic"]))
    assert_allclose(function.coef, built_in.coef, atol=1e-6)
    assert jaguar.fit(X, CODES, reference.LOSSES["logistic"], task="classification").coef.shape == (3, 9)
    built_in, function = (
        jaguar.fit(X, CODES, loss) for loss in ("squared_error", lambda y, z: (y - z) ** 2 / 2)
    )
    assert_allclose(function.predict(X), built_in.predict(X), atol=1e-6)


def test_an_error_in_a_loss_reaches_the_caller_from_any_thread():
    with pytest.raises(ValueError, match="must return one value for each"):
        jaguar.fit(X, CODES, lambda y, z: np.sum(y * z), task="classification", n_jobs=2)


def test_class_weights_scale_the_sample_weights():
    weighted = jaguar.fit(X, CODES, class_weight={0: 3.0}, alpha=1e-2)
    assert_allclose(
        weighted.coef, jaguar.fit(X, CODES, sample_weight=1 + 2 * (CODES == 0), alpha=1e-2).coef, atol=1e-7
    )
    balanced = jaguar.fit(X, np.arange(60) < 10, class_weight="balanced", alpha=1e12)
    assert balanced.intercept[0] == pytest.approx(0, abs=1e-6)


def test_a_warm_start_goes_on_from_the_earlier_model():
    earlier = jaguar.fit(X, CODES, alpha=1e-2)
    assert_array_equal(jaguar.fit(X, CODES, warm_start=earlier, max_iter=0, tol=0).coef, earlier.coef)
    assert (jaguar.fit(X, CODES, alpha=1e-2, warm_start=earlier, tol=1e-8).n_iter < earlier.n_iter / 2).all()
    narrowed = jaguar.fit(X, CODES, warm_start=earlier, constraint=jaguar.L1Ball())
    assert_allclose(narrowed.coef, jaguar.fit(X, CODES, constraint=jaguar.L1Ball()).coef, atol=1e-6)


def test_a_checkpoint_resumes_every_class(tmp_path):
    options = {"method": "gradient-descent", "tol": 0, "seed": 0}
    jaguar.fit(X, CODES, max_iter=70, checkpoint=tmp_path / "run", **options)
    # A fit that began afresh would stop after its one step.
    assert (
        jaguar.fit(X, CODES, max_iter=1, checkpoint=tmp_path / "run", **options).n_iter.tolist() == [70] * 3
    )
    resumed = jaguar.fit(X, CODES, max_iter=200, checkpoint=tmp_path / "run", **options)
    assert_array_equal(resumed.coef, jaguar.fit(X, CODES, max_iter=200, **options).coef)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run", "run.1", "run.2"]
    with pytest.raises(ValueError, match="another problem"):
        jaguar.fit(X, CODES, alpha=1, checkpoint=tmp_path / "run", **options)


def test_only_a_fit_that_stops_short_warns():
    with pytest.warns(jaguar.ConvergenceWarning, match="max_iter"):
        assert jaguar.fit(X, y, max_iter=1).status == jaguar.Status.MAX_ITER
    with warnings.catch_warnings(action="error"):
        jaguar.fit(X, y, max_iter=1, tol=0)
        assert jaguar.fit(X, y).status == jaguar.Status.CONVERGED


@pytest.mark.parametrize("options", [{"max_iter": 1}, {"max_iter": 2000, "method": "frank-wolfe"}], ids=str)
def test_the_warning_bounds_the_distance_from_the_optimum_and_says_what_to_change(options):
    problem = {"alpha": 1e-2, "constraint": jaguar.L2Ball(5), "seed": 0}
    with pytest.warns(jaguar.ConvergenceWarning, match="Raise max_iter") as caught:
        model = jaguar.fit(X, CODES, **problem, **options)
    message, errors = str(caught[0].message), model.objective - jaguar.fit(X, CODES, **problem).objective
    assert 0 < errors.max() <= 1.01 * float(re.search(r"at most (\S+)", message)[1]) < 1
    assert f"furthest off is {np.argmax(model.objective - model.lower_bound)}" in message
    assert ("method='auto'" in message) == ("method" in options)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"alpha": 0, "max_iter": 1}, "Nothing is proven about its distance.* Raise max_iter,"),
        ({"max_iter": 0}, r"0.693147, is at most 0.693 above the optimum, though that bound is loose"),
        ({"method": "frank-wolfe", "constraint": jaguar.L1Ball(2)}, r"%\) above.* Raise max_iter above \d+,"),
        ({"y": np.column_stack([y > 0, y < 0]), "max_iter": 1}, "The label furthest off"),
        ({"loss": lambda y, z: np.log(y * z)}, "Make the loss finite"),
    ],
    ids=["unproven", "loose", "default budget", "labels", "not finite"],
)
def test_the_warning_fits_the_case(options, text):
    with pytest.warns(jaguar.ConvergenceWarning, match=text) as caught:
        jaguar.fit(**{"X": X, "y": y, "seed": 0} | options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("classes", "rows"), [(1001, 1001), (1200, 2000)])
def test_labels_that_are_nearly_all_distinct_are_refused_at_once(classes, rows):
    with pytest.raises(ValueError, match=f"{classes:,} distinct values in {rows:,} rows.*squared_error"):
        jaguar.fit(np.ones((rows, 1)), np.arange(rows) % classes)


def test_many_numbers_with_rare_ones_get_a_hint_unless_the_task_is_named():
    rings = np.minimum(np.arange(60), 21)
    with pytest.warns(UserWarning, match="each is taken as a class") as caught:
        jaguar.fit(X, rings, alpha=1)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        jaguar.fit(X, rings, alpha=1, task="classification")


def test_sparse_rows_of_another_width_are_padded_or_cut():
    model = jaguar.fit(X, y)
    assert_allclose(model.decision_function(X[:, :4]), X[:, :4] @ model.coef[0, :4] + model.intercept)
    with pytest.warns(UserWarning, match="dropped"):
        assert_array_equal(model.predict(sparse.hstack([X, X])), model.predict(X))
    with pytest.raises(ValueError, match="X has 4 features, but the model has 9"):
        model.predict(X.toarray()[:, :4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.linspace(0, 1, 60)}, "for regression choose"),
        ({"task": "regression"}, "is for classification"),
        ({"class_weight": {"spam": 2}}, "'spam', which is not in y"),
        ({"class_weight": {1: -2}}, "class_weight contains negative"),
        ({"class_weight": "balanced", "loss": "squared_error"}, "class_weight is for classification"),
        ({"warm_start": jaguar.fit(X[:, :3], y)}, "3 features, but X has 9"),
        ({"warm_start": jaguar.fit(X, CODES)}, "has the classes"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_task_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaguar.fit(**{"X": X, "y": y} | arguments)
