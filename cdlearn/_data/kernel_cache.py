"""What the folds, classes and targets of a kernel model share."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")
# The rest of the budget is for the solvers' own matrices.
SHARE_OF_BUDGET = 0.75


class KernelCache:
    """Pieces of kernel matrices, each known by its owner and a number. The least recent go first.

    A piece is never written again, so a thread may go on reading one that has been dropped. It
    holds the very bytes that computing it again would give: no result depends on what is here.
    """

    def __init__(self, budget: int) -> None:
        self.capacity, self.n_bytes = int(SHARE_OF_BUDGET * budget), 0
        self._pieces: OrderedDict[tuple[bytes, int], np.ndarray] = OrderedDict()
        self._prepared: dict[str, tuple[Any, Any]] = {}
        self._lock, self._preparing = threading.Lock(), threading.RLock()

    def prepared(self, name: str, key: Any, prepare: Callable[[], Value]) -> Value:
        """The result of `prepare`, which is called again only when the key changes."""
        with self._preparing:
            if name not in self._prepared or self._prepared[name][0] != key:
                self._prepared.pop(name, None)
                self._prepared[name] = key, prepare()
            return self._prepared[name][1]

    def find(self, owner: bytes, numbers: Iterable[int]) -> list[Any]:
        """Each piece, or None."""
        keys = [(owner, number) for number in numbers]
        with self._lock:
            for key in keys:
                if key in self._pieces:
                    self._pieces.move_to_end(key)
            return [self._pieces.get(key) for key in keys]

    def keep(self, owner: bytes, pieces: Iterable[tuple[int, np.ndarray]], limit: int) -> None:
        with self._lock:
            for number, piece in pieces:
                if self._pieces.setdefault((owner, number), piece) is piece:
                    self.n_bytes += piece.nbytes
        self.make_room(0, limit)

    def make_room(self, n_bytes: int, limit: int, spared: bytes | None = None) -> bool:
        """Drop pieces until so many more bytes fit, and say if they do.

        It stops at a piece of the `spared` owner: one who reads all its pieces in turn would
        otherwise always drop the next that it needs.
        """
        with self._lock:
            while self._pieces and self.n_bytes + n_bytes > limit:
                if next(iter(self._pieces))[0] == spared:
                    return False
                self.n_bytes -= self._pieces.popitem(last=False)[1].nbytes
            return n_bytes <= limit
