"""The Lasso and the elastic net."""

import cdlearn

from .. import objectives
from ..entry import BAD_ALPHA, BAD_L1_RATIO, BAD_PENALTY_WEIGHTS, BAD_POSITIVE, Entry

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
        bad_params=BAD_ALPHA + BAD_L1_RATIO + BAD_POSITIVE + BAD_PENALTY_WEIGHTS,
    ),
]
