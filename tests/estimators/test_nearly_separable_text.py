"""L1 models of word counts at weak penalties, where most rows have almost no curvature."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

from cdlearn import ParallelCDLogisticRegression
from cdlearn.linear_model import LogisticRegression
from cdlearn.svm import LinearSVC

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def documents(n=3000, p=3000, length=60, n_mislabelled=0):
    """Counts of words of Zipf's frequencies, and signs that a few common words decide."""
    rng = np.random.default_rng(0)
    frequencies = 1 / np.arange(5, p + 5)
    words = rng.choice(p, size=n * length, p=frequencies / frequencies.sum())
    rows = np.repeat(np.arange(n), length)
    X = sparse.csr_matrix((np.ones(n * length), (rows, words)), shape=(n, p))
    scores = X[:, :30] @ rng.normal(size=30)
    scores -= np.median(scores)
    y = np.where(scores + 0.2 * rng.normal(size=n) > 0, 1.0, -1.0)
    # The most negative documents are mislabelled. Each shares a word with a clearly positive one.
    order, k = np.argsort(scores), n_mislabelled
    y[order[:k]] = 1
    pairs = np.r_[order[:k], order[n - 300 - k : n - 300]], np.tile(np.arange(k), 2)
    shared = sparse.csr_matrix((np.ones(2 * k), pairs), shape=(n, k))
    return sparse.hstack([X, shared], format="csr"), y


def assert_optimal(X, slopes, w, strength, within):
    """The optimality conditions of an L1 penalty, given the loss's slope in each row."""
    gradient = X.T @ slopes / strength
    assert np.abs(gradient).max() < 1 + within
    assert np.abs(gradient + np.sign(w))[w != 0].max() < within


@pytest.mark.parametrize("storage", ["csr", "csc", "float32", "int64"])
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_weak_logistic_fits_are_optimal(storage, n_jobs):
    X, y = documents()
    given = X.tocsc() if storage == "csc" else X.astype("f" if storage == "float32" else "d")
    if storage == "int64":
        given.indices, given.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    weights = np.arange(len(y)) % 3.0
    model = ParallelCDLogisticRegression(alpha=1e-4, l1_ratio=1, tol=1e-8, n_jobs=n_jobs)
    w = model.fit(given, y, sample_weight=weights).coef_.ravel()
    slopes = -weights * y * expit(-y * (X @ w + model.intercept_))
    assert_optimal(X, slopes, w, 1e-4 * weights.sum(), 1e-3)


def test_a_weak_squared_hinge_fit_is_optimal():
    X, y = documents()
    model = LinearSVC(penalty="l1", fit_intercept=False).fit(X, y)
    w = model.coef_.ravel()
    assert_optimal(X, -2 * y * np.maximum(1 - y * (X @ w), 0), w, 1, 1e-5)


@pytest.mark.parametrize("is_dense", [False, True])
def test_words_whose_slope_ties_with_the_penalty_do_not_stall_a_fit(is_dense):
    """At C=1, a word in one badly misfitted row pulls almost exactly as hard as the penalty."""
    X, y = documents(n_mislabelled=5)
    if is_dense:
        X = X[:, np.r_[:300, -5:0]].toarray()
    model = LogisticRegression(l1_ratio=1, tol=1e-6).fit(X, y)
    w = model.coef_.ravel()
    assert_optimal(X, -y * expit(-y * (X @ w + model.intercept_)), w, 1, 1e-5)
