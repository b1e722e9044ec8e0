"""`LogisticRegressionCV` against scikit-learn's, and against separate fits."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model as theirs
from sklearn.metrics import f1_score
from sklearn.model_selection import GroupKFold, StratifiedKFold

from cdlearn.linear_model import LogisticRegression, LogisticRegressionCV

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 4)) + 1
SIGNAL = X[:, 0] - X[:, 1] + RNG.normal(size=90)
TWO, THREE = np.where(SIGNAL > 0, "yes", "no"), np.digitize(SIGNAL, [-1, 1])
WEIGHTS = RNG.uniform(0.5, 2, 90)
VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))


@pytest.mark.skipif(VERSION < (1, 9), reason="it follows scikit-learn 1.9 and later")
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])
@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"refit": False, "fit_intercept": False},
        {"l1_ratios": [0.6, 0.1], "solver": "saga"},
    ],
)
def test_every_attribute_is_scikit_learns(params, legacy, y):
    params = {"Cs": [3, 0.1, 0.5], "l1_ratios": [0.0], "scoring": "neg_log_loss", **params}
    params |= {"cv": 3, "use_legacy_attributes": legacy}
    tight = {"tol": 1e-8, "max_iter": 10_000, "random_state": 0}
    expected = theirs.LogisticRegressionCV(**params, **tight).fit(X, y, WEIGHTS)
    model = LogisticRegressionCV(**params).fit(sparse.csr_array(X), y, WEIGHTS)
    assert model.n_iter_.shape == expected.n_iter_.shape
    for name in [
        "coef_",
        "intercept_",
        "C_",
        "Cs_",
        "l1_ratio_",
        "l1_ratios_",
        "scores_",
        "coefs_paths_",
    ]:
        own, other = getattr(model, name), getattr(expected, name)
        if isinstance(other, dict):
            assert list(own) == list(other)
            own, other = list(own.values()), list(other.values())
        assert np.shape(own) == np.shape(other), name
        assert_allclose(own, other, atol=2e-3, err_msg=name)
    assert model.score(X, y) == pytest.approx(expected.score(X, y), abs=1e-3)


def test_a_fold_is_a_fit_to_its_rows_and_the_second_class_is_positive():
    model = LogisticRegressionCV(alphas=[0.1, 10], scoring="f1", cv=3).fit(X, TWO)
    for fold, (train, test) in enumerate(StratifiedKFold(3).split(X, TWO)):
        for k, alpha in enumerate(model.alphas_):
            alone = LogisticRegression(alpha=alpha).fit(X[train], TWO[train])
            expected = np.c_[alone.coef_, alone.intercept_]
            assert_allclose(model.coefs_paths_[fold, 0, k], expected, atol=1e-3)
            score = f1_score(TWO[test], alone.predict(X[test]), pos_label="yes")
            assert model.scores_[fold, 0, k] == pytest.approx(score)


def test_class_weights_act_as_sample_weights_in_fits_and_scores():
    model = LogisticRegressionCV(alphas=3, class_weight={"no": 3}).fit(X, TWO)
    expected = LogisticRegressionCV(alphas=3).fit(X, TWO, np.where(TWO == "no", 3, 1))
    assert_allclose(model.scores_, expected.scores_)
    assert_allclose(model.coef_, expected.coef_)


def test_groups_reach_the_splitter_only_under_routing():
    groups, model = np.arange(90) % 3, LogisticRegressionCV(alphas=3, cv=GroupKFold(3))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        model.fit(X, TWO, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        model.fit(X, TWO, groups=groups)
    expected = LogisticRegressionCV(alphas=3, cv=list(GroupKFold(3).split(X, TWO, groups)))
    assert_allclose(model.scores_, expected.fit(X, TWO).scores_)


@pytest.mark.parametrize(
    "params", [{"Cs": [0]}, {"alphas": []}, {"Cs": 3, "alphas": 4}, {"l1_ratios": 0.5}]
)
def test_a_bad_grid_is_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        LogisticRegressionCV(**params).fit(X, TWO)


@pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])
@pytest.mark.parametrize("refit", [True, False])
def test_a_fold_that_lacks_a_class_leaves_its_model_to_the_others(y, refit):
    rows, last = np.arange(90), np.unique(y)[-1]
    whole, lacking = (rows[:60], rows[60:]), (rows[:60][y[:60] != last], rows[60:])
    params = {"alphas": [1.0], "scoring": "neg_log_loss", "refit": refit, "tol": 1e-8}
    model = LogisticRegressionCV(cv=[lacking, whole], **params).fit(X, y)
    expected = LogisticRegressionCV(cv=[whole], **params).fit(X, y)
    assert_allclose(model.coef_[-1], expected.coef_[-1], atol=1e-6)
    assert_allclose(model.intercept_[-1], expected.intercept_[-1], atol=1e-6)
    assert -np.inf < model.scores_[0].item() < model.scores_[1].item()


def test_a_scoring_function_sees_each_model_in_the_order_of_the_grid():
    seen = []

    def scoring(model, X, y):
        seen.append((type(model), model.alpha))
        return model.score(X, y)

    params = {"alphas": [1, 100, 10], "cv": 2}
    model = LogisticRegressionCV(scoring=scoring, **params).fit(X, THREE)
    assert seen == 2 * [(LogisticRegression, alpha) for alpha in params["alphas"]]
    expected = LogisticRegressionCV(scoring="accuracy", **params).fit(X, THREE)
    assert_allclose(model.scores_, expected.scores_)
