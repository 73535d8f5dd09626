"""Several labels in a row."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import MultiLabelBinarizer

import jaguar

X, _ = reference.make_data()
Y = (X[:, :3].toarray() + np.random.default_rng(0).normal(0, 0.5, (60, 3)) > 0.3).astype(int)
NAMES = np.array(["ant", "bee", "cat"])


def against_the_rest(rows, marks):
    solver = "newton-cholesky" if rows.shape[1] < 100 else "newton-cg"
    return OneVsRestClassifier(LogisticRegression(solver=solver, tol=1e-9)).fit(rows, marks)


@pytest.mark.parametrize("labels", [2, 3])
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array, lambda Y: Y > 0, np.ndarray.tolist])
def test_a_matrix_gives_one_model_for_each_label(form, labels, tmp_path):
    jaguar.fit(X, form(Y[:, :labels]), alpha=1 / 60).save(tmp_path / "model")
    ours, theirs = jaguar.LinearModel.load(tmp_path / "model"), against_the_rest(X, Y[:, :labels])
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    assert sparse.issparse(ours.predict(X)) == (form is sparse.csc_array)
    assert_array_equal(sparse.csr_array(ours.predict(X)).toarray(), theirs.predict(X))
    assert (ours.objective - ours.lower_bound < 1e-7).all()


def test_tuples_of_labels_come_back_as_tuples():
    model = jaguar.fit(X, [tuple(NAMES[row > 0]) for row in Y])
    assert model.predict(X) == [tuple(NAMES[row > 0]) for row in jaguar.fit(X, Y).predict(X)]


def test_bibtex_is_labelled_as_scikit_learn_does(data_folder):
    rows, labels = jaguar.load_libsvm(data_folder / "bibtex.svm.bz2", multilabel=True)
    labels = [tuple(label for label in row if label < 4) for row in labels]
    theirs = against_the_rest(rows, MultiLabelBinarizer().fit_transform(labels))
    assert_allclose(
        jaguar.fit(rows, labels, alpha=1 / len(labels)).predict_proba(rows),
        theirs.predict_proba(rows),
        atol=1e-3,
    )


@pytest.mark.parametrize(
    "options", [{}, {"fit_intercept": False}, {"loss": "hinge", "constraint": jaguar.Simplex()}], ids=str
)
def test_a_label_that_never_or_always_occurs_does_not_end_the_fit(options):
    model = jaguar.fit(X, np.column_stack([np.zeros(60), Y[:, 0], np.ones(60)]), **options)
    assert model.status == jaguar.Status.CONVERGED
    assert_array_equal(model.predict(10 * X)[:, [0, 2]], [[0, 1]] * 60)
    assert_allclose(model.objective[1], jaguar.fit(X, Y[:, 0], **options).objective, rtol=1e-3)
    assert (model.lower_bound <= model.objective).all()


def test_the_papers_methods_and_rows_without_weight_keep_each_rows_labels():
    weights, options = np.arange(60) % 3, {"alpha": 0.1, "seed": 0}
    descent = jaguar.fit(
        X, Y, sample_weight=weights, method="gradient-descent", max_iter=3000, tol=0, **options
    )
    repeated = np.repeat(np.arange(60), weights)
    assert_allclose(descent.coef, jaguar.fit(X[repeated], Y[repeated], **options).coef, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": 2 * Y}, "matrix of 0 and 1"),
        ({"y": np.where(Y, np.nan, 0)}, "matrix of 0 and 1"),
        ({"y": [()] * 60}, "no label in any row"),
        ({"loss": "multinomial"}, "takes one label in a row"),
        ({"loss": "squared_error"}, "regression takes one number"),
        ({"class_weight": "balanced"}, "class_weight takes one label"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_does_not_combine_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaguar.fit(**{"X": X, "y": Y} | arguments)
