"""The models with sparse coefficients."""

import numpy as np

import cdlearn

from .. import objectives
from ..entry import BAD_ALPHA, BAD_L1_RATIO, BAD_PENALTY_WEIGHTS, BAD_POSITIVE, Entry

BAD_BOUNDS = tuple(("bounds", value) for value in (0, (1, 0), (np.nan, 1), ([0] * 5, 1)))

ENTRIES = [
    Entry(
        cdlearn.ParallelCDLasso,
        objectives.elastic_net,
        params={"alpha": 0.05},
        in_units=lambda c: {"alpha": 0.05 * c},
        bad_params=BAD_ALPHA + BAD_POSITIVE + BAD_PENALTY_WEIGHTS,
    ),
    Entry(
        cdlearn.ParallelCDElasticNet,
        objectives.elastic_net,
        params={"alpha": 0.05},
        in_units=lambda c: {"alpha": 0.025 * (c + 1), "l1_ratio": c / (c + 1)},
        bad_params=BAD_ALPHA + BAD_L1_RATIO + BAD_POSITIVE + BAD_PENALTY_WEIGHTS + BAD_BOUNDS,
    ),
    # The common tests give it one target, on which it is the elastic net.
    Entry(
        cdlearn.ParallelCDMultiTaskLasso,
        objectives.elastic_net,
        params={"alpha": 0.05},
        in_units=lambda c: {"alpha": 0.05 * c},
        bad_params=(*BAD_ALPHA, *BAD_L1_RATIO, *BAD_PENALTY_WEIGHTS, ("standardize", "yes")),
    ),
]


def group_penalty(model, w):
    labels = np.arange(len(w)) if model.groups is None else np.asarray(model.groups)
    groups = [w[labels == label] for label in np.unique(labels)]
    weights = model.penalty_weights
    weights = np.sqrt([len(group) for group in groups]) if weights is None else weights
    norms = np.dot(weights, [np.linalg.norm(group) for group in groups])
    return model.alpha * (model.l1_ratio * np.abs(w).sum() + (1 - model.l1_ratio) * norms)


def concave_penalty(model, w, axis=None):
    t, a = np.abs(w), model.alpha
    if model.penalty == "mcp":
        k = model.concavity or 3
        terms = np.where(t < k * a, a * t - t**2 / (2 * k), k * a**2 / 2)
    else:
        k = model.concavity or 3.7
        middle = (2 * k * a * t - t**2 - a**2) / (2 * (k - 1))
        terms = np.select([t <= a, t < k * a], [a * t, middle], (k + 1) * a**2 / 2)
    return np.sum(terms if model.penalty_weights is None else model.penalty_weights * terms, axis)


ENTRIES += [
    Entry(
        cdlearn.ParallelCDGroupLasso,
        objectives.penalised(objectives.half_mean_square, group_penalty),
        params={"alpha": 0.05},
        in_units=lambda c: {"alpha": 0.05 * c},
        bad_params=BAD_ALPHA
        + BAD_L1_RATIO
        + BAD_PENALTY_WEIGHTS
        + tuple(
            ("groups", value) for value in (3, [0] * 5, [np.nan] * 6, [[0, 1], [2]], [None] * 6)
        ),
    ),
    Entry(
        cdlearn.ParallelCDLogisticRegression,
        objectives.penalised(objectives.log_loss, objectives.elastic_net_penalty),
        params={"alpha": 0.03},
        bad_params=BAD_ALPHA + BAD_L1_RATIO + BAD_PENALTY_WEIGHTS,
    ),
    # At this concavity the common tests' problems are convex, so all solvers must agree.
    Entry(
        cdlearn.NonconvexCDRegressor,
        objectives.penalised(objectives.half_mean_square, concave_penalty),
        params={"alpha": 0.05, "concavity": 30},
        in_units=lambda c: {"alpha": 0.05 * c},
        solvers=("auto", "plain", "psca"),
        bad_params=(*BAD_ALPHA, *BAD_PENALTY_WEIGHTS, ("penalty", "l1"), ("concavity", 1)),
        has_gap=False,
        most_relaxation=1,
    ),
]
