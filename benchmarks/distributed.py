"""Fits on Dask: their rounds and bytes, and their memory on data from disk."""

import pickle
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask
import dask.array as da
import numpy as np
import psutil
from dask.distributed import Client, LocalCluster

from benchmarks import datasets, generated
from benchmarks.cli import make_parser, positive_int
from benchmarks.tables import markdown_table, publish, verdict
from cdlearn import DualCDRidge, DualCDSVM, ParallelCDLasso, ParallelCDLogisticRegression
from cdlearn._distributed import rounds

MODELS = ("lasso", "ridge", "svm", "logistic", "elastic_net", "topics", "embeddings")
TARGET_PARTITIONS, MOST_ROUNDS = 8, {"lasso": 15, "ridge": 60, "svm": 60}
N_WORKERS, WORKER_BYTES = 2, 500_000_000
FILE_ROWS, N_FEATURES, FILE_COUNTS = 50_000, 50, (10, 40, 100)


@contextmanager
def metered() -> Iterator[list[int]]:
    """Collect the pickled size of each message that a partition gets, and of each reply."""
    sizes: list[int] = []

    def meter(task: Any) -> Any:
        def run(message: Any, *arguments: Any) -> Any:
            result = task(message, *arguments)
            reply = result.reply if isinstance(result, rounds.Outcome) else result
            arrays: list[pickle.PickleBuffer] = []
            rest = pickle.dumps((message, reply), protocol=5, buffer_callback=arrays.append)
            sizes.append(len(rest) + sum(array.raw().nbytes for array in arrays))
            return result

        return run

    tasks = {name: meter(getattr(rounds, name)) for name in ("_on_block", "_on_partition")}
    with patch.multiple(rounds, **tasks), dask.config.set(scheduler="threads"):
        yield sizes


def case(name: str, folder: Path | None) -> tuple[Any, datasets.Dataset, str]:
    """The model, its data and that data's name. The logistic models have scikit-learn's C = 1."""
    if name == "embeddings":
        data, source = datasets.Dataset(*generated.embeddings(20_000, 384, 100), real=False), name
    elif name == "topics":
        data, source = datasets.reuters_classes(folder), "reuters"
    else:
        data, source = datasets.imdb(folder), "imdb"
    X, y = data.X, data.y
    logistic = partial(ParallelCDLogisticRegression, 1 / len(y), multi_class="multinomial")
    models = {
        "lasso": ParallelCDLasso(np.abs(X.T @ (y - y.mean())).max() / len(y) / 20),
        "ridge": DualCDRidge(),
        "svm": DualCDSVM(),
        "elastic_net": logistic(l1_ratio=0.1),
    }
    return models.get(name, logistic(l1_ratio=0)), data, data.label(source)


def count_rounds(folder: Path | None, counts: list[int], names: list[str], shuffle: bool) -> None:
    """Neither rounds nor bytes depend on the scheduler, so the local one runs these fits."""
    table = []
    for name in names:
        model, data, label = case(name, folder)
        X, y = data.X, data.y
        if shuffle:
            order = np.random.default_rng(0).permutation(len(y))
            X, y = X[order], y[order]
        alone = model.fit(X, y).objective_
        for count in counts:
            chunks = (-(-len(y) // count), -1)
            with metered() as sizes:
                model.fit(da.from_array(X, chunks, asarray=False).persist(), y)
            is_met = model.converged_ and model.n_iter_ <= MOST_ROUNDS.get(name, 0)
            table.append(
                [
                    name,
                    label,
                    str(count),
                    str(model.n_iter_),
                    f"{sum(sizes) / count / 1e6:,.0f}",
                    f"{sum(sizes) / 1e6:,.0f}",
                    f"{model.objective_ / alone - 1:.1e}",
                    verdict(is_met) if count == TARGET_PARTITIONS and name in MOST_ROUNDS else "",
                ]
            )
    header = [
        "model",
        "data",
        "partitions",
        "rounds",
        "MB a partition",
        "MB in all",
        "vs one machine",
        "target",
    ]
    order_name = "shuffled" if shuffle else "as stored"
    publish(
        "distributed_shuffled" if shuffle else "distributed",
        f"## Rounds to tol=1e-4, rows {order_name}",
        markdown_table(header, table),
    )


def write_files(folder: Path, count: int) -> None:
    """Standard normal features, and in the last column a noisy sum of the first five."""
    for k in range(count):
        rows = np.random.default_rng(k).standard_normal((FILE_ROWS, N_FEATURES + 1))
        rows[:, -1] += rows[:, :5].sum(axis=1)
        np.save(folder / f"{k}.npy", rows)


def read_files(folder: Path, count: int) -> tuple[da.Array, da.Array]:
    files = [dask.delayed(np.load)(str(folder / f"{k}.npy")) for k in range(count)]
    rows = da.concatenate([da.from_delayed(f, (FILE_ROWS, N_FEATURES + 1), float) for f in files])
    return rows[:, :-1], rows[:, -1]


def measure_memory() -> None:
    """The scheduler runs in the client's process, so its memory is counted too."""
    table = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_files(folder, max(FILE_COUNTS))
        with (
            LocalCluster(
                n_workers=N_WORKERS,
                threads_per_worker=1,
                memory_limit=WORKER_BYTES,
                host="127.0.0.1",
                dashboard_address=None,
                local_directory=name,
            ) as cluster,
            Client(cluster),
        ):
            ParallelCDLasso(0.01).fit(*read_files(folder, 2))
            for count in FILE_COUNTS:
                X, y = read_files(folder, count)
                tracemalloc.start()
                started = time.perf_counter()
                model = ParallelCDLasso(0.01).fit(X, y)
                seconds, peak = time.perf_counter() - started, tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                # With independent features of variance one, each effect shrinks by alpha.
                error = np.abs(model.coef_ - 0.99 * (np.arange(N_FEATURES) < 5)).max()
                megabytes = [X.nbytes, peak, psutil.Process().memory_info().rss]
                cells = [f"{size / 1e6:,.0f}" for size in megabytes]
                table.append(
                    [f"{len(y):,}", *cells, str(model.n_iter_), f"{seconds:.0f}", f"{error:.1e}"]
                )
    header = ["rows", "X, MB", "client's peak, MB", "resident, MB", "rounds", "seconds", "error"]
    publish(
        "distributed_memory",
        f"## The Lasso from disk, on {N_WORKERS} workers of {WORKER_BYTES / 1e6:.0f} MB each",
        markdown_table(header, table),
    )


def main() -> None:
    parser = make_parser("benchmarks.distributed", __doc__)
    parser.add_argument("what", choices=["rounds", "memory"])
    parser.add_argument("--partitions", type=positive_int, nargs="+", default=[2, 8, 16, 64])
    parser.add_argument("--models", choices=MODELS, nargs="+", default=MODELS)
    parser.add_argument("--shuffle", action="store_true", help="shuffle the rows first")
    arguments = parser.parse_args()
    if arguments.what == "memory":
        measure_memory()
    else:
        count_rounds(arguments.data, arguments.partitions, arguments.models, arguments.shuffle)


if __name__ == "__main__":
    main()
