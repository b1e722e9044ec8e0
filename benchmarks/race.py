"""One case, after the search: time cdlearn and the peers that could be fastest, in turn."""

import math
from dataclasses import dataclass, field
from typing import Any

from benchmarks.family import OURS, Entrant, Options
from benchmarks.search import HOPELESS, MARGIN, MAX_DIGITS, Search
from benchmarks.trials import Trial

QUICK_SECONDS = 0.5  # fits under this are cheap enough to get twice the rounds
LONG_SECONDS = 3  # a peer this slow is timed with its best options only


@dataclass
class Entry:
    """An entrant with the settings of one of its trials, on so many threads."""

    entrant: Entrant
    trial: Trial
    n_threads: int
    thread_options: Options = field(default_factory=dict)
    timings: list[float] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        """The best time so far."""
        return min(self.timings, default=math.inf)


def contenders(search: Search) -> list[Entry]:
    """Return ours, and each peer that would be near the leader if its threads scaled perfectly."""
    entries, leader = [], search.leading_seconds()
    for entrant in search.entrants:
        solved, cores = search.solved(entrant), search.cores(entrant)
        for rank, trial in enumerate(solved[:2]):
            is_near = trial.seconds / cores <= MARGIN * leader
            is_runner_up = trial.seconds <= min(
                LONG_SECONDS, max(MARGIN, cores) * solved[0].seconds
            )
            if entrant.name != OURS and not (is_near and (rank == 0 or is_runner_up)):
                continue
            threaded = _for_threads(search, entrant, trial)
            for options in entrant.thread_options:
                entries.append(Entry(entrant, threaded, search.n_threads, options))
            # Threads can also slow a library.
            if cores > 1 and trial.seconds <= MARGIN * leader:
                entries.append(Entry(entrant, trial, 1))
    return entries


def _for_threads(search: Search, entrant: Entrant, trial: Trial) -> Trial:
    """Return a looser trial that only just missed, if there is one: on threads it may suffice."""
    if entrant.threads != "argument" or search.n_threads == 1 or search.family.referee:
        return trial
    looser = [t for t in search.trials(entrant, trial.options) if t.digits == trial.digits - 1]
    is_close = looser and search.error(looser[0].objective) <= 2 * search.family.accuracy
    return looser[0] if is_close else trial


def time_in_turn(search: Search, entries: list[Entry], rounds: int) -> None:
    """Add to the entries' timings. A peer that is well behind after one turn gets no more."""
    is_quick = all(entry.trial.seconds < QUICK_SECONDS for entry in entries)
    for round_ in range(2 * rounds if is_quick else rounds):
        for entry in entries:
            leader = min((e.seconds for e in entries if e.entrant.name != OURS), default=math.inf)
            expected = entry.seconds if round_ else entry.trial.seconds / entry.n_threads
            margin = MARGIN if round_ or entry.n_threads < search.n_threads else HOPELESS
            if entry.entrant.name == OURS or expected <= margin * leader:
                _take_turn(search, entry)


def _take_turn(search: Search, entry: Entry) -> None:
    """Time one accurate fit. Threads may change the iterates, and so call for a tighter `tol`."""
    options = entry.trial.options | entry.thread_options
    for digits in range(entry.trial.digits, min(entry.trial.digits + 2, MAX_DIGITS) + 1):
        entry.trial = entry.trial._replace(digits=digits)
        timeout = search.limit * entry.n_threads
        try:
            seconds, _, objective = search.fit(
                entry.entrant, options, digits, entry.n_threads, timeout
            )
        except (TimeoutError, RuntimeError) as error:
            search.note_fault(entry.entrant, error)
            return
        if search.is_accurate(objective):
            entry.timings.append(seconds)
            return


def standing(search: Search, entrant: Entrant, entries: list[Entry]) -> dict[str, Any]:
    """Describe an entrant's result.

    Its status is "timed"; "searched" if it is accurate but has no time from this run; "short" if
    no fit was accurate; or "absent" or "failed".
    """
    record: dict[str, Any] = {"version": search.workers.version(entrant)}
    thread_options: Options = {}
    timed = [entry for entry in entries if entry.entrant is entrant and entry.timings]
    tried = [search.trials(entrant, options) for options in search.options[entrant.name]]
    if timed:
        entry = min(timed, key=lambda entry: entry.seconds)
        trial, thread_options = entry.trial, entry.thread_options
        record |= {"status": "timed", "seconds": entry.seconds, "n_threads": entry.n_threads}
    elif entrant.name in search.faults and (entrant.name == OURS or not any(tried)):
        return record | {"status": search.faults[entrant.name]}
    elif solved := search.solved(entrant):
        trial = solved[0]
        record["status"] = "searched"
    else:
        longest = [max(trials, key=lambda t: t.seconds) for trials in tried if trials]
        trial = min(longest, key=lambda t: t.seconds)
        cores = search.our_threads if entrant.checkout else search.cores(entrant)
        record |= {"status": "short", "at_least": trial.seconds / cores}
    finished = [t for t in search.trials(entrant, trial.options) if t.objective is not None]
    return record | {
        "options": {"tol": float(f"1e-{trial.digits}"), **trial.options, **thread_options},
        "processor_seconds": trial.seconds,
        "curve": [(t.seconds, min(search.error(t.objective), 1.0)) for t in finished],
    }
