"""The fits tried on one case, kept on disk so that no search is made twice."""

import dataclasses
import hashlib
import json
import platform
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.family import Options, Problem
from benchmarks.timing import arrays_of


class Trial(NamedTuple):
    """One fit at tol = 10 ** -digits, and its processor time. A stopped fit has no objective."""

    entrant: str
    version: str
    options: Options
    digits: int
    seconds: float
    objective: float | list[float] | None


class TrialLog:
    """The trials of one case, on one data set and one kind of machine."""

    def __init__(self, folder: Path, name: str, problem: Problem, redo: bool) -> None:
        self._path = folder / f"{name.replace('/', '_')}-{_digest(problem)}.json"
        self.trials: list[Trial] = []
        if self._path.exists() and not redo:
            self.trials = [Trial(*row) for row in json.loads(self._path.read_text())]

    def add(self, trial: Trial) -> None:
        """Record a trial, in place of any with the same settings."""
        self.trials = [*(row for row in self.trials if row[:4] != trial[:4]), trial]
        self._path.parent.mkdir(parents=True, exist_ok=True)
        draft = self._path.with_suffix(".part")  # an interrupted search must leave a whole file
        draft.write_text(json.dumps(self.trials))
        draft.replace(self._path)


def _describe(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _describe(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        value = float(np.abs(value.ravel("K")[::101]).sum())
    # Rounded, because the last bits of a sum depend on how many threads formed it.
    return f"{value:.8g}" if isinstance(value, float) else value


def _digest(problem: Problem) -> str:
    X, y = problem.data[:2]
    parts = [_describe(part) for part in (*arrays_of(X), y, problem.parameters)]
    return hashlib.sha256(repr((X.shape, parts, platform.machine())).encode()).hexdigest()[:12]
