"""Fercoq and Bianchi's method for least squares plus h(Mw), for any matrix M.

Its iterate meets the constraints only in the limit, so the model is a proximal point near it.
Its dual iterate is never exactly feasible either, so the lower bound of the gap comes from one
run of the default method, whose coefficients are thrown away.
"""

from __future__ import annotations

import sys
from dataclasses import replace

from ..._kernels.penalties.penalty import ElasticNet
from ..._kernels.sweeps.matrix_coupling import ClippedRows
from ..._types import Floats
from ..certificate import Point
from ..monitor import Solution
from ..settings import Settings
from ..sweeps.primal_dual import solve_primal_dual
from .losses import SmoothProblem
from .newton import solve_mapped
from .subproblem import proximal


class _Coupled:
    """The problem as the sweeps see it. `coef` is the model of the latest certificate."""

    def __init__(
        self, problem: SmoothProblem, target: Floats, guess: Floats | None, tol: float
    ) -> None:
        self._problem, self._target, self.start = problem, target, problem.start(guess)
        self.design, self.penalty = problem.design, ElasticNet(0, 1, problem.ridge, False)
        automatic = Settings(None, None, None, None, False, tol / 2, sys.maxsize, 0, {})
        self._best = solve_mapped(problem, guess, automatic).certificate

    def coupling(self) -> ClippedRows:
        """Each row's copies together add about as much curvature as its columns have."""
        hinges = self._problem.hinges
        steps = hinges.dual_steps(self._problem.norms**2) / hinges.matrix.getnnz(axis=1)
        return ClippedRows(hinges, steps)

    def examine(self, x: Floats, dual: Floats) -> Point:
        problem, design, best = self._problem, self.design, self._best
        near = proximal(problem.hinges, x, dual, problem.norms**2, problem.system)
        point = min(problem.point(problem.feasible(near)), self.start, key=lambda p: p.objective)
        certificate = problem.certificate(point).tightened(best.objective - best.gap)
        self.coef, residual = point.coef, design.residual(design.combine(x) - self._target)
        return Point(replace(certificate, floor=best.floor), residual, design.gradient(residual))

    def model_at(self, x: Floats) -> tuple[Floats, float]:
        return x.copy(), 0.0


def solve_by_sweeps(
    problem: SmoothProblem, target: Floats, guess: Floats | None, settings: Settings
) -> Solution:
    coupled = _Coupled(problem, target, guess, settings.tol)
    x = coupled.start.coef.copy()
    return solve_primal_dual(coupled, x, settings, lambda _, found: (coupled.coef, found))
