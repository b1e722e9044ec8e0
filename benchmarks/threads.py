"""What more threads gain, beside what an ideal parallel loop gains at the same time."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from cdlearn._kernels.threads import yardstick
from joblib import cpu_count
from sklearn.exceptions import ConvergenceWarning

from benchmarks import datasets
from benchmarks.cli import make_parser, positive_int
from benchmarks.families.lasso import LASSO, alpha_max
from benchmarks.tables import markdown_table, publish, verdict
from benchmarks.timing import interleave
from cdlearn import ParallelCDLasso
from cdlearn._kernels.data import scans, storage

Work = Callable[[int], Any]  # takes a number of threads
Jobs = Iterator[tuple[str, Work]]

SHARE_OF_YARDSTICK = 0.75
ALLOWED_SLOWDOWN = 1.1
YARDSTICK_STEPS = 20_000_000
BATCH_SIZES = (4096, 32768)
PLAIN_EPOCHS = 20


def _fit(X: Any, y: Any, n_threads: int, **parameters: Any) -> None:
    ParallelCDLasso(n_jobs=n_threads, **parameters).fit(X, y)


def scan_jobs(folder: Path | None) -> Jobs:
    """Yield the gradient scan X'r, in each layout."""
    text, pictures = datasets.imdb(folder), datasets.fashion(folder)
    for X, scan in (text.X.tocsc(), scans.along), (text.X, scans.across):
        length = len(text.y) if X.format == "csc" else X.shape[1]
        vectors = storage.from_compressed(X.data, X.indices, X.indptr, length, True)
        yield text.label(f"scan, imdb in {X.format}"), partial(scan, vectors, text.y)
    columns = storage.from_dense(np.ascontiguousarray(pictures.X.T))
    yield pictures.label("scan, fashion"), partial(scans.along, columns, pictures.y)


def plain_jobs(folder: Path | None) -> Jobs:
    """Yield whole fits with a fixed number of epochs on large batches."""
    text = datasets.imdb(folder)
    fit = partial(
        _fit,
        text.X.tocsc(),
        text.y,
        alpha=alpha_max(text.X, text.y) / 20,
        solver="plain",
        sampling="uniform",
        tol=0,
        max_iter=PLAIN_EPOCHS,
    )
    for size in BATCH_SIZES:
        yield text.label(f"plain, imdb, batch {size}"), partial(fit, batch_size=size)


def auto_jobs(folder: Path | None) -> Jobs:
    """Yield a fit of each Lasso case."""
    for case in LASSO.cases:
        problem = case.load(folder)
        X, y, _ = problem.data
        fit = partial(_fit, X, y, tol=LASSO.accuracy, **problem.parameters)
        yield problem.data.label(f"auto, {case.name}"), fit


def _keeps_up(speed_up: float, ideal: float) -> bool:
    return speed_up >= SHARE_OF_YARDSTICK * ideal


def _never_hurts(speed_up: float, ideal: float) -> bool:
    return speed_up >= 1 / ALLOWED_SLOWDOWN


PARTS = {
    "scan": (scan_jobs, _keeps_up),
    "plain": (plain_jobs, _keeps_up),
    "auto": (auto_jobs, _never_hurts),
}


def measure(work: Work, n_threads: int, rounds: int) -> tuple[float, float, float]:
    """Return the seconds on one thread and on `n_threads`, and the yardstick's speed-up."""
    calls: dict[tuple[str, int], Callable[[], Any]] = {}
    for count in (1, n_threads):
        calls["work", count] = partial(work, count)
        calls["ideal", count] = partial(yardstick, count, YARDSTICK_STEPS)
    best = interleave(calls, rounds)
    return best["work", 1], best["work", n_threads], best["ideal", 1] / best["ideal", n_threads]


def main() -> None:
    """Measure the parts that the command line names, or all."""
    parser = make_parser("benchmarks.threads", __doc__)
    parser.add_argument("--part", action="append", choices=PARTS, help="may be repeated")
    parser.add_argument("--threads", type=positive_int, default=cpu_count(), help="against one")
    parser.add_argument("--rounds", type=positive_int, default=4, help="turns at each count")
    arguments = parser.parse_args()
    if arguments.threads < 2:
        parser.error("a speed-up needs at least two threads")
    warnings.simplefilter("ignore", ConvergenceWarning)  # "plain" is cut short on purpose

    rows = []
    for part in arguments.part or PARTS:
        jobs, target = PARTS[part]
        for name, work in jobs(arguments.data):
            one, many, ideal = measure(work, arguments.threads, arguments.rounds)
            times = f"{1e3 * one:.2f}", f"{1e3 * many:.2f}"
            gains = f"{one / many:.2f}x", f"{ideal:.2f}x", f"{one / many / ideal:.0%}"
            rows.append([name, *times, *gains, verdict(target(one / many, ideal))])
    header = ["work", "ms on 1", f"ms on {arguments.threads}", "speed-up", "yardstick", "share"]
    publish(
        "threads",
        "## Threads",
        markdown_table([*header, "target"], rows),
        f"Targets: scan and plain reach {SHARE_OF_YARDSTICK:.0%} of the yardstick's speed-up; "
        f"auto is at most {ALLOWED_SLOWDOWN - 1:.0%} slower than on one thread.",
    )


if __name__ == "__main__":
    main()
