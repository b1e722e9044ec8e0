"""Fit a float32 matrix of more than 2**31 entries, and check the model.

Most rows are zero and never written, so Linux gives X 9 GB of addresses but under 1 GB of memory.
"""

import time

import numpy as np

from benchmarks.tables import markdown_table, publish
from cdlearn import ParallelCDLasso

N_ROWS, N_COLUMNS, FILLED = 2_200_000, 1000, 80_000


def main() -> None:
    """The signal is in the last columns, and only the rows past entry 2**31 carry it."""
    rng = np.random.default_rng(0)
    X = np.zeros((N_ROWS, N_COLUMNS), dtype=np.float32)
    for filled in (X[:FILLED], X[-FILLED:]):
        rng.standard_normal(dtype=np.float32, out=filled)
    is_late = np.arange(N_ROWS) > 2**31 // N_COLUMNS
    y = is_late * X[:, -3:].sum(axis=1, dtype=np.float64)
    rows = []
    for name, model, data, target in (
        ("Lasso", ParallelCDLasso(is_late.mean() / 2, tol=1e-8), X, y),
        ("Lasso on X.T", ParallelCDLasso(0.5, tol=1e-8), X.T, X[-1].astype(np.float64)),
    ):
        started = time.perf_counter()
        model.fit(data, target)
        seconds, support = time.perf_counter() - started, np.flatnonzero(model.coef_)
        chosen = data[:, support].astype(np.float64)
        residual = target - chosen @ model.coef_[support] - model.intercept_
        slopes = chosen.T @ residual / len(target) / model.alpha
        error = np.abs(np.abs(slopes) - 1).max()
        rows.append([name, f"{seconds:.1f}", str(support.tolist()), f"{error:.0e}"])
    header = ["fit", "seconds", "support", "error in the optimality conditions"]
    publish("huge", f"## {X.size:,} float32 entries", markdown_table(header, rows))


if __name__ == "__main__":
    main()
