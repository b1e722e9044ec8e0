"""Whether unpenalised features can lower a loss for ever, so that it has no minimum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._kernels.fit.optimality import level_blocks
from ..._kernels.penalties.penalty import ElasticNet
from ..._types import NEGLIGIBLE, Floats
from ..settings import Settings
from .path import Path
from .problem import Problem

# The first fit is solved to ROUGH, and the second to twice the digits. Along an exponential tail
# each digit moves a predictor by log(10). Near a minimum they all move it by far less than RUNAWAY.
ROUGH, RUNAWAY = 1e-5, 3.0
MOST_EPOCHS = 2000
# Only a predictor that separates all rows has a lower loss when it is this many times larger.
STRETCH = 1e3
# If the loss has a minimum, it rises again when the last move is repeated this many times.
OVERSHOOT = 10
# Behind a tail it rises this many times more than ahead.
STEEPER = 100


def has_no_minimum(problem: Problem, coef: Floats) -> bool:
    """Solve on the unpenalised features alone, roughly and then finely, and see if they ran on.

    They include those whose `coef` lies where a concave penalty has levelled off.
    """
    if not problem.loss.has_flat_tail:
        return False
    design, penalty, n_outputs = problem.design, problem.penalty, problem.loss.n_outputs
    free = np.arange(len(penalty.weights)) if penalty.strength == 0 else penalty.unpenalised()
    if not penalty.is_convex:
        free = np.union1d(free, level_blocks(penalty, problem.coordinates(coef)))
    if len(free) == 0:
        return False
    if penalty.edges is not None:
        free = np.concatenate([np.arange(*penalty.edges[g : g + 2]) for g in free])
    features = np.unique(free // n_outputs)
    box = penalty.box and tuple(side[free] for side in penalty.box)
    none = ElasticNet(0, 0, np.zeros(len(features) * n_outputs), False, box)
    settings = Settings(None, None, None, None, False, ROUGH, MOST_EPOCHS, 0, {})
    path = Path(replace(problem, design=design.take(features), penalty=none), np.zeros(2), settings)
    rows = np.flatnonzero(problem.loss.weights)

    def loss_at(predictor: Floats) -> float:
        scores, offset = np.zeros((n_outputs, problem.loss.n_rows)), problem.offset
        scores[:, rows] = predictor
        return float(problem.loss.at(scores.ravel() + (0 if offset is None else offset))[0])

    polish = path.driver.certifier.polish
    polish.follows_tails = False
    [rough] = path.advance(1, rows).held_out
    if box is None and loss_at(STRETCH * rough) < loss_at(rough) / 2:
        return True
    path.settings, polish.follows_tails = replace(settings, tol=ROUGH**2), True
    move = path.advance(1, rows).held_out[0] - rough
    if np.ptp(np.append(move, 0)) <= RUNAWAY:
        return False
    behind, here, ahead = (loss_at(rough + k * move) for k in (-OVERSHOOT, 0, OVERSHOOT))
    # A tail is level ahead and steep behind. A shift that the loss ignores is level on both sides.
    is_steep = behind - here > STEEPER * abs(ahead - here) + NEGLIGIBLE * abs(here)
    return is_steep and ahead - here <= ROUGH * abs(here)
