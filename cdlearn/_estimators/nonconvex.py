"""Least squares with MCP or SCAD."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar

from .._data.dataset import Dataset
from .._input.parameters import check_option, check_real
from .._kernels.penalties.concave import Concave
from .._solvers.settings import Settings, refuse
from .._solvers.sweeps.methods import OPTIONS
from .._types import Data
from .docstrings import public
from .fields import with_fields
from .penalised import PenalisedRegressor, read_penalty_weights

# Each penalty's default concavity, and the value that a concavity must exceed.
CONCAVITIES = {"mcp": (3.0, 1), "scad": (3.7, 2)}


@public
@with_fields
class NonconvexCDRegressor(PenalisedRegressor):
    """Sparse least squares that does not shrink its large coefficients: MCP or SCAD.

    With r = y - Xw - b, it seeks a minimum of::

        |r|**2 / (2 * n_samples) + sum(p_j * pen(|w_j|))

    pen rises with slope alpha, like the Lasso's, and is level from ``concavity * alpha``.
    Standardise X first: that point is in the units of the coefficients.

    The problem is not convex, so **the global minimum is not guaranteed** and there is no
    duality gap. The fit follows a path from the empty model down to alpha, or starts from the
    last model under `warm_start`, and ends within `tol` of a stationary point. Under "auto"
    and "plain", with single draws and no relaxation, that point is also a global minimum
    along each coordinate.

    Parameters
    ----------
    alpha : float, default=1.0
        The strength of the penalty. Zero gives least squares.
    penalty : {"mcp", "scad"}, default="mcp"
        The slope of MCP falls from the start, and that of SCAD from |w| = alpha.
    concavity : float, default=None
        Above 1 for MCP and above 2 for SCAD; None takes 3 and 3.7. The larger it is, the
        closer the penalty is to the Lasso's.
    penalty_weights : array-like of shape (n_features,), default=None
        The non-negative p_j, used as given; a zero leaves a feature unpenalised.
    solver : {"auto", "plain", "psca"}, default="auto"
        "plain" minimises each coordinate exactly, and "auto" does so inside working sets, with
        extrapolation and Newton steps. "psca" linearises the concave part of the penalty.
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    %(common_attributes)s

    Examples
    --------
    >>> from cdlearn import NonconvexCDRegressor
    >>> NonconvexCDRegressor(alpha=0.1).fit([[0], [1], [2]], [0, 1, 2]).coef_.round(2)
    array([1.])
    """

    _solvers: ClassVar[Mapping[str, Collection[str]]] = {
        name: OPTIONS[name] for name in ("auto", "plain", "psca")
    }
    _unsuited = "it is proved only for convex problems"

    alpha: float = 1.0
    _: KW_ONLY
    penalty: str = "mcp"
    concavity: float | None = None
    penalty_weights: Data = None

    def _settings(self, data: Dataset) -> Settings:
        settings = super()._settings(data)
        if (settings.relaxation or 1) > 1 and self.solver != "psca":
            refuse(settings, "relaxation above 1", "on a nonconvex penalty such steps can cycle")
        return settings

    def _penalty(self, data: Dataset, alpha: Any) -> Concave:
        default, least = CONCAVITIES[check_option(self.penalty, "penalty", CONCAVITIES)]
        concavity = default if self.concavity is None else self.concavity
        concavity = check_real(concavity, "concavity", least, strict=True)
        alpha, weights = read_penalty_weights(data, alpha, self.penalty_weights)
        if alpha and not (alpha > 1e-140 and concavity * alpha < 1e140):
            raise ValueError("The square of alpha, times concavity, would overflow or underflow.")
        norms = data.columns.norms if self._minimises_each_coordinate(data) else None
        penalty = Concave(self.penalty == "scad", concavity, data.n_samples * weights, norms)
        penalty.strength = alpha
        return penalty

    def _minimises_each_coordinate(self, data: Dataset) -> bool:
        settings = self._settings(data)
        is_alone = settings.is_serial and str(settings.sampling) != "independent"
        is_damped = settings.relaxation not in (None, 1) or settings.step_rule in ("max", "full")
        return is_alone and not is_damped and self.solver != "psca"
