"""The method of multipliers with semismooth Newton steps, for a quadratic plus sum(h_k(M_k x)).

Each term h_k has a multiplier y_k and a penalty parameter sigma_k. One round minimises the
augmented Lagrangian, a smooth convex function with the gradient

    gradient of the quadratic + sum(M_k.T @ y_k(x)),

    y_k(x) = prox of sigma_k * h_k* at a_k,        a_k = old y_k + sigma_k * M_k @ x,

where the star marks the conjugate. The y_k at the minimum are the next round's multipliers, and
a larger sigma makes the rounds fewer but harder. See Rockafellar, "Augmented Lagrangians and
Applications of the Proximal Point Algorithm in Convex Programming".
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.linalg.line_search import line_search
from ..._kernels.linalg.weighted_sums import ClippedRise
from ..._types import Floats, Mask
from .curvatures import Curvature, Diagonal, Weighted
from .linear_maps import Identity, LinearMap
from .newton_system import NewtonSystem

# A first round ends when its gradient is this small beside the multipliers' move.
INNER_TOLERANCE = 0.1
# The most steps in a round. The sharpness is steered so that a round takes half of them.
MOST_STEPS = 50
# The most by which one round raises sigma, and the most that sigma exceeds its unit.
MOST_GROWTH, MOST_SHARPNESS = 10.0, 1e9


class Term(ABC):
    """One h(Mx) during a round, from its old multiplier and its `image` M @ x, less any target.

    `sigma` is one number, or one for each row of M. Under `weights` the rows count so many
    times each, and the multiplier leaves that factor out. The `argument` is updated by
    increments: computed afresh from x, its rounding would be magnified by sigma.
    """

    def __init__(
        self,
        matrix: LinearMap,
        sigma: Any,
        multiplier: Floats,
        image: Floats,
        weights: Floats | None = None,
    ) -> None:
        self.matrix, self.sigma, self.weights, self.old = matrix, sigma, weights, multiplier
        self.argument = multiplier + sigma * image
        self.multiplier = self.prox(self.argument)

    @abstractmethod
    def prox(self, argument: Floats) -> Floats:
        """The proximal map of sigma * h*. After a step, the last call was at the new iterate."""

    @abstractmethod
    def curvature(self) -> Sequence[Curvature]:
        """M.T @ (sigma * weights * J) @ M, with J a Jacobian of `prox` at the argument."""

    def weigh(self, v: Floats) -> Floats:
        return v if self.weights is None else self.weights * v

    def squared_move(self) -> float:
        """How far the multiplier has come in this round, in the norm of 1 / sigma."""
        change = self.multiplier - self.old
        return inner(self.weigh(change), change / self.sigma)

    def aim(self, step: Floats) -> Callable[[float], float]:
        """What this term adds to the slope along a step in x, as a function of the length."""
        image = self.matrix.combine(step[: self.matrix.size])
        self._change, self._length = self.sigma * image, math.nan
        return self._rise(self.weigh(image))

    def _rise(self, image: Floats) -> Callable[[float], float]:
        return lambda length: inner(self._trial(length)[1] - self.multiplier, image)

    def move(self, length: float) -> Floats:
        """Go this far along the step of `aim`, and return the change in the gradient."""
        before, (self.argument, self.multiplier) = self.multiplier, self._trial(length)
        return self.matrix.products(self.weigh(self.multiplier - before))

    def _trial(self, length: float) -> tuple[Floats, Floats]:
        if length != self._length:
            argument = self.argument + length * self._change
            self._length, self._tried = length, (argument, self.prox(argument))
        return self._tried


class Clipped(Term):
    """h(v) = sum(max(low * v, high * v)): an L1 norm, a pinball loss or a hinge.

    The ends of the `box` (low, high) are numbers or arrays. Infinite ones make a constraint.
    """

    def __init__(self, box: tuple[Any, Any], *arguments: Any) -> None:
        self.low, self.high = (np.ascontiguousarray(end, dtype=np.float64) for end in box)
        super().__init__(*arguments)

    def prox(self, argument: Floats) -> Floats:
        return argument.clip(self.low, self.high)

    def free(self) -> Mask:
        """The rows whose multipliers are inside the box, which are those at the kink of h."""
        return (self.low < self.argument) & (self.argument < self.high)

    def curvature(self) -> Sequence[Curvature]:
        weights = self.weigh(self.sigma * self.free())
        if isinstance(self.matrix, Identity):
            return [Diagonal(weights)]
        return [Weighted(self.matrix, weights)]

    def _rise(self, image: Floats) -> Callable[[float], float]:
        return ClippedRise(self.argument, self._change, image, self.low, self.high)


class Round:
    """The minimisation of one augmented Lagrangian. It leaves the change of x in `moved`.

    `gradient` is the quadratic's, at the first x. `metric` has, for each entry of x, about the
    curvature that the terms can give it, which makes the entries of a gradient comparable. A
    gradient whose `gradient_size` is below `floor` is only rounding.
    """

    def __init__(
        self,
        system: NewtonSystem,
        quadratic: Curvature,
        gradient: Floats,
        terms: Sequence[Term],
        metric: Any,
        floor: float = 0.0,
    ) -> None:
        self.system, self.quadratic, self.terms = system, quadratic, terms
        self.metric, self.floor, self.moved = metric, floor, np.zeros(len(gradient))
        self.gradient, self.n_steps, self.has_ended = self.with_terms(gradient), 0, False

    def minimise(self, most_steps: int, tolerance: float) -> None:
        """Take Newton steps until the round has ended, or `n_steps` has reached this number."""
        while self.n_steps < most_steps and not self.has_ended:
            self.n_steps += 1
            self.has_ended = self.descend(self.newton_step()) == 0 or self.is_solved(tolerance)

    def is_solved(self, tolerance: float) -> bool:
        """Whether the gradient is small beside the multipliers' move, or lost in rounding."""
        move = math.sqrt(sum(term.squared_move() for term in self.terms))
        return self.gradient_size() <= max(tolerance * move, self.floor)

    def gradient_size(self) -> float:
        return math.sqrt(inner(self.gradient, self.gradient / self.metric))

    def with_terms(self, gradient: Floats) -> Floats:
        """The whole gradient, given the quadratic's."""
        total = gradient.copy()
        for term in self.terms:
            total[: term.matrix.size] += term.matrix.products(term.weigh(term.multiplier))
        return total

    def hessian(self) -> list[Curvature]:
        """The parts of a generalised Hessian."""
        return [self.quadratic] + [part for term in self.terms for part in term.curvature()]

    def newton_step(self) -> Floats:
        return self.system.solve(self.hessian(), -self.gradient, self.metric)

    def descend(self, step: Floats) -> float:
        """Go to about the minimum along a step, and return the multiple of it that was taken."""
        if not (first_slope := inner(self.gradient, step)) < 0:
            return 0.0
        change = self.quadratic.times(step)
        curvature, rises = inner(change, step), [term.aim(step) for term in self.terms]

        def slope(length: float) -> float:
            total = 0.0
            for rise in rises:
                total += rise(length)
            return first_slope + length * curvature + total

        length = line_search(slope, first_slope)
        self.gradient, self.moved = self.gradient + length * change, self.moved + length * step
        for term in self.terms:
            self.gradient[: term.matrix.size] += term.move(length)
        return length


class MethodOfMultipliers(ABC):
    """The rounds. Every sigma is `sharpness` times a unit that a subclass takes from its data."""

    sharpness = 1.0

    @abstractmethod
    def begin_round(self) -> Round:
        """State the terms, at the present x, multipliers and sharpness."""

    @abstractmethod
    def end_round(self, finished: Round) -> float:
        """Take over its x and its multipliers, and return the most that the sharpness may be."""

    def advance(self, most_steps: int) -> int:
        """Run one round and count its steps. The fewer they are, the more sigma grows."""
        current = self.begin_round()
        # What a round leaves undone, the next must repair under a larger sigma, in more steps.
        current.minimise(min(most_steps, MOST_STEPS), INNER_TOLERANCE / math.sqrt(self.sharpness))
        most = self.end_round(current)
        growth = min(MOST_STEPS / 2 / max(current.n_steps, 1), MOST_GROWTH)
        self.sharpness = min(self.sharpness * growth, most)
        return current.n_steps
