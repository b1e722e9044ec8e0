"""Huber's threshold, estimated together with the model.

The threshold is delta = 1.35 sigma, where the residuals r of the model that is fitted with delta
give mean(min(r**2, delta**2)) = sigma**2. With no penalty, that pair minimises the joint objective
of Owen, "A robust hybrid of lasso and ridge regression", as scikit-learn's `HuberRegressor` does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._kernels.losses.huber import Huber
from ..._kernels.losses.predictor import Predictor
from ..._types import LARGEST, Floats
from ..certificate import Certificate
from ..monitor import Solution
from ..outliers import typical_size
from ..settings import Settings
from .problem import Problem

SCALES_IN_DELTA = 1.35
# If about half of the rows fit exactly, sigma is zero. The threshold then stops at this share of
# y's typical distance from its median.
LEAST_SHARE = 1e-9
# (r / delta)**2 is binned by its power of two, from minus this one to plus this one.
LAST_POWER = 200
MOST_FITS = 100


@dataclass(frozen=True)
class HuberSolution(Solution):
    delta: float = math.nan


def histogram(residuals: Floats, weights: Floats, delta: float) -> Floats:
    """Each bin's total of weight, and of weight * (r / delta)**2. Those of partitions add up."""
    limit = 2.0 ** (LAST_POWER / 2)
    squares = (np.abs(residuals).clip(delta / limit, delta * limit) / delta) ** 2
    bins = np.frexp(squares)[1] + LAST_POWER
    return np.array(
        [np.bincount(bins, v, 2 * LAST_POWER + 3) for v in (weights, weights * squares)]
    )


def threshold(bins: Floats, delta: float) -> float:
    """The threshold that residuals ask for, given their `histogram`: exact if it is `delta`.

    sum(min(r**2, t)) is concave in t, so its tangent at each bin's edge gives an upper bound.
    """
    weights, squares = bins.cumsum(axis=1)
    room = weights[-1] / SCALES_IN_DELTA**2 - (weights[-1] - weights)
    return delta * math.sqrt(np.min(squares[room > 0] / room[room > 0]))


def settle(
    asked: Callable[[float], float | None], start: float, spread: float, tol: float
) -> float:
    """The delta that equals `asked(delta)`, by secants on logarithms. It is the last one tried.

    `asked` gives None if it may try no more. `spread` is y's typical distance from its median.
    """
    # Coefficients are good to about sqrt(tol), and so need no better threshold.
    accuracy, least = max(0.1 * math.sqrt(tol), 1e-10), LEAST_SHARE * spread
    low, high, delta = 0.0, math.inf, max(start, least)
    step = last_excess = 0.0
    for _ in range(MOST_FITS):
        if (wanted := asked(delta)) is None:
            break
        tried, excess = delta, math.log(max(wanted, least) / delta)
        low, high = (delta, high) if excess > 0 else (low, delta)
        if abs(excess) <= accuracy or high <= low * (1 + accuracy):
            break
        slope = (last_excess - excess) / step if step else 1.0
        # Where the excess hardly changes, the secant is endless, so steps grow only fourfold.
        length = max(abs(excess), 4 * abs(step))
        step = math.copysign(min(abs(excess) / slope, length) if slope > 0 else length, excess)
        delta = max(delta * math.exp(min(step, 100)), least)
        if not low < delta < high:
            delta = math.sqrt(low) * math.sqrt(high)
        step, last_excess = math.log(delta / tried), excess
    return tried


def spread_of(target: Floats, weights: Floats | None) -> float:
    """Any threshold fits a constant y, which gets one."""
    return typical_size(target if weights is None else target[weights > 0]) or 1.0


def null_threshold(
    target: Floats, weights: Floats | None, has_intercept: bool, tol: float
) -> float:
    """That of the model with no coefficients."""

    def asked(delta: float) -> float:
        loss = Huber(target, weights, delta)
        [level] = Predictor(loss, has_intercept).at(np.zeros(len(target)))[1]
        return threshold(histogram(target - level, loss.weights, delta), delta)

    spread = spread_of(target, weights)
    return settle(asked, spread, spread, tol)


def solve_with_scale(
    solve: Callable[[Problem, Floats | None, Settings], Solution],
    problem: Problem,
    guess: Floats | None,
    settings: Settings,
) -> HuberSolution:
    """Solve for one threshold after another, from the guess's or else the loss's own."""
    target, weights = problem.loss.target, problem.loss.weights
    stages: list[Solution] = []
    spent = 0

    def observe(epoch: int, certificate: Certificate, snapshot: Any, is_last: bool) -> bool:
        assert settings.observer is not None
        return settings.observer(spent + epoch, certificate, snapshot, False)

    def residuals(coef: Floats) -> Floats:
        return target - problem.design.combine(problem.coordinates(coef))

    def asked(delta: float) -> float | None:
        nonlocal spent
        if stages and stages[-1].stop_reason == "callback":
            return None
        if spent >= settings.max_iter:
            stages[-1] = replace(stages[-1], stop_reason="max_iter")
            return None
        loss = Huber(target, weights if problem.loss.is_weighted else None, delta)
        own = replace(settings, max_iter=settings.max_iter - spent)
        own = replace(own, observer=settings.observer and observe)
        found = solve(replace(problem, loss=loss), stages[-1].x if stages else guess, own)
        stages.append(replace(found, history=found.history + np.array([spent, 0, 0, 0])))
        spent += found.n_epochs
        return threshold(histogram(residuals(found.x) - found.intercept, weights, delta), delta)

    start = problem.loss.delta
    # A guess in other units is no help, and its residuals could overflow.
    if guess is not None and np.all(np.abs(guess) < LARGEST):
        left = residuals(guess)
        start = min(start, null_threshold(left, weights, problem.has_intercept, settings.tol))
    delta = settle(asked, start, spread_of(target, weights), settings.tol)
    last = stages[-1]
    if settings.observer is not None and last.stop_reason != "callback":
        settings.observer(spent, last.certificate, lambda: (last.x, last.intercept), True)
    methods = tuple(dict.fromkeys(name for stage in stages for name in stage.methods))
    return replace(HuberSolution(**vars(last), delta=delta), n_epochs=spent, methods=methods)
