"""The workers' side of the penalised models: the scan of the gradient, and a set's Hessian.

All is n times the mean that the user sees. A model is one vector: each feature's coefficients in
all outputs, and then the intercepts.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Indices
from .expansions import DualPoint, SummedLoss
from .partition import Partition


class Packed(NamedTuple):
    """A model, or a change in one, as it is sent: without its zeros, if most entries are."""

    ids: Indices | slice
    values: Floats

    @classmethod
    def of(cls, model: Floats) -> Packed:
        ids = np.flatnonzero(model)
        return cls(ids, model[ids]) if 2 * len(ids) < len(model) else cls(slice(None), model)

    def unpacked(self, part: Partition, loss: SummedLoss) -> Floats:
        """With a column for each output."""
        model = np.zeros((part.n_features + 1, loss.n_outputs))
        model.reshape(-1)[self.ids] = self.values
        return model


class Scan(NamedTuple):
    """Sums at a model.

    The first gradient is the model's. The last is that of a `DualPoint`, whose other fields
    follow. `squares` are those of the residual, of the curvature, and of the curvature times the
    scores.
    """

    value: float
    squares: Floats
    hessian: Floats
    gradients: Floats
    divergence: float
    excess: float
    n_far: int


def _scores(part: Partition, loss: SummedLoss, packed: Packed) -> Floats:
    """Without the offset."""
    model = packed.unpacked(part, loss)
    return part.block_scores(model[:-1]) + model[-1, :, None]


def _expand(part: Partition, loss: SummedLoss, model: Packed) -> Any:
    return loss.at(part, _scores(part, loss, model))


def scan(
    part: Partition,
    loss: SummedLoss,
    model: Packed,
    newton: tuple[Packed, Packed] | None,
    ids: Indices,
) -> Scan:
    """`newton` is the start and the change of a Newton step. The Hessian is that on `ids`."""
    at, weights = _expand(part, loss, model), part.weights
    intercepts = np.abs(model.unpacked(part, loss)[-1, :, None])
    residuals, dual = [at.residual], DualPoint(at.residual)
    # A step that is too long overflows. It is then rejected by its value.
    with np.errstate(over="ignore"):
        sizes = at.residual, at.curvature, at.curvature * (np.abs(at.scores) + intercepts)
        squares = np.array([np.sum(weights * each * each) for each in sizes])
    if newton is not None:
        # The residual that Newton's model predicted sums to zero and is feasible on the step's
        # coefficients. So it is a dual point at once, where the true one would need more rounds.
        dual = _expand(part, loss, newton[0]).dual_point(_scores(part, loss, newton[1]), at)
        residuals.append(dual.residual)
    slopes = [-weights * each for each in residuals]
    gradients = np.array([np.append(part.block_combine(each), each.sum(axis=1)) for each in slopes])
    return Scan(at.value, squares, at.hessian(part, ids), gradients, *dual[1:])


def hessian(part: Partition, loss: SummedLoss, model: Packed, ids: Indices) -> Floats:
    """In these coefficients, and then the intercepts."""
    if loss.kind.is_quadratic:
        return part.gram(ids, part.weights)
    return _expand(part, loss, model).hessian(part, ids)


def traced_gram(part: Partition, loss: SummedLoss, model: Packed, features: Indices) -> Floats:
    """`Partition.gram`, with the trace of each row's Hessian as its weight."""
    return part.gram(features, part.weights * _expand(part, loss, model).curvature.sum(axis=0))


def curvatures(
    part: Partition, loss: SummedLoss, model: Packed, directions: list[Packed]
) -> Floats:
    """directions @ hessian @ directions.T, with the digits that the Hessian itself would lose."""
    at = _expand(part, loss, model)
    changes = np.array([_scores(part, loss, direction) for direction in directions])
    products = np.array([part.weights * at.hessian_times(change) for change in changes])
    return np.einsum("aki,bki->ab", changes, products)


def values_along(
    part: Partition, loss: SummedLoss, start: Packed, change: Packed, lengths: Floats
) -> Floats:
    scores, moves = _scores(part, loss, start), _scores(part, loss, change)
    return np.array([loss.at(part, scores + length * moves).value for length in lengths])
