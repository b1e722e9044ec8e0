"""Kernel ridge by a Cholesky factor, or by preconditioned conjugate gradients if cheaper.

Either solves for the residual in rounds. A round ends with an exact product with K, from which
comes the certificate. So the products within it may be rough, and most fits need one round.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._data.kernel import NotSemidefiniteError
from ..._data.kernel_design import KernelDesign
from ..._kernels.data.scans import inner
from ..._kernels.linalg.conjugate_gradients import conjugate_gradients
from ..._types import SINGLE_ROUNDING, Floats
from ..certificate import Certificate
from ..linalg.factors import Factor
from ..monitor import Monitor, Solution
from ..outliers import typical_size
from ..settings import Choices, Settings
from .interpolation import SPECTRUM_BYTES, Spectrum
from .inverses import Inverse, approximate_inverse, definite_factor, on_feasible
from .ridge_costs import FACTOR_BYTES, plans, spare_bytes
from .ridge_problem import CLEARANCE, KernelRidgeProblem

# The rounds without progress after which a run has stalled.
IDLE_ROUNDS = 2
# A round aims at this share of the gap that is allowed, since rough products add to it.
MARGIN = 0.97
# Rough products are given up after a round that leaves more than this share of the gap.
POOR_ROUND = 0.1

# Steps and their residuals, with a row for each target.
Iterates = Iterator[tuple[Floats, Floats]]


class _Run:
    """One target's dual, with the residual and the certificate from its last exact product."""

    def __init__(self, problem: KernelRidgeProblem, settings: Settings) -> None:
        self.problem, self.monitor = problem, Monitor(settings, IDLE_ROUNDS)
        self.is_over = False
        self.spectrum: Spectrum | None = None

    def offer(self, dual: Floats, products: Floats) -> None:
        problem, spectrum = self.problem, self.spectrum
        self.dual, self.residual = dual, problem.residual(dual, products)
        self.certificate, intercept = (
            problem.certify(dual, products)
            if spectrum is None
            else spectrum.certify(problem, dual, products)
        )
        model = problem.rows.spread(dual), intercept
        self.is_over = self.monitor.stops_at(self.certificate, lambda: model, model)

    def estimate(self, step: Floats, residual: Floats) -> Certificate:
        """The certificate after a step, if it leaves this residual."""
        problem, dual = self.problem, self.dual + step
        return problem.estimate(dual, problem.target - problem.ridge * dual - residual)[0]

    def solution(self) -> Solution:
        dual, intercept = self.monitor.iterate
        choices = Choices("cyclic", len(dual), 1.0)
        solution = replace(self.monitor.solution(dual, choices), intercept=intercept)
        return solution if self.spectrum is None else self.spectrum.judged(self.problem, solution)


def solve_kernel_ridge(
    problems: list[KernelRidgeProblem], guesses: list[Floats | None], settings: Settings
) -> list[Solution]:
    """Solve for targets with the same rows and alpha, which share factors and passes over K.

    Each `x` is a dual with an entry for every row of X.
    """
    rows, runs = problems[0].rows, [_Run(problem, settings) for problem in problems]
    starts = np.array(list(map(KernelRidgeProblem.start, problems, guesses)))
    for run, dual, products in zip(runs, starts, rows.design.gram_products(starts), strict=True):
        # So a guess from other data is no worse than none.
        scale = run.problem.best_multiple(dual, products) if dual.any() else 0.0
        run.offer(scale * dual, scale * products)
    if rows.resolves(problems[0].typical_ridge):
        _solve_by_cost(runs, settings)
    elif pending := _pending(runs):
        _solve_directly(pending)
    return [run.solution() for run in runs]


def _pending(runs: list[_Run]) -> list[_Run]:
    return [run for run in runs if not run.is_over]


def _advance(runs: list[_Run], steps: Floats) -> None:
    rows = runs[0].problem.rows
    duals = np.array([rows.rebalanced(r.dual + s) for r, s in zip(runs, steps, strict=True)])
    for run, dual, products in zip(runs, duals, rows.design.gram_products(duals), strict=True):
        run.offer(dual, products)


def _solve_by_cost(runs: list[_Run], settings: Settings) -> None:
    problem, rng = runs[0].problem, np.random.default_rng(settings.seed)
    rows = problem.rows
    rough = rows.resolves(problem.typical_ridge, rough=True)
    for size, patience in plans(rows.design, problem.typical_ridge, len(runs), settings.tol, rough):
        if not (runs := _pending(runs)):
            return
        if size == len(rows):
            return _solve_directly(runs)
        design = rows.design.within(max(spare_bytes(rows.design, size), 0))
        inverse = on_feasible(approximate_inverse(rows, problem.ridge, size, rng), rows)
        last_epoch = runs[0].monitor.n_epochs + patience
        while (runs := _pending(runs)) and runs[0].monitor.n_epochs < last_epoch:
            gaps = [run.certificate.gap for run in runs]
            iterates = _iterates(runs, design, inverse, rough)
            steps, expected = _round(runs, iterates, rough, last_epoch, settings)
            _advance(runs, steps)
            for run, before, hoped in zip(runs, gaps, expected, strict=True):
                rough &= run.is_over or run.certificate.gap <= max(POOR_ROUND * before, 2 * hoped)
        # The next one needs its room.
        del inverse


def _round(
    runs: list[_Run], iterates: Iterates, rough: bool, last_epoch: float, settings: Settings
) -> tuple[Floats, list[float]]:
    """Steps that should meet `tol`, unless the epochs run out first, and the gaps expected."""
    monitor = runs[0].monitor
    # Rough products leave at least this share of the gap, whatever the recurrence says.
    least = [SINGLE_ROUNDING**2 * run.certificate.gap for run in runs]
    steps, gaps = np.zeros((len(runs), len(runs[0].dual))), least
    for steps, residuals in iterates:
        for run in runs:
            run.monitor.spend(1, "conjugate_gradients")
        estimates = list(map(_Run.estimate, runs, steps, residuals))
        gaps = [each.gap for each in estimates]
        unmet = [
            each
            for each, floor in zip(estimates, least, strict=True)
            if each.gap > max(MARGIN * monitor.stopping.goal(each), rough * floor)
        ]
        if not unmet or monitor.epochs_left <= 0 or monitor.n_epochs >= last_epoch:
            break
        # A round can take minutes, so the progress bar and the callbacks hear of each estimate.
        if settings.observer and settings.observer(monitor.n_epochs, unmet[0], None, False):
            break
    return steps, gaps


def _iterates(runs: list[_Run], design: KernelDesign, inverse: Inverse, rough: bool) -> Iterates:
    """Ever better steps for the runs, and their residuals, at one product with K each.

    The targets have one spectrum, so they are solved as one long vector, scaled to count alike.
    The gap is a norm of the residual, which conjugate gradients do not lower steadily. A running
    blend of their iterates does (Zhou and Walker, "Residual smoothing techniques").
    """
    rows, ridge = runs[0].problem.rows, runs[0].problem.ridge
    residuals = np.array([run.residual for run in runs])
    steps, shape = np.zeros_like(residuals), residuals.shape
    scales = np.sqrt(rows.inner(residuals, residuals))[:, None] + np.finfo(float).tiny

    def multiply(flat: Floats) -> Floats:
        x = flat.reshape(shape)
        image = design.gram_products(x, rough) + ridge * x
        if design.kernel.is_users and not rough and inner(flat, image.ravel()) < 0:
            raise NotSemidefiniteError
        return rows.centred(image).ravel()

    iterates = conjugate_gradients(
        multiply, lambda flat: inverse(flat.reshape(shape)).ravel(), (residuals / scales).ravel()
    )
    next(iterates)
    for x, left, _ in iterates:
        change = scales * left.reshape(shape) - residuals
        squares = rows.inner(change, change)
        shares = (-rows.inner(residuals, change) / np.where(squares, squares, 1))[:, None]
        steps += shares * (scales * x.reshape(shape) - steps)
        residuals += shares * change
        yield steps, residuals


def _solve_directly(runs: list[_Run]) -> None:
    """By a factor of the whole matrix, and again for what rounding leaves."""
    rows = runs[0].problem.rows
    if (factor := _whole_factor(runs[0].problem)) is None:
        return _solve_by_spectrum(runs)
    inverse = on_feasible(factor.solve, rows)
    while runs := _pending(runs):
        for run in runs:
            run.monitor.spend(1, "cholesky")
        _advance(runs, inverse(np.array([run.residual for run in runs])))


def _whole_factor(problem: KernelRidgeProblem) -> Factor | None:
    """None if the system is singular, as far as rounding lets one tell."""
    rows, design = problem.rows, _making_room(problem.rows.design, FACTOR_BYTES)
    try:
        factor = definite_factor(design.gram(), problem.ridge, design.n_threads)
    except NotSemidefiniteError:
        if rows.resolves(problem.typical_ridge, rough=True):
            raise
        # Rounding alone can make a pivot negative, as in a K that has been through float32.
        return None
    # An alpha that is above the rounding at all shapes the model where the spectrum is blurred.
    if rows.resolves(CLEARANCE * problem.typical_ridge):
        return factor
    # As if every row had the typical length.
    squares = np.maximum(design.squared_norms, 0) + problem.ridge
    smallest = factor.smallest_eigenvalue(np.sqrt(squares)) * typical_size(design.squared_norms)
    return factor if rows.resolves(smallest) else None


def _solve_by_spectrum(runs: list[_Run]) -> None:
    rows = runs[0].problem.rows
    design = _making_room(rows.design, SPECTRUM_BYTES)
    spectrum = Spectrum(rows)
    duals = np.array([spectrum.solve(run.problem) for run in runs])
    for run, dual, products in zip(runs, duals, design.gram_products(duals), strict=True):
        run.spectrum = spectrum
        run.monitor.spend(1, "eigendecomposition")
        # Nothing can improve on it, so if it falls short the run stalls.
        while not run.is_over:
            run.offer(dual, products)


def _making_room(design: KernelDesign, entry_bytes: int) -> KernelDesign:
    """With room for the whole matrix. Only a tiny alpha asks for that where there is none."""
    if (needed := entry_bytes * len(design) ** 2) > design.cache_bytes:
        raise ValueError(
            "alpha is zero, or so small that the rounding of the kernel matrix comes near it. That "
            "takes a factorisation of the whole matrix, and a cache_size of at least "
            f"{math.ceil(needed / 2**20):,} MB for {len(design):,} rows. Raise alpha or cache_size."
        )
    return design.within(design.cache_bytes - needed)
