"""Products by rows and by columns, against dense NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jaguar._base.threads import Threads
from jaguar._problem.matrix import Matrix
from jaguar._problem.products import ColumnProducts, RowProducts


def untidy(one_hot, index_type, rows=7000, features=40):
    """Rows that are empty, out of order, or name a column twice; and too many to be copied."""
    rng = np.random.default_rng(0)
    ends = np.r_[0, np.cumsum(rng.integers(0, 12, rows))]
    values = np.full(ends[-1], 0.5) if one_hot else rng.normal(size=ends[-1])
    X = sparse.csr_matrix((values, rng.integers(features, size=ends[-1]), ends), shape=(rows, features))
    X.indices = X.indices.astype(index_type)
    return X


@pytest.mark.parametrize("threads", [None, 1, 3], ids=["columns", "rows", "three threads"])
@pytest.mark.parametrize(("one_hot", "index_type"), [(False, np.int32), (True, np.int32), (False, np.int64)])
def test_each_product_is_numpys(threads, one_hot, index_type):
    rng, X = np.random.default_rng(1), untidy(one_hot, index_type)
    order = rng.permutation(7000)[:600]
    dense, matrix = X.toarray()[order], Matrix(X, order)
    whole = np.c_[dense, np.ones(600)]
    products = ColumnProducts(matrix) if threads is None else RowProducts(matrix, Threads(threads))
    w, slopes, weights = rng.normal(size=41), rng.normal(size=600), rng.random(600) * (np.arange(600) % 5 > 0)

    assert_allclose(products.times(w), whole @ w)
    assert_allclose(products.times(w[:-1]), dense @ w[:-1])
    assert_allclose(products.transposed_times(slopes), slopes @ whole)
    product, curvature = products.gram_product(weights, w)
    assert_allclose(product, (weights * (whole @ w)) @ whole)
    assert_allclose(curvature, weights @ (whole @ w) ** 2)
    if threads:
        assert_allclose(products.squared_norms(), np.square(dense).sum(axis=1))
    features = np.argsort(-matrix.lengths, kind="stable")[:25].astype(np.int64)
    for centre in (False, True):
        centred = dense - centre * np.average(dense, axis=0, weights=weights)
        assert_allclose(products.moments(slopes, weights, centre).slopes, slopes @ centred)
        gram, _ = products.gram(weights, features, centre, lambda: None)
        assert_allclose(gram, (centred[:, features].T * weights) @ centred[:, features], atol=1e-10)


def test_a_gram_matrix_by_rows_keeps_the_digits_of_an_uncentred_column():
    X = untidy(False, np.int32, features=400).tolil()
    X[:, 0] = 1e7 + np.arange(7000)[:, np.newaxis] % 3
    matrix, weights = Matrix(X.tocsr()), np.ones(7000)
    features = np.argsort(-matrix.lengths, kind="stable").astype(np.int64)
    gram, _ = RowProducts(matrix, Threads()).gram(weights, features, True, lambda: None)
    assert gram[0, 0] == pytest.approx(7000 * np.var(np.arange(7000) % 3), rel=1e-8)


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_dropping_empty_columns_keeps_the_others_in_order(form):
    X, places = untidy(False, np.int32), np.arange(40) ** 3
    wide = sparse.csr_matrix((X.data, places[X.indices], X.indptr), shape=(7000, 70_000))
    narrow, used = Matrix(wide.asformat(form)).without_empty_columns()
    assert_array_equal(used, places)
    assert_allclose(narrow.to_scipy().toarray(), X.toarray())
    assert Matrix(sparse.eye(5000, format=form)).without_empty_columns() is None
