"""An offset counts wherever the model goes, or its absence is an error."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from cdlearn import ParallelCDCox, PathCV
from tests.support.data import real_data
from tests.support.families import FAMILIES, make, sample

KINDS = [*FAMILIES, "binomial", "cox"]
METHODS = ("predict", "decision_function", "predict_proba", "predict_log_proba")


def case(kind, **params):
    """A model, X, y, the weights and the offset."""
    if kind != "cox":
        return make(kind, tol=1e-12, **params), *sample(kind)
    X, times, weights, offset = sample("gamma")
    y = np.c_[1 / times, np.arange(len(X)) % 4 > 0]
    return ParallelCDCox(tol=1e-12, **params), X, y, weights, offset


@pytest.mark.parametrize("is_search", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_model_fitted_with_an_offset_asks_for_one(kind, is_search):
    model, X, y, _, offset = case(kind)
    model = PathCV(model, values=[0.1, 10], cv=2) if is_search else model
    model.fit(X, y, offset=offset)
    calls = [(name, [X]) for name in METHODS] + [("score", [X, y])]
    for name, arguments in [*calls, ("predict_survival_function", [X, [1.0]])]:
        if hasattr(model, name):
            with pytest.raises(ValueError, match=r"pass offset=.*offset_column"):
                getattr(model, name)(*arguments)
    np.testing.assert_array_equal(model.predict(X, offset=0), model.predict(X, offset=0 * offset))
    assert len(model.fit(X, y).predict(X)) == len(X)


def test_scikit_learns_tools_cannot_drop_an_offset_in_silence():
    model, X, y, _, offset = case("poisson")
    with pytest.raises(ValueError, match="offset_column"):
        cross_val_predict(model, X, y, params={"offset": offset})
    with pytest.raises(ValueError, match="offset_column"):
        GridSearchCV(model, {"alpha": [0.1, 1]}, error_score="raise").fit(X, y, offset=offset)
    pipeline = make_pipeline(model).fit(X, y, parallelcdglm__offset=offset)
    with pytest.raises(ValueError, match="offset_column"):
        pipeline.score(X, y)


PENALTIES = {
    "lasso": lambda p: {},
    "none": lambda p: {"alpha": 0},
    "standardised": lambda p: {"standardize": True, "l1_ratio": 0.5},
    "bounds": lambda p: {"bounds": (-0.3, 0.3)},
    "groups": lambda p: {"groups": np.minimum(np.arange(p) // 3, 2)},
    "mcp": lambda p: {"penalty": "mcp", "alpha": 0.05, "concavity": 30},
}


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("kind", ["gaussian", "poisson", "binomial", "cox"])
def test_a_column_acts_as_the_argument_does(kind, penalty, storage):
    model, X, y, weights, offset = case(kind, **PENALTIES[penalty](8))
    other = clone(model).set_params(offset_column=-1, **PENALTIES[penalty](9))
    joined = storage(np.c_[X, offset])
    model.fit(X, y, weights, offset), other.fit(joined, y, weights)
    np.testing.assert_allclose(other.coef_.ravel(), [*model.coef_.ravel(), 1], atol=1e-4)
    assert other.objective_ == pytest.approx(model.objective_)
    np.testing.assert_allclose(other.predict(joined), model.predict(X, offset), atol=1e-3)
    assert other.score(joined, y) == pytest.approx(model.score(X, y, offset=offset), abs=1e-4)
    if kind == "cox":
        curves = model.predict_survival_function(X, [1.0], offset=offset)
        np.testing.assert_allclose(other.predict_survival_function(joined, [1]), curves, atol=1e-4)


@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error", "callable"])
@pytest.mark.parametrize("kind", ["gaussian", "huber", "poisson"])
def test_a_search_counts_the_column_in_its_folds(kind, scoring):
    model, X, y, _, offset = case(kind)
    if scoring == "callable":
        scoring = lambda fitted, X, y: -np.abs(fitted.predict(X) - y).mean()  # noqa: E731
    settings = {"values": [10, 0.1, 0.03], "cv": KFold(3), "rule": "1se"}
    search = PathCV(clone(model).set_params(offset_column=0), scoring=scoring, **settings)
    search.fit(np.c_[offset, X], y)
    expected = PathCV(model, scoring=scoring and "neg_mean_absolute_error", **settings)
    expected.fit(X, y, offset=offset)
    scores = (each.cv_results_["mean_test_score"] for each in (search, expected))
    np.testing.assert_allclose(*scores, rtol=1e-4)
    np.testing.assert_allclose(search.coef_, [1, *expected.coef_], atol=1e-4)
    np.testing.assert_allclose(search.path_[1][1:], expected.path_[1], atol=1e-4)
    np.testing.assert_array_equal(search.path_[1][0], 1)


def test_a_named_column_travels_through_a_grid_search():
    model, X, y, _, offset = case("poisson")
    frame = pd.DataFrame(X).add_prefix("x").assign(log_years=offset).iloc[:, ::-1]
    search = GridSearchCV(
        clone(model).set_params(offset_column="log_years"),
        {"alpha": [model.alpha]},
        scoring="neg_mean_poisson_deviance",
        cv=[(np.arange(40), np.arange(40, 60))],
    )
    predicted = model.fit(X[:40], y[:40], offset=offset[:40]).predict(X[40:], offset[40:])
    expected = mean_poisson_deviance(y[40:], predicted)
    assert -search.fit(frame, y).best_score_ == pytest.approx(expected, rel=1e-4)


def test_predicted_car_claims_sum_to_those_seen():
    data = real_data("car_claims")
    levels, claims = OneHotEncoder().fit_transform(data["codes"]), data["y"]
    X = sparse.hstack([levels, np.log(data["exposure"])[:, None]], "csr")
    predicted = cross_val_predict(make("poisson", offset_column=-1), X, claims, cv=2)
    assert predicted.sum() == pytest.approx(claims.sum(), rel=0.02)


@pytest.mark.parametrize("kind", FAMILIES)
def test_a_model_with_no_features_scores_zero(kind):
    model, X, y, weights, offset = case(kind, alpha=100)
    assert not model.fit(X, y, weights, offset).coef_.any()
    assert model.score(X, y, weights, offset) == pytest.approx(0, abs=1e-9)


def test_a_warm_start_does_not_count_the_column_twice():
    model, X, y, _, offset = case("poisson", offset_column=0, warm_start=True)
    first = model.fit(np.c_[offset, X], y).coef_
    np.testing.assert_allclose(model.fit(np.c_[offset, X], y).coef_, first, atol=1e-6)
    assert model.n_iter_ <= 2


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (8, "8 columns"),
        (-9, "offset_column"),
        (1.0, "offset_column"),
        (True, "offset_column"),
        ("years", "no column names"),
    ],
)
def test_a_column_that_x_lacks_is_refused(column, message):
    model, X, y, _, _ = case("poisson", offset_column=column)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


def test_an_ambiguous_offset_is_refused():
    model, X, y, _, offset = case("binomial", offset_column=0)
    with pytest.raises(ValueError, match="already takes the offset"):
        model.fit(X, y, offset=offset)
    with pytest.raises(ValueError, match="already takes the offset"):
        model.fit(X, y).predict(X, offset)
    with pytest.raises(ValueError, match="two classes"):
        model.fit(X, np.arange(len(y)) % 3)
    with pytest.raises(ValueError, match="not among the columns"):
        model.set_params(offset_column="years").fit(pd.DataFrame(X).add_prefix("x"), y)
