"""The course of a penalised fit: Newton steps on working sets, or else quasi-Newton steps."""

from __future__ import annotations

import numpy as np

from .._kernels.fit.optimality import Optimality
from .._solvers.costs import COSTLY_SET
from .._types import Floats, Indices
from .quasi_newton import QuasiNewton
from .run import MOST_STEPS
from .working_sets import SummedProblem


def solve_penalised(
    problem: SummedProblem, guess: Floats | None, intercept: float | Floats | None
) -> None:
    """`guess` and its `intercept`, on the centred X, are those of a warm start."""
    run, null = problem.run, problem.null
    at = problem.start(guess, intercept if problem.has_intercept else None)
    # Far from the optimum most losses are flat, and Newton's steps are poor.
    if not (problem.is_quadratic or guess is None or at.certificate.objective < null.baseline):
        at = problem.start()
    gram_ids, matrix, has_minimum = None, np.empty((0, 0)), False
    gain, last_gain, has_tried = 1.0, 1.0, False
    while not problem.ends_at(at, problem.allowing_for(gain, at)):
        ids = problem.working_set(at.terms)
        if ids is None or (not has_tried and _is_costly(problem, ids, at.terms)):
            at, ids = QuasiNewton(problem).solve(at)
            has_tried = True
        if ids is None:
            break
        if not problem.is_quadratic or gram_ids is None or not np.isin(ids, gram_ids).all():
            gram_ids, matrix = ids, problem.hessian(at, ids)
        before, at = at, problem.descend(at, gram_ids, matrix)
        # On nearly collinear columns, a step may only mend what the one before has upset.
        is_upset = problem.cancels(at.coef, gram_ids)
        earlier, last_gain = last_gain * is_upset, problem.relative_gain(before, at)
        gain = max(earlier, last_gain)
        # A short step's dual point lies strictly inside its domain, which rules out separation.
        has_minimum |= at.n_far == 0 and problem.is_measurable(before, at)
        if len(gram_ids) < np.count_nonzero(problem.design.squared_norms):
            run.note("working_sets")
        for method in ("gram", "sweeps", "newton"):
            run.note(method)
    run.has_no_minimum = not (has_minimum or run.was_stopped) and _has_no_minimum(problem)


def _is_costly(problem: SummedProblem, ids: Indices, terms: Optimality) -> bool:
    """Whether to try quasi-Newton steps before this set's Hessian. A squared term aids them."""
    will_outgrow = terms.n_active + terms.n_violating > problem.limit
    is_large = len(ids) > COSTLY_SET and (will_outgrow or problem.loss.n_outputs > 1)
    is_allowed = problem.has_gap and not problem.run.settings.steers_sweeps
    return is_large and is_allowed and problem.penalty.l2 > 0


def _has_no_minimum(problem: SummedProblem) -> bool:
    """Whether Newton's method on the unpenalised features alone runs on, for no gain."""
    if problem.is_quadratic or len(free := problem.free) == 0:
        return False
    at = problem.start()
    for _ in range(MOST_STEPS):
        before, at = at, problem.descend(at, free, problem.hessian(at, free))
        if not (at.n_far and problem.is_measurable(before, at)):
            break
    return at.n_far > 0
