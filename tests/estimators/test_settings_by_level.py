"""On a frame with categories, a setting by name is the same as an array on the dummy matrix."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning

import cdlearn as cd
from cdlearn import penalties

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "zone": pd.Categorical(RNG.choice([10, 20, 30], 200)),
        "age": RNG.standard_normal(200),
        "body": RNG.choice(["car", "van"], 200),
    }
)
NAMES = ["zone_10", "zone_20", "zone_30", "age", "body_car", "body_van"]
X = pd.get_dummies(FRAME, dtype=float)[NAMES].to_numpy()
Y = X @ [-1, 0, 2, 1, -1, 1] + RNG.standard_normal(200)
INF = np.inf
# A ridge term makes the solution unique although the levels sum to one.
GENERAL = [
    model(0.05, l1_ratio=0.5, tol=1e-12)
    for model in (cd.ParallelCDGLM, cd.ParallelCDLogisticRegression, cd.ParallelCDCox)
]
GLM = GENERAL[0]


def coef(model, X, **params):
    y = Y > 0 if is_classifier(model) else Y
    if isinstance(model, cd.ParallelCDCox):
        y = np.c_[np.exp(-Y), np.arange(200) % 5 > 0]
    return clone(model).set_params(**params).fit(X, y).coef_


@pytest.mark.parametrize("model", GENERAL, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize(
    ("named", "plain"),
    [
        ({"penalty_weights": {"zone": 3}}, {"penalty_weights": [3, 3, 3, 1, 1, 1]}),
        (
            {"penalty_weights": pd.Series({"zone_20": 0, "zone": 3, "body": INF})},
            {"penalty_weights": [3, 0, 3, 1, INF, INF]},
        ),
        (
            {"bounds": {"zone": (0, None), "zone_30": (None, 0.1)}},
            {"bounds": ([0, 0, -INF, -INF, -INF, -INF], [INF, INF, 0.1, INF, INF, INF])},
        ),
        ({"bounds": ({"body": 0}, 0.2)}, {"bounds": ([-INF] * 4 + [0, 0], 0.2)}),
        ({"groups": "columns"}, {"groups": [0, 0, 0, 1, 2, 2]}),
        (
            {"groups": "columns", "penalty_weights": {"zone": 5}},
            {"groups": [0, 0, 0, 1, 2, 2], "penalty_weights": [5, 1, 2**0.5]},
        ),
        (
            {"groups": "columns", "penalty_weights": [5, 1, 2]},
            {"groups": [0, 0, 0, 1, 2, 2], "penalty_weights": [5, 1, 2]},
        ),
        (
            {"groups": {"body": "g", "age": "g"}, "penalty_weights": {"zone": 2, "g": 1}},
            {"groups": [1, 2, 3, 0, 0, 0], "penalty_weights": [1, 2, 2, 2]},
        ),
        (
            {"groups": {"zone_10": "zone", "zone_20": "zone"}, "penalty_weights": {"zone": 4}},
            {"groups": [0, 0, 1, 2, 3, 4], "penalty_weights": [4, 1, 1, 1, 1]},
        ),
    ],
)
def test_a_column_covers_its_levels(model, named, plain):
    assert_allclose(coef(model, FRAME, **named), coef(model, X, **plain), atol=1e-5)


def test_a_column_covers_what_drop_first_leaves():
    found = coef(GLM, FRAME, drop_first=True, groups="columns", penalty_weights={"body": 9})
    expected = coef(GLM, X[:, [1, 2, 3, 5]], groups=[0, 0, 1, 2], penalty_weights=[2**0.5, 1, 9])
    assert_allclose(found, expected, atol=1e-5)


def test_numeric_columns_are_groups_of_one():
    assert_allclose(coef(GLM, X, groups="columns"), coef(GLM, X), atol=1e-5)


def test_the_group_lasso_and_the_group_norm_take_columns():
    expected = coef(cd.ParallelCDGroupLasso(0.1, tol=1e-12), X, groups=[0, 0, 0, 1, 2, 2])
    found = coef(cd.ParallelCDGroupLasso(0.1, tol=1e-12), FRAME, groups="columns")
    assert_allclose(found, expected, atol=1e-5)
    model = cd.CompositeCDRegressor(0.1, loss="squared_error", tol=1e-12)
    assert_allclose(coef(model, FRAME, penalty=penalties.GroupNorm("columns")), expected, atol=1e-5)


def test_matrices_have_a_column_for_each_coefficient():
    steps = pd.DataFrame({"zone_30": [0, 1], "zone_20": [1, -1], "zone_10": [-1, 0]})
    plain = np.array([[-1, 1, 0, 0, 0, 0], [0, -1, 1, 0, 0, 0]])
    names = clone(GLM).fit(FRAME, Y).coef_names_
    limit = LinearConstraint(steps.reindex(columns=names, fill_value=0), ub=0.5)
    expected = coef(GLM, X, penalty_matrix=plain, constraints=LinearConstraint(plain, ub=0.5))
    assert_allclose(coef(GLM, FRAME, penalty_matrix=steps, constraints=limit), expected, atol=1e-6)


def test_sampling_weights():
    model = cd.ParallelCDLasso(0.1, sampling={"zone": 2, "age": 2}).fit(FRAME, Y)
    assert_allclose(model.sampling_, [0.2, 0.2, 0.2, 0.2, 0.1, 0.1])


def test_searches_and_paths():
    named, plain = {"zone": 3, "body_van": 0}, [3, 3, 3, 1, 1, 0]
    search = cd.PathCV(GLM, values=4, cv=2, random_state=0)
    found = coef(search, FRAME, estimator__penalty_weights=named)
    assert_allclose(found, coef(search, X, estimator__penalty_weights=plain), atol=1e-5)
    found = cd.enet_path(FRAME, Y, alphas=3, penalty_weights=named, tol=1e-12)[1]
    expected = cd.enet_path(X, Y, alphas=3, penalty_weights=plain, tol=1e-12)[1]
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"penalty_weights": [1, 1, 1]}, "penalty_weights has 3 entries, but needs 6"),
        ({"groups": [0, 1, 1]}, "groups has 3 entries, but needs 6"),
        ({"bounds": ([0, 0, 0], None)}, "bounds has 3 entries, but needs 6"),
        ({"sampling": [1, 1, 1]}, "sampling has 3 entries, but needs 6"),
        ({"penalty_matrix": np.eye(3)}, "has 3 columns, but needs 6.*coef_names_"),
        ({"constraints": LinearConstraint(np.eye(3), 0)}, "has 3 columns, but needs 6"),
        ({"groups": "levels"}, "groups must be 'columns'"),
        ({"groups": "columns", "penalty_weights": [1] * 6}, r"each group, shape \(3,\)"),
        ({"groups": "columns", "penalty_weights": {"zone_10": 1}}, r"groups are \['zone', 'age'"),
        ({"penalty_weights": {"zone_40": 1}}, "unknown name 'zone_40'"),
        ({"penalty_weights": {"zone_10": 1}, "drop_first": True}, "'zone_10', a first level"),
        ({"bounds": {"zone": (1, 0)}}, "feature 'zone_10' no usable value"),
        ({"bounds": pd.Series({"zone": 0, "body": 1})}, "pair for each name"),
    ],
)
def test_a_bad_setting_says_what_is_wanted(params, message):
    with pytest.raises(ValueError, match=message):
        coef(GLM, FRAME, **params)


def test_a_name_of_both_a_column_and_a_level_is_refused():
    with pytest.raises(ValueError, match="'zone_10', which names a column and something else"):
        coef(GLM, FRAME.rename(columns={"body": "zone_10"}), penalty_weights={"zone_10": 2})


def test_errors_name_the_feature():
    with pytest.raises(ValueError, match="because of 'body_car' and 'body_van'"):
        coef(cd.ParallelCDLasso(positive=True), FRAME, bounds={"body": (None, -1)})
    with pytest.raises(ValueError, match="Feature 'age' of X has values so small"):
        coef(GLM, FRAME.assign(age=1e-200 * FRAME.age), alpha=0)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"alpha": 0}, "set drop_first=True"),
        ({"alpha": 0, "drop_first": True}, "from 'age' to 'cost'"),
        ({"alpha": 1e-4}, "from 'age' to 'cost'"),
    ],
)
def test_the_advice_suits_a_frame(params, message):
    frame = FRAME.assign(cost=1e4 * np.cos(np.arange(200)))
    with pytest.warns(ConvergenceWarning, match=message):
        cd.ParallelCDLogisticRegression(max_iter=1, **params).fit(frame, np.sin(9 * Y) + Y > 1)
