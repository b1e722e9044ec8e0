"""Work on each fold of a cross-validation, with the cores shared between the folds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from sklearn import config_context, get_config

from .._data.dataset import Dataset
from .._input.parameters import check_n_jobs
from .._input.threads import count_threads
from .._solvers.pool import run_tasks
from .._types import Data, Indices

# On less data a fold is mostly Python, which threads cannot share.
WORTH_THREADS = 1_000_000

Result = TypeVar("Result")


def rows_of(values: Data, rows: Indices) -> Data:
    """Some rows of an array, a checked sparse matrix or a pandas object, in the same layout."""
    if values is None or np.isscalar(values):
        return values
    if hasattr(values, "iloc"):
        # pandas cannot take rows in a foreign byte order, and NumPy can.
        with suppress(ValueError):
            return values.iloc[rows]
    if sparse.issparse(values):
        return values[rows]
    values = np.asarray(values)
    if values.ndim == 2 and values.flags.f_contiguous:
        return values.T.take(rows, axis=1).T
    return values[rows]


def read_splits(splits: Iterable[tuple[Any, Any]], n_samples: int) -> list[tuple[Indices, Indices]]:
    """A splitter's pairs of indices or masks, as row numbers."""
    every = np.arange(n_samples, dtype=np.intp)
    try:
        pairs = [(every[np.asarray(train)], every[np.asarray(test)]) for train, test in splits]
    except IndexError as error:
        raise ValueError(f"cv gave a split that does not index the rows of X: {error}.") from error
    if not pairs or not all(len(train) and len(test) for train, test in pairs):
        raise ValueError("cv gave no split, or one with no training or no test rows.")
    return pairs


def over_folds(
    work: Callable[[Indices, Indices, int], Result],
    splits: list[tuple[Indices, Indices]],
    data: Dataset,
    n_jobs: int | None,
) -> list[Result]:
    """work(train, test, n_threads) for each split, on no more threads in all than n_jobs allows."""
    n_stored = data.columns.source.stored.n_stored
    n_threads = count_threads(check_n_jobs(n_jobs), n_stored)
    n_workers = min(len(splits), n_threads) if n_stored >= WORTH_THREADS else 1
    config = get_config()

    results: dict[int, Result] = {}

    def task(k: int) -> Iterator[None]:
        try:
            # scikit-learn's configuration belongs to the thread.
            with config_context(**config):
                results[k] = work(*splits[k], n_threads // n_workers)
        except ValueError as error:
            raise ValueError(f"In fold {k} (of 0 to {len(splits) - 1}): {error}") from error
        yield

    run_tasks([task(k) for k in range(len(splits))], n_workers)
    return [results[k] for k in range(len(splits))]
