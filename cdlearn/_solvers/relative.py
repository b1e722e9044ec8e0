"""Relative randomised coordinate descent, for the quartic loss.

Algorithm 4 of Chorobura and Necoara. The loss has no bound on its curvature, but has one relative
to the kernel |u|**4 / 4 + |u|**2 / 2 of u = (x - centre) / scale. With a_k the rows, and r the
residual at the centre, the Cauchy-Schwarz inequality gives the constants

    3 * scale**2 * sum_k weights[k] * a_ki**2 * (r_k**2 + scale**2 * |a_k|**2).

The published kernel has centre zero and scale one. A restart moves the centre to the iterate and
matches the scale to its residual, so that the constants fall as the fit improves.
"""

from __future__ import annotations

import math

import numpy as np

from .._kernels.scans import inner
from .._kernels.smoothed import OfResidual, relative_epochs
from .._problems.composite import Columns, CompositeProblem
from .._problems.terms import Elastic
from .._types import Floats
from .accelerated import SHORTEST_RUN
from .monitor import Monitor, Solution
from .primal_dual import epochs_to_next_certificate
from .settings import Settings, refuse
from .smoothed_descent import choose_serial, draw, solution_at


def solve_relative(problem: CompositeProblem, w: Floats, settings: Settings) -> Solution:
    """Minimise from w. Every step lowers the objective."""
    term, weights, choices = problem.term, problem.loss.weights, choose_serial(settings)
    if problem.loss.degree != 4 or not isinstance(term, Elastic):
        reason = "it takes 'quartic' with 'l1' or 'l2'. Use solver='auto'"
        refuse(settings, "this loss and penalty", reason)
    if choices.relaxation > 1:
        refuse(settings, "relaxation above 1", "a longer step need not descend")
    columns, monitor = Columns(problem.design, problem.fit_intercept), Monitor(settings)
    kernel, rows = OfResidual(columns.vectors, columns.size, weights), columns.row_squares()
    period = settings.options.get("restart", SHORTEST_RUN)
    # Sweeps skip an empty column, whose best coefficient is zero.
    w = w * (problem.design.norms > 0)
    x, point, epochs_left = problem.with_intercept(columns, w), problem.examine(w), 0.0

    while not monitor.stops_at(point.certificate, point.model):
        for _epoch in range(epochs_to_next_certificate(monitor)):
            if epochs_left == 0:
                state = np.concatenate([x, r := problem.target - columns.combine(x)])
                x, epochs_left = state[: columns.size], period or math.inf
                centre, scale = np.zeros(len(x)), 1.0
                if period:
                    centre, scale = x.copy(), problem.loss.norm(r) / math.sqrt(inner(weights, rows))
                at_centre = r if period else problem.target
                bound = 3 * scale**2 * columns.squares(weights * (at_centre**2 + scale**2 * rows))
                bound /= choices.relaxation
                sampler, _ = draw(choices, bound, settings.seed + (monitor.n_epochs << 32))
            relative_epochs(kernel, sampler, bound, state, centre, scale, term.l1, term.l2, 1)
            epochs_left -= 1
            monitor.n_epochs += 1
        point = problem.examine(x[: len(w)].copy())
    return solution_at(point, monitor, choices)
