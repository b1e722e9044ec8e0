"""Grids of plots, saved in the results folder."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib.figure import Figure

from benchmarks import RESULTS


@contextmanager
def panels(name: str, title: str, count: int, columns: int = 4) -> Iterator[list[Any]]:
    """Yield `count` axes, and then save them as `name`.png."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(4.2 * columns, 3.4 * rows + 0.3), layout="constrained")
    figure.suptitle(title)
    yield [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(path := RESULTS / f"{name}.png", dpi=110)
    print(f"Drew {path}")
