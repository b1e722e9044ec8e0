"""The constants nu that make a step of 1 / nu safe when coordinates move together.

From Salzo and Villa, "Parallel Random Block-Coordinate Forward-Backward Algorithm: A Unified
Convergence Analysis". With G the Gram matrix of the A_i, and P[i, j] the chance that i and
j are in one batch:

    "eso"       P * G <= diag(diag(P) * nu): the objective falls in expectation
    "descent"   G[S, S] <= diag(nu[S]) for every batch S: it falls at every step
    "full"      G <= diag(nu)

Each follows from counting how many of a batch's vectors crowd one position.
"""

from __future__ import annotations

import numpy as np

from ..._types import Floats
from .blocks import Singles
from .sampling import Sampling

# Where no bound is known, a refused step is halved, and each good one grows by this factor.
RECOVERY = 1.1


def choose_step_rule(rule: str | None, sampling: Sampling) -> str:
    """The rule to use, or an error if the one asked for is not safe with this sampling."""
    if rule is None:
        return "eso" if sampling.is_memoryless else "descent"
    if sampling.largest_batch == 1:
        return rule
    if rule == "max":
        raise ValueError(
            "step_rule='max' is safe only for one coordinate at a time. Use batch_size=1 with a "
            "sampling other than 'independent', or another step_rule."
        )
    if rule.startswith("eso") and not sampling.is_memoryless:
        raise ValueError(
            f"step_rule={rule!r} holds only for batches drawn independently of each other, and "
            f"can diverge with sampling={sampling.name!r} and batch_size > 1. Use "
            "sampling='uniform' or step_rule='descent'."
        )
    return rule


def smoothness(rule: str, blocks: Singles, sampling: Sampling) -> Floats:
    """nu, for one of the rules that `choose_step_rule` permits."""
    if rule == "max":
        return np.full(len(blocks.design), blocks.serial_bound.max())
    if rule != "full" and sampling.largest_batch == 1:
        return blocks.serial_bound

    counts = blocks.crowding(None)
    if rule == "eso_global":
        counts[:] = counts.max()
    if rule == "full":
        return _worst_case(blocks, counts, sampling.n_coordinates)
    if rule == "descent":
        return _worst_case(blocks, counts, sampling.largest_batch)
    if sampling.probabilities is None:
        t, full = sampling.companion_chance, _worst_case(blocks, counts, sampling.n_coordinates)
        return (1 - t) * blocks.serial_bound + t * full

    # Repeats are dropped, which only makes two coordinates less likely to meet.
    load = blocks.crowding(sampling.inclusion())
    crowding = np.minimum(counts, 1 + (load.max() if rule == "eso_global" else load))
    return _worst_case(blocks, crowding, sampling.largest_batch)


def _worst_case(blocks: Singles, crowding: Floats, most: int) -> Floats:
    """nu for batches of at most `most` vectors, with at most crowding[k] at position k."""
    nu = blocks.weighted_bound(blocks.design.weigh(np.minimum(crowding, most)))
    centring = blocks.design.centring
    if centring is None:
        return nu
    # Centring columns only shrinks the Gram matrix. Centring rows can enlarge it, and then
    # |a - b|**2 <= 2 |a|**2 + 2 |b|**2 bounds the stored part and the mean apart.
    if not np.array_equal(centring.overlap, centring.direction_square * centring.multiple):
        nu = 2 * (nu + most * centring.direction_square * centring.multiple**2)
    # Both are valid, but their entrywise minimum is not.
    dense = most * blocks.serial_bound
    return nu if nu.sum() <= dense.sum() else dense
