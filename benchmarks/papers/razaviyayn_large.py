"""PSCA at the sizes of its paper, with 40 coordinates for each of 1 and 32 processors."""

from benchmarks.papers.razaviyayn import KnownLasso
from benchmarks.tables import markdown_table, publish

SIZES = ((2000, 10_000, 100), (1000, 100_000, 100))  # rows, columns, non-zeros
METHODS = {
    **{
        f"{size}, {sampling}": {"solver": "psca", "batch_size": size, "sampling": sampling}
        for size in (40, 1280)
        for sampling in ("cyclic", "uniform")
    },
    'solver="auto"': {},
}


def _column(n: int, p: int, n_informative: int) -> list[str]:
    problem = KnownLasso.draw(n, p, n_informative)
    results = [problem.solve(**settings) for settings in METHODS.values()]
    return [f"{run} in {seconds:.2f} s" for run, seconds in results]


def reproduce(runs: int) -> None:
    """Print the table. Each fit is long, so there is one whatever `runs` says."""
    rows = list(zip(METHODS, *(_column(*size) for size in SIZES), strict=True))
    publish(
        "razaviyayn_large",
        "## PSCA with line search at its paper's sizes: epochs and seconds of one run",
        markdown_table(["batch_size, sampling", *(f"{n:,} x {p:,}" for n, p, _ in SIZES)], rows),
    )
