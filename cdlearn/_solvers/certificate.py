"""What a solver needs of a model: min |Ax - b|**2 / 2 + sum(h_i(x_i)), and a certificate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

from .._data.design import Design
from .._kernels.penalties.penalty import Penalty
from .._kernels.sweeps.primal_dual import Coupling
from .._types import ROUNDING, Floats


@dataclass(frozen=True)
class Certificate:
    """How good a model is, in the units of the objective that the user sees.

    One of `gap` and `stationarity` is NaN. `floor` is what rounding leaves of the other.
    `baseline` is the objective at zero coefficients, with their best intercept.
    """

    objective: float
    gap: float
    floor: float
    stationarity: float = math.nan
    baseline: float = math.inf

    @property
    def error(self) -> float:
        return self.stationarity if math.isnan(self.gap) else self.gap

    def allowed(self, tol: float) -> float:
        """The error that `tol` permits. What no model can explain does not loosen it."""
        if math.isnan(self.gap):
            return tol
        return tol * min(self.objective, max(self.baseline - self.objective, 0.0))

    def is_better_than(self, other: Certificate) -> bool:
        """Whether its objective is lower. Where rounding decides that, the error does instead."""
        rise = self.objective - other.objective
        is_tied = rise <= ROUNDING * abs(other.objective) and self.error <= other.error
        return rise < 0 or is_tied or self.error <= self.floor

    def tightened(self, lower_bound: float) -> Certificate:
        """With the gap measured to another lower bound on the minimum, if that is higher."""
        gap = max(self.objective - lower_bound, 0.0)
        return replace(self, gap=gap) if gap < self.gap else self


def without_gap(
    objective: float, slopes: float, blur: float, distance: float, first_distance: float
) -> Certificate:
    """The cosine between the residual and the vectors; or, if smaller, the residual's decay.

    `blur` is the rounding error of the `slopes`. A `first_distance` of zero rules out the decay.
    """
    if distance == 0:
        # An exact fit is optimal only if no penalty pulls at it.
        return Certificate(objective, math.nan, 0.0, float(slopes > blur))
    # Both measures are the slopes over some length, and so is what rounding leaves of them.
    length = max(distance, first_distance * slopes / distance)
    return Certificate(objective, math.nan, blur / length, slopes / length)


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

    def start(self, guess: Floats | None) -> Floats:
        """A new feasible x near the guess, optimal wherever A_i is empty: sweeps skip those."""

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
