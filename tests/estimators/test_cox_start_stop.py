"""Cox's model on (start, stop] rows, and its curves as functions."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold

from cdlearn import ParallelCDCox, PathCV
from tests.support.survival import PartialLikelihood, survival_problem, with_starts

N = 60
X, TIMES = survival_problem(N)
Y = with_starts(TIMES)
START, STOP, EVENT = Y[:, 0], Y[:, 1], Y[:, 2] == 1
RNG = np.random.default_rng(0)
ROWS = {
    "sample_weight": RNG.integers(4, size=N).astype(float),
    "offset": RNG.normal(0, 0.5, N),
    "strata": RNG.integers(2, size=N),
}
both_rules = pytest.mark.parametrize("ties", ["breslow", "efron"])


def fit(X=X, y=Y, rows=None, **params):
    return ParallelCDCox(**{"alpha": 0.02, "tol": 1e-12, **params}).fit(X, y, **rows or {})


def durations(days, unit):
    return days.astype("m8[D]").astype(f"m8[{unit}]")


FORMS = {
    "frame": pd.DataFrame({"start": START, "stop": STOP, "dead": EVENT}),
    "frame, 0/1 first": pd.DataFrame({"dead": 1 * EVENT, "start": START, "stop": STOP}),
    "nullable": pd.DataFrame({"start": START, "stop": STOP, "dead": EVENT}).convert_dtypes(),
    "polars": pl.DataFrame({"start": START, "dead": EVENT, "stop": STOP}),
    "records": np.rec.fromarrays([START, STOP, 1 * EVENT]),
    "records, event first": np.rec.fromarrays([EVENT, START, STOP]),
    "tuples": list(zip(START, STOP, EVENT.tolist(), strict=True)),
    "integers": Y.astype(int),
    "two units": np.rec.fromarrays([durations(START, "h"), durations(STOP, "s"), EVENT]),
    "rounded": np.c_[(START + 0.1) * 3 / 3 - 0.1, STOP + 0.7 - 0.3 - 0.4, EVENT],
}


@pytest.mark.parametrize("y", FORMS.values(), ids=FORMS)
def test_every_form_of_y_gives_one_model(y):
    model, expected = fit(y=y), fit()
    assert_array_equal(model.coef_, expected.coef_)
    assert model.score(X, y) == expected.score(X, Y)
    assert_array_equal(*(each.predict_survival_function(X, [1, 5]) for each in (model, expected)))
    search = PathCV(ParallelCDCox(), values=3, cv=2)
    assert_allclose(*(search.fit(X, each).cv_results_["mean_test_score"] for each in (y, Y)))


@pytest.mark.parametrize("order", ["start stop dead", "dead start stop", "start dead stop"])
def test_starts_of_zero_are_not_taken_for_events(order):
    y = pd.DataFrame({"start": 0, "stop": STOP + 1, "dead": 1 * EVENT})[order.split()]
    assert_allclose(fit(y=y).coef_, fit(y=TIMES).coef_, atol=1e-7)


@both_rules
@pytest.mark.parametrize(
    "params", [{}, {"l1_ratio": 0}, {"alpha": 0}, {"solver": "plain"}], ids=str
)
def test_cutting_rows_in_two_changes_nothing(ties, params):
    cuts = np.floor(RNG.uniform(START, STOP)) + 0.5 * RNG.integers(2, size=N)
    cuts = np.where(cuts > START, cuts, START + 0.5)
    halves = np.r_[np.c_[START, cuts, 0 * cuts], np.c_[cuts, STOP, EVENT]]
    twice = {name: np.tile(values, 2) for name, values in ROWS.items()}
    whole = fit(rows=ROWS, ties=ties, **params)
    cut = fit(
        sparse.csr_matrix(np.r_[X, X]),
        halves,
        twice,
        **whole.get_params() | {"alpha": whole.alpha / 2},
    )
    assert_allclose(cut.coef_, whole.coef_, atol=1e-5)
    assert whole.score(np.r_[X, X], halves, **twice) == pytest.approx(whole.score(X, Y, **ROWS))


@both_rules
@pytest.mark.parametrize("cache_size", [0, 100])
def test_a_wide_fit_meets_the_optimality_conditions(ties, cache_size):
    X, y = survival_problem(120, 300, n_times=60)
    y = with_starts(y)
    model = fit(X, y, alpha=0.01, ties=ties, solver_options={"cache_size": cache_size})
    slopes = X.T @ PartialLikelihood(y, ties=ties).gradient(X @ model.coef_) / 120 / 0.01
    is_active = model.coef_ != 0
    assert is_active.sum() > 30
    assert_allclose(slopes[is_active], -np.sign(model.coef_[is_active]), atol=1e-5)
    assert np.abs(slopes).max() < 1 + 1e-5


def test_periods_that_do_not_overlap_act_as_strata_whatever_their_risk():
    period = np.arange(N) % 3
    model = fit(y=Y + np.outer(period, [20, 20, 0]), rows={"offset": 5000 * (period == 1)})
    assert_allclose(model.coef_, fit(rows={"strata": period}).coef_, atol=1e-6)


def test_an_outlier_that_is_alone_at_risk_changes_nothing():
    params = {"l1_ratio": 0.5, "penalty_weights": [0, 1, 1, 1, 1, 1], "tol": 1e-8}
    extended = np.r_[X, [[1e7, 0, 0, 0, 0, 0]]], np.r_[Y, [[20, 21, 1]]]
    model = fit(*extended, alpha=0.02 * N / (N + 1), **params)
    assert_allclose(model.coef_, fit(**params).coef_, atol=2e-3)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix, "categories"])
@pytest.mark.parametrize("parted_by", ["strata", "periods"])
def test_a_shift_between_rows_that_never_meet_changes_nothing(parted_by, form):
    part = ROWS["strata"]
    y, rows = TIMES, {"strata": part, "sample_weight": ROWS["sample_weight"]}
    if parted_by == "periods":
        y, rows = Y + np.outer(part, [1000, 1000, 0]), {}
    plain, shifted = X, X + np.outer(part, [1e8, 0, -1e6, 0, 0, 0])
    if form == "categories":
        levels = np.resize(["a", "b", "c"], N)
        plain, shifted = (pd.DataFrame(A).add_prefix("x").assign(z=levels) for A in (X, shifted))
    else:
        shifted = form(shifted)
    for alpha in (0.02, 0):
        model = ParallelCDCox(alpha=alpha, tol=1e-10, drop_first=form == "categories")
        expected = model.fit(plain, y, **rows).coef_.copy()
        assert_allclose(model.fit(shifted, y, **rows).coef_, expected, atol=1e-4)
    table = model.coef_table(shifted, y, **rows)
    assert_allclose(table, model.fit(plain, y, **rows).coef_table(plain, y, **rows), atol=1e-5)


@pytest.mark.parametrize("outlier", [1e5, 1e7, 1e10])
@pytest.mark.parametrize("alone_in", ["stratum", "interval"])
def test_the_gap_bounds_the_error_beside_an_outlier_that_is_alone_at_risk(alone_in, outlier):
    params = {"l1_ratio": 0.5, "penalty_weights": [0, 1, 1, 1, 1, 1]}
    y, last, rows = Y, [20, 21, 1], {}
    if alone_in == "stratum":
        y, last, rows = TIMES, [1, 1], {"strata": np.arange(N + 1) == N}
    y = np.r_[y, [last]]
    best = ParallelCDCox(0.02, tol=1e-12, **params).fit(np.r_[X, np.zeros((1, 6))], y, **rows)
    model = ParallelCDCox(0.02, tol=1e-8, **params)
    model.fit(np.r_[X, [[outlier, 0, 0, 0, 0, 0]]], y, **rows)
    assert abs(model.objective_ - best.objective_) <= model.dual_gap_ + best.dual_gap_ + 1e-14


def test_an_outlier_that_is_never_at_risk_changes_nothing():
    extended = np.r_[X, [[1e10, 0, 0, 0, 0, 0]]], np.r_[TIMES + np.array([1, 0]), [[0.5, 0]]]
    assert_allclose(fit(*extended, alpha=0).coef_, fit(X, TIMES, alpha=0).coef_, atol=1e-4)


@pytest.mark.parametrize("groups", [None, [2, 0, 1, 0, 2, 1]])
def test_a_relaxed_refit_ignores_a_shift_between_strata(groups):
    rows, model = {"strata": ROWS["strata"]}, ParallelCDCox(groups=groups, tol=1e-10)
    search = PathCV(model, values=[0.03], relax=[0], random_state=0)
    coef = search.fit(X + 1e8 * rows["strata"][:, None], TIMES, **rows).coef_
    assert_allclose(coef[coef != 0], fit(X[:, coef != 0], TIMES, rows, alpha=0).coef_, atol=1e-4)


def test_a_monotone_likelihood_is_named():
    with pytest.warns(ConvergenceWarning, match="no minimum exists"):
        fit(np.c_[~EVENT, X], alpha=0, tol=1e-4)


@both_rules
def test_a_search_by_subject_scores_the_likelihood_of_the_intervals(ties):
    subjects, cox = np.arange(N) // 3, ParallelCDCox(0.05, ties=ties, tol=1e-12)
    search = PathCV(cox, values=[0.05], cv=GroupKFold(3)).fit(X, Y, groups=subjects, **ROWS)

    def deviance(w, rows):
        weights, offset, strata = (values[rows] for values in ROWS.values())
        truth = PartialLikelihood(Y[rows], weights, strata, ties)
        return 2 * (truth.value(X[rows] @ w + offset) - truth.value(Y[rows] @ [0, -100, 50]))

    for k, (train, test) in enumerate(GroupKFold(3).split(X, groups=subjects)):
        w = cox.fit(X[train], Y[train], **{key: v[train] for key, v in ROWS.items()}).coef_
        expected = (deviance(w, train) - deviance(w, ...)) / ROWS["sample_weight"][test].sum()
        assert search.cv_results_[f"split{k}_test_score"][0] == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y[:, [1, 0, 2]], "must be before its stop.* 60 in all"),
        (np.r_[Y[:-1], [[0.3, 0.1 + 0.2, 1]]], r"row 59 has \(0.3, 0.3\]"),
        (Y[:, [0, 2, 1]], "event is 0 or 1"),
        (Y * [np.nan, 1, 1], "start in y contains NaN"),
        (Y * [1, 1, 0], "no events"),
        (np.rec.fromarrays([START, durations(STOP, "s"), EVENT]), "both be durations"),
        (np.rec.fromarrays([START.astype("M8[D]"), STOP.astype("M8[D]"), EVENT]), "holds dates"),
    ],
)
def test_bad_intervals_are_named(y, message):
    with pytest.raises(ValueError, match=message):
        fit(y=y)


def test_rows_that_are_never_at_risk_together_have_no_concordance():
    y = np.c_[np.arange(N), np.arange(N) + 1, np.ones(N)]
    with pytest.raises(ValueError, match="no pair is comparable"):
        fit().score(X, y, sample_weight=RNG.random(N))


@pytest.mark.parametrize("name", ["survival", "cumulative_hazard"])
def test_without_times_each_row_has_a_step_function(name):
    predict = getattr(fit(rows=ROWS), f"predict_{name}_function")
    rows, times = {"strata": ROWS["strata"], "offset": ROWS["offset"]}, [7, -1, 2.5, 100]
    curves = pickle.loads(pickle.dumps(predict(X, **rows)))
    assert curves.shape == (N,)
    assert_allclose([curve(times) for curve in curves], predict(X, times, **rows), rtol=1e-14)
    first, is_own = curves[0], (ROWS["strata"] == ROWS["strata"][0]) & (ROWS["sample_weight"] > 0)
    assert_array_equal(first.x, np.unique(STOP[EVENT & is_own]))
    assert_allclose(first.y, [first(time) for time in first.x], rtol=1e-14)
