"""Least squares with several outputs on tall X, as an equivalent problem with few rows.

With X'X = R'R and Z = inv(R') X'Y, the loss |Y - XW|**2 is |Z - RW|**2 and a constant, which one
more row holds. So both problems have the same objective and gap, and a sweep on R is n / p times
as quick. With one output, the driver's Gram form does the same.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._data.dataset import Dataset
from ..._data.design import Design
from ..._kernels.data.storage import from_dense
from ..._kernels.linalg.products import multiply
from ..._kernels.losses.loss import Squared
from ..._types import NEGLIGIBLE, ROUNDING, VISIBLE, Floats, Indices
from .. import costs
from ..linalg.factors import cholesky
from .problem import Problem


class Reduction(NamedTuple):
    """The short problem, and how far rounding may have moved its summed loss."""

    problem: Problem
    rounding: float


def reduce_rows(problem: Problem, n_points: int, tol: float) -> Reduction | None:
    """None unless it would save time over so many points, and be accurate enough for `tol`.

    If there is an intercept, the targets must be centred.
    """
    design, loss = problem.design, problem.loss
    if not _pays(problem, n_points):
        return None
    factor = cholesky(design.lower_gram(), design.n_threads)
    if (factor.upper.diagonal() <= NEGLIGIBLE * design.norms[factor.kept]).any():
        return None
    baseline, gradient, _ = loss.at(np.zeros(loss.n_outputs * loss.n_rows))
    products = design.products_with_each(gradient.reshape(loss.n_outputs, -1))
    explained = -factor.forward_substitute(products)
    rest = 2 * baseline - np.square(explained).sum()
    unpenalised = factor.back_substitute(explained.copy())
    size = (np.linalg.norm(unpenalised, axis=0) * design.norms).sum()
    rounding = ROUNDING * (math.sqrt(2 * baseline) + size) ** 2
    if not VISIBLE * rounding < tol * min(rest, 2 * baseline - rest):
        return None

    columns = np.zeros((len(design), len(factor.kept) + 1))
    columns[factor.kept, :-1] = np.triu(factor.upper).T
    targets = np.zeros((loss.n_outputs, columns.shape[1]))
    targets[:, :-1], targets[0, -1] = explained, math.sqrt(rest)
    short = Dataset(from_dense(columns), True, None, False, design.n_threads)
    return Reduction(Problem(short.columns, Squared(targets), problem.penalty, False), rounding)


def _pays(problem: Problem, n_points: int) -> bool:
    design, loss, penalty = problem.design, problem.loss, problem.penalty
    if not (loss.is_quadratic and loss.n_outputs > 1 and design.source.has_matrix_products):
        return False
    if design.ids is not None or problem.offset is not None:
        return False
    # Where no gap exists, the measure of optimality would depend on the number of rows.
    if not penalty.is_convex or len(penalty.unpenalised()):
        return False
    # The driver reads X once for all outputs, which about halves the cost of each.
    n_passes = loss.n_outputs / 2 * (costs.PASSES + 2 * (n_points - 1))
    saved = n_passes * costs.scan(design) * (1 - 2 * len(design) / design.length)
    return costs.direct_solve(design) + 10 * costs.PYTHON_CALL < saved


def scores_on(design: Design, coefs: Floats, rows: Indices) -> Floats:
    """The predictor of each row of `coefs` on some rows of X, which are read a block at a time."""
    scores = np.empty((len(coefs), len(rows)))
    blocks = rows // (costs.BLOCK_ENTRIES // len(design) + 1)
    for block in np.unique(blocks):
        some = rows[is_inside := blocks == block]
        values = design.fetch(range(len(design)), range(some.min(), some.max() + 1))
        scores[:, is_inside] = multiply(coefs, values[:, some - some.min()], design.n_threads)
    return scores
