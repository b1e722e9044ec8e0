"""Ridge regression by the SVM's compiled sweeps, in which several targets share each pass over X.

It is support vector regression with a squared loss, no tube, and costs of v / (2 alpha).
"""

from __future__ import annotations

from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.sweeps.shrinking import Sweeps
from ..._types import NEGLIGIBLE, ROUNDING, Floats
from ..pool import side_by_side
from ..settings import Settings
from ..sweeps.sampling import Sampling
from .lanes import MOST_IN_ONE_CALL, label_groups, rows_to_share
from .problem import SupportVectorDual


class SweptRidge(NamedTuple):
    """A row or an entry for each target. The duals sum to zero if there is an intercept."""

    coefs: Floats
    duals: Floats
    gaps: Floats
    n_epochs: int


def sweep_targets(
    data: Dataset, targets: Floats, weights: Floats, alpha: float, settings: Settings, budget: float
) -> SweptRidge | None:
    """Until each gap meets tol, or for `budget` epochs. None if the sweeps do not suit the data."""
    # A long single target is better shared out among the threads. The gap has about twelve digits.
    is_long = len(targets) == 1 and data.n_threads * data.rows.n_entries > MOST_IN_ONE_CALL
    if is_long or settings.tol < NEGLIGIBLE**2 / 10:
        return None
    if (rows := rows_to_share(data.rows, data.fit_intercept, settings)) is None:
        return None
    zeros, costs, groups = np.zeros(len(rows)), weights / (2 * alpha), label_groups(len(targets))

    def sweep(_: Dataset, g: int) -> tuple[list, int]:
        terms = zeros, costs, True, data.fit_intercept
        problems = [SupportVectorDual(rows, targets[k], *terms) for k in groups[g]]
        sampler = Sampling("shuffle", 1, 1).sampler(settings.seed)
        sweeps = Sweeps(problems, [zeros] * len(problems), sampler, settings.tol, 0.0)
        sweeps.run(int(min(budget, settings.max_iter)), budget)
        return sweeps.models(), sweeps.n_epochs

    models, counts = zip(*side_by_side(sweep, data, len(groups)), strict=True)
    duals, coefs, _, _, gaps, _ = map(np.array, zip(*chain(*models), strict=True))
    gaps = 2 * alpha * gaps + ROUNDING * np.einsum("ti,ti,i->t", targets, targets, weights)
    if data.fit_intercept:
        duals -= duals.mean(axis=1, keepdims=True) * weights
    return SweptRidge(coefs, duals, gaps, max(counts))
