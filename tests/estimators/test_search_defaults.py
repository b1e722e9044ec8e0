"""By default a search shuffles its folds, and chooses by the model's own held-out loss."""

import numpy as np
import pytest
from sklearn.base import clone, is_classifier
from sklearn.datasets import make_classification
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold, cross_val_score
from sklearn.preprocessing import OneHotEncoder

import cdlearn
from cdlearn import (
    CompositeCDRegressor,
    DualCDRidgeCV,
    DualCDSVM,
    DualCDSVR,
    ParallelCDCox,
    ParallelCDLasso,
    ParallelCDLassoCV,
    ParallelCDLogisticRegression,
    PathCV,
    linear_model,
)
from cdlearn.svm import LinearSVC
from tests.support.data import base_problem, random_weights, real_data


def logistic_deviance(y, eta):
    return 2 * np.logaddexp(0, np.where(y, -eta, eta))


LOSSES = [
    (ParallelCDLasso(), "neg_deviance", lambda y, eta: (y - eta) ** 2),
    (cdlearn.DualCDRidge(), "neg_deviance", lambda y, eta: (y - eta) ** 2),
    (ParallelCDLogisticRegression(), "neg_deviance", logistic_deviance),
    (cdlearn.TVClassifier(), "neg_deviance", logistic_deviance),
    (
        CompositeCDRegressor(loss="quantile", quantile=0.9),
        "neg_mean_pinball_loss",
        lambda y, eta: np.maximum(0.9 * (y - eta), 0.1 * (eta - y)),
    ),
    (
        CompositeCDRegressor(loss="absolute_error"),
        "neg_mean_absolute_error",
        lambda y, eta: np.abs(y - eta),
    ),
    (
        CompositeCDRegressor(loss="chebyshev"),
        "neg_max_error",
        lambda y, eta: np.full(len(y), np.abs(y - eta).max()),
    ),
    (
        CompositeCDRegressor(loss="quartic"),
        "neg_mean_quartic_loss",
        lambda y, eta: (y - eta) ** 4 / 4,
    ),
    (
        DualCDSVR(epsilon=0.1),
        "neg_mean_epsilon_insensitive_loss",
        lambda y, eta: np.maximum(np.abs(y - eta) - 0.1, 0),
    ),
]


@pytest.mark.parametrize(("model", "name", "loss"), LOSSES, ids=[repr(row[0]) for row in LOSSES])
def test_the_default_score_is_the_models_own_loss(model, name, loss):
    (X, y), weights = base_problem(), random_weights(40)
    y, model = y > 3 if is_classifier(model) else y, clone(model).set_params(tol=1e-12)
    train, test = np.arange(25), np.arange(25, 40)
    search = PathCV(model, values=[0.05], cv=[(train, test)]).fit(X, y, weights)
    fitted = model.set_params(**search.best_params_).fit(X[train], y[train], weights[train])
    losses = loss(y[test], X[test] @ fitted.coef_.ravel() + fitted.intercept_)
    assert search.scoring_ == name
    assert search.best_score_ == pytest.approx(-np.average(losses, weights=weights[test]), rel=1e-3)
    assert search.score(X, y) == search.best_estimator_.score(X, y)

    named = clone(search).set_params(scoring=name).fit(X, y)
    assert named.best_score_ == pytest.approx(search.fit(X, y).best_score_)
    eta = X @ named.coef_.ravel() + named.intercept_
    assert named.score(X, y) == pytest.approx(-loss(y, eta).mean())


def test_class_weights_count_in_the_held_out_loss():
    X, y = base_problem()
    model, y = ParallelCDLogisticRegression(0.05, class_weight={1: 5}, tol=1e-12), 1 * (y > 4)
    search = PathCV(model, values=[0.05], cv=[(np.arange(25), np.arange(25, 40))]).fit(X, y)
    losses = logistic_deviance(y, model.fit(X[:25], y[:25]).decision_function(X))[25:]
    assert search.best_score_ == pytest.approx(-np.average(losses, weights=1 + 4 * y[25:]), 1e-4)


def test_a_subclass_with_a_score_of_its_own_is_chosen_by_that():
    class Shrinking(ParallelCDLasso):
        def score(self, X, y):
            return -np.abs(self.coef_).sum()

    search = PathCV(Shrinking(), values=4).fit(*base_problem())
    assert (search.scoring_, search.best_index_) == ("score", 0)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_svm_breaks_ties_in_accuracy_by_its_loss(n_classes):
    y = np.arange(60) % n_classes
    X = 8 * np.eye(3)[y] + np.random.default_rng(0).standard_normal((60, 3))
    model, values, folds = DualCDSVM(tol=1e-10), [1e-4, 1e-3, 0.03], StratifiedKFold(3)
    search = PathCV(model, values=values, cv=folds).fit(X, y)

    def hinge(fitted, X, y):
        signs = np.where(y[:, None] == range(n_classes), 1, -1)[:, -len(fitted.coef_) :]
        return np.maximum(1 - signs * fitted.decision_function(X).reshape(len(y), -1), 0).mean()

    losses = [cross_val_score(model.set_params(C=C), X, y, cv=folds, scoring=hinge) for C in values]
    assert (search.scoring_, search.cv_results_["mean_test_score"].min()) == ("accuracy", 1)
    assert search.best_index_ == np.argmin(np.mean(losses, axis=1)) > 0
    named = PathCV(model, values=values, cv=folds, scoring="neg_mean_hinge_loss").fit(X, y)
    np.testing.assert_allclose(-named.cv_results_["mean_test_score"], np.mean(losses, 1), atol=1e-3)


def test_a_rare_class_does_not_choose_the_empty_model():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 10))
    y = rng.random(3000) < 1 / (1 + np.exp(3 - 0.5 * X[:, 0]))
    search = PathCV(ParallelCDLogisticRegression()).fit(X, y)
    assert search.coef_[0, 0] == pytest.approx(0.5, abs=0.2)


def test_car_claims_keep_some_features():
    data = real_data("car_claims")
    X = OneHotEncoder().fit_transform(data["codes"])
    search = PathCV(ParallelCDLogisticRegression()).fit(X, data["y"] > 0)
    assert 15 <= np.count_nonzero(search.coef_) <= 40


def test_rows_that_are_sorted_by_y_do_not_mislead():
    data = real_data("prostate")
    search = PathCV(ParallelCDLasso(standardize=True), rule="1se").fit(data["X"], data["y"])
    assert np.flatnonzero(search.coef_).tolist() == [0, 1, 4]


@pytest.mark.parametrize(
    ("search", "attribute"),
    [
        (PathCV(ParallelCDLasso(), values=[0.1]), "best_score_"),
        (PathCV(ParallelCDLogisticRegression(), values=[0.1]), "best_score_"),
        (ParallelCDLassoCV(alphas=[0.1]), "mse_path_"),
        (DualCDRidgeCV([1.0]), "best_score_"),
    ],
    ids=str,
)
def test_a_count_of_folds_shuffles_by_random_state(search, attribute):
    X, y = base_problem()
    y, folds = (y > 3, StratifiedKFold) if is_classifier(search) else (y, KFold)
    expected = clone(search).set_params(cv=folds(4, shuffle=True, random_state=7)).fit(X, y)
    for name in search.get_params().keys() & {"random_state", "estimator__random_state"}:
        found = clone(search).set_params(cv=4, **{name: 7}).fit(X, y)
        np.testing.assert_allclose(getattr(found, attribute), getattr(expected, attribute), 1e-3)
    with pytest.raises(ValueError, match="ignore groups"):
        found.fit(X, y, groups=np.arange(40) % 5)


def test_the_drop_ins_keep_their_folds_in_order():
    X, y = base_problem()
    counted, ordered = (linear_model.LassoCV(cv=cv).fit(X, y) for cv in (None, KFold()))
    np.testing.assert_array_equal(counted.mse_path_, ordered.mse_path_)
    assert len(counted.alphas_) == 100
    counted, ordered = (linear_model.RidgeCV(cv=cv).fit(X, y) for cv in (3, KFold(3)))
    assert counted.best_score_ == ordered.best_score_


@pytest.mark.parametrize("seed", range(5))
def test_cox_is_tuned_on_few_events(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((100, 5))
    times = rng.exponential(np.exp(-X[:, 0]))
    y = np.c_[times, rng.random(100) < 0.1]
    search = PathCV(ParallelCDCox()).fit(X, y)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.score(X, y) >= 0.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_events", [3, 10])
@pytest.mark.parametrize("kind", ["cox", "poisson", "binomial"])
def test_rare_events_are_spread_over_the_folds(kind, n_events):
    X, events, counts = base_problem(100)[0], 1 * (np.arange(100) < n_events), []
    model, y = {
        "cox": (ParallelCDCox(), np.c_[np.arange(100), events]),
        "poisson": (cdlearn.ParallelCDGLM(family="poisson"), events),
        "binomial": (ParallelCDLogisticRegression(), events),
    }[kind]

    def count(model, X, y):
        counts.append(y.reshape(len(y), -1)[:, -1].sum())
        return 0.0

    PathCV(model, values=[1], scoring=count).fit(X, y)
    assert (sum(counts), max(counts)) == (n_events, -(-n_events // 5))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_fold_that_repeats_rows_is_the_fit_on_those_rows(ties):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 3))
    y = np.c_[np.ceil(3 * rng.exponential(np.exp(-X[:, 0]))), rng.random(60) < 0.8]
    train, model = rng.integers(40, size=60), ParallelCDCox(0.01, ties=ties, tol=1e-12)
    search = PathCV(
        model, values=[0.01], cv=[(train, np.arange(40, 60))], scoring=lambda m, *_: m.coef_[0]
    )
    expected = model.fit(X[train], y[train]).coef_[0]
    assert search.fit(X, y).best_score_ == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_a_linear_svc_is_chosen_by_accuracy_under_either_penalty(penalty):
    rows, labels = make_classification(60, 5, random_state=0)
    model, values, folds = LinearSVC(penalty), [0.1, 1.0], KFold(2)
    search = PathCV(model, values=values, cv=folds).fit(rows, labels)
    reference = GridSearchCV(model, {"C": values}, cv=folds).fit(rows, labels)
    assert search.scoring_ == "accuracy"
    assert search.best_score_ == pytest.approx(reference.best_score_)


@pytest.mark.parametrize(
    ("model", "name", "settings"),
    [
        (ParallelCDLogisticRegression(), "class_weight", [None, "balanced"]),
        (ParallelCDLogisticRegression(), "multi_class", ["ovr", "multinomial"]),
        (cdlearn.ParallelCDGLM(), "family", ["poisson", "gamma"]),
        (cdlearn.ParallelCDGLM(family="negative_binomial"), "theta", [1, 2]),
        (cdlearn.ParallelCDGLM(family="huber"), "delta", [1, 2]),
        (ParallelCDCox(), "ties", ["breslow", "efron"]),
        (CompositeCDRegressor(), "loss", ["squared_error", "quantile"]),
        (linear_model.LogisticRegression(), "class_weight", [None, "balanced"]),
        (linear_model.TweedieRegressor(), "power", [0, 1]),
        (linear_model.HuberRegressor(), "epsilon", [1.1, 2]),
        (linear_model.QuantileRegressor(), "quantile", [0.1, 0.5]),
    ],
)
def test_a_loss_does_not_judge_its_own_parameters(model, name, settings):
    with pytest.raises(ValueError, match=f"^{name} changes the model's own loss"):
        PathCV(model, param_grid={name: settings}).fit(np.eye(10), np.arange(10) % 2 + 1)
