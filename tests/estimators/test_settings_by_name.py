"""A setting in a dict or a Series goes to the features that it names, in whatever order."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier

import cdlearn as cd
from cdlearn import linear_model, penalties

RNG = np.random.default_rng(0)
X = RNG.standard_normal((60, 4))
Y = X @ [2, -2, 1, -1] + RNG.standard_normal(60)
FRAME = pd.DataFrame(X, columns=list("dacb"))
INF = np.inf


def target(model):
    if isinstance(model := getattr(model, "estimator", model), cd.ParallelCDCox):
        return np.c_[np.exp(-Y), np.arange(60) % 5 > 0]
    return Y > 0 if is_classifier(model) else Y


def coef(model, X, **params):
    return clone(model).set_params(**params).fit(X, target(model)).coef_


GENERAL = [cd.ParallelCDGLM(0.1), cd.ParallelCDLogisticRegression(), cd.ParallelCDCox()]
BOUNDED = [cd.ParallelCDLasso(0.1), cd.ParallelCDElasticNetCV(alphas=3, cv=2), *GENERAL]
GROUPED = [cd.ParallelCDGroupLasso(0.3), *GENERAL]
OTHERS = [cd.NonconvexCDRegressor(0.5), cd.ParallelCDMultiTaskLasso(0.1), GROUPED[0]]


@pytest.mark.parametrize("wrap", [dict, pd.Series, lambda d: pd.Series(d).to_frame()])
@pytest.mark.parametrize("model", BOUNDED + OTHERS, ids=repr)
def test_penalty_weights(model, wrap):
    found = coef(model, FRAME, penalty_weights=wrap({"b": 0, "a": INF, "d": 3}))
    assert_allclose(found, coef(model, X, penalty_weights=[3, INF, 1, 0]))


@pytest.mark.parametrize(
    "bounds",
    [
        ({"b": -0.2, "a": 0}, {"d": 0.5, "a": None}),
        (pd.Series({"b": -0.2, "a": 0}), pd.Series({"d": 0.5})),
        {"b": (-0.2, None), "a": [0, INF], "d": (None, 0.5), "c": None},
        pd.Series({"b": (-0.2, None), "a": (0, None), "d": (None, 0.5)}),
        pd.DataFrame([[-0.2, INF], [0, INF], [-INF, 0.5]], index=list("bad")),
        ([None, 0, None, -0.2], [0.5, None, None, None]),
    ],
)
@pytest.mark.parametrize("model", BOUNDED, ids=repr)
def test_bounds(model, bounds):
    expected = coef(model, X, bounds=([-INF, 0, -INF, -0.2], [0.5, INF, INF, INF]))
    assert_allclose(coef(model, FRAME, bounds=bounds), expected)
    assert_allclose(np.ravel(expected)[[0, 1, 3]], [0.5, 0, -0.2])


def test_a_whole_side_of_the_bounds_may_be_none():
    model = cd.ParallelCDLasso(0.1, tol=1e-12)
    assert_allclose(coef(model, X, bounds=(0, None)), coef(model, X, positive=True))


@pytest.mark.parametrize("wrap", [dict, pd.Series])
@pytest.mark.parametrize("model", GROUPED, ids=repr)
def test_groups_and_their_weights(model, wrap):
    groups, codes = wrap({"b": "x", "a": "w", "d": "x"}), [1, 0, 2, 1]
    assert_allclose(coef(model, FRAME, groups=groups), coef(model, X, groups=codes))
    found = coef(model, FRAME, groups=groups, penalty_weights=wrap({"c": 4, "w": 0}))
    assert_allclose(found, coef(model, X, groups=codes, penalty_weights=[0, 2**0.5, 4]))


def test_the_weights_of_groups_go_by_label_even_if_x_has_no_names():
    model = cd.ParallelCDGroupLasso(0.3, groups=[2, 1, 2, 1])
    found = coef(model, X, penalty_weights=pd.Series({2: 5, 1: 0}))
    assert_allclose(found, coef(model, X, penalty_weights=[0, 5]))


@pytest.mark.parametrize(
    ("frame", "key"),
    [
        (pl.DataFrame(X, schema=list("dacb")), "a"),
        (pd.DataFrame(X, columns=[3, 0, 2, 1]), 0),
        (dd.from_pandas(FRAME, npartitions=2), "a"),
    ],
    ids=["polars", "integers", "Dask"],
)
def test_any_frame_has_names(frame, key):
    model = cd.ParallelCDLasso(0.1, penalty_weights={key: INF}, tol=1e-12).fit(frame, Y)
    expected = cd.ParallelCDLasso(0.1, tol=1e-12).fit(X[:, [0, 2, 3]], Y).coef_
    assert_allclose(model.coef_, np.insert(expected, 1, 0), atol=1e-6)


def test_searches_and_paths_read_names():
    named, plain = {"a": INF, "b": 0.5}, [1, INF, 1, 0.5]
    search = cd.PathCV(cd.ParallelCDLogisticRegression(), values=4, cv=2)
    found = coef(search, FRAME, estimator__penalty_weights=named)
    assert_allclose(found, coef(search, X, estimator__penalty_weights=plain))
    found = cd.lasso_path(FRAME, Y, alphas=4, penalty_weights=named)[1]
    assert_allclose(found, cd.lasso_path(X, Y, alphas=4, penalty_weights=plain)[1], atol=1e-12)


def test_sampling_weights():
    model = cd.ParallelCDLasso(0.1, sampling=pd.Series({"b": 5, "d": 3})).fit(FRAME, Y)
    assert_allclose(model.sampling_, [0.3, 0.1, 0.1, 0.5])


@pytest.mark.parametrize("loss", ["squared_error", "absolute_error"])
@pytest.mark.parametrize(
    ("named", "plain"),
    [
        (
            penalties.Box(pd.Series({"b": -0.5}), {"d": None, "c": 0.1}),
            penalties.Box([0, 0, 0, -0.5], [INF, 1, 0.1, 1]),
        ),
        (
            penalties.GroupNorm(pd.Series(list("xyyx"), list("abcd")), weights={"y": 9}),
            penalties.GroupNorm([0, 0, 1, 1], weights=[2**0.5, 9]),
        ),
        (
            penalties.AffineSet(pd.DataFrame({"b": [1, 0], "d": [2, 1]}), [1, 3]),
            penalties.AffineSet([[2, 0, 0, 1], [1, 0, 0, 0]], [1, 3]),
        ),
        (penalties.AffineSet({"b": 1, "a": 2}), penalties.AffineSet([0, 2, 0, 1])),
    ],
)
def test_penalty_objects(named, plain, loss):
    model = cd.CompositeCDRegressor(0.05, loss=loss, tol=1e-10)
    assert_allclose(coef(model, FRAME, penalty=named), coef(model, X, penalty=plain), atol=1e-5)


def test_class_weights_in_a_series():
    weights = {True: 3.0, False: 0.5}
    for model in cd.DualCDSVM(), linear_model.LogisticRegression():
        found = coef(model, X, class_weight=pd.Series(weights))
        assert_array_equal(found, coef(model, X, class_weight=weights))


def test_a_series_with_nothing_to_match_goes_by_position():
    model, weights = cd.ParallelCDLasso(0.1), [3, 0, 1, 9]
    expected = coef(model, X, penalty_weights=weights)
    assert_allclose(coef(model, FRAME, penalty_weights=pd.Series(weights)), expected)
    assert_allclose(coef(model, X, penalty_weights=pd.Series(weights, list("abcd"))), expected)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"penalty_weights": {"e": 1}}, "penalty_weights has the unknown name 'e'"),
        ({"penalty_weights": pd.Series(1, list("abce"))}, "unknown name 'e'"),
        ({"penalty_weights": pd.Series(1, list("abca"))}, "'a' twice"),
        ({"penalty_weights": {"a": None}}, "penalty_weights contains NaN"),
        ({"groups": {"e": 1}}, "groups has the unknown name 'e'"),
        ({"groups": list("xxyy"), "penalty_weights": {"a": 1}}, r"groups are \['x', 'y'\]"),
        ({"groups": ["x", "x", np.nan, "y"]}, "groups has missing labels"),
        ({"groups": {"a": "x", "b": None}}, "groups has missing labels"),
        ({"bounds": {"e": (0, 1)}}, "bounds has the unknown name 'e'"),
        ({"bounds": {"a": 0, "b": 1}}, "pair for each name"),
        ({"bounds": pd.Series({"a": 0, "b": 1})}, "pair for each name"),
        ({"bounds": pd.DataFrame(np.eye(4, 3), list("abcd"))}, r"must be \(lower, upper\)"),
        ({"bounds": {"a": (1, 0)}}, "feature 'a' no usable value"),
        ({"bounds": (pd.Series({"a": np.nan}), 1)}, "For no limit, give None"),
    ],
)
def test_a_bad_setting_is_named(params, message):
    with pytest.raises(ValueError, match=message):
        cd.ParallelCDGLM(**params).fit(FRAME, Y)


def test_a_dict_needs_column_names():
    with pytest.raises(ValueError, match="X has no column names"):
        cd.ParallelCDLasso(penalty_weights={"a": 1}).fit(X, Y)


def test_a_graph_in_a_frame():
    named = pd.DataFrame([[0, 2], [2, 0]], index=list("bd"), columns=list("bd"))
    plain = np.zeros((4, 4))
    plain[0, 3] = plain[3, 0] = 2
    model = cd.TVRegression(0.3, tol=1e-10)
    assert_allclose(coef(model, FRAME, graph=named), coef(model, X, graph=plain))
