"""The generalised linear model. The common rules' y has both signs, so they get Huber's loss."""

import numpy as np

import cdlearn

from .. import objectives
from ..entry import BAD_ALPHA, BAD_L1_RATIO, BAD_PENALTY_WEIGHTS, Entry
from ..families import half_deviances


def half_deviance(model, X, y, w, b, weights):
    rows = half_deviances(model.family, y, X @ w + b, model.power, model.delta)
    return np.average(rows, weights=weights)


ENTRIES = [
    Entry(
        cdlearn.ParallelCDGLM,
        objectives.penalised(half_deviance, objectives.elastic_net_penalty),
        params={"alpha": 0.05, "family": "huber", "delta": 1.0},
        in_units=lambda c: {"alpha": 0.05 * c, "delta": c},
        bad_params=BAD_ALPHA
        + BAD_L1_RATIO
        + BAD_PENALTY_WEIGHTS
        + (
            ("power", 1.2),
            ("link", "probit"),
            ("theta", 2.0),
            ("family", "quasi"),
            ("family", None),
            ("delta", 0),
            ("delta", np.inf),
        ),
    )
]
