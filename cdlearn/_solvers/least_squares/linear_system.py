"""The least-squares solution of smallest norm, and how far a model is from it.

There is no duality gap. The solvers keep w in the row space, so it remains to show that the
errors r are either nothing or orthogonal to every column. The measure is the smaller of

    |r| / |y|       and       the norm of the cosines between r and the columns.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._caching import cached_property
from ..._kernels.data.scans import inner
from ..._types import Floats
from ..certificate import Certificate
from .problem import Model, Regression

# The last change in w must be this many times smaller than sqrt(tol) * |w|.
SETTLED = 10


class LinearSystem(Regression):
    """The problem for alpha = 0."""

    @cached_property
    def is_tall(self) -> bool:
        return int(self.present.sum()) >= self.data.n_features

    @cached_property
    def _units(self) -> Floats:
        norms = self.data.columns.norms
        return np.where(norms > 0, norms, np.inf)

    def at_dual(self, dual: Floats, coef: Floats | None = None) -> Model:
        coef = self.design.combine(dual) if coef is None else coef
        return self._model(coef, dual, self._errors(coef, by_rows=True))

    def at_coef(self, coef: Floats) -> Model:
        return self._model(coef, None, self._errors(coef, by_rows=False))

    def allowed_slopes(self, tol: float, dual: Floats) -> float:
        return (tol * self.target_norm) ** 2

    def after_change(self, model: Model, change: float) -> Model:
        """Small errors can hide a slow direction, so the coefficients must have settled too."""
        certificate, size = model.certificate, inner(model.coef, model.coef)
        doubt = min(SETTLED**2 * change / size, 1.0) if size else 1.0
        if certificate.error <= certificate.floor or doubt <= certificate.stationarity:
            return model
        return replace(model, certificate=replace(certificate, stationarity=doubt))

    def _model(self, coef: Floats, dual: Floats | None, errors: Floats) -> Model:
        pull, squares = self._pull(coef, errors), self.squares(errors)
        distance, noise = math.sqrt(squares), self.noise(coef)
        measure = floor = 0.0
        if distance > 0:
            cosines = pull / self._units / distance
            measure, floor = min(
                (math.sqrt(inner(cosines, cosines)), math.sqrt(len(coef)) * noise / distance),
                (self._shortfall(coef, distance), self._shortfall(coef, noise)),
            )
            floor = max(floor, measure) if distance <= noise else floor
        certificate = Certificate(self._unit * squares, math.nan, floor, measure)
        return Model(coef, dual, errors, pull, certificate)

    def _shortfall(self, coef: Floats, distance: float) -> float:
        """|r| / |y|, or more if errors of this size could hide a short column's coefficient."""
        share = distance / self.target_norm
        reach = float(self._units.min()) * math.sqrt(inner(coef, coef))
        if not self.is_tall or not reach > 0:
            return share
        return max(share, min(distance / reach, 1.0) ** 2)
