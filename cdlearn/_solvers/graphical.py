"""The graphical lasso: min -log det(P) + sum(S * P) + alpha * sum(|P[i, j]| for i != j).

Its dual is max log det(W) + p, over the W that equal S on the diagonal and are within alpha of it
elsewhere. At the optimum W is the inverse of P. Variables with no |S[i, j]| > alpha between them
are independent there, so each connected component is a problem of its own (Mazumder and Hastie,
"Exact Covariance Thresholding into Connected Components for Large-Scale Graphical Lasso").
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._kernels.linalg.graphical import RowSweeps, linear_terms, log_determinant
from .._kernels.stopping import Stopping, floor_matters
from .._kernels.work import check_interrupt
from .._types import ROUNDING, Floats, Indices
from .certificate import Certificate
from .pool import run_tasks

# An iteration has up to this many sweeps, and then a certificate, which costs as much as several.
MOST_SWEEPS = 20
# Sweeps over so many entries cost less than the calls of a certificate, and add digits for free.
FREE_ENTRIES = 4096
# The gap is seldom above this share of the last sweep's squared move.
GAP_PER_MOVE = 0.05
# Each slow sweep takes the relaxation this share of its way to two.
RELAXATION_STEP, MOST_RELAXATION = 0.3, 1.9
# Of each variable's variance, the share that the others must leave unexplained in a start: in one
# that needs no improvement, and in one that float64 can work from at all.
AMPLE_SHARE, LEAST_SHARE = 1e-6, 1e-11
# Variances within this factor of each other count as in the same units.
SAME_UNITS = 100
# A run has stalled after this many iterations without a record.
PATIENCE = 4
# If rounding stalls it at a larger gap than this, it has no model to return.
HARMLESS_GAP = 1e-4


class Network(NamedTuple):
    """A fit. `costs` has the objective and the duality gap after each iteration."""

    alpha: float
    covariance: Floats
    precision: Floats
    costs: Floats
    stop_reason: str


def largest_covariance(S: Floats) -> float:
    """The least alpha at which all the variables are independent."""
    # Cut into rows of p + 1, the entries after the first have the diagonal as their last column.
    others = S.ravel()[1:].reshape(-1, len(S) + 1)[:, :-1]
    return float(max(others.max(initial=0), -others.min(initial=0)))


def log_likelihood(S: Floats, precision: Floats) -> float:
    """The mean over Gaussian rows whose covariance is S."""
    return -(_objective(S, 0, precision, 1)[0] + len(S) * math.log(2 * math.pi)) / 2


def solve(
    S: Floats, alpha: float, tol: float, max_iter: int, n_threads: int, start: Network | None = None
) -> Network:
    """To a gap of `tol`. A `start` is the fit at a larger alpha. S has a positive diagonal.

    Raises LinAlgError, a kind of ValueError, where alpha is too small for S.
    """
    variances, components = S.diagonal(), _components(S, alpha)
    if len(components) == 1 and len(components[0]) == len(S):
        return _solve_component(S, alpha, tol, max_iter, n_threads, start)
    covariance, precision = np.diag(variances), np.diag(1 / variances)
    parts: dict[int, tuple[Floats, str]] = {}
    connected = [j for members in components for j in members]
    total_work = sum(len(members) ** 3 for members in components)

    def task(k: int, members: Indices) -> Iterator[None]:
        places = members[:, None] * len(S) + members
        own_start = start and start._replace(
            covariance=start.covariance.take(places), precision=start.precision.take(places)
        )
        own_tol = tol * len(members) / len(connected)
        own_threads = max(round(n_threads * len(members) ** 3 / total_work), 1)
        part = _solve_component(S.take(places), alpha, own_tol, max_iter, own_threads, own_start)
        covariance.ravel()[places], precision.ravel()[places] = part.covariance, part.precision
        parts[k] = part.costs, part.stop_reason
        yield

    tasks = [task(k, members) for k, members in enumerate(components)]
    run_tasks(tasks, max(min(n_threads, len(tasks)), 1))
    costs = np.zeros((max((len(own) for own, _ in parts.values()), default=1), 2))
    costs[:, 0] = np.sum(1 + np.log(np.delete(variances, connected)))
    for _, (own, _) in sorted(parts.items()):
        costs += own[np.minimum(np.arange(len(costs)), len(own) - 1)]
    reasons = {reason for _, reason in parts.values() if costs[-1, 1] > tol}
    worst = next((one for one in ("max_iter", "stalled", "rounding") if one in reasons), "tol")
    return Network(alpha, covariance, precision, costs, worst)


def _components(S: Floats, alpha: float) -> list[Indices]:
    """Those of more than one variable, the largest first."""
    edges = np.flatnonzero(np.abs(S) > alpha)
    starts = np.searchsorted(edges, np.arange(len(S) + 1) * len(S))
    graph = sparse.csr_matrix((np.ones(len(edges)), edges % len(S), starts), S.shape)
    # In a symmetric graph the strong components are the same, and need no transpose.
    labels = connected_components(graph, connection="strong")[1]
    shared = np.flatnonzero(np.bincount(labels) > 1)
    return sorted((np.flatnonzero(labels == label) for label in shared), key=len, reverse=True)


def _solve_component(
    S: Floats, alpha: float, tol: float, max_iter: int, n_threads: int, start: Network | None
) -> Network:
    covariance, bound = _first_covariance(S, alpha, n_threads, start)
    if alpha == 0:
        inverse = np.linalg.inv(S)
        precision = (inverse + inverse.T) / 2
        objective = _objective(S, 0, precision, n_threads)[0]
        costs = [(objective, max(objective - bound, 0.0))]
        return Network(alpha, covariance, precision, np.array(costs), "tol")
    precision, objective = np.diag(1 / S.diagonal()), np.sum(1 + np.log(S.diagonal()))
    sweeps, stopping = _RelaxedSweeps(S, alpha, covariance, start), Stopping(tol, PATIENCE)
    small_move, costs = tol / GAP_PER_MOVE, []
    while True:
        move = sweeps.run(small_move, min(max_iter, MOST_SWEEPS))
        value, floor = _objective(S, alpha, P := sweeps.rows.precision(), n_threads)
        if value < objective:
            precision, objective = P, value
        if (value := log_determinant(W := sweeps.rows.covariance(), n_threads) + len(S)) > bound:
            covariance, bound = W, value
        costs.append((objective, gap := max(objective - bound, 0.0)))
        # A gap in a log-likelihood is already a relative error, so `tol` is a share of one.
        certificate = Certificate(1, gap, floor + ROUNDING * abs(objective))
        stopping.update(certificate)
        if stopping.has_converged(certificate) or len(costs) >= max_iter:
            break
        if stopping.has_stalled():
            if floor_matters(certificate) and gap > HARMLESS_GAP:
                raise _too_singular(S, alpha)
            break
        if stopping.n_idle:
            # Relaxation magnifies the errors of the Lassos, so it starts again from one.
            sweeps.relaxation = 1.0
        small_move = move * min(stopping.goal(certificate) / gap, 1) / 2
    reason = stopping.final_reason(certificate, len(costs) >= max_iter)
    return Network(alpha, covariance, precision, np.array(costs), reason)


class _RelaxedSweeps:
    """Sweeps from a feasible W, whose relaxation grows while their moves fall slowly."""

    def __init__(self, S: Floats, alpha: float, W: Floats, start: Network | None) -> None:
        regressions = np.zeros(S.shape)
        if start:
            np.divide(start.precision, -start.precision.diagonal()[:, None], out=regressions)
            np.fill_diagonal(regressions, 0)
        self.rows = RowSweeps(S, W.copy(), regressions, alpha)
        self.relaxation, self._move = 1.0, math.inf
        self._least = FREE_ENTRIES // S.size

    def run(self, small_move: float, most: int) -> float:
        """Sweep until the squared move is small, and return it."""
        for count in range(1, most + 1):
            last, self._move = self._move, self.rows.sweep(self.relaxation)
            larger = min(self.relaxation + RELAXATION_STEP * (2 - self.relaxation), MOST_RELAXATION)
            # Under a relaxation r, the moves fall by a factor of (r - 1)**2 at best.
            if self._move > (larger - 1) ** 2 * last:
                self.relaxation = larger
            if count >= self._least and self._move <= small_move:
                break
        return self._move


def _first_covariance(
    S: Floats, alpha: float, n_threads: int, start: Network | None
) -> tuple[Floats, float]:
    """A feasible and positive definite W, and its dual objective."""
    if start:
        # Between S and a W that suits a larger alpha lies one that suits this.
        W = S + alpha / start.alpha * (start.covariance - S)
    else:
        W = S * (1 - alpha / largest_covariance(S))
        np.fill_diagonal(W, S.diagonal())
    if (value := log_determinant(W, n_threads, AMPLE_SHARE)) == -math.inf:
        value = log_determinant(W := _shrink_partial_covariances(S, alpha), n_threads, LEAST_SHARE)
    if value == -math.inf:
        raise _too_singular(S, alpha)
    return W, value + len(S)


def _too_singular(S: Floats, alpha: float) -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError(
        f"The covariance matrix is singular or indefinite, and alpha={alpha:g} is too small to "
        f"repair that beside variances of up to {S.diagonal().max():.3g}. With more variables than "
        "rows, or with columns that depend on each other, raise alpha or standardise the columns. "
        "A precomputed matrix must be positive semi-definite."
    )


def _shrink_partial_covariances(S: Floats, alpha: float) -> Floats:
    """A feasible W for variables in very different units.

    The largest covariance limits the share by which all can shrink. So take out the largest
    variables, as in a pivoted Cholesky factorisation, and shrink the covariances that they leave.
    """
    partial, rest, best, best_share = S, np.arange(len(S)), S.copy(), 0.0
    while alpha > 0 and len(rest) > 1 and best_share < AMPLE_SHARE:
        check_interrupt()
        variances, shrinkage = partial.diagonal(), alpha / max(largest_covariance(partial), alpha)
        if (unexplained := np.min(variances / S.diagonal()[rest])) <= max(best_share, LEAST_SHARE):
            break
        if shrinkage * unexplained > best_share:
            best, best_share = S.copy(), shrinkage * unexplained
            best[np.ix_(rest, rest)] -= shrinkage * (partial - np.diag(variances))
        if S.diagonal()[rest].max() <= SAME_UNITS * S.diagonal().min():
            break
        is_kept = np.arange(len(rest)) != (j := np.argmax(variances))
        column = partial[j, is_kept] / math.sqrt(variances[j])
        partial, rest = partial[np.ix_(is_kept, is_kept)] - np.outer(column, column), rest[is_kept]
    return best


def _objective(S: Floats, alpha: float, precision: Floats, n_threads: int) -> tuple[float, float]:
    """Its value, which is infinite unless the precision is positive definite, and its rounding."""
    total, size = linear_terms(S, alpha, precision)
    return total - log_determinant(precision, n_threads), ROUNDING * size
