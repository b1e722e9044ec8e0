"""A fit's extra peak memory against the size of X. The resident set needs Linux."""

import re
import tempfile
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import joblib

from benchmarks import datasets
from benchmarks.cli import make_parser
from benchmarks.penalised import alpha_max
from benchmarks.tables import markdown_table, publish, verdict
from benchmarks.timing import n_bytes
from cdlearn import DualCDRidge, DualCDSVM, KaczmarzRegressor, ParallelCDElasticNet, ParallelCDLasso

PROCESS = Path("/proc/self")
MEGABYTE = 1e6


class Row(NamedTuple):
    """An estimator on the IMDB matrix; `limit` is the target, as a share of X's size."""

    name: str
    estimator: Any
    layout: str
    limit: float = 0.5


def rows(data: datasets.Dataset) -> list[Row]:
    """Return the fits to measure. To measure another, add it here."""
    top = alpha_max(data.X, data.y)
    return [
        Row("Lasso, alpha/20", ParallelCDLasso(top / 20), "csc"),
        Row("Lasso, alpha/200", ParallelCDLasso(top / 200), "csc"),
        Row("elastic net, alpha/200", ParallelCDElasticNet(2 * top / 200), "csc"),
        Row("ridge, alpha = 1", DualCDRidge(), "csr"),
        Row("ridge, alpha = 0.1", DualCDRidge(0.1), "csr"),
        Row("SVM, C = 1", DualCDSVM(), "csr"),
        Row("Kaczmarz", KaczmarzRegressor(tol=1e-2), "csr"),
        # The other layout may cost one copy more.
        Row("Lasso, alpha/200", ParallelCDLasso(top / 200), "csr", limit=1.5),
    ]


def resident_peak(call: Callable[[], Any]) -> float:
    """Return how many bytes the resident set rises at most during `call`."""

    def read(field: str) -> int:
        return 1024 * int(re.findall(rf"{field}:\s*(\d+)", (PROCESS / "status").read_text())[0])

    (PROCESS / "clear_refs").write_text("5")  # sets the peak to the present size
    before = read("VmRSS")
    call()
    return read("VmHWM") - before


def traced_peak(call: Callable[[], Any]) -> float:
    """Return the most bytes that Python and NumPy hold for `call`; C's malloc is unseen."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _peaks(path: Path) -> list[float]:
    estimator, X, y = joblib.load(path)
    meters = [resident_peak, traced_peak] if PROCESS.exists() else [traced_peak]
    return [meter(lambda: estimator.fit(X, y)) for meter in meters]


def peaks_in_fresh_process(estimator: Any, X: Any, y: Any) -> list[float]:
    """Return a fit's resident peak, where there is one to read, and its traced peak.

    A fresh process that only reads finished arrays has no freed memory in which a fit
    could hide.
    """
    with tempfile.TemporaryDirectory() as folder:
        joblib.dump((estimator, X, y), path := Path(folder) / "fit.joblib")
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            return pool.submit(_peaks, path).result()


def main() -> None:
    """Measure every row."""
    data = datasets.imdb(make_parser("benchmarks.memory", __doc__).parse_args().data)
    table = []
    for name, estimator, layout, limit in rows(data):
        X = data.X.asformat(layout)
        peaks = peaks_in_fresh_process(estimator, X, data.y)
        share = max(peaks) / n_bytes(X)
        sizes = ["-", *(f"{peak / MEGABYTE:.1f}" for peak in peaks)][-2:]
        table.append([name, layout, *sizes, f"{share:.2f}", f"{limit:g}, {verdict(share < limit)}"])
    publish(
        "memory",
        f"## Extra peak memory on {data.label('imdb')}, "
        f"where X takes {n_bytes(data.X) / MEGABYTE:.1f} MB",
        markdown_table(
            ["fit", "layout", "resident MB", "traced MB", "larger / X", "target"], table
        ),
    )


if __name__ == "__main__":
    main()
