"""Ridge regression and linear systems."""

import cdlearn

from .. import objectives
from ..entry import BAD_ALPHA, Entry

# Ridge takes one alpha for each target, so a list is bad only at another length.
BAD_RIDGE_ALPHA = [(name, [1.0, 2.0] if value == [1.0] else value) for name, value in BAD_ALPHA]
ENTRIES = [
    Entry(
        cdlearn.DualCDRidge,
        objectives.ridge,
        bad_params=tuple(BAD_RIDGE_ALPHA),
        is_dual=True,
        tol=1e-14,
    ),
    Entry(cdlearn.KaczmarzRegressor, objectives.squares, is_dual=True, has_gap=False),
]
