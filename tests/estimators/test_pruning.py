"""Pruned coefficients, sparse targets, and predictions that read only what a row needs."""

import pickle
import tracemalloc

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, KFold

import cdlearn
from cdlearn import (
    DualCDRidge,
    DualCDSVM,
    ParallelCDElasticNet,
    ParallelCDLasso,
    ParallelCDLogisticRegression,
    PathCV,
    linear_model,
)
from cdlearn._base import outputs
from cdlearn.plotting import WeightMapDisplay

RNG = np.random.default_rng(0)
X = RNG.normal(0.5, size=(60, 8)) * (RNG.random((60, 8)) < 0.6)
Y = np.maximum(X @ RNG.normal(size=(8, 5)) + RNG.normal(size=(60, 5)), 0)
MODELS = [
    DualCDSVM(tol=1e-10),
    DualCDSVM(loss="squared_hinge", tol=1e-10),
    ParallelCDLogisticRegression(tol=1e-10),
    DualCDRidge(tol=1e-10),
    ParallelCDLasso(0.01, tol=1e-10),
    ParallelCDElasticNet(0.01, tol=1e-10),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


def target(model, y=Y):
    return y > 0 if is_classifier(model) else y


def scores(model, rows):
    return (model.decision_function if is_classifier(model) else model.predict)(rows)


def peak_bytes(function, *arguments):
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@each_model
@pytest.mark.parametrize("y", [Y, Y[:, 0]], ids=["several", "one"])
@pytest.mark.parametrize("prune", [0, 0.4, 1e9])
def test_pruning_drops_small_coefficients_and_changes_nothing_else(model, y, prune):
    whole = clone(model).fit(X, target(model, y))
    fitted = clone(whole).fit(X, target(model, y)).set_params(prune=prune).fit(X, target(model, y))
    fitted = pickle.loads(pickle.dumps(fitted))
    whole.coef_[np.abs(whole.coef_) <= prune] = 0
    assert fitted.coef_.format == "csr"
    assert fitted.coef_.nnz == np.count_nonzero(whole.coef_)
    assert_array_equal(fitted.coef_.toarray(), np.atleast_2d(whole.coef_))
    assert (fitted.objective_, fitted.dual_gap_) == (whole.objective_, whole.dual_gap_)
    assert not hasattr(fitted, "dual_coef_")
    for rows in X, sparse.csr_matrix(X), sparse.csr_array(X[:1]), sparse.csc_matrix((1, 8)):
        assert scores(fitted, rows).shape == scores(whole, rows).shape
        assert_allclose(scores(fitted, rows), scores(whole, rows), atol=1e-12)


@each_model
def test_a_pruned_model_gives_a_warm_start(model):
    fitted = clone(model).set_params(prune=0, solver="plain", tol=1e-8).fit(X, target(model))
    objective, n_cold = fitted.objective_, fitted.n_iter_
    fitted.set_params(warm_start=True).fit(X, target(model))
    assert fitted.objective_ == pytest.approx(objective, rel=1e-7)
    # The hinge's margins say little about the duals of the rows that lie on them.
    assert fitted.n_iter_ < n_cold or getattr(model, "loss", "") == "hinge"


@pytest.mark.parametrize("model", MODELS[1:5], ids=lambda model: type(model).__name__)
def test_pruned_coefficients_are_never_all_dense(model, monkeypatch):
    monkeypatch.setattr(outputs, "BLOCK_ENTRIES", 1)
    wide = sparse.hstack([X, sparse.csr_matrix((len(X), 20_000))], format="csr")
    y = np.tile(target(model), 30)
    model = clone(model).set_params(prune=0, tol=1e-3, n_jobs=1)
    assert peak_bytes(model.fit, wide, y) < 8 * wide.shape[1] * y.shape[1] / 2


def test_a_sparse_y_is_never_all_dense():
    tall, y = RNG.normal(size=(20_000, 2)), sparse.eye(20_000, 150, format="csr")
    assert peak_bytes(ParallelCDLasso(n_jobs=1).fit, sparse.csc_matrix(tall), y) < 8 * 3e6 / 4


@pytest.mark.parametrize(
    "model",
    [
        ParallelCDLasso(0.01),
        DualCDRidge([1, 2, 1, 0, 1], tol=1e-12),
        cdlearn.DualCDRidgeCV(),
        cdlearn.DualCDRidgeCV(cv=2),
        cdlearn.DualCDSVR(),
        cdlearn.KaczmarzRegressor(),
        cdlearn.ParallelCDGLM(family="poisson", alpha=0.1),
        cdlearn.ParallelCDMultiTaskLasso(0.1),
        cdlearn.CompositeCDRegressor(alpha=0.1),
        cdlearn.TVRegression(0.1),
        PathCV(ParallelCDLasso(), values=5, cv=2),
        linear_model.Lasso(0.1),
        linear_model.Ridge(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_sparse_y_gives_the_model_of_a_dense_one(model, monkeypatch):
    monkeypatch.setattr(outputs, "BLOCK_ENTRIES", 1)
    fitted, expected = clone(model).fit(X, sparse.coo_array(Y)), clone(model).fit(X, Y)
    assert_allclose(fitted.predict(X), expected.predict(X), atol=1e-6)
    if not type(model).__module__.startswith("cdlearn.linear_model"):
        assert fitted.score(X, sparse.csr_matrix(Y)) == pytest.approx(expected.score(X, Y))


def test_sparse_targets_that_no_feature_explains_converge():
    y = sparse.csr_matrix(Y * [1, 0, 1, 0, 1])
    model = ParallelCDLasso(100, prune=0).fit(X, y)
    assert model.converged_
    assert_allclose(model.predict(X[:1]), y.mean(axis=0))


def test_repeated_entries_of_a_very_wide_matrix_are_summed():
    rows = sparse.csr_matrix(([1.0, 1, 1, 3], [9, 2, 9, 9], [0, 3, 4]), (2, 10_000))
    model = DualCDRidge(fit_intercept=False, tol=1e-14).fit(rows, [1, 2])
    dense = np.array([[1, 2], [0, 3]])
    assert_allclose(model.coef_[[2, 9]], np.linalg.solve(dense.T @ dense + np.eye(2), [1, 8]))


@pytest.mark.parametrize(("value", "reason"), [(np.nan, "NaN"), (1e200, "overflow")])
def test_a_sparse_y_is_checked(value, reason):
    with pytest.raises(ValueError, match=reason):
        DualCDRidge().fit(X, sparse.csr_matrix(np.where(Y > 3, value, Y)))


@pytest.mark.parametrize("prune", [-1, np.nan, "small", True])
def test_prune_is_checked(prune):
    with pytest.raises(ValueError, match="prune must be"):
        DualCDRidge(prune=prune).fit(X, Y)


def test_skops_saves_a_pruned_model_of_sparse_labels():
    skops = pytest.importorskip("skops.io")
    model = DualCDSVM(prune=0.1).fit(X, sparse.csr_array(Y > 0))
    trusted = ["cdlearn.DualCDSVM", "scipy.sparse._csr.csr_matrix"]
    loaded = skops.loads(skops.dumps(model), trusted=trusted)
    assert_array_equal(loaded.predict(X).toarray(), model.decision_function(X) > 0)


@pytest.mark.skipif(sklearn.__version__.startswith(("1.6.", "1.7.", "1.8.")), reason="needs dense")
@pytest.mark.parametrize("y", [Y[:, :2], Y[:, 0]], ids=["several", "one"])
def test_feature_selection_keeps_what_pruning_leaves(y):
    selector = SelectFromModel(ParallelCDLasso(0.01, prune=0.3)).fit(X, y)
    is_large = np.abs(np.atleast_2d(ParallelCDLasso(0.01).fit(X, y).coef_)) > 0.3
    assert 0 < is_large.any(axis=0).sum() < X.shape[1]
    assert_array_equal(selector.transform(X), X[:, is_large.any(axis=0)])


def test_a_weight_map_shows_one_pruned_output():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    model = DualCDRidge(prune=0.4).fit(X, Y)
    display = WeightMapDisplay.from_estimator(model, index=3, ax=figure.subplots())
    assert_array_equal(display.image, model.coef_.toarray()[3])


def test_the_offset_and_a_multinomial_model_are_pruned_rightly():
    model = ParallelCDLogisticRegression(prune=100, offset_column=2).fit(X, Y[:, 0] > 0)
    assert_array_equal(model.coef_.toarray(), np.eye(1, 8, 2))
    joint = ParallelCDLogisticRegression(multi_class="multinomial")
    coef = joint.fit(X, Y.argmax(axis=1)).coef_
    joint.set_params(prune=0.4).fit(X, Y.argmax(axis=1))
    assert_array_equal(joint.coef_.toarray(), coef * (np.abs(coef) > 0.4))


@pytest.mark.parametrize("model", [ParallelCDLasso(tol=1e-12), DualCDRidge(tol=1e-12)])
@pytest.mark.parametrize("prune", [0, 0.4])
@pytest.mark.filterwarnings("ignore:.*alpha:UserWarning")
def test_a_search_scores_the_pruned_models(model, prune):
    model, common = clone(model).set_params(prune=prune), {"cv": KFold(2), "scoring": "r2"}
    values = [10, 0.1, 0.001]
    search = PathCV(model, values=values, **common).fit(X, Y)
    grid = GridSearchCV(model, {"alpha": values}, **common).fit(X, Y)
    means = [each.cv_results_["mean_test_score"] for each in (search, grid)]
    assert_allclose(*means, atol=1e-5)
    assert_allclose(search.path_[1][..., search.best_index_], search.coef_.toarray(), atol=1e-4)


@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray, sparse.csr_matrix])
def test_one_sparse_row_reads_only_its_own_columns_and_sees_edits(store):
    n_features = 200_000
    model = DualCDRidge(fit_intercept=False).fit(X, Y)
    densities = np.array([[0.5], [0.5], [1], [1e-5], [0]])
    coef = RNG.normal(size=(5, n_features)) * (RNG.random((5, n_features)) < densities)
    model.coef_, model.n_features_in_ = store(coef.copy()), n_features
    places = [n_features - 1, 7, 0, *RNG.integers(8, n_features - 1, 20)]
    row = sparse.csr_matrix((np.ones(len(places)), places, [0, len(places)]), (1, n_features))
    assert_allclose(model.predict(row)[0], coef[:, places].sum(axis=1))
    assert peak_bytes(model.predict, row) < n_features / 2
    (model.coef_.data if sparse.issparse(model.coef_) else model.coef_)[:] *= 2
    assert_allclose(model.predict(row)[0], 2 * coef[:, places].sum(axis=1))
