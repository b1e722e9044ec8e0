"""What the models with a sparse solution share: enough for working sets and screening."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.penalties.optimality import unscreened
from ..._types import Floats, Indices
from ..certificate import Certificate, Point, without_gap

Self = TypeVar("Self", bound="SparseProblem")


class Violations(Protocol):
    """Which blocks are non-zero or want to be. `Optimality` describes the fields."""

    candidates: Indices
    urgency: Floats
    n_active: int
    n_violating: int
    movement: float


class DualBall(NamedTuple):
    """The dual optimum lies within `radius` of a point whose gradient is shrink * gradient."""

    gradient: Floats
    shrink: float
    radius: float


@dataclass(frozen=True)
class SparsePoint(Point):
    """A point, with what working sets and screening need."""

    optimality: Violations
    ball: DualBall | None


@dataclass(frozen=True)
class SparseProblem:
    """(loss(Aw) + penalty(w)) / n. Subclasses add the loss and `examine`."""

    design: Design
    penalty: Any

    def examine(self, w: Floats) -> SparsePoint:
        raise NotImplementedError

    def model_at(self, w: Floats) -> tuple[Floats, float]:
        return w.copy(), 0.0

    def members(self, chosen: Indices) -> Indices:
        """The coordinates of the chosen blocks."""
        return chosen

    def restrict(self: Self, chosen: Indices) -> Self:
        """The problem with all other blocks held at zero."""
        return replace(self, design=self.design.take(chosen), penalty=self.penalty.take(chosen))

    def may_be_active(self, w: Floats, ball: DualBall, stride: int = 1) -> Indices:
        """All but the coordinates that are zero now and are proved zero at the optimum."""
        gradient, shrink, radius = ball
        return unscreened(self.penalty, w, gradient, self.design.norms, shrink, radius, stride)

    def _in_scale(self, guess: Floats | None, scale: float) -> Floats:
        """A guess in other units is worse than none, and its squares could overflow."""
        if guess is None:
            return np.zeros(len(self.design))
        w = np.where(self.design.squared_norms > 0, guess, 0.0)
        self.penalty.project(w)
        with np.errstate(over="ignore", invalid="ignore"):
            is_in_scale = np.max(np.abs(w) * self.design.norms) <= scale
        return w if is_in_scale else np.zeros_like(w)

    @cached_property
    def _unpenalised(self) -> Indices:
        if self.penalty.l1 == 0 and self.penalty.l2 == 0:
            return np.arange(len(self.design))
        return np.flatnonzero(self.penalty.weights == 0)

    @cached_property
    def _has_gap(self) -> bool:
        n_free = len(self._unpenalised)
        return n_free < len(self.design) and n_free <= self.design.source.gram_capacity

    def _stationarity(
        self, objective: float, terms: Any, distance: float, first_distance: float
    ) -> Certificate:
        first_distance *= len(self._unpenalised) == len(self.design)
        blur = math.sqrt(len(terms.candidates) + 1) * terms.noise
        return without_gap(objective, math.sqrt(terms.movement), blur, distance, first_distance)


def penalty_gap(terms: Any, shrink: float) -> float:
    """The penalty's part of the gap at a shrunk residual, with a ridge counted in the loss."""
    gap = (1 - shrink) ** 2 * terms.ridge
    return gap + abs(terms.lasso + shrink * (terms.alignment + 2 * terms.ridge))


def fenchel_gap(terms: Any) -> float:
    """The same at the residual itself, which a ridge term makes a dual point."""
    return abs(terms.lasso + terms.ridge + terms.conjugate + terms.alignment)
