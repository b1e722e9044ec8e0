"""Epochs that solve exactly for the longest sparse vectors, and sweep the rest.

In text, a few hundred common features hold most of the entries and nearly all the correlation.
An exact step on them reads no more of X than sweeping them would.
"""

from __future__ import annotations

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.linalg.active_set import ActiveSet
from ..._kernels.penalties.penalty import ElasticNet
from ..._kernels.sweeps.samplers import Sampler
from ..._kernels.sweeps.sweep import sweep
from ..._types import Floats

HEAD_SIZE, LEAST_SHARE = 400, 0.25
NEWTON_WORK = 1e8


def head_of(design: Design) -> Design:
    """The first vectors of a design that has its longest first."""
    return design.take(np.arange(min(HEAD_SIZE, (len(design) + 1) // 2)))


def prepare_head(design: Design) -> None:
    """Cache the head's Gram matrix if it holds enough of X. Subproblems then use it."""
    head = head_of(design)
    is_heavy = head.vectors.n_stored > LEAST_SHARE * design.vectors.n_stored
    if is_heavy and len(head) <= design.source.gram_capacity:
        head.gram()


class HeadAndTail:
    """Updates x and its residual in place, an epoch at a time."""

    def __init__(self, design: Design, penalty: ElasticNet, x: Floats, residual: Floats) -> None:
        self._head, self._residual = head_of(design), residual
        first, rest = np.split(np.arange(len(x)), [len(self._head)])
        self._head_x, self._tail_x = x[: len(first)], x[len(first) :]
        self._gradient, tail = np.empty(len(first)), design.take(rest)
        gram = self._head.gram()
        self._newton = ActiveSet(gram, penalty.take(first), self._head_x, self._gradient)
        step = 1 / np.where(tail.squared_norms > 0, tail.squared_norms, np.inf)
        self._tail = tail.vectors, penalty.take(rest), Sampler(len(rest), 1, 0), step

    def run(self) -> float:
        """Return the movement."""
        movement = sweep(*self._tail, self._tail_x, self._residual, 1, False, 1)
        before = self._head_x.copy()
        self._gradient[:] = self._head.gradient(self._residual)
        self._newton.minimise(NEWTON_WORK)
        change = self._head_x - before
        self._residual += self._head.displacement(change)
        return movement + inner(change, self._head.squared_norms * change)
