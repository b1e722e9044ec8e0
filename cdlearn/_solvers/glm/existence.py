"""Whether an unpenalised model has a minimum, where a few passes over X can tell.

`separation` can always tell, but solves the problem several times more.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import Term, inner
from ..._kernels.penalties.penalty import ElasticNet
from ..._types import NEGLIGIBLE, TAIL_STEP, Floats, Indices, Mask
from .. import costs
from ..linalg.factors import cholesky
from ..monitor import Solution
from ..settings import Settings
from .path import solve
from .problem import Problem
from .separation import separating_features

# At the first of these predictors a loss's slope has its last sign. The second is far enough down
# a tail that what is left of the loss is below rounding.
FARTHEST, FAR = 300.0, 40.0
# Newton's step is worth so many passes over X, which is less than `separation` takes.
MOST_PASSES = 100
# Rounding in a Gram matrix of unit vectors cannot hide a direction with this much curvature.
VISIBLE = 1e-9


class _Escape(NamedTuple):
    """A move of the coefficients and the intercept that takes some levels' rows down their tails.

    Newton's method would walk there one unit a step. With the `is_held` features fixed, no other
    move can undo it.
    """

    coef: Floats
    intercept: float
    is_held: Mask


def solve_and_examine(
    problem: Problem, guess: Floats | None, settings: Settings, gram: Floats | None
) -> tuple[Solution, Indices | None]:
    """The solution, and what `separating_features` says of it."""
    is_plain = settings.is_automatic and settings.observer is None and _is_plain(problem)
    if is_plain and (escape := _escape(problem)):
        solution, is_bounded = _solve_beyond(problem, escape, settings)
        if solution is not None and is_bounded:
            order = np.argsort(-problem.design.norms, kind="stable")
            return solution, order[escape.coef[order] != 0]
        solution = solution or solve(problem, guess, settings, gram)
    else:
        solution = solve(problem, guess, settings, gram)
        if solution.stop_reason == "callback" or (is_plain and _has_minimum(problem, solution)):
            return solution, None
    return solution, separating_features(problem, solution.x)


def _is_plain(problem: Problem) -> bool:
    """Whether every feature is free, under a loss of single rows that may have no minimum."""
    loss, penalty = problem.loss, problem.penalty
    if not (loss.has_flat_tail and loss.is_diagonal and loss.n_outputs == 1):
        return False
    return penalty.strength == 0 and not penalty.has_constraints and problem.design.ids is None


def _escape(problem: Problem) -> _Escape | None:
    """For the levels in all of whose rows the loss falls for ever, as where there is no event."""
    design, source, loss = problem.design, problem.design.source, problem.loss
    if not source.has_gaps:
        return None
    counts, is_indicator = _indicators(design, loss.weights > 0)
    coef, intercept, is_held = np.zeros(len(design)), 0.0, np.zeros(len(design), dtype=bool)
    for side in (-1, 1):
        resists = ~(side * loss.at(np.full(loss.n_rows, side * FARTHEST))[1] <= 0)
        if (n_resisting := np.count_nonzero(resists)) == np.count_nonzero(loss.weights):
            continue
        resisting = source.sums(resists.astype(float), Term.PATTERN)
        is_lone = is_indicator & (resisting == 0) & (design.norms > 0)
        coef[is_lone] += side * FAR
        is_held |= is_lone
        # A dropped level moves with the intercept, against the rest of its column.
        for levels in source.factors if problem.has_intercept and n_resisting else ():
            has_other_rows = counts[levels].sum() < np.count_nonzero(loss.weights)
            is_whole = is_indicator[levels].all() and resisting[levels].sum() == n_resisting
            if has_other_rows and is_whole:
                coef[levels] -= side * FAR * (design.norms[levels] > 0)
                intercept += side * FAR
                is_held[levels.start + np.argmax(resisting[levels])] = True
    return _Escape(coef, intercept, is_held) if is_held.any() else None


def _indicators(design: Design, is_present: Mask) -> tuple[Floats, Mask]:
    """For each stored column, its non-zeros in these rows, and whether they are all ones."""
    weights = is_present.astype(float)
    sums, squares = design.source.sums(weights, Term.MOMENTS).T
    counts = design.source.sums(weights, Term.PATTERN)
    return counts, (sums == counts) & (squares == counts)


def _solve_beyond(
    problem: Problem, escape: _Escape, settings: Settings
) -> tuple[Solution | None, bool]:
    """The solution once that move is made, and whether the rest surely has a minimum.

    There is none if the other features have brought some of those rows back.
    """
    offset = problem.design.source.combine(problem.design, escape.coef)
    offset += escape.intercept
    has_left = offset != 0
    if problem.offset is not None:
        offset += problem.offset
    box = np.where(escape.is_held, 0, -np.inf), np.where(escape.is_held, 0, np.inf)
    rest = replace(problem, penalty=ElasticNet(0, 0, np.zeros(len(box[0])), False, box))
    rest = replace(rest, offset=offset)
    found = solve(rest, None, settings)
    slopes = np.abs(_derivatives(rest, found)[0])
    if not slopes[has_left].sum() <= NEGLIGIBLE**2 * slopes.sum():
        return None, False
    del slopes
    intercept = found.intercept + escape.intercept + inner(problem.means, escape.coef)
    solution = replace(found, x=found.x + escape.coef, intercept=intercept)
    return solution, _has_minimum(rest, found, escape.is_held, has_left)


def _derivatives(problem: Problem, solution: Solution) -> tuple[Floats, Floats]:
    """The loss's slope and curvature in each row."""
    eta = problem.design.source.combine(problem.design, solution.x)
    eta += solution.intercept - inner(problem.means, solution.x)
    if problem.offset is not None:
        eta += problem.offset
    return problem.loss.at(eta)[1:]


def _has_minimum(
    problem: Problem,
    solution: Solution,
    is_held: Mask | np.bool_ = np.False_,
    has_left: Mask | np.bool_ = np.False_,
) -> bool:
    """True if Newton's step in the other features moves none of the other rows far.

    The slopes that it predicts then keep their signs and are orthogonal to X, so no move can lower
    the loss in some rows and raise it in none.
    """
    design, source = problem.design, problem.design.source
    free = np.flatnonzero(~is_held & (design.norms > 0))
    if not (len(free) and costs.direct_solve(design) < MOST_PASSES * costs.scan(design)):
        return False
    slopes, curvature = _derivatives(problem, solution)
    if not 0 < (total := curvature.sum()) < np.inf:
        return False
    # The intercept is eliminated here, so that its rounding shows in the eigenvalue.
    gram = design.in_metric(curvature, False).lower_gram()[np.ix_(free, free)]
    means = problem.has_intercept * source.products(design, curvature)[free] / total
    level, norms = problem.has_intercept * slopes.sum(), np.sqrt(gram.diagonal())
    gradient = source.products(design, slopes)[free] - level * means
    del slopes, curvature
    factor = cholesky(gram - total * np.outer(means, means), design.n_threads, VISIBLE)
    if not (norms.all() and len(factor.kept) and factor.smallest_eigenvalue(norms) > VISIBLE):
        return False
    is_counted = (problem.loss.weights > 0) & ~has_left

    def move(coef: Floats) -> Floats:
        whole = np.zeros(len(design))
        whole[free] = coef
        return source.combine(design, whole)[is_counted]

    # Aliased levels have null vectors of whole numbers, which can be checked exactly.
    if len(factor.dependent):
        mix = np.random.default_rng(0).integers(1, 2**20, len(factor.dependent)).astype(float)
        shift = move(mix @ np.rint(factor.null_vectors(norms)))
        if (shift != problem.has_intercept * shift[0]).any():
            return False
    step = factor.solve(gradient)
    longest = np.abs(move(step) + (level / total - inner(means, step))).max()
    return bool(longest * problem.loss.tail_rate < TAIL_STEP)
