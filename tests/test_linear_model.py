"""cdlearn.linear_model against its namesakes in scikit-learn."""

import inspect
import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model as theirs
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold
from sklearn.utils.estimator_checks import parametrize_with_checks

import cdlearn
from cdlearn import linear_model as ours
from tests.support.data import correlated_problem

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 8)) + 0.7 * RNG.normal(size=(60, 1)) + 1
TARGETS = X[:, :4] @ [[3, 1], [-2, 0], [0.5, 2], [0.2, 0]] + 3 + RNG.normal(size=(60, 2))
Y = TARGETS[:, 0]
LABELS = np.where(Y + 2 * RNG.normal(size=60) > 5, "yes", "no")
WEIGHTS = RNG.uniform(0.2, 3, 60)
THREE_LABELS = np.digitize(Y + 4 * RNG.normal(size=60), [3, 7])
AMOUNTS = np.exp(Y / 5)

GLMS = ("PoissonRegressor", "GammaRegressor", "TweedieRegressor")
CLASSES = [name for name in ours.__all__ if name[0].isupper()]
VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
needs_newest = pytest.mark.skipif(VERSION < (1, 9), reason="they follow scikit-learn 1.9 and later")


def target_of(name):
    if "Classifier" in name:
        return LABELS
    if name in GLMS:
        return AMOUNTS
    return LABELS if "Logistic" in name else TARGETS if "MultiTask" in name else Y


@needs_newest
@pytest.mark.parametrize("name", ours.__all__)
def test_signatures_are_scikit_learns(name):
    def described(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.kind, p.default) for p in parameters]

    if name in ("LogisticRegression", "LogisticRegressionCV", *GLMS) and VERSION < (1, 10):
        pytest.skip("it follows scikit-learn 1.10")
    own, other = getattr(ours, name), getattr(theirs, name)
    older = {"LogisticRegression": ("penalty", "n_jobs"), "LogisticRegressionCV": ("penalty",)}
    dropped = older.get(name, ())
    assert [p for p in described(own) if p[0] not in dropped] == described(other)
    if name in CLASSES:
        assert described(own.fit) == described(other.fit)


CASES = [
    ("Lasso", {"alpha": 0.1}, Y),
    ("Lasso", {"alpha": 0.1, "positive": True, "selection": "random"}, Y[:, None]),
    ("ElasticNet", {"alpha": 0.2, "l1_ratio": 0.3, "copy_X": False}, TARGETS),
    ("MultiTaskLasso", {"alpha": 0.2}, TARGETS),
    ("MultiTaskElasticNet", {"alpha": 0.2, "l1_ratio": 0.3}, TARGETS),
    ("MultiTaskElasticNet", {"alpha": 0.2}, Y[:, None]),
    ("LassoCV", {"alphas": 8, "cv": 3}, Y),
    ("ElasticNetCV", {"alphas": 5, "l1_ratio": [0.2, 0.9], "cv": 2}, Y),
    ("ElasticNetCV", {"alphas": [0.01, 1, 0.1], "positive": True, "cv": 2}, Y),
    ("MultiTaskLassoCV", {"alphas": 6, "cv": 2}, TARGETS),
    ("MultiTaskElasticNetCV", {"alphas": 4, "l1_ratio": [0.2, 0.9], "cv": 2}, TARGETS),
    ("MultiTaskElasticNetCV", {"alphas": [0.01, 1], "cv": 2}, Y[:, None]),
    ("LinearRegression", {}, Y),
    ("LinearRegression", {}, Y[:, None]),
    ("LinearRegression", {"positive": True}, TARGETS),
    ("RidgeClassifier", {"alpha": 9, "class_weight": "balanced"}, LABELS),
    ("RidgeClassifier", {"positive": True, "class_weight": {0: 3}}, THREE_LABELS),
    ("RidgeClassifierCV", {"store_cv_results": True}, LABELS),
    ("RidgeClassifierCV", {"class_weight": {0: 3}, "scoring": "accuracy"}, THREE_LABELS),
    ("RidgeClassifierCV", {"alphas": [0.1, 30, 1000], "cv": 3}, THREE_LABELS),
    ("Ridge", {"alpha": 9}, Y),
    ("Ridge", {"alpha": 9}, Y[:, None]),
    ("Ridge", {"alpha": np.array([1, 50])}, TARGETS),
    ("Ridge", {"alpha": 9, "positive": True}, TARGETS),
    ("RidgeCV", {"alphas": [0.1, 3, 100]}, Y),
    ("RidgeCV", {"alpha_per_target": True, "gcv_mode": "eigen"}, TARGETS),
    ("RidgeCV", {"store_cv_results": True}, Y),
    ("RidgeCV", {"store_cv_results": True, "alpha_per_target": True}, TARGETS),
    ("RidgeCV", {"store_cv_results": True, "scoring": "r2"}, TARGETS),
    ("RidgeCV", {"cv": 3, "scoring": "neg_mean_absolute_error"}, Y),
    ("PoissonRegressor", {}, np.floor(AMOUNTS)),
    ("GammaRegressor", {"alpha": 0}, AMOUNTS),
    ("TweedieRegressor", {"alpha": 0.1}, Y),
    ("TweedieRegressor", {"power": 1.4}, np.floor(AMOUNTS)),
    ("HuberRegressor", {}, Y),
    ("HuberRegressor", {"alpha": 5, "epsilon": 1.8}, Y),
    ("QuantileRegressor", {"alpha": 0.03, "quantile": 0.73}, Y),
    ("LogisticRegression", {"C": 0.3}, LABELS),
    ("LogisticRegression", {"C": 0.3, "class_weight": {0: 3}}, THREE_LABELS),
    ("LogisticRegression", {"C": np.inf}, THREE_LABELS),
    ("LogisticRegression", {"C": np.inf, "class_weight": "balanced"}, LABELS),
    ("LogisticRegression", {"C": 0.3, "class_weight": {"no": 4}}, LABELS),
    ("LogisticRegression", {"C": 0.2, "l1_ratio": 0.6, "solver": "saga"}, LABELS),
    ("LogisticRegression", {"C": 0.2, "l1_ratio": 1, "solver": "saga"}, LABELS),
]
every_case = pytest.mark.parametrize(
    ("name", "params", "y"), CASES, ids=[f"{name}{list(params)}" for name, params, _ in CASES]
)


def fit_theirs(name, params, *data):
    model = getattr(theirs, name)(**params)
    tight = {"tol": 1e-11, "max_iter": 100_000, "random_state": 0}
    model.set_params(**{key: tight[key] for key in tight.keys() & model.get_params().keys()})
    return model.fit(*pickle.loads(pickle.dumps(data)))


@needs_newest
@every_case
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_the_model_is_scikit_learns_at_the_default_tol(name, params, y, weights, fit_intercept):
    params = {**params, "fit_intercept": fit_intercept}
    expected = fit_theirs(name, params, X, y, weights)
    for matrix in X, sparse.csr_array(X):
        model = getattr(ours, name)(**params).fit(matrix, y, weights)
        for attribute in {a for a in vars(expected) if a.endswith("_")} - {
            "n_iter_",
            "solver_",
            "eps_",
            *(["rank_", "singular_"] if sparse.issparse(matrix) else []),
        }:
            own, other = getattr(model, attribute), getattr(expected, attribute)
            assert np.shape(own) == np.shape(other), attribute
            if attribute != "classes_":
                assert_allclose(own, other, rtol=2e-3, atol=2e-3, err_msg=attribute)
        method = "predict_proba" if hasattr(model, "predict_proba") else "predict"
        method = "decision_function" if "Classifier" in name else method
        assert_allclose(getattr(model, method)(matrix), getattr(expected, method)(X), atol=5e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize("solver", ["auto", "newton-cd", "newton-cd-gram"])
@pytest.mark.parametrize("y", [LABELS, THREE_LABELS], ids=["two", "three"])
def test_the_logistic_alpha_is_the_inverse_of_C(solver, y):
    params = {"C": 1 / 5, "l1_ratio": 0.6, "solver": "saga"}
    params |= {"penalty": "elasticnet"} if VERSION < (1, 9) else {}
    expected = fit_theirs("LogisticRegression", params, X, y, WEIGHTS)
    model = ours.LogisticRegression(alpha=5, l1_ratio=0.6, solver=solver).fit(X, y, WEIGHTS)
    assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=2e-3)


@pytest.mark.parametrize(("penalty", "same"), [("l1", {"l1_ratio": 1}), (None, {"alpha": 0})])
def test_the_older_penalty_still_chooses_the_model(penalty, same):
    expected = ours.LogisticRegression(**same).fit(X, LABELS)
    assert_allclose(ours.LogisticRegression(penalty).fit(X, LABELS).coef_, expected.coef_)


def test_a_logistic_alpha_of_zero_is_no_penalty():
    expected = fit_theirs("LogisticRegression", {"C": 1e12}, X, LABELS)
    assert_allclose(
        ours.LogisticRegression(alpha=0).fit(X, LABELS).coef_, expected.coef_, atol=2e-3
    )


def test_alpha_with_C_is_refused():
    with pytest.raises(ValueError, match="not both"):
        ours.LogisticRegression(alpha=2, C=3).fit(X, LABELS)


def test_metadata_that_nothing_requests_is_refused():
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        ours.LogisticRegression().fit(X, LABELS, weights=WEIGHTS)
    with (
        sklearn.config_context(enable_metadata_routing=True),
        pytest.raises((TypeError, ValueError), match="weights"),
    ):
        ours.LogisticRegression().fit(X, LABELS, weights=WEIGHTS)


@pytest.mark.parametrize("name", ["Lasso", "LassoCV", "Ridge", "RidgeCV", "LogisticRegression"])
def test_negative_weights_are_refused(name):
    with pytest.raises(ValueError, match="negative"):
        getattr(ours, name)().fit(X, target_of(name), np.r_[-0.1, WEIGHTS[1:]])


@needs_newest
@pytest.mark.parametrize("name", CLASSES)
def test_float32_gives_float32(name):
    small, y = X.astype(np.float32), target_of(name)
    model, expected = (getattr(module, name)().fit(small, y) for module in (ours, theirs))
    if name == "LogisticRegressionCV" and VERSION < (1, 10):
        # It used to return float64.
        expected = theirs.LogisticRegression().fit(small, y)
    assert model.coef_.dtype == expected.coef_.dtype
    assert model.intercept_.dtype == expected.intercept_.dtype
    assert model.predict(small).dtype == expected.predict(small).dtype


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_the_lasso_is_at_least_as_accurate_at_the_same_tol(tol):
    exact = theirs.Lasso(0.01, tol=1e-15, max_iter=10**5).fit(X, Y).coef_
    own, other = (module.Lasso(0.01, tol=tol).fit(X, Y).coef_ for module in (ours, theirs))
    assert np.abs(own - exact).max() <= np.abs(other - exact).max()


def test_the_default_ridge_is_exact_whatever_tol_is():
    expected = theirs.Ridge().fit(X, Y).coef_
    assert_allclose(ours.Ridge(tol=0.5, max_iter=1).fit(X, Y).coef_, expected, rtol=1e-7)


@needs_newest
@pytest.mark.parametrize("y", [Y, Y[:, None], TARGETS], ids=["vector", "column", "coupled"])
@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
def test_paths_are_scikit_learns(name, y):
    found = getattr(ours, name)(X, y, alphas=6, return_n_iter=True)
    expected = getattr(theirs, name)(X, y, alphas=6, return_n_iter=True, tol=1e-12, max_iter=10**5)
    assert [np.shape(part) for part in found] == [np.shape(part) for part in expected]
    assert_allclose(found[0], expected[0])
    assert_allclose(found[1], expected[1], atol=1e-3)


def test_groups_are_routed_to_the_splitter():
    groups = np.arange(60) % 4
    folds = list(GroupKFold(2).split(X, groups=groups))
    with sklearn.config_context(enable_metadata_routing=True):
        model = ours.LassoCV(alphas=3, cv=GroupKFold(2)).fit(X, Y, groups=groups)
    assert_allclose(model.mse_path_, ours.LassoCV(alphas=3, cv=folds).fit(X, Y).mse_path_)


@pytest.mark.parametrize("name", ["Lasso", "LogisticRegression"])
def test_a_small_cap_stops_a_cold_fit_but_not_a_warm_one(name):
    X, y = correlated_problem(40, 200)
    model = getattr(ours, name)(warm_start=True, tol=1e-6)
    y, model = (y, model.set_params(alpha=0.01)) if name == "Lasso" else (y > np.median(y), model)
    with pytest.warns(ConvergenceWarning):
        assert clone(model).set_params(max_iter=1).fit(X, y).n_iter_ == 1
    coef = model.fit(X, y).coef_
    assert_allclose(model.set_params(max_iter=1, tol=1e-2).fit(X, y).coef_, coef, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "parameter", "value"),
    [
        ("Lasso", "precompute", "auto"),
        ("Lasso", "selection", "greedy"),
        ("Lasso", "copy_X", "no"),
        ("Lasso", "tol", -1),
        ("LassoCV", "precompute", [1, 2]),
        ("LassoCV", "max_iter", 1.5),
        ("PoissonRegressor", "solver", "saga"),
        ("TweedieRegressor", "link", "logit"),
        ("HuberRegressor", "epsilon", 0.9),
        ("QuantileRegressor", "quantile", 1),
        ("QuantileRegressor", "solver_options", {"maxiter": 1}),
        ("Ridge", "solver", "plain"),
        ("Ridge", "alpha", [1, 2]),
        ("LogisticRegression", "C", 0),
        ("LogisticRegression", "alpha", -1),
        ("LogisticRegression", "dual", None),
        ("LogisticRegression", "penalty", "mcp"),
        ("LogisticRegression", "intercept_scaling", 0),
    ],
)
def test_a_bad_parameter_is_named(name, parameter, value):
    with pytest.raises(ValueError, match=parameter):
        getattr(ours, name)(**{parameter: value}).fit(X, target_of(name))


@pytest.mark.parametrize(
    "model",
    [
        ours.Lasso(0.25),
        ours.LassoCV(alphas=[0.25]),
        pytest.param(ours.ElasticNet(0.25, l1_ratio=1), marks=needs_newest),
        pytest.param(ours.LogisticRegression(l1_ratio=1), marks=needs_newest),
        ours.LogisticRegression(penalty="l1"),
        cdlearn.ParallelCDLasso(0.25),
        cdlearn.ParallelCDElasticNet(0.25, l1_ratio=1),
        cdlearn.ParallelCDElasticNetCV(l1_ratio=[1], alphas=[0.25]),
        cdlearn.ParallelCDGLM(0.25, penalty="l1"),
        cdlearn.ParallelCDLogisticRegression(1 / 60, penalty="l1"),
        cdlearn.PathCV(cdlearn.ParallelCDGLM(), values=[0.25]),
    ],
    ids=str,
)
def test_select_from_model_keeps_the_support(model):
    selector = SelectFromModel(model).fit(X, target_of(type(model).__name__))
    sizes = np.abs(selector.estimator_.coef_.ravel())
    assert 0 == sizes.min() < sizes[sizes > 0].min() < sizes.mean()
    assert (selector.get_support() == (sizes > 0)).all()


def test_select_from_model_takes_the_mean_under_a_ridge_term():
    net = cdlearn.ParallelCDElasticNet(0.25)
    for model in net, cdlearn.PathCV(net, values=[0.25]):
        selector = SelectFromModel(model).fit(X, Y)
        assert selector.threshold_ == np.abs(selector.estimator_.coef_).mean()


def test_the_l1_penalty_refuses_a_ridge_term():
    with pytest.raises(ValueError, match="needs l1_ratio=1"):
        cdlearn.ParallelCDGLM(penalty="l1", l1_ratio=0.5).fit(X, Y)


@needs_newest
@pytest.mark.parametrize("model", [ours.Lasso(), cdlearn.ParallelCDGLM()], ids=str)
def test_the_html_repr_describes_every_parameter(model):
    tooltips = sklearn.utils.estimator_html_repr(model).count('<span class="param-doc-description"')
    assert tooltips == len(model.get_params())


@pytest.mark.parametrize("name", CLASSES)
def test_a_saved_model_names_only_its_public_class(name):
    model = getattr(ours, name)().fit(X, target_of(name))
    saved = pickle.dumps(model)
    assert saved.count(b"cdlearn") == saved.count(b"cdlearn.linear_model") == 1
    assert b"linear_model._" not in saved
    assert (pickle.loads(saved).predict(X) == model.predict(X)).all()


@pytest.mark.parametrize("name", CLASSES)
def test_the_top_level_says_where_a_class_is(name):
    with pytest.raises(ImportError, match=f"from cdlearn.linear_model import {name}"):
        exec(f"from cdlearn import {name}")
    assert not hasattr(cdlearn, name)


def quick(name):
    is_search = name.endswith(("LassoCV", "NetCV", "RegressionCV"))
    searches = {"alphas": 3, "cv": 2} if is_search else {}
    # The checks compare weighted and repeated rows to seven digits.
    accuracy = {"tol": 1e-8} if "Logistic" in name else {}
    return getattr(ours, name)(**searches, **accuracy)


@parametrize_with_checks([quick(name) for name in CLASSES])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_no_iterations_leave_the_logistic_model_at_its_start():
    X, y = np.arange(12.0).reshape(6, 2), [0, 1, 0, 2, 1, 2]
    model = ours.LogisticRegression(max_iter=0, warm_start=True)
    assert_allclose(model.fit(X, y).predict_proba(X), 1 / 3)
    fitted = model.set_params(max_iter=100).fit(X, y).predict_proba(X)
    assert_allclose(model.set_params(max_iter=0).fit(X, y[::-1]).predict_proba(X), fitted)
