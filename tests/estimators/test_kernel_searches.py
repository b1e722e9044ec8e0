"""PathCV on kernel models, and on pairs of classes. The reference fits each fold afresh."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone, is_classifier
from sklearn.metrics import hinge_loss
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import SVC

from cdlearn import DualCDRidge, DualCDSVM, DualCDSVR, PathCV
from cdlearn.plotting import CoefficientPathDisplay, CrossValidationDisplay, WeightMapDisplay

MODELS = {
    "svm": DualCDSVM(class_weight="balanced"),
    "pairs": DualCDSVM(multi_class="ovo"),
    "svr": DualCDSVR(epsilon=0.1),
    "ridge": DualCDRidge(),
}
VALUES, FOLDS = [0.3, 3.0], KFold(3)
pytestmark = pytest.mark.filterwarnings("ignore:The best")


@pytest.fixture(params=MODELS)
def model(request):
    return clone(MODELS[request.param]).set_params(kernel="rbf", tol=1e-10)


def problem(model, n=75):
    """The spread grows along the rows, so gamma="scale" differs between the folds."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 2)) * np.linspace(0.5, 2, n)[:, None]
    y = np.sin(2 * X[:, 0]) + 0.2 * rng.standard_normal(n)
    return X, np.digitize(y, [-0.4, 0.4]) if is_classifier(model) else y


def name_of(model):
    return "alpha" if isinstance(model, DualCDRidge) else "C"


def by_fold(search):
    return np.array([search.cv_results_[f"split{k}_test_score"] for k in range(search.n_splits_)])


def mean_score(model, X, y):
    """It needs a whole model, and changes with any of its scores."""
    return np.mean(getattr(model, "decision_function", model.predict)(X) ** 2)


def assert_equals_grid_search(model, X, y, scoring):
    search = PathCV(model, values=VALUES, cv=FOLDS, scoring=scoring).fit(X, y)
    named = None if scoring == "score" else scoring
    grid = GridSearchCV(model, {name_of(model): VALUES}, cv=FOLDS, scoring=named, refit=False)
    assert_allclose(by_fold(search), by_fold(grid.fit(X, y)), atol=1e-4)


@pytest.mark.parametrize("scoring", ["score", mean_score])
@pytest.mark.parametrize("kernel", ["scale", "fixed", "precomputed"])
def test_each_point_is_the_fit_to_the_folds_rows(model, kernel, scoring):
    X, y = problem(model)
    if kernel == "precomputed":
        X = rbf_kernel(X)
    params = {"fixed": {"gamma": 0.7}, "precomputed": {"kernel": kernel}}.get(kernel, {})
    assert_equals_grid_search(model.set_params(**params), X, y, scoring)


def test_a_subclass_is_fitted_to_the_folds_part_of_a_precomputed_kernel():
    class Clipped(DualCDSVR):
        def predict(self, X):
            return super().predict(X).clip(-0.5, 0.5)

    model = Clipped(kernel="precomputed", tol=1e-10)
    X, y = problem(model)
    assert_equals_grid_search(model, rbf_kernel(X), y, "r2")


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_the_loss_of_pairs_is_each_rows_mean_hinge_in_its_own_pairs(kernel):
    model = DualCDSVM(kernel=kernel, multi_class="ovo", tol=1e-10)
    X, y = problem(model)
    train, test = np.arange(50), np.arange(50, 75)
    search = PathCV(model, values=[3.0], cv=[(train, test)], scoring="neg_mean_hinge_loss")
    svc = SVC(C=3, kernel=kernel, tol=1e-9, decision_function_shape="ovo").fit(X[train], y[train])
    total = 0.0
    for pair, scores in zip(
        combinations(range(3), 2), svc.decision_function(X[test]).T, strict=True
    ):
        is_in = np.isin(y[test], pair)
        total += is_in.sum() * hinge_loss(y[test][is_in], -scores[is_in])
    assert search.fit(X, y).best_score_ == pytest.approx(-total / 25 / 2, abs=1e-3)


@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_an_automatic_grid_finds_what_a_wide_one_does_in_any_units(model, scale):
    X, y = problem(model)
    model.set_params(kernel="precomputed", tol=1e-4)
    K, folds = scale * rbf_kernel(X), KFold(2, shuffle=True, random_state=0)
    search = PathCV(model, values=10, cv=folds).fit(K, y)
    values = np.logspace(-2, 2, 5) * (scale if name_of(model) == "alpha" else 1 / scale)
    wide = PathCV(model, values=values, cv=folds).fit(K, y)
    assert search.best_score_ >= wide.best_score_ - 0.03
    assert 0 < search.best_index_ < len(search.cv_results_["params"]) <= 20


def test_a_constant_kernel_has_a_grid(model):
    X, y = problem(model)
    predicted = PathCV(model.set_params(tol=1e-4), values=2, cv=2).fit(0 * X, y).predict(X[:1] * 0)
    assert y.min() <= predicted[0] <= y.max()


def test_what_needs_coefficients_says_why_there_are_none():
    plt = pytest.importorskip("matplotlib.pyplot")
    model = DualCDSVR(kernel="rbf")
    X, y = problem(model)
    search = PathCV(model, values=VALUES, cv=2).fit(X, y)
    for name in "path_", "coef_":
        with pytest.raises(AttributeError, match="no coef_"):
            getattr(search, name)
    with pytest.raises(ValueError, match="no coef_ to draw"):
        CoefficientPathDisplay.from_estimator(model, X, y)
    with pytest.raises(ValueError, match="with a kernel has no coef_"):
        WeightMapDisplay.from_estimator(search)
    display = CrossValidationDisplay.from_estimator(search)
    assert_allclose(display.line_.get_ydata(), search.cv_results_["mean_test_score"])
    plt.close(display.figure_)


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_a_search_on_data_with_no_noise_ends_before_rounding_hides_the_gap():
    X = np.random.default_rng(0).random((150, 1))
    y = np.sin(9 * X[:, 0])
    search = PathCV(DualCDSVR(kernel="rbf"), values=6, cv=2).fit(X, y)
    assert_allclose(search.predict(X), y, atol=1e-3)
