"""The limited-memory BFGS method, for smooth convex functions of a flat float64 array.

It knows the function only by its values and gradients, wherever those are computed:

    memory = Memory(len(x), n_pairs, n_threads)
    while point is not None and not is_optimal(point):
        point = memory.step(evaluate, point, precondition, noise)
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.linalg.line_search import falls_enough
from ..._kernels.linalg.secant_pairs import SecantPairs
from ..._types import EPSILON, Floats

# The limits on how many steps a method remembers.
FEWEST_STEPS, MOST_STEPS = 5, 30
# A new preconditioner cannot repay its cost in so few steps.
FEW_STEPS = 5
# For each row, so many of the largest features get scales of their own.
RESOLVED_SHARE = 0.5
# In a tail, the value's logarithm falls faster than this as x is scaled up, and x has more than
# this cosine with the steepest descent.
TAIL_RATE, TAIL_COSINE = 2.0, 0.5


def steps_to_remember(room: float) -> int:
    """Given the number that there is room for."""
    return min(max(int(room), FEWEST_STEPS), MOST_STEPS)


def steps_left(values: list[float], tol: float, excess: float) -> float:
    """Until a step gains less than this share, and the gradient has shrunk by the factor `excess`.

    Gains are taken to go on shrinking as they lately have, and as the gradient's square does.
    """
    if len(values) < 4:
        return math.inf
    # Single gains are erratic, so two windows are compared, whose starts are `lag` steps apart.
    width = max(len(values) // 4, 1)
    lag = max(width, 2)
    earlier = values[-1 - lag - width] - values[-1 - lag]
    latest = values[-1 - width] - values[-1]
    if not (0 < latest < earlier and values[-1] > 0):
        return math.inf
    rate = math.log(earlier / latest) / lag
    by_gain = math.log(latest / (max(tol, EPSILON) * values[-1] * width)) / rate - width / 2
    return max(by_gain, 2 * math.log(max(excess, 1)) / rate)


def levelled(diagonal: Floats, n_rows: float = math.inf) -> Floats:
    """With its entries near the median made equal, and those that so many rows cannot set apart.

    Unequal scales lead a wide problem out of the span of its rows, in which the optimum lies.
    """
    middle = len(diagonal) // 2
    lowest = len(diagonal) - 1 - int(min(RESOLVED_SHARE * n_rows, len(diagonal) - 1))
    ordered = np.partition(diagonal, (lowest, middle))
    diagonal, typical = np.maximum(diagonal, ordered[lowest]), ordered[max(lowest, middle)]
    return np.where((typical / 2 < diagonal) & (diagonal < 2 * typical), typical, diagonal)


class Iterate(NamedTuple):
    """A point, with the function's value and gradient there."""

    x: Floats
    value: float
    gradient: Floats


class Memory(SecantPairs):
    """The latest steps, and the changes that they made in the gradient."""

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
        end = evaluate(2 * start.x) if _is_in_tail(start, least) else None
        if end is None or not end.value < start.value:
            direction = self.direction(start.gradient, precondition)
            end = _search(evaluate, start, direction, noise, least)
        if end is not None:
            self.remember(end.x - start.x, end.gradient - start.gradient)
        return end


def _is_in_tail(point: Iterate, least: float) -> bool:
    """Whether the value falls exponentially as x grows, as a loss does on separable classes.

    A step on a quadratic model then only halves the value, and doubling x does far better.
    """
    x, gradient = point.x, point.gradient
    if least == -math.inf or not (fall := -inner(gradient, x)) > TAIL_RATE * (point.value - least):
        return False
    return fall > TAIL_COSINE * math.sqrt(inner(x, x) * inner(gradient, gradient))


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
