"""The composite model at its default pairing; test_composite_rules.py takes the others."""

import numpy as np

import cdlearn

from .. import objectives
from ..entry import BAD_ALPHA, Entry

ENTRIES = [
    Entry(
        cdlearn.CompositeCDRegressor,
        objectives.penalised(
            objectives.half_mean_square, lambda model, w: model.alpha * np.abs(w).sum()
        ),
        params={"alpha": 0.05},
        in_units=lambda c: {"alpha": 0.05 * c},
        solvers=("auto", "primal_dual", "forward_backward", "douglas_rachford"),
        bad_params=(
            *BAD_ALPHA,
            *(("loss", value) for value in ("huber", None, ["quantile"])),
            *(("penalty", value) for value in ("l3", None, 1.0, ["l1"], object())),
            *(("quantile", value) for value in (0, 1, np.nan, "0.5")),
        ),
    )
]
