"""Tables with categories, against the same fits on their one-hot matrices."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint

import jaguar
from jaguar.sklearn import JaguarClassifier, JaguarClassifierCV, JaguarRegressor

pytestmark = pytest.mark.filterwarnings("error")
pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")

SIZES = ["small", "medium", "large"]
NAMES = [
    *["region=east", "region=north", "region=west", "region=(missing)", "power"],
    *["size=small", "size=medium", "size=large", *(f"age={age}" for age in range(8, 14)), "is_new"],
]


def policies(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "region": rng.choice(np.array(["north", "west", "east", None]), rows),
            "power": rng.normal(50, 2, rows),
            "size": pd.Categorical(rng.choice(SIZES, rows), SIZES, ordered=True),
            "age": pd.Categorical(rng.integers(8, 14, rows)),
            "is_new": rng.random(rows) < 0.3,
        }
    )


def one_hot(frame, names=NAMES):
    def column(name, _, level):
        return (
            frame[name].astype(object).map(lambda x: "(missing)" if pd.isna(x) else str(x)) == level
            if level
            else frame[name]
        )

    return np.column_stack([column(*name.partition("=")) for name in names]).astype(float)


FRAME = policies()
DENSE = one_hot(FRAME)
Z = (DENSE - DENSE.mean(axis=0)) @ np.random.default_rng(1).normal(0, 0.3, len(NAMES))
COUNTS = np.random.default_rng(2).poisson(np.exp(Z))
LABELS = np.minimum(COUNTS, 2)
TIGHT = {"alpha": 0.01, "tol": 1e-10}


def as_polars(frame):
    sizes = pl.Series(frame["size"].astype(object).tolist(), dtype=pl.Enum(SIZES))
    ages = pl.Series(frame["age"].astype(str).tolist(), dtype=pl.Categorical)
    return pl.from_pandas(frame.drop(columns=["size", "age"])).with_columns(size=sizes, age=ages)[list(frame)]


def in_chunks(frame):
    """Each has its own dictionary."""
    table = pa.table(frame)
    parts = [table["region"][:7], table["region"][7:]]
    chunks = [part.combine_chunks().dictionary_encode() for part in parts]
    return table.set_column(0, "region", pa.chunked_array(chunks))


KINDS = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "pandas on Arrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "sparse": lambda frame: frame.astype({"is_new": float}).astype({"is_new": pd.SparseDtype(float, 0)}),
    "polars": as_polars,
    "arrow": pa.table,
    "chunks": in_chunks,
    "batch": pa.RecordBatch.from_pandas,
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_gives_one_model_and_is_scored_by_it(kind):
    model = jaguar.fit(KINDS[kind](FRAME), COUNTS, "poisson", **TIGHT)
    expected = jaguar.fit(DENSE, COUNTS, "poisson", **TIGHT)
    assert (model.feature_names, model.coef_names) == (list(FRAME), NAMES)
    assert_allclose(model.coef, expected.coef, atol=1e-4)
    new = policies(9, seed=3)
    new["age"] = new["age"].cat.reorder_categories(new["age"].cat.categories[::-1])
    for X in (*(convert(new) for convert in KINDS.values()), new.to_numpy(), new.to_numpy().tolist()):
        assert_allclose(model.predict(X), model.predict(one_hot(new)))


@pytest.mark.parametrize("kind", ["pandas", "sparse", "no numbers"])
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "poisson"},
        {"loss": "poisson", "fit_intercept": False},
        {"loss": "logistic", "l1_ratio": 1},
        {"loss": "multinomial"},
        {"loss": "hinge"},
        {"loss": "squared_error", "constraint": jaguar.L1Ball(0.5)},
    ],
    ids=str,
)
def test_codes_reach_the_optimum_of_the_one_hot_matrix(kind, options):
    frame = policies(3000)
    frame = frame.drop(columns=["power", "is_new"]) if kind == "no numbers" else KINDS[kind](frame)
    weights = np.random.default_rng(0).integers(0, 3, 3000)
    options = options | {"alpha": 0.01, "tol": 1e-7, "sample_weight": weights}
    y = np.resize(LABELS, 3000) * (frame["size"] != "large")
    model = jaguar.fit(frame, y, **options)
    dense = one_hot(policies(3000), model.coef_names)
    assert_allclose(model.objective, jaguar.fit(dense, y, **options).objective, rtol=1e-6)
    assert_allclose(model.decision_function(frame), model.decision_function(dense), atol=1e-12)


@pytest.mark.parametrize("solver", ["sweeps", "joint", "conjugate gradients", "dual ascent"])
def test_every_solver_reads_codes(force, solver):
    options = {"alpha": 0.1, "tol": 1e-8}
    expected = jaguar.fit(np.delete(DENSE, 4, axis=1), LABELS > 0, **options).objective
    force(solver)
    assert_allclose(jaguar.fit(FRAME.drop(columns="power"), LABELS > 0, **options).objective, expected)


def test_more_levels_than_two_bytes_count():
    frame = pd.DataFrame({"user": pd.Categorical(np.arange(70_000)), "kind": ["a", "b"] * 35_000})
    y = np.arange(70_000.0) % 7
    model = jaguar.fit(frame, y, "squared_error", alpha=1e-9)
    assert_allclose(model.predict(frame[-9:]), y[-9:], atol=0.02)


def test_a_postcode_is_a_level():
    frame = pd.DataFrame({"postcode": pd.Categorical(["1000", "9000", "5000"])})
    model = jaguar.fit(frame, [1, 1, 5], "poisson", alpha=0, tol=1e-12)
    for X in (frame, frame.astype(int), frame.astype(float)):
        assert_allclose(model.predict(X), [1, 1, 5], rtol=1e-4)


@pytest.mark.parametrize("options", [{"alpha": 0}, {"alpha": 0, "fit_intercept": False}])
def test_without_a_penalty_the_first_level_stays_at_zero(options):
    model = jaguar.fit(FRAME, Z, "squared_error", tol=1e-12, **options)
    held = [name for name, weight in zip(NAMES, model.coef[0], strict=True) if weight == 0]
    assert held == ["region=east", "size=small", "age=8"]["fit_intercept" in options :]
    assert_allclose(model.predict(FRAME), Z, atol=1e-4)


@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": (0, None)},
        {"constraint": jaguar.Simplex(12)},
        {"constraint": jaguar.L2Ball(1)},
        {"constraint": LinearConstraint([[0, 1, 0, 0]], 0, np.inf)},
    ],
    ids=["bounds", "simplex", "ball", "linear"],
)
def test_a_level_is_held_under_limits_only_with_an_alpha_of_zero(limits):
    frame, y = pd.DataFrame({"g": list("uvwz") * 5}), np.tile([2.0, 0, 1, 3], 5)
    model = jaguar.fit(frame, y, "squared_error", penalty_weight={"g": 0}, **limits)
    one_hot = jaguar.fit(np.tile(np.eye(4), (5, 1)), y, "squared_error", alpha=0, **limits)
    assert model.objective == pytest.approx(one_hot.objective, abs=1e-6)
    assert jaguar.fit(frame, y, "squared_error", alpha=0, **limits).coef[0, 0] == 0


def test_a_path_down_to_no_penalty_ends_at_the_same_model():
    path = jaguar.fit_path(FRAME, COUNTS, "poisson", [0.1, 0.01, 0], tol=1e-10)
    expected = jaguar.fit(FRAME, COUNTS, "poisson", alpha=0, tol=1e-10)
    assert_allclose(path.model(0).coef, expected.coef, atol=1e-3)
    assert pickle.loads(pickle.dumps(path)).model(0).coef_names == NAMES


def test_unseen_levels_add_nothing_with_one_warning():
    known = FRAME[FRAME["region"].notna() & (FRAME["size"] != "large")]
    model = jaguar.fit(known, Z[known.index], "squared_error")
    with pytest.warns(UserWarning, match=r"unseen.*'region=\(missing\)', 'size=large'") as caught:
        predictions = model.predict(FRAME)
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(predictions, model.predict(one_hot(FRAME, model.coef_names)))


@pytest.mark.parametrize("kind", ["pandas", "nullable", "polars", "arrow"])
def test_a_missing_number_names_its_column(kind):
    broken = KINDS[kind](FRAME.assign(power=FRAME["power"].mask(FRAME.index == 5)))
    numeric = broken.select(["is_new", "power"]) if kind == "arrow" else broken[["is_new", "power"]]
    for call in (
        lambda: jaguar.fit(broken, LABELS),
        lambda: jaguar.fit(numeric, LABELS),
        lambda: JaguarClassifier().fit(broken, LABELS),
        lambda: jaguar.fit(FRAME, LABELS).predict(broken),
    ):
        with pytest.raises(ValueError, match="missing value in the column 'power', first in row 5"):
            call()


def test_a_number_that_a_stray_word_made_text_gets_a_warning():
    power = FRAME["power"].astype(str).mask(FRAME.index == 5, "unknown")
    with pytest.warns(UserWarning, match="'power' of X holds numbers but for 'unknown'"):
        jaguar.fit(FRAME.assign(power=power), LABELS)


def test_arguments_name_columns_and_levels():
    by_name = jaguar.fit(
        FRAME,
        COUNTS,
        "poisson",
        penalty_weight={"region=west": 5, "region": 0.1},
        bounds={"power": (0.5, None), "age": (-0.1, 0.1)},
        constraint=[jaguar.Monotone("size"), jaguar.Monotone("region", increasing=False)],
        **TIGHT,
    )
    by_position = jaguar.fit(
        DENSE,
        COUNTS,
        "poisson",
        penalty_weight=[0.1, 0.1, 5, 0.1] + [1] * 11,
        bounds=[(None, None)] * 4 + [(0.5, None)] + [(None, None)] * 3 + [(-0.1, 0.1)] * 6 + [(None, None)],
        constraint=[jaguar.Monotone([5, 6, 7]), jaguar.Monotone([2, 1, 0])],
        **TIGHT,
    )
    assert_allclose(by_name.coef, by_position.coef, atol=1e-4)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (FRAME, {"bounds": {"region=south": (0, 1)}}, "'region=south', which is not a column"),
        (FRAME, {"constraint": jaguar.Monotone("sise")}, "Monotone names 'sise', which is not"),
        (FRAME, {"constraint": jaguar.Monotone("power")}, "a column of numbers.*bounds"),
        (FRAME, {"smooth": {"power": 1}}, "smooth names 'power', a column of numbers"),
        (FRAME, {"smooth": {"age": -1}}, r"smooth\['age'\] must be finite and at least 0"),
        (FRAME, {"smooth": 0.5}, "smooth must be a dict"),
        (DENSE, {"smooth": {"age": 1}}, "no named columns"),
        (DENSE, {"smooth": {range(10, 16): 1}}, "positions 0 to 14"),
        (FRAME.set_axis([*"abcda"], axis=1), {}, "more than one column named 'a'"),
        (FRAME.assign(day=pd.Timestamp("2024-01-01")), {}, "'day' of X must hold numbers"),
    ],
)
def test_a_mistake_is_named(X, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaguar.fit(X, COUNTS, "poisson", **options)


def test_smooth_adds_the_second_differences_of_the_declared_levels():
    rows = (FRAME["age"] != 10).to_numpy()
    frame = FRAME[rows]
    centred, differences = DENSE[rows] - DENSE[rows].mean(axis=0), np.diff(np.eye(15)[8:14], 2, axis=0)
    hessian = centred.T @ centred / rows.sum() + 0.01 * np.eye(15) + 0.5 * differences.T @ differences
    expected, y = np.linalg.solve(hessian, centred.T @ Z[rows] / rows.sum()), Z[rows]
    for coef in (
        jaguar.fit(frame, y, "squared_error", smooth={"age": 0.5}, **TIGHT).coef[0],
        jaguar.fit_path(frame, y, "squared_error", [1, 0.01], smooth={"age": 0.5}, tol=1e-10)
        .model(0.01)
        .coef[0],
        JaguarRegressor(smooth={range(8, 14): 0.5}, **TIGHT).fit(DENSE[rows], y).coef_,
    ):
        assert_allclose(coef, expected, atol=1e-4)


def test_a_warning_names_the_level():
    frame = pd.DataFrame({"area": ["city", "city", "moor", "moor"]})
    with pytest.warns(jaguar.ConvergenceWarning, match="area=moor"):
        jaguar.fit(frame, [1, 3, 0, 0], "poisson", alpha=0)


def test_a_model_keeps_its_levels_in_its_file_and_its_pickle():
    frame = FRAME.assign(
        band=pd.cut(FRAME["power"], [0, 9, 49, 51, 100]), flag=FRAME["is_new"].astype("category")
    )
    model, file = jaguar.fit(frame, LABELS), io.BytesIO()
    assert model.coef_names[-5:] == [
        "band=(9, 49]",
        "band=(49, 51]",
        "band=(51, 100]",
        "flag=False",
        "flag=True",
    ]
    model.save(file)
    for twin in (jaguar.LinearModel.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(model))):
        assert twin.coef_names == model.coef_names
        assert_array_equal(twin.predict_proba(frame), model.predict_proba(frame))
    with pytest.raises(ValueError, match="another order"):
        model.predict(frame[frame.columns[::-1]])


def test_a_warm_start_follows_the_levels():
    some = (FRAME["region"] != "east").to_numpy()
    earlier = jaguar.fit(FRAME[some], COUNTS[some], "poisson")
    start = jaguar.fit(FRAME, COUNTS, "poisson", warm_start=earlier, max_iter=0, tol=0)
    assert_allclose(start.coef[0], [0, *earlier.coef[0]])


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow"])
@pytest.mark.parametrize("scoring", [None, "f1_macro"])
def test_folds_and_estimators_score_as_on_the_matrix(kind, scoring):
    options = {"alphas": [100, 0.01, 0], "cv": 2, "scoring": scoring, "tol": 1e-9}
    table = KINDS[kind](FRAME)
    searched, expected = (JaguarClassifierCV(**options).fit(X, LABELS) for X in (table, DENSE))
    assert_allclose(searched.scores_, expected.scores_, atol=1e-3)
    assert (searched.n_features_in_, list(searched.feature_names_in_)) == (5, list(FRAME))
    assert_allclose(
        pickle.loads(pickle.dumps(searched)).predict_proba(table), expected.predict_proba(DENSE), atol=1e-3
    )


def test_an_estimator_takes_names():
    estimator = JaguarRegressor(constraint=jaguar.Monotone("age"), bounds={"power": (1, 1)}).fit(FRAME, Z)
    assert estimator.coef_[4] == 1
    assert (np.diff(estimator.coef_[8:14]) >= 0).all()
    assert_allclose(estimator.predict(FRAME), estimator.predict(sparse.csr_matrix(DENSE)))


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with distributed.Client(n_workers=2, threads_per_worker=1, **options) as client:
        yield client


@pytest.mark.filterwarnings("default")  # for Dask's own
@pytest.mark.parametrize("where", ["here", "cluster", "sent to a cluster"])
def test_a_dask_frame_gives_the_same_model_and_lazy_predictions(where, client):
    frame = FRAME.assign(y=COUNTS, age=FRAME["age"].cat.add_categories(99))
    lazy = pytest.importorskip("dask.dataframe").from_pandas(frame, 3).shuffle("y")
    X, y = (FRAME, COUNTS) if where == "sent to a cluster" else (lazy[list(FRAME)], lazy["y"])
    options = TIGHT | {"loss": "poisson", "bounds": {"size": (0, None)}}
    estimator = JaguarRegressor(workers=None if where == "here" else client, **options).fit(X, y)
    model, expected = estimator.to_model(), jaguar.fit(FRAME, COUNTS, **options)
    assert (model.coef_names, "sharded" in model.settings) == (NAMES, where != "here")
    assert_allclose(model.coef, expected.coef, atol=1e-3)
    assert_allclose(np.sort(model.predict(lazy[list(FRAME)]).compute()), np.sort(model.predict(FRAME)))
    assert estimator.score(lazy[list(FRAME)], lazy["y"]) == pytest.approx(estimator.score(FRAME, COUNTS))
