"""One case: find each entrant's loosest sufficient `tol`, then time them in turn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from benchmarks.family import OURS, Case, Family, Options, Problem
from benchmarks.runners import Runner
from benchmarks.timing import TURN_SECONDS
from benchmarks.trials import Trial, TrialLog

MAX_DIGITS = 16
HOPELESS = 2  # times the fastest peer: the search gives up
PATIENCE = 5  # seconds before any fit may be stopped
COMPILE_SECONDS = 30
SLOW_SECONDS = 20  # in a slow family: a peer that is inaccurate after this long is given up
LONG_SECONDS = 3  # in a slow family: a peer's fit that is not repeated
FAR_SLOWER = 2  # times the fastest peer: not timed again after the search
MARGIN = 1.5  # times the leader: more than noise explains
QUICK_SECONDS = 0.5  # fits under this are cheap enough to get twice the rounds


@dataclass
class Standing:
    """An entrant's result on a case.

    `trial` is its fastest accurate fit in the search or, if none was accurate, its
    quickest last try. `curve` has (seconds, error) at each `tol` tried with the same options.
    """

    trial: Trial
    accurate: bool
    curve: list[tuple[float, float]]
    timings: list[float] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        """The best interleaved time, or else the time in the search."""
        return min(self.timings, default=self.trial.seconds)


def fastest_peer(standings: dict[str, Standing]) -> float:
    """Return the seconds of the fastest accurate peer; infinity if there is none."""
    peers = [s for name, s in standings.items() if name != OURS and s.accurate]
    timed = [s for s in peers if s.timings]
    return min((s.seconds for s in timed or peers), default=math.inf)


class Race:
    """The entrants of a family on one of its cases."""

    def __init__(
        self,
        family: Family,
        case: Case,
        problem: Problem,
        runners: Sequence[Runner],
        log: TrialLog,
    ) -> None:
        self._family, self._case, self._problem, self._log = family, case, problem, log
        self._options = {r.entrant.name: r.entrant.options(problem) for r in runners}
        self._runners = {r.entrant.name: r for r in runners if self._options[r.entrant.name]}
        self._compiled: list[tuple[str, Options, int]] = []

    @property
    def best(self) -> float:
        """The lowest objective that any fit has reached."""
        objectives = [trial.objective for trial in self._log.trials]
        return min(filter(math.isfinite, objectives), default=math.inf)

    def search(self) -> dict[str, Standing]:
        """Find each entrant's fastest options and loosest `tol` that are accurate."""
        if not self._runners:
            return {}
        self._find_optimum(OURS if OURS in self._runners else next(iter(self._runners)))
        standings: dict[str, Standing] = {}
        judged_against = math.inf
        while self.best < judged_against:  # a new best can unseat an accurate fit
            judged_against, limit = self.best, math.inf
            if self._family.is_slow:
                limit = SLOW_SECONDS
            elif leader := self._leading_peer():
                limit = HOPELESS * leader.seconds
                self._find_optimum(leader.entrant, limit)  # a second opinion
            standings = {
                name: self._search_entrant(name, math.inf if name == OURS else limit)
                for name in self._runners
            }
        return standings

    def time(self, standings: dict[str, Standing], names: list[str], rounds: int) -> None:
        """Time those of `names` that stand a chance, in turn, adding to `timings`."""
        cutoff = FAR_SLOWER * fastest_peer(standings)

        def is_worth_timing(name: str, seconds: float) -> bool:
            is_cheap = seconds < TURN_SECONDS and not self._runners[name].entrant.compiles
            is_long = self._family.is_slow and seconds > LONG_SECONDS
            return name == OURS or (seconds <= cutoff and not is_long) or is_cheap

        running = {
            name: standing
            for name, standing in standings.items()
            if name in names and standing.accurate and is_worth_timing(name, standing.seconds)
        }
        quick = all(standing.seconds < QUICK_SECONDS for standing in running.values())
        for round_ in range(2 * rounds if quick else rounds):
            for name, standing in running.items():
                behind = standing.seconds > MARGIN * fastest_peer(standings)
                if behind and round_ >= 2 and name != OURS:
                    continue
                trial = standing.trial
                seconds, objective = self._fit(name, trial.options, trial.digits)
                if self._error(objective) <= self._family.accuracy:
                    standing.timings.append(seconds)
                    if standing.seconds < trial.seconds:  # the search met a slow moment
                        self._log.add(trial._replace(seconds=standing.seconds))

    def _leading_peer(self) -> Trial | None:
        """Double the time allowed until some peer is accurate, so slow ones cost little."""
        for exponent in range(-10, 10):
            ends = [
                self._search_tol(name, self._options[name][0], 1, 2.0**exponent)
                for name in self._runners
                if name != OURS
            ]
            if accurate := list(filter(self._accurate, ends)):
                return min(accurate, key=lambda trial: trial.seconds)
        return None

    def _find_optimum(self, name: str, limit: float = math.inf) -> None:
        """Tighten `tol` until the objective stands still, well inside the accuracy."""
        options, accuracy = self._options[name][0], self._family.accuracy
        first = min(round(-math.log10(accuracy)) + 2, MAX_DIGITS)
        previous = self._trial(name, options, first, limit)
        for digits in range(first + 2, MAX_DIGITS + 1, 2):
            if math.isinf(previous.objective):
                return
            trial = self._trial(name, options, digits, limit)
            if self._error(previous.objective) <= accuracy / 10:
                return
            previous = trial

    def _search_entrant(self, name: str, limit: float) -> Standing:
        ends: list[Trial] = []
        digits = 1
        for options in self._options[name]:
            ends.append(trial := self._search_tol(name, options, digits, limit))
            if math.isfinite(trial.objective):
                digits = trial.digits  # the next options probably need about the same
            if self._accurate(trial):
                limit = min(limit, trial.seconds)
        accurate = list(filter(self._accurate, ends))
        chosen = min(accurate or ends, key=lambda trial: trial.seconds)
        tried = [t for t in self._log.trials if t[:3] == chosen[:3] and math.isfinite(t.objective)]
        curve = [
            (trial.seconds, self._error(trial.objective))
            for trial in sorted(tried, key=lambda trial: trial.digits)
        ]
        return Standing(chosen, bool(accurate), curve)

    def _search_tol(self, name: str, options: Options, start: int, limit: float) -> Trial:
        """Walk from `start` to the loosest accurate `tol`, or to a miss over `limit`."""
        trial = self._trial(name, options, start, limit)
        if math.isinf(trial.objective) and start > 1:  # stopped, so a looser tol may be accurate
            trial = self._trial(name, options, 1, limit)
        while self._accurate(trial) and trial.digits > 1:
            looser = self._trial(name, options, trial.digits - 1, limit)
            if not self._accurate(looser):
                break
            trial = looser
        while not self._accurate(trial) and trial.digits < MAX_DIGITS:
            if trial.seconds > MARGIN * limit or math.isinf(trial.objective):
                break
            trial = self._trial(name, options, trial.digits + 1, limit)
        return trial

    def _trial(self, name: str, options: Options, digits: int, limit: float = math.inf) -> Trial:
        key = name, self._runners[name].version or "", options, digits
        trial = self._log.find(*key)
        timeout = max(PATIENCE, 2 * MARGIN * limit)
        if trial is None or (math.isinf(trial.objective) and timeout > 3 * trial.seconds):
            result = self._fit(name, options, digits, timeout)
            if result[0] < QUICK_SECONDS and name != OURS:  # it decides who is timed
                result = min(result, self._fit(name, options, digits))
            self._log.add(trial := Trial(*key, *result))
        return trial

    def _fit(
        self, name: str, options: Options, digits: int, timeout: float = math.inf
    ) -> tuple[float, float]:
        """Return seconds and objective; the objective of a stopped fit is infinite."""
        runner = self._runners[name]
        fit = partial(runner.fit, self._problem, {**options, "tol": 10.0**-digits})
        try:
            # A tighter tol can reach code that no earlier fit had to compile.
            if runner.entrant.compiles and (name, options, digits) not in self._compiled:
                fit(timeout + COMPILE_SECONDS)
                self._compiled.append((name, options, digits))
            seconds, model = fit(timeout)
        except TimeoutError:
            return timeout, math.inf
        return seconds, self._family.objective(self._problem, model)

    def _error(self, objective: float) -> float:
        return self._case.error(objective, self.best)

    def _accurate(self, trial: Trial) -> bool:
        return self._error(trial.objective) <= self._family.accuracy
