"""Which features a penalty treats as one block, with what weight, and which it holds at zero."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._input.parameters import check_weights
from .._input.per_feature import Groups, Names, in_order
from .._kernels.penalties.penalty import repeated
from .._types import Data, Floats, Indices, Mask


class Layout(NamedTuple):
    """The blocks of a penalty.

    Attributes
    ----------
    blocks : each feature's block, or None if every coefficient is penalised on its own. They are
        the groups, and perhaps one more: all that is held at zero in a group that may move.
    weights : each block's finite factor on alpha.
    excluded : the features that are no part of the model, or None.
    held : those, and the constant ones that stay at zero; or None.
    """

    blocks: Indices | None
    weights: Floats
    excluded: Mask | None = None
    held: Mask | None = None


def by_feature(values: Any, blocks: Indices | None) -> Any:
    return values if blocks is None else values[blocks]


def read_layout(
    n_features: int,
    names: Names,
    groups: Groups | None,
    penalty_weights: Data,
    offset_index: int | None,
    is_constant: Mask | None,
) -> Layout:
    """The offset's column is excluded. Those that `is_constant` marks are held if penalised."""
    codes = None if groups is None else groups.codes
    if penalty_weights is None and offset_index is None and is_constant is None:
        weights = repeated(1.0, n_features) if codes is None else np.sqrt(np.bincount(codes))
        return Layout(codes, weights)
    excluded = np.zeros(n_features, dtype=bool)
    if offset_index is not None:
        excluded[offset_index] = True
    weights = np.sqrt(_counts(~excluded, codes))
    if penalty_weights is not None:
        keys = names if groups is None else groups.names
        item = "feature" if keys == names else "group"
        given = in_order(penalty_weights, "penalty_weights", keys, weights, item)
        weights = check_weights(given, "penalty_weights", len(weights), item, may_be_infinite=True)
        excluded |= np.isinf(by_feature(weights, codes))
    held = excluded
    if is_constant is not None:
        # With no penalty, a constant column is the user's own intercept.
        held = excluded | (is_constant & (by_feature(weights, codes) > 0))
    if not held.any():
        return Layout(codes, weights)

    # Any finite weight suits a block that never moves. This one is zero only if all others are.
    is_used = _counts(~excluded, codes) > 0
    spare = weights[is_used].max() if is_used.any() else 1.0
    weights = np.where(is_used, weights, spare)
    if codes is not None and (is_apart := held & (_counts(~held, codes) > 0)[codes]).any():
        codes, weights = np.where(is_apart, len(weights), codes), np.append(weights, spare)
    return Layout(codes, weights, excluded if excluded.any() else None, held)


def _counts(features: Mask, codes: Indices | None) -> Floats:
    """How many of these features each group has."""
    return (features if codes is None else np.bincount(codes, features)).astype(np.float64)
