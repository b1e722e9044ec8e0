"""Classes that have few rows, or no weight."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.ensemble import BaggingClassifier
from sklearn.model_selection import KFold

from cdlearn import ParallelCDLogisticRegression, PathCV
from tests.support.data import base_problem

pytestmark = pytest.mark.classifiers


def with_rare_class(n_common, n_samples=60):
    """The first three rows are of class 0."""
    X, y = base_problem(n_samples)
    labels = 1 + np.digitize(y, np.quantile(y, np.arange(1, n_common) / n_common))
    labels[:3] = 0
    return X, labels


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 0}], ids=str)
def test_a_class_without_weight_leaves_the_others_as_if_deleted(entry, class_weight, fit_intercept):
    X, y = with_rare_class(3)
    weights = None if class_weight == {0: 0} else 1 * (y > 0)
    model = entry.make(class_weight=class_weight, fit_intercept=fit_intercept).fit(X, y, weights)
    expected = clone(model).set_params(class_weight=None if weights is None else class_weight)
    expected.fit(X[3:], y[3:])
    assert model.classes_.tolist() == [0, 1, 2, 3]
    assert model.objective_ == pytest.approx(expected.objective_)
    scores = model.decision_function(X)
    np.testing.assert_allclose(scores[:, 1:], expected.decision_function(X), atol=10 * entry.atol)
    assert np.isfinite(scores).all()
    assert model.predict(np.vstack([X, 1e9 * X])).min() == 1
    if hasattr(model, "predict_proba"):
        assert not model.predict_proba(X)[:, 0].any()


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("n_common", "kept"), [(1, 0), (1, 1), (2, 1)])
def test_the_only_class_with_weight_is_always_predicted(entry, n_common, kept, fit_intercept):
    X, y = with_rare_class(n_common)
    model = entry.make(fit_intercept=fit_intercept).fit(X, y, 1 * (y == kept))
    assert len(model.classes_) == n_common + 1
    assert (model.predict(100 * X) == kept).all()


@pytest.mark.parametrize("n_common", [1, 2])
def test_bagging_may_draw_no_row_of_a_class(entry, n_common):
    X, y = with_rare_class(n_common, 200)
    bag = BaggingClassifier(entry.make(tol=1e-3), 6, max_samples=0.2, random_state=1).fit(X, y)
    assert any(y[rows].min() > 0 for rows in bag.estimators_samples_)
    assert bag.score(X, y) > 0.85


@pytest.mark.filterwarnings("ignore:The least populated class")
def test_a_search_copes_with_a_class_of_one_row():
    X, y = with_rare_class(2)
    search = PathCV(ParallelCDLogisticRegression(), values=3, scoring="neg_log_loss")
    assert np.isfinite(search.fit(X[2:], y[2:]).cv_results_["mean_test_score"]).all()


@pytest.mark.parametrize("multi_class", ["ovr", "multinomial"])
def test_a_class_that_a_fold_never_saw_does_not_swamp_the_deviance(multi_class):
    X, y = with_rare_class(2)
    model = ParallelCDLogisticRegression(multi_class=multi_class)
    search = PathCV(model, values=[10, 0.01], cv=KFold(3), scoring="neg_deviance")
    assert search.fit(X[2:], y[2:]).best_params_ == {"alpha": 0.01}
