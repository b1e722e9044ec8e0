"""Models with no gap, and data whose signal lies partly in the difference of two columns."""

import numpy as np
from sklearn.base import clone

from cdlearn import (
    NonconvexCDRegressor,
    ParallelCDCox,
    ParallelCDElasticNet,
    ParallelCDGLM,
    ParallelCDGroupLasso,
    ParallelCDLasso,
    ParallelCDLogisticRegression,
    ParallelCDMultiTaskLasso,
)

RNG, N = np.random.default_rng(0), 2000
A, B, C, NOISE = RNG.standard_normal((4, N))
Y = A + B + 0.1 * NOISE
LABELS = RNG.random(N) < 1 / (1 + np.exp(-A - B))
CLASSES = np.digitize(A + B + NOISE, [-1, 1])
COUNTS = RNG.poisson(np.exp((A + B) / 2))
SURVIVAL = np.c_[RNG.exponential(np.exp(-A - B)), RNG.random(N) < 0.7]
TWO_FREE = {"alpha": 0.1, "penalty_weights": [0, 0, 1]}

CASES = {
    "mcp": (NonconvexCDRegressor(1e-9), Y),
    "scad": (NonconvexCDRegressor(1e-9, penalty="scad"), Y),
    "least squares": (ParallelCDLasso(0), Y),
    "only the difference matters": (ParallelCDElasticNet(0), B + 0.1 * NOISE),
    "unpenalised features": (ParallelCDLasso(**TWO_FREE), Y),
    "groups": (ParallelCDGroupLasso(0, groups=[0, 0, 1]), Y),
    "tasks": (ParallelCDMultiTaskLasso(0), np.c_[Y, B + NOISE]),
    "logistic": (ParallelCDLogisticRegression(0), LABELS),
    "logistic, unpenalised features": (ParallelCDLogisticRegression(**TWO_FREE), LABELS),
    "logistic mcp": (ParallelCDLogisticRegression(1e-9, penalty="mcp"), LABELS),
    "multinomial": (ParallelCDLogisticRegression(0, multi_class="multinomial"), CLASSES),
    "poisson": (ParallelCDGLM(alpha=0, family="poisson"), COUNTS),
    "tweedie": (ParallelCDGLM(alpha=0, family="tweedie"), COUNTS),
    "gamma": (ParallelCDGLM(alpha=0, family="gamma"), RNG.gamma(3, np.exp((A + B) / 2))),
    "huber": (ParallelCDGLM(alpha=0, family="huber", delta=0.1), Y),
    "cox": (ParallelCDCox(0), SURVIVAL),
    "cox, unpenalised features": (ParallelCDCox(**TWO_FREE), SURVIVAL),
}


def collinear(share):
    return 1000 * np.c_[A, A + share * B, C]


def least_objective(model, y):
    return clone(model).set_params(tol=1e-10).fit(1000 * np.c_[A, B, C], y).objective_
