"""Ridge regression and linear systems."""

import cdlearn

from .. import objectives
from ..entry import BAD_ALPHA, Entry

ENTRIES = [
    Entry(cdlearn.DualCDRidge, objectives.ridge, bad_params=BAD_ALPHA, is_dual=True, tol=1e-14),
    Entry(cdlearn.KaczmarzRegressor, objectives.squares, is_dual=True, has_gap=False),
]
