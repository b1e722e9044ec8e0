"""The least-squares solution of smallest norm, and how far a model is from it.

There is no duality gap. The solvers keep w in the row space, so it remains to show that the
errors r are either nothing or orthogonal to every column. The measure is the smaller of

    |r| / |y|       and       the norm of the cosines between r and the columns.

Neither may be loosened by a few rows. So outliers are capped in |y|, the cosines take the norm
of the fitted values in place of |r| if that is smaller, and heavy rows count against them.

Nearly collinear columns make the cosines small too soon. A direct solve is immune. Sweeps that the
user has chosen are judged by the projection of r on all columns, and "auto" goes on to tol**2.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._caching import cached_property
from ..._kernels.data.scans import inner
from ..._types import ROUNDING, Floats
from ..certificate import Certificate
from ..linalg.collinear import Collinear
from .problem import Model, Regression

# A squared value over this many times the median is capped there.
OUTLYING = 100
# The tightest tol that a solver sets itself. Cosines this small hide no more than rounding does.
LEAST_AIM = 1e-10


class LinearSystem(Regression):
    """The problem for alpha = 0."""

    collinear: Collinear | None = None

    def check_collinearity(self) -> None:
        """From now on judge by the projection of r, if the cosines could mislead."""
        data = self.data
        self.collinear = Collinear.detect(data.columns, data.weights, data.fit_intercept)

    def aim(self, model: Model, tol: float) -> float:
        if self.is_resolved or model.certificate.error > tol or self._has_only_indicators:
            return tol
        is_exact = self.squares(model.errors) <= self.allowed_residual(tol, model.dual)
        return tol if is_exact else self.aim_for_cosines(tol)

    def aim_for_cosines(self, tol: float) -> float:
        least = max(LEAST_AIM, self.data.resolution)
        return tol if self._has_only_indicators else min(tol, max(tol**2, least))

    @cached_property
    def _has_only_indicators(self) -> bool:
        """Such columns differ by whole rows or not at all, so no small difference hides in them."""
        return self.data.weights is None and self.data.columns.source.holds_only_indicators

    @cached_property
    def is_tall(self) -> bool:
        return int(self.present.sum()) >= self.data.n_features

    @cached_property
    def _units(self) -> Floats:
        norms = self.data.columns.norms
        return np.where(norms > 0, norms, np.inf)

    @cached_property
    def typical_target_norm(self) -> float:
        """|y|, without what outliers add to it or to its mean."""
        centre = _median(self.target[self.present]) if self.data.fit_intercept else 0.0
        squares = self.weigh((self.target - centre) ** 2 * self.present)
        return min(math.sqrt(_capped_sum(squares)) or math.inf, self.target_norm)

    @cached_property
    def row_dominance(self) -> float:
        """The factor by which a few heavy rows lengthen the columns: one if there are none."""
        squares = self.design.squared_norms
        if self.data.weights is not None:
            squares = self.weigh(squares * self.present)
        return math.sqrt(squares.sum() / _capped_sum(squares)) if squares.any() else 1.0

    def at_dual(self, dual: Floats, coef: Floats | None = None) -> Model:
        coef = self.design.combine(dual) if coef is None else coef
        errors = self._errors(coef, by_rows=True)
        return replace(self.primal_model(coef, errors, self._correlation(coef, errors)), dual=dual)

    def allowed_residual(self, tol: float, dual: Floats) -> float:
        return (tol * self.typical_target_norm) ** 2

    def after_change(self, model: Model, change: float) -> Model:
        """Small errors can hide a slow direction, so the coefficients must have settled too."""
        certificate, size = model.certificate, inner(model.coef, model.coef)
        movement = min(change / size, 1.0) if size else 1.0
        if certificate.error <= certificate.floor or movement <= certificate.stationarity:
            return model
        return replace(model, certificate=replace(certificate, stationarity=movement))

    def correlation_error(self, model: Model) -> Floats:
        # Long sums add to it, and so do the digits that a column has lost to its mean.
        norms, offset = self.data.columns.norms, np.abs(self.data.offset)
        share = ROUNDING * math.sqrt((self.data.n_samples + 16) * self.squares(model.errors))
        return share * (norms + offset * (norms > 0))

    def primal_model(self, coef: Floats, errors: Floats, correlation: Floats) -> Model:
        squares = self.squares(errors)
        distance, noise = math.sqrt(squares), self.noise(coef)
        measure = floor = 0.0
        if (scaled := correlation / self._units).any():
            # Heavy rows hide nothing at the start, or after a direct solve.
            dominance = 1 if self.is_resolved or not coef.any() else self.row_dominance
            slope = math.sqrt(inner(scaled, scaled)) * dominance
            error = math.sqrt(len(coef)) * noise
            if self.collinear is not None and not self.is_resolved:
                hidden, rounding = self.collinear.projection(correlation)
                slope, error = max((slope, error), (hidden, error + rounding * distance))
            explained = math.sqrt(max(self.target_norm**2 - squares, 0.0))
            length = max(min(distance, explained), slope) or math.inf
            measure, floor = slope / length, error / length
            if distance < measure * self.target_norm:
                relative = self._relative_error(coef, distance), self._relative_error(coef, noise)
                measure, floor = min((measure, floor), relative)
            floor = max(floor, measure) if distance <= noise else floor
        certificate = Certificate(self._unit * squares, math.nan, floor, measure)
        return Model(coef, None, errors, correlation, certificate)

    def _relative_error(self, coef: Floats, distance: float) -> float:
        """|r| / |y|, or more if errors of this size could hide a short column's coefficient."""
        share = distance / self.typical_target_norm
        shortest = float(self._units.min()) * math.sqrt(inner(coef, coef))
        if not self.is_tall or not shortest > 0:
            return share
        return max(share, min(distance / shortest, 1.0) ** 2)


def _median(values: Floats) -> float:
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle])


def _capped_sum(squares: Floats) -> float:
    if squares.max() <= OUTLYING * squares.min():
        return float(squares.sum())
    squares = squares[squares > 0]
    return float(np.minimum(squares, OUTLYING * _median(squares)).sum()) if len(squares) else 0.0
