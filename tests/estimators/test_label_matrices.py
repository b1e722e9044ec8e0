"""A label matrix is fitted as OneVsRestClassifier would fit it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier

from cdlearn import DualCDSVM, ParallelCDLogisticRegression, PathCV
from cdlearn._base import classifier
from cdlearn.linear_model import LogisticRegression
from tests.support.data import dense

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 6)) * (RNG.random((80, 6)) < 0.6)
Y = (X @ RNG.normal(size=(6, 4)) + RNG.normal(size=(80, 4)) > 0.8).astype(np.int64)
MODELS = [DualCDSVM(loss="squared_hinge", tol=1e-12), ParallelCDLogisticRegression(tol=1e-12)]
each_model = pytest.mark.parametrize("model", MODELS, ids=["svm", "logistic"])


@each_model
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("class_weight", [None, "balanced", {1: 3.0}])
def test_each_label_is_its_own_binary_problem(model, store, class_weight):
    model = clone(model).set_params(class_weight=class_weight)
    weights = np.arange(len(X)) % 3
    fitted = clone(model).fit(store(X), Y, weights)
    alone = [clone(model).fit(X, column, weights).decision_function(X) for column in Y.T]
    assert_allclose(fitted.decision_function(X), np.transpose(alone), atol=1e-4)


@each_model
@pytest.mark.parametrize("n_labels", [2, 4])
@pytest.mark.parametrize(
    ("store", "kind"),
    [
        (np.asarray, np.ndarray),
        (np.ndarray.tolist, np.ndarray),
        (lambda y: pd.DataFrame(y).astype("Int64"), np.ndarray),
        (lambda y: pd.DataFrame(y > 0), np.ndarray),
        (lambda y: pd.DataFrame(y).astype(pd.SparseDtype(int, 0)), sparse.csr_matrix),
        (sparse.csc_matrix, sparse.csr_matrix),
        (lambda y: sparse.coo_array(y > 0), sparse.csr_array),
    ],
)
def test_predictions_are_a_matrix_of_the_same_kind(model, n_labels, store, kind, monkeypatch):
    monkeypatch.setattr(classifier, "BLOCK_ENTRIES", 100)
    y = Y[:, :n_labels]
    fitted, expected = clone(model).fit(X, store(y)), OneVsRestClassifier(model).fit(X, y)
    for rows in X, sparse.csc_matrix(X):
        predicted = fitted.predict(rows)
        assert type(predicted) is kind
        assert_array_equal(sparse.csr_matrix(predicted).toarray(), expected.predict(X))
    assert fitted.score(X, store(y)) == expected.score(X, y)
    if hasattr(model, "predict_proba"):
        assert_allclose(fitted.predict_proba(X), expected.predict_proba(X), atol=1e-6)


@each_model
@pytest.mark.parametrize("settings", [{}, {"prune": 0.01, "class_weight": "balanced"}])
def test_labels_that_are_never_or_always_set_are_predicted_so(model, settings):
    y = np.column_stack([np.zeros(len(X)), Y[:, 0], np.ones(len(X))])
    fitted = clone(model).set_params(fit_intercept=False, **settings).fit(X, y)
    assert fitted.converged_
    assert_array_equal(fitted.predict(10 * X)[:, ::2], y[:, ::2])


@each_model
def test_a_later_fit_to_classes_predicts_classes(model):
    assert clone(model).fit(X, Y).fit(X, Y[:, 0]).predict(X).shape == (len(X),)


def documents():
    """Sparse rows, of which the first is empty, with 20 labels."""
    rows = sparse.random(300, 250, density=0.04, format="csr", random_state=0)
    rows = sparse.csr_matrix(sparse.diags(np.sign(np.arange(300.0))) @ rows)
    scores = rows @ np.random.default_rng(0).normal(size=(250, 20))
    return rows, scores > np.linspace(-2, 3, 20)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize(("layout", "tol"), [("csr", 1e-4), ("csc", 1e-10)])
def test_labels_that_share_sweeps_reach_their_own_optima(loss, fit_intercept, layout, tol):
    (rows, y), weights = documents(), (1 + np.arange(300)) % 3
    model = DualCDSVM(0.3, loss=loss, fit_intercept=fit_intercept, tol=tol)
    fitted = clone(model).fit(rows.asformat(layout), y, weights)
    assert fitted.methods_[0] == "shared_sweeps"
    # Weak duality: a feasible dual point bounds the minimum from below.
    signs, u, costs = 2 * y.T - 1, fitted.dual_coef_, 0.3 * weights
    errors = np.maximum(1 - signs * fitted.decision_function(rows).T, 0)
    primal = (fitted.coef_**2).sum(axis=1) / 2 + errors ** (1 + (loss != "hinge")) @ costs
    dual = (signs * u).sum(axis=1) - ((u @ rows) ** 2).sum(axis=1) / 2
    assert (signs * u >= 0).all()
    assert not u[:, weights == 0].any()
    if loss == "hinge":
        assert (np.abs(u) <= costs).all()
    else:
        dual -= u[:, weights > 0] ** 2 @ (0.25 / costs[weights > 0])
    if fit_intercept:
        assert_allclose(u.sum(axis=1), 0, atol=1e-10)
    assert_allclose(dual, primal, rtol=tol)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_shared_sweeps_can_do_all_the_work(fit_intercept, dtype):
    rows, y = documents()
    model = DualCDSVM(0.1, loss="squared_hinge", fit_intercept=fit_intercept, tol=1e-3)
    rows = rows.astype(dtype)
    assert model.fit(rows, y).methods_ == ("shared_sweeps",)
    # Weak duality bounds the error, whatever found the duals.
    signs, u = 2 * dense(y).T - 1, model.dual_coef_
    errors = np.maximum(1 - signs * model.decision_function(rows).T, 0)
    primal = np.sum(model.coef_**2) / 2 + 0.1 * np.sum(errors**2)
    dual = np.sum(signs * u - u**2 / 0.4) - np.sum((u @ rows) ** 2) / 2
    assert (signs * u).min() >= 0 and np.abs(u.sum(axis=1) * fit_intercept).max() < 1e-9
    assert primal - dual <= 1e-3 * primal


def test_a_grid_search_takes_sparse_labels():
    search = GridSearchCV(DualCDSVM(prune=0.0), {"C": [1e-6, 1]}, scoring="f1_micro", cv=2)
    assert search.fit(X, sparse.csr_matrix(Y)).best_params_ == {"C": 1}


@pytest.mark.parametrize(
    ("model", "y", "reason"),
    [
        (DualCDSVM(), 2 * Y - 1, "holds -1"),
        (DualCDSVM(), np.where(Y, np.nan, 0), "holds nan"),
        (DualCDSVM(), np.where(Y, "a", "b"), "MultiLabelBinarizer"),
        (DualCDSVM(), Y[1:], "inconsistent"),
        (DualCDSVM(class_weight={0: 1, 1: 2, 2: 3}), Y, "keys must be 0 and 1"),
        (ParallelCDLogisticRegression(multi_class="multinomial"), Y, "multi_class='ovr'"),
        (ParallelCDLogisticRegression(offset_column=0), Y[:, :2], "is a label matrix"),
        (PathCV(DualCDSVM()), Y, "GridSearchCV"),
        (LogisticRegression(), Y, "1d array"),
        (LogisticRegression(), sparse.csr_matrix(Y), "1d array"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_a_reason(model, y, reason):
    with pytest.raises(ValueError, match=reason):
        model.fit(X, y)


def test_dask_predicts_labels_but_does_not_fit_them():
    array = pytest.importorskip("dask.array")
    rows = array.from_array(X, chunks=(40, -1))
    fitted = DualCDSVM(prune=0.01).fit(X, sparse.csr_matrix(Y))
    assert_array_equal(fitted.predict(rows).compute(), fitted.predict(X).toarray())
    with pytest.raises(ValueError, match="no Dask"):
        DualCDSVM().fit(rows, array.from_array(Y, chunks=(40, -1)))
