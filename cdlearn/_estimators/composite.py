"""Regression with losses that are not smooth and penalties that do not separate."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np

from .._base.docstrings import public
from .._base.estimator import SMOOTHINGS, LinearRegressor
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._input.parameters import check_option, check_real, refuse_unused
from .._input.per_feature import feature_names, read_limits
from .._kernels.losses.loss import Squared
from .._kernels.penalties.foreign import Foreign
from .._kernels.penalties.penalty import Penalty, uniform_net
from .._solvers.composite import residual_losses, smoothed_descent
from .._solvers.composite.problem import CompositeProblem
from .._solvers.composite.proximal_multipliers import solve_by_multipliers
from .._solvers.composite.relative import solve_relative
from .._solvers.maps.hinges import Hinges
from .._solvers.maps.losses import ResidualProblem, SmoothProblem
from .._solvers.maps.newton import solve_mapped
from .._solvers.maps.primal_dual import solve_by_sweeps
from .._solvers.monitor import Solution
from .._solvers.settings import Settings, refuse
from .._solvers.sweeps import primal_dual
from .._types import LARGEST, Data, Floats
from .group_lasso import ParallelCDGroupLasso
from .lasso import ParallelCDElasticNet
from .linear_maps import LinearMaps
from .penalty_objects import (
    L1,
    L2,
    AffineSet,
    Box,
    GroupNorm,
    Simplex,
    TotalVariation,
    by_position,
    is_built_in,
    read_penalty,
)
from .total_variation import TVRegression

LOSSES: dict[str, Any] = {
    "squared_error": residual_losses.Squares,
    "absolute_error": residual_losses.Pinball,
    "quantile": residual_losses.Pinball,
    "chebyshev": residual_losses.Largest,
    "quartic": residual_losses.FourthPowers,
}
METHODS = {"auto": solve_by_multipliers, "relative": solve_relative}


@public
@with_fields
class CompositeCDRegressor(LinearMaps, LinearRegressor):
    """Robust, quantile, minimax and constrained regression, with a certificate of optimality.

    With r = y - Xw - b, it minimises ``loss(r) + alpha * penalty(w)``.

    Parameters
    ----------
    alpha : float, default=1.0
        The strength of the penalty, or the radius of "l1_ball" and "l2_ball". Other
        constraints hold whatever it is.
    loss : str, default="squared_error"
        "squared_error" is mean(r**2) / 2, "absolute_error" mean(|r|), "quantile" the mean
        pinball loss, "chebyshev" max(|r|) over the rows whose weight is not zero, and
        "quartic" mean(r**4) / 4.
    penalty : str or object, default="l1"
        "l1", "l2" (w @ w / 2), "l2_norm", "tv" (along the columns), "simplex", "l1_ball" or
        "l2_ball"; an object from `cdlearn.penalties`; or a convex penalty of your own, with
        the methods ``value(w)`` and ``prox(v, step)``.
    quantile : float in (0, 1), default=0.5
        The level of the "quantile" loss. Under another loss, only the default is accepted.
    %(linear_maps)s
    solver : str, default="auto"
        "auto" takes every pairing. It uses coordinate descent for squared error with L1, L2,
        group or total variation penalties. Otherwise it uses Newton steps on an augmented
        Lagrangian, and refuses the settings of sweeps.

        The others are published methods, and mostly slower. "nesterov" smooths any penalty
        and any loss but "quartic". For squared error, "forward_backward" and
        "douglas_rachford" take any penalty, "moreau" takes "l2_norm" and "tv", and
        "primal_dual" takes "l1", "tv", "simplex", the balls, `constraints` and
        `penalty_matrix`. "relative" takes "quartic" with "l1" or "l2". The four smoothings
        have "accelerated", "restart", "strong_convexity" and "smoothing" in `solver_options`.
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    %(common_attributes)s

    Examples
    --------
    >>> from cdlearn import CompositeCDRegressor
    >>> model = CompositeCDRegressor(alpha=0.01, loss="absolute_error", tol=1e-8)
    >>> model.fit([[0], [1], [2], [3], [4]], [0, 2, 4, 100, 8]).coef_.round(3)
    array([2.])
    """

    _solvers: ClassVar[Mapping[str, Collection[str]]] = {
        "auto": (),
        "primal_dual": primal_dual.OPTIONS,
        **dict.fromkeys(SMOOTHINGS, smoothed_descent.OPTIONS),
        "relative": ("restart",),
    }
    _unsuited = "it needs a smooth loss and a penalty that separates over the coordinates"

    alpha: float = 1.0
    _: KW_ONLY
    loss: str = "squared_error"
    penalty: Any = "l1"
    quantile: float = 0.5

    _loss_parameters = ("loss", "quantile")

    def _read_loss(self, data: Dataset) -> residual_losses.ResidualLoss:
        name = check_option(self.loss, "loss", LOSSES)
        if name != "quantile":
            refuse_unused(self, "quantile", "loss='quantile'")
        level = check_real(self.quantile, "quantile", 0, 1, strict=True)
        weights = np.ones(data.n_samples) if data.weights is None else data.weights
        slopes = {"absolute_error": (-1.0, 1.0), "quantile": (level - 1, level)}
        return LOSSES[name](weights, *slopes.get(name, ()))

    def _read_term(self, data: Dataset) -> tuple[Penalty, LinearRegressor | None]:
        """The penalty scaled by n, and the estimator that is made for this problem, if any."""
        alpha = check_real(self.alpha, "alpha")
        penalty, strength = read_penalty(self.penalty, alpha), data.n_samples * alpha
        if not strength < 1e300:
            raise ValueError("alpha is so large that it overflows.")
        if not is_built_in(penalty):
            return Foreign(data.n_features, strength, penalty), None
        penalty = by_position(penalty, data.n_features, feature_names(self, data))
        term = penalty._term(data.n_features, strength)
        if strength == 0 and not term.has_constraints:
            term = uniform_net(data.n_features)
        return term, self._specialist(penalty, alpha) if self.loss == "squared_error" else None

    def _specialist(self, penalty: Any, alpha: float) -> LinearRegressor | None:
        """The estimator that is made for squared error with this penalty and solver, if any."""
        match penalty, self.solver:
            case L1() | L2(), "auto":
                return ParallelCDElasticNet(alpha, l1_ratio=int(isinstance(penalty, L1)))
            case GroupNorm(groups=groups, l1_ratio=ratio, weights=weights), "auto":
                return ParallelCDGroupLasso(
                    alpha, groups=groups, l1_ratio=ratio, penalty_weights=weights
                )
            case L1(), "primal_dual":
                return TVRegression(alpha, l1_ratio=1)
            case TotalVariation(l1_ratio=ratio), "auto" | "primal_dual":
                return TVRegression(alpha, l1_ratio=ratio)
        return None

    def _penalty_terms(self, data: Dataset, alpha: float) -> tuple[Floats, list[Hinges]]:
        p, penalty = data.n_features, read_penalty(self.penalty, alpha)
        strength, matrix, ridge = data.n_samples * alpha, self._l1_matrix(data), np.zeros(p)
        if self.penalty_matrix is not None and type(penalty) is not L1:
            raise ValueError("penalty_matrix is for the L1 term, so it needs penalty='l1'.")
        match is_built_in(penalty) and by_position(penalty, p, feature_names(self, data)):
            case L1():
                parts = [Hinges.norm(matrix, strength)]
            case L2():
                parts, ridge = [], ridge + strength
            case TotalVariation(l1_ratio=ratio):
                jumps = Hinges.norm(matrix[1:] - matrix[:-1], strength * (1 - ratio))
                parts = [jumps, Hinges.norm(matrix, strength * ratio)]
            case Simplex(mass=mass):
                parts = [Hinges.limits(matrix, 0, np.inf), Hinges.equations(np.ones(p), mass)]
            case Box() as box:
                sides = (box.lower, "lower", p, -np.inf), (box.upper, "upper", p, np.inf)
                parts = [Hinges.limits(matrix, *(read_limits(*side) for side in sides))]
                if box.total is not None:
                    normal = np.full(p, 1 if box.normal is None else box.normal)
                    parts.append(Hinges.equations(normal, box.total))
            case AffineSet() as affine:
                parts = [Hinges.equations(affine.matrix, affine.values)]
            case _:
                reason = "its solver takes L1, L2, TotalVariation, Simplex, Box and AffineSet"
                self._refuse_maps(f"penalty={self.penalty!r}", reason)
        return ridge, parts

    def _centre(self, data: Dataset, y: Floats) -> tuple[Floats, float]:
        loss = self._read_loss(data)
        # Subtracting a mean that outliers dominate would round the other rows away.
        if data.fit_intercept and isinstance(loss, residual_losses.Pinball):
            centre = loss.intercept(y)
            if loss.outlier_limit(y - centre) < math.inf:
                return y - centre, centre
        return data.centre_target(y)

    def _baseline_shares(
        self, data: Dataset, y: Data, k: int, degree: int = 2
    ) -> tuple[float, float]:
        return super()._baseline_shares(data, y, k, self._read_loss(data).degree)

    def _fit_targets(
        self, data: Dataset, targets: Sequence[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        loss, (term, specialist) = self._read_loss(data), self._read_term(data)
        if specialist is not None and not self._has_maps:
            return self._hand_over(specialist, data, targets, settings)
        if term.has_constraints or isinstance(term, Foreign) or self.alpha < 1e-100:
            data.require_no_underflow()
        guesses, solutions = self._guesses("coef_", len(targets), data.n_features), []
        solve = METHODS.get(self.solver, smoothed_descent.solve_smoothed)
        terms = self._mapped_terms(data, self.alpha) if self._has_maps else None
        for target, guess in zip(targets, guesses, strict=True):
            present = np.where(loss.weights > 0, target, 0.0)
            largest = np.abs(present).max() or 1.0
            # The quartic loss's slopes are cubes, and they get squared.
            if loss.degree == 4 and max(largest, 1 / largest) > np.cbrt(LARGEST):
                raise ValueError("Powers of y overflow or underflow in this loss. Rescale it.")
            # What overflows shows in the certificate, where it is reported once.
            with np.errstate(all="ignore"):
                if terms is None:
                    problem = CompositeProblem(
                        data.columns, present, loss, term, data.fit_intercept, self.solver == "auto"
                    )
                    solutions.append(solve(problem, problem.start(guess), settings))
                else:
                    solutions.append(
                        self._solve_mapped(data, present, loss, terms, guess, settings)
                    )
        return np.array([solution.x for solution in solutions]), solutions

    def _solve_mapped(
        self,
        data: Dataset,
        target: Floats,
        loss: residual_losses.ResidualLoss,
        terms: tuple[Floats, Hinges],
        guess: Floats | None,
        settings: Settings,
    ) -> Solution:
        if self.loss != "squared_error":
            if self.solver == "primal_dual":
                refuse(settings, f"loss={self.loss!r}", "it needs squared error")
            problem = ResidualProblem(target, data.columns, loss, data.fit_intercept, *terms)
            return solve_mapped(problem, guess, settings)
        squares = Squared(target, data.weights)
        smooth = SmoothProblem(None, data.columns, squares, data.fit_intercept, *terms)
        if self.solver == "primal_dual":
            return solve_by_sweeps(smooth, target, guess, settings)
        return solve_mapped(smooth, guess, settings)

    def _upgrade_format_1(self) -> None:
        """Other losses used to ignore `quantile`."""
        super()._upgrade_format_1()
        if self.loss != "quantile":
            self.quantile = CompositeCDRegressor.quantile

    def _hand_over(
        self,
        specialist: LinearRegressor,
        data: Dataset,
        targets: Sequence[Floats],
        settings: Settings,
    ) -> tuple[Floats, list[Solution]]:
        own = ("alpha", "loss", "penalty", "quantile", "constraints", "penalty_matrix")
        specialist.set_params(**{k: v for k, v in self.get_params(False).items() if k not in own})
        guesses = self._guesses("coef_", len(targets), data.n_features)
        if guesses[0] is not None:
            # Primal-dual sweeps cannot move the weight of an empty column that has no edges.
            specialist.coef_ = np.array(guesses) * (data.columns.squared_norms > 0)
        # Its coordinates may be groups of features.
        settings = replace(settings, sampling=specialist._settings(data).sampling)
        return specialist._fit_targets(data, targets, settings)
