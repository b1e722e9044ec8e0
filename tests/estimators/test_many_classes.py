"""The multinomial model, which large fits solve on matrix products."""

import tracemalloc

import numpy as np
import pytest
from cdlearn._kernels.data.block_products import as_block, dense_product
from cdlearn._kernels.data.storage import from_dense
from scipy import sparse
from scipy.special import entr, logsumexp, softmax
from sklearn.exceptions import ConvergenceWarning

from cdlearn import ParallelCDLogisticRegression, PathCV
from cdlearn._solvers import costs
from cdlearn._solvers.glm import multinomial
from cdlearn._solvers.glm.proximal_kronecker import ProximalKronecker

ALPHA = 1e-3
STORAGES = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "float32": lambda X: X.astype(np.float32),
    "int8": lambda X: X.astype(np.int8),
    "csr": sparse.csr_array,
    "csc": lambda X: sparse.csc_array(X, dtype=np.float32),
    "int64": lambda X: with_long_indices(sparse.csr_array(X)),
}
SPARSE_PENALTIES = [{"l1_ratio": 1}, {"l1_ratio": 0.5}, {"l1_ratio": 1, "multi_class": "grouped"}]
each_penalty = pytest.mark.parametrize("penalty", [{}, *SPARSE_PENALTIES], ids=str)
each_sparse_penalty = pytest.mark.parametrize("penalty", SPARSE_PENALTIES, ids=str)


def with_long_indices(X):
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


@pytest.fixture(autouse=True)
def _small_fits_take_the_route_too(monkeypatch):
    monkeypatch.setattr(costs, "repays_block_products", lambda *_: True)


def classes(n=300, p=8, n_classes=4):
    """Small whole numbers, which every storage holds exactly. One column has a large mean."""
    random = np.random.default_rng(0)
    y = np.arange(n) % n_classes
    X = np.round(random.normal(size=(n_classes, p))[y] + 2 * random.normal(size=(n, p)))
    X[:, 0] += 100
    return X, y


def ridge(**parameters):
    defaults = {"alpha": ALPHA, "l1_ratio": 0, "multi_class": "multinomial"}
    return ParallelCDLogisticRegression(**defaults | parameters)


def objective(model, X, y, weights=None, ridges=1.0):
    scores = X @ model.coef_.T + model.intercept_
    loss = np.average(logsumexp(scores, axis=1) - scores[np.arange(len(y)), y], weights=weights)
    squares = (1 - model.l1_ratio) * np.sum(ridges * model.coef_**2) / 2
    return loss + model.alpha * (squares + model.l1_ratio * sizes(model, model.coef_).sum())


def sizes(model, matrix):
    """Of the penalty's blocks."""
    return np.linalg.norm(matrix, axis=0) if model.multi_class == "grouped" else np.abs(matrix)


def slopes(model, X, y, weights=None, ridges=1.0):
    """The objective's gradient in the coefficients, and in the intercepts."""
    residuals = softmax(X @ model.coef_.T + model.intercept_, axis=1) - np.eye(y.max() + 1)[y]
    residuals *= 1 / len(y) if weights is None else weights[:, None] / weights.sum()
    return residuals.T @ X + model.alpha * ridges * model.coef_, residuals.sum(axis=0)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("storage", STORAGES)
def test_the_gap_is_that_of_the_residuals(storage, fit_intercept):
    X, y = classes()
    weights = np.random.default_rng(1).integers(3, size=len(y)).astype(float)
    model = ridge(fit_intercept=fit_intercept).fit(STORAGES[storage](X), y, weights)
    gradient, imbalance = slopes(model, X, y, weights)
    assert (model.methods_, model.stop_reason_) == (("lbfgs",), "tol")
    assert model.objective_ == pytest.approx(objective(model, X, y, weights), rel=1e-12)
    assert model.dual_gap_ == pytest.approx(np.sum(gradient**2) / (2 * ALPHA), rel=1e-3)
    assert model.dual_gap_ <= 1e-4 * model.objective_
    assert not fit_intercept or np.abs(imbalance).max() < 1e-10


def dual_objective(model, X, y, weights):
    """At the residuals, scaled to be feasible if the penalty has no squared term."""
    l1, l2 = model.alpha * model.l1_ratio, model.alpha * (1 - model.l1_ratio)
    norms = sizes(model, slopes(model, X, y, weights, ridges=0)[0])
    scale = 1 if l2 else min(1, l1 / norms.max())
    p = softmax(X @ model.coef_.T + model.intercept_, axis=1)
    entropy = entr(scale * p + (1 - scale) * np.eye(p.shape[1])[y]).sum(axis=1)
    conjugate = l2 and np.sum(np.maximum(norms - l1, 0) ** 2) / (2 * l2)
    return np.average(entropy, weights=weights) - conjugate


@each_sparse_penalty
@pytest.mark.parametrize(("n_features", "fit_intercept"), [(8, False), (8, True), (600, True)])
@pytest.mark.parametrize("storage", STORAGES)
def test_a_sparse_models_gap_bounds_the_true_one(storage, n_features, fit_intercept, penalty):
    X, y = classes(p=n_features)
    X[:, 1] = 0
    weights = np.random.default_rng(1).integers(3, size=len(y)).astype(float)
    model = ridge(alpha=0.05, fit_intercept=fit_intercept, **penalty)
    value = objective(model.fit(STORAGES[storage](X), y, weights), X, y, weights)
    assert (model.methods_, model.stop_reason_) == (("proximal_anderson",), "tol")
    assert model.objective_ == pytest.approx(value, rel=1e-12)
    assert -1e-10 < value - dual_objective(model, X, y, weights) <= model.dual_gap_ + 1e-10
    assert model.dual_gap_ <= 1e-4 * value


@each_sparse_penalty
@pytest.mark.parametrize("tol", [1e-12, 0])
def test_a_weighted_sparse_model_is_the_drivers(penalty, tol, monkeypatch):
    X, y = classes(n_classes=5)
    X[:, 1] *= 1e3
    factors = np.array([1, 2, 0.1, np.inf, 5, 1, 1, 1])
    model = ridge(alpha=0.02, penalty_weights=factors, standardize=True, tol=tol, **penalty)
    ours = model.fit(X, y).coef_
    assert model.methods_[0] == "proximal_anderson"
    monkeypatch.undo()
    np.testing.assert_allclose(ours, model.fit(X, y).coef_, rtol=1e-5)


@each_sparse_penalty
def test_a_weak_penalty_finds_the_best_shift_of_all_classes(penalty):
    X, y = classes(n_classes=6)
    X *= np.geomspace(0.1, 100, 8)
    model = ridge(**penalty).fit(X, y)
    assert model.methods_ == ("proximal_anderson",)
    assert objective(model, X, y) - dual_objective(model, X, y, None) < 1e-4 * model.objective_


def test_many_scores_get_threads_though_x_is_small():
    X, y = classes(2000, 2, 200)
    assert (
        ridge(n_jobs=2, tol=0.1).fit(X, y).n_threads_
        == ridge(n_jobs=2).fit(*classes(2000, 100)).n_threads_
    )


@each_sparse_penalty
def test_a_grid_begins_where_the_model_is_empty(penalty):
    X, y = classes()
    model, targets = ridge(**penalty), np.eye(4)[y]
    top = sizes(model, (targets - targets.mean(axis=0)).T @ X / len(y)).max() / model.l1_ratio
    search = PathCV(model, values=3, cv=2).fit(sparse.csr_array(X), y)
    first = search.cv_results_["param_alpha"].max()
    assert first == pytest.approx(top, rel=1e-10)
    assert not model.set_params(alpha=first).fit(X, y).coef_.any()
    assert model.set_params(alpha=0.99 * first).fit(X, y).coef_.any()


@pytest.mark.parametrize("shape", [(300, 8, 4), (400, 5, 40), (30, 900, 3)])
@pytest.mark.parametrize("tol", [1e-13, 0])
def test_it_reaches_more_digits_than_float32_has(shape, tol):
    X, y = classes(*shape)
    model = ridge(tol=tol).fit(X.astype(np.float32), y)
    assert model.converged_
    assert np.abs(slopes(model, X, y)[0]).max() < 1e-7


def test_penalty_weights_and_standardising_scale_each_ridge():
    X, y = classes()
    X[:, 1] *= 1e3
    factors = np.array([1, 2, 0.1, np.inf, 5, 1, 1, 1])
    model = ridge(penalty_weights=factors, standardize=True, tol=1e-12).fit(X, y)
    is_used = np.isfinite(factors)
    gradient = slopes(model, X, y, ridges=np.where(is_used, factors, 0) * X.var(axis=0))[0]
    assert model.methods_ == ("lbfgs",)
    assert not model.coef_[:, ~is_used].any()
    assert np.abs(gradient / X.std(axis=0))[:, is_used].max() < 1e-6


@each_penalty
def test_threads_agree_and_each_repeats(penalty):
    X, y = classes(4000, 60, 14)
    models = [ridge(n_jobs=n_jobs, **penalty).fit(X, y) for n_jobs in (1, 2, 16, 16)]
    assert np.ptp([objective(model, X, y) for model in models]) <= 1e-4 * models[0].objective_
    np.testing.assert_array_equal(models[2].coef_, models[3].coef_)


def test_only_large_fits_take_the_route(monkeypatch):
    monkeypatch.undo()
    assert ridge().fit(*classes(2000, 10, 200)).methods_ == ("lbfgs",)
    assert "lbfgs" not in ridge().fit(*classes()).methods_


@pytest.mark.parametrize("shape", [(400, 5, 40), (17000, 12, 3)])
def test_the_drivers_lasso_meets_its_optimality_conditions(shape, monkeypatch):
    monkeypatch.setattr(costs, "repays_block_products", lambda *_: False)
    X, y = classes(*shape)
    weights = 1.0 + np.arange(len(y)) % 7
    model = ridge(l1_ratio=1, alpha=0.01, tol=1e-12, n_jobs=2).fit(X, y, weights)
    gradient, imbalance = slopes(model, X, y, weights, ridges=0)
    assert np.abs(imbalance).max() < 1e-10
    assert np.abs(gradient).max() < 0.01 + 1e-6
    assert np.abs(gradient + 0.01 * np.sign(model.coef_))[model.coef_ != 0].max() < 1e-6


@each_penalty
def test_a_warm_start_saves_iterations(penalty):
    X, y = classes()
    model = ridge(warm_start=True, tol=1e-8, **penalty).fit(sparse.csr_array(X), y)
    cold = model.n_iter_
    assert model.fit(sparse.csr_array(X), y).n_iter_ < cold


@each_penalty
def test_a_fit_that_is_cut_short_warns_and_has_a_true_gap(penalty):
    X, y = classes()
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        model = ridge(max_iter=2, **penalty).fit(X, y)
    assert model.n_iter_ == 2
    best = ridge(**penalty).fit(X, y)
    assert 0 < objective(model, X, y) - objective(best, X, y) <= model.dual_gap_


@each_penalty
def test_watching_a_fit_does_not_change_it(penalty):
    X, y = classes(100, 300)
    watched, plain = (ridge(verbose=level, **penalty).fit(X, y) for level in (1, 0))
    np.testing.assert_array_equal(watched.coef_, plain.coef_)


def test_newtons_method_finishes_what_is_left(monkeypatch):
    monkeypatch.setattr(multinomial, "MOST_ITERATIONS", 3)
    X, y = classes()
    model = ridge(tol=1e-12).fit(X, y)
    assert model.methods_[0] == "lbfgs"
    assert "newton" in model.methods_
    assert np.abs(slopes(model, X, y)[0]).max() < 1e-6


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_values_that_float32_cannot_square(scale):
    X, y = classes()
    model = ridge(alpha=ALPHA * scale**2, tol=1e-10).fit(scale * X, y)
    np.testing.assert_allclose(scale * model.coef_, ridge(tol=1e-10).fit(X, y).coef_, atol=1e-3)


@each_penalty
@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("storage", ["rows", "csr"])
def test_a_search_scores_as_separate_fits_do(storage, penalty):
    X, y = classes()
    alphas, rows = np.array([1, 0.1, 1e-3]), np.arange(len(y))
    train, test = rows[:200], rows[200:]
    search = PathCV(
        ridge(tol=1e-12, **penalty), values=alphas, cv=[(train, test)], scoring="neg_log_loss"
    )
    search.fit(STORAGES[storage](X), y)
    models = [ridge(alpha=alpha, tol=1e-12, **penalty).fit(X[train], y[train]) for alpha in alphas]
    expected = [np.log(m.predict_proba(X[test])[rows[:100], y[test]]).mean() for m in models]
    np.testing.assert_allclose(search.cv_results_["mean_test_score"], expected, rtol=1e-5)


@each_penalty
def test_memory_stays_within_three_arrays_of_scores(penalty):
    X, y = classes(5000, 4, 48)
    tracemalloc.start()
    ridge(**penalty | {"alpha": 0.01}).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 5000 * 48 * 8


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 1, 1), (77, 401, 115), (5003, 13, 33), (7, 9001, 3)])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_block_products_are_numpys(shape, dtype, is_transposed):
    random = np.random.default_rng(0)
    A = random.integers(-3, 4, size=shape[:2]).astype(float)
    left = A.T if is_transposed else A
    right = random.integers(-3, 4, size=(left.shape[1], shape[2]))
    product = dense_product(from_dense(A), is_transposed, as_block(right, dtype), 3)
    np.testing.assert_array_equal(product[:, : shape[2]], left @ right)


@each_penalty
@pytest.mark.parametrize("storage", ["rows", "csr"])
@pytest.mark.parametrize("fill", [1e20, 1e60])
@pytest.mark.parametrize("unused", ["row", "column"])
def test_values_that_are_left_out_may_be_beyond_float32(unused, fill, storage, penalty):
    X, y = classes(n=100, p=250)
    weights, factors = np.ones(len(y)), np.ones(X.shape[1])
    weights[5], factors[3] = 0, np.inf
    model = ridge(alpha=0.1, penalty_weights=factors, max_iter=300, **penalty)
    least = objective(model.fit(X, y, weights), X, y, weights)
    filled = X.copy()
    filled[np.s_[5] if unused == "row" else np.s_[::2, 3]] = fill
    model.fit(STORAGES[storage](filled), y, weights)
    assert objective(model, X, y, weights) == pytest.approx(least, rel=1e-4)


def test_newtons_method_takes_over_at_once_if_a_working_set_cannot_move(monkeypatch):
    monkeypatch.setattr(ProximalKronecker, "step", lambda self, x, *_: np.full_like(x, np.nan))
    X, y = classes(n=100, p=600)
    model = ridge(alpha=0.1, l1_ratio=1, max_iter=300).fit(X, y)
    gap = objective(model, X, y) - dual_objective(model, X, y, None)
    assert gap <= 1e-4 * model.objective_
