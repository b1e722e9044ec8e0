"""A user's penalty, known only through its `value` and `prox`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._kernels.penalties.jacobian import Jacobian
from ..._kernels.penalties.proximal import Callback
from ..._types import Floats
from .terms import Term

# The length of a finite difference, beside the largest coefficient.
DIFFERENCE_STEP = 1e-8


@dataclass(frozen=True)
class Differences(Jacobian):
    """A derivative by finite differences. Its `diagonal` is only a guess."""

    derivative: Callable[[Floats], Floats] = np.zeros_like

    def times(self, v: Floats) -> Floats:
        return self.derivative(v)

    def complement(self) -> Floats:
        matrix = np.array([self.derivative(unit) for unit in np.eye(len(self.diagonal))])
        # Differences across a kink can leave the range that a proximal map allows.
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return (vectors * (1 - values.clip(0, 1))) @ vectors.T


class ForeignTerm(Callback, Term):
    """strength * penalty.value(w). The penalty gets copies, and what it returns is checked."""

    has_gap = takes_unequal_steps = False

    def __init__(self, size: int, strength: float, penalty: Any) -> None:
        super().__init__(size)
        self._strength, self._penalty = strength, penalty

    def value(self, w: Floats) -> float:
        value = np.asarray(self._penalty.value(w.copy()))
        if value.shape or value.dtype.kind not in "iuf" or not math.isfinite(value):
            raise ValueError(
                f"penalty.value must return one finite number at a point that penalty.prox "
                f"returned; got {value}. The indicator of a set must allow for rounding."
            )
        return self._strength * float(value)

    def proximal(self, v: Floats, step: Any) -> Floats:
        w = np.asarray(self._penalty.prox(v.copy(), float(step * self._strength)))
        if w.shape != v.shape or w.dtype.kind not in "iuf":
            raise ValueError(
                f"penalty.prox must return real numbers of shape {v.shape}; got shape {w.shape} "
                f"and type {w.dtype}."
            )
        if not np.isfinite(w).all():
            raise ValueError("penalty.prox returned NaN or infinity.")
        return w.astype(np.float64)

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        distance = DIFFERENCE_STEP * (np.abs(v).max() or 1.0)

        def derivative(direction: Floats) -> Floats:
            length = distance / (np.abs(direction).max() or 1.0)
            return (self.proximal(v + length * direction, step) - w) / length

        return Differences(np.zeros(len(v)), derivative=derivative)
