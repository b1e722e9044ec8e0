"""A fit's extra peak of resident memory, against the size of X. It needs Linux."""

import math
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
from scipy import sparse

import cdlearn
from benchmarks import datasets
from benchmarks.cli import make_parser
from benchmarks.families.frames import as_frame
from benchmarks.penalised import alpha_max
from benchmarks.tables import markdown_table, publish, verdict
from benchmarks.timing import n_bytes

# With so few megabytes for Gram matrices, what is left is the folds' own vectors.
SMALL_CACHE = 8
MEGABYTE = 1e6


class Row(NamedTuple):
    """An estimator on the IMDB matrix; `limit` is the target, as a share of X's size."""

    name: str
    estimator: Any
    layout: str
    limit: float = 0.5


class MeasuredFit(NamedTuple):
    """`peak` is how many bytes the resident set rose at most."""

    peak: int
    seconds: float
    relative_gap: float


def single_fits(top: float) -> list[Row]:
    """Return the fits to measure. To measure another, add it here."""
    return [
        Row("Lasso, alpha/20", cdlearn.ParallelCDLasso(top / 20), "csc"),
        Row("Lasso, alpha/200", cdlearn.ParallelCDLasso(top / 200), "csc"),
        Row("elastic net, alpha/200", cdlearn.ParallelCDElasticNet(2 * top / 200), "csc"),
        Row("ridge, alpha = 1", cdlearn.DualCDRidge(), "csr"),
        Row("ridge, alpha = 0.1", cdlearn.DualCDRidge(0.1), "csr"),
        Row("SVM, C = 1", cdlearn.DualCDSVM(), "csr"),
        Row("Kaczmarz", cdlearn.KaczmarzRegressor(tol=1e-2), "csr"),
        # The other layout may cost one copy more.
        Row("Lasso, alpha/200", cdlearn.ParallelCDLasso(top / 200), "csr", limit=1.5),
    ]


def searches(top: float, **settings: Any) -> list[tuple[str, Any, Any]]:
    """Return a name, one fit at the end of a grid, and five-fold cross-validation on that grid."""
    alphas = top * np.geomspace(1, 1e-2, 100)
    lasso = cdlearn.ParallelCDLasso(alphas[-1], **settings)
    # It is empty from half the top.
    logistic = cdlearn.ParallelCDLogisticRegression(alphas[-1] / 2, **settings)
    return [
        ("Lasso", lasso, cdlearn.ParallelCDLassoCV(alphas=alphas, **settings)),
        (
            "L1 logistic",
            logistic,
            cdlearn.PathCV(logistic, values=alphas / 2, scoring="neg_log_loss"),
        ),
    ]


def bytes_for_each_feature(n_samples: int = 2000, n_features: int = 4_000_000) -> float:
    """Return the resident peak of a Lasso on very wide CSC data, over the number of features."""
    rng = np.random.default_rng(0)
    X = sparse.random(n_samples, n_features, 2 / n_samples, "csc", random_state=rng)
    y = rng.standard_normal(n_samples)
    return measured_fit(cdlearn.ParallelCDLasso(alpha_max(X, y) / 1.3), X, y).peak / n_features


def status_bytes(field: str, pid: int | str = "self") -> int:
    """Return a size from Linux's account of a process."""
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", status)[0])


def _measure(path: Path) -> MeasuredFit:
    estimator, X, y = joblib.load(path)
    Path("/proc/self/clear_refs").write_text("5")  # sets the peak to the present size
    before, started = status_bytes("VmRSS"), time.perf_counter()
    estimator.fit(X, y)
    seconds = time.perf_counter() - started
    gap = getattr(estimator, "dual_gap_", math.nan) / getattr(estimator, "objective_", math.nan)
    return MeasuredFit(status_bytes("VmHWM") - before, seconds, gap)


def measured_fit(estimator: Any, X: Any, y: Any) -> MeasuredFit:
    """Return the memory and the time that a fit takes.

    Addresses that are reserved and never touched do not count. The fit runs in a fresh process
    that only reads finished arrays, and so has no freed memory in which a fit could hide.
    """
    with tempfile.TemporaryDirectory() as folder:
        joblib.dump((estimator, X, y), path := Path(folder) / "fit.joblib")
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            return pool.submit(_measure, path).result()


def publish_frames(folder: Path | None) -> None:
    """Measure Poisson fits from a frame, against the one-hot matrix that they do without."""
    data, rows = datasets.fremtpl2(folder), []
    frame, firsts = as_frame(data.X), data.X.indices.reshape(len(data.y), -1).min(axis=0)
    for name, alpha, l1_ratio in ("L1", 1e-4, 1), ("L2", 1e-4, 0), ("none, `drop_first`", 0, 0):
        settings = {"family": "poisson", "l1_ratio": l1_ratio, "drop_first": not alpha}
        peak = measured_fit(cdlearn.ParallelCDGLM(alpha, **settings), frame, data.y).peak
        size = n_bytes(data.X if alpha else data.X[:, np.delete(range(data.X.shape[1]), firsts)])
        rows.append(
            [name, f"{peak / MEGABYTE:.0f}", f"{size / MEGABYTE:.0f}", verdict(peak < size)]
        )
    table = markdown_table(["penalty", "fit, MB", "one-hot CSR, MB", "target"], rows)
    publish("frame_memory", f"## Extra peak memory from a frame of {data.label('fremtpl2')}", table)


def main() -> None:
    """Measure the part that the command line names, or all."""
    parser = make_parser("benchmarks.memory", __doc__)
    parts = ["single", "cross_validation", "frames"]
    parser.add_argument("--part", choices=parts, help="only this one")
    arguments = parser.parse_args()
    if arguments.part in (None, "frames"):
        publish_frames(arguments.data)
    if arguments.part == "frames":
        return
    data = datasets.imdb(arguments.data)
    top, size, tables = alpha_max(data.X, data.y), n_bytes(data.X), []
    if arguments.part != "cross_validation":
        rows = []
        for name, estimator, layout, limit in single_fits(top):
            share = measured_fit(estimator, data.X.asformat(layout), data.y).peak / size
            sizes = f"{share * size / MEGABYTE:.1f}", f"{share:.2f}"
            rows.append([name, layout, *sizes, f"{limit:g}, {verdict(share < limit)}"])
        tables.append(markdown_table(["fit", "layout", "MB", "over X", "target"], rows))
        tables.append(f"A wide sparse Lasso holds {bytes_for_each_feature():.0f} bytes a feature.")
    if arguments.part != "single":
        rows = []
        for cache in (None, SMALL_CACHE):
            options = cache and {"cache_size": cache}
            for name, *models in searches(top, solver_options=options):
                peaks = [measured_fit(model, data.X.tocsc(), data.y).peak for model in models]
                sizes = [f"{peak / MEGABYTE:.0f}" for peak in peaks]
                rows.append([name, str(cache or "default"), *sizes])
        header = ["model, to alpha/100", "cache, MB", "one fit, MB", "cross-validation, MB"]
        tables.append(markdown_table(header, rows))
    title = f"## Extra peak memory on {data.label('imdb')}, where X takes {size / MEGABYTE:.1f} MB"
    publish("memory", title, *tables)


if __name__ == "__main__":
    main()
