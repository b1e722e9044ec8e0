"""PSCA at the sizes of its paper, with 40 coordinates for each of 1 and 32 processors."""

from benchmarks.papers.razaviyayn import KnownLasso
from benchmarks.tables import markdown_table, publish

SIZES = ((2000, 10_000, 200), (1000, 100_000, 40))  # rows, columns, most epochs of PSCA
N_INFORMATIVE = 100
METHODS = {
    **{
        f"{size}, {sampling}": {"solver": "psca", "batch_size": size, "sampling": sampling}
        for size in (40, 1280)
        for sampling in ("cyclic", "uniform")
    },
    'solver="auto"': {"max_iter": 100_000},
}


def _column(n: int, p: int, most_epochs: int) -> list[str]:
    problem, cells = KnownLasso.draw(n, p, N_INFORMATIVE), []
    for settings in METHODS.values():
        run, seconds = problem.solve(**{"max_iter": most_epochs, **settings})
        shortfall = f", error {run.error[-1]:.2g}" if run.failure else ""
        cells.append(f"{run} in {seconds:.2g} s{shortfall}")
    return cells


def reproduce(runs: int) -> None:
    """Print the table. Each fit is long, so there is one whatever `runs` says."""
    rows = list(zip(METHODS, *(_column(*size) for size in SIZES), strict=True))
    publish(
        "razaviyayn_large",
        "## PSCA with line search at its paper's sizes: epochs and seconds of one run",
        markdown_table(["batch_size, sampling", *(f"{n:,} x {p:,}" for n, p, _ in SIZES)], rows),
    )
