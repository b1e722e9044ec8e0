"""Ridge regression by a factorisation, which its targets share, and iterative refinement."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ..._kernels.data.scans import inner
from ..._types import EPSILON
from ..linalg.factors import Factor, cholesky
from .inverses import float32_factor, invert
from .krylov import DualEquations, Operator, PrimalEquations, iterate
from .problem import Model, at_coefs
from .products import correlations, fitted_values
from .ridge_problem import RidgeRegression
from .run import Run, offer_solved, pending
from .short_side import Side

# Iterations on the dual equations with a factor, before the columns are factored instead.
FACTORED_ITERATIONS = 12
# How closely A.T @ dual must give the coefficients.
AGREEMENT = 1e-9
# A Gram matrix that costs this many passes is first tried in float32. Each refinement then
# takes two passes, and must cut the gradient by this factor until it gives this agreement.
ROUGH_PASSES, ROUGH_GAIN, ROUGH_AGREEMENT = 16, 30, 1e-7
FLOAT32_EPSILON = float(np.finfo(np.float32).eps)


def solve_directly(runs: list[Run], side: Side) -> None:
    """Try ever more accurate factors that fit the cache, while any run is unfinished."""
    is_costly = side.data.kind.has_matrix_products and (
        ROUGH_PASSES < side.passes / len(runs) < math.inf
    )
    if is_costly and pending(runs) and not side.is_gram_cached:
        _refine(pending(runs), side, float32_factor(side, runs[0].problem.alpha))
    if pending(runs) and side.of_rows and side.fits_cache:
        _solve_by_rows(pending(runs), side)
    columns = Side(side.data, of_rows=False) if side.of_rows else side
    if pending(runs) and columns.fits_cache:
        _solve_by_columns(pending(runs), columns)


def _solve_by_rows(runs: list[Run], side: Side) -> None:
    """The n x n form, for wide data."""
    solve = _solver_of(cholesky(side.gram(runs[0].problem.alpha), side.data.n_threads), side)
    if (models := _dual_steps(runs, None, solve)) is not None:
        offer_solved(runs, models, "cholesky")
        for run in pending(runs):
            iterate(run, DualEquations(run.problem, solve), FACTORED_ITERATIONS)


def _solver_of(factor: Factor, side: Side) -> Operator:
    if not side.of_rows:
        return factor.solve
    return lambda residuals: side.sqrt_weights * factor.solve(side.sqrt_weights * residuals)


def _dual_steps(runs: list[Run], models: list[Model] | None, solve: Operator) -> list[Model] | None:
    """Each model after a step of iterative refinement, or None if rounding has ruined `solve`."""
    problems = cast("list[RidgeRegression]", [run.problem for run in runs])
    first, targets = problems[0], np.array([problem.target for problem in problems])
    duals = np.zeros_like(targets) if models is None else np.array([m.dual for m in models])
    errors = targets if models is None else np.array([model.errors for model in models])
    with np.errstate(over="ignore", invalid="ignore"):
        duals += solve(first.dual_residual(duals, errors))
        if not np.abs(duals).max() * first.alpha <= np.abs(targets).max() / EPSILON:
            return None
    coefs = correlations(first.data, duals)
    errors = (targets - fitted_values(first.data, coefs)) * first.present
    return [p.dual_model(duals[k], coefs[k], errors[k], True) for k, p in enumerate(problems)]


def _solve_by_columns(runs: list[Run], side: Side) -> None:
    problems = [run.problem for run in runs]
    targets = (side.sqrt_weights * problem.target for problem in problems)
    inverse = invert(side, problems[0].alpha, targets)
    for problem in problems:
        problem.is_resolved = True
    if inverse.solutions is None:
        models = _primal_steps(runs, None, inverse.solve)
    else:
        models = at_coefs(problems, inverse.solutions)
    polish = partial(_polished, inverse.solve)
    offer_solved(runs, map(polish, runs, models), inverse.method)
    for run in pending(runs):
        iterate(run, PrimalEquations(run.problem, inverse.solve), review=partial(polish, run))


def _primal_steps(runs: list[Run], models: list[Model] | None, solve: Operator) -> list[Model]:
    """Each model, or else each run's best, after a step of iterative refinement."""
    models, problems = models or [run.best for run in runs], [run.problem for run in runs]
    gradients = np.array([p.correlation_at(m) for p, m in zip(problems, models, strict=True)])
    return at_coefs(problems, np.array([model.coef for model in models]) + solve(gradients))


def _polished(solve: Operator, run: Run, model: Model) -> Model:
    """In the dual, 1 / alpha magnifies rounding. One more solve takes it out."""
    problem = run.problem
    if _disagreement(run, model) <= AGREEMENT:
        return model
    step = solve(problem.correlation_at(model))
    errors = (model.errors - problem.data.columns.combine(step)) * problem.present
    return replace(problem.at_coef(model.coef + step), dual=problem.weigh(errors) / problem.alpha)


def _refine(runs: list[Run], side: Side, factor: Factor | None) -> None:
    """Offer the models that an inexact factor leads to, unless that is too slow."""
    if factor is None or not factor.smallest_eigenvalue(side.norms) > FLOAT32_EPSILON:
        return
    steps, solve = _dual_steps if side.of_rows else _primal_steps, _solver_of(factor, side)
    models, previous = None, math.inf
    while (models := steps(runs, models, solve)) is not None:
        if (worst := max(map(_disagreement, runs, models))) <= ROUGH_AGREEMENT:
            offer_solved(runs, models, "cholesky")
        if not ROUGH_AGREEMENT < worst < previous / ROUGH_GAIN:
            return
        previous = worst


def _disagreement(run: Run, model: Model) -> float:
    """How far a model is from w = A.T @ u and from alpha * u = v * r. One holds by its making."""
    problem = run.problem
    if model.correlation is None:
        difference, whole = problem.dual_residual(model.dual, model.errors), model.errors
    else:
        difference, whole = model.correlation, problem.alpha * model.coef
    distance, size = math.sqrt(inner(difference, difference)), math.sqrt(inner(whole, whole))
    return distance / size if size else math.inf if distance else 0.0
