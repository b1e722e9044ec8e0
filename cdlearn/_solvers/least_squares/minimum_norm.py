"""The least-squares solution of smallest norm, by whatever is fastest and safe.

Every stage keeps w in the row space of A, so a least-squares solution is the smallest one.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ..._kernels.data.scans import inner
from ..._types import EPSILON, VISIBLE, Floats
from ..costs import FEWEST_PASSES, LONGEST_SWEEPS
from ..linalg.factors import NullSpace, PivotedQR
from ..settings import Choices, Settings
from .conjugate_sweeps import choose_for_rows, sweep_conjugately
from .elimination import equations_of_factors, refine
from .factor_equations import BEST_ACCURACY, OutOfIterations
from .inverses import NULL_VECTOR_ERROR, invert, reciprocal
from .krylov import DualEquations, PrimalEquations, iterate, preconditioner
from .linear_system import LEAST_AIM, LinearSystem
from .problem import Model, at_coefs
from .run import MOST_REFINEMENTS, Fitted, Run, offer_solved, pending
from .short_side import Side

# Columns with more null vectors than this are left unscaled.
MOST_NULL_VECTORS = 16
# Where norms differ by less, scaling saves fewer iterations than the search for those takes.
UNEVEN_NORMS = 4
# The share of w that elimination may leave outside the row space, however loose tol is.
NULL_SHARE = 1e-6


def solve_minimum_norm(
    problems: list[LinearSystem], guesses: list[Floats | None], settings: Settings
) -> list[Fitted]:
    """Solve for each target from a guess at its dual. They share passes and factors."""
    data, is_steered = problems[0].data, settings.steers_sweeps
    side, choices = Side.shorter(data), choose_for_rows(settings, data)
    # Sweeps that the user puts in the place of a cheap direct solve must give as many digits.
    tol = min(settings.tol, LEAST_AIM) if side.is_cheap else settings.tol
    for problem in problems if is_steered else ():
        problem.check_collinearity()
    runs, zeros = [], at_coefs(problems, np.zeros((len(problems), data.n_features)))
    for problem, guess, zero in zip(problems, guesses, zeros, strict=True):
        start = replace(zero, dual=np.zeros(data.n_samples))
        if guess is not None and not side.is_cheap:
            start = problem.at_dual(problem.start(guess))
        runs.append(Run(problem, start, settings))
        runs[-1].tol = tol

    may_eliminate = not (is_steered or side.has_tangled_levels)
    for system in equations_of_factors(side, 0.0, len(runs)) if may_eliminate else ():
        accuracy = problems[0].aim_for_cosines(tol) / 10
        solve = partial(system.solve_shortest, accuracy=accuracy, null_share=min(tol, NULL_SHARE))
        refine(runs, system, solve)
        if not pending(runs):
            break
    passes = math.inf if is_steered else side.passes / len(runs)
    # A model that those have left has no dual for sweeps to go on from.
    has_duals = all(run.best.dual is not None for run in runs)
    if is_steered or (passes > 2 * FEWEST_PASSES and not side.is_cheap and has_duals):
        sweep_conjugately(runs, settings, choices, min(passes / 2, LONGEST_SWEEPS))
    budget = side.trial_iterations(len(runs), 0.0, settings.tol)
    if is_steered and side.fits_cache:
        budget = side.most_iterations
    if budget and pending(runs):
        _iterate(pending(runs), side, settings, choices, budget)

    for run in runs:
        run.tol = settings.tol
    # Rows cannot resolve a column that is lost in their rounding, so the columns get a turn.
    for each in dict.fromkeys([side, Side(data, of_rows=False)]):
        if pending(runs) and each.fits_cache:
            _solve_directly(pending(runs), each)
    for run in pending(runs):
        iterate(run, PrimalEquations(run.problem, np.copy))
    return [_in_row_space(run, run.fitted(choices), settings.max_iter) for run in runs]


def _in_row_space(run: Run, fitted: Fitted, max_iter: int) -> Fitted:
    """Take back what rounding has added to w where no row sees it.

    Conjugate gradients that run into the rounding of large errors take long steps along it.
    """
    problem, solution = run.problem, fitted.solution
    certificate, coef = solution.certificate, solution.x
    is_noisy = certificate.error <= VISIBLE * certificate.floor
    if not (is_noisy and solution.methods[-1:] == ("conjugate_gradients",)):
        return fitted
    assert isinstance(problem, LinearSystem)
    drift = coef
    # The second round removes what rounding left of the first.
    for _ in range(2):
        [dual] = duals_of(
            problem, [drift], min(max_iter, Side.shorter(problem.data).most_iterations)
        )
        drift = drift - problem.design.combine(dual)
    image = problem.design.products(drift) * problem.present
    if not math.sqrt(problem.squares(image)) <= problem.noise(coef - drift):
        return fitted
    return fitted._replace(solution=replace(solution, x=coef - drift))


def duals_of(problem: LinearSystem, coefs: list[Floats], max_iter: int) -> list[Floats]:
    """For each w in the row space, a u with A.T @ u = w."""
    columns, side = problem.data.columns, Side.shorter(problem.data)
    for system in equations_of_factors(side, 0.0, len(coefs)):
        system.iterations_left = int(min(max_iter, system.budget)) * len(coefs)
        with suppress(OutOfIterations):
            return [problem.weigh(columns.combine(system.solve(w, BEST_ACCURACY))) for w in coefs]
    inverse = invert(side, 0.0, []) if side.fits_cache else None

    def solve(missing: Floats) -> Floats:
        if inverse is not None and not side.of_rows:
            return problem.weigh(columns.combine(inverse.solve(missing)))
        fitted, rows = columns.combine(missing) * problem.present, problem.design
        if inverse is not None:
            return side.sqrt_weights * inverse.solve(side.sqrt_weights * fitted)
        jacobi = partial(np.multiply, reciprocal(rows.squared_norms * problem.present))
        noise = 1e-13 * math.sqrt(inner(missing, missing)) * rows.norms
        steps = DualEquations(problem, jacobi).solutions(fitted, noise)
        *_, dual = np.zeros_like(fitted), *islice(steps, max_iter)
        return dual

    duals = [solve(coef) for coef in coefs]
    if inverse is None:
        return duals
    return [u + solve(w - columns.products(u)) for w, u in zip(coefs, duals, strict=True)]


def _iterate(
    runs: list[Run], side: Side, settings: Settings, choices: Choices, budget: float
) -> None:
    """Scaling the columns cures their units, but keeps to the row space only if that is known."""
    problem, norms = runs[0].problem, side.data.columns.norms
    is_trial = budget < math.inf and not settings.steers_sweeps
    is_uneven = norms.max() > UNEVEN_NORMS * norms.min(where=norms > 0, initial=np.inf)
    # On dense data a trial is too short to search for null vectors.
    has_time = not is_trial or side.data.kind.is_weakly_correlated
    may_scale = is_uneven and has_time and not (side.of_rows or side.has_tangled_levels)
    if may_scale and (nulls := _null_space(runs[0], side, settings.seed, budget)):
        scaled, methods = preconditioner(problem, reciprocal(norms**2), settings, choices)
        operator = lambda right: nulls.remove(scaled(nulls.remove(right)))  # noqa: E731
    else:
        operator, methods = preconditioner(problem, np.ones(len(norms)), settings, choices)
    for run in runs:
        iterate(run, PrimalEquations(run.problem, operator, methods), budget, is_trial=is_trial)


def _solve_directly(runs: list[Run], side: Side) -> None:
    """Solve the normal equations, and again for what is left, which restores the lost digits."""
    targets = [] if side.of_rows else [side.sqrt_weights * run.problem.target for run in runs]
    inverse, norms = invert(side, 0.0, targets), side.data.columns.norms
    remove, noise = inverse.null_space.remove, side.noise * reciprocal(side.norms)
    problems, models = [run.problem for run in runs], [run.best for run in runs]
    for problem in problems:
        problem.is_resolved = not side.of_rows
    if inverse.solutions is not None:
        models = at_coefs(problems, remove(inverse.solutions))
    for turn in range(MOST_REFINEMENTS + 1 if inverse.solutions is None else 0):
        if side.of_rows:
            errors = side.sqrt_weights * np.array([model.errors for model in models])
            steps = side.times(inverse.solve(remove(errors)))
        else:
            steps = remove(inverse.solve(np.array([model.correlation for model in models])))
        if turn and all(map(partial(_is_settled, norms), runs, models, steps)):
            break
        models = at_coefs(problems, np.array([model.coef for model in models]) + steps)
    # Dependencies that hold only to the rounding of the data leave that much in the cosines.
    floor = math.sqrt(inner(noise, noise))
    offer_solved(
        runs, (m.with_floor(max(m.certificate.floor, floor)) for m in models), inverse.method
    )


def _is_settled(norms: Floats, run: Run, model: Model, step: Floats) -> bool:
    return inner(np.abs(step), norms) <= 64 * run.problem.noise(model.coef) and run.accepts(model)


def _null_space(run: Run, side: Side, seed: int, budget: float) -> NullSpace | None:
    """What conjugate gradients cannot recover of a random w, from Aw, is a null vector.

    Returns None if there are too many, or the search takes the budget or half the epochs left.
    """
    norms, units, rng = side.norms, reciprocal(side.norms), np.random.default_rng(seed)
    equations = PrimalEquations(run.problem, partial(np.multiply, units**2))
    basis, left = np.empty((0, len(side))), run.monitor.epochs_left
    reserve = max(left // 2 + 1, left - budget)
    while len(basis) <= MOST_NULL_VECTORS:
        probe = rng.standard_normal(len(side)) * (norms > 0)
        lost = probe = probe - np.einsum("k,kj->j", np.einsum("kj,j->k", basis, probe), basis)
        for found in equations.solutions(equations.multiply(units * probe), EPSILON * norms):
            lost = probe - norms * found
            if run.monitor.epochs_left <= reserve or inner(lost, lost) > 4 * inner(probe, probe):
                return None
            run.count_epochs()
            # A null vector would hold a standard normal share of the probe.
            if inner(lost, lost) < 1e-12:
                # In echelon form, dependencies among unrelated columns come apart.
                echelon = PivotedQR(basis.T, 1).echelon_form() if len(basis) else basis
                return NullSpace(echelon, units, NULL_VECTOR_ERROR, 1)
        lost /= math.sqrt(inner(lost, lost))
        image = side.times(units * lost)
        if inner(image, image) > 1e-20:
            return None
        basis = np.vstack([basis, lost])
    return None
