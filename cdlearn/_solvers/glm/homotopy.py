"""A nonconvex model, reached along a path of penalties from the one that leaves it empty."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._types import Floats
from ..monitor import Solution
from ..settings import Settings
from .nonconvex import ConcaveLeastSquares

# Each penalty is at least this part of the one before, unless that takes too many stages.
RATIO, MOST_STAGES = 0.5, 16
STAGE_TOL, STAGE_EPOCHS = 0.05, 200


def solve_along_path(
    problem: ConcaveLeastSquares,
    guess: Floats | None,
    settings: Settings,
    solve: Callable[[ConcaveLeastSquares, Floats, Settings], Solution],
) -> Solution:
    """A warm start replaces the path. Otherwise its stages may use half of the epochs."""
    x, spent = problem.start(guess), 0
    if guess is None and 1 < (top := problem.emptying_factor()) < math.inf:
        n_stages = min(math.ceil(math.log(top) / -math.log(RATIO)), MOST_STAGES)
        for factor in np.geomspace(top, 1, n_stages + 1)[1:-1]:
            if (budget := min(settings.max_iter // 2 - spent, STAGE_EPOCHS)) < 1:
                break
            rough = replace(settings, tol=STAGE_TOL, max_iter=budget, observer=None)
            stage = solve(replace(problem, penalty=problem.penalty.scaled(factor)), x, rough)
            x, spent = stage.x, spent + stage.n_epochs
    return solve(problem, x, replace(settings, epochs_spent=spent))
