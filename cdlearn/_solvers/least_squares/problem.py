"""What ridge regression and a linear system share: one least-squares problem, seen two ways.

With A the centred X, v the rescaled weights and alpha rescaled with them,

    primal   min_w  sum(v * (y - Aw)**2) + alpha * |w|**2
    dual     min_u  |A.T u|**2 / 2 + sum(alpha / v * u**2) / 2 - y @ u,      w = A.T u.

A sweep over the rows descends the dual. At alpha = 0 it is Kaczmarz's method.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._caching import cached_property
from ..._data.dataset import Dataset
from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.penalties.penalty import BoxedQuadratic
from ..._types import ROUNDING, Floats, Mask
from ..certificate import Certificate, Point
from .products import correlations, fitted_values

# A lighter row would overflow the dual's curvature, and is left out like one of weight zero.
LIGHTEST_WEIGHT = 1e-100


@dataclass(frozen=True)
class Model:
    """An iterate. `errors` is y - Aw, and `correlation` is half the primal's negative gradient.

    `dual` and `correlation` are None where they were not needed.
    """

    coef: Floats
    dual: Any
    errors: Floats
    correlation: Floats | None
    certificate: Certificate

    def with_floor(self, floor: float) -> Model:
        return replace(self, certificate=replace(self.certificate, floor=floor))


def present_rows(data: Dataset) -> Mask:
    """The rows that have a weight."""
    if data.weights is None:
        return np.ones(data.n_samples, dtype=bool)
    return data.weights > LIGHTEST_WEIGHT


def n_present(data: Dataset) -> int:
    return data.n_samples if data.weights is None else int(present_rows(data).sum())


def mean_weight(data: Dataset) -> float:
    """The factor from the rescaled weights to the user's."""
    if data.sample_weight is None:
        return 1.0
    heaviest = data.sample_weight.max()
    return float(heaviest * np.mean(data.sample_weight / heaviest))


def coef_of(rows: Design, residual: Floats) -> Floats:
    """The w that a row sweep's residual stands for."""
    return rows.weighted_difference(residual).copy()


class Regression:
    """One centred target. Subclasses add the certificate.

    A solver sets `is_resolved` if it has a factor that is accurate in every direction.
    """

    is_resolved, needs_dual = False, True

    def __init__(self, data: Dataset, target: Floats, alpha: float = 0.0) -> None:
        self.data, self.alpha, self.present = data, alpha, present_rows(data)
        self.target = target if data.weights is None else target * self.present
        self.target_norm = math.sqrt(self.squares(self.target))
        self._unit = mean_weight(data)

    def at_dual(self, dual: Floats, coef: Floats | None = None) -> Model:
        """The model A.T @ dual, which a caller who has it passes as `coef`."""
        raise NotImplementedError

    def at_coef(self, coef: Floats) -> Model:
        """The model with these coefficients, and its `correlation`."""
        errors = self._errors(coef, by_rows=False)
        return self.primal_model(coef, errors, self._correlation(coef, errors))

    def primal_model(self, coef: Floats, errors: Floats, correlation: Floats) -> Model:
        """The same, from products that have been formed."""
        raise NotImplementedError

    def allowed_residual(self, tol: float, dual: Floats) -> float:
        """About how large `squares` of `dual_residual` may be, for a certificate to pass."""
        raise NotImplementedError

    def aim(self, model: Model, tol: float) -> float:
        """The tol that a model must meet while a solver can still improve it."""
        return tol

    def after_change(self, model: Model, change: float) -> Model:
        """The model, judged also by the squared length of the move that led to it."""
        return model

    def correlation_error(self, model: Model) -> Floats | None:
        """A generous bound on its rounding, if no penalty holds w out of the null space."""
        return None

    def dual_of(self, model: Model) -> Any:
        """The u that goes with a model, or None if there is none."""
        return model.dual

    @property
    def design(self) -> Design:
        return self.data.rows

    @cached_property
    def curvature(self) -> Floats:
        """alpha / v, and zero for the rows left out."""
        weights = 1.0 if self.data.weights is None else self.data.weights
        result = np.zeros(len(self.target))
        return np.divide(self.alpha, weights, out=result, where=self.present)

    def penalty_for(self, target: Floats) -> BoxedQuadratic:
        """The dual's separable part, for another y."""
        bound = np.where(self.present, np.inf, 0.0)
        return BoxedQuadratic(target, self.curvature, -bound, bound)

    @cached_property
    def penalty(self) -> BoxedQuadratic:
        return self.penalty_for(self.target)

    def start(self, guess: Floats | None) -> Floats:
        rows = self.design
        cold = np.zeros(len(rows))
        is_empty = (rows.squared_norms == 0) & (self.curvature > 0)
        cold[is_empty] = self.target[is_empty] / self.curvature[is_empty]
        if guess is None:
            return cold
        warm = np.where(self.present & (rows.squared_norms > 0), guess, cold)
        # After a change of data or of units, a guess can be far worse than none.
        with np.errstate(over="ignore", invalid="ignore"):
            errors = self.target - rows.products(rows.combine(warm))
            return warm if self.squares(errors) < self.target_norm**2 else cold

    def examine(self, dual: Floats) -> Point:
        model = self.at_dual(dual)
        residual = self.design.residual(model.coef)
        return Point(model.certificate, residual, self.target - model.errors)

    def model_at(self, dual: Floats) -> tuple[Floats, float]:
        return self.design.combine(dual), 0.0

    def best_multiple(self, model: Model) -> Model:
        """The multiple of a row method's model with the lowest objective, so no worse than zero."""
        fitted = self.target - model.errors
        curvature = self.squares(fitted) + self.alpha * inner(model.coef, model.coef)
        multiple = inner(self.weigh(fitted), self.target) / curvature if curvature else 0.0
        return self.at_dual(multiple * model.dual, multiple * model.coef)

    def correlation_at(self, model: Model) -> Floats:
        known = model.correlation
        return self._correlation(model.coef, model.errors) if known is None else known

    def dual_residual(self, dual: Floats, errors: Floats) -> Floats:
        """The dual's negative gradient."""
        return (errors - self.curvature * dual) * self.present

    def weigh(self, errors: Floats) -> Floats:
        return errors if self.data.weights is None else self.data.weights * errors

    def squares(self, errors: Floats) -> float:
        return inner(errors, self.weigh(errors))

    def noise(self, coef: Floats) -> float:
        """What rounding leaves of the norm of the errors."""
        return ROUNDING * (self.target_norm + inner(np.abs(coef), self.data.columns.norms))

    def _errors(self, coef: Floats, by_rows: bool) -> Floats:
        if not coef.any():
            return self.target
        # Both give Aw, but measuring the rows would cost a column method two passes.
        fitted = self.design.products(coef) if by_rows else self.data.columns.combine(coef)
        errors = np.subtract(self.target, fitted, out=fitted)
        return errors if self.data.weights is None else errors * self.present

    def _correlation(self, coef: Floats, errors: Floats) -> Floats:
        return self.data.columns.products(self.weigh(errors)) - self.alpha * coef


def at_coefs(problems: Sequence[Regression], coefs: Floats) -> list[Model]:
    """Each problem's `at_coef`, from two passes over X."""
    first = problems[0]
    if len(problems) == 1:
        return [first.at_coef(coefs[0])]
    errors = (
        fitted_values(first.data, coefs)
        if coefs.any()
        else np.zeros((len(coefs), len(first.target)))
    )
    for problem, row in zip(problems, errors, strict=True):
        np.subtract(problem.target, row, out=row)
    if first.data.weights is not None:
        errors *= first.present
    gradients = correlations(first.data, first.weigh(errors)) - first.alpha * coefs
    return [
        p.primal_model(*rows) for p, *rows in zip(problems, coefs, errors, gradients, strict=True)
    ]
