"""Least squares with MCP or SCAD."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import numpy as np

from .._data.dataset import Dataset
from .._input.parameters import check_option, check_real
from .._kernels.penalties.concave import Concave
from .._solvers.glm.homotopy import solve_along_path
from .._solvers.glm.least_squares import PenalisedLeastSquares
from .._solvers.glm.nonconvex import ConcaveLeastSquares
from .._solvers.glm.working_sets import solve_with_working_sets
from .._solvers.monitor import Solution
from .._solvers.settings import Settings, refuse
from .._solvers.sweeps.methods import OPTIONS
from .._solvers.sweeps.plain import solve_plain
from .._types import Data, Floats
from .base import LinearRegressor
from .docstrings import public
from .lasso import elastic_net_penalty

# Each penalty's default concavity, and the value that a concavity must exceed.
CONCAVITIES = {"mcp": (3.0, 1), "scad": (3.7, 2)}


@public
class NonconvexCDRegressor(LinearRegressor):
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

    alpha: float
    penalty: str
    concavity: float | None
    penalty_weights: Data

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        penalty: str = "mcp",
        concavity: float | None = None,
        penalty_weights: Data = None,
        fit_intercept: bool = True,
        solver: str = "auto",
        sampling: Data = "auto",
        batch_size: int | str = "auto",
        step_rule: str = "auto",
        relaxation: float | str = "auto",
        monotone: bool = False,
        solver_options: dict[str, Any] | None = None,
        tol: float = 1e-4,
        max_iter: int = 100_000,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    def _problems(
        self, data: Dataset, targets: list[Floats], alpha: float, is_exact: bool
    ) -> list[PenalisedLeastSquares]:
        default, least = CONCAVITIES[check_option(self.penalty, "penalty", CONCAVITIES)]
        concavity = default if self.concavity is None else self.concavity
        concavity = check_real(concavity, "concavity", least, strict=True)
        lasso = elastic_net_penalty(data, alpha, 1.0, self.penalty_weights)
        alpha = float(alpha)
        if alpha == 0 or not lasso.weights.any():
            return [PenalisedLeastSquares(data.columns, lasso, target) for target in targets]
        if not (alpha > 1e-140 and concavity * alpha < 1e140):
            raise ValueError("The square of alpha, times concavity, would overflow or underflow.")
        bend = alpha if self.penalty == "scad" else 0.0
        penalty = Concave(alpha, bend, concavity * alpha, data.n_samples * lasso.weights)
        return [ConcaveLeastSquares(data.columns, penalty, y, is_exact) for y in targets]

    def _emptying_alpha(self, data: Dataset, pull: Floats) -> float:
        """The smallest alpha that holds the penalised coefficients at zero against this pull."""
        [problem] = self._problems(data, [pull], 1.0, is_exact=True)
        if not isinstance(problem, ConcaveLeastSquares):
            return 0.0
        # At the threshold itself a jump ties with staying, so leave room for rounding.
        return problem.penalty.strongest_pull(pull, data.columns.norms, True) * (1 + 1e-12)

    def _fit_targets(
        self, data: Dataset, targets: list[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        if (settings.relaxation or 1) > 1 and self.solver != "psca":
            refuse(settings, "relaxation above 1", "on a nonconvex penalty such steps can cycle")
        is_alone = settings.is_serial and str(settings.sampling) != "independent"
        has_full_steps = settings.relaxation in (None, 1) and settings.step_rule not in (
            "max",
            "full",
        )
        problems = self._problems(
            data, targets, self.alpha, is_alone and has_full_steps and self.solver != "psca"
        )
        solve = solve_with_working_sets if self.solver == "auto" else solve_plain
        guesses = self._guesses("coef_", len(targets), data.n_features)
        solutions = [
            solve_along_path(problem, guess, settings, solve)
            if isinstance(problem, ConcaveLeastSquares)
            else solve(problem, problem.start(guess), settings)
            for problem, guess in zip(problems, guesses, strict=True)
        ]
        return np.array([solution.x for solution in solutions]), solutions
