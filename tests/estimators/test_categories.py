"""Frames with categories: their levels, names, and the fit of the one-hot matrix."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.preprocessing import OneHotEncoder

import cdlearn as cd
from cdlearn import covariance, kernel_ridge, linear_model, svm

RNG, N = np.random.default_rng(0), 120
ZONE, FUEL = RNG.choice([10, 30, 20], N), RNG.choice(["petrol", "diesel"], N)
AGE, IS_NEW = RNG.standard_normal(N), RNG.random(N) < 0.5
Y = AGE + (ZONE == 20) - (FUEL == "diesel") + IS_NEW + RNG.standard_normal(N)
FRAME = pd.DataFrame({"zone": pd.Categorical(ZONE), "age": AGE, "fuel": FUEL, "new": IS_NEW})
TEXT = ZONE.astype(str).tolist()
NAMES = ["zone_10", "zone_20", "zone_30", "age", "fuel_diesel", "fuel_petrol", "new"]
ONE_HOT = np.c_[ZONE[:, None] == [10, 20, 30], AGE, FUEL == "diesel", FUEL == "petrol", IS_NEW]
OTHERS = {"age": AGE, "fuel": FUEL.tolist(), "new": IS_NEW}
CHUNKS = [pa.array(part).dictionary_encode() for part in (ZONE[:2], ZONE[2:])]
FRAMES = {
    "pandas": FRAME,
    "objects": FRAME.astype({"age": object, "fuel": object, "new": object}),
    "nullable": FRAME.convert_dtypes(),
    "pandas on Arrow": pa.table(FRAME).to_pandas(types_mapper=pd.ArrowDtype),
    "unused": FRAME.assign(zone=pd.Categorical(ZONE, [5, 10, 20, 25, 30])),
    "polars": pl.DataFrame({"zone": pl.Series(TEXT, dtype=pl.Categorical), **OTHERS}),
    "Enum": pl.DataFrame({"zone": pl.Series(TEXT, dtype=pl.Enum(["10", "20", "30"])), **OTHERS}),
    "Arrow": pa.table({"zone": pa.chunked_array(CHUNKS), **OTHERS}),
}
every_frame = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)


def ridge(**parameters):
    return cd.DualCDRidge(tol=1e-12, **parameters)


@pytest.mark.parametrize("drop_first", [False, True])
def test_every_estimator_fits_the_one_hot_matrix_or_gives_the_cure(entry, drop_first):
    model, y = entry.make(tol=1e-9, drop_first=drop_first), entry.target(Y)
    if getattr(model, "kernel", "linear") != "linear":
        with pytest.raises(ValueError, match=r"'zone'.*kernel='linear'.*OneHotEncoder"):
            model.fit(FRAME, y)
        return
    kept = [1, 2, 3, 5, 6] if drop_first else slice(None)
    expected = clone(model).fit(ONE_HOT[:, kept], y)
    model.fit(FRAME, y)
    assert_allclose(model.objective_, expected.objective_, rtol=1e-6)
    assert_allclose(model.score(FRAME, y), expected.score(ONE_HOT[:, kept], y), atol=1e-3)
    assert_array_equal(model.coef_names_, np.array(NAMES)[kept])
    assert (model.n_features_in_, list(model.feature_names_in_)) == (4, list(FRAME))


@every_frame
@pytest.mark.parametrize(
    "model",
    [
        cd.ParallelCDLassoCV(alphas=4, eps=0.01, cv=2, tol=1e-12),
        cd.DualCDRidgeCV(alphas=5, tol=1e-12),
        cd.PathCV(ridge(), values=3, cv=2, scoring=lambda model, X, y: model.score(X, y)),
    ],
    ids=["lasso", "ridge", "path"],
)
def test_a_search_takes_any_frame(model, frame):
    found, expected = clone(model).fit(frame, Y), clone(model).fit(ONE_HOT, Y)
    assert_allclose(found.predict(frame), expected.predict(ONE_HOT), atol=1e-4)
    assert list(found.coef_names_) == NAMES


@every_frame
def test_levels_are_matched_by_value(frame):
    model, expected = ridge().fit(frame, Y), ridge().fit(ONE_HOT, Y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    zones = ZONE, 1.0 * ZONE, TEXT, pd.Categorical(ZONE, [99, 30, 20, 10])
    others = [FRAME.assign(zone=zone) for zone in zones] + [pl.DataFrame({"zone": ZONE, **OTHERS})]
    for other in *FRAMES.values(), *others:
        assert_allclose(model.predict(other), expected.predict(ONE_HOT), atol=1e-6)
        assert_allclose(model.predict(other[7:8]), expected.predict(ONE_HOT[7:8]), atol=1e-6)


def test_a_declared_order_is_kept_and_its_first_used_level_dropped():
    order = ["gas", "petrol", "diesel"]
    fuel = pd.DataFrame({"fuel": pd.Categorical(FUEL, order, ordered=True)})
    for frame in fuel, pa.table(fuel), pl.DataFrame({"fuel": FUEL}, {"fuel": pl.Enum(order)}):
        model = ridge(alpha=0, drop_first=True).fit(frame, Y)
        assert list(model.coef_names_) == ["fuel_diesel"]
        assert_allclose(model.intercept_, Y[FUEL == "petrol"].mean())


@pytest.mark.parametrize("labels", [["a", "b"], [0, 1]])
def test_names_are_those_of_the_encoder(labels):
    frame = FRAME[["zone", "fuel"]].set_axis(labels, axis=1)
    expected = OneHotEncoder().fit(frame).get_feature_names_out()
    assert_array_equal(ridge().fit(frame, Y).coef_names_, expected)


def test_names_follow_the_latest_fit():
    model = ridge().fit(FRAME, Y).fit(FRAME[["age", "new"]], Y)
    assert list(model.coef_names_) == ["age", "new"]
    assert not hasattr(model.fit(ONE_HOT, Y), "coef_names_")


def test_names_may_not_collide():
    with pytest.raises(ValueError, match="Two coefficients would be named 'zone_20'"):
        ridge().fit(FRAME.assign(zone_20=AGE), Y)


def test_an_unknown_level_is_named_or_counts_as_zero():
    model, new = ridge().fit(FRAME, Y), FRAME.assign(fuel="gas")
    with pytest.raises(ValueError, match=r"'fuel'.*never seen: 'gas'.*handle_unknown='ignore'"):
        model.predict(new)
    expected = ONE_HOT @ (model.coef_ * [1, 1, 1, 1, 0, 0, 1]) + model.intercept_
    assert_allclose(model.set_params(handle_unknown="ignore").predict(new), expected)


class Customised(cd.DualCDRidge):
    """A search fits it on the real rows of each fold."""

    def predict(self, X):
        return super().predict(X)


@pytest.mark.parametrize("model", [cd.ParallelCDLasso(tol=1e-12), ridge(), Customised(tol=1e-12)])
def test_a_level_that_a_fold_lacks_counts_as_zero(model):
    frame = FRAME.assign(fuel=["gas", *FUEL[1:]])
    search = cd.PathCV(model, values=[0.1], cv=3, scoring="r2")
    expected = clone(search).fit(pd.get_dummies(frame), Y).best_score_
    assert_allclose(search.fit(frame, Y).best_score_, expected, atol=1e-5)


@pytest.mark.parametrize("column", ["age", 1, -3])
def test_an_offset_column_among_categories(column):
    counts, model = np.round(np.exp(Y / 2)), cd.ParallelCDGLM(0.01, family="poisson", tol=1e-12)
    found = clone(model).set_params(offset_column=column).fit(FRAME, counts)
    rest = np.delete(ONE_HOT, 3, axis=1)
    model.fit(rest, counts, offset=AGE)
    assert_allclose(found.predict(FRAME), model.predict(rest, offset=AGE), rtol=1e-4)
    assert_allclose(found.score(FRAME, counts), model.score(rest, counts, offset=AGE), rtol=1e-4)
    with pytest.raises(ValueError, match="offset_column='zone' holds categories"):
        found.set_params(offset_column="zone").fit(FRAME, counts)


def test_a_warm_start_forgets_the_coefficients_of_other_levels():
    model = cd.ParallelCDLasso(0.01, warm_start=True)
    other = FRAME.assign(zone=pd.Categorical(ZONE, [30, 10, 20]))
    assert_array_equal(clone(model).fit(FRAME, Y).fit(other, Y).coef_, model.fit(other, Y).coef_)


def test_the_first_batch_fixes_the_levels():
    model, expected = cd.KaczmarzRegressor(), cd.KaczmarzRegressor()
    for rows in ZONE != 20, ZONE == 20:
        model.partial_fit(FRAME[rows], Y[rows])
        expected.partial_fit(ONE_HOT[rows], Y[rows])
    assert_allclose(model.coef_, expected.coef_)
    with pytest.raises(ValueError, match=r"'fuel'.*never seen: 'gas'"):
        model.partial_fit(FRAME.assign(fuel="gas"), Y)


@pytest.mark.parametrize("has_levels", [False, True])
@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "pair", [(1.5, np.nan), (1, None), (True, None), ("a", None), ("1.5", "nan"), (1.5, np.inf)]
)
def test_a_missing_value_is_placed(pair, library, has_levels):
    others = {"fuel": FUEL.tolist()} if has_levels else {"age": AGE}
    good, bad = (library({**others, "x": [pair[0]] * (N - 1) + [last]}) for last in pair)
    for method in ridge().fit, ridge().fit(good, Y).score:
        with pytest.raises(ValueError, match=r"X contains (NaN|infinity).* in column 'x'"):
            method(bad, Y)


NUMBERS = [f"{value:.2f}" for value in AGE[1:]]
UNCLEAR = {
    "whole numbers as text": TEXT,
    "'n/a'": ["n/a", *NUMBERS],
    "'tbc'": ["tbc", *NUMBERS],
    "'-'": ["-", "?", "1"] * 40,
    "blank text": [" ", *NUMBERS],
    "'1,234'": ["1,234", "2,500"] * 60,
    "'12%'": ["12%", "3.5%"] * 60,
    "'5 €'": ["5 €", "$7"] * 60,
    "'18_25'": ["18_25", "0.5"] * 60,
    "'one'": ["one", "two", 3] * 40,
    "numbers with units": [f"{k % 30} kg" for k in range(N)],
    "look like dates": [f"2020-01-{k % 30 + 1:02}" for k in range(N)],
    "identifier": [f"P{k}" for k in range(N)],
    "both 'a' and 'a '": ["a", "a "] * 60,
    "both 'Male' and 'MALE'": ["Male", "MALE"] * 60,
    "both 'a b' and": ["a b", "a\xa0b"] * 60,
}


@pytest.mark.parametrize("message", UNCLEAR)
def test_text_that_may_not_be_levels_is_refused_until_it_is_declared(message):
    frame = pd.DataFrame({"x": UNCLEAR[message]})
    with pytest.raises(ValueError, match=message) as caught:
        ridge().fit(frame, Y)
    assert "olumn 'x'" in str(caught.value)
    assert len(ridge().fit(frame.astype("category"), Y).coef_) == frame["x"].nunique()


@pytest.mark.parametrize(
    "levels",
    [
        ["18-25", "26-40", "41+"],
        ["18_25", "26_40"],
        ["A", "B", "1"],
        ["NA", "EU"],
        ["+", "-"],
        ["Aa", "aa"],
    ],
)
def test_labels_with_digits_or_signs_are_levels(levels):
    model = ridge().fit(pd.DataFrame({"x": np.resize(levels, N)}), Y)
    assert list(model.coef_names_) == [f"x_{level}" for level in sorted(levels)]


def test_a_saved_model_holds_plain_levels():
    frame = FRAME.assign(age=pd.cut(AGE, [-9, 0, 9]), fuel=list(FUEL))
    model = ridge().fit(frame, Y)
    assert b"pandas" not in pickle.dumps(model)
    loaded = skops.io.load(io.BytesIO(skops.io.dumps(model)), trusted=["cdlearn.DualCDRidge"])
    assert_array_equal(loaded.predict(frame), model.predict(frame))


def test_an_older_model_gains_the_defaults_and_names():
    state = ridge().fit(FRAME[["age"]], Y).__getstate__()
    for name in "drop_first", "handle_unknown", "coef_names_":
        del state[name]
    (model := object.__new__(cd.DualCDRidge)).__setstate__(state)
    assert (model.get_params(), list(model.coef_names_)) == (ridge().get_params(), ["age"])


@pytest.mark.parametrize(
    "fit",
    [
        linear_model.lasso_path,
        linear_model.Lasso().fit,
        linear_model.LassoCV().fit,
        linear_model.RidgeCV().fit,
        svm.SVR(kernel="linear").fit,
        kernel_ridge.KernelRidge().fit,
        covariance.GraphicalLasso().fit,
        lambda X, y: cd.ParallelCDLasso().fit(dd.from_pandas(X, npartitions=2), y),
    ],
)
def test_what_has_no_levels_gives_the_cure(fit):
    with pytest.raises(ValueError, match=r"'zone'.*OneHotEncoder"):
        fit(FRAME, Y)


def test_an_arrow_batch_has_levels_too():
    assert list(ridge().fit(pa.record_batch(FRAME), Y).coef_names_) == NAMES


def test_a_lazy_frame_must_be_collected():
    with pytest.raises(ValueError, match=r"X\.collect\(\)"):
        ridge().fit(FRAMES["polars"].lazy(), Y)


def test_a_model_with_levels_needs_a_frame_in_memory():
    model = ridge().fit(FRAME, Y)
    with pytest.raises(ValueError, match="must be a pandas or polars frame"):
        model.predict(ONE_HOT)
    with pytest.raises(ValueError, match="map_partitions"):
        model.predict(lazy := dd.from_pandas(FRAME, npartitions=2))
    found = lazy.map_partitions(model.predict, meta=(None, float)).compute()
    assert_allclose(found, model.predict(FRAME))


@pytest.mark.parametrize("setting", [{"drop_first": "first"}, {"handle_unknown": "warn"}])
def test_a_wrong_setting_is_refused(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        ridge(**setting).fit(ONE_HOT, Y)
