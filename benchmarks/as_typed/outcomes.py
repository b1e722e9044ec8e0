"""The result of one race, and the file that holds those of a full run."""

import json
from pathlib import Path
from typing import NamedTuple

from benchmarks.tables import saved


class Outcome(NamedTuple):
    """The seconds of both libraries, and the relative excess of our objective over theirs.

    On few cores, scikit-learn's pools of threads can hinder each other. So it is also timed on one.
    """

    model: str
    title: str
    ours: float
    theirs: float
    theirs_on_one_thread: float
    excess: float
    is_worse: bool

    @property
    def ratio(self) -> float:
        """How many times as fast cdlearn is."""
        return self.theirs / self.ours

    @property
    def cautious_ratio(self) -> float:
        """The same against the quicker of scikit-learn's two times."""
        return min(self.theirs, self.theirs_on_one_thread) / self.ours

    def __str__(self) -> str:
        return (
            f"{self.model:<22}{self.title:<52}{1e3 * self.ours:8.1f} ms{1e3 * self.theirs:8.1f} ms"
            f"{self.ratio:8.2f}x{self.cautious_ratio:8.2f}x"
            f"  objective {self.excess:+.0e}{' WORSE' * self.is_worse}"
        )


def _file() -> Path:
    return saved("as_typed").with_suffix(".json")


def save(outcomes: list[Outcome]) -> None:
    """Replace the saved outcomes."""
    _file().write_text(json.dumps([outcome._asdict() for outcome in outcomes], indent=1))


def load() -> list[Outcome]:
    """Return the saved outcomes, if any."""
    return [Outcome(**each) for each in json.loads(_file().read_text())] if _file().exists() else []
