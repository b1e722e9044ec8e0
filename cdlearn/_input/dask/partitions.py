"""Dask collections as lists of lazy partitions, cut at the same rows."""

from __future__ import annotations

import math
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from ..._distributed.rounds import constant
from ..._types import Data
from .order import PERSIST_FIRST, lineage_of


class Partitions(NamedTuple):
    """The partitions of a collection. A length is NaN if Dask does not know it."""

    parts: list[Delayed]
    lengths: list[float]

    @classmethod
    def of(cls, collection: Data) -> Partitions:
        if not hasattr(type(collection), "to_delayed"):
            # A wrapper of a Dask array, such as xarray's.
            collection = dask.array.asarray(collection)
        # Optimised separately, X and y would each repeat the tasks that they share.
        parts = collection.to_delayed(optimize_graph=False)
        if not isinstance(collection, dask.array.Array):
            return cls(list(parts), [math.nan] * len(parts))
        if parts.ndim == 2:
            parts = [row[0] if len(row) == 1 else dask.delayed(_hstack)(*row) for row in parts]
        return cls(list(parts), list(collection.chunks[0]))

    @property
    def may_reorder(self) -> bool:
        """Whether computing the collection again could give its rows in another order."""
        return bool(lineage_of(self.parts).reordering)

    def between(self, first: int, last: int) -> Delayed:
        cuts = np.cumsum([0, *self.lengths])
        touched = np.flatnonzero((cuts[:-1] < last) & (cuts[1:] > first) & (cuts[:-1] < cuts[1:]))
        skipped = cuts[touched[0]] if len(touched) else 0
        parts = [self.parts[k] for k in touched]
        return dask.delayed(_cut)(int(first - skipped), int(last - skipped), *parts)


def _paired(given: dict[str, Data]) -> dict[str, Partitions]:
    """The partitions of the collections among these, if all their rows are known to match X's."""
    lazy = {}
    for name, values in given.items():
        if sparse.issparse(values):
            raise ValueError(f"{name} is sparse, which is not supported. Pass {name}.toarray().")
        if dask.is_dask_collection(values):
            if isinstance(values, Delayed) or getattr(values, "ndim", 0) not in (1, 2):
                raise ValueError(f"{name} must have one entry for each sample; got {values!r}.")
            lazy[name] = Partitions.of(values)
    names = [name for name, values in given.items() if name in lazy or np.ndim(values)]
    lineages = {name: lineage_of(lazy[name].parts if name in lazy else []) for name in names}
    for first, second in combinations(names, 2):
        if not lineages[first].matches(lineages[second]):
            raise ValueError(
                f"The rows of {first} and {second} may not be in the same order: Dask computes "
                "them separately, through a step such as merge, set_index, groupby, sample or "
                f"map_partitions. {PERSIST_FIRST}"
            )
    return lazy


def gather(**given: Data) -> list[Data]:
    """The arguments in memory. They are computed together, so shared tasks run once."""
    lazy = {name: partitions.parts for name, partitions in _paired(given).items()}
    (computed,) = dask.compute(lazy, optimize_graph=False)
    return [np.concatenate(computed[name]) if name in lazy else v for name, v in given.items()]


def align(X: Data, **others: Data) -> tuple[list[tuple], int]:
    """For each partition of X, its rows of X and of the others; and the rounds that this took.

    Another may be a collection, an array in memory, or None or a number, which all get.
    """
    lazy = _paired({"X": X, **others})
    unknown = {
        name: [dask.delayed(_length)(part) for part in parts]
        for name, (parts, lengths) in lazy.items()
        if math.isnan(sum(lengths))
    }
    for name, lengths in (dask.compute(unknown)[0] if unknown else {}).items():
        lazy[name] = lazy[name]._replace(lengths=lengths)

    cuts = np.cumsum([0, *lazy["X"].lengths])
    columns: list[list[Any]] = [lazy["X"].parts]
    for name, other in others.items():
        if name not in lazy and np.ndim(other) == 0:
            columns.append([other] * (len(cuts) - 1))
            continue
        length = sum(lazy[name].lengths) if name in lazy else np.shape(other)[0]
        if length != cuts[-1]:
            raise ValueError(
                f"X and {name} have inconsistent numbers of samples: {cuts[-1]} and {length}."
            )
        if name in lazy:
            columns.append([lazy[name].between(*ends) for ends in pairwise(cuts)])
        else:
            columns.append([constant(part) for part in np.split(np.asanyarray(other), cuts[1:-1])])
    rows = zip(*columns, strict=True)
    return [row for row, size in zip(rows, np.diff(cuts), strict=True) if size], int(bool(unknown))


def _cut(first: int, last: int, *parts: Data) -> Data:
    if any(sparse.issparse(part) for part in parts):
        return sparse.vstack(parts, format="csr")[first:last]
    if any(np.ma.isMaskedArray(part) for part in parts):
        return np.ma.concatenate(parts)[first:last]
    return np.concatenate([np.asarray(part) for part in parts])[first:last].copy()


def _length(part: Data) -> int:
    return part.shape[0]


def _hstack(*chunks: Data) -> Data:
    if any(sparse.issparse(chunk) for chunk in chunks):
        return sparse.hstack([sparse.csr_matrix(chunk) for chunk in chunks], format="csr")
    return (np.ma.hstack if any(map(np.ma.isMaskedArray, chunks)) else np.hstack)(chunks)
