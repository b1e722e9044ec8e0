"""The SVM on narrow data, by Mehrotra's predictor-corrector interior point method.

With many more rows than features, CoCoA+ needs of the order of sqrt(C * n) rounds. Here the
count hardly depends on n, C or the features' scales. The rows' variables stay on the workers,
and Newton's system shrinks to one in w and b, whose matrix is summed over the partitions.

With a = sign * u, each bound on a has a slack and a multiplier, and the method drives their
products to zero together, subject to

    w = A.T @ u,    sum(u) = 0,    sign * f - 1 + curvature * a = sum(side * multiplier).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._solvers.linalg.factors import cholesky
from .._types import EPSILON, Floats
from .duals import Bounds, DualModel, LocalDual
from .partition import Partition
from .rounds import Outcome
from .run import Run

# How a slack changes with a: the first is a itself, and the hinge adds C - a.
SIDES = np.array([[1.0], [-1.0]])
# A step goes this share of the way to the nearest bound.
FRACTION_TO_BOUNDARY = 0.99


class _Point(NamedTuple):
    """A row for each bound."""

    slacks: Floats
    multipliers: Floats


class _Newton:
    """One partition's rows of Newton's system at a point, where (w, b) is `x`."""

    def __init__(self, part: Partition, model: DualModel, point: _Point, x: Floats) -> None:
        self._part, self._point, self.dual = part, point, LocalDual(model, part)
        self._sides, self.signs = SIDES[: len(point.slacks)], self.dual.targets
        self.scores = self._scores(x)
        self._slope = self.signs * self.scores - 1 + self.dual.curvature * point.slacks[0]
        self.metric = 1 / (self.dual.curvature + (point.multipliers / point.slacks).sum(axis=0))

    def _scores(self, x: Floats) -> Floats:
        return self._part.scores(x[:-1]) + x[-1]

    def combine(self, a: Floats) -> Floats:
        u = self.signs * a
        return np.append(self._part.combine(u), u.sum())

    def free_change(self, products: Floats | float, keeps_slope: bool = True) -> Floats:
        """The change in a that aims at these products, if the scores stay as they are."""
        barrier_term = (self._sides * products / self._point.slacks).sum(axis=0)
        return self.metric * (barrier_term - keeps_slope * self._slope)

    def change(self, step: Floats, products: Floats | float) -> _Point:
        slacks, multipliers = self._point
        from_scores = self.metric * self.signs * self._scores(step)
        moved = self._sides * (self.free_change(products) - from_scores)
        return _Point(moved, (products - multipliers * moved) / slacks - multipliers)

    def inverse_step(self, change: _Point) -> list[float]:
        """One over the longest step that keeps all positive, in a list so that replies join."""
        return [max(float((-d / v).max()) for d, v in zip(change, self._point, strict=True))]


class _System(NamedTuple):
    matrix: Floats
    combined: Floats
    free_change: Floats
    loss: float
    separable_dual: float
    products: float


class _Prediction(NamedTuple):
    """The corrector's right side is `free_change` + barrier * `centring`."""

    inverse_steps: list[float]
    second_order: float
    free_change: Floats
    centring: Floats


def _assemble(
    part: Partition, state: tuple | None, model: DualModel, x: Floats, length: float | Floats
) -> Outcome:
    """Step by `length`, and sum the system there. With no state, `length` is each class's a / C."""
    if state is None:
        dual = LocalDual(model, part)
        a = dual.costs * np.asarray(length)[(dual.targets > 0).astype(np.intp)]
        slacks = np.array([a, dual.costs - a] if model.loss == "hinge" else [a])
        point = _Point(slacks, np.ones_like(slacks))
    else:
        point = _Point(*(value + length * change for value, change in zip(*state, strict=True)))
    newton, a = _Newton(part, model, point, x), point.slacks[0]
    reply = _System(
        part.gram(np.arange(part.n_features, dtype=np.intp), newton.metric),
        newton.combine(a),
        newton.combine(newton.free_change(0.0)),
        newton.dual.loss(newton.scores),
        newton.dual.separable_dual(newton.signs * a),
        float((point.slacks * point.multipliers).sum()),
    )
    return Outcome(point, reply)


def _predict(
    part: Partition, point: _Point, model: DualModel, x: Floats, predictor: Floats
) -> _Prediction:
    newton = _Newton(part, model, point, x)
    change = newton.change(predictor, 0.0)
    products = change.slacks * change.multipliers
    return _Prediction(
        newton.inverse_step(change),
        float(products.sum()),
        newton.combine(newton.free_change(-products)),
        newton.combine(newton.free_change(1.0, keeps_slope=False)),
    )


def _correct(
    part: Partition, point: _Point, model: DualModel, x: Floats, steps: Floats, barrier: float
) -> Outcome:
    """`steps` are those in (w, b) of the predictor, and of its corrector towards `barrier`."""
    newton = _Newton(part, model, point, x)
    first = newton.change(steps[0], 0.0)
    change = newton.change(steps[1], barrier - first.slacks * first.multipliers)
    return Outcome((point, change), newton.inverse_step(change))


def solve_interior_point(run: Run, model: DualModel) -> None:
    """Three rounds make a step: for Newton's system, the predictor and the corrector."""
    rounds, data, bounds = run.rounds, run.data, Bounds(run, model)
    n_products = data.n_samples * (2 if model.loss == "hinge" else 1)
    x = np.zeros(data.n_features + 1)
    is_free = np.append(data.columns.squared_norms > 0, model.has_intercept)
    ridge = np.diag(np.append(np.ones(data.n_features), 0.0))
    # This start has sum(u) = 0, and Newton's steps keep that.
    start = np.array(run.class_shares[::-1]) / 2
    states, system = rounds.advance(_assemble, None, model, x, start)
    while True:
        bounds.offer_model(x[:-1], x[-1], system.loss)
        bounds.offer_dual(system.combined[:-1], system.separable_dual, system.combined[-1])
        if bounds.end_run():
            return
        run.note("interior_point")
        solve = cholesky((system.matrix + ridge) * np.outer(is_free, is_free), 1).solve
        mismatch = system.combined - np.append(x[:-1], 0.0)
        predictor = solve(mismatch + system.free_change)
        prediction = rounds.sum(_predict, model, x, predictor, states=states)
        length = 1 / max(1.0, *prediction.inverse_steps)
        remaining = 1 - length + length**2 * prediction.second_order / system.products
        # Products below the objective's rounding would only wreck the matrix.
        least = EPSILON * abs(system.separable_dual)
        barrier = max(min(remaining, 1) ** 3 * system.products, least) / n_products
        corrector = solve(mismatch + prediction.free_change + barrier * prediction.centring)
        steps = np.array([predictor, corrector])
        states, inverse_steps = rounds.advance(_correct, states, model, x, steps, barrier)
        length = FRACTION_TO_BOUNDARY / max(FRACTION_TO_BOUNDARY, *inverse_steps)
        x = x + length * corrector
        states, system = rounds.advance(_assemble, states, model, x, length)
