"""Poisson tariffs whose levels are monotone, and perhaps fused, against CVXPY and glum.

A model is judged after its levels have been made monotone, so that none gains by a violation.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint
from sklearn.metrics import mean_poisson_deviance

from benchmarks import datasets
from benchmarks.family import (
    OURS,
    Case,
    Entrant,
    Family,
    Model,
    Options,
    Problem,
    Vector,
    fit_estimator,
    in_rows,
)
from benchmarks.peers import glum

# By their place among the factors. Risk rises with the area's class, the bonus-malus level and
# the density, and falls with the car's age. The car's power and the driver's age are ordered too.
TRENDS = {0: 1, 2: -1, 4: 1, 7: 1}
ORDERED = (*TRENDS, 1, 3)


def _load(folder: Path | None, step: int, alpha: float, is_fused: bool) -> Problem:
    """Every so many policies. A fused tariff has an L1 penalty on its unordered levels."""
    data = datasets.fremtpl2(folder)
    edges = [*data.X.indices.reshape(len(data.y), -1).min(axis=0), data.X.shape[1]]
    factors = [np.eye(edges[-1])[first:end] for first, end in pairwise(edges)]
    jumps = [np.diff(rows, axis=0) if k in ORDERED else rows for k, rows in enumerate(factors)]
    parameters = {
        "alpha": alpha,
        "rises": sparse.csr_matrix(np.vstack([sign * jumps[k] for k, sign in TRENDS.items()])),
        "jumps": sparse.csr_matrix(np.vstack(jumps)) if is_fused else None,
    }
    return Problem(data._replace(X=data.X[::step], y=data.y[::step]), parameters)


def objective(problem: Problem, model: Model) -> float:
    """Return half the mean deviance, plus the L1 norm of the jumps or else a ridge."""
    (X, y), coef, given = problem.data[:2], np.array(model[0], float), problem.parameters
    for row in given["rises"].toarray():
        first, second = np.flatnonzero(row)
        if row @ coef < 0:
            coef[second] = coef[first]
    penalty = coef @ coef / 2 if given["jumps"] is None else np.abs(given["jumps"] @ coef).sum()
    misfit = mean_poisson_deviance(y, np.exp(X @ coef + model[1])) / 2
    return float(misfit + given["alpha"] * penalty)


def _fit_ours(X: Any, y: Vector, *, rises: Any, jumps: Any, **parameters: Any) -> Model:
    penalty = {"l1_ratio": 0} if jumps is None else {"penalty_matrix": jumps}
    parameters |= {"constraints": LinearConstraint(rises, 0, np.inf), **penalty}
    return fit_estimator("cdlearn.ParallelCDGLM", X, y, family="poisson", **parameters)


def _fit_glum(X: Any, y: Vector, *, rises: Any, jumps: None, **options: Any) -> Model:
    limits = {"A_ineq": -rises.toarray(), "b_ineq": np.zeros(rises.shape[0])}
    return glum.fit(X, y, family="poisson", l1_ratio=0, **limits, **options)


def _fit_cvxpy(
    X: Any, y: Vector, *, alpha: float, rises: Any, jumps: Any, tol: float, solver: str
) -> Model:
    """Policies with the same levels share one exponential cone."""
    import cvxpy as cp

    keys = X @ np.random.default_rng(0).random(X.shape[1])
    _, cells, counts = np.unique(keys, return_index=True, return_counts=True)
    w, b = cp.Variable(X.shape[1]), cp.Variable()
    loss = counts @ cp.exp(X[cells] @ w + b) - (y @ X) @ w - y.sum() * b
    total = loss + len(y) * alpha * cp.norm1(jumps @ w)
    tolerances = {
        "CLARABEL": ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
        "ECOS": ("abstol", "reltol", "feastol"),
        "SCS": ("eps_abs", "eps_rel"),
    }
    program = cp.Problem(cp.Minimize(total), [rises @ w >= 0])
    program.solve(solver, **dict.fromkeys(tolerances[solver], tol))
    return w.value, b.value


def _cvxpy_options(problem: Problem) -> list[Options]:
    """On the whole portfolio each is tried at one tolerance, since a search would take hours."""
    fixed = {"tol": 1e-5} if len(problem.data.y) > 100_000 else {}
    return [{"solver": name, **fixed} for name in ("ECOS", "CLARABEL", "SCS")]


def _glum_options(problem: Problem) -> list[Options]:
    """This solver nears the optimum long before it stops, so it gets the fewest steps that do.

    The other, "trust-constr", ends in NaN on these data.
    """
    steps = 10, 12, 14, 17, 20, 30
    return [{"solver": "irls-ls-monotonic", "tol": 1e-8, "max_iter": count} for count in steps]


FUSED_TARIFF = Family(
    name="fused_tariff",
    cases=[
        Case("fremtpl2/fused", partial(_load, step=1, alpha=1e-4, is_fused=True)),
        Case("fremtpl2_14k/fused", partial(_load, step=50, alpha=1e-3, is_fused=True)),
    ],
    objective=objective,
    accuracy=1e-6,
    entrants=[
        Entrant(OURS, _fit_ours),
        Entrant(
            "CVXPY",
            _fit_cvxpy,
            package="cvxpy",
            options=_cvxpy_options,
            layout=in_rows,
        ),
    ],
    target=(10, 10),
)

MONOTONE_TARIFF = Family(
    name="monotone_tariff",
    cases=[Case("fremtpl2/monotone", partial(_load, step=1, alpha=1e-4, is_fused=False))],
    objective=objective,
    accuracy=1e-6,
    entrants=[
        Entrant(OURS, _fit_ours),
        replace(glum.GLUM, fit=_fit_glum, options=_glum_options),
    ],
    target=(2, 2),
)
