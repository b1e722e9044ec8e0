"""The harness's own logic, on made-up entrants whose error and time are known formulas."""

import math
import time

import numpy as np
import pytest

from benchmarks.datasets import Dataset
from benchmarks.family import OURS, Case, Entrant, Family, Problem, estimator
from benchmarks.papers import vu_condat
from benchmarks.papers.comparison import Run, comparison, median_run
from benchmarks.papers.fercoq_bianchi import DISC, blurred_images, two_classes
from benchmarks.race import Race, fastest_peer
from benchmarks.runners import make_runner
from benchmarks.trials import TrialLog

PROBLEM = Problem(Dataset(np.eye(2), np.array([1.0, 3.0]), real=False))


class Scripted:
    """A runner whose fit returns its objective: 1 + error(tol), after `seconds`."""

    def __init__(self, name, error, seconds, options=({},), version="1"):
        self.entrant = Entrant(name, fit=None, options=lambda problem: options)
        self.version, self.error, self.seconds, self.n_fits = version, error, seconds, 0

    def fit(self, problem, options, timeout):
        self.n_fits += 1
        seconds = self.seconds / options.get("boost", 1)
        if seconds > timeout:
            raise TimeoutError
        return seconds, 1 + self.error(options["tol"])


def race(folder, *runners, redo=False):
    case = Case("case", lambda folder: PROBLEM)
    family = Family("family", [case], lambda problem, value: value, 1e-6, [], (1, 1))
    return Race(family, case, PROBLEM, runners, TrialLog(folder, "case", PROBLEM, redo))


def test_each_entrant_gets_its_loosest_accurate_tol(tmp_path):
    standings = race(
        tmp_path,
        Scripted(OURS, lambda tol: tol / 2, 1),
        Scripted("strict", lambda tol: tol**2 / 2, 2),
        Scripted("lax", lambda tol: 500 * tol, 3),
    ).search()
    digits = {name: standing.trial.digits for name, standing in standings.items()}
    assert digits == {OURS: 6, "strict": 3, "lax": 9}


def test_a_peer_enters_with_its_fastest_options(tmp_path):
    peer = Scripted("peer", lambda tol: tol / 2, 4, [{"boost": 1}, {"boost": 4}, {"boost": 2}])
    assert fastest_peer(race(tmp_path, peer).search()) == 1


@pytest.mark.parametrize(("stalled", "sound"), [(OURS, "peer"), ("peer", OURS)])
def test_a_fit_that_stalls_above_the_optimum_is_not_accurate(tmp_path, stalled, sound):
    standings = race(
        tmp_path, Scripted(stalled, lambda tol: 1e-4, 0.1), Scripted(sound, lambda tol: tol, 1)
    ).search()
    assert not standings[stalled].accurate
    assert standings[sound].accurate


def test_a_slow_peer_is_stopped_only_if_another_is_far_faster(tmp_path):
    slow, fast = Scripted("slow", lambda tol: tol, 100), Scripted("fast", lambda tol: tol, 1)
    ours = Scripted(OURS, lambda tol: tol, 0.1)
    assert not race(tmp_path, ours, slow, fast).search()["slow"].accurate
    assert fastest_peer(race(tmp_path, ours, slow).search()) == 100


def test_only_peers_that_stand_a_chance_are_timed(tmp_path):
    seconds = {OURS: 9, "fast": 1, "close": 1.2, "slow": 3}
    contest = race(tmp_path, *(Scripted(n, lambda tol: tol, s) for n, s in seconds.items()))
    standings = contest.search()
    contest.time(standings, list(seconds), rounds=3)
    assert [len(standings[name].timings) for name in seconds] == [3, 3, 3, 0]


@pytest.mark.parametrize(
    ("name", "version", "redo", "reused"),
    [
        ("peer", "1", False, True),
        ("peer", "2", False, False),
        ("peer", "1", True, False),
        (OURS, "1", False, False),
    ],
)
def test_only_an_unchanged_peers_search_is_reused(tmp_path, name, version, redo, reused):
    race(tmp_path, Scripted(name, lambda tol: tol, 1)).search()
    again = Scripted(name, lambda tol: tol, 1, version=version)
    race(tmp_path, again, redo=redo).search()
    assert (again.n_fits == 0) == reused


def test_a_missing_peer_has_no_version():
    assert make_runner(Entrant("not-a-package", time.sleep)).version is None


def test_a_worker_recovers_from_a_timeout():
    runner = make_runner(Entrant("scikit-learn", estimator("sklearn.linear_model.Ridge")))
    try:
        with pytest.raises(TimeoutError):
            runner.fit(PROBLEM, {}, timeout=1e-3)
        _, (coef, _) = runner.fit(PROBLEM, {"alpha": 1, "fit_intercept": False}, math.inf)
    finally:
        runner.close()
    np.testing.assert_allclose(coef, [0.5, 1.5])


def test_a_run_that_falls_short_ranks_last_and_has_no_count():
    slow, short = Run.until(0.1, [0, 50, 60], [1, 0.1, 0.01]), Run.until(0.1, [0, 9], [1, 0.2])
    assert median_run([short, slow, short]) is short
    table = comparison(["", "a", "b"], {"row": [slow, short]}, [(25, ">5")])
    assert "| 50 (25) | >9 (>5) |" in table
    assert "2.00 to 2.00" in table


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
