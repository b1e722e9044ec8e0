"""Least squares with MCP or SCAD."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY
from typing import ClassVar

from .._base.docstrings import public
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._input.parameters import check_option
from .._solvers.sweeps.methods import OPTIONS
from .._types import Data, Floats
from .penalised import PenalisedRegressor
from .penalty_parameters import CONCAVE, NONCONVEX_SOLVERS, PenaltyParameters


@public
@with_fields
class NonconvexCDRegressor(PenaltyParameters, PenalisedRegressor):
    """Sparse least squares that does not shrink its large coefficients: MCP or SCAD.

    With r = y - Xw - b, it seeks a minimum of::

        |r|**2 / (2 * n_samples) + sum(p_j * pen(|w_j|))

    pen rises with slope alpha, like the Lasso's, and is level from ``concavity * alpha``.
    Set `standardize`, or scale X: that point is in the units of the coefficients.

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
    %(penalty_weights)s
    %(standardize)s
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
        name: OPTIONS[name] for name in NONCONVEX_SOLVERS
    }
    _unsuited = "it is proved only for convex problems"

    alpha: float = 1.0
    _: KW_ONLY
    penalty: str = "mcp"
    concavity: float | None = None
    penalty_weights: Data = None
    standardize: bool = False

    @property
    def _is_concave(self) -> bool:
        return bool(check_option(self.penalty, "penalty", CONCAVE))

    def _jump_norms(self, data: Dataset) -> Floats | None:
        settings = self._settings(data)
        is_alone = settings.is_serial and str(settings.sampling) != "independent"
        is_damped = settings.relaxation not in (None, 1) or settings.step_rule in ("max", "full")
        is_exact = is_alone and not is_damped and self.solver != "psca"
        return self._columns(data).norms if is_exact else None
