"""PathCV against GridSearchCV."""

import numpy as np
import pytest
import sklearn
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    StratifiedKFold,
    cross_val_score,
)
from sklearn.utils.estimator_checks import parametrize_with_checks

import cdlearn
from cdlearn import DualCDRidge, DualCDSVM, ParallelCDLasso, ParallelCDLogisticRegression, PathCV
from tests.support.data import base_problem, random_weights


def assert_same_search(search, expected):
    assert search.cv_results_.keys() == expected.cv_results_.keys()
    assert search.cv_results_["params"] == expected.cv_results_["params"]
    for key in ("split0_test_score", "mean_test_score", "std_test_score"):
        np.testing.assert_allclose(search.cv_results_[key], expected.cv_results_[key], atol=1e-4)


def test_it_agrees_with_a_grid_search_on_its_own_grid(entry):
    X, y = entry.problem(60)
    model = entry.make(tol=max(entry.tol, 1e-10))
    if not (names := {"alpha", "C"} & model.get_params().keys()):
        with pytest.raises(ValueError, match="with an alpha or a C"):
            PathCV(model).fit(X, y)
        return
    [name], scoring = names, "roc_auc" if entry.is_classifier else "score"
    folds = (StratifiedKFold if entry.is_classifier else KFold)(3)
    search = PathCV(model, values=5, cv=folds, scoring=scoring).fit(X, y)
    values = search.cv_results_[f"param_{name}"].tolist()
    scoring = None if scoring == "score" else scoring
    expected = GridSearchCV(model, {name: values}, cv=folds, scoring=scoring).fit(X, y)
    assert_same_search(search, expected)
    assert search.best_params_ == expected.best_params_
    assert search.score(X, y) == pytest.approx(expected.score(X, y))
    sizes = [np.abs(model.set_params(**{name: v}).fit(X, y).coef_).sum() for v in values]
    assert sizes[0] < 0.05 * sizes[-1]


@pytest.mark.parametrize(
    "model",
    [
        cdlearn.ParallelCDElasticNet(positive=True),
        cdlearn.ParallelCDGroupLasso(groups=[0, 1, 0, 1, 2, 2]),
        cdlearn.ParallelCDGroupLasso(groups=[0, 1, 0, 1, 2, 2], l1_ratio=0.4),
        cdlearn.ParallelCDLogisticRegression(l1_ratio=0.5, class_weight={0: 3}),
        cdlearn.NonconvexCDRegressor(penalty="scad"),
    ],
    ids=str,
)
def test_a_sparse_models_grid_starts_where_it_is_just_empty(model):
    (X, y), weights = base_problem(), random_weights(40)
    y = np.digitize(y, [2, 4]) if hasattr(model, "class_weight") else y
    [top] = PathCV(model, values=1, cv=2).fit(X, y, weights).cv_results_["param_alpha"]
    for alpha, is_empty in ((top, True), (0.999 * top, False)):
        fitted = clone(model).set_params(alpha=alpha, tol=1e-12).fit(X, y, weights)
        assert fitted.coef_.any() != is_empty


def test_weights_and_groups_are_routed_as_in_a_grid_search():
    (X, y), values = base_problem(), [0.01, 1.0, 0.1]
    metadata = {"fitting": random_weights(40), "scoring": random_weights(40, 1), "groups": y // 1}
    with sklearn.config_context(enable_metadata_routing=True):
        model = ParallelCDLasso(tol=1e-12).set_fit_request(sample_weight="fitting")
        scorer = make_scorer(mean_absolute_error, greater_is_better=False)
        common = {"cv": GroupKFold(3), "scoring": scorer.set_score_request(sample_weight="scoring")}
        search = PathCV(model, values=values, **common).fit(X, y, **metadata)
        expected = GridSearchCV(model, {"alpha": values}, **common).fit(X, y, **metadata)
        weights = random_weights(40, 2)
        score = search.score(X, y, scoring=weights)
        assert score == pytest.approx(expected.score(X, y, scoring=weights))
        assert score != pytest.approx(search.score(X, y))
    assert_same_search(search, expected)
    np.testing.assert_allclose(search.predict(X), expected.predict(X))


def test_a_scalar_weight_is_that_of_every_row():
    X, y = base_problem()
    search, expected = (
        PathCV(DualCDRidge(tol=1e-12), values=[1, 9]).fit(X, y, w) for w in (3, np.full(40, 3))
    )
    assert_same_search(search, expected)
    assert search.score(X, y, 3) == pytest.approx(expected.score(X, y))


def test_features_can_be_selected_by_the_best_model():
    search = PathCV(ParallelCDLasso(), values=[0.2, 5])
    assert not hasattr(search, "coef_")
    selector = SelectFromModel(search, threshold=1e-9).fit(*base_problem())
    assert selector.get_support(indices=True).tolist() == [0, 1, 2]
    assert selector.estimator_.intercept_ == selector.estimator_.best_estimator_.intercept_


@pytest.mark.parametrize("n_common", [1, 2])
@pytest.mark.parametrize("routing", [False, True])
def test_the_log_loss_is_scored_on_folds_that_lack_a_rare_class(n_common, routing):
    X, y = base_problem(200)
    y = (y > 3) * (n_common - 1)
    y[:3] = 2
    model, folds = ParallelCDLogisticRegression(tol=1e-12), list(StratifiedKFold(3).split(X, y))
    folds.append((np.arange(100), np.arange(100, 200)))
    with sklearn.config_context(enable_metadata_routing=routing):
        search = PathCV(model, values=[0.01], cv=folds, scoring="neg_log_loss").fit(X, y)
    proba = model.fit(X[:100], y[:100]).predict_proba(X[100:])
    expected = np.log(proba[np.arange(100), y[100:]]).mean()
    assert search.cv_results_["split3_test_score"] == pytest.approx(expected)


def test_a_fold_that_cannot_be_fitted_is_named():
    X, y = base_problem()
    folds = [(np.arange(30), np.arange(30, 40)), (np.arange(10, 40), np.arange(10))]
    with pytest.raises(ValueError, match=r"fold 1 .* only one class"):
        PathCV(DualCDSVM(), values=[1], cv=folds).fit(X, np.arange(40) < 3)
    with pytest.raises(ValueError, match=r"fold 1 .* sample_weight"):
        cdlearn.ParallelCDLassoCV(cv=folds).fit(X, y, 1 * (np.arange(40) >= 10))


def test_a_scorer_without_weights_is_used_with_a_warning():
    search = PathCV(DualCDRidge(), values=[1, 2], scoring=lambda model, X, y: -model.alpha)
    with pytest.warns(UserWarning, match="unweighted"):
        assert search.fit(*base_problem(), random_weights(40)).best_params_ == {"alpha": 1}


def test_the_one_standard_error_rule():
    X, y = base_problem(40, 20)
    y = y + np.random.default_rng(1).normal(size=40)
    best, wary = (PathCV(ParallelCDLasso(), rule=rule).fit(X, y) for rule in ("best", "1se"))
    results = best.cv_results_
    error = results["std_test_score"][best.best_index_] / np.sqrt(5 - 1)
    within = results["param_alpha"][results["mean_test_score"] >= best.best_score_ - error]
    assert best.best_params_["alpha"] < wary.best_params_["alpha"] == within.max()


@pytest.mark.parametrize(
    ("model", "expected"), [(DualCDRidge(), {"alpha": 3}), (DualCDSVM(), {"C": 1})]
)
def test_ties_go_to_the_most_regularised_model(model, expected):
    X, y = base_problem()
    search = PathCV(model, values=[2, 3, 1], scoring=lambda *_: 0.0).fit(X, 1 * (y > 3))
    assert search.best_params_ == expected


@pytest.mark.parametrize(
    "params",
    [
        {"estimator": Lasso()},
        {"values": 0},
        {"values": [-1]},
        {"rule": "2se"},
        {"scoring": ["r2"]},
        {"n_jobs": 0},
        {"cv": [([0, 1], [99])]},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        PathCV(**{"estimator": DualCDRidge(), **params}).fit(*base_problem())


@parametrize_with_checks(
    [
        PathCV(ParallelCDLasso(tol=1e-16), values=3, cv=2),
        PathCV(cdlearn.ParallelCDLogisticRegression(tol=1e-16), values=3, cv=2),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_one_long_column_does_not_cut_the_grid_short():
    X, y = load_wine(return_X_y=True)
    untuned = cross_val_score(ParallelCDLogisticRegression(), X, y).mean()
    search = PathCV(
        ParallelCDLogisticRegression(), values=10, cv=StratifiedKFold(), scoring="score"
    )
    assert search.fit(X, y).best_score_ >= untuned


@pytest.mark.parametrize("storage", [np.array, sparse.csc_matrix])
def test_a_timestamp_does_not_cut_the_grid_short(storage):
    X, y = base_problem()
    times = 1.7e12 + 1e10 * np.random.default_rng(0).standard_normal(len(y))
    assert PathCV(ParallelCDLasso(), cv=3).fit(storage(np.c_[X, times]), y).best_score_ > -0.02
