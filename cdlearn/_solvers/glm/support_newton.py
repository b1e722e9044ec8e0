"""Newton's method on the non-zeros, for penalties that are smooth there but not quadratic."""

from __future__ import annotations

import numpy as np

from ..._kernels.data.scans import across, inner
from ..._kernels.data.storage import from_dense
from ..._kernels.linalg.definite import solve_definite
from ..._kernels.penalties.penalty import Penalty
from ..._types import Floats

MOST_STEPS, MOST_HALVINGS = 4, 6
# Added to the diagonal, in proportion: the Gram matrix may be singular.
DAMPING = 1e-10


def newton_on_support(
    gram: Floats, penalty: Penalty, x: Floats, gradient: Floats, n_threads: int
) -> None:
    """Lower the objective, updating x and the quadratic's gradient, until a step falls short."""
    rows, fall = from_dense(gram), 0.0
    for _ in range(MOST_STEPS):
        if len(support := np.flatnonzero(x)) == 0:
            return
        hessian, slopes = gram.take(support, axis=0).take(support, axis=1), gradient[support]
        least = DAMPING * hessian.diagonal()
        penalty.add_derivatives(x, slopes, hessian)
        np.fill_diagonal(hessian, np.abs(hessian.diagonal()) + least)
        direction = np.zeros(len(x))
        direction[support] = -solve_definite(hessian, slopes, n_threads)
        if not np.abs(direction).max() < 1e6 * np.abs(x).max():
            return
        for n_halvings in range(MOST_HALVINGS):
            proposal = x + direction / 4**n_halvings
            penalty.confine(x, proposal)
            step = proposal - x
            response = across(rows, step, 1)
            change = inner(step, gradient + response / 2) + penalty.total_change(x, proposal)
            if change < 0:
                x[:] = proposal
                gradient += response
                break
        # A shortened step means that the support is wrong, which sweeps mend more cheaply.
        if n_halvings or -change < 1e-4 * fall:
            return
        fall = -change
