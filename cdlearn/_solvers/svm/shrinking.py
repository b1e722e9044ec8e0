"""The fast solver for the SVM: sweep the rows that can still move, and certify on all.

Shrinking is from Hsieh, Chang, Lin, Keerthi and Sundararajan, "A Dual Coordinate Descent
Method for Large-scale Linear SVM". Sweeps are slow on badly scaled or collinear data, so
Newton's method takes over once they have cost a good part of what it would. Costs are
estimates, never readings of a clock.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._kernels.sweeps.margins import check_rows
from ..._types import PATIENCE, Floats
from .. import costs
from ..costs import CHECK_CALLS, TRIAL_SHARE
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings
from ..sweeps.sweeper import choose
from .few_rows import has_few_rows, solve_few_rows
from .multipliers import DualSweeps
from .newton import ProximalNewton
from .problem import MarginPoint, SupportVectorDual

# Epochs before the first check of the chosen rows, and the full epochs that a round may cost.
FIRST_EPOCHS, LONGEST_ROUND = 2, 12
# Sweeps that the user has set up may cost this many times what Newton's method would.
STEERED_BUDGET = 20


def solve_with_shrinking(
    problem: SupportVectorDual, u: Floats, settings: Settings, spent: float = 0.0
) -> tuple[Solution, MarginPoint]:
    """Minimise from u, on which sweeps have already `spent` so many nanoseconds."""
    choices = choose(settings, problem.design)
    monitor = Monitor(settings, PATIENCE)
    shrinking: _Shrinking | None = None
    newton = None
    is_small = has_few_rows(problem)
    point = problem.examine(u)
    while not monitor.stops_at(point.certificate, point.model, point):
        if is_small and not settings.steers_sweeps:
            point, is_small = solve_few_rows(problem, point, monitor), False
            continue
        shrinking = shrinking or _Shrinking(problem, settings, choices, monitor, spent)
        # Newton's method must get its turn before idle sweeps end the run.
        if not (newton or shrinking.is_too_slow or monitor.n_idle >= PATIENCE // 2):
            point = shrinking.advance(point)
            continue
        newton = newton or ProximalNewton(problem, point, monitor)
        # The user's sweeps go on, and each of Newton's rounds starts from where they end.
        is_swept = settings.steers_sweeps and monitor.epochs_left > 1
        point = newton.advance_from(shrinking.sweep_once(point) if is_swept else point.dual)
    return monitor.solution(monitor.iterate.dual, choices), monitor.iterate


def newton_cost(problem: SupportVectorDual, n_free: int) -> float:
    """Roughly the nanoseconds to finish from a point with so many rows inside their box."""
    step = costs.step_on_rows(problem.design, n_free)
    n_steps = 5 if problem.is_squared else 20
    return n_steps * (step + costs.epoch(problem.design) / 4)


class _Shrinking:
    """Rounds of sweeps, each over a set of rows that shrinks as it goes."""

    def __init__(
        self,
        problem: SupportVectorDual,
        settings: Settings,
        choices: Choices,
        monitor: Monitor,
        spent: float,
    ) -> None:
        self._problem, self._settings, self._monitor = problem, settings, monitor
        self.sweeps = DualSweeps(problem, settings, choices)
        # On a few features, a smooth loss is finished for about the price of a trial of sweeps.
        trial = LONGEST_ROUND * costs.epoch(problem.design) + 4 * CHECK_CALLS * costs.PYTHON_CALL
        is_optional = problem.is_squared and not settings.steers_sweeps
        self.is_too_slow = is_optional and newton_cost(problem, len(problem.design)) < trial
        self._spent = spent
        self._n_epochs = FIRST_EPOCHS
        self._movements: list[tuple[int, float]] = []

    def sweep_once(self, point: MarginPoint) -> Floats:
        """u after an epoch over all rows, at the point's own intercept."""
        self.sweeps.start_at(point, point.intercept)
        self.sweeps.select(np.arange(len(point.dual), dtype=np.intp))
        self.sweeps.run(1)
        self._monitor.spend(1, "sweeps")
        return self.sweeps.u

    def advance(self, point: MarginPoint) -> MarginPoint:
        """Sweep until the chosen rows meet tol, or it is time to look at the others again."""
        problem, sweeps, monitor = self._problem, self.sweeps, self._monitor
        full_cost = costs.epoch(problem.design)
        last = self._spent + LONGEST_ROUND * full_cost
        sweeps.start_at(point)
        rows = np.arange(len(point.dual), dtype=np.intp)
        residuals = problem.targets - point.gradient - sweeps.intercept
        *_, rows = check_rows(problem, rows, sweeps.u, residuals)
        while True:
            sweeps.select(rows)
            n_epochs = min(self._n_epochs, monitor.epochs_left)
            movement = sweeps.run(n_epochs)
            monitor.spend(n_epochs, "sweeps")
            if len(rows) < len(point.dual):
                monitor.note("shrinking")
            # Costs are those of serial sweeps, so that the threads do not choose the method.
            cost = sweeps.efficiency * costs.epoch(sweeps.selected)
            self._spent += (n_epochs + 0.5) * cost + CHECK_CALLS * costs.PYTHON_CALL

            residuals = problem.targets[rows] - sweeps.scores()
            gap, n_free, rows = check_rows(problem, rows, sweeps.u, residuals)
            optimum = replace(point.certificate, objective=sweeps.dual_objective())
            enough = max(0.9 * optimum.allowed(self._settings.tol), optimum.floor, 1e-300)
            to_go = 0.0
            if gap > enough:
                to_go = self._forecast(movement, gap / enough)
                self._n_epochs = int(np.clip(to_go + 0.5, 1, 2 + monitor.n_epochs // 4))
            self._compare_with_newton(n_free, to_go * cost)
            if gap <= enough or self._spent > last or self.is_too_slow or monitor.epochs_left <= 0:
                self._spent += full_cost
                return problem.examine(sweeps.u)

    def _forecast(self, movement: float, excess: float) -> float:
        """The epochs that would cut the gap by this factor, at the rate of the run's last third."""
        self._movements.append((self._monitor.n_epochs, movement))
        if len(self._movements) == 1:
            return FIRST_EPOCHS
        # Rows that rejoin make one round's movement jump, so two rounds are the least compared.
        back = min(len(self._movements), max(3, len(self._movements) // 3))
        then, previous = self._movements[-back]
        n_epochs = self._monitor.n_epochs - then
        if not 0 < movement < previous:
            return math.inf if movement else FIRST_EPOCHS
        # The hinge's gap is linear in the slopes, and the movement is quadratic.
        rate = math.log(previous / movement) / n_epochs / (1 if self._problem.is_squared else 2)
        return math.log(excess) / rate

    def _compare_with_newton(self, n_free: int, cost_to_go: float) -> None:
        cost = newton_cost(self._problem, n_free)
        cost *= STEERED_BUDGET if self._settings.steers_sweeps else 1
        is_hopeless = self._spent > TRIAL_SHARE * cost and cost_to_go > 3 * cost
        is_behind = self._spent > cost and cost_to_go > cost / 2
        self.is_too_slow = is_hopeless or is_behind or self._spent > 3 * cost
        if self.is_too_slow and self.sweeps.efficiency < 1 and self._spent < 3 * cost:
            # Lanes may only have got in each other's way, so a single one has the last word.
            self.is_too_slow, self.sweeps.is_serial = False, True
            self._n_epochs, self._movements = FIRST_EPOCHS, []
