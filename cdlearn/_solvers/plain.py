"""The parallel random block forward-backward method, as published."""

from __future__ import annotations

from .._problems.problem import Problem
from .._types import Floats
from .monitor import Monitor, Solution
from .settings import Settings
from .sweeper import Sweeper, choose


def solve_plain(problem: Problem, x: Floats, settings: Settings) -> Solution:
    """Sweep over all coordinates from x, with a certificate after each epoch."""
    is_serial = (settings.batch_size or 1) == 1
    # Shuffling is the most robust serial order; larger batches earn longer steps if memoryless.
    choices = choose(settings, problem.design, "shuffle" if is_serial else "uniform")
    sweeper = Sweeper(problem.design, problem.penalty, settings, choices, settings.seed)
    vectors = problem.design.vectors
    monitor = Monitor(settings)
    while not monitor.stops_at((point := problem.examine(x)).certificate):
        sweeper.run(vectors, x, point.residual)
        monitor.n_epochs += 1
    return monitor.solution(x, choices)
