"""Dask collections as lists of lazy pieces of rows, cut at the same places."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from .._types import Data

# Dask's tasks whose rows arrive in no fixed order. It has no other way to tell of them.
UNORDERED = ("diskshuffle", "p2pshuffle")
PERSIST_FIRST = "Call persist() on the data frame after set_index, merge or shuffle."


class Pieces(NamedTuple):
    """The partitions of a collection. A length is NaN if Dask does not know it."""

    parts: list[Delayed]
    lengths: list[float]

    @classmethod
    def of(cls, collection: Data) -> Pieces:
        # Optimised apart, X and y would each repeat the tasks that they share, shuffles included.
        parts = collection.to_delayed(optimize_graph=False)
        if not hasattr(collection, "chunks"):
            return cls(list(parts), [math.nan] * len(parts))
        if parts.ndim == 2:
            parts = [row[0] if len(row) == 1 else dask.delayed(_abreast)(*row) for row in parts]
        return cls(list(parts), list(collection.chunks[0]))


def constant(value: Any) -> Delayed:
    """A value as one node of a graph. The scheduler keeps it, so no worker's death loses it."""
    return dask.delayed(value, traverse=False, pure=False)


def unordered_shuffles(data: Data) -> set[str]:
    """The names of the shuffles that computing this would run."""
    if not (dask.is_dask_collection(data) and (parts := Pieces.of(data).parts)):
        return set()
    names = (key[0] if isinstance(key, tuple) else key for key in parts[0].__dask_graph__())
    return {name for name in names if isinstance(name, str) and name.startswith(UNORDERED)}


def _require_one_order(X: Data, others: dict[str, Data]) -> None:
    shuffles = unordered_shuffles(X)
    for name, other in others.items():
        if not (other is None or np.isscalar(other)) and unordered_shuffles(other) != shuffles:
            raise ValueError(
                f"X and {name} do not come from the same shuffle, so their rows would not "
                f"match. {PERSIST_FIRST}"
            )


def gather(X: Data, **others: Data) -> list[Data]:
    """X and the others in memory. They are computed together, so they share their shuffles."""
    _require_one_order(X, others)
    given = {"X": X, **others}
    lazy = {name: Pieces.of(v).parts for name, v in given.items() if dask.is_dask_collection(v)}
    (computed,) = dask.compute(lazy, optimize_graph=False)
    return [np.concatenate(computed[name]) if name in lazy else v for name, v in given.items()]


def align(X: Data, **others: Data) -> tuple[list[tuple], int]:
    """For each partition of X, its rows of X and of the others; and the rounds that this took.

    Another may be a collection, a NumPy array, or None or a number, which every piece gets.
    """
    _require_one_order(X, others)
    lazy = {"X": X, **{name: v for name, v in others.items() if dask.is_dask_collection(v)}}
    pieces = {name: Pieces.of(collection) for name, collection in lazy.items()}
    unknown = {
        name: [dask.delayed(_length)(part) for part in parts]
        for name, (parts, lengths) in pieces.items()
        if math.isnan(sum(lengths))
    }
    for name, lengths in (dask.compute(unknown)[0] if unknown else {}).items():
        pieces[name] = pieces[name]._replace(lengths=lengths)

    cuts = np.cumsum([0, *pieces["X"].lengths])
    columns: list[list] = [pieces["X"].parts]
    for name, other in others.items():
        if name not in pieces and np.ndim(other) == 0:
            columns.append([other] * (len(cuts) - 1))
            continue
        length = sum(pieces[name].lengths) if name in pieces else len(other)
        if length != cuts[-1]:
            raise ValueError(
                f"X and {name} have inconsistent numbers of samples: {cuts[-1]} and {length}."
            )
        columns.append(
            [
                _between(pieces[name], *ends) if name in pieces else constant(other[slice(*ends)])
                for ends in pairwise(cuts)
            ]
        )
    rows = zip(*columns, strict=True)
    return [row for row, size in zip(rows, np.diff(cuts), strict=True) if size], int(bool(unknown))


def _between(pieces: Pieces, first: int, last: int) -> Delayed:
    cuts = np.cumsum([0, *pieces.lengths])
    touched = np.flatnonzero((cuts[:-1] < last) & (cuts[1:] > first) & (cuts[:-1] < cuts[1:]))
    skipped = cuts[touched[0]] if len(touched) else 0
    parts = [pieces.parts[k] for k in touched]
    return dask.delayed(_cut)(int(first - skipped), int(last - skipped), *parts)


def _cut(first: int, last: int, *parts: Data) -> Data:
    if any(sparse.issparse(part) for part in parts):
        return sparse.vstack(parts, format="csr")[first:last]
    if any(np.ma.isMaskedArray(part) for part in parts):
        return np.ma.concatenate(parts)[first:last]
    return np.concatenate([np.asarray(part) for part in parts])[first:last].copy()


def _length(part: Data) -> int:
    return part.shape[0]


def _abreast(*chunks: Data) -> Data:
    if any(sparse.issparse(chunk) for chunk in chunks):
        return sparse.hstack([sparse.csr_matrix(chunk) for chunk in chunks], format="csr")
    return (np.ma.hstack if any(map(np.ma.isMaskedArray, chunks)) else np.hstack)(chunks)
