"""Ridge regression and least squares by conjugate gradients on the normal equations.

A round certifies the present coefficients and multiplies the next direction. On narrow data
the summed Gram matrix is the preconditioner: the first step solves, and any others refine.
Without a ridge every direction lies in the row space, so the solution has the smallest norm.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._kernels.data.scans import inner
from .._solvers.least_squares.linear_system import LinearSystem
from .._solvers.least_squares.ridge_problem import RidgeRegression
from .._types import Floats, Indices
from .course import Course
from .partition import Partition
from .rounds import Rounds
from .survey import Summary

# With columns of norm one, the Gram matrix's eigenvalues below this share of the largest are
# measured again on the data. Below the second share they are then taken for zero.
DOUBTFUL, NULL = 1e-8, 1e-20

Preconditioner = Callable[[Floats], Floats]


class _Misfit(NamedTuple):
    squares: float
    pull: Floats
    response: Floats


def _misfit(part: Partition, k: int, coef: Floats, direction: Floats) -> _Misfit:
    errors = part.target(k) - part.scores(coef)
    weighted = part.weights * errors
    return _Misfit(inner(errors, weighted), part.combine(weighted), _response(part, direction))


def _response(part: Partition, direction: Floats) -> Floats:
    return part.combine(part.weights * part.scores(direction))


def _responses(part: Partition, directions: Floats) -> Floats:
    return np.array([_response(part, direction) for direction in directions])


def _gram(part: Partition, ids: Indices) -> Floats:
    return part.gram(ids, part.weights)[:-1, :-1]


class _FromSums:
    """Gives a problem of one machine the sums of a round in place of its passes over the data.

    The errors stand as one number, their norm, which is all that a certificate asks of them.
    """

    misfit: _Misfit

    def __init__(self, data: Summary, k: int, alpha: float) -> None:
        self.data: Any = data
        self.alpha, self._unit = alpha, data.mean_weight
        self.target_norm = float(data.target_norms[k])
        self.is_tall = data.n_samples >= data.n_features

    def weigh(self, errors: Floats) -> Floats:
        return errors

    def _errors(self, coef: Floats, by_rows: bool) -> Floats:
        return np.array([math.sqrt(self.misfit.squares)])

    def _pull(self, coef: Floats, errors: Floats) -> Floats:
        return self.misfit.pull - self.alpha * coef


class _Ridge(_FromSums, RidgeRegression):
    pass


class _System(_FromSums, LinearSystem):
    pass


def preconditioner(rounds: Rounds, data: Summary, alpha: float) -> Preconditioner:
    """An approximate inverse of A.T @ A + alpha, which serves every target."""
    squared_norms = data.columns.squared_norms
    ids = np.flatnonzero(squared_norms)
    if not (data.is_narrow and len(ids)):
        # Scaling the columns would change which solution of a singular system is shortest.
        diagonal = (squared_norms > 0) / (squared_norms + alpha if alpha else 1.0)
        return lambda pull: diagonal * pull

    norms = np.sqrt(squared_norms[ids] + alpha)
    gram = rounds.sum(_gram, ids) + alpha * np.eye(len(ids))
    values, vectors = linalg.eigh(gram / np.outer(norms, norms))
    axes = np.zeros((len(ids), data.n_features))
    axes[:, ids] = vectors.T / norms
    largest = values[-1]
    if (doubtful := values < DOUBTFUL * largest).any():
        flat = axes[doubtful]
        values[doubtful], turn = linalg.eigh((rounds.sum(_responses, flat) + alpha * flat) @ flat.T)
        axes[doubtful] = turn.T @ flat
    if (is_null := values < NULL * largest).any():
        null = linalg.qr(axes[is_null].T, mode="economic")[0]
        axes, values = axes[~is_null], values[~is_null]
        axes -= axes @ null @ null.T
    return lambda pull: (axes @ pull / values) @ axes


def solve_conjugate(
    course: Course, k: int, alpha: float, inverse: Preconditioner, guess: Floats | None
) -> None:
    """Minimise sum(weights * errors**2) + alpha * |w|**2 for target k."""
    data = course.data
    problem = (_Ridge if alpha else _System)(data, k, alpha)
    coef = direction = np.zeros(data.n_features)
    if guess is not None:
        # As a first direction, a guess is scaled to its best length, so none can do harm.
        direction = np.where(data.columns.squared_norms > 0, guess, 0.0)
        direction /= np.abs(direction).max() or 1.0
    is_guess, change = guess is not None, math.inf
    while True:
        problem.misfit = course.rounds.sum(_misfit, k, coef, direction)
        model = problem.after_change(problem.at_coef(coef), change)
        if course.ends_at(model.certificate, coef):
            return
        assert model.pull is not None
        response = problem.misfit.response + alpha * direction
        if (bend := inner(direction, response)) <= 0:
            direction, is_guess = inverse(model.pull), False
            continue
        length = inner(model.pull, direction) / bend
        coef, change = coef + length * direction, length**2 * inner(direction, direction)
        steepest = inverse(model.pull - length * response)
        direction = steepest - (0 if is_guess else inner(steepest, response) / bend) * direction
        is_guess = False
