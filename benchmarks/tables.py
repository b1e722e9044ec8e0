"""Tables in Markdown, aligned so that they also read well in a terminal."""

from collections.abc import Sequence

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


def publish(name: str, *paragraphs: str) -> None:
    """Print a report and keep it as `name`.md in the results folder."""
    text = "\n\n".join(filter(None, paragraphs)) + "\n"
    print(text)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text)
