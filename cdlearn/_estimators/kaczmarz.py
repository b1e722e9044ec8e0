"""Linear systems."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._base.docstrings import public
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._input.gate import read_targets, read_training_data
from .._input.parameters import check_verbose
from .._solvers.certificate import Certificate
from .._solvers.least_squares.conjugate_sweeps import choose_for_rows
from .._solvers.least_squares.problem import mean_weight
from .._solvers.least_squares.streams import MOST_FACTORED, Batch
from .._solvers.monitor import Solution
from .._solvers.settings import Choices, Settings
from .._types import Data, Floats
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
    Nearly collinear features can hide much behind small cosines, so the fit then goes further.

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

    # The duals are for a warm start.
    # What `partial_fit` goes on from: a factor of all rows; or the latest iterates and their
    # averages, and by how much the averages' mean squared error on new batches has been lower.
    _duals = _factor = _iterates = cast("Floats | None", None)
    _average_lead = cast("Floats | float", 0.0)

    def _fit_targets(
        self, data: Dataset, targets: Sequence[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        # A start from coef_ could leave the new row space, and then the norm would be wrong.
        guesses = self._guesses("_duals", len(targets), data.n_samples)
        fits = self._solve_systems(data, list(targets), list(guesses), settings)
        solutions = [fit.solution for fit in fits]
        self._restart_batches(solutions, data, data.n_samples * mean_weight(data))
        if all(fit.dual is not None for fit in fits):
            self._duals = np.array([fit.dual for fit in fits])
        return np.array([solution.x for solution in solutions]), solutions

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        from .dask_fit import DaskFit

        fit = DaskFit(self, *inputs, has_sweeps=False)
        solutions, data = fit.ridge(0.0)
        self._restart_batches(solutions, fit.data, fit.data.n_samples * fit.summary.mean_weight)
        return solutions, data

    def _restart_batches(self, solutions: list[Solution], data: Dataset, weight: float) -> None:
        """Let `partial_fit` go on from these solutions, for rows of this total weight."""
        self._duals, self._factor, self._iterates, self._average_lead = None, None, None, 0.0
        self._mean_row, self._total_weight, self._n_batches = data.offset, weight, 0
        if solutions and data.n_samples > data.n_features:
            # Projections would add about the noise's variance to the error of such a fit.
            self._average_lead = np.array([s.certificate.objective for s in solutions]) / weight

    def partial_fit(self, X: Data, y: Data, sample_weight: Data = None) -> KaczmarzRegressor:
        """Take in more rows, and move the model towards the least-squares fit of all so far.

        With default settings and at most 256 features, a stream that this method began keeps a
        triangular factor of its rows, and the model is exactly that fit. Otherwise each batch
        gets one epoch of projections. The model is then the latest iterate or, if noise makes
        that predict new batches worse, a running average of the iterates. Features in like units
        need the fewest passes. The first batch fixes the levels of a frame's categories, with
        those that its types declare but no row has. There is no certificate and no warning, and
        `objective_` is that of this batch alone.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array-like of shape (n_samples,), default=None
            Rows of weight zero are skipped. Under a named solver or a setting of the sweeps, other
            weights enter the running means only: a projection ignores its equation's scale.

        Returns
        -------
        self
        """
        started = time.perf_counter()
        with self._all_or_nothing():
            self._check_solver()
            is_first = not hasattr(self, "coef_")
            data = read_training_data(self, X, y, sample_weight, by_columns=False, is_batch=True)
            solutions = self._fit_batch(data, read_targets(self, y, data.n_samples), is_first)
        self._report(solutions, data, started)
        if check_verbose(self.verbose):
            print(f"batch {self._n_batches}: objective {self.objective_:.6g}", file=sys.stderr)
        # The one epoch was the cap, and no test was made that could pass or warn.
        self.stop_reason_ = "max_iter"
        return self

    def _fit_batch(self, data: Dataset, y: Floats, is_first: bool) -> list[Solution]:
        data.require_no_underflow()
        targets, p = np.ascontiguousarray(y.reshape(len(y), -1).T), data.n_features
        if is_first:
            self._restart_batches([], data, 0.0)
            coefs, intercepts = np.zeros((len(targets), p)), np.zeros(len(targets))
        else:
            coefs, intercepts = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        if len(coefs) != len(targets):
            raise ValueError(f"y has {len(targets)} targets, but earlier data had {len(coefs)}.")

        settings = self._settings(data)
        settings = replace(settings, seed=settings.seed + self._n_batches)
        choices = choose_for_rows(settings, data)
        means = intercepts + np.einsum("tj,j->t", coefs, self._mean_row)
        batch = Batch(data, targets, self._mean_row, means, self._total_weight)
        is_automatic = self.solver == "auto" and not settings.steers_sweeps
        if is_first and p <= min(MOST_FACTORED, data.columns.source.gram_capacity):
            self._factor = np.zeros((p + len(targets), p))
        if is_automatic and self._factor is not None:
            self._factor, method = batch.add_to(self._factor), "qr"
            coefs = batch.solve(self._factor, self._n_batches + 1)
        else:
            self._factor, method = None, "sweeps" if self.solver == "auto" else self.solver
            coefs = self._project(batch, coefs, settings, choices, may_damp=is_automatic)
        self._mean_row, self._total_weight = batch.mean_row, self._total_weight + batch.weight
        self._duals, self._n_batches = None, self._n_batches + 1
        self._set_model(coefs, batch.intercepts(coefs), y.ndim)

        solutions = []
        for coef, objective in zip(coefs, batch.weight * batch.mean_squares(coefs), strict=True):
            history = np.array([[1, time.perf_counter(), objective, math.nan]])
            certificate = Certificate(float(objective), math.nan, math.nan)
            solution = Solution(coef, certificate, "callback", 1, history, choices, (method,))
            solutions.append(solution)
        return solutions

    def _project(
        self, batch: Batch, coefs: Floats, settings: Settings, choices: Choices, may_damp: bool
    ) -> Floats:
        """The next iterates, or their averages where those have predicted new batches better."""
        latest, average = (coefs, coefs) if self._iterates is None else self._iterates
        lead, share = batch.mean_squares(latest) - batch.mean_squares(average), batch.recent_share
        self._average_lead = lead = (1 - share) * self._average_lead + share * lead
        is_noisy = lead > 0
        latest = batch.project(latest, may_damp * batch.dampings(is_noisy), settings, choices)
        average = average + share * (latest - average)
        self._iterates = np.array([latest, average])
        return np.where(is_noisy[:, None], average, latest)
