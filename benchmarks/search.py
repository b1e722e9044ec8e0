"""One case: find the loosest sufficient `tol` of each entrant under each of its options.

Peers are searched on one thread and by processor time, so a busy machine will do.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field

import joblib
import numpy as np

from benchmarks.family import OURS, AbsentError, Case, Entrant, Family, Options, Problem
from benchmarks.runners import Workers
from benchmarks.trials import Trial, TrialLog

MAX_DIGITS = 16
HOPELESS = 2  # times the fastest peer: a peer that uses one core is given up
MARGIN = 1.5  # times the leader: more than noise explains
PATIENCE = 1.5  # seconds before any fit is stopped, since a new worker costs as much


@dataclass
class Search:
    """The entrants of a family on one of its cases.

    Attributes
    ----------
    n_threads : the cores that the entrants will have when they are timed.
    our_threads : those on which cdlearn is searched.
    limit : the processor seconds after which any fit is stopped.
    is_frozen : whether to keep to the peers and options that the log already has.
    faults : for an entrant that is absent or raised an error, why.
    """

    family: Family
    case: Case
    problem: Problem
    entrants: Sequence[Entrant]
    workers: Workers
    log: TrialLog
    n_threads: int = 1
    our_threads: int = 1
    limit: float = math.inf
    is_frozen: bool = False
    faults: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.options = {e.name: self._options(e) for e in self.entrants}
        self.entrants = [e for e in self.entrants if self.options[e.name]]
        peers = [e for e in self.entrants if e.name != OURS]
        self.peers = sorted(peers, key=lambda peer: peer.name != self.case.favourite)
        self.ours = next((e for e in self.entrants if e.name == OURS), None)
        self._objectives: dict[str, float | list[float]] = {}
        self._failed: list[tuple[str, Options]] = []

    @property
    def best(self) -> float:
        """The lowest objective that any fit has reached."""
        values = [t.objective for t in self.log.trials if isinstance(t.objective, float)]
        return min(filter(math.isfinite, values), default=math.inf)

    def error(self, objective: float | list[float] | None) -> float:
        """Return the error of a fit with this objective."""
        if isinstance(objective, list):
            reference = self._reference()
            error = np.abs(np.divide(objective, reference) - 1).max() if reference else math.inf
        else:
            error = math.inf if objective is None else self.case.error(objective, self.best)
        return math.inf if math.isnan(error) else float(error)

    def is_accurate(self, objective: float | list[float] | None) -> bool:
        """Whether a fit with this objective counts as solved."""
        return self.error(objective) <= self.family.accuracy

    def trials(self, entrant: Entrant, options: Options) -> list[Trial]:
        """Return the trials of this version of an entrant, the loosest first."""
        key = entrant.name, self.workers.version(entrant), options
        return sorted((t for t in self.log.trials if t[:3] == key), key=lambda t: t.digits)

    def solved(self, entrant: Entrant) -> list[Trial]:
        """Return the loosest accurate trial under each of its options, the fastest first."""
        loosest = [
            next((t for t in self.trials(entrant, options) if self.is_accurate(t.objective)), None)
            for options in self.options[entrant.name]
        ]
        return sorted(filter(None, loosest), key=lambda trial: trial.seconds)

    def leading_seconds(self) -> float:
        """Return the processor time of the fastest accurate peer; infinity if there is none."""
        return min((t.seconds for peer in self.peers for t in self.solved(peer)), default=math.inf)

    def cores(self, entrant: Entrant) -> int:
        """Return the most that threads could divide an entrant's time by."""
        return 1 if entrant.threads == "one" else self.n_threads

    def run(self, with_ours: bool = True) -> None:
        """Search the peers, and cdlearn too unless it is only to vouch for the optimum."""
        self._find_optimum()
        if self.family.referee and self._reference() is None:
            print(f"  no reference: search {self.family.referee} first", file=sys.stderr)
            self.faults.setdefault(self.family.referee, "failed")
            self.peers = []  # there is nothing to judge them by
            self.entrants = [e for e in self.entrants if e.name == self.family.referee]
            return
        while True:
            judged_against = self.best
            if with_ours and self.ours:
                self._search_entrant(self.ours)
            for peer in self.peers:
                if not (self.is_frozen and self.solved(peer)):
                    self._search_entrant(peer)
            if self.best >= judged_against:  # a new best can unseat an accurate fit
                return

    def fit(
        self, entrant: Entrant, options: Options, digits: int, n_threads: int, timeout: float
    ) -> tuple[float, float, float | list[float]]:
        """Return the seconds, the processor seconds and the objective of a fit."""
        settings = {"tol": 10.0**-digits, **options}
        if entrant.threads == "argument":
            settings["n_threads"] = n_threads
        *cost, model = self.workers.fit(entrant, self.problem, settings, n_threads, timeout)
        # Most libraries give the same model in every turn, and a kernel's objective takes seconds.
        if (key := joblib.hash(model)) not in self._objectives:
            with np.errstate(all="ignore"):
                self._objectives[key] = self.family.objective(self.problem, model)
        return cost[0], cost[1], self._objectives[key]

    def note_fault(self, entrant: Entrant, error: Exception) -> None:
        """Report that a fit raised an error."""
        print(f"  {entrant.name}: {error}", file=sys.stderr, flush=True)
        self.faults[entrant.name] = "absent" if isinstance(error, AbsentError) else "failed"

    def _options(self, entrant: Entrant) -> list[Options]:
        choices = entrant.options(self.problem)
        is_free = entrant.name == OURS or entrant.checkout or not self.is_frozen
        return [options for options in choices if is_free or self.trials(entrant, options)]

    def _tight_run(self, name: str, digits: int) -> float | list[float] | None:
        """Return the objective of the first tight run, which holds for later versions too."""
        runs = (t for t in self.log.trials if t.entrant == name and t.digits >= digits)
        return next((t.objective for t in runs if t.objective is not None), None)

    def _reference(self) -> float | list[float] | None:
        return self._tight_run(self.family.referee, self.family.referee_digits)

    def _find_optimum(self) -> None:
        """Make a tight run of cdlearn or the referee, and ask a peer for a second opinion."""
        name = self.family.referee or OURS
        digits = self.family.referee_digits if self.family.referee else self._accuracy_digits() + 2
        for entrant in self.entrants:
            if entrant.name == name and self._tight_run(name, digits) is None:
                self._trial(entrant, self.options[name][0], digits, self.limit)
        if self.family.referee or self.is_frozen or not self.peers or self.peers[0].checkout:
            return
        peer, is_vouched = self.peers[0], self._tight_run(name, digits) is not None
        options = self.options[peer.name][0]
        for digits in range(self._first_digits(peer), MAX_DIGITS + 1, 2):
            before = self.best
            # Without a tight run of ours, the peer's own time says nothing of the optimum's.
            allowance = self._allowance(peer) if is_vouched else self.limit
            trial = self._trial(peer, options, digits, allowance)
            if trial is None or trial.objective is None or "tol" in options:
                return
            stands_still = before == self.best or self.error(before) <= self.family.accuracy / 10
            if stands_still and self.is_accurate(trial.objective):
                return

    def _accuracy_digits(self) -> int:
        return round(-math.log10(self.family.accuracy))

    def _first_digits(self, entrant: Entrant) -> int:
        return entrant.digits or self._accuracy_digits()

    def _allowance(self, entrant: Entrant) -> float:
        """Return the processor seconds beyond which an entrant cannot be the fastest peer."""
        if entrant.name == OURS:
            return self.limit
        if entrant.checkout:  # the only question is whether it beats this checkout
            ours = self.solved(self.ours) if self.ours else []
            return min([self.limit, *(HOPELESS * self.n_threads * t.seconds for t in ours)])
        cores = self.cores(entrant)
        leader = max(HOPELESS, MARGIN * cores) * self.leading_seconds()
        own = [max(MARGIN, cores) * trial.seconds for trial in self.solved(entrant)]
        return min(self.limit, leader, *own)

    def _search_entrant(self, entrant: Entrant) -> None:
        for options in self.options[entrant.name]:
            while True:
                allowance = self._allowance(entrant)
                digits = self._next_digits(entrant, options, allowance)
                if digits is None or self._trial(entrant, options, digits, allowance) is None:
                    break

    def _next_digits(self, entrant: Entrant, options: Options, allowance: float) -> int | None:
        """Narrow the range between a `tol` that is too loose and one that is accurate or slow."""
        trials = [t for t in self.trials(entrant, options) if not self._is_stale(t, allowance)]
        if not trials:
            return self._likely_digits(entrant)
        if "tol" in options:
            return None
        high = next(
            (t for t in trials if t.objective is None or self.is_accurate(t.objective)), None
        )
        low = next((t for t in reversed(trials) if not high or t.digits < high.digits), None)
        is_solved = high is not None and high.objective is not None
        if low and low.seconds > allowance and not is_solved:
            return None
        floor, ceiling = low.digits if low else -1, high.digits if high else MAX_DIGITS + 1
        if ceiling - floor <= 1:
            return None
        if high and not is_solved:
            return (floor + ceiling) // 2
        # A digit of tol buys from one to two digits of error.
        known = high or trials[-1]
        excess = math.log10(np.clip(self.error(known.objective) / self.family.accuracy, 1e-4, 1e6))
        step = max(1, round(abs(excess) / 2))
        return max(floor + 1, ceiling - step) if high else min(floor + step, MAX_DIGITS)

    def _likely_digits(self, entrant: Entrant) -> int:
        """Return what sufficed under other options, or for an earlier version."""
        earlier = [t for t in self.log.trials if t.entrant == entrant.name]
        enough = [t for t in earlier if self.is_accurate(t.objective) and "tol" not in t.options]
        latest = [t.digits for t in enough if t[:3] == enough[-1][:3]]
        first = self._first_digits(entrant)
        return min([*latest, first] if entrant.name == OURS else latest or [first])

    def _is_stale(self, trial: Trial, allowance: float) -> bool:
        """Whether a fit was stopped far sooner than it would be now."""
        is_final = self.is_frozen and trial.entrant != OURS
        return trial.objective is None and allowance > 2 * trial.seconds and not is_final

    def _trial(
        self, entrant: Entrant, options: Options, digits: int, allowance: float
    ) -> Trial | None:
        """Return the trial from the log, or make it. None means that the fit raised an error."""
        if (entrant.name, options) in self._failed:
            return None
        for trial in self.trials(entrant, options):
            if (trial.digits == digits or "tol" in options) and not self._is_stale(
                trial, allowance
            ):
                return trial
        n_threads = self.our_threads if entrant.name == OURS or entrant.checkout else 1
        timeout = max(PATIENCE, allowance)
        try:
            _, seconds, objective = self.fit(entrant, options, digits, n_threads, timeout)
        except TimeoutError:
            seconds, objective = timeout, None
        except (AbsentError, RuntimeError) as error:
            self.note_fault(entrant, error)
            self._failed.append((entrant.name, options))
            return None
        version = self.workers.version(entrant) or ""
        self.log.add(trial := Trial(entrant.name, version, options, digits, seconds, objective))
        outcome = "stopped" if objective is None else f"error {self.error(objective):.1e}"
        print(
            f"  {entrant.name} {options} 1e-{digits}: {seconds:.3g} s, {outcome}", file=sys.stderr
        )
        return trial
