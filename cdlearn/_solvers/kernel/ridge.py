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
from ..._kernels.data.scans import inner
from ..._kernels.linalg.conjugate_gradients import conjugate_gradients
from ..._types import SINGLE_ROUNDING, Floats
from ..certificate import Certificate
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings
from .interpolation import SPECTRUM_BYTES, Spectrum
from .inverses import Inverse, approximate_inverse, definite_factor, summing_to_zero
from .ridge_costs import FACTOR_BYTES, plans
from .ridge_problem import KernelRidgeProblem

# The rounds without progress after which a run has stalled.
IDLE_ROUNDS = 2
# A round aims at this share of the gap that is allowed, since rough products add to it.
MARGIN = 0.9
# Rough products are given up after a round that leaves more than this share of the gap.
POOR_ROUND = 0.1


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
        return problem.certify(dual, problem.target - problem.ridge * dual - residual)[0]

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
    is_resolved = rows.resolves(float(np.median(problems[0].ridge)))
    starts = [problem.start(guess) for problem, guess in zip(problems, guesses, strict=True)]
    if is_resolved:
        _offer(runs, np.array(starts))
        _solve_by_cost(runs, settings)
    else:
        _solve_unresolved(runs)
    return [run.solution() for run in runs]


def _pending(runs: list[_Run]) -> list[_Run]:
    return [run for run in runs if not run.is_over]


def _offer(runs: list[_Run], duals: Floats) -> None:
    products = runs[0].problem.rows.design.gram_products(duals) if duals.any() else duals
    for run, dual, product in zip(runs, duals, products, strict=True):
        run.offer(dual, product)


def _advance(runs: list[_Run], steps: Floats) -> None:
    feasible = runs[0].problem.rows.feasible
    duals = [feasible(run.dual + step) for run, step in zip(runs, steps, strict=True)]
    _offer(runs, np.array(duals))


def _refine(runs: list[_Run], inverse: Inverse) -> None:
    """Solve with a factor of the whole matrix, and again for what rounding leaves."""
    rows = runs[0].problem.rows
    inverse = summing_to_zero(inverse, len(rows)) if rows.has_intercept else inverse
    while runs := _pending(runs):
        for run in runs:
            run.monitor.spend(1, "cholesky")
        _advance(runs, inverse(np.array([run.residual for run in runs])))


def _solve_by_cost(runs: list[_Run], settings: Settings) -> None:
    rows, ridge = runs[0].problem.rows, runs[0].problem.ridge
    design, rng = rows.design, np.random.default_rng(settings.seed)
    rough = rows.resolves(float(np.median(ridge)), rough=True)
    for size, patience in plans(design, len(runs), settings.tol):
        if not (runs := _pending(runs)):
            return
        if size == len(rows):
            return _refine(runs, definite_factor(design.gram(), ridge, design.n_threads).solve)
        inverse = approximate_inverse(rows, ridge, size, rng)
        inverse = summing_to_zero(inverse, len(rows)) if rows.has_intercept else inverse
        last_epoch = runs[0].monitor.n_epochs + patience
        while (runs := _pending(runs)) and runs[0].monitor.n_epochs < last_epoch:
            gaps = [run.certificate.gap for run in runs]
            steps, expected = _round(runs, inverse, rough, last_epoch, settings)
            _advance(runs, steps)
            for run, before, hoped in zip(runs, gaps, expected, strict=True):
                rough &= run.is_over or run.certificate.gap <= max(POOR_ROUND * before, 2 * hoped)
        # The next one needs its room.
        del inverse


def _round(
    runs: list[_Run], inverse: Inverse, rough: bool, last_epoch: float, settings: Settings
) -> tuple[Floats, list[float]]:
    """Steps that should meet `tol`, unless the epochs run out first, and the gaps expected."""
    monitor = runs[0].monitor
    # Rough products leave at least this share of the gap, whatever the recurrence says.
    least = [SINGLE_ROUNDING**2 * run.certificate.gap for run in runs]
    steps, gaps = np.zeros((len(runs), len(runs[0].dual))), least
    for steps, residuals in _iterates(runs, inverse, rough):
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


def _iterates(runs: list[_Run], inverse: Inverse, rough: bool) -> Iterator[tuple[Floats, Floats]]:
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
        image = rows.design.gram_products(x, rough) + ridge * x
        if not rough and inner(flat, image.ravel()) < 0:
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


def _solve_unresolved(runs: list[_Run]) -> None:
    """Where alpha is too small to keep the system well posed, K itself must, or be decomposed."""
    rows, ridge = runs[0].problem.rows, runs[0].problem.ridge
    design = rows.design
    _require_cache(len(rows), FACTOR_BYTES, design.cache_bytes)
    try:
        factor = definite_factor(design.gram(), ridge, design.n_threads)
        if rows.resolves(factor.smallest_eigenvalue(np.ones(len(rows)))):
            _offer(runs, np.zeros((len(runs), len(rows))))
            return _refine(runs, factor.solve)
        del factor
    except NotSemidefiniteError:
        # Rounding alone can make a pivot negative. The eigenvalues will tell.
        pass
    _require_cache(len(rows), SPECTRUM_BYTES, design.cache_bytes)
    spectrum = Spectrum(rows)
    duals = np.array([spectrum.solve(run.problem) for run in runs])
    for run, dual, products in zip(runs, duals, design.gram_products(duals), strict=True):
        run.spectrum = spectrum
        run.monitor.spend(1, "eigendecomposition")
        # Nothing can improve on it, so if it falls short the run stalls.
        while not run.is_over:
            run.offer(dual, products)


def _require_cache(n_rows: int, entry_bytes: int, cache_bytes: int) -> None:
    if (needed := entry_bytes * n_rows**2) > cache_bytes:
        raise ValueError(
            "alpha is zero, or so small that the rounding of the kernel matrix comes near it. That "
            f"takes a factorisation of the whole matrix, and a cache_size of at least "
            f"{math.ceil(needed / 2**20):,} MB for {n_rows:,} rows. Raise alpha or cache_size."
        )
