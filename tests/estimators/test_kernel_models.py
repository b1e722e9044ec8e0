"""What holds for every model that takes a kernel. The references are LIBSVM and a direct solve."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.svm import SVC, SVR

from cdlearn import DualCDRidge, DualCDSVM, DualCDSVR

MODELS = [DualCDSVM(2.0), DualCDSVR(2.0, epsilon=0.1), DualCDRidge(0.5)]


@pytest.fixture(params=MODELS, ids=lambda model: type(model).__name__)
def model(request):
    return clone(request.param).set_params(kernel="rbf", tol=1e-10)


def problem(model, n=70):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 4))
    y = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + 0.1 * rng.standard_normal(n)
    return X, (y > 0).astype(int) if is_classifier(model) else y + 5


def gaussian(X, Z, gamma=0.3):
    return np.exp(-gamma * cdist(X, Z, "sqeuclidean"))


def scores(model, X):
    return getattr(model, "decision_function", model.predict)(X)


def reference(model, K, y, K_new):
    """The scores of the same problem on the matrix K, by another solver."""
    if isinstance(model, DualCDRidge):
        ones = np.ones((len(y), 1))
        system = np.block([[K + model.alpha * np.eye(len(y)), ones], [ones.T, np.zeros((1, 1))]])
        solution = np.linalg.solve(system, np.append(y, 0))
        return K_new @ solution[:-1] + solution[-1]
    other = SVC() if is_classifier(model) else SVR(epsilon=model.epsilon)
    return scores(other.set_params(kernel="precomputed", C=model.C, tol=1e-9).fit(K, y), K_new)


@pytest.mark.parametrize(
    ("params", "kernel"),
    [
        ({"gamma": 0.3}, gaussian),
        ({"kernel": gaussian}, gaussian),
        (
            {"kernel": "laplacian", "gamma": "auto"},
            lambda X, Z: np.exp(-cdist(X, Z, "cityblock") / 4),
        ),
        (
            {"kernel": "poly", "gamma": 0.2, "degree": 2, "coef0": 1.5},
            lambda X, Z: (0.2 * X @ Z.T + 1.5) ** 2,
        ),
    ],
    ids=["rbf", "callable", "laplacian", "poly"],
)
def test_each_kernel_gives_the_model_of_its_matrix(model, params, kernel):
    X, y = problem(model)
    new, K = X[:20] + 0.5, kernel(X, X)
    found = scores(model.set_params(**params).fit(X, y), new)
    assert_allclose(found, reference(model, K, y, kernel(new, X)), atol=2e-4)
    assert_allclose(found, kernel(new, X) @ model.dual_coef_.ravel() + model.intercept_, atol=1e-10)


def test_a_precomputed_kernel_is_split_on_both_axes(model):
    X, y = problem(model)
    given = clone(model).set_params(kernel="precomputed")
    expected = cross_val_score(model.set_params(gamma=0.3), X, y, cv=2)
    assert_allclose(cross_val_score(given, gaussian(X, X), y, cv=2), expected, atol=1e-4)
    given.fit(gaussian(X, X), y)
    assert not hasattr(given, "support_vectors_")
    assert not hasattr(given, "gamma_")
    with pytest.raises(ValueError, match="a column for each"):
        given.predict(gaussian(X[:5], X[:5]))


def test_it_keeps_a_copy_of_the_rows_that_it_needs(model):
    X, y = problem(model)
    weights = (np.arange(len(y)) % 3 > 0).astype(float)
    new = X.copy()
    before = scores(model.fit(X, y, weights), new)
    assert_array_equal(model.support_, np.flatnonzero(model.dual_coef_))
    assert weights[model.support_].all()
    assert_array_equal(model.support_vectors_, X[model.support_])
    X[:] = 0
    assert_array_equal(scores(model, new), before)
    saved = pickle.dumps(model)
    assert b"cdlearn._" not in saved
    assert_array_equal(scores(pickle.loads(saved), new), before)


def test_there_is_no_coef_and_a_refit_leaves_nothing_stale(model):
    X, y = problem(model)
    with pytest.raises(NotFittedError):
        model.predict(X)
    assert not hasattr(model, "coef_")
    linear, curved = clone(model).set_params(kernel="linear").fit(X, y), clone(model).fit(X, y)
    with pytest.raises(AttributeError, match="only with kernel='linear'"):
        _ = curved.coef_
    for kernel, fresh in ("rbf", curved), ("linear", linear), ("rbf", curved):
        model.set_params(kernel=kernel, warm_start=True).fit(X, y)
        assert vars(model).keys() == vars(fresh).keys()
        assert "dual_coef_" in dir(model)
        assert hasattr(model, "coef_") == (kernel == "linear")
        assert_allclose(scores(model, X), scores(fresh, X), atol=1e-3)


def test_new_parameters_do_not_change_a_fitted_model(model):
    X, y = problem(model)
    before = scores(model.fit(X, y), X)
    assert_array_equal(scores(model.set_params(kernel="linear", gamma=9.0), X), before)


def test_integer_weights_equal_repeated_rows_in_gamma_too(model):
    X, y = problem(model)
    counts = np.arange(len(y)) % 4
    repeated = clone(model).fit(X.repeat(counts, axis=0), y.repeat(counts))
    model.fit(X, y, counts)
    assert model.gamma_ == pytest.approx(1 / (4 * X.repeat(counts, axis=0).var()))
    assert_allclose(scores(model, X), scores(repeated, X), atol=2e-4)


@pytest.mark.parametrize(
    "container",
    [sparse.csr_array, sparse.csc_matrix, np.asfortranarray, np.float32, np.int64, pd.DataFrame],
)
def test_the_container_does_not_matter(model, container):
    X, y = problem(model)
    X = np.maximum(3 * X, 0).round()
    expected = scores(clone(model).fit(X, y), X)
    model.fit(container(X), y)
    for new in X, container(X), sparse.csr_matrix(X):
        assert_allclose(scores(model, new), expected, atol=2e-4)


def test_a_warm_start_needs_no_more_work(model):
    X, y = problem(model, 600)
    before = scores(model.set_params(tol=1e-6, warm_start=True).fit(X, y), X)
    assert model.set_params(tol=1e-5).fit(X, y).n_iter_ == 1
    assert_allclose(scores(model, X), before, atol=1e-2)


def test_several_outputs_are_fitted_each_on_its_own(model):
    X, y = problem(model)
    Y = np.column_stack([y, y[::-1], np.roll(y, 1)])
    each = np.column_stack([scores(clone(model).fit(X, column), X) for column in Y.T])
    for given in Y, sparse.csr_matrix(Y):
        assert_allclose(scores(model.fit(X, given), X), each, atol=2e-4)
        assert model.dual_coef_.shape == (3, len(y))
    if is_classifier(model):
        assert_array_equal(model.predict(X).toarray(), each > 0)


def duplicates(X, y):
    return np.vstack([X, X[:30]]), np.append(y, y[:30]), 0.3


def contradictions(X, y):
    return np.vstack([X, X[:30]]), np.append(y, y.max() + y.min() - y[:30]), 0.3


HARD = {
    "duplicates": duplicates,
    "contradictions": contradictions,
    "nearly_constant": lambda X, y: (X, y, 1e-9),
    "identity": lambda X, y: (X, y, 1e9),
    "large_means": lambda X, y: (X + np.array([1e9, -1e7, 0, 1e5]), y, 0.3),
    "constant_column": lambda X, y: (np.column_stack([X, np.full(len(X), 1e12)]), y, 0.3),
    "wide": lambda X, y: (np.random.default_rng(1).random((len(X), 300)), y, 0.02),
    "equal_rows": lambda X, y: (np.ones_like(X), y, 0.3),
}


@pytest.mark.parametrize("case", HARD)
def test_hard_data_gives_the_right_model(model, case):
    X, y, gamma = HARD[case](*problem(model, 71))
    K = gaussian(X, X, gamma)
    model.set_params(gamma=gamma).fit(X, y)
    assert model.converged_
    assert_allclose(scores(model, X), reference(model, K, y, K), atol=2e-4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda K: K[:, :-1], "square"),
        (lambda K: K + 0.1 * np.triu(K, 1), "symmetric"),
        (lambda K: 1 - K, "semi-definite"),
        (lambda K: K - 0.5 * np.eye(len(K)), "semi-definite"),
        (lambda K: np.where(K > 0.9, np.nan, K), "NaN"),
    ],
    ids=["oblong", "asymmetric", "distances", "indefinite", "missing"],
)
def test_a_matrix_that_is_no_kernel_is_refused(model, spoil, message):
    X, y = problem(model)
    with pytest.raises(ValueError, match=message):
        model.set_params(kernel="precomputed").fit(spoil(gaussian(X, X)), y)
    assert not hasattr(model, "dual_coef_")


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"kernel": "gaussian"}, "kernel must be"),
        ({"kernel": "linear", "gamma": 1.0}, "gamma=1.0 has no effect"),
        ({"degree": 2}, "degree=2 has no effect"),
        ({"gamma": -1}, "gamma must be"),
        ({"prune": 0.0}, "prune=0.0 drops entries of coef_"),
    ],
)
def test_what_cannot_act_is_refused(model, params, message):
    if not params.keys() <= model.get_params().keys():
        pytest.skip("It has no such parameter.")
    with pytest.raises(ValueError, match=message):
        model.set_params(**params).fit(*problem(model))


def test_dask_is_refused_in_fit_and_lazy_in_predict(model):
    array = pytest.importorskip("dask.array")
    X, y = problem(model)
    chunked = array.from_array(X, chunks=(30, -1))
    with pytest.raises(ValueError, match="needs every pair of rows"):
        model.fit(chunked, y)
    lazy = model.fit(X, y).predict(chunked)
    assert_allclose(lazy.compute(scheduler="synchronous"), model.predict(X))


def test_verbose_draws_a_bar_to_its_end(model, capsys):
    model.set_params(verbose=1).fit(*problem(model))
    assert "100%" in capsys.readouterr().err


def test_a_callback_sees_a_model_that_predicts(model):
    callback = pytest.importorskip("sklearn.callback")
    X, y = problem(model)
    seen = []

    class Watcher(callback.FitCallback):
        def setup(self, estimator, context): ...
        def teardown(self, estimator, context): ...
        def on_fit_task_begin(self, estimator, context): ...
        def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
            if context.task_name == "certificate":
                seen.append(scores(fitted_estimator, X))

    model.set_callbacks(Watcher()).fit(X, y)
    assert_allclose(seen[-1], scores(model, X), atol=1e-6)
