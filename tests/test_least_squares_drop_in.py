"""What is particular to `LinearRegression` and the ridge classifiers."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from sklearn import linear_model as theirs
from sklearn.metrics import accuracy_score
from sklearn.model_selection import LeaveOneOut, cross_val_predict, cross_val_score

from cdlearn import PathCV
from cdlearn.linear_model import LinearRegression, Ridge, RidgeClassifier, RidgeClassifierCV


def problem(n_samples, n_features, rank):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_samples, rank)) @ rng.normal(size=(rank, n_features)) + 1
    return X, rng.normal(size=(n_samples, 3)), rng.uniform(0.5, 4, n_samples)


def centred(values, weights):
    return np.sqrt(weights)[:, None] * (values - np.average(values, axis=0, weights=weights))


@pytest.mark.parametrize("shape", [(40, 8, 8), (40, 8, 5), (10, 30, 10), (12, 30, 4)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_solution_and_the_spectrum_are_those_of_an_svd(shape, is_weighted):
    X, Y, weights = problem(*shape)
    weights = weights if is_weighted else np.full(len(X), 2.0)
    coef, _, rank, singular = np.linalg.lstsq(centred(X, weights), centred(Y, weights), 1e-9)
    model = LinearRegression().fit(X, Y, weights)
    assert_allclose(model.coef_, coef.T, atol=1e-9)
    assert_allclose(model.singular_, singular, atol=1e-9)
    assert model.rank_ == rank
    model.fit(sparse.csr_array(X), Y, weights)
    assert_allclose(model.coef_, coef.T, atol=1e-5)
    assert not hasattr(model, "rank_")


@pytest.mark.parametrize("shape", [(300, 12, 7), (20, 60, 7)])
def test_a_dependency_that_float32_has_blurred_is_still_one(shape):
    X, Y, _ = problem(*shape)
    model = LinearRegression().fit(X.astype(np.float32), Y)
    assert_allclose(model.coef_, LinearRegression().fit(X, Y).coef_, atol=1e-5)
    assert model.rank_ == 7


def test_tol_decides_what_is_dependent():
    X, Y, noise = problem(50, 2, 2)
    X[:, 1] = X[:, 0] + 1e-4 * noise
    assert np.abs(LinearRegression().fit(X, Y[:, 0]).coef_).min() > 10
    assert_allclose(*LinearRegression(tol=1e-2).fit(X, Y[:, 0]).coef_, rtol=1e-2)


def test_rows_of_no_weight_add_no_singular_values():
    X, Y, weights = problem(12, 10, 10)
    weights[:6] = 0
    singular = np.linalg.svd(centred(X, weights), compute_uv=False)
    assert_allclose(LinearRegression().fit(X, Y, weights).singular_, singular, atol=1e-9)


def test_no_feature_is_lost_for_its_units():
    (X, Y, _), units = problem(50, 3, 3), np.array([1e8, 1, 1e-4])
    model = LinearRegression().fit(X * units, Y)
    assert_allclose(model.coef_ * units, LinearRegression().fit(X, Y).coef_, rtol=1e-9)
    singular = np.linalg.svd((X - X.mean(axis=0)) * units, compute_uv=False)
    # The SVD's own error is a share of the largest value.
    assert_allclose(model.singular_, singular, rtol=1e-4)


def test_a_saved_model_holds_the_singular_values_and_no_matrix():
    X, Y, _ = problem(200, 100, 100)
    saved = pickle.dumps(LinearRegression().fit(X, Y[:, 0]))
    assert len(saved) < 4000
    singular = np.linalg.svd(X - X.mean(axis=0), compute_uv=False)
    assert_allclose(pickle.loads(saved).singular_, singular, rtol=1e-6)


@pytest.mark.parametrize("shape", [(40, 8, 8), (40, 8, 5), (10, 30, 10)])
def test_positive_errors_are_those_of_nnls(shape):
    X, Y, _ = problem(*shape)
    model = LinearRegression(positive=True, fit_intercept=False).fit(X, Y)
    assert model.coef_.min() >= 0
    least = [optimize.nnls(X, y)[1] for y in Y.T]
    assert_allclose(np.linalg.norm(Y - model.predict(X), axis=0), least, atol=1e-7)


@pytest.mark.parametrize("model", [RidgeClassifier(), RidgeClassifierCV(), RidgeClassifierCV(cv=2)])
@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix])
def test_a_label_matrix_is_predicted_in_its_container(model, container):
    X, Y, _ = problem(40, 8, 8)
    labels = (Y + X[:, :3] > 1).astype(int)
    expected = getattr(theirs, type(model).__name__)(**model.get_params()).fit(X, labels)
    predicted = model.fit(X, container(labels)).predict(X)
    assert type(predicted) is type(container(labels))
    assert_array_equal(sparse.csr_matrix(predicted).toarray(), expected.predict(X))


def test_a_label_matrix_may_hold_signs():
    X, Y, _ = problem(40, 8, 8)
    assert_allclose(
        RidgeClassifier().fit(X, np.sign(Y)).coef_, RidgeClassifier().fit(X, Y > 0).coef_
    )


@pytest.mark.parametrize("names", [["a", "b"], ["a", "b", "c"]])
def test_a_scorer_sees_the_left_out_rows_classes(names):
    X, Y, _ = problem(24, 4, 4)
    y = np.array(names)[(Y + X[:, :3])[:, : len(names)].argmax(axis=1)]
    model = RidgeClassifierCV([0.1, 1000], scoring="accuracy").fit(X, y)
    left_out = cross_val_predict(theirs.RidgeClassifier(model.alpha_), X, y, cv=LeaveOneOut())
    assert model.alpha_ == 0.1
    assert model.best_score_ == pytest.approx(accuracy_score(y, left_out))


@pytest.mark.parametrize("names", [["a", "b"], ["a", "b", "c"]])
@pytest.mark.filterwarnings("ignore:The best alpha")
def test_a_search_tunes_the_ridge_classifier(names):
    X, Y, _ = problem(45, 4, 4)
    y = np.array(names)[(Y + X[:, :3])[:, : len(names)].argmax(axis=1)]
    folds = [(np.arange(30), np.arange(30, 45)), (np.arange(15, 45), np.arange(15))]
    search = PathCV(RidgeClassifier(), values=[1, 1e4], scoring="accuracy", cv=folds).fit(X, y)
    scores = [cross_val_score(theirs.RidgeClassifier(a), X, y, cv=folds).mean() for a in (1, 1e4)]
    assert search.best_score_ == pytest.approx(max(scores))
    assert PathCV(RidgeClassifier(), values=5, cv=2).fit(X, y).score(X, y) > 0.7


def ridge_by_qr(X, Y, weights, alpha):
    A = np.r_[centred(X, weights), np.sqrt(alpha) * np.eye(X.shape[1])]
    B = np.r_[centred(Y, weights), np.zeros((X.shape[1], Y.shape[1]))]
    norms = np.linalg.norm(A, axis=0)
    return np.linalg.lstsq(A / norms, B, rcond=None)[0].T / norms


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-9), (np.float32, 3e-5)])
@pytest.mark.parametrize("blur", [1, 1e-2, 1e-4])
@pytest.mark.parametrize("shape", [(450, 300), (300, 450), (50, 8)])
def test_ridge_keeps_its_digits_however_its_gram_matrix_is_formed(shape, blur, dtype, error):
    (X, Y, weights), rng = problem(*shape, 5), np.random.default_rng(1)
    X = ((X + blur * rng.normal(size=shape)) * rng.lognormal(size=shape[1])).astype(dtype)
    Y, weights[0] = Y[:, :1] + X[:, :1], 0
    expected = ridge_by_qr(X.astype(float), Y, weights, 0.01)[0]
    found = Ridge(0.01).fit(X, Y, weights).coef_
    # Nearly dependent columns cost any method some digits.
    assert np.linalg.norm(found - expected) <= max(error, 1e-11 / blur) * np.linalg.norm(expected)


@pytest.mark.parametrize("n_targets", [2, 9])
@pytest.mark.parametrize("shape", [(1500, 900), (900, 1500)])
@pytest.mark.parametrize(("scale", "huge"), [(0.5, 1), (0.5, 1e4), (1.5, 1)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_sparse_ridge_is_near_the_optimum_and_no_worse_than_scikit_learns(
    n_targets, shape, scale, huge, is_weighted
):
    rng = np.random.default_rng(0)
    scales = sparse.diags(np.r_[huge, np.full(shape[1] - 1, scale)])
    X = sparse.csr_array(sparse.random(*shape, density=0.01, random_state=0) @ scales)
    Y = X @ rng.normal(size=(shape[1], n_targets)) + rng.normal(size=(shape[0], n_targets))
    weights = rng.integers(0, 3, shape[0]) / 2 if is_weighted else np.ones(shape[0])

    def objectives(model):
        errors = Y - model.predict(X).reshape(Y.shape)
        return weights @ errors**2 + (np.atleast_2d(model.coef_) ** 2).sum(axis=1)

    found = objectives(Ridge().fit(X, Y, weights))
    assert (found <= objectives(theirs.Ridge().fit(X, Y, weights)) * (1 + 1e-9)).all()
    assert_allclose(found, objectives(theirs.Ridge().fit(X.toarray(), Y, weights)), rtol=1e-6)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    ("storage", "dtype", "heaviest"),
    [("csr", np.float64, 1), ("csc", np.float32, 1), ("csr", np.float64, 1e4)],
)
def test_ridge_on_word_counts_is_near_the_optimum(storage, dtype, heaviest, fit_intercept):
    rng = np.random.default_rng(0)
    rates = np.outer(rng.lognormal(size=900), 8 / np.arange(1, 2001))
    counts = rng.poisson(rates) * np.r_[heaviest, np.ones(1999)]
    Y, weights = rng.standard_normal((900, 2)), rng.integers(0, 4, 900)
    X = sparse.csr_matrix(counts, dtype=dtype).asformat(storage)
    model = Ridge(fit_intercept=fit_intercept).fit(X, Y, weights)
    exact = theirs.Ridge(fit_intercept=fit_intercept, solver="cholesky").fit(counts, Y, weights)

    def objectives(fit):
        coef = fit.coef_.astype(float)
        return weights @ (Y - counts @ coef.T - fit.intercept_) ** 2 + (coef**2).sum(axis=1)

    assert_allclose(objectives(model), objectives(exact), rtol=1e-6)
    assert model.n_iter_.max() < 100
