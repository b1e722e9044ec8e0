"""Total variation, on a chain."""

import numpy as np

import cdlearn

from .. import objectives
from ..entry import BAD_ALPHA, BAD_L1_RATIO, BAD_POSITIVE, Entry


def penalty(model, w):
    variation = np.abs(np.diff(w)).sum()
    return model.alpha * (model.l1_ratio * np.abs(w).sum() + (1 - model.l1_ratio) * variation)


COMMON = {
    # At a ratio of one half, the weight of an empty end column is not unique.
    "params": {"alpha": 0.05, "l1_ratio": 0.6},
    "solvers": ("auto", "primal_dual"),
    "bad_params": (
        *BAD_ALPHA,
        *BAD_L1_RATIO,
        *BAD_POSITIVE,
        ("isotropic", "yes"),
        ("mask", [True] * 5),
        ("mask", [2] * 6),
        ("graph", np.ones((5, 5))),
        ("graph", -np.ones((6, 6))),
        ("graph", np.tri(6)),
    ),
}
ENTRIES = [
    Entry(
        cdlearn.TVRegression,
        objectives.penalised(objectives.half_mean_square, penalty),
        in_units=lambda c: {"alpha": 0.05 * c},
        **COMMON,
    ),
    Entry(cdlearn.TVClassifier, objectives.penalised(objectives.log_loss, penalty), **COMMON),
]
