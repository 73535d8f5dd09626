"""The matrix by columns, against SciPy's, at sizes that fill several buckets and bands."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from jaguar._problem.matrix import to_columns

# Rows, features, entries, and the share of the entries that falls in three long columns.
SHAPES = {
    "few columns": (3000, 1024, 60_000, 0.0),
    "buckets that end when full": (2000, 5000, 200_000, 0.0),
    "columns longer than a bucket": (40_000, 3000, 200_000, 0.6),
    "buckets that end when the row number has no more bits": (2**20, 30_000, 20_000, 0.0),
    "the last row number that fits its bits": (2**20 - 1, 30_000, 20_000, 0.0),
    "one row": (1, 100_000, 50_000, 0.0),
    "no entries": (5, 2000, 0, 0.0),
}


def unsorted_with_repeats(rng, rows, features, entries, long_share):
    indices = rng.integers(features, size=entries)
    is_long = rng.random(entries) < long_share
    indices[is_long] = rng.choice([0, features // 2, features - 1], is_long.sum())
    offsets = np.concatenate([[0], np.sort(rng.integers(entries + 1, size=rows - 1)), [entries]])
    return sparse.csr_matrix((rng.integers(1, 99, entries) / 4, indices, offsets), shape=(rows, features))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kept", [1.0, 0.7])
@pytest.mark.parametrize("form", ["unsorted CSR", "CSR", "CSC"])
def test_the_columns_are_scipys(shape, kept, form):
    rng = np.random.default_rng(0)
    X = unsorted_with_repeats(rng, *SHAPES[shape])
    order = rng.permutation(X.shape[0])[: max(1, int(kept * X.shape[0]))].astype(np.int64)
    expected = X[order].tocsc()
    expected.sum_duplicates()
    if form != "unsorted CSR":
        X.sum_duplicates()

    columns = to_columns(X.tocsc() if form == "CSC" else X, order)

    assert_array_equal(columns.starts[:-1], expected.indptr)
    assert_array_equal(columns.rows[: expected.nnz], expected.indices)
    assert_array_equal(columns.values[: expected.nnz], expected.data)


@pytest.mark.parametrize("has_intercept", [False, True])
def test_a_product_in_bands_of_rows_is_scipys(has_intercept):
    rng, rows, features = np.random.default_rng(0), 2**20 + 5, 300
    X = unsorted_with_repeats(rng, rows, features, 100_000, 0.5)
    w = rng.integers(-3, 4, features).astype(float)
    columns = to_columns(X, np.arange(rows, dtype=np.int64))
    assert_array_equal(columns.times(np.append(w, 7.0) if has_intercept else w), X @ w + 7 * has_intercept)
