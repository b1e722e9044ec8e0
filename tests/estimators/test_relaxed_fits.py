"""The unpenalised refit on a model's support, and its blends with the penalised fit."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import lsq_linear
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, QuantileRegressor

from cdlearn import (
    CompositeCDRegressor,
    DualCDRidge,
    NonconvexCDRegressor,
    ParallelCDCox,
    ParallelCDElasticNet,
    ParallelCDGLM,
    ParallelCDGroupLasso,
    ParallelCDLasso,
    ParallelCDLogisticRegression,
    ParallelCDMultiTaskLasso,
    PathCV,
    TVRegression,
)
from cdlearn._selection import supports
from cdlearn._selection.search import Search
from cdlearn._selection.supports import Refitter, read_relax, relaxed
from cdlearn.linear_model import Lasso

RNG = np.random.default_rng(0)
X = (RNG.normal(size=(91, 12)) + 0.5) * (RNG.random((91, 12)) < 0.8)
Y = X[:, :4] @ [[2, 0], [-1, 0], [0.5, 1], [0, -2]] + RNG.normal(size=(91, 2))
y, WEIGHTS = Y[:, 0], RNG.integers(0, 3, 91).astype(float)
CLASSES = np.digitize(y + 2 * RNG.normal(size=91), [0, 2])
OUTCOMES = np.column_stack([RNG.exponential(np.exp(-y / 2)), RNG.random(91) < 0.8])


def refit(model, X, y, *arguments, **params):
    fitted = clone(model).set_params(tol=1e-12).fit(X, y, *arguments, **params)
    return fitted, relaxed(fitted, 0, X, y, *arguments, **params)


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize(
    "model",
    [
        ParallelCDElasticNet(0.5),
        ParallelCDLasso(0.2, positive=True),
        ParallelCDLasso(0.2, solver="plain", sampling=np.arange(1, 13)),
        ParallelCDMultiTaskLasso(0.4),
        ParallelCDGroupLasso(0.3, groups=np.arange(12) % 6),
        NonconvexCDRegressor(0.4),
        CompositeCDRegressor(0.2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_refit_is_least_squares_on_each_targets_support(model, layout):
    fitted, free = refit(model, layout(X), Y, WEIGHTS)
    roots, lowest = np.sqrt(WEIGHTS), 0 if getattr(model, "positive", False) else -np.inf
    for k, support in enumerate(fitted.coef_ != 0):
        assert 0 < support.sum() < 12
        A, lower = np.c_[np.ones(91), X[:, support]], [-np.inf, *[lowest] * support.sum()]
        expected = lsq_linear(roots[:, None] * A, roots * Y[:, k], (lower, np.inf), "bvls").x
        ours = np.r_[free.intercept_[k], free.coef_[k, support]]
        np.testing.assert_allclose(ours, expected, atol=1e-5)
        assert not free.coef_[k, ~support].any()


def test_a_quantile_model_is_refitted_by_its_own_loss():
    fitted, free = refit(CompositeCDRegressor(0.08, loss="quantile", quantile=0.3), X, y)
    support = fitted.coef_ != 0
    assert 0 < support.sum() < 12
    expected = QuantileRegressor(quantile=0.3, alpha=0).fit(X[:, support], y)
    np.testing.assert_allclose(free.predict(X), expected.predict(X[:, support]), atol=1e-6)


@pytest.mark.parametrize("multi_class", ["multinomial", "grouped"])
def test_coupled_classes_share_a_support_and_one_without_weight_stays_out(multi_class):
    labels = np.where(np.arange(91) < 5, -1, CLASSES)
    model, rows = ParallelCDLogisticRegression(0.08, multi_class=multi_class), labels >= 0
    fitted, free = refit(model, X, labels, 1.0 * rows)
    columns = X[:, fitted.coef_.any(axis=0)]
    expected = LogisticRegression(C=1e12, tol=1e-10).fit(columns[rows], labels[rows])
    probabilities = np.c_[np.zeros(91), expected.predict_proba(columns)]
    np.testing.assert_allclose(free.predict_proba(X), probabilities, atol=1e-5)


def test_an_offsets_column_is_neither_refitted_nor_left_out_of_the_predictor():
    counts = np.random.default_rng(1).poisson(np.exp(y / 4 + X[:, 11]))
    model = ParallelCDGLM(0.5, family="poisson")
    _, expected = refit(model, X[:, :11], counts, offset=X[:, 11])
    fitted, free = refit(model.set_params(offset_column=11), X, counts)
    np.testing.assert_allclose(free.coef_, [*expected.coef_, 1], atol=1e-6)
    [predictor] = Refitter.of(model, X, counts).predictor(fitted, np.arange(9))
    np.testing.assert_allclose(np.exp(predictor), free.predict(X[:9]), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The best alpha")
def test_a_frames_levels_are_refitted_as_their_dummy_columns_are():
    pd = pytest.importorskip("pandas")
    zones = np.arange(91) % 6
    frame = pd.DataFrame({"zone": pd.Categorical(zones), "age": X[:, 0]})
    counts = np.random.default_rng(1).poisson(np.exp(X[:, 0] / 3 + (zones == 2)))
    model = ParallelCDGLM(family="poisson", tol=1e-12)
    ours, dense = (
        PathCV(model, values=[0.2, 0.1], relax=[0]).fit(data, counts)
        for data in (frame, np.c_[np.eye(6)[zones], X[:, 0]])
    )
    assert ours.coef_[2] > 0 and not ours.coef_.all()
    np.testing.assert_allclose(ours.coef_, dense.coef_, atol=1e-6)
    scores = (search.cv_results_["mean_test_score"] for search in (ours, dense))
    np.testing.assert_allclose(*scores, rtol=1e-6)


def test_a_relaxed_cox_model_has_its_own_baseline_hazard():
    fitted, free = refit(ParallelCDCox(0.15), X, OUTCOMES)
    columns = X[:, fitted.coef_ != 0]
    expected = ParallelCDCox(0, tol=1e-12).fit(columns, OUTCOMES)
    np.testing.assert_allclose(
        free.predict_survival_function(X, times=[0.2, 1]),
        expected.predict_survival_function(columns, times=[0.2, 1]),
        atol=1e-6,
    )


def test_a_blend_claims_no_certificate_and_leaves_the_penalised_fit_alone():
    fitted = ParallelCDLasso(0.2).fit(X, y)
    coef, blend = fitted.coef_.copy(), relaxed(fitted, 0.5, X, y)
    assert np.isnan([blend.objective_, blend.dual_gap_, blend.stationarity_]).all()
    assert blend.converged_ and blend.n_iter_ > fitted.n_iter_
    assert np.array_equal(fitted.coef_, coef) and fitted.dual_gap_ >= 0


@pytest.mark.parametrize("model", [ParallelCDLasso(), Lasso()])
def test_a_searchs_relaxed_model_claims_no_certificate(model):
    best = PathCV(model, values=[0.3], relax=[0]).fit(X, y).best_estimator_
    A = np.c_[np.ones(91), X[:, best.coef_ != 0]]
    np.testing.assert_allclose(best.predict(X), A @ np.linalg.lstsq(A, y, rcond=None)[0], atol=1e-6)
    assert np.isnan(best.dual_gap_)


@pytest.mark.filterwarnings("ignore:The best alpha")
def test_a_search_never_chooses_a_blend_that_has_no_refit():
    search = PathCV(ParallelCDLogisticRegression(), values=[0.1, 0.05], relax=[0, 1])
    results = search.fit(X, X[:, 0] > 0.5).cv_results_
    np.testing.assert_array_equal(np.isnan(results["mean_test_score"]), results["param_relax"] < 1)
    assert search.best_params_["relax"] == 1
    with pytest.raises(ValueError, match="add the blend 1"):
        search.set_params(relax=[0]).fit(X, X[:, 0] > 0.5)


def test_a_blend_has_not_converged_if_its_refit_has_not():
    fitted = ParallelCDLogisticRegression(0.05).fit(X, CLASSES > 0).set_params(max_iter=1)
    with pytest.warns(ConvergenceWarning, match="refit for relax"):
        blend = relaxed(fitted, 0.5, X, CLASSES > 0)
    assert (blend.converged_, blend.stop_reason_) == (False, "max_iter")


def test_a_refit_is_reused_while_the_support_stays(monkeypatch):
    calls, solve = [], supports._refit_smooth
    monkeypatch.setattr(supports, "_refit_smooth", lambda *args: calls.append(1) or solve(*args))
    refitter = Refitter.of(ParallelCDLasso(), X, y)
    fits = [ParallelCDLasso(alpha).fit(X, y) for alpha in np.geomspace(1, 0.3, 8)]
    for fitted in fits:
        refitter.blend(fitted, 0), refitter.blend(fitted, 0.5)
    assert len(calls) == len({(fitted.coef_ != 0).tobytes() for fitted in fits}) < 8


@pytest.mark.parametrize(
    ("model", "X", "y"),
    [
        (ParallelCDLasso(1e-4), X[:10], y[:10]),
        (ParallelCDLogisticRegression(0.05), X, X[:, 0] > 0.5),
        (ParallelCDGLM(0.01, family="poisson"), np.c_[X, y < 0], np.floor(y.clip(0))),
    ],
    ids=["as many features as rows", "separated classes", "a level with no counts"],
)
def test_where_no_refit_exists_the_penalised_fit_stands_with_a_warning(model, X, y):
    fitted = clone(model).fit(X, y)
    with pytest.warns(UserWarning, match="no unpenalised fit"):
        assert relaxed(fitted, 0.5, X, y) is fitted


class OwnFit(ParallelCDLasso):
    def fit(self, X, y, sample_weight=None):
        return super().fit(2 * X, y, sample_weight)


@pytest.mark.parametrize(
    ("model", "relax", "message"),
    [
        (DualCDRidge(), [0], "selects features"),
        (TVRegression(), [0], "selects features"),
        (ParallelCDElasticNet(l1_ratio=0), [0], "selects features"),
        (CompositeCDRegressor(penalty="simplex"), [0], "selects features"),
        (ParallelCDGLM(penalty_matrix=np.eye(12)), [0], "penalty_matrix"),
        (ParallelCDLasso(prune=0.1), [0], "prune"),
        (OwnFit(), [0], "of its own"),
        *((ParallelCDLasso(), bad, "relax") for bad in (True, 0.5, [], [2], [np.nan], ["a"])),
    ],
)
def test_what_cannot_be_relaxed_is_refused_with_the_reason(model, relax, message):
    search = Search.of(model, X, y)
    with pytest.raises(ValueError, match=message):
        read_relax(search.model, search.data, relax)
