"""Tables in Markdown, aligned so that they also read well in a terminal."""

from collections.abc import Sequence
from pathlib import Path

from benchmarks import RESULTS


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a table, with all columns but the first aligned to the right."""
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]

    def line(cells: Sequence[str]) -> str:
        padded = [cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])]
        return f"| {' | '.join(padded)} |"

    return "\n".join(map(line, [header, rule, *rows]))


def verdict(met: bool) -> str:
    """Say whether a target holds."""
    return "met" if met else "MISSED"


def saved(name: str) -> Path:
    """Return the file that keeps a report."""
    return RESULTS / f"{name}.md"


def save(name: str, *paragraphs: str) -> None:
    """Keep a report in the results folder."""
    RESULTS.mkdir(exist_ok=True)
    saved(name).write_text("\n\n".join(filter(None, paragraphs)) + "\n")


def publish(name: str, *paragraphs: str) -> None:
    """Keep a report, and print it."""
    save(name, *paragraphs)
    print(saved(name).read_text())
