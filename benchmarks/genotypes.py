"""A cross-validated Lasso on memory-mapped int8 genotypes: its memory, and its passes over X.

It needs Linux. The pages of the map belong to the file, so anonymous memory is what a fit adds.
"""

import sys
import tempfile
import time
from argparse import ArgumentParser
from concurrent.futures import ProcessPoolExecutor, wait
from multiprocessing import get_context
from os import getpid, kill
from pathlib import Path
from signal import SIGKILL
from typing import Any

import numpy as np

from benchmarks import generated
from benchmarks.cli import positive_int
from benchmarks.memory import MEGABYTE, status_bytes
from benchmarks.tables import markdown_table, publish, verdict
from benchmarks.timing import streaming_seconds
from cdlearn import ParallelCDLassoCV

TARGET_BYTES = 1e9
MOST_BYTES = 6e9  # a fit that takes more is copying X, and could exhaust the machine
N_CHECKED = 2000


def simulate(path: Path, shape: tuple[int, int]) -> Any:
    """Return the map of the genotypes in `path`, which is written first if it does not exist."""
    if not path.exists():
        draft = path.with_suffix(".part")
        generated.genotypes(np.lib.format.open_memmap(draft, "w+", np.int8, shape, True))
        draft.replace(path)
    X = np.load(path, mmap_mode="r")
    if X.shape != shape or X.dtype != np.int8:
        sys.exit(f"{path} holds {X.dtype} of shape {X.shape}, not int8 of shape {shape}.")
    return X


def _fit(path: Path, y: Any, search: Any) -> tuple[float, Any]:
    X, started = np.load(path, mmap_mode="r"), time.perf_counter()
    search.fit(X, y)
    return time.perf_counter() - started, search


def watch_fit(path: Path, y: Any, search: Any) -> tuple[float, Any, int]:
    """Fit in a new process; return the seconds, the model and that process's anonymous peak."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pid, peak = pool.submit(getpid).result(), 0
        fit = pool.submit(_fit, path, y, search)
        while not wait([fit], timeout=0.01).done:
            if (peak := max(peak, status_bytes("RssAnon", pid))) > MOST_BYTES:
                kill(pid, SIGKILL)
                sys.exit(f"The fit was stopped at {peak / MEGABYTE:.0f} MB beyond the map.")
        return *fit.result(), peak


def violation(X: Any, y: Any, search: Any) -> float:
    """Return the worst error in the optimality conditions, over alpha.

    The support is checked, and an evenly spread sample of the other columns.
    """
    coef = search.coef_
    support, sample = np.flatnonzero(coef), np.arange(0, len(coef), max(1, len(coef) // N_CHECKED))
    residual = y - search.intercept_ - sum(coef[j] * X[:, j] for j in support)
    checked = np.union1d(support, sample)
    slopes = np.array([X[:, j] @ residual for j in checked]) / len(y) / search.alpha_
    signs = np.sign(coef[checked])
    return float(np.where(signs, np.abs(slopes - signs), np.abs(slopes) - 1).max())


def main() -> None:
    """Simulate the matrix, and fit it."""
    parser = ArgumentParser(prog="python -m benchmarks.genotypes", description=__doc__)
    add = parser.add_argument
    add("--rows", type=positive_int, default=20_000)
    add("--columns", type=positive_int, default=200_000)
    add("--alphas", type=positive_int, default=100, help="how many values of alpha")
    add("--divisor", type=positive_int, default=20, help="the first alpha over the last")
    add("--file", type=Path, help="a .npy file that keeps the matrix from run to run")
    arguments = parser.parse_args()
    search = ParallelCDLassoCV(alphas=arguments.alphas, eps=1 / arguments.divisor, cv=5)
    with tempfile.TemporaryDirectory() as folder:
        path = arguments.file or Path(folder) / "genotypes.npy"
        X = simulate(path, (arguments.rows, arguments.columns))
        y, one_pass = generated.trait(X), streaming_seconds(np.asarray(X))
        seconds, search, peak = watch_fit(path, y, search)
        error = violation(X, y, search)
    rows = [
        ["seconds", f"{seconds:.1f}"],
        ["seconds for one pass over X", f"{one_pass:.3g}"],
        ["passes", f"{seconds / one_pass:.0f}"],
        ["anonymous MB, Python included", f"{peak / MEGABYTE:.0f}"],
        [f"under {TARGET_BYTES / MEGABYTE:.0f} MB", verdict(peak < TARGET_BYTES)],
        ["first alpha over the chosen one", f"{search.alphas_[0] / search.alpha_:.1f}"],
        ["features in the model", str(np.count_nonzero(search.coef_))],
        ["error in the optimality conditions", f"{error:.0e}"],
    ]
    title = (
        f"## Five folds and {arguments.alphas} alphas on {X.shape[0]:,} x {X.shape[1]:,} genotypes"
    )
    publish("genotypes", title, markdown_table(["measure", "value"], rows))


if __name__ == "__main__":
    main()
