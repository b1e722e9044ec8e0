"""A smooth loss with a penalty, as an estimator states it, and the driver that is made for it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.driver.loop import Driver
from ..._kernels.fit.problem import CompiledProblem
from ..._kernels.fit.workspace import Workspace
from ..._kernels.losses.loss import Loss
from ..._kernels.penalties.penalty import ElasticNet, Penalty
from ..._types import EPSILON, Floats
from .. import costs


@dataclass(frozen=True)
class Problem:
    """(loss(Xw + b + offset) + penalty(w)) / n.

    The design's columns are in the order of the penalty's blocks. With K outputs, coordinate c
    is its column c // K in output c % K. `level` was taken from y, and belongs to the intercept.
    """

    design: Design
    loss: Loss
    penalty: Penalty
    has_intercept: bool
    level: Any = 0.0
    offset: Floats | None = None
    # The loss's gradient at zero coefficients, if it is known.
    first_gradient: Floats | None = None

    @property
    def means(self) -> Floats:
        """Those of the stored columns, for which the driver's intercept makes up."""
        centring = self.design.centring
        return np.zeros(len(self.design)) if centring is None else centring.multiple

    @property
    def is_ridge(self) -> bool:
        """Whether the penalty is a weighted sum of squares, and no more."""
        penalty = self.penalty
        return isinstance(penalty, ElasticNet) and not (penalty.l1 or penalty.has_constraints)

    def coordinates(self, coef: Floats) -> Floats:
        """The driver's form of coefficients that have a row for each output, or are one vector."""
        columns = np.atleast_2d(coef).T
        return (columns if self.design.ids is None else columns[self.design.ids]).ravel()

    def model(self, w: Floats, intercepts: Floats) -> tuple[Floats, Any]:
        """The coefficients in the order of the features, and the intercept on centred X and y.

        Features that the design leaves out get zero.
        """
        rows = w.reshape(-1, self.loss.n_outputs).T
        if self.design.centring is not None and self.has_intercept:
            intercepts = intercepts + [inner(self.means, np.ascontiguousarray(r)) for r in rows]
        stored, is_transposed = self.design.source.stored, self.design.source.transposed
        coef = np.zeros((len(rows), stored.length if is_transposed else stored.n_vectors))
        coef[:, slice(None) if self.design.ids is None else self.design.ids] = rows
        return (coef[0], float(intercepts[0])) if len(coef) == 1 else (coef, intercepts)

    def compile(self, n_points: int = 1, gram: Floats | None = None) -> CompiledProblem:
        """Its state at zero coefficients, for a path of so many points."""
        design, source, n_outputs = self.design, self.design.source, self.loss.n_outputs
        columns, copy = source.stored, None
        if source.transposed:
            if n_points > 1 and gram is None and source.is_cheap_to_transpose:
                source.vectors(np.arange(source.stored.length, dtype=np.intp))
            columns = source.transposed_vectors()
            copy = None if source.is_copied.all() else source.copy
        arrays = [design.squared_norms, design.norms, self.means]
        view = source.view(
            columns, source.stored, copy, design.ids,
            *(np.repeat(a, n_outputs) if n_outputs > 1 else a for a in arrays),
            n_outputs, Workspace(design.n_threads, source.gram_capacity),
        )  # fmt: skip
        return CompiledProblem(
            view,
            self.loss,
            self.penalty,
            self.has_intercept,
            self.offset,
            gram,
            self.first_gradient,
        )

    def whole_gram(self, n_points: int) -> Floats | None:
        """The Gram matrix of all columns, if it costs less than the passes over X that it saves."""
        design, scan = self.design, costs.scan(self.design)
        if not (self.loss.is_quadratic and self.loss.n_outputs == 1 and self.offset is None):
            return None
        n_passes = costs.PASSES + 2 * (n_points - 1)
        saved = n_passes * (scan - 4 * costs.gram_epoch(*[len(design)] * 2))
        if not costs.direct_solve(design) + 20 * costs.PYTHON_CALL < saved:
            return None
        if design.ids is not None or not design.source.has_gaps:
            return design.gram()
        # This reads sparse rows as they are stored, where `gram` would transpose them.
        lower = np.tril(design.lower_gram(), -1)
        return lower + lower.T + np.diag(design.squared_norms)

    def first_gradients(self, targets: list[Floats]) -> Floats:
        """For least squares, a `first_gradient` for each target, from one pass."""
        design = self.design
        products = design.products_with_each(-self.loss.weights * np.array(targets))
        products = products if design.ids is None else products.take(design.ids, axis=1)
        return products * (design.norms > 0)

    def driver(self, compiled: CompiledProblem, steering: Any = None) -> Driver:
        design, n_blocks = self.design, len(self.penalty.weights)
        smallest, growth = costs.SMALLEST_SPARSE_SET, costs.SPARSE_GROWTH
        if design.source.has_matrix_products:
            smallest = max(costs.SMALLEST_DENSE_SET, costs.size_worth_a_scan(design))
            growth = costs.DENSE_GROWTH
        smallest = smallest * n_blocks // len(design)
        may_sort = design.source.has_gaps and steering is None
        if not compiled.has_thresholds:
            smallest, may_sort = n_blocks, False
        working_sets = smallest, growth, may_sort
        return Driver(compiled, working_sets, steering, costs.EXACTNESS, costs.NEGLIGIBLE_TIME)

    def start(self, compiled: CompiledProblem, guess: Floats | None) -> None:
        """Move to a guess at the coefficients, unless it is plainly worse than zero."""
        if guess is None:
            return
        w, cold = self.coordinates(guess), compiled.objective()
        with np.errstate(over="ignore", invalid="ignore"):
            size = np.max(np.abs(w) * np.repeat(self.design.norms, self.loss.n_outputs))
        # A guess in other units is no help, and its squares could overflow.
        if size <= (math.sqrt(2 * cold) if self.loss.is_quadratic else 1) / EPSILON:
            compiled.start_at(w)
            # Far from the optimum most losses are flat, and Newton's steps are poor.
            if not (self.loss.is_quadratic or compiled.objective() < cold):
                compiled.start_at(None)
