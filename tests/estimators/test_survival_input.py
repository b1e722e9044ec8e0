"""Survival data in the forms that people hold it gives the fit on plain numbers."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from cdlearn import ParallelCDCox, PathCV

RNG, N = np.random.default_rng(0), 80
X = RNG.standard_normal((N, 3))
DAYS = np.ceil(8 * RNG.exponential(np.exp(X[:, 0] / 2)))
EVENTS = RNG.random(N) < 0.8
Y = np.c_[DAYS, EVENTS]
SITE, SEX = RNG.choice(["a", "b"], N), RNG.integers(2, size=N)
STRATA = 2 * (SITE == "b") + SEX
DATES = np.datetime64("2020-01-01") + STRATA


def fit(y=Y, **per_row):
    return ParallelCDCox(ties="efron", tol=1e-12).fit(X, y, **per_row)


def durations(unit):
    return DAYS.astype("m8[D]").astype(f"m8[{unit}]")


OUTCOMES = {
    "frame, event first": pd.DataFrame({"dead": EVENTS, "days": DAYS}),
    "frame, 0/1 first": pd.DataFrame({"dead": 1 * EVENTS, "days": DAYS}),
    "nullable": pd.DataFrame({"dead": EVENTS, "days": DAYS}).convert_dtypes(),
    "objects": pd.DataFrame({"dead": EVENTS, "days": DAYS}, dtype=object),
    "polars": pl.DataFrame({"dead": EVENTS, "days": DAYS}),
    "records, time first": np.rec.fromarrays([DAYS, 1 * EVENTS]),
    "tuples, event first": list(zip(EVENTS.tolist(), DAYS.tolist(), strict=True)),
    "series of tuples": pd.Series(list(zip(DAYS, EVENTS, strict=True))),
    "hours in records": np.rec.fromarrays([EVENTS, durations("h")]),
    "seconds in pandas": pd.DataFrame({"time": durations("s"), "dead": EVENTS}),
    "nanoseconds in polars": pl.DataFrame({"time": durations("ns"), "dead": 1 * EVENTS}),
    "timedelta objects": list(zip(durations("s").tolist(), EVENTS, strict=True)),
}


@pytest.mark.parametrize("y", OUTCOMES.values(), ids=OUTCOMES)
def test_every_form_of_y_gives_the_fit_in_days(y):
    model, expected = fit(y), fit()
    assert_array_equal(model.coef_, expected.coef_)
    assert model.score(X, y) == expected.score(X, Y)
    curves = (each.predict_survival_function(X, [1, 5]) for each in (model, expected))
    assert_array_equal(*curves)
    for scoring in None, ParallelCDCox.score:
        search = PathCV(ParallelCDCox(), values=3, cv=2, scoring=scoring)
        assert_allclose(*(search.fit(X, each).cv_results_["mean_test_score"] for each in (y, Y)))


def test_curves_take_durations_in_any_unit_after_a_fit_on_durations():
    model, expected = fit(OUTCOMES["hours in records"]), fit().predict_survival_function(X, [2, 7])
    times = pd.to_timedelta([2, 7], unit="D")
    for form in times, list(times), times.to_numpy("m8[m]"), pl.Series(times.to_numpy("m8[ms]")):
        assert_array_equal(model.predict_survival_function(X, form), expected)
    assert_array_equal(model.predict_survival_function(X, times[1]), expected[:, 1:])
    with pytest.raises(ValueError, match="fitted on numbers"):
        fit().predict_survival_function(X, times)


def test_dates_are_no_times():
    with pytest.raises(ValueError, match="Subtract each row's start"):
        fit(pd.DataFrame({"died": DATES, "dead": EVENTS}))


@pytest.mark.parametrize("shift", [0, 1], ids=["positive", "from zero"])
def test_times_that_only_rounding_parts_are_tied(shift):
    entry, years = RNG.uniform(20, 80, N), (DAYS - shift) / 10
    rounded = (entry + years + 0.3) - entry - 0.3
    assert len(set(rounded)) > len(set(years))
    model, expected = fit(np.c_[rounded, EVENTS]), fit(np.c_[years, EVENTS])
    assert_allclose(model.coef_, fit().coef_, rtol=1e-12)
    assert model.score(X, np.c_[rounded, EVENTS]) == model.score(X, Y)
    curves = expected.predict_survival_function(X, [0.3, 0.3])
    assert_allclose(model.predict_survival_function(X, [0.1 + 0.2, 0.7 - 0.4]), curves)


@pytest.mark.parametrize("times", [1.7e9 + DAYS, 1e-30 * DAYS, 10**DAYS])
def test_times_that_really_differ_stay_apart(times):
    assert_allclose(fit(np.c_[times, EVENTS]).coef_, fit().coef_, rtol=1e-12)


@pytest.mark.parametrize("layout", [np.array, np.asfortranarray, np.float32, sparse.csr_matrix])
def test_equal_rows_have_a_concordance_of_a_half(layout):
    wide = RNG.standard_normal((N, 37))
    model = ParallelCDCox(l1_ratio=0).fit(wide, Y)
    for row in wide[:20]:
        assert model.score(layout(np.tile(row, (7, 1))), np.c_[1:8, np.ones(7)]) == 0.5
    assert_allclose(model.predict(layout(wide)), wide @ model.coef_, atol=1e-5)


PAIRS = [
    pd.DataFrame({"site": SITE, "sex": SEX}),
    pd.DataFrame({"site": SITE, "sex": SEX}).astype("category"),
    pl.DataFrame({"site": SITE, "sex": SEX}),
    list(zip(SITE.tolist(), SEX.tolist(), strict=True)),
    pd.MultiIndex.from_arrays([SITE, SEX]),
    np.rec.fromarrays([SITE, SEX]),
]
SAME_DATES = [
    DATES,
    DATES.astype("M8[ns]"),
    DATES.tolist(),
    pd.DataFrame({"start": DATES}),
    pd.Series(DATES).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    pl.Series(DATES),
]


@pytest.mark.parametrize("forms", [PAIRS, SAME_DATES], ids=["pairs", "dates"])
def test_strata_are_matched_across_their_forms(forms):
    expected = fit(strata=STRATA).predict_survival_function(X, [3], STRATA)
    for strata in forms:
        model = fit(strata=strata)
        for again in forms:
            assert_allclose(model.predict_survival_function(X, [3], again), expected)


@pytest.mark.parametrize("gap", [np.nan, None, pd.NA, pd.NaT, np.float32("nan")])
def test_a_missing_stratum_is_refused(gap):
    labels = [gap, *SITE[1:]]
    for strata in labels, list(zip(labels, SEX, strict=True)), pd.DataFrame({"a": labels, "b": 1}):
        with pytest.raises(ValueError, match="strata has missing labels"):
            fit(strata=strata)
