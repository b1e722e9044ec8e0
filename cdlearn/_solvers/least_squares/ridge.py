"""Ridge regression by whatever is fastest: sweeps, then a small factor or conjugate gradients."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..._kernels.data.scans import inner
from ..._types import Floats
from ..settings import Settings
from .conjugate_sweeps import choose_for_rows, sweep_conjugately
from .factors import is_accurate, ridge_by_qr, ridge_inverse, rough_ridge_inverse
from .krylov import DualEquations, Operator, PrimalEquations, dividing_by, iterate
from .problem import Model
from .ridge_problem import RidgeRegression
from .run import Fitted, Run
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
# takes two passes, and must cut the slopes by this factor until they give this agreement.
ROUGH_PASSES, ROUGH_GAIN, ROUGH_AGREEMENT = 16, 30, 1e-7


def solve_ridge(
    problems: list[RidgeRegression], guesses: list[Floats | None], settings: Settings
) -> list[Fitted]:
    """Solve for each target from a guess at its dual. They share passes and factors."""
    data, alpha = problems[0].data, problems[0].alpha
    side, choices = Side.shorter(data), choose_for_rows(settings, data)
    passes = side.cost / side.pass_cost / len(problems)
    expected = _expected_passes(problems[0], side)
    sweeps_first = settings.steers_sweeps or expected < min(passes, 4 * LONGEST_SWEEPS)
    runs = []
    for problem, guess in zip(problems, guesses, strict=True):
        if sweeps_first or side.of_rows or guess is not None:
            start = problem.at_dual(problem.start(guess))
        else:
            start = problem.at_coef(np.zeros(data.n_features))
        runs.append(Run(problem, start, settings))
    if sweeps_first:
        budget = min(max(passes / 2, FEWEST_PASSES), LONGEST_SWEEPS)
        sweep_conjugately(runs, settings, choices, budget)

    if side.of_rows and (pending := _pending(runs)):
        _solve_dual(pending, side)
    is_costly = not side.of_rows and data.columns.is_dense and ROUGH_PASSES < passes < math.inf
    if is_costly and (pending := _pending(runs)) and (rough := rough_ridge_inverse(side, alpha)):
        for run in pending:
            _refine(run, rough)
    if pending := _pending(runs):
        columns = Side(data, of_rows=False)
        if columns.cost < math.inf:
            _solve_by_factor(pending, columns)
        else:
            for run in pending:
                _solve_primal(run)
    return [run.fitted(choices) for run in runs]


def _pending(runs: list[Run]) -> list[Run]:
    return [run for run in runs if not run.is_over]


def _expected_passes(problem: RidgeRegression, side: Side) -> float:
    """A guess at the sweeps' cost. Surplus rows settle at a rate of alpha over their norm."""
    if side.of_rows:
        return FEWEST_PASSES
    mean_norm = float(problem.data.columns.squared_norms.sum()) / problem.data.n_samples
    return FEWEST_PASSES * (1 + mean_norm / problem.alpha / 2)


def _solve_dual(runs: list[Run], side: Side) -> None:
    problem = runs[0].problem
    if is_factored := side.cost < math.inf:
        inverse, scale = ridge_inverse(side, problem.alpha), side.sqrt_weights

        def precondition(pull: Floats) -> Floats:
            return scale * inverse(scale * pull)

    for run in runs:
        if is_factored:
            equations, start = DualEquations(run.problem, precondition), run.best
            assert start.dual is not None
            pull = run.problem.dual_pull(start.dual, start.errors)
            run.count_epoch()
            run.offer(equations.corrected(start, precondition(pull)))
            iterate(run, equations, run.model, FACTORED_ITERATIONS)
        else:
            diagonal = (problem.design.squared_norms + problem.curvature) * problem.present
            equations = DualEquations(run.problem, dividing_by(diagonal))
            iterate(run, equations, run.best, DUAL_ITERATIONS)


def _solve_primal(run: Run) -> None:
    jacobi = dividing_by(run.problem.data.columns.squared_norms + run.problem.alpha)
    iterate(run, PrimalEquations(run.problem, jacobi), run.best, review=partial(_as_pair, run))


def _solve_by_factor(runs: list[Run], side: Side) -> None:
    """By Cholesky, or by QR if the Gram matrix has lost its smallest eigenvalues to rounding."""
    alpha = runs[0].problem.alpha
    inverse, solutions = ridge_inverse(side, alpha), None
    if not is_accurate(inverse, np.sqrt(side.norms**2 + alpha)):
        targets = [side.sqrt_weights * run.problem.target for run in runs]
        inverse, solutions = ridge_by_qr(side, alpha, targets)
    for k, run in enumerate(runs):
        assert isinstance(run.problem, RidgeRegression)
        run.problem.is_resolved = True
        _finish(run, inverse, None if solutions is None else solutions[k])


def _finish(run: Run, inverse: Operator, solution: Floats | None) -> None:
    problem, start = run.problem, run.best

    def polish(model: Model, previous: Model) -> Model:
        """In the dual, 1 / alpha magnifies rounding. One more solve takes it out."""
        if model.pull is None or _agrees(model, problem.alpha):
            return model
        step = inverse(model.pull)
        errors = (model.errors - problem.data.columns.combine(step)) * problem.present
        refined = problem.at_coef(model.coef + step)
        return replace(refined, dual=problem.weigh(errors) / problem.alpha)

    if solution is None:
        start = problem.at_coef(start.coef) if start.pull is None else start
        assert start.pull is not None
        solution = start.coef + inverse(start.pull)
    run.count_epoch()
    run.offer(polish(problem.at_coef(solution), start))
    iterate(run, PrimalEquations(problem, inverse), run.model, review=polish)


def _refine(run: Run, inverse: Operator) -> None:
    """Offer the model that an inexact inverse leads to, unless that is too slow."""
    problem, model = run.problem, run.best
    model = problem.at_coef(model.coef) if model.pull is None else model
    while (pull := model.pull) is not None:
        model = problem.at_coef(model.coef + inverse(pull))
        if _agrees(model, problem.alpha, ROUGH_AGREEMENT):
            run.count_epoch()
            run.offer(model)
            return
        if not ROUGH_GAIN**2 * inner(model.pull, model.pull) < inner(pull, pull):
            return


def _agrees(model: Model, alpha: float, agreement: float = AGREEMENT) -> bool:
    assert model.pull is not None
    limit = agreement * alpha * math.sqrt(inner(model.coef, model.coef))
    return math.sqrt(inner(model.pull, model.pull)) <= limit


def _as_pair(run: Run, model: Model, previous: Model) -> Model | None:
    """Hold back a model that passes until A.T @ dual passes too, as far as rounding allows."""
    if not run.accepts(model) or model.certificate.gap <= model.certificate.floor:
        return model
    assert model.dual is not None
    pair = run.problem.at_dual(model.dual)
    return pair if run.accepts(pair) else None
