"""The support vector machines."""

import numpy as np

import cdlearn

from ..entry import BAD_ALPHA, Entry


def objective(model, X, y, w, b, weights):
    losses = np.maximum(1 - y * (X @ w + b), 0) ** (1 if model.loss == "hinge" else 2)
    return w @ w / 2 + model.C * weights @ losses


def regression_objective(model, X, y, w, b, weights):
    power = 1 if model.loss == "epsilon_insensitive" else 2
    losses = np.maximum(np.abs(y - X @ w - b) - model.epsilon, 0) ** power
    return w @ w / 2 + model.C * weights @ losses


ENTRIES = [
    Entry(
        cdlearn.DualCDSVM,
        objective,
        params={"C": 0.3},
        solvers=(*Entry.solvers, "primal_dual"),
        bad_params=(
            *(("C", value) for _, value in BAD_ALPHA),
            ("C", 0),
            ("loss", "log"),
            ("class_weight", "equal"),
        ),
        is_dual=True,
    ),
    Entry(
        cdlearn.DualCDSVR,
        regression_objective,
        params={"C": 0.3, "epsilon": 0.1},
        in_units=lambda c: {"C": 0.3 * c, "epsilon": 0.1 * c},
        solvers=(*Entry.solvers, "primal_dual"),
        bad_params=(
            *((name, value) for name in ("C", "epsilon") for _, value in BAD_ALPHA),
            ("C", 0),
            ("loss", "hinge"),
        ),
        is_dual=True,
    ),
]
