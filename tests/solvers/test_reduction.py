"""Several targets on tall data are solved on a factor of the Gram matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model

from cdlearn import ParallelCDMultiTaskLasso, PathCV
from cdlearn._solvers.glm import path


@pytest.fixture
def reductions(monkeypatch):
    """Whether each path was reduced."""
    seen, reduce_rows = [], path.reduce_rows

    def spy(*arguments):
        seen.append((found := reduce_rows(*arguments)) is not None)
        return found

    monkeypatch.setattr(path, "reduce_rows", spy)
    return seen


def tall_data():
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((3000, 12)).cumsum(axis=1) + 5) * np.geomspace(0.1, 10, 12)
    X[:, 3] = 7
    Y = X[:, ::4] @ rng.standard_normal((3, 6)) + rng.standard_normal((3000, 6)) + 2
    return X, Y, rng.integers(3, size=3000)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("order", "CF")
def test_the_model_and_its_certificate_are_those_of_all_the_rows(reductions, fit_intercept, order):
    X, Y, counts = tall_data()
    model = ParallelCDMultiTaskLasso(0.1, tol=1e-7, fit_intercept=fit_intercept)
    model.fit(np.asarray(X, order=order), Y, counts)
    X, Y = X.repeat(counts, axis=0), Y.repeat(counts, axis=0)
    best = linear_model.MultiTaskLasso(0.1, tol=1e-12, max_iter=10**4, fit_intercept=fit_intercept)

    def objective(fitted):
        loss = np.square(Y - fitted.predict(X)).sum() / (2 * len(X))
        return loss + 0.1 * np.linalg.norm(fitted.coef_, axis=0).sum()

    assert reductions == [True]
    assert model.objective_ == pytest.approx(objective(model), rel=1e-10)
    assert objective(model) - objective(best.fit(X, Y)) <= model.dual_gap_ + 1e-12
    assert model.dual_gap_ <= 1e-7 * model.objective_


def test_held_out_scores_equal_those_of_separate_fits(reductions):
    X, Y, _ = tall_data()
    rows, alphas = np.random.default_rng(1).permutation(len(X)), [1.0, 0.1, 0.01]
    train, test = rows[700:], rows[:700]
    model, scoring = ParallelCDMultiTaskLasso(tol=1e-8), "neg_mean_squared_error"
    search = PathCV(model, values=[*alphas, 1e-5], cv=[(train, test)], scoring=scoring)
    scores = search.fit(X, Y).cv_results_["mean_test_score"]
    for alpha, score in zip(alphas, scores, strict=False):
        alone = linear_model.MultiTaskLasso(alpha, tol=1e-10, max_iter=10**4).fit(
            X[train], Y[train]
        )
        assert_allclose(-score, np.square(Y[test] - alone.predict(X[test])).mean(), rtol=1e-5)
    assert reductions
    assert all(reductions)


@pytest.mark.parametrize("trouble", ["twin columns", "exact fit"])
def test_data_that_a_gram_matrix_would_blur_keep_their_rows(reductions, trouble):
    X, Y, _ = tall_data()
    if trouble == "twin columns":
        X[:, 1] = X[:, 0] + 1e-10 * X[:, 1]
    else:
        Y = X[:, :6].copy()
    assert ParallelCDMultiTaskLasso(0.1).fit(X, Y).converged_
    assert reductions == [False]
