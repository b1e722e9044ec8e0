"""The limited-memory BFGS method, for smooth convex functions of a flat float64 array.

It knows the function only by its values and gradients, wherever those are computed:

    memory = Memory(len(x), n_pairs, n_threads)
    while point is not None and not is_optimal(point):
        point = memory.step(evaluate, point, precondition, noise)

The inverse Hessian has the compact form of Byrd, Nocedal and Schnabel, "Representations of
quasi-Newton matrices and their use in limited memory methods". All pairs are then read by a few
threaded products. They only propose a direction, and so are kept in float32.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels.data.scans import across, along, inner
from ..._kernels.data.storage import from_dense
from ..._kernels.linalg.line_search import falls_enough
from ..._types import EPSILON, Floats

# The limits on how many steps a method remembers.
FEWEST_STEPS, MOST_STEPS = 5, 30
# A new preconditioner cannot repay its cost in so few steps.
FEW_STEPS = 5


def steps_to_remember(room: float) -> int:
    """Given the number that there is room for."""
    return min(max(int(room), FEWEST_STEPS), MOST_STEPS)


def steps_left(values: list[float], tol: float) -> float:
    """Until a step gains less than this share, if gains go on shrinking as the last two did."""
    if len(values) < 4:
        return math.inf
    earlier, latest = values[-4] - values[-3], values[-2] - values[-1]
    if not (0 < latest < earlier and values[-1] > 0):
        return math.inf
    return 2 * math.log(max(tol, EPSILON) * values[-1] / latest) / math.log(latest / earlier)


def levelled(diagonal: Floats) -> Floats:
    """With its entries near the median made equal.

    Unequal scales lead a wide problem out of the span of its rows, in which the optimum lies.
    """
    typical = np.median(diagonal)
    return np.where((typical / 2 < diagonal) & (diagonal < 2 * typical), typical, diagonal)


class Iterate(NamedTuple):
    """A point, with the function's value and gradient there."""

    x: Floats
    value: float
    gradient: Floats


class Memory:
    """The latest steps, and the changes that they made in the gradient."""

    def __init__(self, size: int, n_pairs: int, n_threads: int) -> None:
        self._steps, self._changes = np.zeros((2, n_pairs, size), dtype=np.float32)
        # The inverse of the triangle of s_i @ y_j, for i no later than j. Its diagonal is one.
        self._inverse = np.zeros((n_pairs, n_pairs))
        self._n_threads, self._n_stored = n_threads, 0

    def step(
        self,
        evaluate: Callable[[Floats], Iterate],
        start: Iterate,
        precondition: Callable[[Floats], Floats],
        noise: float,
        least: float = -math.inf,
    ) -> Iterate | None:
        """The next iterate, or None if rounding hides every fall.

        `precondition` applies a positive guess at the inverse Hessian, which may change between
        steps. `noise` is the relative error of a value, and `least` a bound below all values.
        """
        direction = self.direction(start.gradient, precondition)
        end = _search(evaluate, start, direction, noise, least)
        if end is not None:
            self.remember(end.x - start.x, end.gradient - start.gradient)
        return end

    def direction(self, gradient: Floats, precondition: Callable[[Floats], Floats]) -> Floats:
        if not (count := min(self._n_stored, len(self._steps))):
            return -precondition(gradient)
        s, y = from_dense(self._steps[:count]), from_dense(self._changes[:count])
        inverse, n_threads = self._inverse[:count, :count], self._n_threads
        first = inverse @ along(s, gradient, n_threads)
        guess = precondition(gradient - across(y, first, n_threads))
        # Shanno and Phua's scale gives the guess the right curvature along the latest step.
        latest = self._changes[(self._n_stored - 1) % count].astype(np.float64)
        guess = guess / inner(latest, precondition(latest))
        second = (first - along(y, guess, n_threads)) @ inverse
        return across(s, -second, n_threads) - guess

    def remember(self, step: Floats, change: Floats) -> None:
        if not (curvature := inner(step, change)) > 0:
            return
        # A pair may be scaled freely. Making s @ y one also keeps it in the range of float32.
        k, scale = self._n_stored % len(self._steps), 1 / math.sqrt(curvature)
        self._steps[k], self._changes[k] = scale * step, scale * change
        self._n_stored += 1
        steps, inverse = self._steps[: self._n_stored], self._inverse[:, : self._n_stored]
        inverse[k] = inverse[:, k] = 0
        inverse[:, k] = -scale * (inverse @ along(from_dense(steps), change, self._n_threads))
        inverse[k, k] = 1


def _search(
    evaluate: Callable[[Floats], Iterate],
    start: Iterate,
    direction: Floats,
    noise: float,
    least: float,
) -> Iterate | None:
    """Backtrack from a whole step, until what is left of it is lost in the relative `noise`.

    Where the noise hides a fall, slopes measure it instead (Hager and Zhang, "A new conjugate
    gradient method with guaranteed descent and an efficient line search").
    """
    slope, length = inner(start.gradient, direction), 1.0
    # A parabola that dips below the bound has too little curvature. Its minimum would lie far out
    # where a loss is flat, and the way back is slow.
    if -slope > 2 * (start.value - least) > 0:
        length = 2 * (start.value - least) / -slope
    while slope < 0 and length > noise:
        end = evaluate(start.x + length * direction)
        rise = end.value - start.value
        if abs(rise) <= noise * abs(start.value):
            rise = length * (slope + inner(end.gradient, direction)) / 2
        if falls_enough(rise, length * slope):
            return end
        length *= share_to_try(rise, length * slope)
    return None


def share_to_try(rise: float, slope: float) -> float:
    """Of a refused step, given its change in value and the one that its first slope predicts."""
    # The minimum of the parabola. After an overflow it is NaN, which max passes over.
    return max(0.1, -slope / (2 * (rise - slope)) if slope < 0 else 0.0)
