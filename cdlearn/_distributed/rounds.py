"""A round: one message to all partitions, a task on each, and the sum of their replies.

Every task is a pure function of its block, its message and the state that the last round left.
So Dask rebuilds what a lost worker held by running those tasks again.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import compress
from operator import getitem
from typing import Any, NamedTuple

import dask
from dask.base import get_scheduler
from dask.delayed import Delayed

from .._types import Floats
from .partition import Block, Normalisation, Partition

# How many replies one task adds up.
FAN_IN = 8


@dataclass(frozen=True)
class Message:
    """A function of a partition, with its other arguments."""

    task: Callable
    arguments: tuple


def constant(value: Any) -> Delayed:
    """A value as one node of a graph. The scheduler keeps it, so no worker's death loses it."""
    return dask.delayed(value, traverse=False, pure=False)


def add(first: Any, second: Any) -> Any:
    """The sum of two replies: numbers, arrays, or named tuples of those. Lists are joined."""
    if isinstance(first, tuple):
        return type(first)(*map(add, first, second))
    return first + second


class Outcome(NamedTuple):
    """What a task of `Rounds.advance` returns: `state` stays on the worker."""

    state: Any
    reply: Any


class Rounds:
    """The blocks of one fit, and the `count` of times that it has waited for all of them."""

    def __init__(self, blocks: list[Delayed], count: int) -> None:
        self._blocks, self.count = _held(blocks), count

    def __len__(self) -> int:
        return len(self._blocks)

    def over_blocks(self, task: Callable, *arguments: Any, merge: Callable) -> Any:
        """Merge task(block, *arguments) over the blocks, in their order."""
        message = constant(Message(task, arguments))
        replies = [dask.delayed(_on_block)(message, block) for block in self._blocks]
        return self._wait(_merged(replies, merge))

    def weigh_classes(self, classes: Any, factors: Floats) -> None:
        """Multiply each row's weight by its class's factor."""
        weigh = dask.delayed(Block.with_class_weights)
        self._blocks = _held([weigh(block, constant(classes), factors) for block in self._blocks])

    def keep(self, has_rows: list[bool]) -> None:
        self._blocks = list(compress(self._blocks, has_rows))

    def centre(self, normalisation: Normalisation) -> None:
        """From now on, tasks see the blocks as partitions with this normalisation."""
        (self._normalisation,) = _persist([constant(normalisation)])

    def sum(self, task: Callable, *arguments: Any, states: list[Delayed] | None = None) -> Any:
        """The sum of task(partition, *arguments); or of task(partition, state, *arguments)."""
        return self._wait(_merged(self._map(task, arguments, states), add))

    def advance(
        self, task: Callable[..., Outcome], states: list[Delayed] | None, *arguments: Any
    ) -> tuple[list[Delayed], Any]:
        """The new states and the summed replies of task(partition, state, *arguments)."""
        outcomes = self._map(task, arguments, states or [None] * len(self))
        replies = [dask.delayed(getitem)(outcome, 1) for outcome in outcomes]
        kept = [dask.delayed(getitem)(outcome, 0) for outcome in outcomes]
        total, *kept = _persist([_merged(replies, add), *kept])
        return kept, self._wait(total)

    def _map(self, task: Callable, arguments: tuple, states: list | None) -> list[Delayed]:
        message, run = constant(Message(task, arguments)), dask.delayed(_on_partition)
        return [
            run(message, block, self._normalisation, k, *([] if states is None else [states[k]]))
            for k, block in enumerate(self._blocks)
        ]

    def _wait(self, total: Delayed) -> Any:
        self.count += 1
        return total.compute()


def _on_block(message: Message, block: Block) -> Any:
    return message.task(block, *message.arguments)


def _on_partition(
    message: Message, block: Block, whole: Normalisation, number: int, *state: Any
) -> Any:
    return message.task(Partition(block, whole, number), *state, *message.arguments)


def _merged(replies: list[Delayed], merge: Callable) -> Delayed:
    """A tree of fixed shape, so that rounding does not depend on which task ends first."""
    while len(replies) > 1:
        groups = [replies[k : k + FAN_IN] for k in range(0, len(replies), FAN_IN)]
        replies = [dask.delayed(_merge_all)(merge, *group) for group in groups]
    return replies[0]


def _merge_all(merge: Callable, *replies: Any) -> Any:
    # Given a list of delayed values as one argument, Dask would optimise their graphs each time.
    return reduce(merge, replies)


def _held(blocks: list[Delayed]) -> list[Delayed]:
    # A cluster spills what does not fit. The local scheduler cannot, so it reads again.
    return _persist(blocks) if active_client() else blocks


def _persist(values: list[Delayed]) -> list[Delayed]:
    # Optimising would cull the graph once for each partition, and gain nothing.
    if client := active_client():
        return client.persist(values, optimize_graph=False)
    return list(dask.persist(*values, optimize_graph=False))


def active_client() -> Any:
    """The client of the cluster on which Dask computes, however it was chosen; or None."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None
