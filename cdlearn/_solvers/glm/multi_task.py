"""Least squares on several targets that share their features, by sweeps in matrix products.

Both solvers `follow` some strengths, up to the first that falls short of `tol`. They return the
coefficients by point, feature and target, and for each point a row: its epochs, the clock, and the
fields of its certificate, which is not yet divided by the number of rows.
"""

from __future__ import annotations

import math
from time import perf_counter

import numpy as np

from ..._data.design import Design
from ..._kernels.costs import LOOSE_ROUND
from ..._kernels.data.products import correlations
from ..._kernels.linalg.products import multiply
from ..._kernels.penalties.groups import SparseGroup
from ..._kernels.sweeps.multi_task import TaskSweeps, certify, feature_table, meets
from ..._types import Floats, Indices
from .. import costs
from .problem import Problem

# If this many sweeps do not cut the gap tenfold, the driver's Newton steps are the quicker way.
MOST_SWEEPS = 500
# A working set is chosen anew after this many.
ROUND_SWEEPS = 100
# The sweeps that a fit is expected to take on tall X.
USUAL_SWEEPS = 12
# A working set grows by this factor if the support nearly filled the last.
FAST_GROWTH = 5


class MultiTask:
    """What the two solvers know of the problem. Coefficients have a row for each feature."""

    def __init__(self, problem: Problem) -> None:
        self.design, loss = problem.design, problem.loss
        self.baseline, gradient, _ = loss.at(np.zeros(loss.n_outputs * loss.n_rows))
        # Both are weighted.
        self.targets = np.negative(gradient, out=gradient).reshape(loss.n_outputs, -1)
        self.rights = self._products(self.targets)
        self.table = feature_table(self.design.squared_norms, problem.penalty)
        # For each round at the last point: the epochs, the clock, the objective and the gap.
        self.history: list[list[float]] = []
        self.methods: tuple[str, ...] = ()

    def start_at(self, coefs: Floats) -> None:
        raise NotImplementedError

    def follow(self, strengths: Floats, tol: float, max_epochs: int) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def _products(self, vectors: Floats) -> Floats:
        """vectors @ X"""
        source = self.design.source
        if source.has_matrix_products:
            return correlations(source.stored, source.transposed, vectors, source.n_threads)
        return np.ascontiguousarray(self.design.products_with_each(vectors))

    def _note(self, sweeps: TaskSweeps, *methods: str) -> None:
        methods += ("sweeps", "extrapolation") if sweeps.has_extrapolated else ("sweeps",)
        self.methods = tuple(dict.fromkeys(self.methods + methods))


class OnGram(MultiTask):
    """It reads X only for its Gram matrix, and for its products with the targets."""

    def __init__(self, problem: Problem, n_points: int) -> None:
        super().__init__(problem)
        self.sweeps = TaskSweeps(self.design.gram(), self.rights, self.table, self.baseline)
        # The sweeps that a single fit can spend on further digits without being noticed.
        cost = self.rights.size * (costs.PRODUCT * len(self.design) + costs.VISIT)
        self.n_spare = int(costs.EXACTNESS / cost) + 2 if n_points == 1 else 0

    def start_at(self, coefs: Floats) -> None:
        self.is_warm = coefs.any()
        self.sweeps.start_at(coefs, None if self.is_warm else self.rights)

    def follow(self, strengths: Floats, tol: float, max_epochs: int) -> tuple[Floats, Floats]:
        sweeps = self.sweeps
        if self.n_spare and self.is_warm:
            # A start that is good enough is left as it is.
            sweeps.descend(strengths[0], tol, 0, 0)
            max_epochs *= not meets(sweeps.certificate, tol)
        coefs, rows = sweeps.follow(strengths, tol, min(max_epochs, MOST_SWEEPS))
        if n_spare := min(self.n_spare, max_epochs - (n_epochs := int(rows[0, 0]))):
            n_epochs += sweeps.descend(strengths[0], 0, 0, n_spare)
            if (found := sweeps.certificate)["gap"] < rows[0, 3]:
                coefs[0], rows[0] = sweeps.coefs, [n_epochs, perf_counter(), *found.values()]
        self._note(sweeps, "gram")
        return coefs, rows


class OnWorkingSets(MultiTask):
    """It solves on some dense columns at a time, and scans all of X to choose the next."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.slopes, self.loss = self.rights.T.copy(), self.baseline
        self.errors: Floats | None = self.targets
        self.coefs = self.last_coefs = np.zeros_like(self.slopes)
        self.n_members = self.last_epochs = 0

    def start_at(self, coefs: Floats) -> None:
        if len(support := np.flatnonzero(coefs.any(axis=1))):
            self._move(support, self._sweeps(support, coefs))
            self.last_coefs = self.coefs

    def follow(self, strengths: Floats, tol: float, max_epochs: int) -> tuple[Floats, Floats]:
        coefs, rows = [], []
        for strength in strengths.tolist():
            n_epochs, certificate = self._solve(strength, tol, max_epochs)
            coefs.append(self.coefs)
            rows.append([n_epochs, perf_counter(), *certificate.values()])
            if not meets(certificate, tol):
                break
        return np.array(coefs), np.array(rows)

    def _solve(self, strength: float, tol: float, max_epochs: int) -> tuple[int, dict[str, float]]:
        start = self.coefs
        if self.last_coefs is not self.coefs:
            # The path is nearly straight from one strength to the next.
            start = np.where(self.coefs != 0, 2 * self.coefs - self.last_coefs, 0)
        self.last_coefs, self.history, n_epochs = self.coefs, [], 0
        record, deadline = math.inf, MOST_SWEEPS
        while True:
            found = certify(self.coefs, self.slopes, self.table, strength, self.loss, self.baseline)
            self.history.append([n_epochs, perf_counter(), found["objective"], gap := found["gap"]])
            if gap < record / 10:
                record, deadline = gap, n_epochs + MOST_SWEEPS
            is_over = n_epochs >= min(max_epochs, deadline) or not gap > found["floor"]
            if meets(found, tol) or is_over:
                return n_epochs, found
            members, violators = self._choose(strength)
            # The more features have yet to join the support, the sooner the set will change.
            enough = LOOSE_ROUND * min(1, 2 * violators) ** 2 * gap if start is self.coefs else 0
            is_whole = len(members) == len(self.design)
            price = _gram_in_sweeps(len(members), self.design, len(self.targets))
            by_gram = price <= max(self.last_epochs, USUAL_SWEEPS * is_whole)
            budget = min(max_epochs - n_epochs, ROUND_SWEEPS)
            budget = budget if by_gram else int(min(budget, price + USUAL_SWEEPS))
            sweeps = self._sweeps(members, start, by_gram)
            self.last_epochs = sweeps.descend(strength, tol / 2, enough, budget)
            self._note(sweeps, *["working_sets"] * (not is_whole), *["gram"] * by_gram)
            self._move(members, sweeps, by_gram)
            start, n_epochs, self.n_members = self.coefs, n_epochs + self.last_epochs, len(members)

    def _choose(self, strength: float) -> tuple[Indices, float]:
        """The support and the features nearest to joining it; and the violators' share of it."""
        squared_norms, norms, thresholds, _ = self.table.T
        is_active, is_empty = self.coefs.any(axis=1), squared_norms == 0
        scores = np.sqrt(np.einsum("jk,jk->j", self.slopes, self.slopes)) - strength * thresholds
        scores = np.where(is_empty, -np.inf, scores / (norms + is_empty))
        n_active, n_violating = int(is_active.sum()), int((~is_active & (scores > 0)).sum())
        scores[is_active] = np.inf
        growth = FAST_GROWTH if n_active > 0.9 * self.n_members else costs.DENSE_GROWTH
        size = max(costs.SMALLEST_DENSE_SET, int(growth * n_active))
        size = min(size, n_active + 2 * n_violating + 10 + n_active // 10)
        if size > 0.8 * len(scores):
            return np.arange(len(scores)), 0
        return np.sort(np.argpartition(-scores, size)[:size]), n_violating / (n_active + 1)

    def _sweeps(self, members: Indices, coefs: Floats, by_gram: bool = False) -> TaskSweeps:
        """Sweeps over these features, from their rows of `coefs`."""
        source, table = self.design.source, self.table[members]
        if by_gram:
            gram, rights = self.design.take(members).gram(), self.rights.take(members, axis=1)
            sweeps = TaskSweeps(gram, rights, table, self.baseline)
        else:
            columns = source.vectors(members).replace(metric=source.metric)
            sweeps = TaskSweeps(columns, self.targets, table, self.baseline, source.inverse_metric)
        sweeps.start_at(coefs[members], None if by_gram or coefs is not self.coefs else self.errors)
        return sweeps

    def _move(self, members: Indices, sweeps: TaskSweeps, by_gram: bool = False) -> None:
        """Go to where the sweeps have ended, and renew the slopes of all the features."""
        self.coefs, self.errors = np.zeros_like(self.coefs), None
        self.coefs[members], self.loss = sweeps.coefs, sweeps.present_loss()
        if sweeps.is_checked and len(members) == len(self.design):
            self.slopes = np.array(sweeps.slopes)
        else:
            self.errors = (self._sweeps(members, self.coefs) if by_gram else sweeps).residual.copy()
            self.slopes = self._products(self.errors).T.copy()


def _gram_in_sweeps(size: int, design: Design, n_targets: int) -> float:
    """How many sweeps on the data would repay the Gram matrix of so many columns.

    Reading an entry in a sweep costs as much as two more targets, and packing it as 20 products.
    """
    if size >= design.length or size > design.source.gram_capacity:
        return math.inf
    return (size / 2 + 20) / (2 * (n_targets + 2) * (1 - size / design.length))


def open_multi_task(problem: Problem, n_points: int, guess: Floats | None) -> MultiTask | None:
    """None unless each feature is a block of a convex penalty."""
    design, loss, penalty = problem.design, problem.loss, problem.penalty
    if not (loss.is_quadratic and loss.n_outputs > 1 and problem.offset is None):
        return None
    if type(penalty) is not SparseGroup or penalty.l1 or len(penalty.unpenalised()):
        return None
    if design.ids is not None or len(penalty.weights) != (size := len(design)):
        return None
    source = design.source
    if n_points > 1:
        is_small = size**2 <= 4 * source.stored.n_stored
    elif source.has_matrix_products:
        is_small = _gram_in_sweeps(size, design, loss.n_outputs) < USUAL_SWEEPS / 3
        is_small |= size < costs.SMALLEST_DENSE_SET
    else:
        is_small = costs.direct_solve(design) < USUAL_SWEEPS * loss.n_outputs * costs.scan(design)
    is_small &= size <= source.gram_capacity
    if not (is_small or source.has_matrix_products):
        return None
    solver = OnGram(problem, n_points) if is_small else OnWorkingSets(problem)
    start = np.zeros((size, loss.n_outputs))
    # A guess in other units is no help, and its rounding errors would linger.
    with np.errstate(over="ignore", invalid="ignore"):
        if guess is not None and np.max(np.abs(guess) * design.norms) < 1e3 * solver.baseline**0.5:
            start = (guess * (design.norms > 0)).T
    solver.start_at(start)
    return solver


def scores_on(design: Design, coefs: Floats, rows: Indices) -> Floats:
    """The predictor of each row of `coefs` on some rows of X, which are read a block at a time."""

    def on(some: Indices) -> Floats:
        values = design.fetch(range(len(design)), range(some.min(), some.max() + 1))
        return multiply(coefs, values[:, some - some.min()], design.n_threads)

    blocks = rows // (costs.BLOCK_ENTRIES // len(design) + 1)
    if len(rows) and blocks.min() == blocks.max():
        return on(rows)
    scores = np.empty((len(coefs), len(rows)))
    for block in set(blocks.tolist()):
        scores[:, blocks == block] = on(rows[blocks == block])
    return scores
