"""Whether unpenalised features can lower a loss for ever, and which of them do."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.design import Design
from ..._kernels.fit.optimality import level_blocks
from ..._kernels.losses.loss import Squared
from ..._kernels.penalties.penalty import ElasticNet
from ..._types import NEGLIGIBLE, Floats, Indices
from ..settings import Settings
from .path import Path, Segment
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
# A feature takes part in a move if it changes some row's predictor by this share of the most.
NOTABLE = 0.05
# A sparser step stands for another if no row's move differs by this share.
UNEXPLAINED = 0.25
# If all rows are separated, this many leading features are tried without the others.
FEW = 5
# Only this many features are looked at one by one, since each takes a pass over the rows.
MOST_NAMED = 500
SETTINGS = Settings(None, None, None, None, False, ROUGH, MOST_EPOCHS, 0, {})


class _Runaway(NamedTuple):
    """A step of the coefficients, by feature and output, along which the loss never rises."""

    step: Floats
    separates_all: bool


def has_no_minimum(problem: Problem, coef: Floats) -> bool:
    """The free features include those whose `coef` lies where a concave penalty is level."""
    return _runaway(problem, _free_features(problem, coef)) is not None


def separating_features(problem: Problem, coef: Floats) -> Indices | None:
    """None if there is a minimum. Else columns of X that leave none, the most important first.

    They have passed the test without the other columns. If they fail it, the result is empty.
    """
    free = _free_features(problem, coef)
    if (found := _runaway(problem, free)) is None:
        return None
    design, step = problem.design.take(free), found.step
    if found.separates_all:
        ranked = free[np.argsort(-np.abs(step).max(axis=1) * design.norms, kind="stable")]
        trials = (ranked[:k] for k in range(1, min(FEW + 1, len(ranked))))
        chosen = next((few for few in trials if _runaway(problem, few)), ranked)
    else:
        # The softmax ignores a step that all classes share.
        steps = step.T - (step.mean(axis=1) if step.shape[1] > 1 else 0)
        parts = [moving_features(design, problem.loss.weights, each.copy()) for each in steps]
        chosen = free[list(dict.fromkeys(np.concatenate(parts)))]
        chosen = chosen if _runaway(problem, chosen) else chosen[:0]
    return problem.design.source_ids[chosen]


def moving_features(design: Design, weights: Floats, step: Floats) -> Indices:
    """The few features that make up a step of the coefficients, the largest first.

    The step itself may not tell, since raising one level is the same as lowering its column's other
    levels. A Lasso on standardised features moves the predictor alike, by the shortest way.
    """
    rows, move = np.flatnonzero(weights), design.combine(step)
    if not 0 < (span := np.ptp(np.append(move[rows], 0))) < np.inf:
        return rows[:0]
    move, step = move / span, step / span
    penalty = ElasticNet(1, 0, np.where(design.norms > 0, design.norms, 1), False, None)
    lasso = Problem(design, Squared(move, weights), penalty, design.centring is not None)
    strength = NOTABLE * np.sqrt(weights[rows].min())
    shortest = _coefs(Path(lasso, np.array([strength]), SETTINGS).advance(1))[:, 0]
    # A rare level that has no column is moved by all the others, which the Lasso finds too dear.
    if np.abs(move - design.combine(shortest))[rows].max() < UNEXPLAINED:
        step = shortest
    ranked = np.argsort(-np.abs(step) * design.norms, kind="stable")
    ranked = ranked[: min(np.count_nonzero(step), MOST_NAMED)]
    parts = (design.take(j).combine(step[j])[rows] for j in ranked[:, None])
    return ranked[[np.ptp(np.append(part, 0)) > NOTABLE for part in parts]]


def _free_features(problem: Problem, coef: Floats) -> Indices:
    """Their places in the design. There are none to look at unless the loss has a flat tail."""
    penalty = problem.penalty
    if not problem.loss.has_flat_tail:
        return np.empty(0, dtype=np.intp)
    free = np.arange(len(penalty.weights)) if penalty.strength == 0 else penalty.unpenalised()
    if not penalty.is_convex:
        free = np.union1d(free, level_blocks(penalty, problem.coordinates(coef)))
    if len(free) and penalty.edges is not None:
        free = np.concatenate([np.arange(*penalty.edges[g : g + 2]) for g in free])
    return np.unique(free // problem.loss.n_outputs).astype(np.intp)


def _runaway(problem: Problem, features: Indices) -> _Runaway | None:
    """Solve on these features alone, roughly and then finely, and see if they ran on."""
    if len(features) == 0:
        return None
    if problem.loss.tail_rate > 1:
        # The test needs exponential tails.
        problem = replace(problem, loss=problem.loss.as_logit(), first_gradient=None)
    design, box, n_outputs = (
        problem.design.take(features),
        problem.penalty.box,
        problem.loss.n_outputs,
    )
    box = box and tuple(side.reshape(-1, n_outputs)[features].ravel() for side in box)
    none = ElasticNet(0, 0, np.zeros(len(features) * n_outputs), False, box)
    path = Path(replace(problem, design=design, penalty=none), np.zeros(2), SETTINGS)
    rows = np.flatnonzero(problem.loss.weights)

    def loss_at(predictor: Floats) -> float:
        scores, offset = np.zeros((n_outputs, problem.loss.n_rows)), problem.offset
        scores[:, rows] = predictor
        return float(problem.loss.at(scores.ravel() + (0 if offset is None else offset))[0])

    polish = path.driver.certifier.polish
    polish.follows_tails = False
    [rough] = (first := path.advance(1, rows)).held_out
    if box is None and loss_at(STRETCH * rough) < loss_at(rough) / 2:
        return _Runaway(_coefs(first), separates_all=True)
    path.settings, polish.follows_tails = replace(SETTINGS, tol=ROUGH**2), True
    move = (second := path.advance(1, rows)).held_out[0] - rough
    if np.ptp(np.append(move, 0)) <= RUNAWAY:
        return None
    behind, here, ahead = (loss_at(rough + k * move) for k in (-OVERSHOOT, 0, OVERSHOOT))
    # A tail is level ahead and steep behind. A shift that the loss ignores is level on both sides.
    is_steep = behind - here > STEEPER * abs(ahead - here) + NEGLIGIBLE * abs(here)
    if is_steep and ahead - here <= ROUGH * abs(here):
        return _Runaway(_coefs(second) - _coefs(first), separates_all=False)
    return None


def _coefs(point: Segment) -> Floats:
    """With a row for each feature of the design, and a column for each output."""
    problem, (_, places, values) = point.path.problem, point.nonzeros()
    coefs = np.zeros((len(problem.design), problem.loss.n_outputs))
    coefs.flat[places] = values
    return coefs
