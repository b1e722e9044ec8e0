"""How the time of an epoch and a fit's memory grow with the data, up to ten times its size."""

import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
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
from cdlearn import DualCDRidge, DualCDSVM, ParallelCDLasso, TVRegression

FACTORS = (1, 3, 10)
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


PARTS = {"mask": mask_fits, "text": text_fits}


def measure(model: Any, X: Any, y: Any) -> Cost:
    """Fit on one thread, once for the memory and once for the time."""
    fit = partial(fit_quietly, model.set_params(n_jobs=1), X, y)
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.thread_time()
    fit()
    return Cost(model.n_iter_, (time.thread_time() - start) / model.n_iter_, peak)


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

    costs: dict[str, list[Cost]] = {}
    for part in arguments.part or PARTS:
        for factor in FACTORS:
            for title, model, X, y in PARTS[part](arguments.data, factor):
                costs.setdefault(title, []).append(measure(model, X, y))
    publish(
        "scaling",
        f"## Costs at {' / '.join(map(str, FACTORS))} times the size, on one thread",
        markdown_table(
            ["fit", "epochs", "ms an epoch", "growth", "extra MB", "growth"],
            [_row(title, each) for title, each in costs.items()],
        ),
    )


if __name__ == "__main__":
    main()
