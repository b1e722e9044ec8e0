"""The harness's own logic, on made-up entrants whose error and time are known formulas."""

import math
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.metrics import log_loss, mean_tweedie_deviance

from benchmarks import generated, penalised, report, threads
from benchmarks.families import all_families, many_outputs, svm
from benchmarks.family import (
    OURS,
    AbsentError,
    Case,
    Dataset,
    Entrant,
    Family,
    Problem,
    construct,
    estimator,
)
from benchmarks.papers import vu_condat
from benchmarks.papers.comparison import Run, median_run
from benchmarks.papers.fercoq_bianchi import DISC, blurred_images, two_classes
from benchmarks.race import contenders, standing, time_in_turn
from benchmarks.runners import Workers
from benchmarks.search import Search
from benchmarks.timing import Timed
from benchmarks.trials import TrialLog

PROBLEM = Problem(Dataset(np.eye(2), np.array([1.0, 3.0]), real=False))


def scripted(name, error, seconds, options=({},), **settings):
    """An entrant whose fit returns its objective, 1 + error(tol), after `seconds`."""

    def fit(tol, boost=1, n_threads=1):
        return seconds / boost / n_threads, seconds / boost, 1 + error(tol)

    return Entrant(name, fit, options=lambda problem: options, **settings)


class ScriptedWorkers:
    def __init__(self, version):
        self.version, self.n_fits = lambda entrant: version, 0

    def fit(self, entrant, problem, options, n_threads, timeout):
        self.n_fits += 1
        timed = entrant.fit(**options)
        if timed[1] > timeout:
            raise TimeoutError
        return timed


def searched(folder, *entrants, version="1", redo=False, referee="", **settings):
    case = Case("case", lambda folder: PROBLEM)
    objective = (lambda _, value: [2.0, value]) if referee else (lambda _, value: value)
    family = Family("family", [case], objective, 1e-2 if referee else 1e-6, [], (1, 1), referee)
    log = TrialLog(folder, "case", PROBLEM, redo)
    search = Search(family, case, PROBLEM, entrants, ScriptedWorkers(version), log, **settings)
    search.run()
    return search


def raced(search):
    entries = contenders(search)
    time_in_turn(search, entries, rounds=3)
    standings = {entrant.name: standing(search, entrant, entries) for entrant in search.entrants}
    return {"title": "case", "streaming_seconds": None, "entrants": standings}


def statuses(search):
    return [entrant["status"] for entrant in raced(search)["entrants"].values()]


@pytest.mark.parametrize("first_digits", [1, 6, 15])
def test_each_entrant_gets_its_loosest_accurate_tol(tmp_path, first_digits):
    errors = {
        OURS: lambda tol: tol / 2,
        "strict": lambda tol: tol**2 / 2,
        "lax": lambda tol: 500 * tol,
    }
    search = searched(
        tmp_path, *(scripted(*pair, 1, digits=first_digits) for pair in errors.items())
    )
    assert [search.solved(entrant)[0].digits for entrant in search.entrants] == [6, 3, 9]


def test_a_curve_is_judged_by_its_worst_point_against_the_referees(tmp_path):
    ours, peer = scripted(OURS, lambda tol: tol / 2, 1), scripted("peer", lambda tol: -50 * tol, 1)
    search = searched(tmp_path, ours, peer, referee="peer")
    assert [search.solved(entrant)[0].digits for entrant in (ours, peer)] == [2, 4]


def test_a_peer_enters_with_its_fastest_options(tmp_path):
    peer = scripted("peer", lambda tol: tol / 2, 4, [{"boost": 1}, {"boost": 4}, {"boost": 2}])
    assert raced(searched(tmp_path, peer))["entrants"]["peer"]["seconds"] == 1


@pytest.mark.parametrize("stalled", [OURS, "peer"])
def test_a_fit_that_stalls_above_the_optimum_is_not_accurate(tmp_path, stalled):
    entrants = [
        scripted(name, lambda tol: 1e-4, 0.1)
        if name == stalled
        else scripted(name, lambda tol: tol, 1)
        for name in (OURS, "peer")
    ]
    expected = ["short", "timed"] if stalled == OURS else ["timed", "short"]
    assert statuses(searched(tmp_path, *entrants)) == expected


def test_a_slow_peer_is_stopped_only_if_another_is_far_faster(tmp_path):
    slow, fast = scripted("slow", lambda tol: tol, 100), scripted("fast", lambda tol: tol, 1)
    ours = scripted(OURS, lambda tol: tol, 0.1)
    assert not searched(tmp_path, ours, fast, slow).solved(slow)
    assert report.row_of(raced(searched(tmp_path, ours, slow))).ratio == pytest.approx(1000)


def test_a_peer_that_is_stopped_gives_only_a_bound(tmp_path):
    ours, slow = scripted(OURS, lambda tol: tol, 1), scripted("slow", lambda tol: tol, 100)
    assert report.row_of(raced(searched(tmp_path, ours, slow, limit=20))).cells()[4] == ">20x"


def test_only_peers_that_stand_a_chance_are_timed(tmp_path):
    seconds = {OURS: 9, "fast": 1, "close": 1.2, "slow": 1.9}
    entrants = [scripted(name, lambda tol: tol, time) for name, time in seconds.items()]
    assert statuses(searched(tmp_path, *entrants)) == ["timed", "timed", "timed", "searched"]


def test_a_peer_that_wins_only_with_threads_is_the_fastest(tmp_path):
    ours, serial = scripted(OURS, lambda tol: tol, 1), scripted("serial", lambda tol: tol, 4)
    parallel = scripted("parallel", lambda tol: tol, 12, threads="argument")
    row = report.row_of(raced(searched(tmp_path, ours, serial, parallel, n_threads=4)))
    assert (row.peer_name, row.ratio) == ("parallel", 3)


@pytest.mark.parametrize(("seconds", "ratio"), [(1, 1), (3, 2)])
def test_a_peer_gets_the_use_of_threads_that_suits_it_best(tmp_path, seconds, ratio):
    def fit(tol, n_threads, spins=True):
        return 2 if n_threads == 1 else 12 if spins else seconds, 2, 1 + tol / 2

    peer = Entrant("peer", fit, threads="argument", thread_options=({}, {"spins": False}))
    search = searched(tmp_path, scripted(OURS, abs, 1), peer, n_threads=2)
    assert report.row_of(raced(search)).ratio == ratio


def test_no_family_is_judged_by_cdlearns_own_answer():
    contests = [family.for_case(c) for family in all_families().values() for c in family.cases]
    assert OURS not in {contest.referee for contest in contests}


def test_a_near_miss_is_tried_again_on_threads(tmp_path):
    def fit(tol, n_threads):
        return 1 / n_threads, 1, 1 + 1.5 * tol / n_threads

    entrants = scripted(OURS, abs, 1), Entrant("peer", fit, threads="argument")
    peer = raced(searched(tmp_path, *entrants, n_threads=2))["entrants"]["peer"]
    assert (peer["options"], peer["n_threads"]) == ({"tol": 1e-6}, 2)


@pytest.mark.parametrize(
    ("error", "status", "ratio"), [(AbsentError, "absent", None), (RuntimeError, "failed", 0)]
)
def test_a_missing_estimator_has_no_ratio_and_a_broken_one_loses(tmp_path, error, status, ratio):
    def fit(tol):
        raise error

    row = report.row_of(raced(searched(tmp_path, Entrant(OURS, fit), scripted("peer", abs, 1))))
    assert (row.ours["status"], row.peer["status"], row.ratio) == (status, "timed", ratio)


@pytest.mark.parametrize(("name", "parameters"), [("Nothing", {}), ("DualCDRidge", {"nothing": 1})])
def test_an_unknown_class_or_parameter_is_absent(name, parameters):
    with pytest.raises(AbsentError, match=r"(?i)nothing"):
        construct(f"cdlearn.{name}", **parameters)


@pytest.mark.parametrize("name", [OURS, "peer"])
@pytest.mark.parametrize(
    ("version", "redo", "reused"), [("1", False, True), ("2", False, False), ("1", True, False)]
)
def test_only_an_unchanged_entrants_search_is_reused(tmp_path, name, version, redo, reused):
    entrant = scripted(name, lambda tol: tol, 1)
    searched(tmp_path, entrant)
    assert (searched(tmp_path, entrant, version=version, redo=redo).workers.n_fits == 0) == reused


def test_a_frozen_search_tries_no_new_peer(tmp_path):
    known = scripted("known", lambda tol: tol, 1)
    searched(tmp_path, known)
    again = searched(tmp_path, known, replace(known, name="new"), is_frozen=True)
    assert (again.peers, again.workers.n_fits) == ([known], 0)


def test_a_missing_peer_has_no_version():
    assert Workers().version(Entrant("not-a-package", time.sleep)) is None


def test_a_worker_recovers_from_a_timeout():
    entrant = Entrant("scikit-learn", estimator("sklearn.linear_model.Ridge", fit_intercept=False))
    with closing(Workers()) as workers:
        with pytest.raises(TimeoutError):
            workers.fit(entrant, PROBLEM, {}, 1, timeout=1e-3)
        coef, _ = workers.fit(entrant, PROBLEM, {"alpha": 1}, 1, math.inf).result
    np.testing.assert_allclose(coef, [0.5, 1.5])


def small_data(loss):
    rng = np.random.default_rng(0)
    y = {
        "binomial": rng.choice([-1.0, 1.0], 30),
        "multinomial": np.arange(30.0) % 3,
        "multitask": rng.standard_normal((30, 3)),
        "cox": 1.0 * rng.integers([8, 2], size=(30, 2)),
    }.get(loss, rng.gamma(2, size=30))
    return Dataset(rng.standard_normal((30, 4)), y, real=False)


@pytest.mark.parametrize("loss", ["gaussian", "poisson", "tweedie", "gamma", "multinomial", "cox"])
def test_the_losses_are_the_usual_ones(loss):
    X, y = small_data(loss)[:2]
    eta = X[:, :3] if loss == "multinomial" else X[:, 0]
    if loss == "cox":
        terms = [np.log(np.exp(eta[y[:, 0] >= time]).sum()) for time in y[:, 0]]
        expected = np.mean(y[:, 1] * (terms - eta))
    elif loss == "multinomial":
        expected = log_loss(y, np.exp(eta) / np.exp(eta).sum(axis=1, keepdims=True))
    else:
        power = {"gaussian": 0, "poisson": 1, "tweedie": 1.5, "gamma": 2}[loss]
        expected = mean_tweedie_deviance(y, np.exp(eta) if power else eta, power=power) / 2
    assert penalised.row_losses(loss, y, eta).mean() == pytest.approx(expected)


@pytest.mark.parametrize("loss", ["gaussian", "binomial", "poisson", "tweedie", "gamma", "cox"])
def test_the_top_of_a_path_is_the_steepest_slope_at_the_empty_model(loss):
    data = small_data(loss)

    def mean_loss(coef, intercept):
        return penalised.row_losses(loss, data.y, data.X @ coef + intercept).mean()

    intercept = 0 if loss == "cox" else optimize.brent(lambda b: mean_loss(np.zeros(4), b))
    slopes = optimize.approx_fprime(np.zeros(4), mean_loss, 1e-7, intercept)
    assert penalised.specify(data, loss, 10).top == pytest.approx(np.abs(slopes).max(), rel=1e-4)


@pytest.mark.parametrize("n_threads", [2, 4])
def test_the_serial_share_is_the_work_that_one_thread_does_alone(n_threads):
    share = threads.serial_share(Timed(1 + 9 / n_threads, 10, None), n_threads)
    assert (share, threads.forecast(share)) == pytest.approx((0.1, 6.4))


def test_a_matrix_of_labels_is_judged_as_its_classes_are():
    data, coef = small_data("multinomial"), np.arange(12.0).reshape(3, 4)
    parameters = {"loss": "hinge", "C": 2}
    labels = Problem(data._replace(y=np.eye(3)[data.y.astype(int)]), parameters)
    expected = svm.objective(Problem(data, parameters), (coef, 0))
    assert svm.objective(labels, (sparse.csr_matrix(coef), 0)) == pytest.approx(expected)


def test_a_ridge_search_is_faulted_for_a_wrong_alpha_and_for_wrong_coefficients():
    X, Y = generated.tasks(40, 10, 30)
    problem, alphas = Problem(Dataset(X, Y, real=False)), many_outputs.RIDGE_ALPHAS
    best = RidgeCV(alphas, alpha_per_target=True).fit(X, Y).alpha_

    def error(chosen, fitted):
        model = Ridge(fitted).fit(X, Y)
        return many_outputs.ridge_error(problem, (chosen, model.coef_, model.intercept_, True))

    assert abs(error(best, best)) < 1e-10
    assert min(error(10 * best, 10 * best), error(best, 10 * best)) > 1e-3


def test_a_section_of_the_page_without_results_keeps_its_figures(tmp_path, monkeypatch):
    overview = pytest.importorskip("benchmarks.overview")
    monkeypatch.setattr("benchmarks.tables.RESULTS", tmp_path)
    (tmp_path / "growth.md").write_text("## Title\n\nsaved\n")
    kept = "<!-- threads -->old<!-- end -->"
    page = f"{kept}<!-- cases -->old<!-- end --><!-- growth -->old<!-- end -->"
    page = overview.fill_page(page, {"cases": "new"})
    assert page.startswith(kept)
    assert [page.count(word) for word in ("old", "new", "saved")] == [1, 1, 1]


def test_the_headline_gives_medians_and_the_table_owns_up_to_missing_cases(tmp_path):
    overview = pytest.importorskip("benchmarks.overview")

    def family(*ratios):
        entrants = {r: (scripted(OURS, abs, 1), scripted("peer", abs, r)) for r in ratios}
        return {"cases": {r: raced(searched(tmp_path, *entrants[r], redo=True)) for r in ratios}}

    def cells(table):
        rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]
        return {first: " ".join(rest).strip() for first, *rest in rows[2:]}

    results = {"large_jobs": family(2, 8), "lasso": family(0.5, 4, 1000)}
    assert list(cells(overview.headline(results, [1, 3, 9])).values()) == [
        "scikit-learn 3 3.0x 3.0x 1.0x 0",
        "the fastest peer 5 4.0x 8.0x 0.50x 1",
        "the fastest peer 2 5.0x 4.0x 2.0x 0",
    ]
    families = cells(overview.family_table(results))
    assert families["`lasso`"].startswith("3 of ")
    assert families["`ridge`"].endswith("not run")


def test_a_run_that_falls_short_ranks_last_and_has_no_count():
    slow, short = Run.until(0.1, [0, 50, 60], [1, 0.1, 0.01]), Run.until(0.1, [0, 9], [1, 0.2])
    assert median_run([short, slow, short]) is short
    assert (str(slow), str(short)) == ("50", ">9")


def on_the_disc(l1_ratio, isotropic):
    X, y = blurred_images(1.5)
    alpha = 0.05 * np.abs(X.T @ y).max() / len(y)
    return vu_condat.TotalVariation(X, y, alpha * l1_ratio, alpha * (1 - l1_ratio), DISC, isotropic)


@pytest.mark.parametrize(
    ("problem", "minimum"),  # from Clarabel
    [
        (on_the_disc(0.5, False), 26.034229),
        (on_the_disc(0, True), 22.270345),
        (vu_condat.SupportVectors(*two_classes("Gaussian"), 0.1), 20.642632),
    ],
)
def test_the_full_method_closes_valid_bounds_on_the_minimum(problem, minimum, monkeypatch):
    seen, bounds = [], type(problem).bounds

    def spy(*arguments):
        seen.append(bounds(*arguments))
        return seen[-1]

    monkeypatch.setattr(type(problem), "bounds", spy)
    assert not vu_condat.solve(problem, 1, accuracy=1e-4, max_iter=5000).failure
    assert all(low - 1e-6 <= minimum <= high + 1e-6 for high, low in seen)
