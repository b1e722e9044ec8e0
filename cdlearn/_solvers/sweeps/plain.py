"""The papers' methods as published: sweeps over all coordinates, with a certificate after each."""

from __future__ import annotations

import math
from functools import partial

from ..._types import Floats
from ..certificate import Problem
from ..monitor import Monitor, Solution
from ..settings import Settings
from .blocks import in_blocks
from .methods import method_of


def solve_plain(problem: Problem, x: Floats, settings: Settings) -> Solution:
    """Run the method that `settings.solver` names, from x."""
    method, design, monitor = method_of(settings), problem.design, Monitor(settings)
    choices = method.choose(settings, in_blocks(design, problem.penalty))
    sweeper = method(design, problem.penalty, settings, choices, settings.seed)
    vectors = design.vectors
    point = problem.examine(x)
    while not monitor.stops_at(point.certificate, partial(problem.model_at, x), x):
        x = x.copy()
        sweeper.run(vectors, x, point.residual)
        monitor.spend(1, "sweeps" if settings.solver == "auto" else settings.solver)
        point = problem.examine(x)
        if not method.has_inexact_zeros:
            continue
        if monitor.is_satisfied(point.certificate):
            sweeper.sharpen(x, point.residual)
            point = problem.examine(x)
        elif math.isnan(point.certificate.gap) and math.sqrt(monitor.n_epochs).is_integer():
            # Stationarity counts a vanishing coefficient as active, so try exact zeros. At square
            # epochs, the trials cost about as much as is lost by waiting for the next.
            sweeper.sharpen(trial := x.copy(), point.residual.copy())
            if monitor.is_satisfied((sharp := problem.examine(trial)).certificate):
                x[:], point = trial, sharp
    return monitor.solution(monitor.iterate, choices)
