"""PathCV with offsets, its score by deviance, and its path, against loops of single fits."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.metrics import make_scorer, mean_poisson_deviance
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from cdlearn import DualCDRidge, DualCDSVM, ParallelCDGLM, ParallelCDLasso, PathCV
from cdlearn.plotting import CoefficientPathDisplay, CrossValidationDisplay
from tests.support.families import FAMILIES, half_deviances, make, sample

VALUES, CV = [0.02, 0.2, 0.005], KFold(3)


def by_single_fits(model, data, score):
    """By fold and value, score(fitted model, the test rows of X, y, weights and offset)."""
    table = np.empty((3, len(VALUES)))
    for k, (train, test) in enumerate(CV.split(data[0])):
        for j, alpha in enumerate(VALUES):
            fitted = clone(model).set_params(alpha=alpha).fit(*(a[train] for a in data))
            table[k, j] = score(fitted, *(a[test] for a in data))
    return table


def searched(model, data, **params):
    X, y, weights, offset = data
    return PathCV(model, values=VALUES, cv=CV, **params).fit(X, y, weights, offset=offset)


def table_of(search):
    return np.array([search.cv_results_[f"split{k}_test_score"] for k in range(3)])


@pytest.mark.parametrize("family", [*FAMILIES, "binomial"])
def test_deviance_is_the_models_own_loss_on_the_held_out_rows(family):
    def score(model, X, y, weights, offset):
        eta = X @ model.coef_.ravel() + model.intercept_ + offset
        return -2 * np.average(half_deviances(family, y, eta), weights=weights)

    model, data = make(family, tol=1e-12), sample(family)
    search = searched(model, data, scoring="neg_deviance")
    np.testing.assert_allclose(table_of(search), by_single_fits(model, data, score), rtol=1e-5)
    expected = score(search.best_estimator_, *data)
    assert search.score(*data[:3], offset=data[3]) == pytest.approx(expected)


@pytest.mark.parametrize("family", [*FAMILIES, "binomial"])
def test_the_estimators_own_score_has_the_offset(family):
    model, data = make(family, tol=1e-12), sample(family)
    expected = by_single_fits(model, data, type(model).score)
    np.testing.assert_allclose(
        table_of(searched(model, data, scoring="score")), expected, atol=1e-5
    )


def poisson_score(model, X, y, sample_weight, offset):
    return -mean_poisson_deviance(y, model.predict(X, offset), sample_weight=sample_weight)


class Customised(ParallelCDGLM):
    def fit(self, X, y, sample_weight=None, offset=None):
        assert len(X) == len(offset)
        return super().fit(X, y, sample_weight, offset)


@pytest.mark.parametrize("cls", [ParallelCDGLM, Customised])
@pytest.mark.parametrize(
    "scoring",
    [
        "neg_deviance",
        "neg_mean_poisson_deviance",
        make_scorer(mean_poisson_deviance, greater_is_better=False),
        poisson_score,
    ],
)
def test_every_scorer_sees_the_offset_once(scoring, cls):
    model, data = cls(family="poisson", tol=1e-12), sample("poisson")
    search = searched(model, data, scoring=scoring)
    expected = by_single_fits(model, data, poisson_score)
    np.testing.assert_allclose(table_of(search), expected, rtol=1e-5)
    score = search.score(*data[:3], offset=data[3])
    assert score == pytest.approx(poisson_score(search.best_estimator_, *data))


@pytest.mark.parametrize("scoring", [None, "neg_deviance"])
def test_an_offset_follows_metadata_routing(scoring):
    X, y, _, offset = sample("poisson")
    X /= np.abs(X).max(axis=0)
    search = PathCV(make("poisson"), values=VALUES, cv=CV, scoring=scoring)
    expected = clone(search).fit(X, y, offset=offset)
    predicted, score = expected.predict(X, offset=offset), expected.score(X, y, offset=offset)
    with config_context(enable_metadata_routing=True):
        with pytest.raises(UnsetMetadataPassedError):
            search.fit(X, y, offset=offset)
        for method in "fit", "predict", "score":
            getattr(search.estimator, f"set_{method}_request")(offset="exposure")
        pipeline = make_pipeline(MaxAbsScaler(), search).fit(X, y, exposure=offset)
        np.testing.assert_allclose(table_of(search), table_of(expected))
        np.testing.assert_allclose(pipeline.predict(X, exposure=offset), predicted)
        assert search.score(X, y, exposure=offset) == pytest.approx(score)


def test_an_estimator_without_offsets_refuses_one():
    with pytest.raises(ValueError, match="offset"):
        searched(ParallelCDLasso(), sample("gaussian"))


def test_deviance_is_the_squared_error_of_a_ridge_and_is_refused_for_a_hinge():
    X, y, _, _ = sample("gaussian")
    names = "neg_deviance", "neg_mean_squared_error"
    tables = [table_of(PathCV(DualCDRidge(), values=3, cv=3, scoring=s).fit(X, y)) for s in names]
    np.testing.assert_allclose(*tables)
    with pytest.raises(ValueError, match="hinge"):
        PathCV(DualCDSVM(), scoring="neg_deviance").fit(X, y > 3)


def test_a_fold_of_zeros_is_scored_but_cannot_be_trained_on():
    X, y, _, _ = sample("poisson")
    y[:20] = 0
    for scoring in None, "neg_deviance":
        search = PathCV(make("poisson"), values=5, cv=CV, scoring=scoring)
        assert np.isfinite(table_of(search.fit(X, y))).all()
    y[:40] = 0
    with pytest.raises(ValueError, match=r"fold 2.*zero in every row"):
        search.fit(X, y)


@pytest.mark.parametrize("family", [*FAMILIES, "binomial"])
def test_an_automatic_grid_starts_where_the_model_is_just_empty(family):
    X, y, weights, offset = sample(family)
    search = PathCV(make(family), values=20, cv=2).fit(X, y, weights, offset=offset)
    values, coefs, _ = search.path_
    below = make(family, alpha=0.99 * values[0], tol=1e-10).fit(X, y, weights, offset)
    assert np.abs(coefs[:, 0]).max() < 1e-9 < np.abs(below.coef_).max()


@pytest.mark.parametrize("solver", ["auto", "plain"])
@pytest.mark.parametrize("family", [*FAMILIES, "binomial"])
def test_the_path_is_that_of_single_fits_on_all_rows(family, solver):
    model, (X, *others) = make(family, tol=1e-10, solver=solver), sample(family)
    values, coefs, intercepts = searched(model, (sparse.csr_matrix(X), *others)).path_
    assert values.tolist() == VALUES
    for alpha, coef, intercept in zip(values, coefs.T, intercepts, strict=True):
        model.set_params(alpha=alpha, solver="auto").fit(X, *others)
        np.testing.assert_allclose(coef, model.coef_.ravel(), atol=1e-4)
        np.testing.assert_allclose(intercept, model.intercept_, atol=1e-4)


@pytest.mark.parametrize("model", [make("binomial", tol=1e-12), DualCDSVM(tol=1e-12)])
def test_a_path_has_an_axis_for_the_classes(model):
    X, y = sample("gaussian")[0], np.arange(60) % 3
    search = PathCV(model, values=VALUES, cv=2).fit(X, y)
    _, coefs, intercepts = search.path_
    np.testing.assert_allclose(coefs[..., search.best_index_], search.coef_, atol=1e-4)
    assert (coefs.shape, intercepts.shape) == ((3, 8, 3), (3, 3))


def test_a_sparse_path_is_saved_sparse():
    X, y, _, _ = sample("poisson", n=30, p=3000)
    search = PathCV(make("poisson"), values=40, cv=2).fit(X, y)
    saved = pickle.dumps(search)
    assert len(saved) < search.path_[1].nbytes / 10
    assert b"cdlearn._" not in saved


def test_the_plots_take_an_offset():
    X, y, weights, offset = data = sample("poisson")
    model = make("poisson", tol=1e-12)
    search = searched(model, data, scoring="neg_deviance")
    path = CoefficientPathDisplay.from_estimator(
        model, X, y, values=VALUES, sample_weight=weights, offset=offset
    )
    np.testing.assert_allclose(path.coefs, search.path_[1][:, [1, 0, 2]], atol=1e-6)
    curve = CrossValidationDisplay.from_estimator(search)
    assert curve.line_.get_ydata().max() == pytest.approx(search.best_score_)
    for display in path, curve:
        display.figure_.clear()


@pytest.mark.parametrize("multi_class", ["multinomial", "grouped"])
def test_a_multinomial_deviance_needs_no_row_of_each_class_in_a_test_fold(multi_class):
    X, y = sample("gaussian")[0], np.arange(60) % 3
    y[:20] %= 2
    model = make("binomial", multi_class=multi_class, tol=1e-12)

    def score(model, X, y):
        return 2 * model.predict_log_proba(X)[np.arange(len(y)), y].mean()

    search = PathCV(model, values=VALUES, cv=CV, scoring="neg_deviance").fit(X, y)
    np.testing.assert_allclose(table_of(search), by_single_fits(model, (X, y), score), rtol=1e-5)
    intercepts = search.path_[2][:, search.best_index_]
    np.testing.assert_allclose(intercepts, search.intercept_, atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_standardize_is_measured_inside_each_fold(family):
    model, data = make(family, standardize=True, groups=np.arange(8) % 3, tol=1e-12), sample(family)
    expected = by_single_fits(model, data, type(model).score)
    np.testing.assert_allclose(
        table_of(searched(model, data, scoring="score")), expected, atol=1e-5
    )
