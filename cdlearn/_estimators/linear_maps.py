"""The parameters `constraints` and `penalty_matrix`, and the term h(Mw) that they state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from .._base.estimator import LinearEstimator
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._input.linear_maps import read_constraints, read_matrix
from .._input.per_feature import feature_names
from .._solvers.glm.problem import Problem
from .._solvers.maps.hinges import Hinges
from .._solvers.maps.losses import SmoothProblem
from .._solvers.maps.newton import solve_mapped
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats
from .penalty_parameters import GeneralPenalty


@with_fields
class LinearMaps(LinearEstimator):
    """A model that takes both parameters. `docstrings.py` describes them."""

    _: KW_ONLY
    constraints: Any = None
    penalty_matrix: Data = None

    @property
    def _has_maps(self) -> bool:
        return self.constraints is not None or self.penalty_matrix is not None

    def _penalty_terms(self, data: Dataset, alpha: float) -> tuple[Floats, list[Hinges]]:
        """The penalty, scaled by n: each coefficient's ridge, and the rest."""
        raise NotImplementedError

    def _l1_matrix(self, data: Dataset) -> Any:
        if self.penalty_matrix is None:
            return sparse.identity(data.n_features, format="csr")
        names = feature_names(self, data)
        return read_matrix(self.penalty_matrix, "penalty_matrix", data.n_features, names)

    def _mapped_terms(self, data: Dataset, alpha: float) -> tuple[Floats, Hinges]:
        """The same, with the constraints."""
        ridge, parts = self._penalty_terms(data, alpha)
        data.require_no_underflow()
        names = feature_names(self, data)
        matrix, lower, upper = read_constraints(self.constraints, data.n_features, names)
        # To the solver, the coefficient of an offset's column is zero and not one.
        known = matrix @ self._with_offset_column(np.zeros(data.n_features))
        return ridge, Hinges.stack([Hinges.limits(matrix, lower - known, upper - known), *parts])

    def _refuse_maps(self, setting: str, reason: str) -> NoReturn:
        name = "penalty_matrix" if self.constraints is None else "constraints"
        raise ValueError(f"{name} cannot be combined with {setting}: {reason}.")


def has_maps(model: Any) -> bool:
    return isinstance(model, LinearMaps) and model._has_maps


class MappedPenalty(GeneralPenalty, LinearMaps):
    """The elastic net of a generalised linear model, with both parameters."""

    def _penalty_terms(self, data: Dataset, alpha: float) -> tuple[Floats, list[Hinges]]:
        if self._is_concave or self.groups is not None:
            setting = f"penalty={self.penalty!r}" if self._is_concave else "groups"
            self._refuse_maps(setting, "its solver takes only L1 and ridge terms")
        if self.prune:
            self._refuse_maps("prune above 0", "dropping coefficients would break their ties")
        penalty, layout = self._penalty(data, alpha), self._layout(data)
        matrix = self._l1_matrix(data)
        if self.penalty_matrix is not None:
            if self.l1_ratio == 0:
                raise ValueError("penalty_matrix is for the L1 term, which l1_ratio=0 leaves out.")
            if self._offset_index is not None and matrix[:, self._offset_index].nnz:
                raise ValueError("penalty_matrix must be zero in offset_column: it is not fitted.")
        held = np.zeros(data.n_features, bool) if layout.held is None else layout.held
        lower, upper = (np.where(held, 0, side) for side in penalty.box or (-np.inf, np.inf))
        # A row has its features' mean weight. A weight on each entry would spoil a difference.
        shares = abs(matrix) @ sparse.diags(1.0 * ~held)
        weights = shares @ layout.weights / (shares @ np.ones(len(held))).clip(np.finfo(float).tiny)
        if (scales := self._scales(data)) is not None:
            matrix = matrix @ sparse.diags(scales)
        return alpha * penalty.curvatures(), [
            Hinges.norm(matrix, alpha * penalty.l1 * weights),
            Hinges.limits(sparse.identity(len(held), format="csr"), lower, upper),
        ]

    def _mapped_solver(self, data: Dataset) -> Callable[..., Solution]:
        """What stands in for `_solve`."""
        terms = self._mapped_terms(data, self.alpha)

        def solve(problem: Problem, guess: Floats | None, settings: Settings) -> Solution:
            parts = problem.offset, problem.design, problem.loss, problem.has_intercept
            # What overflows shows in the certificate, where it is reported once.
            with np.errstate(all="ignore"):
                return solve_mapped(SmoothProblem(*parts, *terms), guess, settings)

        return solve

    def _unsuited_to_dask(self) -> str | None:
        return "constraints or penalty_matrix" if self._has_maps else super()._unsuited_to_dask()
