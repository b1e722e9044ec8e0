"""The support vector machine."""

import numpy as np

import cdlearn

from ..entry import BAD_ALPHA, Entry


def objective(model, X, y, w, b, weights):
    losses = np.maximum(1 - y * (X @ w + b), 0) ** (1 if model.loss == "hinge" else 2)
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
    )
]
