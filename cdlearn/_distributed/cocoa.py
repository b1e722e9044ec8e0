"""CoCoA+ with momentum. Dual variables stay on the workers, and vectors of length p travel.

Ma, Smith, Jaggi, Jordan, Richtarik and Takac, "Adding vs. Averaging in Distributed Primal-Dual
Optimization". A round is a proximal gradient step on the dual, in a metric that is block
diagonal by partitions, so Nesterov's momentum applies. It restarts when a step opposes it.

An intercept b is the multiplier of sum(u) = 0, which no partition can meet alone. Each one
steps for two values of b, and the client takes the blend of the two whose total is zero.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._kernels.data.scans import inner
from .._kernels.penalties.penalty import BoxedQuadratic
from .._solvers.costs import LOCAL_EPOCHS
from .._solvers.settings import Choices, Settings
from .._solvers.sweeps.per_thread import Partitioned
from .._types import EPSILON, Floats
from .duals import Bounds, DualModel, LocalDual
from .partition import Partition
from .rounds import Outcome
from .run import PATIENCE, Run

# After k rounds with no restart, momentum is at most 1 - DAMPING / (k + DAMPING_OFFSET).
DAMPING, DAMPING_OFFSET = 20, 80
# The factors on the distance between the two intercepts, if they bracket the right one and if not.
# It must keep shrinking: the total is not linear in b, so a blend across a wide bracket is poor.
SHRINKAGE, GROWTH = 0.5, 1.5


class _Request(NamedTuple):
    """What the client asks of a round: blend the last trials, extrapolate, and step from there.

    `coef` is A.T @ u at the extrapolated point. There is one trial for each of `intercepts`.
    """

    blend: Floats
    momentum: float
    coef: Floats
    intercepts: Floats
    seed: int


class _Trials(NamedTuple):
    """For each intercept, sums over the trial u. `losses` are at both and at their middle.

    A positive reversal means that the step went against the momentum, in the step's own metric.
    """

    coefs: Floats
    separable_duals: Floats
    totals: Floats
    reversals: Floats
    losses: Floats


def _step(
    part: Partition,
    state: tuple[Floats, Floats] | None,
    model: DualModel,
    request: _Request,
    n_parts: int,
    settings: Settings,
    choices: Choices,
) -> Outcome:
    dual, rows = LocalDual(model, part), part.rows
    u = previous = np.zeros(len(rows))
    if state is not None:
        previous, u = state[0], np.einsum("t,ti->i", request.blend, state[1])
    extrapolated, box = u + request.momentum * (u - previous), dual.box
    start = np.clip(extrapolated, *box)
    coef_u, coef_extrapolated = part.combine(u), part.combine(extrapolated)
    residual = rows.residual(request.coef + n_parts * (part.combine(start) - coef_extrapolated))

    trials = np.tile(start, (len(request.intercepts), 1))
    for trial, intercept in zip(trials, request.intercepts, strict=True):
        penalty = BoxedQuadratic(dual.targets - intercept, dual.curvature, *box)
        sweeper = Partitioned(rows, penalty, settings, choices, request.seed + part.number)
        residuals = residual[None].copy()
        for _ in range(LOCAL_EPOCHS):
            sweeper.local_step(penalty, trial, residuals, n_parts)

    scores = part.scores(request.coef)
    coefs = np.array([part.combine(trial) for trial in trials])
    reversals = [
        n_parts * inner(coef_extrapolated - coef_trial, coef_trial - coef_u)
        + inner(dual.curvature * (extrapolated - trial), trial - u)
        for trial, coef_trial in zip(trials, coefs, strict=True)
    ]
    reply = _Trials(
        coefs,
        np.array([dual.separable_dual(trial) for trial in trials]),
        trials.sum(axis=1),
        np.array(reversals),
        np.array([dual.loss(scores + b) for b in _with_middle(request.intercepts)]),
    )
    return Outcome((u, trials), reply)


def _with_middle(intercepts: Floats) -> Floats:
    return np.linspace(intercepts[0], intercepts[-1], 2 * len(intercepts) - 1)


def _balance(intercepts: Floats, totals: Floats) -> tuple[Floats, bool, Floats]:
    """The blend whose total is nearest zero, whether it is zero, and the next two intercepts."""
    middle, radius = intercepts.mean(), (intercepts[1] - intercepts[0]) / 2
    if totals[0] == totals[1] or totals[0] < 0 or totals[1] > 0:
        share = (1 + np.sign(totals.sum())) / 2
        is_balanced = not totals.any()
    else:
        share, is_balanced = totals[0] / (totals[0] - totals[1]), True
    middle += (2 * share - 1) * radius * (1 if is_balanced else GROWTH)
    radius = max(radius * (SHRINKAGE if is_balanced else GROWTH), EPSILON * (1 + abs(middle)))
    return np.array([1 - share, share]), is_balanced, middle + np.array([-radius, radius])


def _momentum(since_restart: int) -> float:
    """Nesterov's schedule, damped: it nears one so soon that the hinge loss would oscillate."""
    return min(since_restart / (since_restart + 2), 1 - DAMPING / (since_restart + DAMPING_OFFSET))


def solve_cocoa(run: Run, model: DualModel, most_rounds: int | None = None) -> None:
    """Iterate from u = 0 until the run is over, or for at most so many rounds that gain."""
    rounds, bounds = run.rounds, Bounds(run, model)
    # The observer belongs to the client.
    settings = replace(run.settings, observer=None)
    intercepts = np.array([-1.0, 1.0] if model.has_intercept else [0.0])
    blend, is_balanced = np.ones(1), True
    coef = np.zeros(run.data.n_features)
    request, states, since_restart = _Request(blend, 0.0, coef, intercepts, settings.seed), None, 0
    run.note("sweeps" if settings.solver == "auto" else settings.solver)
    for _ in range(most_rounds or settings.max_iter):
        states, trials = rounds.advance(
            _step, states, model, request, len(rounds), settings, run.choices
        )
        best = np.argmin(trials.losses)
        bounds.offer_model(request.coef, _with_middle(intercepts)[best], trials.losses[best])
        if model.has_intercept:
            blend, is_balanced, intercepts = _balance(intercepts, trials.totals)
        previous, coef = coef, np.einsum("t,tj->j", blend, trials.coefs)
        if is_balanced:
            # D's separable part is concave, so the blend of its values is a lower bound.
            bounds.offer_dual(coef, blend @ trials.separable_duals, blend @ trials.totals)
        if bounds.end_run() or (most_rounds and run.n_idle >= PATIENCE // 2):
            return
        since_restart = 0 if blend @ trials.reversals > 0 else since_restart + 1
        momentum = _momentum(since_restart)
        if momentum and settings.solver == "auto":
            run.note("extrapolation")
        extrapolated = coef + momentum * (coef - previous)
        request = _Request(blend, momentum, extrapolated, intercepts, request.seed + len(rounds))
