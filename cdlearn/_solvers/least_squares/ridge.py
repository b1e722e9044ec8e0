"""Ridge regression by whatever is fastest: sweeps, conjugate gradients or a factorisation."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..._kernels.data.scans import inner
from ..._types import Floats
from ..linalg.factors import Factor, cholesky
from ..settings import Choices, Settings
from .conjugate_sweeps import choose_for_rows, sweep_conjugately
from .inverses import float32_factor, invert, reciprocal
from .krylov import DualEquations, Operator, PrimalEquations, iterate
from .preconditioners import preconditioner
from .problem import Model
from .ridge_problem import RidgeRegression
from .run import Fitted, Run, pending
from .short_side import Side

# Passes over X that sweeps need at best, with the measuring of the rows and a certificate.
FEWEST_PASSES = 16
# Sweeps whose end is more epochs off than this give way to conjugate gradients.
LONGEST_SWEEPS = 100
# Iterations on the dual equations, with and without a factor, before the primal ones take over.
FACTORED_ITERATIONS, DUAL_ITERATIONS = 12, 2000
# How closely A.T @ dual must give the coefficients.
AGREEMENT = 1e-9
# A Gram matrix that costs this many passes is first tried in float32. Each refinement then
# takes two passes, and must cut the gradient by this factor until it gives this agreement.
ROUGH_PASSES, ROUGH_GAIN, ROUGH_AGREEMENT = 16, 30, 1e-7


def solve_ridge(
    problems: list[RidgeRegression], guesses: list[Floats | None], settings: Settings
) -> list[Fitted]:
    """Solve for each target from a guess at its dual. They share passes and factors."""
    data, alpha, is_steered = problems[0].data, problems[0].alpha, settings.steers_sweeps
    side, choices = Side.shorter(data), choose_for_rows(settings, data)
    passes = side.passes / len(problems)
    sweeps_first = is_steered or _expected_passes(side, alpha) < min(passes, 4 * LONGEST_SWEEPS)
    runs = []
    for problem, guess in zip(problems, guesses, strict=True):
        if sweeps_first or side.of_rows or guess is not None:
            start = problem.at_dual(problem.start(guess))
        else:
            start = problem.at_coef(np.zeros(data.n_features))
        runs.append(Run(problem, start, settings))

    if sweeps_first:
        epochs = LONGEST_SWEEPS if is_steered else max(passes / 2, FEWEST_PASSES)
        sweep_conjugately(runs, settings, choices, min(epochs, LONGEST_SWEEPS))
    budget = side.trial_iterations(len(runs), alpha, math.sqrt(settings.tol))
    if is_steered:
        _iterate_primal(runs, side, settings, choices, side.most_iterations)
    elif budget > LONGEST_SWEEPS * sweeps_first:
        if side.of_rows:
            _iterate_dual(runs, min(budget, DUAL_ITERATIONS), is_trial=budget < math.inf)
        elif budget < math.inf:
            _iterate_primal(runs, side, settings, choices, budget)

    columns = Side(data, of_rows=False)
    if side.of_rows and side.fits_cache and pending(runs):
        _solve_by_rows(pending(runs), side)
    is_costly = not side.of_rows and data.is_dense and ROUGH_PASSES < passes < math.inf
    if is_costly and pending(runs) and (factor := float32_factor(side, alpha)):
        _refine(pending(runs), factor)
    if pending(runs) and columns.fits_cache:
        _solve_by_columns(pending(runs), columns)
    _iterate_primal(runs, columns, settings, choices, math.inf)
    return [run.fitted(choices) for run in runs]


def _expected_passes(side: Side, alpha: float) -> float:
    """A guess at the sweeps' cost. Surplus rows settle at a rate of alpha over their norm."""
    if side.of_rows:
        return FEWEST_PASSES
    return FEWEST_PASSES * (1 + inner(side.norms, side.norms) / side.length / alpha / 2)


def _iterate_dual(runs: list[Run], budget: float, is_trial: bool) -> None:
    for run in pending(runs):
        problem = run.problem
        scale = reciprocal((problem.design.squared_norms + problem.curvature) * problem.present)
        equations = DualEquations(problem, partial(np.multiply, scale))
        iterate(run, equations, budget, is_trial=is_trial)


def _iterate_primal(
    runs: list[Run], side: Side, settings: Settings, choices: Choices, budget: float
) -> None:
    if not pending(runs) or not budget:
        return
    problem = runs[0].problem
    # Scaling the columns of a wide matrix would give its zero eigenvalues many different values.
    scale = np.ones(side.length) if side.of_rows else 1 / (side.norms**2 + problem.alpha)
    operator = preconditioner(problem, scale, settings, choices)
    for run in pending(runs):
        equations = PrimalEquations(run.problem, *operator)
        is_trial = budget < math.inf and not settings.steers_sweeps
        iterate(run, equations, budget, partial(_with_its_dual, run), is_trial)


def _solve_by_rows(runs: list[Run], side: Side) -> None:
    """The n x n form, for wide data."""
    factor = cholesky(side.gram(runs[0].problem.alpha), 1e-15)

    def solve(residuals: Floats) -> Floats:
        return side.sqrt_weights * factor.solve(side.sqrt_weights * residuals)

    for run in runs:
        run.count_epochs()
        run.offer(run.problem.at_dual(solve(run.problem.target)), "cholesky")
        iterate(run, DualEquations(run.problem, solve), FACTORED_ITERATIONS)


def _solve_by_columns(runs: list[Run], side: Side) -> None:
    alpha = runs[0].problem.alpha
    inverse = invert(side, alpha, [side.sqrt_weights * run.problem.target for run in runs])
    for k, run in enumerate(runs):
        problem, polish = run.problem, partial(_polished, run, inverse.solve)
        problem.is_resolved = True
        if inverse.solutions is None:
            coef = run.best.coef + inverse.solve(problem.correlation_at(run.best))
        else:
            coef = inverse.solutions[k]
        run.count_epochs()
        run.offer(polish(problem.at_coef(coef)), inverse.method)
        iterate(run, PrimalEquations(problem, inverse.solve), review=polish)


def _polished(run: Run, solve: Operator, model: Model) -> Model:
    """In the dual, 1 / alpha magnifies rounding. One more solve takes it out."""
    problem = run.problem
    if _disagreement(run, model) <= AGREEMENT:
        return model
    step = solve(problem.correlation_at(model))
    errors = (model.errors - problem.data.columns.combine(step)) * problem.present
    return replace(problem.at_coef(model.coef + step), dual=problem.weigh(errors) / problem.alpha)


def _refine(runs: list[Run], factor: Factor) -> None:
    """Offer the models that an inexact factor leads to, unless that is too slow."""
    for run in runs:
        model, previous = run.best, math.inf
        while (latest := _disagreement(run, model)) > ROUGH_AGREEMENT:
            if ROUGH_GAIN * latest > previous:
                return
            step, previous = factor.solve(run.problem.correlation_at(model)), latest
            model = run.problem.at_coef(model.coef + step)
        run.count_epochs()
        run.offer(model, "cholesky")


def _disagreement(run: Run, model: Model) -> float:
    """|A.T @ dual - w| / |w|, for the dual that the model's errors give."""
    gradient = run.problem.correlation_at(model)
    distance = math.sqrt(inner(gradient, gradient))
    size = run.problem.alpha * math.sqrt(inner(model.coef, model.coef))
    return distance / size if size else math.inf if distance else 0.0


def _with_its_dual(run: Run, model: Model) -> Model | None:
    """Hold back a model that passes until A.T @ dual passes too, as far as rounding allows."""
    if not run.accepts(model) or model.certificate.gap <= model.certificate.floor:
        return model
    pair = run.problem.at_dual(model.dual)
    return pair if run.accepts(pair) else None
