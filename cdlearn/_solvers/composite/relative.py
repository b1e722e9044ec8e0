"""Relative randomised coordinate descent, for the quartic loss.

Algorithm 4 of Chorobura and Necoara. The loss has no bound on its curvature, but has one relative
to the kernel |u|**4 / 4 + |u|**2 / 2 of u = (x - centre) / scales. With a_k the rows times the
scales, and r the residual at the centre, the Cauchy-Schwarz inequality gives the constants

    3 * sum_k weights[k] * a_ki**2 * (r_k**2 + |a_k|**2).

The published kernel has centre zero and scales of one. A restart moves the centre to the iterate
and matches the scales to its residual, so that the constants fall as the fit improves.
"""

from __future__ import annotations

import math

import numpy as np

from ..._kernels.penalties.penalty import ElasticNet
from ..._kernels.sweeps.smoothed import OfResidual, relative_epochs
from ..._types import Floats
from ..linalg.linear_maps import Columns
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings, refuse
from ..sweeps.accelerated import SHORTEST_RUN
from ..sweeps.primal_dual import epochs_to_next_certificate
from .problem import CompositeProblem, solution_at
from .smoothed_descent import choose_serial, draw


class _Run:
    """Epochs under one kernel, from x."""

    def __init__(
        self, problem: CompositeProblem, columns: Columns, x: Floats, is_recentred: bool
    ) -> None:
        weights, r = problem.loss.weights, problem.target - columns.combine(x)
        self._function = OfResidual(columns.vectors, columns.size, weights)
        self._state = np.concatenate([x, r])
        self.x, self._centre, self._scales = self._state[: len(x)], 0 * x, np.ones(len(x))
        if is_recentred:
            squared_norms = np.append(problem.squared_norms, len(r))[: len(x)]
            self._centre = x.copy()
            self._scales = (problem.loss.norm(r) or 1.0) / np.sqrt(len(x) * squared_norms)
        squares = self._scales**2
        spread = (r if is_recentred else problem.target) ** 2 + columns.row_squares(squares)
        self._bound = 3 * squares * columns.squares(weights * spread)

    def advance(self, term: ElasticNet, choices: Choices, seed: int, n_epochs: int) -> None:
        relative_epochs(
            self._function, draw(choices, self._bound, seed)[0], self._bound / choices.relaxation,
            self._state, self._centre, self._scales, term.l1, term.l2, n_epochs,
        )  # fmt: skip


def solve_relative(problem: CompositeProblem, w: Floats, settings: Settings) -> Solution:
    """Minimise from w. Every step lowers the objective."""
    term, choices = problem.term, choose_serial(settings)
    if problem.loss.degree != 4 or not isinstance(term, ElasticNet) or term.has_constraints:
        reason = "it takes 'quartic' with 'l1' or 'l2'. Use solver='auto'"
        refuse(settings, "this loss and penalty", reason)
    if choices.relaxation > 1:
        refuse(settings, "relaxation above 1", "a longer step need not descend")
    columns, monitor = Columns(problem.design, problem.fit_intercept), Monitor(settings)
    period = settings.options.get("restart", SHORTEST_RUN)
    # Sweeps skip an empty column, whose best coefficient is zero.
    w = w * (problem.design.squared_norms > 0)
    x, point, epochs_left = problem.with_intercept(columns, w), problem.examine(w), 0.0

    while not monitor.stops_at(point.certificate, point.model, point):
        if epochs_left == 0:
            run, epochs_left = _Run(problem, columns, x, bool(period)), period or math.inf
        n_epochs = int(min(epochs_to_next_certificate(monitor), epochs_left))
        run.advance(term, choices, settings.seed + (monitor.n_epochs << 32), n_epochs)
        monitor.spend(n_epochs, "relative")
        x, epochs_left = run.x, epochs_left - n_epochs
        point = problem.examine(x[: len(w)].copy())
    return solution_at(monitor, choices)
