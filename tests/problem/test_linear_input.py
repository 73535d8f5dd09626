"""What users hand a linear model: every form of matrix, bad input, and edge cases."""

import pickle
import sys

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from optimum import excess
from scipy import sparse

import jaguar

X, y = reference.make_data()
WHOLE = np.rint(2 * X.toarray())
METHODS = {
    "coordinate-newton": {},
    "gradient-descent": {"max_iter": 300, "tol": 0},
    "frank-wolfe": {"max_iter": 300, "tol": 0, "constraint": jaguar.L1Ball()},
    "stochastic-frank-wolfe": {"max_iter": 300, "tol": 0, "constraint": jaguar.L2Ball()},
}


def weights(X, y, method="coordinate-newton", **settings):
    model = jaguar.fit(X, y, **{"alpha": 1e-2, "method": method, "seed": 0} | METHODS[method] | settings)
    return np.column_stack([model.coef, model.intercept])


def with_int64_indices(matrix):
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def unsorted_and_repeated(kind):
    """Each entry in two halves, and each line of the matrix backwards."""
    matrix = kind(WHOLE)
    pieces = [
        np.tile(np.arange(a, b)[::-1], 2) for a, b in zip(matrix.indptr, matrix.indptr[1:], strict=False)
    ]
    order = np.concatenate(pieces)
    return kind((matrix.data[order] / 2, matrix.indices[order], 2 * matrix.indptr), shape=WHOLE.shape)


FORMS = {
    **{
        name: getattr(sparse, name)(WHOLE)
        for name in ("csc_matrix", "coo_matrix", "lil_matrix", "bsr_matrix")
    },
    **{name: getattr(sparse, name)(WHOLE) for name in ("csr_array", "csc_array", "coo_array", "dok_array")},
    "dense": WHOLE,
    "Fortran order": np.asfortranarray(WHOLE),
    "strided": np.repeat(WHOLE, 2, axis=1)[:, ::2],
    "np.matrix": sparse.csr_matrix(WHOLE).todense(),
    "lists": WHOLE.tolist(),
    "dense float32": WHOLE.astype(np.float32),
    "dense int8": WHOLE.astype(np.int8),
    "sparse float32": sparse.csr_matrix(WHOLE, dtype=np.float32),
    "sparse int64": sparse.csc_matrix(WHOLE, dtype=np.int64),
    "CSR, int64 indices": with_int64_indices(sparse.csr_matrix(WHOLE)),
    "CSC, int64 indices": with_int64_indices(sparse.csc_matrix(WHOLE)),
    "CSR, unsorted and repeated": unsorted_and_repeated(sparse.csr_matrix),
    "CSC, unsorted and repeated": unsorted_and_repeated(sparse.csc_matrix),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", METHODS)
def test_every_form_of_matrix_gives_the_same_fit(form, method):
    assert_array_equal(weights(FORMS[form], y, method), weights(sparse.csr_matrix(WHOLE), y, method))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix_gives_the_same_scores(form):
    model = jaguar.fit(WHOLE, y)
    assert_allclose(model.decision_function(FORMS[form]), WHOLE @ model.coef[0] + model.intercept, atol=1e-12)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_booleans_are_ones(kind):
    assert_array_equal(weights(kind(WHOLE > 0), y), weights(1.0 * (WHOLE > 0), y))


def test_sparse_data_is_never_made_dense():
    rows = 200_000  # a dense copy would take 320 GB
    model = jaguar.fit(sparse.eye(rows, format="csr"), np.arange(rows) % 2, tol=1e-2)
    assert_array_equal(model.predict(sparse.eye(4, rows, format="csr")), [0, 1, 0, 1])


@pytest.mark.skipif(sys.platform == "win32", reason="the size of memory is not known there")
def test_a_matrix_too_wide_for_memory_is_refused_before_any_allocation():
    with pytest.raises(MemoryError, match="1,000,000,000,000 features"):
        jaguar.fit(sparse.csr_matrix((2, 10**12)), [0, 1])


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("method", METHODS)
def test_read_only_input_works_and_is_not_changed(kind, method):
    matrix, labels, rows, features = (
        unsorted_and_repeated(kind),
        y.copy(),
        1.0 + np.arange(60) % 3,
        np.ones(9),
    )
    arrays = [matrix.data, matrix.indices, matrix.indptr, labels, rows, features]
    before = [array.copy() for array in arrays]
    for array in arrays:
        array.flags.writeable = False
    weights(matrix, labels, method, sample_weight=rows, penalty_weight=features)
    for array, original in zip(
        [matrix.data, matrix.indices, matrix.indptr, *arrays[3:]], before, strict=True
    ):
        assert_array_equal(array, original)


@pytest.mark.parametrize("index", [-1, 60, 2**31 - 1])
@pytest.mark.parametrize("kind", ["csr", "csc", "coo"])
def test_indices_outside_the_shape_are_refused(kind, index):
    matrix = X.asformat(kind, copy=True)
    (matrix.col if kind == "coo" else matrix.indices)[5] = index
    with pytest.raises(ValueError, match=f"index {index}, outside its shape"):
        jaguar.fit(matrix, y)
    with pytest.raises(ValueError, match="outside its shape"):
        jaguar.fit(X, y).predict(matrix)


def spoiled(array, value):
    array = np.array(array, dtype=float)
    array.flat[3] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": spoiled(WHOLE, np.nan)}, "X contains NaN"),
        ({"X": sparse.csr_matrix(spoiled(WHOLE, np.inf))}, "X contains infinity"),
        ({"X": WHOLE[:0], "y": []}, "no rows"),
        ({"X": WHOLE[:, :0]}, "no features"),
        ({"X": WHOLE[:, 0]}, "two axes"),
        ({"y": spoiled(y, np.nan)}, "y contains NaN"),
        ({"y": spoiled(y, np.inf), "loss": "squared_error"}, "y contains infinity"),
        ({"y": ["a", None] * 30}, "missing labels"),
        ({"y": np.ones(60)}, "only one class"),
        ({"y": y[1:]}, "60 rows and y has 59"),
        ({"y": y, "loss": "poisson"}, "negative values"),
        ({"sample_weight": spoiled(np.ones(60), -1)}, "sample_weight contains negative"),
        ({"sample_weight": np.zeros(60)}, "all zero"),
        ({"sample_weight": y > 0}, "only one class"),
        ({"sample_weight": np.ones(5)}, "sample_weight has length 5"),
        ({"penalty_weight": -np.ones(9)}, "penalty_weight contains negative"),
        ({"alpha": -1}, "alpha must be"),
        ({"l1_ratio": 2}, "l1_ratio must be"),
        ({"loss": "log"}, "loss must be one of 'logistic'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("entry", [jaguar.fit, jaguar.LinearProblem])
def test_bad_input_gets_an_error_that_names_the_cause(entry, arguments, message):
    with pytest.raises(ValueError, match=message):
        entry(**{"X": X, "y": y} | arguments)


@pytest.mark.parametrize(
    ("constraint", "bounds"),
    [
        (jaguar.Simplex(), (0, 0.1)),
        (jaguar.Simplex(), (0.2, 1)),
        (jaguar.L1Ball(), (0.2, 1)),
        (jaguar.L2Ball(), (-2, -1)),
    ],
)
def test_bounds_and_a_set_must_share_a_point(constraint, bounds):
    with pytest.raises(ValueError, match="share no point"):
        jaguar.fit(X, y, constraint=constraint, bounds=bounds)


@pytest.mark.parametrize("method", METHODS)
def test_empty_rows_and_columns_and_one_feature_work(method):
    holed = WHOLE * (np.arange(60) % 4 > 0)[:, None] * (np.arange(9) % 3 > 0)
    assert not weights(holed, y, method)[0, :-1:3].any()
    assert not weights(0 * WHOLE, y, method, fit_intercept=False).any()
    assert weights(y[:, None], y, method)[0, 0] > 0.3


@pytest.mark.parametrize("class_weight", [None, "balanced"])
@pytest.mark.parametrize("method", METHODS)
def test_whole_weights_are_repeated_rows(method, class_weight):
    labels, counts = np.arange(60) % 7 // 3, np.random.default_rng(0).integers(0, 4, 60)
    repeated = weights(WHOLE.repeat(counts, axis=0), labels.repeat(counts), method, class_weight=class_weight)
    assert_allclose(
        weights(WHOLE, labels, method, sample_weight=counts, class_weight=class_weight), repeated, atol=1e-7
    )


def test_a_class_with_no_weight_is_dropped():
    labels = np.arange(60) % 3
    assert jaguar.fit(X, labels, sample_weight=labels != 1, class_weight="balanced").classes.tolist() == [
        0,
        2,
    ]


@pytest.mark.parametrize(
    "settings",
    [
        {"alpha": 1e12},
        {"alpha": 1e3, "l1_ratio": 1},
        {"constraint": jaguar.L1Ball(1e-12)},
        {"constraint": jaguar.L2Ball(1e-12)},
        {"constraint": jaguar.Simplex(1e-12)},
        {"constraint": jaguar.L2Ball(1e-12), "method": "frank-wolfe", "tol": 1e-12},
        {"constraint": jaguar.L1Ball(1e-12), "method": "stochastic-frank-wolfe", "tol": 1e-12},
        {"alpha": 1e6, "method": "gradient-descent", "tol": 1e-6},
    ],
    ids=str,
)
def test_with_no_room_for_weights_the_intercept_is_the_log_odds(settings):
    labels = np.arange(60) % 5 == 0
    assert jaguar.fit(X, labels, seed=0, **settings).intercept[0] == pytest.approx(np.log(1 / 4), abs=1e-4)


@pytest.mark.parametrize(
    "constraint",
    [jaguar.Simplex(3), jaguar.L1Ball(0.1), jaguar.L2Ball(0.1), jaguar.LpBall(1.5, 0.1)],
    ids=repr,
)
@pytest.mark.parametrize("method", ["auto", "frank-wolfe", "stochastic-frank-wolfe"])
def test_one_iteration_ends_at_a_feasible_point_and_warns(method, constraint):
    wide, labels = reference.make_data(rows=100, features=3000, density=0.01)
    with pytest.warns(jaguar.ConvergenceWarning, match="max_iter"):
        model = jaguar.fit(wide, labels, method=method, constraint=constraint, max_iter=1)
    assert model.coef.any()
    assert excess(model.coef[0], constraint) <= 1e-12


def test_a_problem_survives_pickling():
    problem = jaguar.LinearProblem(
        X, y, "hinge", alpha=0.3, l1_ratio=0.5, fit_intercept=True, sample_weight=2 + y
    )
    w = np.linspace(-1, 1, 10)
    assert pickle.loads(pickle.dumps(problem))(w) == pytest.approx(problem(w), rel=1e-14)
