"""The results file, which holds the latest outcome of each case, and the tables made from it."""

import json
from collections.abc import Iterable
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any, NamedTuple

from benchmarks.family import OURS
from benchmarks.tables import markdown_table, verdict

# {family: {"target": [mean, worst], "n_cases": count, "cases": {name: outcome}}}
Results = dict[str, dict[str, Any]]


class Row(NamedTuple):
    """A case's figures. `ratio` is 0 if cdlearn failed, and None if there is nothing to compare."""

    title: str
    ours: dict[str, Any]
    peer_name: str
    peer: dict[str, Any]
    ratio: float | None
    streaming: float | None

    @property
    def is_bound(self) -> bool:
        """Whether no peer was accurate, so that the true ratio is higher."""
        return self.peer.get("status") == "short"

    def cells(self) -> list[str]:
        """Return the row as text."""
        ratio = "" if self.ratio is None else f"{'>' * self.is_bound}{figure(self.ratio)}x"
        has_passes = self.streaming and "seconds" in self.ours
        passes = f"{self.ours['seconds'] / self.streaming:.0f}" if has_passes else ""
        return [self.title, _seconds(self.ours), self.peer_name, _seconds(self.peer), ratio, passes]


HEADER = ["Case", "cdlearn", "Fastest peer", "Its time", "Ratio", "Passes"]


def read(path: Path) -> Results:
    """Return the saved results, if there are any."""
    return json.loads(path.read_text()) if path.exists() else {}


def write(path: Path, results: Results) -> None:
    """Save the results."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(results, indent=1))


def figure(value: float) -> str:
    """Round to two digits, which is more than a timing can be trusted to."""
    return f"{value:.0f}" if value >= 10 else f"{value:#.2g}".rstrip(".")


def _seconds(standing: dict[str, Any]) -> str:
    status = standing.get("status", "")
    if status == "timed":
        return f"{standing['seconds']:.3g}"
    if status == "short":
        return f">{standing['at_least']:.3g}"
    return f"~{standing['processor_seconds']:.3g}" if status == "searched" else status


def row_of(outcome: dict[str, Any]) -> Row:
    """Hold cdlearn against the fastest peer that was timed beside it."""
    ours = outcome["entrants"].get(OURS, {})
    name, peer, ratio = "", {}, None
    for status, key in (
        ("timed", "seconds"),
        ("searched", "processor_seconds"),
        ("short", "at_least"),
    ):
        peers = {
            n: s for n, s in outcome["entrants"].items() if n != OURS and s["status"] == status
        }
        if peers:
            name, peer = min(peers.items(), key=lambda item: item[1][key])
            if "seconds" in ours and status != "searched":
                ratio = peer[key] / ours["seconds"]
            break
    if ours.get("status") in ("short", "failed"):
        ratio = 0.0
    return Row(outcome["title"], ours, name, peer, ratio, outcome["streaming_seconds"])


def rows_of(family: dict[str, Any]) -> list[Row]:
    """Return a row for each case of a family's results."""
    return [row_of(outcome) for outcome in family["cases"].values()]


class Summary(NamedTuple):
    """Some cases' ratios in brief. The mean is geometric."""

    n_cases: int
    median: float
    mean: float
    worst: float
    n_slower: int


def summarise(ratios: Iterable[float | None]) -> Summary | None:
    """Return the summary of the ratios, if there are any."""
    if not (known := [ratio for ratio in ratios if ratio is not None]):
        return None
    mean = geometric_mean(known) if min(known) > 0 else 0.0
    return Summary(len(known), median(known), mean, min(known), sum(ratio < 1 for ratio in known))


def family_report(name: str, family: dict[str, Any]) -> str:
    """Return a family's table, the settings of its fastest peers, and how it meets its target."""
    rows = rows_of(family)
    cells = [[*row.cells(), _settings(row.ours), _settings(row.peer)] for row in rows]
    errors = dict.fromkeys(f"{outcome['accuracy']:g}" for outcome in family["cases"].values())
    lines = [
        f"## {name}, to an error of {' or '.join(errors)}",
        markdown_table([*HEADER, "Our settings", "Its settings"], cells),
    ]
    if summary := summarise(row.ratio for row in rows):
        mean, worst = (
            f"{figure(value)}x (target {target:g}x, {verdict(value >= target)})"
            for value, target in zip((summary.mean, summary.worst), family["target"], strict=True)
        )
        cases = f"{summary.n_cases} of {family['n_cases']} cases"
        lines.append(f"On {cases}: median {figure(summary.median)}x, mean {mean}, worst {worst}.")
    return "\n\n".join(lines) + "\n"


def _settings(standing: dict[str, Any]) -> str:
    threads = {"threads": standing["n_threads"]} if "n_threads" in standing else {}
    return " ".join(
        f"{key}={value}" for key, value in (standing.get("options", {}) | threads).items()
    )
