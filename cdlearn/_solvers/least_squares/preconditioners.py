"""Preconditioners for the primal equations: a diagonal, or the row sweeps that the user has set.

Row sweeps alone never settle where the errors cannot vanish. But Woodbury's identity,

    inv(A.T V A + mu) = (I - A.T inv(A A.T + mu / v) A) / mu,

needs only a system that has a solution, and one epoch there and back stands in for the inner
inverse. The result is positive definite for any sampling, batch size and relaxation.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import Term, along, inner
from ..._types import EPSILON, Floats
from ..linalg.newton_system import Operator
from ..settings import Choices, Settings
from ..sweeps.sweeper import Sweeper
from .problem import Regression, coef_of

# mu, over the rows' mean squared norm. A smaller one asks more of an epoch than it can do.
SHIFT = 0.1


def preconditioner(
    problem: Regression, scale: Floats, settings: Settings, choices: Choices
) -> tuple[Operator, tuple[str, ...]]:
    """An operator, and the methods that it runs. `scale` is one over the diagonal to assume."""
    if not settings.steers_sweeps:
        return lambda right: scale * right, ()
    rows = _in_metric(problem.design, scale)
    mu = SHIFT * float(problem.weigh(rows.squared_norms).mean()) or 1.0
    penalty = Regression(problem.data, np.zeros(len(rows)), mu).penalty
    sweeper = Sweeper(rows, penalty, settings, choices, settings.seed)
    sweeper.mirror_order()

    def sweep(right: Floats) -> Floats:
        residual = rows.residual(right)
        sweeper.run(rows.vectors, np.zeros(len(rows)), residual)
        return coef_of(rows, residual)

    return sweep, ("sweeps",)


def _in_metric(rows: Design, metric: Floats) -> Design:
    """The rows with each feature scaled by sqrt(metric) as it is read."""
    vectors, centring = rows.vectors, rows.centring
    squared_norms = along(vectors, metric, rows.n_threads, Term.MOMENTS)[:, 1].copy()
    if centring is not None:
        mean = metric * centring.direction
        overlap, square = along(vectors, mean, rows.n_threads), inner(mean, centring.direction)
        centring = replace(centring, measured_overlap=overlap, direction_square=square)
        squared_norms += square - 2 * overlap
        squared_norms[squared_norms < 64 * EPSILON * square] = 0
    return Design(replace(rows.source, metric=metric), squared_norms, centring)
