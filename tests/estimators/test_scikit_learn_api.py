"""Every estimator behaves as scikit-learn expects."""

import inspect

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import cdlearn
from tests.support.registry import REGISTRY


def test_every_public_estimator_is_registered():
    public = [getattr(cdlearn, name) for name in cdlearn.__all__]
    estimators = {c for c in public if inspect.isclass(c) and issubclass(c, BaseEstimator)}
    searches = {c for c in estimators if issubclass(c, MetaEstimatorMixin) or "CV" in c.__name__}
    assert estimators - searches == {entry.cls for entry in REGISTRY}


VARIANTS = [
    cdlearn.ParallelCDLogisticRegression(multi_class="multinomial", l1_ratio=0.5, tol=1e-16),
    cdlearn.ParallelCDLogisticRegression(multi_class="grouped", standardize=True, tol=1e-16),
    cdlearn.DualCDSVM(multi_class="ovo", tol=1e-16),
    cdlearn.DualCDSVM(kernel="precomputed", multi_class="ovo", tol=1e-16),
    cdlearn.DualCDSVM(kernel="rbf", tol=1e-16),
    cdlearn.DualCDSVR(kernel="laplacian", tol=1e-16),
    cdlearn.DualCDRidge(kernel="rbf", tol=1e-16),
]


def expected_failures(estimator):
    if getattr(estimator, "kernel", None) != "precomputed":
        return {}
    return {
        "check_estimators_dtypes": "It rounds K to integers, which makes it indefinite.",
        "check_positive_only_tag_during_fit": "It shifts K, which makes it indefinite.",
        "check_classifiers_one_label_sample_weights": "Its K is random, and not symmetric.",
    }


@parametrize_with_checks(
    [entry.cls(tol=1e-16) for entry in REGISTRY if not entry.is_survival] + VARIANTS,
    expected_failed_checks=expected_failures,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.not_survival
def test_grid_search_over_a_pipeline(entry):
    X, y = entry.problem(60)
    pipeline = make_pipeline(StandardScaler(), entry.make(tol=1e-4))
    name = f"{entry.name.lower()}__fit_intercept"
    search = GridSearchCV(pipeline, {name: [True, False]}, cv=2, error_score="raise").fit(X, y)
    direct = pipeline.set_params(**search.best_params_).fit(X, y)
    assert search.best_score_ > 0.55
    np.testing.assert_array_equal(search.predict(X), direct.predict(X))


def test_feature_names_are_kept_and_checked(entry):
    X, y = entry.problem()
    frame = pd.DataFrame(X, columns=list("abcdef"))
    model = entry.make().fit(frame, y)
    assert list(model.feature_names_in_) == list("abcdef")
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[list("bacdef")])
    assert not hasattr(model.fit(X, y), "feature_names_in_")


def test_docstring_names_every_parameter(entry):
    assert "%(" not in entry.cls.__doc__
    assert [name for name in entry.cls().get_params() if name not in entry.cls.__doc__] == []
