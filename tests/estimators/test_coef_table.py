"""`coef_table` against R's stored answers, closed forms and simulation."""

import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.optimize import LinearConstraint
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from cdlearn import ParallelCDCox, ParallelCDGLM, ParallelCDLogisticRegression, PathCV
from cdlearn._solvers.inference import basis
from tests.support.data import real_data
from tests.support.reference import reference

R = reference("glm")
DATA = pd.DataFrame(R["data"])
X = DATA[["a", "b", "north"]].to_numpy()
OUTCOMES = np.column_stack([DATA.amount + np.arange(120) * 1e-5, DATA.flag])
TARGETS = {"gaussian": DATA.level, "poisson": DATA["count"], "gamma": DATA.amount}
TARGETS |= {"logistic": DATA.flag, "cox": OUTCOMES}
COVS = {"model": {}, "robust": {"cov": "robust"}}
COVS["cluster"] = {"cov": "cluster", "clusters": DATA.firm}
every_family = pytest.mark.parametrize("family", TARGETS)


def unpenalised(family, **params):
    params = {"alpha": 0, "n_jobs": 1} | params
    if family in ("logistic", "cox"):
        return (ParallelCDCox if family == "cox" else ParallelCDLogisticRegression)(**params)
    return ParallelCDGLM(family=family, **params)


def table_of(model, X, y, cov="model", **per_row):
    return model.fit(X, y, **per_row).coef_table(X, y, **per_row, **COVS[cov])


def as_in_r(name):
    """R's case, and our model and its arguments."""
    case = R["cases"][name]
    params = {"drop_first": True} if "zone" in case["columns"] else {}
    arguments = {"X": DATA[case["columns"]], "y": DATA[case["y"]]}
    arguments["sample_weight"] = DATA[case["weights"]] if case["weights"] else None
    arguments["offset"] = np.log(DATA.exposure) if case["offset"] else None
    return case, unpenalised(case["family"], fit_intercept=case["intercept"], **params), arguments


@pytest.mark.parametrize("name", R["cases"])
def test_tables_match_r(name):
    case, model, arguments = as_in_r(name)
    model.fit(**arguments)
    for cov, options in COVS.items():
        table = model.coef_table(**arguments, **options, level=0.9)
        assert_allclose(table.coef, case["coef"], rtol=1e-8)
        assert_allclose(table.se, case[cov], rtol=1e-8)
        is_student = cov == "model" and case["family"] not in ("poisson", "logistic")
        law = stats.t(case["df"]) if is_student else stats.norm
        limits = case["coef"] + np.outer(law.interval(0.9), case[cov])
        assert_allclose(table[["lower", "upper"]].T, limits, rtol=1e-6)
        assert_allclose(table.p_value, 2 * law.sf(np.abs(case["coef"] / case[cov])), rtol=1e-6)
        if cov == "model":
            assert_allclose(table[["z", "p_value"]].T, [case["z"], case["p_value"]], rtol=1e-6)
    assert list(table) == ["coef", "se", "z", "p_value", "lower", "upper"]
    assert list(table.index) == ["intercept"] * case["intercept"] + list(model.coef_names_)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_a_factor_with_all_its_levels_loses_the_last(container):
    case, model, arguments = as_in_r("all_levels")
    table = table_of(model, **arguments | {"X": container(DATA[["zone", "a"]])})
    assert list(table.index) == ["intercept", "zone_east", "zone_north", "zone_south", "a"]
    assert_allclose(table[["coef", "se"]].T, [case["coef"], case["model"]], rtol=1e-8)


@every_family
@pytest.mark.parametrize("cov", ["model", "cluster"])
def test_categories_have_the_table_of_their_indicators(family, cov):
    frame = DATA[["zone", "b"]].assign(b=DATA.b + 1e4, size=DATA.weight.astype("category"))
    indicators = [pd.get_dummies(frame[[name]], dtype=float) for name in ("zone", "size")]
    plain = pd.concat([indicators[0], frame.b, indicators[1]], axis=1)
    tables = (table_of(unpenalised(family), Z, TARGETS[family], cov) for Z in (frame, plain))
    pd.testing.assert_frame_equal(*tables, rtol=1e-7)


@pytest.mark.parametrize("name", ["filip", "longley", "noint1", "pontius", "wampler4"])
def test_nist_certified_errors_hold_to_six_digits(name):
    keys = ("X", "y", "certified", "certified_sd", "fit_intercept")
    X, y, coef, errors, fit_intercept = (real_data("nist_strd")[f"{name}_{key}"] for key in keys)
    table = table_of(unpenalised("gaussian", fit_intercept=bool(fit_intercept)), X, y)
    assert_allclose(table.coef.tail(len(coef)), coef, rtol=1e-6)
    assert_allclose(table.se, errors, rtol=1e-6)


def test_cox_errors_are_those_of_explicit_risk_sets():
    times, events = OUTCOMES.T
    strata = DATA.east.to_numpy()
    model = unpenalised("cox").fit(X, OUTCOMES, strata=strata)
    tables = {c: model.coef_table(X, OUTCOMES, strata=strata, **o) for c, o in COVS.items()}
    risks = np.exp(X @ tables["model"].coef.to_numpy())
    information, scores = np.zeros((3, 3)), np.zeros(X.shape)
    for i in np.flatnonzero(events):
        shares = risks * (times >= times[i]) * (strata == strata[i])
        shares /= shares.sum()
        centred = X - shares @ X
        information += centred.T * shares @ centred
        scores -= shares[:, None] * centred
        scores[i] += centred[i]
    assert_allclose(scores.sum(axis=0), 0, atol=1e-9)
    inverse = np.linalg.inv(information)
    changes = pd.DataFrame(scores @ inverse)
    assert_allclose(tables["model"].se ** 2, inverse.diagonal())
    assert_allclose(tables["robust"].se ** 2, (changes**2).sum())
    assert_allclose(tables["cluster"].se ** 2, (changes.groupby(DATA.firm).sum() ** 2).sum())
    assert list(tables["model"].index) == ["x0", "x1", "x2"]


def test_cox_aliases_what_strata_or_the_baseline_absorb():
    columns = ["a", "east", "north", "south"]
    table = table_of(unpenalised("cox"), DATA[columns], OUTCOMES, strata=DATA.east)
    reduced = table_of(unpenalised("cox"), DATA[["a", "north"]], OUTCOMES, strata=DATA.east)
    assert_allclose(table, reduced.reindex(columns), rtol=1e-7)


@every_family
@pytest.mark.parametrize("cov", ["model", "cluster"])
def test_storage_and_settings_of_the_fit_change_nothing(family, cov, monkeypatch):
    y = TARGETS[family]
    expected = table_of(unpenalised(family), X, y, cov)
    monkeypatch.setattr(basis, "BLOCK_VALUES", 2 * len(X))
    for store in (np.asfortranarray, sparse.csr_array, sparse.csc_matrix):
        assert_allclose(table_of(unpenalised(family), store(X), y, cov), expected, rtol=1e-7)
    unweighted = {"alpha": 1, "penalty_weights": np.zeros(3)}
    for params in ({"tol": 0.1}, {"standardize": True}, {"groups": [1, 0, 1]}, unweighted):
        assert_allclose(table_of(unpenalised(family, **params), X, y, cov), expected, rtol=1e-7)


@every_family
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_units_means_and_empty_columns_change_nothing(family, store):
    y, units = TARGETS[family], np.array([1e-9, 1, 1e9])
    expected = table_of(unpenalised(family), X, y).tail(3)[["coef", "se"]]
    moved = X * units + [0, 1e8, 0]
    moved = np.column_stack([moved, np.zeros(120), np.full(120, 0.1), X[:, 1] + 1e8])
    table = table_of(unpenalised(family), store(moved), y).tail(6)
    assert_allclose(table[:3][["coef", "se"]] * units[:, None], expected, rtol=1e-6)
    assert table[3:].isna().all(axis=None)


@every_family
@pytest.mark.parametrize("cov", ["model", "robust"])
def test_nearly_collinear_columns_keep_their_digits(family, cov):
    """The highest power's row does not depend on the origin of the year."""
    powers = [(np.arange(120.0)[:, None] % 21 + first) ** [1, 2, 3] for first in (-10, 2000)]
    centred, raw = (table_of(unpenalised(family), Z, TARGETS[family], cov) for Z in powers)
    assert_allclose(raw.iloc[-1], centred.iloc[-1], rtol=1e-6)


@every_family
@pytest.mark.parametrize("cov", COVS)
def test_rows_of_no_weight_are_deleted(family, cov):
    y, weights = np.asarray(TARGETS[family]), (DATA.weight * (DATA.firm > 3)).to_numpy()
    table = table_of(unpenalised(family), X, y, cov, sample_weight=weights)
    kept = weights > 0
    rest = X[kept], y[kept], weights[kept]
    clusters = DATA.firm[kept] if cov == "cluster" else None
    expected = unpenalised(family).fit(*rest).coef_table(*rest, cov=cov, clusters=clusters)
    assert_allclose(table, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("family", "cov"),
    [*((f, "model") for f in ("poisson", "logistic", "cox")), *((f, "cluster") for f in TARGETS)],
)
@pytest.mark.parametrize("counts", [DATA.weight.to_numpy(int), np.full(120, 3)])
def test_where_integer_weights_equal_repeated_rows(family, cov, counts):
    y, rows = np.asarray(TARGETS[family]), np.repeat(np.arange(120), counts)
    clusters = DATA.firm[rows] if cov == "cluster" else None
    model = unpenalised(family).fit(X[rows], y[rows])
    expected = model.coef_table(X[rows], y[rows], cov=cov, clusters=clusters)
    assert_allclose(table_of(model, X, y, cov, sample_weight=counts), expected, rtol=1e-7)


@every_family
def test_an_offset_column_and_an_excluded_one_are_not_estimated(family):
    y, offset = TARGETS[family], np.log(DATA.exposure)
    expected = table_of(unpenalised(family), DATA[["a", "b"]], y, offset=offset)
    model = unpenalised(family, offset_column="known", penalty_weights={"north": np.inf})
    table = table_of(model, DATA.assign(known=offset)[["known", "a", "north", "b"]], y)
    assert_allclose(table.loc[expected.index], expected, rtol=1e-7)
    assert_allclose(table.loc[["known", "north"]], [[1] + [np.nan] * 5, [0] + [np.nan] * 5])


def test_class_weights_need_a_sandwich():
    model = unpenalised("logistic", class_weight={0: 1, 1: 3})
    with pytest.raises(ValueError, match="cov='robust'"):
        table_of(model, X, DATA.flag)
    weights = 1 + 2 * DATA.flag
    expected = table_of(unpenalised("logistic"), X, DATA.flag, "robust", sample_weight=weights)
    assert_allclose(table_of(model, X, DATA.flag, "robust"), expected, rtol=1e-7)


def test_a_perfect_fit_has_a_table():
    y = X @ [1, 2, 3] + 4
    table = table_of(unpenalised("gaussian"), X, y)
    assert_allclose(table[["coef", "se"]].T, [[4, 1, 2, 3], [0] * 4], atol=1e-12)
    for cov in ("model", "robust"):
        table = table_of(unpenalised("gaussian"), X[:3, :2], DATA.level[:3], cov)
        assert table.coef.notna().all()
        assert table.se.isna().all()


@every_family
def test_other_data_are_refused_and_the_model_is_untouched(family):
    y = np.asarray(TARGETS[family])
    model = unpenalised(family).fit(X, y)
    saved = pickle.dumps(model)
    others = [(X[:100], y[:100]), (X, y[::-1]), (X[:, ::-1], y), (X, y, DATA.weight)]
    for other in [*others, (X, y, None, DATA.exposure)]:
        with pytest.raises(ValueError, match="the data that fit was given"):
            model.coef_table(*other)
    with pytest.raises(ValueError, match="2 features"):
        model.coef_table(X[:, :2], y)
    assert pickle.dumps(model) == saved
    with pytest.raises(ValueError, match="the data that fit was given"):
        model.set_params(alpha=0.05).fit(X, y).set_params(alpha=0).coef_table(X, y)


def test_an_unconverged_fit_warns_and_gives_the_optimum():
    case, model, arguments = as_in_r("gamma_weights")
    with pytest.warns(ConvergenceWarning):
        model.set_params(max_iter=1, solver="plain", tol=1e-12).fit(**arguments)
    with pytest.warns(ConvergenceWarning, match="not of coef_"):
        assert_allclose(model.coef_table(**arguments).coef, case["coef"], rtol=1e-8)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("family", ["poisson", "logistic", "cox"])
@pytest.mark.parametrize("max_iter", [1, 1000])
def test_separation_is_refused_by_name(family, max_iter):
    is_zero = DATA["count" if family == "poisson" else "flag"] == 0
    frame = DATA[["a", "b"]].assign(rare=1.0 * (is_zero & (DATA.firm < 9)))
    with pytest.raises(ValueError, match="because of 'rare', so"):
        table_of(unpenalised(family, max_iter=max_iter), frame, TARGETS[family])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_complete_separation_is_refused():
    with pytest.raises(ValueError, match="no maximum"):
        table_of(unpenalised("logistic"), X, X[:, 0] > 0)
    with pytest.raises(ValueError, match="no maximum"):
        table_of(unpenalised("cox"), -np.argsort(np.argsort(OUTCOMES[:, :1], 0), 0), OUTCOMES)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (ParallelCDGLM(), DATA.level, r"a penalty \(alpha=0.01\).*alpha=0"),
        (ParallelCDCox(l1_ratio=0), OUTCOMES, "a penalty"),
        (unpenalised("gaussian", bounds=(0, None)), DATA.level, "has bounds"),
        (
            unpenalised("logistic", constraints=LinearConstraint([1, 1, 1], 0, 0)),
            DATA.flag,
            "has c",
        ),
        (unpenalised("logistic", prune=0.1), DATA.flag, "has prune"),
        (unpenalised("huber"), DATA.level, "no likelihood"),
        (unpenalised("gaussian"), DATA[["level", "cost"]], "each target"),
        (unpenalised("logistic", multi_class="multinomial"), DATA.weight, "reference class"),
        (unpenalised("gaussian", solver_options={"cache_size": 5e-4}), DATA.level, "at most 2"),
        (PathCV(ParallelCDGLM(), values=[0.1, 0.01], cv=2), DATA.level, "alpha=0"),
    ],
)
def test_models_without_a_valid_table_are_refused(model, y, message):
    model = clone(model).fit(X, y)
    with pytest.raises(ValueError, match=message):
        model.coef_table(X, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": "HC3"}, "cov"),
        ({"level": 95}, "level"),
        ({"cov": "cluster"}, "needs clusters"),
        ({"clusters": DATA.firm}, "no effect"),
        ({"cov": "cluster", "clusters": DATA.firm[1:]}, "one label for each"),
        ({"cov": "cluster", "clusters": DATA.firm.where(DATA.a > 0)}, "missing"),
        ({"cov": "cluster", "clusters": ["all"] * 120}, "several clusters"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        unpenalised("gaussian").fit(X, DATA.level).coef_table(X, DATA.level, **options)


def test_few_clusters_warn():
    model = unpenalised("gaussian").fit(X, DATA.level)
    with pytest.warns(UserWarning, match="only 3 clusters"):
        model.coef_table(X, DATA.level, cov="cluster", clusters=DATA.zone)


def test_it_needs_a_fit_and_pandas(monkeypatch):
    with pytest.raises(NotFittedError):
        unpenalised("gaussian").coef_table(X, DATA.level)
    model = unpenalised("gaussian").fit(X, X[:, 0] ** 2)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        model.coef_table(X, X[:, 0] ** 2)


def draw(scenario, rng, n=600):
    """X, y and the true slopes. A cluster is three consecutive rows."""
    slopes = np.array([0.4, -0.3, 0.2, 0, 0, 0])
    size = 3 if scenario == "clustered" else 1
    X = rng.normal(size=(n // size, 6)).repeat(size, axis=0)
    eta = X @ slopes
    targets = {
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(3, np.exp(eta) / 3),
        "logistic": lambda: eta + rng.logistic(size=n) > 0,
        "cox": lambda: _censored(rng.exponential(np.exp(-eta)), rng.exponential(2, n)),
        "heteroscedastic": lambda: eta + (X**2).sum(axis=1) * rng.normal(size=n),
        "clustered": lambda: eta + rng.normal(size=n // 3).repeat(3) + rng.normal(size=n) / 2,
    }
    return X, targets[scenario](), slopes


def _censored(times, ends):
    return np.column_stack([np.minimum(times, ends), times < ends])


def coverage(scenario, cov, n_draws):
    rng, hits = np.random.default_rng(0), []
    model = unpenalised(scenario if scenario in TARGETS else "gaussian")
    for _ in range(n_draws):
        X, y, slopes = draw(scenario, rng)
        clusters = np.arange(len(X)) // 3 if cov == "cluster" else None
        table = model.fit(X, y).coef_table(X, y, cov=cov, clusters=clusters).to_numpy()[-6:]
        hits.append((table[:, 4] < slopes) & (slopes < table[:, 5]))
    return np.mean(hits)


@pytest.mark.parametrize("scenario", ["poisson", "gamma", "logistic", "cox"])
def test_model_intervals_cover(scenario):
    assert 0.93 <= coverage(scenario, "model", 200) <= 0.97


@pytest.mark.parametrize(
    ("scenario", "cov"), [("heteroscedastic", "robust"), ("clustered", "cluster")]
)
def test_sandwiches_cover_where_the_model_does_not(scenario, cov):
    assert 0.93 <= coverage(scenario, cov, 300) <= 0.97
    assert coverage(scenario, "model", 100) < 0.93
