"""The method of multipliers with semismooth Newton steps, for a quadratic plus sum(g_k(M_k x)).

Each term g_k has a multiplier y_k and a penalty parameter sigma_k. One round minimises the
augmented Lagrangian, a smooth convex function with the gradient

    gradient of the quadratic + sum(M_k.T @ y_k(x)),

    y_k(x) = prox of sigma_k * g_k* at a_k,        a_k = old y_k + sigma_k * M_k @ x,

where the star marks the conjugate. The y_k at the minimum are the next round's multipliers, and
a larger sigma makes the rounds fewer but harder. See Rockafellar, "Augmented Lagrangians and
Applications of the Proximal Point Algorithm in Convex Programming".
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.linalg.conjugate_gradients import conjugate_gradients
from ..._kernels.linalg.line_search import line_search
from ..._types import Floats


class Line(NamedTuple):
    """What changes along a step of length one."""

    # For each term, M_k @ step, and the change of its argument a_k.
    images: Sequence[Floats]
    argument_changes: Sequence[Floats]
    # The quadratic's Hessian times the step.
    gradient_change: Floats


class AugmentedLagrangian(ABC):
    """One round, from the `arguments` a_k and the quadratic's gradient at its first x.

    `minimise` leaves the change of x in `moved`, and the new `multipliers`. The arguments are
    updated by increments: computed afresh from x, their rounding would be magnified by sigma.
    """

    def __init__(self, arguments: Sequence[Floats], quadratic_gradient: Floats) -> None:
        self.arguments, self.moved = arguments, np.zeros(len(quadratic_gradient))
        self.multipliers = self.multipliers_at(arguments)
        self.gradient = quadratic_gradient + self.adjoint(self.multipliers)

    @abstractmethod
    def multipliers_at(self, arguments: Sequence[Floats]) -> Sequence[Floats]:
        """Each term's proximal map. After a step, the last call was at the new iterate."""

    @abstractmethod
    def adjoint(self, multipliers: Sequence[Floats]) -> Floats:
        """sum(M_k.T @ multipliers[k])"""

    @abstractmethod
    def line(self, step: Floats) -> Line:
        """The products of a step with the M_k and with the quadratic's Hessian."""

    @abstractmethod
    def newton_step(self) -> Floats:
        """About -inv(H) @ gradient, for a positive definite generalised Hessian H."""

    @abstractmethod
    def is_solved(self) -> bool:
        """Whether the gradient is small enough to end the round. Asked once after each step."""

    def minimise(self, most_steps: int) -> tuple[int, bool]:
        """Take Newton steps. Returns their number, and False if they ran out before the end."""
        for n_steps in range(1, most_steps + 1):
            if self.descend(self.newton_step()) == 0 or self.is_solved():
                return n_steps, True
        return most_steps, False

    def descend(self, step: Floats) -> float:
        """Go to about the minimum along a step, and return the multiple of it that was taken."""
        if not (first_slope := inner(self.gradient, step)) < 0:
            return 0.0
        line = self.line(step)
        length, arguments, multipliers = self.search(line, step, first_slope)
        changes = [new - old for new, old in zip(multipliers, self.multipliers, strict=True)]
        self.gradient = self.gradient + length * line.gradient_change + self.adjoint(changes)
        self.arguments, self.multipliers = arguments, multipliers
        self.moved += length * step
        return length

    def search(
        self, line: Line, step: Floats, first_slope: float
    ) -> tuple[float, Sequence[Floats], Sequence[Floats]]:
        """The length to take, followed by its `trial`. Override it where a search can be exact."""
        curvature = inner(line.gradient_change, step)
        arguments, multipliers = self.arguments, self.multipliers

        def slope(length: float) -> float:
            nonlocal arguments, multipliers
            arguments, multipliers = self.trial(line, length)
            terms = zip(multipliers, self.multipliers, line.images, strict=True)
            rise = sum(inner(new - old, image) for new, old, image in terms)
            return first_slope + length * curvature + rise

        length = line_search(slope, first_slope)
        return length, arguments, multipliers

    def trial(self, line: Line, length: float) -> tuple[Sequence[Floats], Sequence[Floats]]:
        """The arguments and the multipliers at this length along a line."""
        pairs = zip(self.arguments, line.argument_changes, strict=True)
        arguments = [argument + length * change for argument, change in pairs]
        return arguments, self.multipliers_at(arguments)


def truncated_newton_step(
    multiply: Callable[[Floats], Floats],
    diagonal: Floats,
    right: Floats,
    forcing: float,
    most_products: int,
    metric: Floats | None = None,
) -> Floats:
    """Solve multiply(x) = right by conjugate gradients, preconditioned by the matrix's diagonal.

    They stop once the residual r has fallen by the factor `forcing`, in the norm whose square is
    sum(r**2 / metric). The default metric is the diagonal.
    """
    metric = diagonal if metric is None else metric
    goal = forcing**2 * inner(right, right / metric)
    iterates = conjugate_gradients(multiply, lambda residual: residual / diagonal, right)
    for step, residual, _ in islice(iterates, most_products + 1):
        if inner(residual, residual / metric) <= goal:
            return step
    # With no curvature along the first direction, that direction still descends.
    return step if step.any() else right / diagonal
