"""How the time of an epoch and a fit's memory grow with the data, up to ten times its size."""

import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks import datasets, generated
from benchmarks.cli import make_parser
from benchmarks.memory import MEGABYTE
from benchmarks.papers.comparison import fit_quietly
from benchmarks.penalised import alpha_max
from benchmarks.tables import markdown_table, publish
from cdlearn import (
    DualCDRidge,
    DualCDSVM,
    KaczmarzRegressor,
    ParallelCDLasso,
    ParallelCDLogisticRegression,
    TVRegression,
)

ROWS, CLASSES = 50_000, 20
VOXELS, SCANS = 30_000, 100
# The published methods do the same work in each epoch, so a few will do.
PLAIN = {"solver": "plain", "max_iter": 4, "tol": 0}
PRIMAL_DUAL = {"solver": "primal_dual", "max_iter": 20, "tol": 0}
MOST_TV_EPOCHS = 200

Fits = Iterator[tuple[str, Any, Any, Any]]  # title, model, X, y


class Cost(NamedTuple):
    """Of one fit. The seconds are the processor's, and include the set-up."""

    n_epochs: int
    seconds_an_epoch: float
    peak_bytes: float


def ball(n_voxels: int) -> Any:
    """Return a round 3-D mask of about that many voxels."""
    radius = (3 * n_voxels / (4 * np.pi)) ** (1 / 3)
    side = 2 * int(radius) + 1
    return np.linalg.norm(np.indices((side,) * 3) - side // 2, axis=0) <= radius


def mask_fits(folder: Path | None, factor: int) -> Fits:
    """Yield total variation on simulated scans, with `factor` times as many voxels."""
    mask = ball(factor * VOXELS)
    X, y = generated.scans(SCANS, mask.shape)
    X = np.asfortranarray(X[:, mask.ravel()])
    model = partial(TVRegression, alpha_max(X, y) / 10, mask=mask)
    yield "TV, primal_dual", model(**PRIMAL_DUAL), X, y
    yield "TV, auto", model(max_iter=MOST_TV_EPOCHS), X, y


def text_fits(folder: Path | None, factor: int) -> Fits:
    """Yield fits on stacked copies of IMDB, with penalties that keep the solution the same."""
    text = datasets.imdb(folder)
    X, y = sparse.vstack([text.X] * factor, format="csr"), np.tile(text.y, factor)
    models = {
        "ridge": partial(DualCDRidge, factor),
        "SVM": partial(DualCDSVM, 1 / factor),
        "Lasso": partial(ParallelCDLasso, alpha_max(text.X, text.y) / 20),
    }
    for name, model in models.items():
        X = X.tocsc() if name == "Lasso" else X
        yield text.label(f"{name}, plain"), model(**PLAIN), X, y
        yield text.label(f"{name}, auto"), model(), X, y


def _logistic(n_samples: int, C: float = 1, l1_ratio: float = 0, **settings: Any) -> Any:
    return ParallelCDLogisticRegression(1 / (C * n_samples), l1_ratio=l1_ratio, **settings)


def row_fits(folder: Path | None, factor: int) -> Fits:
    """Yield the large jobs' models, on `factor` times as many rows."""
    n, plain = factor * ROWS, {"fit_intercept": False}
    X, y = generated.clicks(n, 10 * ROWS)
    yield "rows: L2 logistic, clicks", _logistic(n, **plain), X, y
    yield "rows: hinge, clicks", DualCDSVM(**plain), X, y
    yield "rows: L1 logistic, clicks", _logistic(n, 0.1, 1, **plain), X.tocsc(), y
    X, y = generated.correlated(n, 100, 0.5)
    yield "rows: L2 logistic, dense", _logistic(n, **plain), np.ascontiguousarray(X), y > 0
    yield (
        "rows: least squares, wages",
        KaczmarzRegressor(**plain),
        *generated.wages(n // 10, n // 100),
    )


def class_fits(folder: Path | None, factor: int) -> Fits:
    """Yield models of `factor` times as many classes."""
    X, y = generated.embeddings(20_000, 128, factor * CLASSES)
    yield "classes: multinomial, embeddings", _logistic(len(y), multi_class="multinomial"), X, y
    text = datasets.reuters_clusters(factor * CLASSES)(folder)
    model = DualCDSVM(loss="squared_hinge", fit_intercept=False)
    yield text.label("classes: squared hinge, reuters"), model, text.X, text.y


PARTS = {"mask": mask_fits, "text": text_fits, "rows": row_fits, "classes": class_fits}
REPORTS = {"scaling": (["mask", "text"], (1, 3, 10)), "growth": (["rows", "classes"], (1, 10))}


def measure(model: Any, X: Any, y: Any) -> Cost:
    """Fit on one thread, once for the memory and once for the time."""
    fit = partial(fit_quietly, model.set_params(n_jobs=1), X, y)
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.process_time()
    fit()
    seconds, n_epochs = time.process_time() - start, max(round(np.mean(model.n_iter_)), 1)
    return Cost(n_epochs, seconds / n_epochs, peak)


def _row(title: str, costs: list[Cost]) -> list[str]:
    epochs, seconds, peaks = zip(*costs, strict=True)
    return [
        title,
        " / ".join(map(str, epochs)),
        " / ".join(f"{1e3 * each:.1f}" for each in seconds),
        f"{seconds[-1] / seconds[0]:.1f}x",
        " / ".join(f"{each / MEGABYTE:.0f}" for each in peaks),
        f"{peaks[-1] / peaks[0]:.1f}x",
    ]


def main() -> None:
    """Measure the parts that the command line names, or all."""
    parser = make_parser("benchmarks.scaling", __doc__)
    parser.add_argument("--part", action="append", choices=PARTS, help="may be repeated")
    arguments = parser.parse_args()

    for name, (parts, factors) in REPORTS.items():
        costs: dict[str, list[Cost]] = {}
        for part, factor in product(parts, factors):
            if part in (arguments.part or PARTS):
                for title, model, X, y in PARTS[part](arguments.data, factor):
                    costs.setdefault(title, []).append(measure(model, X, y))
        if costs:
            publish(
                name,
                f"## Costs at {' / '.join(map(str, factors))} times the size, on one thread",
                markdown_table(
                    ["fit", "epochs", "ms an epoch", "growth", "extra MB", "growth"],
                    [_row(title, each) for title, each in costs.items()],
                ),
            )


if __name__ == "__main__":
    main()
