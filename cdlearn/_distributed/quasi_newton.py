"""The penalised models whose support is too large for a Gram matrix, at one round a step.

It is L-BFGS. Under an L1 term or `positive`, a step stays in one orthant, as in Andrew and Gao,
"Scalable Training of L1-Regularized Log-Linear Models". The squared term counts as smooth.

A gap needs a dual point that is orthogonal to the intercepts and the unpenalised features.
Newton's step in those alone gives one, and some rounds measure it beside their own work.
"""

from __future__ import annotations

import math
from itertools import count

import numpy as np

from .._data.source import DEFAULT_CACHE_BYTES
from .._kernels.data.scans import inner
from .._kernels.linalg.line_search import falls_enough
from .._solvers.costs import TRIAL_ROUNDS
from .._solvers.linalg.lbfgs import Memory, share_to_try, steps_to_remember
from .._types import Floats, Indices, Mask
from .preconditioner import Preconditioner
from .run import NOISE
from .working_sets import Iterate, SummedProblem

# A gap is measured whenever its estimate has fallen by this factor, after this many rounds,
# and in every round once the estimate is within this factor of what tol allows.
FALL, MOST_UNCERTIFIED, NEAR = 30, 10, 5


class QuasiNewton:
    """For a problem that has a gap."""

    def __init__(self, problem: SummedProblem) -> None:
        if problem.run.settings.steers_sweeps:
            raise ValueError(
                "On Dask, a model with this many coefficients in play is fitted by quasi-Newton "
                "steps, which make no sweeps. Leave sampling and relaxation at 'auto'."
            )
        self._problem, penalty, n_outputs = problem, problem.penalty, problem.loss.n_outputs
        self._l1 = np.append(penalty.strength * penalty.radii(), np.zeros(n_outputs))
        self._l2 = np.append(penalty.strength * penalty.curvatures(), np.zeros(n_outputs))
        self._is_usable = np.append(problem.design.norms > 0, [problem.has_intercept] * n_outputs)
        self._is_positive = np.append(
            np.full(len(problem.design), penalty.positive), [False] * n_outputs
        )
        self._has_kink = (self._l1 > 0) | self._is_positive
        n_pairs = steps_to_remember(DEFAULT_CACHE_BYTES / (8 * len(self._l1)))
        self._memory = Memory(len(self._l1), n_pairs, 1)
        self._preconditioner = Preconditioner(problem, self._l2)

    def solve(self, at: Iterate) -> tuple[Iterate, Indices | None]:
        """The last iterate; and a working set, if Newton's method is to take over the run."""
        problem, run, free = self._problem, self._problem.run, self._problem.free
        if len(free):
            at = at._replace(hessian=problem.hessian(at, free))
        # The memory is in float32. In these units no scale of X or y takes it out of range.
        self._units = self._preconditioner.units(at.hessian)
        bound, certified, n_uncertified = at.certificate.lower_bound, math.inf, 0
        length = 1.0
        for n_rounds in count(1):
            if length == 1:
                direction = self._direction(at)
            newton, n_uncertified = None, n_uncertified + 1
            is_near = at.estimate <= max(
                certified / FALL, NEAR * at.certificate.allowed(run.settings.tol)
            )
            if is_near or n_uncertified >= MOST_UNCERTIFIED or run.rounds_left <= 1:
                certified, n_uncertified = at.estimate, 0
                if problem.has_intercept or len(free):
                    newton = problem.newton_step(at, free, at.hessian)
            trial = problem.examine(self._moved(at, length * direction), newton, free)
            bound = max(bound, trial.certificate.lower_bound)
            if (share := self._judge(at, trial)) == 1:
                at, length = trial, 1.0
            else:
                length *= share
            run.note("lbfgs")
            if problem.ends_at(at, problem.allowing_for(1.0, at).tightened(bound)):
                break
            if n_rounds >= TRIAL_ROUNDS and (ids := problem.working_set(at.terms)) is not None:
                return at, ids
        return at, None

    def _gradient(self, at: Iterate) -> Floats:
        """That of the smooth part."""
        return (at.gradient + self._l2 * at.model) * self._is_usable

    def _slopes(self, at: Iterate) -> Floats:
        """The objective's shortest subgradient."""
        gradient = self._gradient(at)
        upwards, downwards = gradient + self._l1, gradient - self._l1
        at_zero = np.minimum(upwards, 0) + np.maximum(downwards, 0) * ~self._is_positive
        return np.where(at.model > 0, upwards, np.where(at.model < 0, downwards, at_zero))

    def _is_moving(self, at: Iterate) -> Mask:
        """All but what rests at a kink."""
        return self._is_usable & (~self._has_kink | (at.model != 0) | (self._slopes(at) != 0))

    def _direction(self, at: Iterate) -> Floats:
        units, solve = self._units, self._preconditioner.at(at)
        direction = self._memory.direction(
            units * self._slopes(at), lambda v: solve(v / units) / units
        )
        return units * direction * self._is_moving(at)

    def _moved(self, at: Iterate, change: Floats) -> Floats:
        """A coefficient stops at a kink, and leaves one only downhill."""
        model = at.model + change
        orthant = np.sign(np.where(at.model != 0, at.model, -self._slopes(at)))
        return np.where(self._has_kink & (model * orthant <= 0), 0.0, model)

    def _judge(self, at: Iterate, trial: Iterate) -> float:
        """One if the step is taken, and then it is remembered; or else the share to try next."""
        step, old = trial.model - at.model, at.certificate.objective
        change, slope = self._gradient(trial) - self._gradient(at), inner(self._slopes(at), step)
        rise = (trial.certificate.objective - old) * self._problem.run.data.n_samples
        if abs(trial.certificate.objective - old) <= NOISE * old:
            rise = slope + inner(step, change) / 2
        if falls_enough(rise, slope):
            self._memory.remember(step / self._units, change * self._units * self._is_moving(at))
            return 1.0
        return share_to_try(rise, slope)
