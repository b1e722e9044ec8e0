"""The least-squares solution of smallest norm, by whatever is fastest and safe.

Every stage keeps w in the row space of A, so a least-squares solution is the smallest one.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import islice

import numpy as np

from ..._kernels.data.scans import inner
from ..._types import EPSILON, Floats
from ..settings import Settings
from .conjugate_sweeps import choose_for_rows, sweep_conjugately
from .factors import NullSpace, Pseudoinverse, pseudoinverse
from .krylov import (
    DualEquations,
    Operator,
    PrimalEquations,
    conjugate_gradients,
    dividing_by,
    iterate,
)
from .linear_system import LinearSystem
from .problem import Model
from .run import Fitted, Run
from .short_side import Side

# A direct solve gives every digit, so it is always used below this cost or this many passes.
CHEAP_COST, CHEAP_PASSES = 3e7, 30
FEWEST_SWEEPS, LONGEST_SWEEPS = 16, 200
MOST_REFINEMENTS = 4
# Columns whose norms differ by more are scaled, after this many iterations without.
WIDE_SPREAD, UNSCALED_ITERATIONS = 10.0, 300
MOST_NULL_VECTORS = 16


def solve_minimum_norm(
    problems: list[LinearSystem], guesses: list[Floats | None], settings: Settings
) -> list[Fitted]:
    """Solve for each target from a guess at its dual. They share passes and factors."""
    side = Side.shorter(problems[0].data)
    choices = choose_for_rows(settings, side.data)
    passes = side.cost / side.pass_cost / len(problems)
    is_cheap = side.cost < CHEAP_COST or passes < CHEAP_PASSES
    sweeps_first = settings.steers_sweeps or not is_cheap
    runs = []
    for problem, guess in zip(problems, guesses, strict=True):
        if guess is not None and not is_cheap:
            start = problem.at_dual(problem.start(guess))
        else:
            zero = problem.at_coef(np.zeros(problem.data.n_features))
            # However small its cosines, the empty model has not been tried against any other.
            start = problem.after_change(replace(zero, dual=np.zeros(len(zero.errors))), math.inf)
        runs.append(Run(problem, start, settings))
    if sweeps_first:
        budget = min(max(passes / 2, FEWEST_SWEEPS), LONGEST_SWEEPS)
        sweep_conjugately(runs, settings, choices, budget, may_finish=not is_cheap)

    if side.cost < math.inf:
        for run in [] if is_cheap else runs:
            _iterate(run, np.copy, passes / 8)
        _solve_directly([run for run in runs if not run.is_over], side)
    elif not side.of_rows and side.norms.max() > WIDE_SPREAD * _shortest(side.norms):
        _iterate_scaled(runs, side, settings.seed)
    for run in runs:
        _iterate(run, np.copy)
    return [run.fitted(choices) for run in runs]


def duals_of(problem: LinearSystem, coefs: list[Floats], max_iter: int) -> list[Floats]:
    """For each w in the row space, a u with A.T @ u = w."""
    columns, side = problem.data.columns, Side.shorter(problem.data)
    inverse = pseudoinverse(side, []) if side.cost < math.inf else None

    def solve(missing: Floats) -> Floats:
        if inverse is not None and not side.of_rows:
            return problem.weigh(columns.combine(inverse.solve(missing)))
        fitted = columns.combine(missing) * problem.present
        if inverse is not None:
            return side.sqrt_weights * inverse.solve(side.sqrt_weights * fitted)
        equations = DualEquations(
            problem, dividing_by(problem.design.squared_norms * problem.present)
        )
        noise = 1e-13 * math.sqrt(inner(missing, missing)) * problem.design.norms
        steps = conjugate_gradients(equations.multiply, equations.precondition, fitted, noise)
        *_, dual = np.zeros_like(fitted), *islice(steps, max_iter)
        return dual

    duals = [solve(coef) for coef in coefs]
    if inverse is None:
        return duals
    return [u + solve(w - columns.products(u)) for w, u in zip(coefs, duals, strict=True)]


def _shortest(norms: Floats) -> float:
    return float(norms.min(where=norms > 0, initial=np.inf))


def _iterate(run: Run, precondition: Operator, budget: float = math.inf) -> None:
    def review(model: Model, previous: Model) -> Model:
        change = model.coef - previous.coef
        return run.problem.after_change(model, inner(change, change))

    iterate(run, PrimalEquations(run.problem, precondition), run.best, budget, review)


def _solve_directly(runs: list[Run], side: Side) -> None:
    if not runs:
        return
    targets = [] if side.of_rows else [side.sqrt_weights * run.problem.target for run in runs]
    inverse = pseudoinverse(side, targets)
    for k, run in enumerate(runs):
        if inverse.solutions is None:
            model = _refine(run, side, inverse)
        else:
            model = run.problem.at_coef(inverse.null_space.remove(inverse.solutions[k]))
        # Dependencies that hold only to the rounding of the data leave that much in the cosines.
        blur = side.noise[side.norms > 0] / side.norms[side.norms > 0]
        floor = max(model.certificate.floor, math.sqrt(inner(blur, blur)))
        run.count_epoch()
        run.offer(replace(model, certificate=replace(model.certificate, floor=floor)))


def _refine(run: Run, side: Side, inverse: Pseudoinverse) -> Model:
    """Solve the normal equations, and again for what is left, which restores the lost digits."""
    problem, norms = run.problem, run.problem.data.columns.norms
    model = problem.at_coef(np.zeros(len(norms))) if run.model.coef.any() else run.model
    for _ in range(MOST_REFINEMENTS + 1):
        if side.of_rows:
            reachable = inverse.null_space.remove(side.sqrt_weights * model.errors)
            step = side.times(inverse.solve(reachable))
        else:
            assert model.pull is not None
            step = inverse.null_space.remove(inverse.solve(model.pull))
        is_done = inner(np.abs(step), norms) <= 64 * problem.noise(model.coef)
        if is_done and run.accepts(model):
            break
        model = problem.at_coef(model.coef + step)
    return model


def _iterate_scaled(runs: list[Run], side: Side, seed: int) -> None:
    """Scaling the columns cures their units, but keeps to the row space only if that is known."""
    if side.norms.max() < WIDE_SPREAD**3 * _shortest(side.norms):
        for run in runs:
            _iterate(run, np.copy, UNSCALED_ITERATIONS)
    pending = [run for run in runs if not run.is_over]
    if pending and (null_space := _find_null_space(pending[0], side, seed)) is not None:
        jacobi = dividing_by(side.norms**2)
        for run in pending:
            _iterate(run, lambda pull: null_space.remove(jacobi(null_space.remove(pull))))


def _find_null_space(run: Run, side: Side, seed: int) -> NullSpace | None:
    """What conjugate gradients cannot recover of a random w, from Aw, is a null vector.

    Returns None if there are too many, or the search takes half of the epochs that are left.
    """
    norms, rng = side.norms, np.random.default_rng(seed)
    units = dividing_by(norms)(np.ones(len(side)))
    equations = PrimalEquations(run.problem, dividing_by(norms**2))
    basis, reserve = np.empty((0, len(side))), run.monitor.epochs_left // 2 + 1
    while len(basis) <= MOST_NULL_VECTORS:
        probe = rng.standard_normal(len(side)) * (norms > 0)
        lost = probe = probe - np.einsum("kj,j,ki->i", basis, probe, basis, optimize=True)
        pull, noise = equations.multiply(units * probe), EPSILON * norms
        for found in conjugate_gradients(equations.multiply, equations.precondition, pull, noise):
            if run.monitor.epochs_left <= reserve:
                return None
            run.count_epoch()
            lost = probe - norms * found
            # A null vector would hold a standard normal share of the probe.
            if inner(lost, lost) < 1e-12:
                return NullSpace(basis, units, 1e-9)
            if inner(lost, lost) > 4 * inner(probe, probe):
                return None
        lost /= math.sqrt(inner(lost, lost))
        image = side.times(units * lost)
        if inner(image, image) > 1e-20:
            return None
        basis = np.vstack([basis, lost])
    return None
