"""The warning that no minimum exists names what separates, on data that was built to have it."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import cdlearn as cd

N = 600
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": 40 + 10 * RNG.standard_normal(N),
        "zone": RNG.choice(list("abcdef"), N, p=[0.3, 0.3, 0.2, 0.1, 0.07, 0.03]),
        "body": RNG.choice(["car", "van", "bus"], N),
        "value": 1e4 * RNG.standard_normal(N),
    }
)
DUMMIES = pd.get_dummies(FRAME, dtype=float)
COUNTS, TIMES = RNG.poisson(2, N), RNG.exponential(size=N)
POISSON = cd.ParallelCDGLM(0, family="poisson")
LOGISTIC, COX = cd.ParallelCDLogisticRegression(0), cd.ParallelCDCox(0)


def blamed(model, X, y, **fit_params):
    with pytest.warns(ConvergenceWarning, match="no minimum exists") as caught:
        model.fit(X, y, **fit_params)
    found = re.search(r"because of (.*?)\. ", str(caught[-1].message))
    return set(re.split(", | and ", found[1].replace("'", "")))


def without_events(model, rows):
    counts = np.where(rows, 0, COUNTS)
    if model is COX:
        return np.c_[TIMES, counts > 1]
    return counts > 1 if model is LOGISTIC else counts


@pytest.mark.parametrize("X", [DUMMIES, FRAME], ids=["dummies", "categories"])
@pytest.mark.parametrize("levels", ["a", "f", "bf", "def"])
@pytest.mark.parametrize("model", [POISSON, LOGISTIC, COX], ids=repr)
def test_levels_with_no_event_are_named(model, levels, X):
    y = without_events(model, FRAME.zone.isin(list(levels)))
    assert blamed(model, X, y) == {f"zone_{level}" for level in levels}


@pytest.mark.parametrize("store", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_an_array_has_places_for_names(store):
    y = without_events(POISSON, FRAME.zone == "e")
    place = DUMMIES.columns.get_loc("zone_e")
    assert blamed(POISSON, store(DUMMIES.to_numpy()), y) == {f"feature {place}"}


def test_levels_of_either_class_and_of_several_columns():
    y = np.where(FRAME.zone == "d", 1, np.where(FRAME.body == "bus", 0, COUNTS > 1))
    assert blamed(LOGISTIC, DUMMIES, y) == {"zone_d", "body_bus"}


@pytest.mark.parametrize("model", [POISSON, LOGISTIC, COX], ids=repr)
def test_a_dropped_level_is_named_rather_than_all_the_others(model):
    y = without_events(model, FRAME.zone == "a")
    found = blamed(clone(model).set_params(drop_first=True), FRAME, y)
    assert found == {"zone_a (against the rest of zone)"}


def test_a_dropped_level_of_one_row_is_named():
    zone = np.where(np.arange(N) == 0, "0", FRAME.zone)
    X, y = FRAME.assign(zone=pd.Categorical(zone)), without_events(POISSON, zone == "0")
    found = blamed(clone(POISSON).set_params(drop_first=True), X, y)
    assert found == {"zone_0 (against the rest of zone)"}


def test_a_number_that_separates_all_rows_is_named_alone():
    assert blamed(LOGISTIC, DUMMIES, FRAME.age > 45) == {"age"}
    assert blamed(LOGISTIC, DUMMIES, FRAME.age + FRAME.value / 1e3 > 45) == {"age", "value"}
    assert blamed(COX, DUMMIES, np.c_[FRAME.age.rank() // 1, np.ones(N)]) == {"age"}


def test_two_features_that_separate_only_together():
    rows = np.arange(N) < 30
    X = DUMMIES.assign(twin=FRAME.age + 5 * rows)
    assert blamed(POISSON, X, without_events(POISSON, rows)) == {"age", "twin"}


def test_rows_of_no_weight_do_not_count():
    rows, weights = FRAME.zone == "e", np.where(COUNTS > 0, 0.5, 3.0)
    weights[rows & (COUNTS > 0)] = 0
    assert blamed(POISSON, DUMMIES, COUNTS, sample_weight=weights) == {"zone_e"}


@pytest.mark.parametrize(
    "params",
    [
        {"alpha": 0.01, "penalty_weights": {"zone_b": 0, "zone_e": 0}},
        {"alpha": 0.01, "groups": {"zone_e": 1, "age": 1}, "penalty_weights": {1: 0}},
        {"alpha": 0, "bounds": {"zone_d": (-1, 1), "zone_a": (0, 0)}},
        {"alpha": 0, "constraints": LinearConstraint(np.eye(11)[[2, 5]], -1, 1)},
    ],
    ids=["penalty", "groups", "bounds", "constraints"],
)
def test_a_level_that_is_held_back_is_not_named(params):
    y = without_events(POISSON, FRAME.zone.isin(["d", "e"]))
    assert blamed(cd.ParallelCDGLM(family="poisson", **params), DUMMIES, y) == {"zone_e"}


@pytest.mark.parametrize("multi_class", ["ovr", "multinomial"])
def test_a_level_that_lacks_one_of_several_classes(multi_class):
    y = np.where(FRAME.zone == "c", np.arange(N) % 2, np.arange(N) % 3)
    model = cd.ParallelCDLogisticRegression(0, multi_class=multi_class)
    assert blamed(model, DUMMIES.drop(columns="zone_f"), y) == {"zone_c"}


def test_a_search_names_them_too():
    model = cd.ParallelCDGLM(family="poisson", penalty_weights={"zone_d": 0})
    y = without_events(POISSON, FRAME.zone == "d")
    with pytest.warns(ConvergenceWarning, match="because of 'zone_d'"):
        cd.PathCV(model, values=[0.1, 0.01], cv=2).fit(DUMMIES, y)


def test_a_long_list_is_cut_short():
    levels = np.arange(N) % 40
    found = blamed(POISSON, np.eye(40)[levels], without_events(POISSON, levels < 15))
    assert len(found) == 10
    assert found < {"6 others", *(f"feature {j}" for j in range(15))}


@pytest.mark.parametrize("drop_first", [False, True])
@pytest.mark.parametrize("model", [POISSON, LOGISTIC], ids=repr)
def test_levels_with_no_event_leave_the_model_of_the_other_rows(model, drop_first):
    is_lost = ((FRAME.zone == "a") | (FRAME.body == "bus")).to_numpy()
    y = without_events(model, is_lost)
    model = clone(model).set_params(drop_first=drop_first, tol=1e-10)
    with pytest.warns(ConvergenceWarning, match="'zone_a'"):
        whole = clone(model).fit(FRAME, y)
    rest = model.fit(FRAME[~is_lost], y[~is_lost])
    means = (getattr(fit, "predict_proba", fit.predict) for fit in (whole, rest))
    assert_allclose(*(mean(FRAME[~is_lost]) for mean in means), rtol=1e-6)
    assert_allclose(whole.objective_, rest.objective_ * np.mean(~is_lost), rtol=1e-9)
    assert (whole.predict(FRAME[is_lost]) < 1e-10).all()
