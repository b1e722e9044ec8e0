"""Kaczmarz's method as published, and its extension to systems that have no solution.

Zouzias and Freris, "Randomized Extended Kaczmarz for Solving Least Squares".
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._kernels.penalties.penalty import BoxedQuadratic, Penalty
from ..._types import LEAST_PROGRESS, PATIENCE, Floats
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings
from ..sweeps.methods import method_of
from ..sweeps.sweeper import Sweeper
from .conjugate_sweeps import choose_for_rows
from .linear_system import LinearSystem
from .problem import coef_of


class RangeProjection:
    """Column sweeps that find the part of y in the range of A. The rows can solve for that."""

    def __init__(self, problem: LinearSystem, coef: Floats, settings: Settings) -> None:
        self._problem, self._columns = problem, problem.data.columns
        serial = replace(settings, step_rule=None, monotone=False)
        choices = Choices("shuffle", 1, 1.0)
        self._sweeper = Sweeper(self._columns, Penalty(), serial, choices, settings.seed + 1)
        self._coef, self._fitted = coef.copy(), self._columns.combine(coef)

    def next_penalty(self) -> BoxedQuadratic:
        residual = self._columns.residual(self._fitted - self._problem.target)
        self._sweeper.run(self._columns.vectors, self._coef, residual)
        self._fitted = self._columns.combine(self._coef)
        return self._problem.penalty_for(self._fitted)


def solve_kaczmarz(problem: LinearSystem, dual: Floats, settings: Settings) -> Solution:
    """Project onto the rows, from w = A.T @ dual, with a certificate after each epoch."""
    rows, monitor = problem.design, Monitor(settings)
    choices = choose_for_rows(settings, problem.data)
    sweeper = method_of(settings)(rows, problem.penalty, settings, choices, settings.seed)
    problem.check_collinearity()
    records: list[float] = []
    projection = None
    point = problem.examine(dual)
    while not monitor.stops_at(point.certificate, partial(problem.model_at, dual), dual):
        dual = dual.copy()
        records.append(min([point.certificate.objective, *records[-1:]]))
        # The system is taken for inconsistent if the last half of the run has made no progress.
        # Under momentum the pauses grow with the run.
        earlier = monitor.n_epochs - max(PATIENCE, monitor.n_epochs // 2)
        is_stuck = earlier >= 0 and records[-1] > (1 - LEAST_PROGRESS) * records[earlier]
        if is_stuck and projection is None:
            projection = RangeProjection(problem, coef_of(rows, point.residual), settings)
        penalty = None if projection is None else projection.next_penalty()
        sweeper.run(rows.vectors, dual, point.residual, penalty=penalty)
        monitor.spend(1, settings.solver)
        point = problem.examine(dual)
    return monitor.solution(monitor.iterate, choices)


def project_once(
    problems: list[LinearSystem], coefs: Floats, settings: Settings, choices: Choices
) -> Floats:
    """Each row of `coefs` after one epoch on its problem."""
    rows = problems[0].design
    residuals = [rows.residual(coef) for coef in coefs]
    duals: list[Floats] = [np.zeros(len(rows)) for _ in problems]
    method, penalties = method_of(settings), [problem.penalty for problem in problems]
    if method is Sweeper:
        sweeper = method(rows, penalties[0], settings, choices, settings.seed)
        sweeper.run_together(rows.vectors, penalties, duals, residuals)
    else:
        for penalty, dual, residual in zip(penalties, duals, residuals, strict=True):
            method(rows, penalty, settings, choices, settings.seed).run(
                rows.vectors, dual, residual
            )
    return np.array([coef_of(rows, residual) for residual in residuals])
