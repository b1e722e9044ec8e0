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

from .._kernels.linalg.graphical import RowSweeps
from .._types import ROUNDING, Floats, Indices
from .linalg.collinear import DEPENDENT
from .pool import run_tasks


class Network(NamedTuple):
    """A fit. `costs` has the objective and the duality gap after each iteration."""

    alpha: float
    covariance: Floats
    precision: Floats
    costs: Floats
    has_converged: bool


def largest_covariance(S: Floats) -> float:
    """The least alpha at which all the variables are independent."""
    return float(np.abs(S - np.diag(S.diagonal())).max(initial=0))


def solve(
    S: Floats, alpha: float, tol: float, max_iter: int, n_threads: int, start: Network | None = None
) -> Network:
    """To a gap of `tol`. A `start` is the fit at a larger alpha. S has a positive diagonal."""
    variances = S.diagonal()
    covariance, precision = np.diag(variances), np.diag(1 / variances)
    # With no start, the fit of independent variables is one. A task reads only its own block of it.
    last_alpha, last_W, last_P = (
        start[:3] if start else (largest_covariance(S), covariance, precision)
    )
    labels = connected_components(sparse.csr_matrix(np.abs(S) > alpha), directed=False)[1]
    sizes = np.bincount(labels)
    parts: dict[int, Network] = {}

    def task(members: Indices) -> Iterator[None]:
        block = np.ix_(members, members)
        own, own_tol = S[block], tol * len(members) / len(S)
        # Between S and a W that suits a larger alpha lies one that is feasible and definite.
        W = own + min(alpha / last_alpha, 1) * (last_W[block] - own)
        part = _solve_component(own, alpha, own_tol, max_iter, W, last_P[block])
        covariance[block], precision[block] = part.covariance, part.precision
        parts[members[0]] = part
        yield

    largest_first = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 1)]
    tasks = [task(np.flatnonzero(labels == label)) for label in largest_first]
    run_tasks(tasks, max(min(n_threads, len(tasks)), 1))
    costs = np.zeros((max((len(part.costs) for part in parts.values()), default=1), 2))
    costs[:, 0] = np.sum(1 + np.log(variances[sizes[labels] == 1]))
    for _, part in sorted(parts.items()):
        costs += part.costs[np.minimum(np.arange(len(costs)), len(part.costs) - 1)]
    has_converged = costs[-1, 1] <= tol or all(part.has_converged for part in parts.values())
    return Network(alpha, covariance, precision, costs, bool(has_converged))


def _solve_component(
    S: Floats, alpha: float, tol: float, max_iter: int, W: Floats, precision: Floats
) -> Network:
    """From a feasible W, which it overwrites, and a positive definite precision."""
    bound = _log_determinant(W, DEPENDENT if alpha == 0 else 0) + len(S)
    if bound == -math.inf:
        raise ValueError(
            "The covariance matrix is not positive definite, and alpha is too small to make it so. "
            "If it is singular, as with more variables than rows, raise alpha. If it was "
            "precomputed, it must be positive semi-definite."
        )
    regressions = -precision / precision.diagonal()[:, None]
    np.fill_diagonal(regressions, 0)
    objective, costs = _objective(S, alpha, precision), list[tuple[float, float]]()
    covariance, sweeps, has_converged = W.copy(), RowSweeps(S, W, regressions, alpha), False
    while len(costs) < max(max_iter, 1) and not has_converged:
        if alpha > 0:
            # A certificate costs about a sweep, so they grow rarer.
            sweeps.run(min(max_iter, 3 + len(costs) // 2))
        rows = _precision_from(W, regressions) if alpha > 0 else np.linalg.inv(W)
        if (value := _objective(S, alpha, latest := (rows + rows.T) / 2)) < objective:
            precision, objective = latest, value
        feasible = S + (W - S).clip(-alpha, alpha)
        if (value := _log_determinant(feasible) + len(S)) > bound:
            covariance, bound = feasible, value
        costs.append((objective, max(objective - bound, 0.0)))
        floor = ROUNDING * (np.abs(S * precision).sum() + abs(objective))
        has_converged = objective - bound <= max(tol, floor)
    return Network(alpha, covariance, precision, np.array(costs), has_converged)


def _precision_from(W: Floats, regressions: Floats) -> Floats:
    """Row j is minus variable j's regression on the others, over the variance that is left."""
    left = W.diagonal() - np.einsum("jk,jk->j", regressions, W)
    left = np.maximum(left, ROUNDING * W.diagonal())
    return (np.eye(len(W)) - regressions) / left[:, None]


def _objective(S: Floats, alpha: float, precision: Floats) -> float:
    """Infinite unless the precision is positive definite."""
    sizes = np.abs(precision)
    np.fill_diagonal(sizes, 0)
    penalty = alpha * sizes.sum()
    return float(np.einsum("jk,jk->", S, precision) + penalty) - _log_determinant(precision)


def _log_determinant(matrix: Floats, least_share: float = 0.0) -> float:
    """Minus infinity unless each pivot exceeds this share of its diagonal entry."""
    try:
        # Our own factorisation repairs a negative pivot, and so cannot tell.
        pivots = np.linalg.cholesky(matrix.T).diagonal() ** 2
    except np.linalg.LinAlgError:
        return -math.inf
    is_definite = np.all(pivots > least_share * matrix.diagonal())
    return float(np.log(pivots).sum()) if is_definite else -math.inf
