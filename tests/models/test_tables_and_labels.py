"""Tables, gaps and labels that a conversion to numbers would misread."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, xlogy

import jaguar
from jaguar.sklearn import JaguarClassifier, JaguarRegressor, JaguarRegressorCV

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"])
Y = FRAME.to_numpy() @ [2, -1]


def through_problem(X, y, bounds=None, constraint=None, **options):
    problem = jaguar.LinearProblem(X, y, "squared_error", alpha=1, fit_intercept=True, **options)
    return jaguar.minimize(pickle.loads(pickle.dumps(problem)), bounds=bounds, constraint=constraint).x[:-1]


ROUTES = {
    "fit": lambda X, y, **more: jaguar.fit(X, y, "squared_error", alpha=1, **more).coef[0],
    "path": lambda X, y, **more: jaguar.fit_path(X, y, "squared_error", [1], **more).model().coef[0],
    "problem": through_problem,
    "estimator": lambda X, y, **more: JaguarRegressor(alpha=1, **more).fit(X, y).coef_,
    "search": lambda X, y, **more: JaguarRegressorCV(alphas=[1], cv=2, **more).fit(X, y).coef_,
}
on_every_route = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)


def converted(frame, library):
    if library == "pandas":
        return frame
    module = pytest.importorskip(library)
    pytest.importorskip("pyarrow")
    return (
        module.table(frame)
        if library == "pyarrow"
        else module.from_pandas(frame, **({"npartitions": 2} if "dask" in library else {}))
    )


@on_every_route
@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow", "dask.dataframe"])
@pytest.mark.parametrize("kind", ["category", "string", object])
def test_a_postcode_is_not_fitted_as_a_number(route, library, kind):
    frame = FRAME.assign(postcode=pd.Series(["1000", "9000"] * 20, dtype=kind))
    one_hot = pd.get_dummies(frame, dtype=float).to_numpy()
    assert_allclose(route(converted(frame, library), Y), ROUTES["fit"](one_hot, Y), atol=1e-3)


def test_a_model_still_predicts_from_categories_that_are_numbers():
    frame = FRAME.round().astype(int)
    estimator = JaguarRegressor().fit(frame, Y)
    for model in (estimator, estimator.to_model()):
        assert_allclose(model.predict(frame.astype("category")), model.predict(frame))


@on_every_route
@pytest.mark.parametrize(
    ("named", "plain"),
    [
        ({"penalty_weight": pd.Series({"b": 0, "a": 1})}, {"penalty_weight": [1, 0]}),
        ({"penalty_weight": {"b": 0}}, {"penalty_weight": [1, 0]}),
        ({"penalty_weight": pd.Series([1, 0])}, {"penalty_weight": [1, 0]}),
        ({"bounds": {"b": (0, None)}}, {"bounds": [(None, None), (0, None)]}),
        ({"bounds": pd.Series({"b": (0, 1), "a": (3, 4)})}, {"bounds": [(3, 4), (0, 1)]}),
        ({"bounds": (pd.Series({"b": 0, "a": 3}), 4)}, {"bounds": [(3, 4), (0, 4)]}),
        ({"constraint": [jaguar.Box(pd.Series({"b": 0, "a": 3}))]}, {"bounds": [(3, None), (0, None)]}),
    ],
)
def test_an_argument_with_names_goes_by_name(route, named, plain):
    assert_allclose(route(FRAME, Y, **named), ROUTES["fit"](FRAME, Y, **plain), atol=1e-3)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (FRAME, {"penalty_weight": pd.Series({"a": 1, "c": 0})}, "penalty_weight names 'c', which is not"),
        (FRAME, {"bounds": {"c": (0, 1)}}, "bounds names 'c', which is not"),
        (FRAME, {"penalty_weight": pd.Series([0, 1], ["a", "a"])}, "names 'a' twice"),
        (FRAME.to_numpy(), {"bounds": {0: (0, 1), 1: (0, 1)}}, "needs a table"),
    ],
)
def test_a_name_that_finds_no_column_is_refused(X, options, message):
    with pytest.raises(ValueError, match=message):
        jaguar.fit(X, Y, "squared_error", **options)


DAYS = np.array([1, 2, "NaT"] + [3] * 37, "timedelta64[s]")


def with_null(library):
    module = pytest.importorskip(library)
    values = [1, 2, None] + [3] * 37
    if library == "polars":
        return module.DataFrame({"a": module.Series(values).cast(module.Duration("ms"))})
    return module.table({"a": module.array(values).dictionary_encode()})


GAPS = {
    "timedelta": lambda: DAYS[:, np.newaxis],
    "datetime": lambda: pd.DataFrame({"a": np.datetime64("2020-01-01") + DAYS}),
    "objects": lambda: np.array([[1.0]] * 39 + [[np.timedelta64("NaT", "s")]], object),
    "polars": lambda: with_null("polars"),
    "arrow": lambda: with_null("pyarrow"),
}


@pytest.mark.parametrize("gap", GAPS)
def test_a_gap_is_never_read_as_a_number(gap):
    column, X = GAPS[gap](), FRAME[["a"]]
    estimator = JaguarRegressor().fit(X, Y)
    fits = lambda: jaguar.fit(column, Y, "squared_error"), lambda: JaguarRegressor().fit(column, Y)
    for call in (
        *(() if gap == "arrow" else fits),  # among categories, a gap is a level
        lambda: jaguar.fit(X, column, "squared_error"),
        lambda: jaguar.fit(X, Y, "squared_error", offset=column),
        lambda: jaguar.LinearProblem(X, column, "squared_error"),
        lambda: JaguarRegressor().fit(X, column),
        lambda: estimator.predict(column),
        lambda: estimator.to_model().predict(column),
    ):
        with pytest.raises(ValueError, match="missing"):
            call()


@pytest.mark.parametrize(
    "loss",
    [
        lambda y, z: np.logaddexp(0, z) - y * z,
        lambda y, z: np.exp(z) - y * z,
        lambda y, z: xlogy(y, y / np.exp(z)) - y + np.exp(z),
        lambda y, z: -y * np.log(expit(z) + 1e-9) - (1 - y) * np.log(1 - expit(z) + 1e-9),
        lambda y, z: (y - expit(z)) ** 2,
        lambda y, z: np.logaddexp(0, np.where(y == 0, z, -z)),
    ],
)
def test_a_function_for_0_and_1_warns_that_it_gets_signs(loss):
    warnings.simplefilter("ignore", jaguar.ConvergenceWarning)
    X, y = [[0.0]] * 4, [0, 1, 1, 1]
    with pytest.warns(UserWarning, match="task='regression'"):
        jaguar.fit(X, y, loss, max_iter=3)
    with pytest.warns(UserWarning, match="task='regression'"):
        JaguarClassifier(loss, max_iter=3).fit(X, y)
    jaguar.fit(X, y, loss, task="regression", max_iter=3)


@pytest.mark.parametrize(
    "loss",
    [
        lambda y, z: np.exp(-y * z),
        lambda y, z: -y * z,
        lambda y, z: np.where(y > 0, 5, 1) * np.maximum(0, 1 - y * z),
        lambda y, z: np.where(y > 0, -5, 1) * expit(z),
        lambda y, z: np.where(z < y, 5, 1) * (y - z) ** 2,
        lambda y, z: np.logaddexp(0, z) - (y + 1) / 2 * z,
    ],
)
def test_a_function_for_signs_takes_any_two_labels(loss):
    options = {"alpha": 1, "fit_intercept": False, "seed": 0}
    fits = [jaguar.fit(FRAME, y, loss, **options).coef for y in (np.sign(Y), (Y > 0).astype(int))]
    assert_allclose(*fits)


def test_labels_that_look_like_shares_warn():
    X, y = np.arange(5.0)[:, np.newaxis], [0, 0.25, 0.5, 0.75, 1]
    with pytest.warns(UserWarning, match="look like shares"):
        jaguar.fit(X, y, alpha=1)
    assert jaguar.fit(X, y, alpha=1, task="classification").classes.size == 5


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_too_many_classes_are_refused(loss):
    with pytest.raises(ValueError, match="100,000 classes, and a model takes at most 65,536"):
        jaguar.fit(np.ones((200_000, 1)), np.arange(200_000) // 2, loss)


@pytest.fixture(params=["shuffle", "merge", "set_index", "parquet"])
def table(request, tmp_path):
    """A Dask frame whose selections Dask would order or partition in different ways."""
    dd = pytest.importorskip("dask.dataframe")
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 3)), columns=["a", "b", "o"])
    frame = frame.assign(y=2 * frame.a - frame.b + frame.o, k=rng.integers(0, 9, 400))
    lazy = dd.from_pandas(frame, 8 if request.param == "parquet" else 3)
    if request.param == "parquet":
        lazy.to_parquet(tmp_path)
        return dd.read_parquet(tmp_path)
    if request.param == "merge":
        return lazy.merge(dd.from_pandas(pd.DataFrame({"k": range(9)}), 2), on="k", broadcast=False)
    return getattr(lazy, request.param)("k")


def test_selections_from_a_dask_frame_stay_in_step(table):
    X, y, offset = table[["a", "b"]], table.y, table.o
    estimator = JaguarRegressor().fit(X, y, offset=offset)
    for coef in (
        estimator.coef_,
        jaguar.fit(X, y, "squared_error", offset=offset).coef[0],
        jaguar.fit_path(X, y, "squared_error", [0], 2, offset=offset).model().coef[0],
        jaguar.minimize(jaguar.LinearProblem(X, y, "squared_error", offset=offset)).x,
    ):
        assert_allclose(coef, [2, -1], atol=1e-2)
    assert estimator.score(X, y, abs(table.a), offset) > 0.999


@pytest.mark.parametrize("is_chunked", [False, True])
def test_an_xarray_is_lazy_only_if_it_holds_a_dask_array(is_chunked):
    pytest.importorskip("dask.array")
    X = pytest.importorskip("xarray").DataArray(FRAME.to_numpy())
    X = X.chunk(15) if is_chunked else X
    predictions = jaguar.fit(X, Y, "squared_error").predict(X)
    assert isinstance(predictions, np.ndarray) != is_chunked
    assert_allclose(predictions, Y, atol=1e-2)
