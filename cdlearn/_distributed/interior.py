"""The SVM on narrow data, by Mehrotra's predictor-corrector interior point method.

With many more rows than features, CoCoA+ needs of the order of sqrt(C * n) rounds. Here the
count hardly depends on n, C or the features' scales. The rows' variables stay on the workers,
and Newton's system shrinks to one in w and b, whose matrix is summed over the partitions.

With a = sign * u, each bound on a has a slack and a price, and the method drives their
products to zero together, subject to

    w = A.T @ u,    sum(u) = 0,    sign * f - 1 + curvature * a = sum(side * price).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._types import EPSILON, Floats, Mask
from .course import Course
from .duals import Bounds, DualModel, LocalDual
from .partition import Partition
from .rounds import Outcome

# How a slack changes with a: the first is a itself, and the hinge adds C - a.
SIDES = np.array([[1.0], [-1.0]])
# A step goes this share of the way to the nearest bound.
CAUTION = 0.99


class _Point(NamedTuple):
    """A row for each bound."""

    slacks: Floats
    prices: Floats


class _Move(NamedTuple):
    """The changes in (w, b) of a predictor and its corrector, which aims at products of `goal`."""

    predictor: Floats
    corrector: Floats
    goal: float


class _Newton:
    """One partition's rows of Newton's system at a point, where (w, b) is `x`."""

    def __init__(self, part: Partition, model: DualModel, point: _Point, x: Floats) -> None:
        self._part, self._point, self.dual = part, point, LocalDual(model, part)
        self._sides, self.signs = SIDES[: len(point.slacks)], self.dual.target
        self.scores = self._scores(x)
        self._slope = self.signs * self.scores - 1 + self.dual.curvature * point.slacks[0]
        self.metric = 1 / (self.dual.curvature + (point.prices / point.slacks).sum(axis=0))

    def _scores(self, x: Floats) -> Floats:
        return self._part.scores(x[:-1]) + x[-1]

    def combine(self, a: Floats) -> Floats:
        u = self.signs * a
        return np.append(self._part.combine(u), u.sum())

    def drift(self, products: Floats | float, keeps_slope: bool = True) -> Floats:
        """The change in a that aims at these products, if the scores stay as they are."""
        push = (self._sides * products / self._point.slacks).sum(axis=0)
        return self.metric * (push - keeps_slope * self._slope)

    def change(self, step: Floats, products: Floats | float) -> _Point:
        slacks, prices = self._point
        moved = self._sides * (self.drift(products) - self.metric * self.signs * self._scores(step))
        return _Point(moved, (products - prices * moved) / slacks - prices)

    def corrected(self, move: _Move) -> _Point:
        first = self.change(move.predictor, 0.0)
        return self.change(move.corrector, move.goal - first.slacks * first.prices)

    def strain(self, change: _Point) -> list[float]:
        """One over the longest step that keeps all positive. As a list, it survives a sum."""
        return [max(float((-d / v).max()) for d, v in zip(change, self._point, strict=True))]


class _System(NamedTuple):
    matrix: Floats
    combined: Floats
    drift: Floats
    loss: float
    gain: float
    products: float


class _Prediction(NamedTuple):
    """The corrector's right side is `drift` + goal * `centring`."""

    strains: list[float]
    second_order: float
    drift: Floats
    centring: Floats


def _assemble(
    part: Partition, state: tuple | None, model: DualModel, x: Floats, how: float | Floats
) -> Outcome:
    """Reach the next point and sum its system. `how` is a step length; at first, a / C by class."""
    if state is None:
        dual = LocalDual(model, part)
        a = dual.costs * np.asarray(how)[(dual.target > 0).astype(np.intp)]
        slacks = np.array([a, dual.costs - a] if model.loss == "hinge" else [a])
        point = _Point(slacks, np.ones_like(slacks))
    else:
        point = _Point(*(value + how * change for value, change in zip(*state, strict=True)))
    newton, a = _Newton(part, model, point, x), point.slacks[0]
    reply = _System(
        part.gram(np.arange(part.n_features), newton.metric),
        newton.combine(a),
        newton.combine(newton.drift(0.0)),
        newton.dual.loss(newton.scores),
        newton.dual.gain(newton.signs * a),
        float((point.slacks * point.prices).sum()),
    )
    return Outcome(point, reply)


def _predict(
    part: Partition, point: _Point, model: DualModel, x: Floats, predictor: Floats
) -> _Prediction:
    newton = _Newton(part, model, point, x)
    change = newton.change(predictor, 0.0)
    products = change.slacks * change.prices
    return _Prediction(
        newton.strain(change),
        float(products.sum()),
        newton.combine(newton.drift(-products)),
        newton.combine(newton.drift(1.0, keeps_slope=False)),
    )


def _correct(part: Partition, point: _Point, model: DualModel, x: Floats, move: _Move) -> Outcome:
    newton = _Newton(part, model, point, x)
    change = newton.corrected(move)
    return Outcome((point, change), newton.strain(change))


def _inverse(matrix: Floats, is_free: Mask) -> Callable[[Floats], Floats]:
    """Solves Newton's system. Eigenvalues that rounding has swamped are raised."""
    matrix = matrix + np.diag(np.append(np.ones(len(matrix) - 1), 0.0))
    scale = is_free / np.sqrt(np.abs(matrix.diagonal()))
    values, vectors = linalg.eigh(matrix * np.outer(scale, scale))
    values, axes = np.maximum(values, EPSILON * values[-1]), vectors.T * scale
    return lambda side: (axes @ side / values) @ axes


def solve_interior(course: Course, model: DualModel, positive_share: float) -> None:
    """`positive_share` is the part of the total weight that the model's class has."""
    rounds, data, bounds = course.rounds, course.data, Bounds(course, model)
    n_products = data.n_samples * (2 if model.loss == "hinge" else 1)
    x = np.zeros(data.n_features + 1)
    is_free = np.append(data.columns.squared_norms > 0, model.has_intercept)
    # This start has sum(u) = 0, and Newton's steps keep that.
    start = np.array([positive_share, 1 - positive_share]) / 2
    states, system = rounds.advance(_assemble, None, model, x, start)
    while True:
        bounds.offer_model(x[:-1], x[-1], system.loss)
        bounds.offer_dual(system.combined[:-1], system.gain, system.combined[-1])
        if bounds.end_course():
            return
        solve = _inverse(system.matrix, is_free)
        mismatch = system.combined - np.append(x[:-1], 0.0)
        predictor = solve(mismatch + system.drift)
        prediction = rounds.sum(_predict, model, x, predictor, states=states)
        length = 1 / max(1.0, *prediction.strains)
        left = 1 - length + length**2 * prediction.second_order / system.products
        # Products below the objective's rounding would only wreck the matrix.
        goal = max(min(left, 1) ** 3 * system.products, EPSILON * abs(system.gain)) / n_products
        corrector = solve(mismatch + prediction.drift + goal * prediction.centring)
        move = _Move(predictor, corrector, goal)
        states, strains = rounds.advance(_correct, states, model, x, move)
        length = CAUTION / max(CAUTION, *strains)
        x = x + length * corrector
        states, system = rounds.advance(_assemble, states, model, x, length)
