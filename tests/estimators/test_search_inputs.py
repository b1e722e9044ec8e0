"""What a search hands to its splitter and its scorer."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import BaseCrossValidator, GroupKFold, KFold

from cdlearn import (
    DualCDRidge,
    DualCDRidgeCV,
    ParallelCDCox,
    ParallelCDLasso,
    ParallelCDLassoCV,
    ParallelCDLogisticRegression,
    PathCV,
    lasso_path,
)
from cdlearn.linear_model import LassoCV, RidgeCV
from tests.support.data import base_problem, random_weights

SEARCHES = {
    "PathCV": lambda cv: PathCV(
        ParallelCDLasso().set_fit_request(sample_weight=True), cv=cv, scoring="neg_deviance"
    ),
    "ParallelCDLassoCV": lambda cv: ParallelCDLassoCV(cv=cv),
    "DualCDRidgeCV": lambda cv: DualCDRidgeCV(cv=cv),
    "LassoCV": lambda cv: LassoCV(cv=cv),
    "RidgeCV": lambda cv: RidgeCV(cv=cv),
}


class ByWeight(BaseCrossValidator):
    def get_n_splits(self, *_, **__):
        return 2

    def split(self, X, y=None, sample_weight=None):
        light, heavy = np.split(np.argsort(sample_weight), 2)
        return [(light, heavy), (heavy, light)]

    def get_metadata_routing(self):
        request = KFold().get_metadata_routing()
        request.split.add_request(param="sample_weight", alias=True)
        return request


@pytest.mark.parametrize("make", SEARCHES.values(), ids=SEARCHES)
def test_under_routing_a_generator_is_read_once(make):
    (X, y), weights = base_problem(), random_weights(40)
    with config_context(enable_metadata_routing=True):
        found, expected = (make(cv).fit(X, y, weights) for cv in (KFold(3).split(X), KFold(3)))
    np.testing.assert_array_equal(found.coef_, expected.coef_)


@pytest.mark.parametrize("make", SEARCHES.values(), ids=SEARCHES)
def test_weights_reach_a_splitter_that_requests_them(make):
    (X, y), weights = base_problem(), random_weights(40)
    splits = ByWeight().split(X, y, weights)
    with config_context(enable_metadata_routing=True):
        found, expected = (make(cv).fit(X, y, weights) for cv in (ByWeight(), splits))
    np.testing.assert_array_equal(found.coef_, expected.coef_)


def test_the_deviance_is_weighted_as_the_fit_is_under_routing():
    (X, y), weights = base_problem(), random_weights(40)
    expected = PathCV(ParallelCDLasso(), scoring="neg_deviance").fit(X, y, weights)
    with config_context(enable_metadata_routing=True):
        search = clone(expected)
        search.estimator.set_fit_request(sample_weight="exposure")
        assert search.fit(X, y, exposure=weights).best_score_ == expected.best_score_
        score = search.score(X, y, exposure=weights)
    assert score == pytest.approx(-np.average((y - search.predict(X)) ** 2, weights=weights))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize(
    "search",
    [PathCV(ParallelCDLasso(), values=[1]), PathCV(DualCDRidge(), values=[1]), DualCDRidgeCV([1])],
    ids=repr,
)
def test_a_callable_scorer_gets_the_frame(search, library):
    X, y = base_problem()
    frames = pytest.importorskip(library)
    frame = frames.DataFrame(dict(zip("abcdef", X.T, strict=True)))

    def scorer(model, rows, targets):
        assert (type(rows), type(targets)) == (frames.DataFrame, frames.Series)
        return rows["b"].sum() + targets.sum() + 0 * model.predict(rows).sum()

    search = clone(search).set_params(scoring=scorer, cv=2).fit(frame, frames.Series(y))
    assert search.best_score_ == pytest.approx((X[:, 1] + y).sum() / 2)


@pytest.mark.parametrize("scoring", [None, "neg_deviance", "f1"])
def test_labels_of_object_type_and_weights_in_a_frame_reach_the_scorer(scoring):
    (X, y), weights = base_problem(), random_weights(40)
    search = PathCV(ParallelCDLogisticRegression(), values=[0.05], scoring=scoring)
    expected = clone(search).fit(X, y > 3, weights)
    given = X, pd.Series(y > 3, dtype=object), pd.DataFrame({"weight": weights})
    assert search.fit(*given).best_score_ == expected.best_score_
    assert search.score(*given) == expected.score(X, y > 3, weights)


@pytest.mark.parametrize("scoring", [None, "score"])
def test_outcomes_and_strata_may_be_tuples(scoring):
    X, y = base_problem(80)
    times, events, strata = np.exp(y), np.arange(80) % 3 > 0, np.arange(80) % 2
    search = PathCV(ParallelCDCox(), values=[0.05], cv=2, scoring=scoring)
    expected = clone(search).fit(X, np.c_[times, events], strata=strata).best_score_
    outcomes = list(zip(events.tolist(), times.tolist(), strict=True))
    search.fit(X, outcomes, strata=[("site", label) for label in strata.tolist()])
    assert search.best_score_ == pytest.approx(expected)


@pytest.mark.parametrize("name", ["PathCV", "ParallelCDLassoCV", "DualCDRidgeCV"])
def test_a_missing_group_is_refused(name):
    with config_context(enable_metadata_routing=True):
        search = SEARCHES[name](GroupKFold(2))
    with pytest.raises(ValueError, match="groups has missing"):
        search.fit(*base_problem(), groups=["a", "b", "c", np.nan] * 10)


def test_eps_is_refused_beside_an_array_of_alphas():
    with pytest.raises(ValueError, match="eps"):
        ParallelCDLassoCV(alphas=[1, 0.1], eps=0.1).fit(*base_problem())
    with pytest.raises(ValueError, match="eps"):
        lasso_path(*base_problem(), alphas=[1, 0.1], eps=0.1)


def test_a_paths_start_is_read_by_name():
    X, y = base_problem()
    frame, options = pd.DataFrame(X, columns=list("abcdef")), {"alphas": [0.1], "tol": 1e-3}
    start = pd.Series(lasso_path(X, y, alphas=[0.1], tol=1e-14)[1][:, 0], frame.columns)
    found = lasso_path(frame, y, coef_init=start[::-1], **options)[1][:, 0]
    np.testing.assert_allclose(found, start, atol=1e-12)
