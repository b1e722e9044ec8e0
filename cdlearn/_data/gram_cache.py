"""The latest Gram matrix, kept so that the next need only add its new vectors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._types import Floats, Indices

# Given an order of the vectors and how many lead it with known products, fills in the rest.
Completion = Callable[[Indices, int, Floats], None]


class GramCache:
    """Inner products of the vectors with certain ids."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._ids: Indices = np.empty(0, dtype=np.intp)
        self._matrix: Floats = np.empty((0, 0))

    def find(self, ids: Indices) -> tuple[Indices, Indices]:
        """The ids that are cached: their places in `ids`, and in the cache."""
        if len(self._ids) == 0:
            return self._ids, self._ids
        order = np.argsort(self._ids)
        there = order[np.minimum(np.searchsorted(self._ids, ids, sorter=order), len(order) - 1)]
        here = np.flatnonzero(self._ids[there] == ids)
        return here, there[here]

    def matrix(self, ids: Indices, complete: Completion) -> Floats:
        """The Gram matrix of these vectors."""
        known, there = self.find(ids)
        if len(known) == len(ids):
            return self._matrix if np.array_equal(ids, self._ids) else _part(self._matrix, there)
        order = np.concatenate([known, np.delete(np.arange(len(ids), dtype=np.intp), known)])
        gram = np.empty((len(ids), len(ids)))
        gram[: len(known), : len(known)] = _part(self._matrix, there)
        self.clear()
        complete(order, len(known), gram)
        if len(known):
            gram = _part(gram, np.argsort(order))
        self._ids, self._matrix = ids, gram
        return gram


def _part(matrix: Floats, chosen: Indices) -> Floats:
    return matrix.take(chosen, axis=0).take(chosen, axis=1)
