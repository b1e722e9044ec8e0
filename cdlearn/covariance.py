"""Sparse inverse covariance, with scikit-learn's names and signatures."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from sklearn.covariance import EmpiricalCovariance
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv

from ._adapters.names import explain_missing
from ._adapters.translation import check_alphas
from ._base.fields import with_fields
from ._base.saving import SavedEstimator
from ._data.source import DEFAULT_CACHE_BYTES
from ._input.covariances import (
    column_means,
    empirical_covariance,
    read_precomputed,
    read_variables,
    require_variance,
)
from ._input.feature_names import check_features
from ._input.parameters import (
    check_flag,
    check_integer,
    check_n_jobs,
    check_option,
    check_real,
    check_verbose,
)
from ._input.threads import count_threads
from ._selection.routing import for_splitter, splitter_routing
from ._solvers.graphical import Network, largest_covariance, log_likelihood, solve
from ._solvers.pool import run_tasks
from ._types import EPSILON, Data, Floats, Self

__all__ = ["GraphicalLasso", "GraphicalLassoCV"]

# As in scikit-learn, a grid spans this factor.
SPAN = 100
CURES = {
    "max_iter": "Raise max_iter, or alpha.",
    "stalled": "The covariance is too nearly singular: raise alpha, or standardise the columns.",
}


@with_fields
class _GraphicalModel(SavedEstimator, EmpiricalCovariance):
    _: KW_ONLY
    tol: float = 1e-4
    enet_tol: float = 1e-4
    max_iter: int = 100
    mode: str = "cd"
    verbose: int = False
    eps: float = EPSILON
    assume_centered: bool = False

    store_precision = True

    def _read(self, X: Data) -> Floats:
        for name in "tol", "enet_tol", "eps":
            check_real(getattr(self, name), name)
        check_integer(self.max_iter, "max_iter", 0)
        check_option(self.mode, "mode", ("cd", "lars"))
        check_verbose(self.verbose)
        check_flag(self.assume_centered, "assume_centered")
        values = read_variables(self, X)
        check_features(self, X if hasattr(X, "shape") else values, reset=True)
        return values

    def _covariance_of(self, X: Floats) -> Floats:
        """It sets `location_` too."""
        S = require_variance(self, empirical_covariance(X, self.assume_centered))
        self.location_ = np.zeros(len(S)) if self.assume_centered else column_means(X)
        return S

    def _solve(self, S: Floats, alpha: float, n_jobs: int | None) -> Self:
        network = solve(S, alpha, self.tol, self.max_iter, count_threads(n_jobs, S.size))
        self.covariance_, self.precision_ = network.covariance, network.precision
        # scikit-learn's costs have a constant that makes them likelihoods.
        constant = 2 * len(S) * np.log(2 * np.pi)
        self.costs_ = [(objective + constant, gap) for objective, gap in network.costs.tolist()]
        self.n_iter_, self.dual_gap_ = len(self.costs_), self.costs_[-1][1]
        if self.verbose:
            print(f"{type(self).__name__}: gap {self.dual_gap_:.2g} in {self.n_iter_} iterations")
        if cure := CURES.get(network.stop_reason):
            warnings.warn(
                f"{type(self).__name__} stopped with a duality gap of {self.dual_gap_:.2g}, where "
                f"tol={self.tol:g} and max_iter={self.max_iter}. {cure}",
                ConvergenceWarning,
                stacklevel=3,
            )
        return self


@with_fields
class GraphicalLasso(_GraphicalModel):
    """A sparse precision matrix, whose zeros are the pairs that are conditionally independent.

    With the empirical covariance S, it minimises
    ``-log det(P) + sum(S * P) + alpha * sum(|P[i, j]| for i != j)``. S may be singular.

    Parameters
    ----------
    alpha : float, default=0.01
        The strength of the penalty, in the units of a covariance.
    covariance : "precomputed", default=None
        If "precomputed", X is the covariance matrix.
    tol : float, default=1e-4
        Stop once `dual_gap_` is this small, or down to rounding.
    enet_tol : float, default=1e-4
        Checked, and has no effect on the model.
    max_iter : int, default=100
        The most iterations. Each is up to 20 sweeps over the variables, or `max_iter` if fewer.
    mode : {"cd", "lars"}, default="cd"
        Checked, and has no effect on the model.
    verbose : bool, default=False
        Whether to print how the fit ended.
    eps : float, default=2.2e-16
        Checked, and has no effect on the model.
    assume_centered : bool, default=False
        Whether to take the mean to be zero.

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        Both are positive definite. At the optimum they are each other's inverses.
    dual_gap_ : float
        A bound on how far the objective at `precision_` is above the minimum.
    costs_ : list of (float, float)
        After each iteration: the objective plus ``2 * n_features * log(2 * pi)``, and the gap.
    n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from cdlearn.covariance import GraphicalLasso
    >>> S = [[1, 0.6, 0.1], [0.6, 1, 0.1], [0.1, 0.1, 1]]
    >>> GraphicalLasso(0.2, covariance="precomputed").fit(S).covariance_.round(2)
    array([[1. , 0.4, 0. ],
           [0.4, 1. , 0. ],
           [0. , 0. , 1. ]])
    """

    alpha: float = 0.01
    _: KW_ONLY
    covariance: str | None = None

    def fit(self, X: Data, y: Data = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or the covariance matrix
        y : ignored

        Returns
        -------
        self
        """
        alpha, values = check_real(self.alpha, "alpha"), self._read(X)
        if self.covariance is None:
            return self._solve(self._covariance_of(values), alpha, None)
        check_option(self.covariance, "covariance", ("precomputed",))
        S = require_variance(self, read_precomputed(values))
        self.location_ = np.zeros(len(S))
        return self._solve(S, alpha, None)


class _Fold(NamedTuple):
    """The covariances of the training and the held-out rows, and the difference of their means."""

    training: Floats
    held_out: Floats
    shift: Floats

    @classmethod
    def of(cls, X: Floats, split: Data, assume_centered: bool) -> _Fold:
        first, second = (X[rows] for rows in split)
        S, held_out = (empirical_covariance(rows, assume_centered) for rows in (first, second))
        shift = (column_means(second) - column_means(first)) * (not assume_centered)
        if len(second) == 1 and not assume_centered:
            # About its own mean a single row is zero, which would favour the least alpha.
            held_out, shift = np.outer(shift, shift), np.zeros_like(shift)
        # A variable that is constant in the training rows says nothing of alpha.
        block = np.ix_(varying := S.diagonal() > 0, varying)
        return cls(S[block], held_out[block], shift[varying])


@with_fields
class GraphicalLassoCV(_GraphicalModel):
    """`GraphicalLasso`, with the alpha that gives held-out rows the highest likelihood.

    Parameters
    ----------
    alphas : int or array-like, default=4
        The size of each of the grids, or the values.
    n_refinements : int, default=4
        How many grids to try, each around the best value so far. Given values are one grid.
    cv : int, splitter or iterable, default=None
        None is five folds, in the order of the rows.
    n_jobs : int, default=None
        Threads for the folds. None takes the cores that the process may use.
    tol, enet_tol, max_iter, mode, verbose, eps, assume_centered
        As in `GraphicalLasso`.

    Attributes
    ----------
    alpha_ : float
        All the attributes of `GraphicalLasso` are those at this value.
    cv_results_ : dict of ndarray
        "alphas", falling and ending with the zero of no penalty; and for each of them
        "split0_test_score" and so on, "mean_test_score" and "std_test_score". A score is
        minus infinity where alpha is too small for a fold's singular covariance.
    """

    _: KW_ONLY
    alphas: Data = 4
    n_refinements: int = 4
    cv: Any = None
    n_jobs: int | None = None

    def fit(self, X: Data, y: Data = None, **params: Any) -> Self:
        """Choose alpha, and fit with it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like, default=None
            Only the splitter sees it.
        **params
            `groups`; or under metadata routing, what the splitter requests.

        Returns
        -------
        self
        """
        n_jobs, values = check_n_jobs(self.n_jobs), self._read(X)
        S, arguments = self._covariance_of(values), for_splitter(self, y, None, params)
        folds = list(check_cv(self.cv).split(values, y, **arguments))
        if not folds or any(len(train) < 2 or not len(test) for train, test in folds):
            raise ValueError("cv must give folds with two or more training rows and a test row.")
        n_workers = min(count_threads(n_jobs, S.size * len(folds)), len(folds))

        # The folds' covariances are kept from one grid to the next, if they fit the cache.
        @lru_cache(len(folds) if 2 * len(folds) * S.nbytes <= DEFAULT_CACHE_BYTES else 0)
        def fold(k: int) -> _Fold:
            return _Fold.of(values, folds[k], self.assume_centered)

        def score(grid: Floats) -> Floats:
            table = np.full((len(folds), len(grid)), -np.inf)
            tasks = [self._score_fold(partial(fold, k), grid, row) for k, row in enumerate(table)]
            run_tasks(tasks, n_workers)
            return table.T

        scores: dict[float, Floats] = {}
        tried: list[float] = []
        for grid in self._grids(largest_covariance(S) or 1.0, scores):
            tried += grid.tolist()
            scores |= zip(grid.tolist(), score(grid), strict=True)
        alphas, best = _ranked(scores)
        self.alpha_ = alphas[best]
        # As in scikit-learn, an alpha that two grids share has a row for each.
        tried.sort(reverse=True)
        table = np.array([*(scores[alpha] for alpha in tried), *score(np.zeros(1))])
        with np.errstate(invalid="ignore"):
            self.cv_results_ = {
                "alphas": np.array([*tried, 0]),
                **{f"split{k}_test_score": column for k, column in enumerate(table.T)},
                "mean_test_score": table.mean(axis=1),
                "std_test_score": table.std(axis=1),
            }
        return self._solve(S, self.alpha_, n_jobs)

    def _grids(self, top: float, scores: dict[float, Floats]) -> Iterator[Floats]:
        """Falling values. The caller adds each grid's `scores` before it asks for the next."""
        n_grids = check_integer(self.n_refinements, "n_refinements", 1)
        if np.ndim(self.alphas):
            check_alphas(self.alphas, may_be_zero=False)
            given = {check_real(alpha, "alphas", strict=True) for alpha in np.ravel(self.alphas)}
            if not given:
                raise ValueError("alphas is empty.")
            yield np.array(sorted(given, reverse=True))
            return
        count = check_integer(self.alphas, "alphas", 2)
        yield np.geomspace(top, top / SPAN, count)
        for _ in range(n_grids - 1):
            alphas, best = _ranked(scores)
            if best == len(alphas) - 1:
                ends = alphas[best], alphas[best] / SPAN
            else:
                ends = alphas[max(best - 1, 0)], alphas[best + 1]
            yield np.geomspace(*ends, count + 2)[1:-1]

    def _score_fold(self, fold: Callable[[], _Fold], grid: Floats, row: Floats) -> Iterator[None]:
        """Fill in the held-out likelihoods, with each fit started from the one before."""
        S, held_out, shift = fold()
        network: Network | None = None
        for k, alpha in enumerate(grid):
            try:
                network = solve(S, alpha, self.tol, self.max_iter, 1, network)
            except np.linalg.LinAlgError:
                return
            row[k] = log_likelihood(held_out, network.precision)
            if alpha == 0:
                # In scikit-learn this score alone is about the mean of the training rows.
                row[k] -= shift @ network.precision @ shift / 2
            yield

    get_metadata_routing = splitter_routing


def _ranked(scores: dict[float, Floats]) -> tuple[list[float], int]:
    """The alphas in falling order, and the place of the best: the last of equals, if finite."""
    alphas = sorted(scores, reverse=True)
    means = np.array([scores[alpha].mean() for alpha in alphas])
    return alphas, int(np.flatnonzero(means == means.max())[-1]) if means.max() > -np.inf else 0


# Hidden from type checkers, which would then accept any name.
if not TYPE_CHECKING:
    __getattr__ = explain_missing(__name__)
