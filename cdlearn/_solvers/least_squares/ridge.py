"""Ridge regression by whatever is fastest: sweeps, conjugate gradients or a factorisation."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..._kernels.data.scans import inner
from ..._types import Floats
from ..costs import FEWEST_PASSES, LONGEST_SWEEPS, krylov_iteration, scan
from ..linalg.curvatures import Diagonal, Weighted
from ..linalg.linear_maps import Rows
from ..linalg.newton_system import Hessian
from ..settings import Choices, Settings
from .conjugate_sweeps import choose_for_rows, sweep_conjugately
from .elimination import equations_of_factors, refine
from .inverses import reciprocal
from .krylov import DualEquations, PrimalEquations, iterate, preconditioner
from .problem import Model, at_coefs
from .ridge_direct import solve_directly
from .ridge_problem import RidgeRegression
from .run import Fitted, Run, pending
from .short_side import Side


def solve_ridge(
    problems: list[RidgeRegression], guesses: list[Floats | None], settings: Settings
) -> list[Fitted]:
    """Solve for each target from a guess at its dual. They share passes and factors."""
    data, alpha, is_steered = problems[0].data, problems[0].alpha, settings.steers_sweeps
    side, choices = Side.shorter(data), choose_for_rows(settings, data)
    system = None if is_steered else next(equations_of_factors(side, alpha, len(problems)), None)
    sweeps_first = is_steered or (
        system is None and _sweeps_suit(side, len(problems), alpha, settings.tol)
    )
    pairs = list(zip(problems, guesses, strict=True))
    if sweeps_first or side.of_rows or guesses[0] is not None:
        starts = [problem.at_dual(problem.start(guess)) for problem, guess in pairs]
    else:
        starts = at_coefs(problems, np.zeros((len(problems), data.n_features)))
    runs = [Run(problem, start, settings) for problem, start in zip(problems, starts, strict=True)]

    if system is not None:
        # The dual magnifies the residual by the Gram matrix over alpha, and the gap by its root.
        share = min(alpha / side.norms.max() ** 2, 1)
        accuracy = math.sqrt(settings.tol * share * (share if problems[0].needs_dual else 1)) / 10
        refine(runs, system, partial(system.solve, accuracy=accuracy), _with_its_dual)
    if sweeps_first:
        epochs = math.inf if is_steered else max(side.trial_epochs(len(runs)), FEWEST_PASSES)
        sweep_conjugately(runs, settings, choices, min(epochs, LONGEST_SWEEPS))
    budget = side.trial_iterations(len(runs), alpha, settings.tol)
    if is_steered:
        _iterate_primal(runs, side, settings, choices, side.most_iterations)
    elif budget > LONGEST_SWEEPS * sweeps_first:
        if side.of_rows:
            _iterate_dual(runs, min(budget, side.most_iterations), is_trial=budget < math.inf)
        elif budget < math.inf:
            _iterate_primal(runs, side, settings, choices, budget)

    solve_directly(runs, side)
    if side.of_rows and not is_steered:
        _iterate_wide(runs, side)
    _iterate_primal(runs, Side(data, of_rows=False), settings, choices, math.inf)
    return [run.fitted(choices) for run in runs]


def _sweeps_suit(side: Side, n_targets: int, alpha: float, tol: float) -> bool:
    """Whether sweeps are likely to cost less than a direct solve."""
    expected: float = FEWEST_PASSES
    if not side.of_rows:
        # Surplus rows settle at a rate of alpha over their squared norm.
        expected *= 1 + inner(side.norms, side.norms) / side.length / alpha / 2
    elif side.fits_cache and not side.data.kind.is_weakly_correlated:
        expected = max(expected, 6 * side.fewest_iterations(alpha, tol))
    # On small data, an epoch's calls from Python cost more than its pass.
    one_pass = scan(side.data.columns)
    direct = side.passes * one_pass / krylov_iteration(one_pass, 0) / n_targets
    return expected < min(direct, 4 * LONGEST_SWEEPS)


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


def _iterate_wide(runs: list[Run], side: Side) -> None:
    """Huge columns drown the others in the rows' products. These preconditioners shrink them."""
    if not pending(runs):
        return
    problem, p = runs[0].problem, side.length
    data_term = Weighted(Rows(problem.design, False), side.sqrt_weights**2)
    hessian = Hessian([Diagonal(np.full(p, problem.alpha)), data_term], p)
    inverse = hessian.woodbury() if side.fits_cache else hessian.jacobi()
    for run in pending(runs):
        iterate(run, PrimalEquations(run.problem, inverse), review=partial(_with_its_dual, run))


def _with_its_dual(run: Run, model: Model) -> Model | None:
    """Hold back a model that passes until A.T @ dual passes too, as far as rounding allows."""
    is_at_floor = model.certificate.gap <= model.certificate.floor
    if is_at_floor or not (run.problem.needs_dual and run.accepts(model)):
        return model
    pair = run.problem.at_dual(run.problem.dual_of(model))
    return pair if run.accepts(pair) else None
