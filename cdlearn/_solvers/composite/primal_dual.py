"""Fercoq and Bianchi's method for least squares with a penalty g that does not separate.

With no term h(Mx) it has no dual variable, and an update is

    x[i] = prox(x - step * gradient)[i],        step[j] < 1 / |X_j|**2,

where the proximal map of g is that of the whole vector, in the metric of the steps. An update
needs the whole gradient, which the Gram matrix keeps up to date. x meets a constraint only in
the limit, so the model is the whole proximal point.
"""

from __future__ import annotations

import numpy as np

from ..._kernels.sweeps.smoothed import ProximalResidual, plain_epochs
from ..._types import Floats
from ..monitor import Monitor, Solution
from ..settings import Settings, refuse
from ..sweeps.primal_dual import STEP_MARGIN, epochs_to_next_certificate
from .constraints import InL1Ball, InL2Ball, InSimplex
from .problem import CompositeProblem
from .smoothed_descent import choose_serial, draw, require_gram, solution_at


def solve_nonseparable(problem: CompositeProblem, w: Floats, settings: Settings) -> Solution:
    """Minimise from a feasible w."""
    design, term = problem.design, problem.term
    if problem.loss.degree != 2 or not isinstance(term, InSimplex | InL1Ball | InL2Ball):
        reason = "it takes 'squared_error' with a simplex, a ball, 'l1' or 'tv'. Use solver='auto'"
        refuse(settings, "this loss and penalty", reason)
    choices = choose_serial(settings)
    if choices.relaxation > 1:
        refuse(settings, "relaxation above 1", "longer steps break its step condition")
    for key in settings.options.keys() & {"dual_step", "duplicate"}:
        refuse(settings, f"solver_options[{key!r}]", "under a constraint it has no dual variable")
    require_gram(design, settings)
    step = STEP_MARGIN / problem.squared_norms
    function = ProximalResidual(design.gram(), term.kernel, step)
    sampler, shares = draw(choices, 1 / step, settings.seed)[0], np.full(len(w), choices.relaxation)

    def state_at(x: Floats) -> Floats:
        correlations = design.products(design.weigh(problem.target - design.combine(x)))
        return np.concatenate([x, x + step * correlations])

    monitor = Monitor(settings, reports_best=settings.monotone)
    point, state = problem.examine(w), state_at(w)
    while not monitor.stops_at(point.certificate, point.model, point):
        n_epochs = epochs_to_next_certificate(monitor)
        plain_epochs(function, sampler, shares, state, n_epochs)
        monitor.spend(n_epochs, "primal_dual")
        state = state_at(state[: len(w)])
        point = problem.examine(term.prox(state[len(w) :], step))
    return solution_at(monitor, choices)
