"""Huber's loss, with its threshold given or estimated, on a y that has lost its median.

Rounds compare the objective's values, which one huge y would leave without digits. A row beyond
the threshold has the same slope however far it lies, so such a y is first brought nearer.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._kernels.losses.huber import Huber
from .._solvers.glm.huber_scale import HuberSolution, histogram, settle, threshold
from .._types import Floats
from .expansions import OutputLoss
from .outliers import sizes
from .partition import Partition
from .penalised import solve_penalised
from .run import Run
from .working_sets import SummedProblem

# y is clipped at this many times its typical size, or the threshold if that is larger.
CLIPPING = 1e4


def _histogram(part: Partition, k: int, coef: Floats, intercept: float, delta: float) -> Floats:
    return histogram(part.target(k) - part.scores(coef) - intercept, part.weights, delta)


def _clipped(part: Partition, k: int, coef: Floats, intercept: float, limit: float) -> Floats:
    """The total that clipping took from y, and how many clipped rows the model comes near."""
    y, scores = part.target(k), part.scores(coef) + intercept
    taken = np.maximum(np.abs(y) - limit, 0)
    return np.array([part.weights @ taken, np.sum((taken > 0) & (np.abs(scores) > limit / 2))])


def solve_huber(
    run: Run, penalty: Any, delta: float | None, guess: Floats | None, intercept: float | None
) -> HuberSolution:
    """`run` counts the rounds and ends the fit. `guess` and `intercept` are a warm start."""
    rounds, k = run.rounds, run.output
    spread, largest = sizes(rounds, k).tolist()
    start, spread, ending = (guess, intercept), spread or 1.0, None

    def solve(run: Run, delta: float, limit: float) -> None:
        nonlocal start
        loss = OutputLoss(k, partial(Huber, delta=delta), limit)
        solve_penalised(SummedProblem(run, penalty, loss, False), *start)
        start = run.iterate

    def rehearse(delta: float) -> tuple[float, float]:
        """Fit, and return a limit on y that does not change the model, and what it takes off."""
        for limit in CLIPPING * max(spread, delta), math.inf:
            solve(run.rehearsal(), delta, limit)
            taken, n_near = rounds.sum(_clipped, k, *start, limit) if largest > limit else (0, 0)
            if n_near == 0:
                break
        return limit, taken

    def asked(delta: float) -> float | None:
        nonlocal ending
        if ending := run.cut_short:
            return None
        rehearse(delta)
        return threshold(rounds.sum(_histogram, k, *start, delta), delta)

    if delta is None:
        delta = settle(asked, spread, spread, run.settings.tol)
    limit, taken = rehearse(delta) if largest > CLIPPING * max(spread, delta) else (math.inf, 0)
    solve(run, delta, limit)
    solution = run.solution(run.iterate[0], run.choices)
    at, constant = solution.certificate, delta * taken / run.data.n_samples
    unclipped = {"objective": at.objective + constant, "baseline": at.baseline + constant}
    return replace(
        HuberSolution(**vars(solution), delta=delta),
        certificate=replace(at, precise_gain=at.gain, **unclipped),
        history=solution.history + np.array([0, 0, constant, 0]),
        stop_reason=ending or solution.stop_reason,
    )
