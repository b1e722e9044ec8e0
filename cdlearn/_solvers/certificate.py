"""What a solver needs of a model: min |Ax - b|**2 / 2 + sum(h_i(x_i)), and a certificate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

from .._data.design import Design
from .._kernels.fit.optimality import stationarity
from .._kernels.penalties.penalty import Penalty
from .._kernels.stopping import allowed_by, is_at_floor
from .._kernels.sweeps.primal_dual import Coupling
from .._types import ROUNDING, Floats


@dataclass(frozen=True)
class Certificate:
    """How good a model is, in the units of the objective that the user sees.

    One of `gap` and `stationarity` is NaN. `floor` is what rounding leaves of the other.
    `baseline` is the objective at zero coefficients, with their best intercept. Where outliers
    make both objectives too large to subtract, `precise_gain` may give their difference.
    """

    objective: float
    gap: float
    floor: float
    stationarity: float = math.nan
    baseline: float = math.inf
    precise_gain: float = math.nan

    # Kernels read a struct's fields by subscript.
    __getitem__ = object.__getattribute__

    @property
    def gain(self) -> float:
        """How far the objective lies below the baseline, if at all."""
        is_given = not math.isnan(self.precise_gain)
        return max(self.precise_gain if is_given else self.baseline - self.objective, 0.0)

    @property
    def error(self) -> float:
        return self.stationarity if math.isnan(self.gap) else self.gap

    def allowed(self, tol: float) -> float:
        """The error that `tol` permits."""
        return allowed_by(self, tol)

    @property
    def is_at_floor(self) -> bool:
        return is_at_floor(self)

    def is_better_than(self, other: Certificate) -> bool:
        """Whether its objective is lower. Where rounding decides that, the error does instead."""
        rise, noise = other.precise_gain - self.precise_gain, self.floor
        if math.isnan(rise):
            rise, noise = self.objective - other.objective, ROUNDING * abs(other.objective)
        return rise < 0 or (rise <= noise and self.error <= other.error) or self.is_at_floor

    @property
    def lower_bound(self) -> float:
        """A bound on the minimum that allows for rounding; NaN where no gap exists."""
        return self.objective - self.gap - max(self.floor, ROUNDING * abs(self.objective))

    def tightened(self, lower_bound: float) -> Certificate:
        """With the gap measured to another lower bound on the minimum, if that is higher."""
        gap = max(self.objective - lower_bound, 0.0)
        return replace(self, gap=gap) if gap < self.gap else self


def without_gap(
    objective: float, slopes: float, noise: float, residual_norm: float, first_norm: float
) -> Certificate:
    """The certificate that `stationarity` describes. `noise` is the rounding of the `slopes`."""
    measure, floor = stationarity(slopes, noise, residual_norm, first_norm, 1.0)
    return Certificate(objective, math.nan, floor, measure)


@dataclass(frozen=True)
class Point:
    """What is known at some x, computed afresh so that no rounding has accumulated."""

    certificate: Certificate
    residual: Floats
    gradient: Floats


class Problem(Protocol):
    """A model as coordinate descent sees it."""

    @property
    def design(self) -> Design: ...

    @property
    def penalty(self) -> Penalty: ...

    def examine(self, x: Floats) -> Point: ...

    def model_at(self, x: Floats) -> tuple[Floats, float]:
        """The coefficients that x stands for, and the intercept on centred X and y."""


class CoupledProblem(Protocol):
    """A `Problem` with a further term h(Mx) that ties the coordinates together."""

    @property
    def design(self) -> Design: ...

    @property
    def penalty(self) -> Penalty: ...

    def coupling(self) -> Coupling:
        """A new h(Mx), with a first dual step that suits the data's units."""

    def examine(self, x: Floats, dual: Floats) -> Point:
        """The certificate and residual of an x that the penalty allows, but h may not."""

    def model_at(self, x: Floats) -> tuple[Floats, float]: ...
