"""The fits tried on one case, kept on disk so that peers are searched only once."""

import hashlib
import json
import platform
from pathlib import Path
from typing import NamedTuple

from joblib import cpu_count

from benchmarks.datasets import arrays_of
from benchmarks.family import OURS, Options, Problem


class Trial(NamedTuple):
    """One fit, at tol = 10 ** -digits."""

    entrant: str
    version: str
    options: Options
    digits: int
    seconds: float
    objective: float


class TrialLog:
    """The trials of one case, on one data set and one kind of machine."""

    def __init__(self, folder: Path, name: str, problem: Problem, redo: bool) -> None:
        self._path = folder / f"{name.replace('/', '_')}-{_digest(problem)}.json"
        self.trials: list[Trial] = []
        if self._path.exists() and not redo:
            self.trials = [Trial(*row) for row in json.loads(self._path.read_text())]

    def find(self, entrant: str, version: str, options: Options, digits: int) -> Trial | None:
        """Return that trial, if it has been made."""
        key = entrant, version, json.loads(json.dumps(options)), digits
        return next((trial for trial in self.trials if trial[:4] == key), None)

    def add(self, trial: Trial) -> None:
        """Record a trial. Ours stay off the disk: our code changes between runs."""
        self.trials = [*(row for row in self.trials if row[:4] != trial[:4]), trial]
        if trial.entrant != OURS:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.write_text(json.dumps([row for row in self.trials if row.entrant != OURS]))


def _digest(problem: Problem) -> str:
    X, y, _ = problem.data
    # Rounded, because the last bits of a sum depend on how many threads formed it.
    numbers = [array[::101].sum() for array in (*arrays_of(X), y)]
    numbers += problem.parameters.values()
    rounded = [f"{x:.9g}" if isinstance(x, float) else str(x) for x in numbers]
    described = (
        X.shape,
        rounded,
        list(problem.parameters),
        platform.machine(),
        cpu_count(),
    )
    return hashlib.sha256(repr(described).encode()).hexdigest()[:12]
