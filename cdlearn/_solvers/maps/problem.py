"""L(Xw + b) + sum(ridge * w**2) / 2 + h(Mw), and its certificate. All is scaled by n.

A dual point is a vector s of the loss's slopes, with a multiplier z for each row of M. With
t = Mw - centre and e = X.T @ s + ridge * w + M.T @ z, the duality gap is

    (L + L*(s) - s @ (Xw + b)) + (h(t) - z @ t) + sum(e**2 / (2 * ridge)),

where the star marks the conjugate. So e must vanish, but for rounding, wherever there is no
ridge. An exact solution of a `Subproblem` gives such a point, whatever null space M has.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._types import EPSILON, ROUNDING, VISIBLE, Floats, Mask
from ..certificate import Certificate
from ..linalg.curvatures import Curvature
from ..linalg.linear_maps import Columns
from ..linalg.newton_system import NewtonSystem
from .hinges import Hinges, rounding_of
from .subproblem import Quadratic, Subproblem, proximal

INFEASIBLE = (
    "constraints are infeasible, or their rows are too nearly dependent to solve: no coefficients "
    "were found that meet them to within rounding, together with any bounds, excluded features, "
    "offset_column and set that `penalty` names."
)


class Point(NamedTuple):
    """A model that meets the constraints, with its best intercept, and the loss there."""

    coef: Floats
    intercept: float
    scores: Floats
    objective: float
    slopes: Floats
    curvature: Floats

    def model(self) -> tuple[Floats, float]:
        return self.coef.copy(), self.intercept


class Dual(NamedTuple):
    """s and z. `held` is a further part of M.T @ z, from rows that hold a coefficient at zero."""

    slopes: Floats
    z: Floats
    held: Floats | float


class MappedProblem(ABC):
    """A subclass supplies the loss."""

    def __init__(
        self, design: Design, loss: Any, has_intercept: bool, ridge: Floats, hinges: Hinges
    ) -> None:
        self.design, self.loss, self.has_intercept = design, loss, has_intercept
        self.ridge, self.hinges, self.columns = ridge, hinges, Columns(design, has_intercept)
        # A factor on the side of X's rows would leave out M, so one must hold all columns or none.
        self.has_room = self.columns.size <= design.source.gram_capacity
        self.system = NewtonSystem(design.n_threads, self.has_room * self.columns.size)
        self._all_ridges = np.append(ridge, [0.0] * has_intercept)
        self._norms = np.sqrt(_filled(self.columns.squares(loss.weights)))
        self.norms = self._norms[: len(design)]

    def take(self, rows: Mask, columns: Mask) -> MappedProblem:
        """The problem in these coefficients, with the rows of M that they are in."""
        hinges, part = self.hinges.take(rows), copy.copy(self)
        hinges = replace(hinges, matrix=hinges.matrix[:, columns])
        design, ridge = self.design.take(np.flatnonzero(columns)), self.ridge[columns]
        MappedProblem.__init__(part, design, self.loss, self.has_intercept, ridge, hinges)
        return part

    @cached_property
    def first(self) -> Point:
        """The feasible point nearest to zero."""
        return self.point(self.feasible(np.zeros(len(self.design))))

    @abstractmethod
    def loss_at(self, scores: Floats) -> tuple[float, float, Floats, Floats, Floats]:
        """The loss, the best intercept, and with it each row's score, slope and curvature."""

    @abstractmethod
    def subproblem(self, point: Point) -> Subproblem:
        """The objective around this point, or a model of it."""

    @abstractmethod
    def dual_point(self, point: Point, solved: Any) -> tuple[Floats, Floats]:
        """s and z, from the subproblem at this point."""

    @abstractmethod
    def loss_gap(self, point: Point, slopes: Floats) -> float:
        """The first term of the gap."""

    def is_on_tail(self, before: Point, after: Point) -> bool:
        """Whether Newton's step between these points is as long as on an exponential tail."""
        return False

    @cached_property
    def null_loss(self) -> float:
        """The loss at zero coefficients, which the constraints may forbid."""
        return self.loss_at(np.zeros(self.design.length))[0]

    def point(self, w: Floats, intercept: float = 0.0) -> Point:
        """The search for the intercept is not exact. From the last one, each search refines it."""
        value, shift, scores, slopes, curvature = self.loss_at(self.design.combine(w) + intercept)
        objective = value + inner(self.ridge * w, w) / 2 + self.hinges.value(w)
        return Point(w, intercept + shift, scores, objective, slopes, curvature)

    def start(self, guess: Floats | None) -> Point:
        """The guess made feasible, unless it is worse than the feasible point nearest to zero."""
        # A guess in other units is no help, and its squares could overflow.
        if guess is None or not np.isfinite(np.sum((guess * self.norms) ** 4)):
            return self.first
        return min(self.first, self.point(self.feasible(guess)), key=lambda point: point.objective)

    def feasible(self, w: Floats) -> Floats:
        """w if it meets the constraints, or else a point near it that does."""
        # The data's metric moves the scores least, but uneven columns can make it ill-conditioned.
        for norms in self.norms, np.ones(len(w)), np.ones(len(w)):
            if not self._is_outside(w):
                return w
            limits = self.hinges.take(self.hinges.radii == 0)
            w = proximal(limits, w, np.zeros(len(limits.centre)), norms**2, self.system)
            w = self.hinges.snapped(w, self.errors(w))
        if self._is_outside(w):
            raise ValueError(INFEASIBLE)
        return w

    def errors(self, w: Floats) -> Floats:
        return VISIBLE * rounding_of(np.abs(w), self.norms)

    def _is_outside(self, w: Floats) -> bool:
        return self.hinges.is_violated(self.hinges.at(w), self.errors(w))

    def quadratic(self, point: Point, gradient: Floats, hessian: Curvature) -> Quadratic:
        """The ridge term around a point, added to a quadratic."""
        squares = self.columns.squares(point.curvature)
        typical = point.curvature.mean() * self._norms**2
        scales = np.where(squares > EPSILON * typical, squares, typical) + self._all_ridges
        gradient[: len(point.coef)] += self.ridge * point.coef
        return Quadratic(gradient, hessian, scales, self._all_ridges, self._noise(point.slopes))

    def _noise(self, slopes: Floats) -> Floats:
        """The rounding of X.T @ slopes, which grows with the length of the sums."""
        weights = np.where(self.loss.weights > 0, self.loss.weights, 1)
        share = ROUNDING + EPSILON * math.sqrt(len(slopes))
        return share * math.sqrt(inner(slopes, slopes / weights)) * self._norms

    def certificate(self, point: Point, dual: Dual | None = None) -> Certificate:
        """With no better dual point, zero is one, and the gap is the whole objective."""
        w, n, hinges = point.coef, self.design.length, self.hinges
        scores = math.sqrt(inner(self.loss.weights * point.scores, point.scores))
        blur = ROUNDING * (scores + inner(np.abs(w), self.norms)) / math.sqrt(n)
        floor = blur * (np.abs(point.slopes).sum() + blur * point.curvature.sum())
        gap, t = point.objective, hinges.at(w)
        blurred = np.abs(t) * (np.abs(t) <= hinges.rounding(self.errors(w)))
        floor += ROUNDING * point.objective + 2 * inner(hinges.radii, blurred)
        if dual is not None:
            slopes, z, _ = dual
            floor += inner(np.abs(z) * (hinges.radii == 0), blurred)
            rows = inner(hinges.radii, np.abs(t)) - inner(z, t)
            gap = min(gap, abs(self.loss_gap(point, slopes) + rows) + self._ridge_gap(w, *dual))
        return Certificate(
            point.objective / n, gap / n, floor / n, baseline=self.first.objective / n
        )

    def _ridge_gap(self, w: Floats, slopes: Floats, z: Floats, held: Floats | float) -> float:
        """The last term of the gap."""
        e, noise = self.columns.products(slopes), self._noise(slopes)
        e[: len(w)] += self.ridge * w + self.hinges.map.products(z) + held
        noise[: len(w)] += ROUNDING * (np.abs(z) @ self.hinges.magnitudes)
        is_left = ~(np.abs(e) <= VISIBLE * noise)
        return float(np.sum(e[is_left] ** 2 / (2 * self._all_ridges[is_left])))


def _filled(squares: Floats) -> Floats:
    """With a typical value for the empty columns, which a row of M may still move."""
    return np.where(squares > 0, squares, np.median(squares[squares > 0]) if squares.any() else 1)
