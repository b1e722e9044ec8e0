"""Linear systems."""

from __future__ import annotations

import math
import sys
import time
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.docstrings import public
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._input.gate import read_targets, read_training_data
from .._input.parameters import check_verbose
from .._kernels.data.scans import inner
from .._solvers.certificate import Certificate
from .._solvers.least_squares.conjugate_sweeps import choose_for_rows
from .._solvers.least_squares.kaczmarz import project_once
from .._solvers.least_squares.linear_system import LinearSystem
from .._solvers.least_squares.problem import mean_weight
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import EPSILON, Data, Floats
from .row_regressor import RowRegressor


@public
@with_fields
class KaczmarzRegressor(RowRegressor):
    """The least-squares solution of smallest norm, by projections onto the equations.

    With r = y - Xw - b and sample weights s, it finds the shortest w that minimises::

        sum(s * r**2)

    The system may be tall, wide, inconsistent or rank-deficient. The coordinates are the
    samples, so X is best given as CSR or in C order. There is no duality gap: `tol` bounds
    `stationarity_`, the smaller of |r| / |y| and the cosines between r and the features.

    Parameters
    ----------
    %(solver)s
        "plain" is Kaczmarz's method, with mini-batches and over-relaxation if asked for. Once
        their errors stop falling, all these add the column sweeps of the extended method.
        "auto" finishes with conjugate gradients, and solves a small system directly. If any
        setting of the sweeps is given, they precondition conjugate gradients, and a direct
        solve follows only where those fail.
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    %(common_attributes)s

    Examples
    --------
    >>> from cdlearn import KaczmarzRegressor
    >>> KaczmarzRegressor(fit_intercept=False).fit([[1], [2]], [0, 2]).coef_.round(2)
    array([0.8])
    """

    def _fit_targets(
        self, data: Dataset, targets: list[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        # A start from coef_ could leave the new row space, and then the norm would be wrong.
        guesses = self._guesses("_duals", len(targets), data.n_samples)
        fits = self._solve_systems(data, targets, guesses, settings)
        has_duals = all(fit.dual is not None for fit in fits)
        duals = np.array([fit.dual for fit in fits]) if has_duals else None
        self._restart_batches(duals, data.offset, _weight_of(data))
        return np.array([fit.solution.x for fit in fits]), [fit.solution for fit in fits]

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        from .dask_fit import DaskFit

        fit = DaskFit(self, *inputs, has_sweeps=False)
        self._restart_batches(None, fit.data.offset, fit.data.n_samples * fit.summary.mean_weight)
        return fit.ridge(0.0)

    def _restart_batches(self, duals: Floats | None, mean_row: Floats, weight: float) -> None:
        """Keep what a warm start or `partial_fit` goes on from."""
        self._duals, self._mean_row = duals, mean_row
        self._total_weight, self._n_batches = weight, 0

    def partial_fit(self, X: Data, y: Data, sample_weight: Data = None) -> KaczmarzRegressor:
        """Make one epoch of projections onto these rows, from the present model.

        Repeated over the batches of a consistent system, it converges to a solution. On noisy
        data it hovers about one, the closer the smaller `relaxation` is. There is no
        certificate and no warning, and `objective_` is that of this batch alone.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array-like of shape (n_samples,), default=None
            Rows of weight zero are skipped. Other weights enter the running means only, since
            a projection does not depend on its equation's scale.

        Returns
        -------
        self
        """
        started = time.perf_counter()
        with self._all_or_nothing():
            self._check_solver()
            is_first = not hasattr(self, "coef_")
            data = read_training_data(self, X, y, sample_weight, by_columns=False, reset=is_first)
            solutions = self._fit_batch(data, read_targets(self, y, data.n_samples), is_first)
        self._report(solutions, data, started)
        if check_verbose(self.verbose):
            print(f"batch {self._n_batches}: objective {self.objective_:.6g}", file=sys.stderr)
        # The one epoch was the cap, and no test was made that could pass or warn.
        self.stop_reason_ = "max_iter"
        return self

    def _fit_batch(self, data: Dataset, y: Floats, is_first: bool) -> list[Solution]:
        data.require_no_underflow()
        columns = np.ascontiguousarray(y.reshape(len(y), -1).T)
        if is_first:
            self._restart_batches(None, data.offset, 0.0)
            coefs, intercepts = np.zeros((len(columns), data.n_features)), np.zeros(len(columns))
        else:
            coefs, intercepts = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        if len(coefs) != len(columns):
            raise ValueError(f"y has {len(columns)} targets, but earlier data had {len(coefs)}.")

        settings = self._settings(data)
        settings = replace(settings, seed=settings.seed + self._n_batches)
        choices = choose_for_rows(settings, data)
        targets, means = zip(*map(data.centre_target, columns), strict=True)
        problems = [LinearSystem(data, target) for target in targets]
        earlier_means = intercepts + np.einsum("tj,j->t", coefs, self._mean_row)
        coefs = project_once(problems, coefs, settings, choices)
        intercepts = np.zeros(len(coefs))
        if data.fit_intercept:
            rise = np.array(means) - earlier_means
            intercepts = earlier_means + self._join_means(data, coefs, rise, choices.relaxation)
            intercepts -= np.einsum("tj,j->t", coefs, self._mean_row)
        self._total_weight += _weight_of(data)
        self._duals, self._n_batches = None, self._n_batches + 1
        self._set_model(coefs, intercepts, y.ndim)

        solutions, methods = [], ("sweeps" if self.solver == "auto" else self.solver,)
        for coef, intercept, column in zip(coefs, intercepts, columns, strict=True):
            errors = column - data.columns.combine(coef) - inner(data.offset, coef) - intercept
            objective = mean_weight(data) * problems[0].squares(errors)
            history = np.array([[1, time.perf_counter(), objective, math.nan]])
            certificate = Certificate(objective, math.nan, math.nan)
            solutions.append(Solution(coef, certificate, "callback", 1, history, choices, methods))
        return solutions

    def _join_means(self, data: Dataset, coefs: Floats, rise: Floats, relaxation: float) -> Floats:
        """Project onto the one equation that centring took from the batch: that of its mean.

        It says that w explains the `rise` from the earlier mean of y to the batch's. Updates
        `coefs` and the mean row, and returns how far the mean of y moves.
        """
        shift = data.offset - self._mean_row
        # Where two means agree but for rounding, their difference is no equation.
        shift[np.abs(shift) <= 1e3 * EPSILON * (np.abs(data.offset) + data.columns.norms)] = 0
        if (norm := inner(shift, shift)) > 0:
            coefs += np.outer(
                relaxation * (rise - np.einsum("tj,j->t", coefs, shift)) / norm, shift
            )
        share = _weight_of(data) / (self._total_weight + _weight_of(data))
        self._mean_row = self._mean_row + share * (data.offset - self._mean_row)
        return share * rise


def _weight_of(data: Dataset) -> float:
    return data.n_samples * mean_weight(data)
