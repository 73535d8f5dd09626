"""Products of each kind of matrix, against dense NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jaguar._base.threads import Threads
from jaguar._problem.matrix_kinds import as_matrix


def untidy(one_hot, index_type, rows=7000, features=40):
    """Rows that are empty, out of order, or name a column twice; and too many to be copied."""
    rng = np.random.default_rng(0)
    ends = np.r_[0, np.cumsum(rng.integers(0, 12, rows))]
    values = np.full(ends[-1], 0.5) if one_hot else rng.normal(size=ends[-1])
    X = sparse.csr_matrix((values, rng.integers(features, size=ends[-1]), ends), shape=(rows, features))
    X.indices = X.indices.astype(index_type)
    return X


FORMS = {
    "columns": lambda X: X.tocsc(),
    "rows": lambda X: X,
    "rows of floats": lambda X: sparse.csr_matrix((X.data.astype(np.float32), X.indices, X.indptr), X.shape),
    "dense": lambda X: X.toarray(),
    "dense floats": lambda X: X.toarray().astype(np.float32),
    "dense by columns": lambda X: X.toarray(order="F"),
    "dense floats by columns": lambda X: X.toarray(order="F").astype(np.float32),
    "a dense view": lambda X: X.toarray()[::-1, 3:],
    "a dense view with gaps": lambda X: X.toarray()[:, ::2],
    "five dense columns": lambda X: X.toarray()[:, :5] + 1,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("one_hot", "index_type", "threads", "rows"),
    [(False, np.int32, 1, 7001), (True, np.int32, 3, 600), (False, np.int64, 3, 7001)],
)
def test_each_product_is_numpys(form, one_hot, index_type, threads, rows, kernel):
    rng, X = np.random.default_rng(1), FORMS[form](untidy(one_hot, index_type, 7001, 35))
    order = rng.permutation(7001)[:rows] if rows < 7001 else None
    dense = X.astype(np.float64).toarray() if sparse.issparse(X) else X.astype(np.float64)
    dense, matrix = dense if order is None else dense[order], as_matrix(X, order).for_run(Threads(threads))
    whole = np.c_[dense, np.ones(rows)]
    w, slopes = rng.normal(size=whole.shape[1]), rng.normal(size=rows)
    weights = rng.random(rows) * (np.arange(rows) % 5 > 0)

    assert_allclose(matrix.times(w), whole @ w)
    assert_allclose(matrix.times(w[:-1]), dense @ w[:-1])
    assert_allclose(matrix.transposed_times(slopes), slopes @ whole)
    product, curvature = matrix.gram_product(weights, w)
    assert_allclose(product, (weights * (whole @ w)) @ whole)
    assert_allclose(curvature, weights @ (whole @ w) ** 2)
    assert_allclose(matrix.squared_norms(), np.square(dense).sum(axis=1))
    assert_allclose(matrix.squared_norms(w[:-1] ** 2), np.square(dense * w[:-1]).sum(axis=1))
    assert_allclose(matrix.column_sums(np.abs), np.abs(dense).sum(axis=0))
    assert_allclose(matrix.column_norms(), np.linalg.norm(dense, axis=0))
    for some in map(np.arange, (0, 1, 4)):
        assert_allclose(matrix.some_transposed_times(slopes, some), slopes @ dense[:, some])
    few = w * (np.arange(w.size) == 2)
    assert_allclose(matrix.times(few), whole @ few)
    assert_allclose(matrix.times_each(np.c_[w, few]), whole @ np.c_[w, few])
    assert_allclose(matrix.transposed_times_each(np.c_[slopes, weights]), whole.T @ np.c_[slopes, weights])
    by_rows = np.empty(rows)
    matrix.rows.times(w, by_rows, 0, rows)
    assert_allclose(by_rows, whole @ w)
    features = np.argsort(-matrix.lengths, kind="stable")[:25].astype(np.int64)
    for centre in (False, True):
        centred = dense - centre * np.average(dense, axis=0, weights=weights)
        moments = matrix.moments(slopes, weights, centre)
        assert_allclose(moments.slopes, slopes @ centred)
        if not form.startswith("rows"):  # which square a repeated column's entries one by one
            assert_allclose(moments.curvatures, weights @ centred**2)
        gram, _ = matrix.gram(weights, features, centre, lambda: None)
        assert_allclose(gram, (centred[:, features].T * weights) @ centred[:, features], atol=1e-10)


@pytest.mark.parametrize("is_dense", [False, True])
def test_a_gram_matrix_keeps_the_digits_of_an_uncentred_column(is_dense):
    X = untidy(False, np.int32, features=400).tolil()
    X[:, 0] = 1e7 + np.arange(7000)[:, np.newaxis] % 3
    matrix, weights = as_matrix(X.toarray()[:, :5] if is_dense else X.tocsr()), np.ones(7000)
    features = np.argsort(-matrix.lengths, kind="stable").astype(np.int64)
    gram, _ = matrix.gram(weights, features, True, lambda: None)
    assert gram[0, 0] == pytest.approx(7000 * np.var(np.arange(7000) % 3), rel=1e-8)


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_dropping_empty_columns_keeps_the_others_in_order(form):
    X, places = untidy(False, np.int32), np.arange(40) ** 3
    wide = sparse.csr_matrix((X.data, places[X.indices], X.indptr), shape=(7000, 70_000))
    narrow, used = as_matrix(wide.asformat(form)).without_empty_columns()
    assert_array_equal(used, places)
    assert_allclose(narrow.to_scipy().toarray(), X.toarray())
    assert as_matrix(sparse.eye(5000, format=form)).without_empty_columns() is None
