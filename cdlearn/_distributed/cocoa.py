"""CoCoA+ with momentum. Dual variables stay on the workers, and vectors of length p travel.

Ma, Smith, Jaggi, Jordan, Richtarik and Takac, "Adding vs. Averaging in Distributed Primal-Dual
Optimization". A round is a proximal gradient step on the dual, in a metric that is block
diagonal by partitions, so Nesterov's momentum applies. It restarts when a step turns back.

An intercept b is the multiplier of sum(u) = 0, which no partition can meet alone. Each one
steps for two values of b, and the client takes the blend of the two whose total is zero.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._kernels.data.scans import inner
from .._kernels.penalties.penalty import BoxedQuadratic
from .._solvers.settings import Choices, Settings
from .._solvers.sweeps.per_thread import Partitioned
from .._types import EPSILON, Floats
from .course import Course
from .duals import Bounds, DualModel, LocalDual
from .partition import Partition
from .rounds import Outcome

LOCAL_EPOCHS = 2
# Momentum is held to 1 - FRICTION / (streak + HEAD_START): 0.75 at first, and one in the limit.
FRICTION, HEAD_START = 20, 80
# How the two intercepts' distance follows the last move, and how fast it may shrink.
MARGIN, SHRINKAGE = 4, 0.8


class _Order(NamedTuple):
    """Take this `blend` of the last trials, move on by `momentum`, and try these intercepts.

    `coef` is A.T @ u at the point so reached.
    """

    blend: Floats
    momentum: float
    coef: Floats
    intercepts: Floats
    seed: int


class _Trials(NamedTuple):
    """For each intercept, sums over the trial u. `losses` are at both and at their middle.

    A positive turn means that the step went against the momentum, in the step's own metric.
    """

    combined: Floats
    gains: Floats
    totals: Floats
    turns: Floats
    losses: Floats


def _step(
    part: Partition,
    state: tuple[Floats, Floats] | None,
    model: DualModel,
    order: _Order,
    n_parts: int,
    settings: Settings,
    choices: Choices,
) -> Outcome:
    dual, rows = LocalDual(model, part), part.rows
    u = previous = np.zeros(len(rows))
    if state is not None:
        previous, u = state[0], np.einsum("t,ti->i", order.blend, state[1])
    ahead, box = u + order.momentum * (u - previous), dual.box()
    start = np.clip(ahead, *box)
    at_u, at_ahead = part.combine(u), part.combine(ahead)
    residual = rows.residual(order.coef + n_parts * (part.combine(start) - at_ahead))

    trials = np.tile(start, (len(order.intercepts), 1))
    for trial, intercept in zip(trials, order.intercepts, strict=True):
        penalty = BoxedQuadratic(dual.target - intercept, dual.curvature, *box)
        sweeper = Partitioned(rows, penalty, settings, choices, order.seed + part.number)
        residuals = residual[None].copy()
        for _ in range(LOCAL_EPOCHS):
            sweeper.local_step(trial, residuals, n_parts)

    scores = part.scores(order.coef)
    combined = np.array([part.combine(trial) for trial in trials])
    turns = [
        n_parts * inner(at_ahead - at_trial, at_trial - at_u)
        + inner(dual.curvature * (ahead - trial), trial - u)
        for trial, at_trial in zip(trials, combined, strict=True)
    ]
    reply = _Trials(
        combined,
        np.array([dual.gain(trial) for trial in trials]),
        trials.sum(axis=1),
        np.array(turns),
        np.array([dual.loss(scores + b) for b in _with_middle(order.intercepts)]),
    )
    return Outcome((u, trials), reply)


def _with_middle(intercepts: Floats) -> Floats:
    return np.linspace(intercepts[0], intercepts[-1], 2 * len(intercepts) - 1)


def _balance(intercepts: Floats, totals: Floats) -> tuple[Floats, bool, Floats]:
    """The blend whose total is nearest zero, whether it is zero, and the next two intercepts."""
    middle, reach = intercepts.mean(), (intercepts[1] - intercepts[0]) / 2
    if totals[0] == totals[1] or totals[0] < 0 or totals[1] > 0:
        share = (1 + np.sign(totals.sum())) / 2
        is_balanced = not totals.any()
    else:
        share, is_balanced = totals[0] / (totals[0] - totals[1]), True
    move = (2 * share - 1) * reach * (1 if is_balanced else 2)
    reach = max(MARGIN * (abs(move) if is_balanced else reach), SHRINKAGE * reach, EPSILON)
    return np.array([1 - share, share]), is_balanced, middle + move + np.array([-reach, reach])


def _momentum(streak: int) -> float:
    """Nesterov's own schedule nears one so soon that the iterates swing, which a hinge punishes."""
    return min(streak / (streak + 2), 1 - FRICTION / (streak + HEAD_START))


def solve_cocoa(course: Course, model: DualModel, most_rounds: int | None = None) -> None:
    """Run from u = 0 to the end of the course, or for this many rounds."""
    rounds, bounds = course.rounds, Bounds(course, model)
    # The observer belongs to the client.
    settings = replace(course.settings, observer=None)
    intercepts = np.array([-1.0, 1.0] if model.has_intercept else [0.0])
    blend, is_balanced = np.ones(1), True
    coef = np.zeros(course.data.n_features)
    order, states, streak = _Order(blend, 0.0, coef, intercepts, settings.seed), None, 0
    for _ in itertools.islice(itertools.count(), most_rounds):
        states, trials = rounds.advance(
            _step, states, model, order, len(rounds), settings, course.choices
        )
        best = np.argmin(trials.losses)
        bounds.offer_model(order.coef, _with_middle(intercepts)[best], trials.losses[best])
        if model.has_intercept:
            blend, is_balanced, intercepts = _balance(intercepts, trials.totals)
        previous, coef = coef, np.einsum("t,tj->j", blend, trials.combined)
        if is_balanced:
            # The gain is concave, so that of a blend is at least the blend of the gains.
            bounds.offer_dual(coef, blend @ trials.gains, blend @ trials.totals)
        if bounds.end_course():
            return
        streak = 0 if blend @ trials.turns > 0 else streak + 1
        momentum = _momentum(streak)
        ahead = coef + momentum * (coef - previous)
        order = _Order(blend, momentum, ahead, intercepts, order.seed + len(rounds))
