"""Ridge regression by a factorisation, which its targets share, and iterative refinement."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ..._kernels.data.scans import inner
from ..._types import EPSILON
from ..costs import FEWEST_PASSES
from ..linalg.factors import Factor, cholesky
from ..linalg.newton_system import Operator
from .inverses import FLOAT32_EPSILON, float32_factor, invert
from .krylov import PrimalEquations, iterate
from .problem import Model, at_coefs
from .products import correlations, fitted_values
from .ridge_problem import RidgeRegression
from .run import Run, offer_solved, pending
from .short_side import Side

# How closely A.T @ dual must give the coefficients.
AGREEMENT = 1e-9


def solve_directly(runs: list[Run], side: Side) -> None:
    """Try ever more accurate factors that fit the cache, while any run is unfinished."""
    alpha, columns = runs[0].problem.alpha, Side(side.data, False) if side.of_rows else side
    # A factor in float32 costs half as much, and refinement then takes a few passes.
    is_costly = FEWEST_PASSES < side.passes / len(runs) < math.inf and not side.is_gram_cached
    if pending(runs) and is_costly and (rough := float32_factor(side, alpha)):
        _refine(pending(runs), side, rough[0], FLOAT32_EPSILON)
    if pending(runs) and side.of_rows and side.fits_cache:
        _refine(pending(runs), side, cholesky(side.gram(alpha), side.data.n_threads), math.inf)
    if pending(runs) and columns.fits_cache:
        _solve_by_columns(pending(runs), columns)


def _refine(runs: list[Run], side: Side, factor: Factor, agreement: float) -> None:
    """Refine while that halves the `_disagreement`, and offer the models within `agreement`."""
    steps = _dual_steps if side.of_rows else _primal_steps
    solve = partial(side.solve_for_duals, factor) if side.of_rows else factor.solve
    models, previous = None, math.inf
    while pending(runs) and (models := steps(runs, models, solve)):
        if (worst := max(map(_disagreement, runs, models))) <= agreement:
            offer_solved(runs, models, "cholesky")
        if not worst < previous / 2:
            return
        previous = worst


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
    if _disagreement(run, model) <= AGREEMENT or (not problem.needs_dual and run.accepts(model)):
        return model
    step = solve(problem.correlation_at(model))
    errors = (model.errors - problem.data.columns.combine(step)) * problem.present
    return replace(problem.at_coef(model.coef + step), dual=problem.weigh(errors) / problem.alpha)


def _disagreement(run: Run, model: Model) -> float:
    """How far a model is from w = A.T @ u and from alpha * u = v * r. One holds by its making."""
    problem = run.problem
    if model.correlation is None:
        difference, whole = problem.dual_residual(model.dual, model.errors), model.errors
    else:
        difference, whole = model.correlation, problem.alpha * model.coef
    distance, size = math.sqrt(inner(difference, difference)), math.sqrt(inner(whole, whole))
    return distance / size if size else math.inf if distance else 0.0
