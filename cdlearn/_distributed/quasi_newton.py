"""The penalised models whose support is too large for a Gram matrix, at one round a step.

It is L-BFGS. Under an L1 term or `positive`, a step stays in one orthant, as in Andrew and Gao,
"Scalable Training of L1-Regularized Log-Linear Models". The squared term counts as smooth.

A gap needs a dual point that is orthogonal to the intercepts and the unpenalised features.
Newton's step in those alone gives one, and some rounds measure it beside their own work.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np

from .._data.design import DEFAULT_CACHE_BYTES
from .._kernels.data.scans import inner
from .._types import EPSILON, Floats, Indices, Mask
from .preconditioner import Preconditioner
from .working_sets import Iterate, SummedProblem

# How many steps are remembered: as many as the cache budget holds, within these limits.
FEWEST_PAIRS, MOST_PAIRS = 5, 30
# The share of the first-order decrease that a step must deliver.
ARMIJO = 1e-4
# A rejected step is cut to between these shares of its length.
SHORTEST, LONGEST = 0.1, 0.5
# A smaller relative change in the objective may be rounding, so the slopes judge the step.
NOISE = 1e-12
# A gap is measured whenever its estimate has fallen by this factor, or after this many rounds.
FALL, MOST_UNCERTIFIED = 30, 10
# After this many rounds, Newton's method takes over as soon as a working set holds the support.
TRIAL_ROUNDS = 40


class InverseHessian:
    """The estimate of L-BFGS, from the last steps and the changes of the gradient over them."""

    def __init__(self, size: int) -> None:
        n_pairs = min(max(DEFAULT_CACHE_BYTES // (16 * size), FEWEST_PAIRS), MOST_PAIRS)
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=n_pairs)

    def remember(self, step: Floats, change: Floats) -> None:
        self._pairs.appendleft((step, change))

    def times(self, v: Floats, is_moving: Mask, first: Callable[[Floats], Floats]) -> Floats:
        """On the coordinates that move, outside which v is zero. `first` is a first estimate."""
        used, factor = [], 1.0
        for step, change in self._pairs:
            terms = step * change
            curvature = terms.sum(where=is_moving)
            if curvature > math.sqrt(EPSILON) * np.abs(terms).sum():
                if not used:
                    factor = curvature / inner(moved := change * is_moving, first(moved))
                share = inner(step, v) / curvature
                v = (v - share * change) * is_moving
                used.append((step, change, curvature, share))
        v = factor * first(v) * is_moving
        for step, change, curvature, share in reversed(used):
            v = (v + (share - inner(change, v) / curvature) * step) * is_moving
        return v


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
        self._inverse = InverseHessian(len(self._l1))
        self._preconditioner = Preconditioner(problem, self._l2[:-n_outputs])

    def solve(self, at: Iterate) -> tuple[Iterate, Indices | None]:
        """The last iterate; and a working set, if Newton's method is to take over the run."""
        problem, run, free = self._problem, self._problem.run, self._problem.free
        if len(free):
            at = at._replace(hessian=problem.hessian(at, free))
        bound, certified, n_uncertified = at.certificate.lower_bound, math.inf, 0
        direction, length = self._direction(at), 1.0
        for n_rounds in count(1):
            newton, n_uncertified = None, n_uncertified + 1
            is_near = at.estimate <= max(
                certified / FALL, FALL**0.5 * at.certificate.allowed(run.settings.tol)
            )
            if is_near or n_uncertified >= MOST_UNCERTIFIED or run.rounds_left <= 1:
                certified, n_uncertified = at.estimate, 0
                if problem.has_intercept or len(free):
                    newton = problem.newton_step(at, free, at.hessian)
            trial = problem.examine(self._moved(at, length * direction), newton, free)
            bound = max(bound, trial.certificate.lower_bound)
            if (share := self._judge(at, trial)) == 1:
                at, direction, length = trial, self._direction(trial), 1.0
            else:
                length *= share
            run.note("quasi_newton")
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

    def _direction(self, at: Iterate) -> Floats:
        slopes = self._slopes(at)
        is_moving = self._is_usable & (~self._has_kink | (at.model != 0) | (slopes != 0))
        first = partial(self._preconditioner.solve, self._preconditioner.factor(at.hessian))
        return -self._inverse.times(slopes, is_moving, first)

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
        if rise <= ARMIJO * min(slope, 0):
            self._inverse.remember(step, change)
            return 1.0
        # The minimum of the parabola through both ends.
        share = -slope / (2 * (rise - slope)) if slope < 0 and math.isfinite(rise) else 0.0
        return min(max(share, SHORTEST), LONGEST)
