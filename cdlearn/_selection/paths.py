"""Models along a sequence of penalties, fitted to all the rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import is_classifier

from .._estimators.lasso import ParallelCDElasticNet
from .._input.containers import as_array
from .._input.gate import read_targets, refuse_dask
from .._input.label_matrices import is_label_matrix
from .._input.parameters import check_flag
from .._input.per_feature import in_order
from .._types import Data, Floats
from .following import Point, as_arrays, follow, read_for_path
from .grids import Grid, read_lasso_grid, read_values
from .routing import per_row_names
from .search import Course, Search, tuned_name
from .supports import limited_points, read_max_features

DOCUMENTATION = """Fit {model} for each of a falling sequence of alphas.

Each point solves the problem of `{cls}`, to the same `tol`. Work is carried
from one to the next, so a whole path costs a few single fits.

Parameters
----------
X : array-like or sparse matrix of shape (n_samples, n_features)
y : array-like of shape (n_samples,) or (n_samples, n_targets)
    Targets are fitted separately, on one grid. scikit-learn couples them.
{own}eps : float in (0, 1], default=None
    The last alpha of an automatic grid, over the first. None is 1e-3, or less if a feature's
    units or penalty weight would keep it out of the whole path.
alphas : int or array-like, default=100
    The size of a geometric grid that starts where the model is just empty, or the values.
coef_init : array-like of shape (n_features,) or (n_targets, n_features), default=None
    Where the first fit starts.
return_n_iter : bool, default=False
    Whether to return the epochs too.
sample_weight : array-like of shape (n_samples,), default=None
fit_intercept : bool, default=False
    Whether to fit intercepts, and return them.
positive, penalty_weights, solver, sampling, batch_size, step_rule, relaxation, monotone
    As in `{cls}`.
solver_options, tol, max_iter, warm_start, n_jobs, random_state, verbose
    Likewise. `max_iter` counts for each alpha, and `warm_start` must be False: there is no
    earlier fit, and `coef_init` gives a start.

Returns
-------
alphas : ndarray of shape (n_alphas,)
    In falling order.
coefs : ndarray of shape (n_features, n_alphas) or (n_targets, n_features, n_alphas)
dual_gaps : ndarray of shape (n_alphas,)
    Summed over the targets.
intercepts : ndarray of shape (n_alphas,) or (n_targets, n_alphas)
    Only if `fit_intercept`.
n_iters : list of int
    Only if `return_n_iter`.
"""
L1_RATIO = "l1_ratio : float in [0, 1], default=0.5\n    Zero needs explicit `alphas`.\n"


def fit_path(
    estimator: Any,
    X: Data,
    y: Data,
    *,
    values: Data = 30,
    max_features: int | None = None,
    **fit_params: Data,
) -> tuple[Floats, Floats, Floats]:
    """Fit a model at each of a sequence of alphas or Cs, each from the one before.

    Each point solves the problem that `fit` solves, to the same `tol`.

    Parameters
    ----------
    estimator : estimator
        Any of cdlearn's with an `alpha` or a `C` and no kernel, drop-ins too. It is left as it is.
    X, y
        As for its `fit`.
    values : int or array-like, default=30
        The values of `alpha` or `C`, or the size of a geometric grid over the range of `PathCV`'s.
        That starts where the model is just empty or nearly so.
    max_features : int, default=None
        The path ends before the first model that has more features. Each level of a category
        counts, and so does a feature that any one class or target uses.
    **fit_params
        `sample_weight`, and `offset` or `strata` for an estimator whose `fit` takes them.

    Returns
    -------
    values : ndarray of shape (n_values,)
        From the most regularised model to the least.
    coefs : ndarray of shape (n_features, n_values) or (n_outputs, n_features, n_values)
        With a first axis if there are several targets, or more than two classes.
    intercepts : ndarray of shape (n_values,) or (n_outputs, n_values)

    Examples
    --------
    >>> from cdlearn import ParallelCDLasso, fit_path
    >>> fit_path(ParallelCDLasso(), [[0], [2]], [0, 2], values=[1, 0.5, 0.25])[1].round(2)
    array([[0.  , 0.5 , 0.75]])
    """
    *_, grid, points = follow_path(estimator, X, y, values, max_features, fit_params)
    return grid, *as_arrays(points)


def follow_path(
    estimator: Any, X: Data, y: Data, values: Data, max_features: Any, fit_params: dict[str, Data]
) -> tuple[Any, str, Floats, list[Point]]:
    """A copy that has read the data, its parameter's name, the values, and the model at each."""
    name = tuned_name(estimator)
    if is_classifier(estimator) and is_label_matrix(y):
        raise ValueError("y is a label matrix. Fit a path to each of its columns.")
    given = {name: value for name, value in fit_params.items() if value is not None}
    known = ["sample_weight", *per_row_names(estimator.fit)]
    if unknown := sorted(given.keys() - known):
        raise ValueError(f"{type(estimator).__name__}.fit takes no {' or '.join(unknown)}.")
    refuse_dask(X, y, given.get("sample_weight"))
    grid, search = read_values(values, "values"), Search.of(estimator, X, y, **given)
    if not search.has_path:
        raise ValueError(
            f"{estimator!r} is a kernel model, so there is no coef_ to draw or follow. PathCV "
            "scores it along a path. DualCDSVM, DualCDSVR and DualCDRidge have coefficients with "
            "kernel='linear'."
        )
    limit = read_max_features(search.model, max_features)
    grid = np.sort(search.grid(grid).spanning() if isinstance(grid, int) else grid)
    grid = grid if search.grows_freer else grid[::-1].copy()
    course = Course(name, grid, search.data.n_threads, search.data.cache_bytes)
    points = [point for part in limited_points(search, course, limit) for point in part]
    return search.model, name, grid[: len(points)], points


def lasso_path(
    X: Data,
    y: Data,
    *,
    eps: float | None = None,
    alphas: Data = 100,
    coef_init: Data = None,
    return_n_iter: bool = False,
    sample_weight: Data = None,
    positive: bool = False,
    penalty_weights: Data = None,
    fit_intercept: bool = False,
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
) -> tuple:
    return path_arrays(l1_ratio=1.0, **locals())


def enet_path(
    X: Data,
    y: Data,
    *,
    l1_ratio: float = 0.5,
    eps: float | None = None,
    alphas: Data = 100,
    coef_init: Data = None,
    return_n_iter: bool = False,
    sample_weight: Data = None,
    positive: bool = False,
    penalty_weights: Data = None,
    fit_intercept: bool = False,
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
) -> tuple:
    return path_arrays(**locals())


lasso_path.__doc__ = DOCUMENTATION.format(model="the Lasso", cls="ParallelCDLasso", own="")
enet_path.__doc__ = DOCUMENTATION.format(
    model="the elastic net", cls="ParallelCDElasticNet", own=L1_RATIO
)
fit_path.__module__ = lasso_path.__module__ = enet_path.__module__ = "cdlearn"


def path_arrays(
    X: Data,
    y: Data,
    eps: float | None,
    alphas: Data,
    coef_init: Data,
    return_n_iter: bool,
    sample_weight: Data,
    drop_in: Any = None,
    **parameters: Any,
) -> tuple:
    """What `enet_path` returns. Messages give the name and the limits of any `drop_in`."""
    model = ParallelCDElasticNet(**parameters)
    model._drop_in = drop_in
    check_flag(return_n_iter, "return_n_iter")
    data = read_for_path(model, X, y, sample_weight)
    y = read_targets(model, y, data.n_samples)
    columns = y.reshape(len(y), -1).T
    grid = read_lasso_grid(model, data, y, alphas, eps)
    grid = grid.spanning() if isinstance(grid, Grid) else grid
    coef_init = in_order(coef_init, "coef_init", data.column_names, 0.0)
    starts = _read_starts(coef_init, len(columns), data.n_features)
    coefs = np.zeros((len(columns), data.n_features, len(grid)))
    gaps, intercepts, epochs = np.zeros((3, len(columns), len(grid)))
    for t, (column, start) in enumerate(zip(columns, starts, strict=True)):
        first = 0
        for [segment] in follow(model, data, column, grid, guesses=[start]):
            points, features, values = segment.nonzeros()
            coefs[t, features, first + points] = values
            span, problem = slice(first, first := first + len(segment)), segment.path.problem
            gaps[t, span], epochs[t, span] = segment.gaps, segment.points.n_epochs
            levels = segment.points.intercepts[:, 0]
            shifts = values * (data.offset[features] - problem.means[features])
            intercepts[t, span] = levels + problem.level - np.bincount(points, shifts, len(segment))
    which = slice(None) if y.ndim == 2 else 0
    result = [grid, coefs[which], gaps.sum(axis=0)]
    if data.fit_intercept:
        result.append(intercepts[which])
    if return_n_iter:
        result.append(epochs.max(axis=0).astype(int).tolist())
    return tuple(result)


def _read_starts(coef_init: Data, n_targets: int, n_features: int) -> list[Floats | None]:
    if coef_init is None:
        return [None] * n_targets
    starts = np.array(as_array(coef_init, "coef_init"), dtype=np.float64, ndmin=2)
    if starts.shape != (n_targets, n_features) or not np.isfinite(starts).all():
        raise ValueError(
            f"coef_init must hold {n_features} finite numbers for each of {n_targets} target(s); "
            f"got shape {np.shape(coef_init)}."
        )
    return list(starts)
