"""Measure the unit costs of `cdlearn._kernels.costs`, on one thread."""

import time
import timeit
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from cdlearn._kernels.data.storage import from_compressed, from_dense
from scipy import sparse

from benchmarks.tables import markdown_table
from cdlearn._data.dataset import Dataset
from cdlearn._kernels import costs


def nanoseconds(call: Callable[[], Any]) -> float:
    """Return the least processor time of a few calls."""
    return 1e9 * min(timeit.repeat(call, timer=time.process_time, repeat=5, number=1))


def measurements() -> Iterator[tuple[str, float]]:
    """Yield each constant's name and its value on this machine."""
    rng = np.random.default_rng(0)

    def scan(stored: Any) -> float:
        rows, v = Dataset(stored, False, None, True, 1).rows, np.ones(stored.length)
        return nanoseconds(lambda: rows.combine(rows.products(v))) / 2

    def gram(n_vectors: int, length: int) -> float:
        stored = from_dense(rng.random((n_vectors, length)))
        return nanoseconds(lambda: Dataset(stored, False, None, False, 1).rows.gram())

    X = sparse.random(20_000, 1000, density=0.03, format="csr", random_state=rng)
    rows = from_compressed(X.data, X.indices, X.indptr, X.shape[1], True)
    yield "PYTHON_CALL", scan(from_dense(np.eye(2)))
    yield "DENSE_ENTRY", scan(from_dense(rng.random((5000, 2000)))) / 1e7
    yield "SPARSE_ENTRY", scan(rows) / X.nnz
    yield "PRODUCT", gram(1000, 2000) / 1e9
    yield "GRAM_ENTRY", gram(2000, 2) / 4e6


def main() -> None:
    """Print the measured values beside those in use."""
    rows = [[name, f"{value:.3g}", f"{getattr(costs, name):g}"] for name, value in measurements()]
    print(markdown_table(["constant", "measured ns", "in use"], rows))


if __name__ == "__main__":
    main()
