"""Cox's model: its optimum under each penalty, its predictions, hard data and cross-validation."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.utils.estimator_checks import parametrize_with_checks

from cdlearn import ParallelCDCox, PathCV
from cdlearn.plotting import CoefficientPathDisplay, CrossValidationDisplay
from tests.support.draws import Problem
from tests.support.survival import PartialLikelihood, survival_problem

N, P, ALPHA = 36, 6, 0.04
X, Y = survival_problem(N, P)
X = X * [1, 3, 0.5, 1, 2, 1]
RNG = np.random.default_rng(1)
ROWS = {
    "sample_weight": RNG.integers(4, size=N).astype(float),
    "offset": RNG.normal(0, 0.5, N),
    "strata": np.array(["a", "b"])[RNG.integers(2, size=N)],
}
WEIGHTS = ROWS["sample_weight"] / ROWS["sample_weight"].mean()
SPREADS = np.sqrt(np.cov(X.T, aweights=WEIGHTS, bias=True).diagonal())
GROUPS, FACTORS = np.array([2, 0, 2, 1, 0, 0]), np.array([0, 1, 2, 0.5, 1, 0])
# The parameters of each convex penalty, and its value over alpha.
PENALTIES = {
    "lasso": ({}, cp.norm1),
    "ridge": ({"l1_ratio": 0}, lambda w: cp.sum_squares(w) / 2),
    "weighted": (
        {"l1_ratio": 0.5, "penalty_weights": FACTORS},
        lambda w: FACTORS @ (cp.abs(w) / 2 + cp.square(w) / 4),
    ),
    "groups": (
        {"groups": GROUPS, "l1_ratio": 0.8},
        lambda w: sum(
            np.sqrt(len(g)) * (0.8 * cp.norm2(w[g]) + 0.1 * cp.sum_squares(w[g]))
            for g in ([1, 4, 5], [3], [0, 2])
        ),
    ),
    "bounds": ({"bounds": (-0.1, 0.3)}, cp.norm1),
    "standardised": ({"standardize": True}, lambda w: SPREADS @ cp.abs(w)),
}
both_rules = pytest.mark.parametrize("ties", ["breslow", "efron"])


def fit(X=X, y=Y, rows=None, **params):
    return ParallelCDCox(**{"alpha": ALPHA, "tol": 1e-12, **params}).fit(X, y, **rows or {})


@both_rules
@pytest.mark.parametrize("name", PENALTIES)
def test_it_meets_an_independent_optimum_and_the_gap_bounds_the_error(name, ties):
    (params, penalty), w = PENALTIES[name], cp.Variable(P)
    truth, eta = PartialLikelihood(Y, WEIGHTS, ROWS["strata"], ties), X @ w + ROWS["offset"]
    sums = [cp.log_sum_exp(eta[logs > -np.inf] + logs[logs > -np.inf]) for logs in truth.logs]
    objective = (truth.masses @ cp.hstack(sums) - truth.observed @ eta) / N + ALPHA * penalty(w)
    box = [w >= -0.1, w <= 0.3] if name == "bounds" else []
    best = cp.Problem(cp.Minimize(objective), box).solve(cp.CLARABEL)
    for layout in np.asarray, np.asfortranarray, sparse.csr_matrix, sparse.csc_matrix:
        for tol in 0.5, 1e-2, 1e-10:
            model = fit(layout(X), Y, ROWS, ties=ties, tol=tol, **params)
            w.value = model.coef_
            assert model.objective_ == pytest.approx(objective.value, abs=1e-12)
            assert -1e-7 < model.objective_ - best <= model.dual_gap_ + 1e-7
            assert model.dual_gap_ <= tol * model.objective_


@both_rules
@pytest.mark.parametrize(("n", "p"), [(80, 400), (300, 60)])
@pytest.mark.parametrize("cache_size", [0, 100])
def test_large_supports_meet_the_optimality_conditions(n, p, ties, cache_size):
    X, y = survival_problem(n, p, n_times=40)
    model = fit(X, y, alpha=0.01, ties=ties, solver_options={"cache_size": cache_size})
    slopes = X.T @ PartialLikelihood(y, ties=ties).gradient(X @ model.coef_) / n / 0.01
    is_active = model.coef_ != 0
    assert is_active.sum() > 30
    assert_allclose(slopes[is_active], -np.sign(model.coef_[is_active]), atol=1e-5)
    assert np.abs(slopes).max() < 1 + 1e-5


@pytest.mark.parametrize("solver", ["accelerated", "async", "partitioned", "psca"])
def test_the_papers_methods_reach_the_same_model(solver):
    model = fit(rows=ROWS, ties="efron", solver=solver, tol=1e-7)
    assert_allclose(model.coef_, fit(rows=ROWS, ties="efron").coef_, atol=1e-5)


@pytest.mark.parametrize(("penalty", "bend", "concavity"), [("mcp", 0, 3), ("scad", 1, 3.7)])
def test_a_concave_penalty_ends_at_a_stationary_point(penalty, bend, concavity):
    w = fit(penalty=penalty, alpha=0.1, tol=1e-10).coef_
    slopes = X.T @ PartialLikelihood(Y).gradient(X @ w) / N
    limits = np.clip((concavity * 0.1 - np.abs(w)) / (concavity - bend), 0, 0.1)
    assert 0 < np.count_nonzero(w) < P
    assert_allclose(slopes[w != 0], -(limits * np.sign(w))[w != 0], atol=1e-8)
    assert np.abs(slopes[w == 0]).max() <= 0.1


def test_every_form_of_y_gives_one_model():
    times, events = Y[:, 0], Y[:, 1] == 1
    forms = [
        np.rec.fromarrays([events, times], names="dead,days"),
        np.rec.fromarrays([times.astype(int), events], names="days,dead"),
        np.rec.fromarrays([events.astype(int), times], names="dead,days"),
        pd.DataFrame({"days": times, "dead": events}),
        Y.astype(int).tolist(),
    ]
    for y in forms:
        assert_array_equal(fit(y=y).coef_, fit().coef_)


def test_survival_curves_follow_breslows_baseline():
    model, times = fit(rows=ROWS, ties="efron"), np.array([5, -1, 0, 2.5, 11, 100])
    risks, expected = np.exp(X @ model.coef_ + ROWS["offset"]), np.empty((N, len(times)))
    for i, stratum in enumerate(ROWS["strata"]):
        weights = WEIGHTS * (ROWS["strata"] == stratum)
        totals = (Y[:, 0] >= Y[:, :1]) @ (weights * risks)
        jumps = np.divide(weights * Y[:, 1], totals, out=np.zeros(N), where=weights > 0)
        expected[i] = np.exp(-risks[i] * ((Y[:, 0] <= times[:, None]) @ jumps))
    curves = model.predict_survival_function(X, times, ROWS["strata"], ROWS["offset"])
    assert_allclose(curves, expected, rtol=1e-10)


def test_a_curve_needs_a_known_stratum():
    with pytest.raises(ValueError, match="pass strata"):
        fit(rows=ROWS).predict_survival_function(X, [1], offset=0)
    with pytest.raises(ValueError, match="'c' was not seen"):
        fit(rows=ROWS).predict_survival_function(X[:1], [1], ["c"], offset=0)
    with pytest.raises(ValueError, match="without strata"):
        fit().predict_survival_function(X, [1], ROWS["strata"])


def test_concordance_counts_a_small_case_as_by_hand():
    model, y = fit(X[:, :1]), [(1, 1), (2, 1), (2, 0), (2, 1), (3, 0)]
    # Of eight pairs, the first row wins three and ties one, and the fourth wins two.
    assert model.score([[3], [0], [1], [3], [2]], y) == 5.5 / 8
    assert model.score([[0]] * 5, y, offset=[3, 0, 1, 3, 2], strata=[0, 0, 0, 1, 1]) == 3 / 4
    with pytest.raises(ValueError, match="no pair is comparable"):
        model.score([[0], [1]], [(1, 0), (2, 1)])


@both_rules
def test_only_the_order_of_times_and_the_contrasts_of_eta_count(ties):
    model = fit(ties=ties)
    moved = fit(X + 1e6, np.c_[np.exp(Y[:, 0]), Y[:, 1]], {"offset": np.full(N, 1e4)}, ties=ties)
    assert Y[Y[:, 1] == 1, 0].min() == 0
    assert_allclose(moved.coef_, model.coef_, atol=1e-6)
    curves = moved.predict_survival_function(X + 1e6, np.exp([0, 4]), offset=1e4)
    assert_allclose(curves, model.predict_survival_function(X, [0, 4]), atol=1e-6)


def test_an_offset_whose_exponential_overflows_acts_as_strata():
    early = Y[:, 0] < 6
    assert_allclose(
        fit(rows={"offset": 5000 * early}).coef_, fit(rows={"strata": early}).coef_, atol=1e-6
    )


@both_rules
def test_all_times_may_be_tied(ties):
    y = np.c_[np.zeros(N), Y[:, 1]]
    w = fit(y=y, ties=ties, l1_ratio=0).coef_
    slopes = X.T @ PartialLikelihood(y, ties=ties).gradient(X @ w) / N
    assert_allclose(slopes, -ALPHA * w, atol=1e-7)
    assert not fit(y=np.ones((N, 2)), ties=ties).coef_.any()


def test_no_events_is_an_error():
    with pytest.raises(ValueError, match="no events"):
        fit(y=Y * [1, 0])
    with pytest.raises(ValueError, match="no events"):
        fit(rows={"sample_weight": 1 - Y[:, 1]})


@both_rules
@pytest.mark.parametrize("column", [-Y[:, 0], Y[:, 1] == 0], ids=["ordered", "never dies"])
@pytest.mark.parametrize("params", [{"alpha": 0}, {"penalty_weights": [0] + [1] * P}], ids=str)
def test_a_monotone_likelihood_is_named_unless_a_penalty_holds_it(column, params, ties):
    with pytest.warns(ConvergenceWarning, match="no minimum exists"):
        assert np.isfinite(fit(np.c_[column, X], ties=ties, tol=1e-4, **params).coef_).all()
    assert fit(np.c_[column, X], ties=ties).converged_


def test_a_nearly_saturated_fit_never_steps_uphill():
    own = {"ties": "breslow", "l1_ratio": 0.99}
    shape = {"pattern": "constant column", "density": 0.15, "x_scale": 1e12, "decades": 6}
    problem = Problem("ParallelCDCox", 16, 365, 837, **shape, strength=1e-3, own=own)
    model = fit(sparse.csc_matrix(problem.data[0]), problem.data[1], **problem.parameters, tol=0.01)
    assert np.diff(model.history_["objective"]).max() < 1e-9


def test_an_unpenalised_feature_that_the_strata_absorb_changes_nothing():
    extended = np.c_[ROWS["strata"] == "a", np.ones(N), X]
    model = fit(extended, Y, ROWS, penalty_weights=[0, 0] + [1] * P)
    assert_allclose(model.coef_, [0, 0, *fit(rows=ROWS).coef_], atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[:, 0]}, "two columns"),
        ({"y": Y[:, ::-1]}, "event is 0 or 1; row"),
        ({"y": Y - [1, 0]}, "time in y must not be negative"),
        ({"y": Y * [np.nan, 1]}, "time in y contains NaN"),
        ({"y": np.rec.fromarrays([*Y.T, *Y.T])}, "got the fields"),
        ({"rows": {"strata": [0, 1]}}, "one label for each sample"),
        ({"rows": {"strata": [np.nan] + [1] * (N - 1)}}, "missing labels"),
        ({"rows": {"strata": [None] + ["a"] * (N - 1)}}, "missing labels"),
        ({"fit_intercept": True}, "has no intercept"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**arguments)


@both_rules
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
def test_a_search_by_deviance_takes_the_difference_of_two_likelihoods(ties, layout):
    alphas, folds = [0.2, 0.05, 0.01], list(KFold(3).split(X))
    cox = ParallelCDCox(ties=ties, standardize=True, tol=1e-12)
    search = PathCV(cox, values=alphas, cv=folds, scoring="neg_deviance").fit(layout(X), Y, **ROWS)

    def deviance(w, rows):
        weights, offset, strata = (values[rows] for values in ROWS.values())
        truth = PartialLikelihood(Y[rows], weights, strata, ties)
        return 2 * (truth.value(X[rows] @ w + offset) - truth.value(Y[rows] @ [-100, 50]))

    for j, alpha in enumerate(alphas):
        model = clone(cox).set_params(alpha=alpha)
        for k, (train, test) in enumerate(folds):
            w = model.fit(X[train], Y[train], **{key: v[train] for key, v in ROWS.items()}).coef_
            expected = (deviance(w, train) - deviance(w, ...)) / ROWS["sample_weight"][test].sum()
            assert search.cv_results_[f"split{k}_test_score"][j] == pytest.approx(expected, 1e-5)
        assert_allclose(search.path_[1][:, j], model.fit(X, Y, **ROWS).coef_, atol=1e-5)
    assert not search.path_[2].any()


def survival_at_five(model, X, y, sample_weight, offset, strata):
    return model.predict_survival_function(X, [5], strata, offset).mean()


@pytest.mark.parametrize("by_curves", [False, True])
def test_a_search_scores_as_a_grid_search_with_routing(by_curves):
    alphas, requests, folds = [0.2, 0.03], dict.fromkeys(ROWS, True), KFold(2)

    class ByCurves(ParallelCDCox):
        def score(self, X, y, sample_weight=None, offset=None, strata=None):
            return survival_at_five(self, X, y, sample_weight, offset, strata)

    with config_context(enable_metadata_routing=True):
        cox = (ByCurves if by_curves else ParallelCDCox)(tol=1e-12)
        cox.set_fit_request(**requests).set_score_request(**requests)
        expected = GridSearchCV(cox, {"alpha": alphas}, cv=folds).fit(X, Y, **ROWS).cv_results_
        searches = [PathCV(cox, values=alphas, cv=folds, scoring="score").fit(X, Y, **ROWS)]
    scoring = survival_at_five if by_curves else "score"
    searches.append(PathCV(ParallelCDCox(tol=1e-12), values=alphas, cv=folds, scoring=scoring))
    searches[1].fit(X, Y, **ROWS)
    for search in searches:
        assert_allclose(search.cv_results_["mean_test_score"], expected["mean_test_score"], 1e-5)


def test_a_fold_without_events_is_named_or_scored():
    censored, events = np.flatnonzero(Y[:, 1] == 0), np.flatnonzero(Y[:, 1])
    with pytest.raises(ValueError, match=r"In fold 0.*no events"):
        PathCV(ParallelCDCox(), cv=[(censored, events)]).fit(X, Y)
    search = PathCV(ParallelCDCox(), cv=[(events, censored)], scoring="neg_deviance").fit(X, Y)
    assert (search.cv_results_["mean_test_score"] < 0).all()


def test_the_plots_draw_a_search_and_its_path():
    from matplotlib import pyplot as plt

    plt.switch_backend("agg")
    search = PathCV(ParallelCDCox(), values=5, scoring="neg_deviance").fit(X, Y, **ROWS)
    curve = CrossValidationDisplay.from_estimator(search).line_.get_ydata()
    assert_allclose(curve[::-1], search.cv_results_["mean_test_score"])
    path = CoefficientPathDisplay.from_estimator(ParallelCDCox(), X, Y, values=5, **ROWS)
    assert_allclose(path.coefs, search.path_[1], atol=1e-8)
    assert path.coefs.any(axis=0).tolist() == [False, True, True, True, True]
    plt.close("all")


class CoxOfOneColumn(ParallelCDCox):
    """scikit-learn's checks give a plain y. It sets the times here, and every row has its event."""

    def _read(self, X, y, sample_weight):
        return super()._read(X, as_outcomes(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, as_outcomes(y), sample_weight)


def as_outcomes(y):
    if y is None:
        return None
    times = np.exp(-np.arcsinh(np.asarray(y).real.astype(float).ravel()))
    return np.c_[np.where(times > 0, times, np.nan), np.ones(len(times))]


@parametrize_with_checks([CoxOfOneColumn(tol=1e-16)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_monotone_likelihood_is_named_although_close_times_slow_its_fit():
    X = np.random.default_rng(0).standard_normal((200, 5))
    with pytest.warns(ConvergenceWarning, match="no minimum"):
        ParallelCDCox(alpha=0).fit(X, np.c_[9 - X[:, 0], np.ones(200)])
