"""`lasso_path` and `enet_path`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .. import ParallelCDMultiTaskLasso
from .._adapters.deprecations import warn_of_deprecations
from .._adapters.docstrings import public
from .._adapters.translation import (
    check_precompute,
    float_type,
    grid_end,
    iterations,
    require_numeric_columns,
    solver_parameters,
)
from .._base.bases import BaseEstimator
from .._input.containers import as_array, as_floats
from .._input.gate import read_sample_weight, read_targets, read_test_data, refuse_dask
from .._types import Data

# What may be given as `**params`, with the defaults.
EXTRAS = {
    "tol": 1e-4,
    "max_iter": 1000,
    "selection": "cyclic",
    "random_state": None,
    "sample_weight": None,
    "do_screening": True,
    "early_stopping": True,
}


@dataclass
class _Limits(BaseEstimator):
    """Stands for the function in messages, which give a class's name and limits."""

    tol: float
    max_iter: int


_Limits.__name__ = "enet_path"


@public()
def lasso_path(
    X: Data,
    y: Data,
    *,
    eps: float = 1e-3,
    n_alphas: Any = "deprecated",
    alphas: Data = "warn",
    precompute: Any = "auto",
    Xy: Data = None,
    copy_X: bool = True,
    coef_init: Data = None,
    verbose: int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    **params: Any,
) -> tuple[Any, ...]:
    """scikit-learn's ``lasso_path``: `enet_path` with ``l1_ratio=1``, and with its results.

    %(parameters)s
    """
    arguments = dict(locals())
    del arguments["params"]
    return enet_path(l1_ratio=1.0, **arguments, **params)


@public()
def enet_path(
    X: Data,
    y: Data,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: Any = "deprecated",
    alphas: Data = "warn",
    precompute: Any = "auto",
    Xy: Data = None,
    copy_X: bool = True,
    coef_init: Data = None,
    verbose: int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    **params: Any,
) -> tuple[Any, ...]:
    """scikit-learn's ``enet_path``, with no intercept. The default is 100 alphas.

    %(parameters)s

    Returns
    -------
    alphas : ndarray of shape (n_alphas,)
    coefs : ndarray of shape (n_features, n_alphas) or (n_targets, n_features, n_alphas)
    dual_gaps : ndarray of shape (n_alphas,)
    n_iters : list of int
        Only if `return_n_iter`.
    """
    # `Lasso.path` is this function, and a single fit should not load the searches.
    from .._selection.paths import path_arrays

    if unknown := sorted(params.keys() - EXTRAS.keys()):
        raise ValueError(f"Unexpected parameters in params: {unknown}. It takes {list(EXTRAS)}.")
    check_precompute(precompute, may_be_auto=True)
    given = {**EXTRAS, **params, "verbose": verbose, "copy_X": copy_X, "check_input": check_input}
    warn_of_deprecations({"alphas": alphas} if n_alphas == "deprecated" else {"n_alphas": n_alphas})
    if alphas is None or (isinstance(alphas, str) and alphas == "warn"):
        alphas = 100 if n_alphas == "deprecated" else n_alphas
    refuse_dask(X, y)
    require_numeric_columns(X)
    y = y.toarray() if sparse.issparse(y) else as_array(y, "y")
    is_coupled = y.ndim == 2 and y.shape[1] > 1
    if is_coupled and positive:
        raise ValueError(
            "positive=True is not allowed for multi-output paths, whose targets are coupled."
        )
    path: Any = _coupled_path if is_coupled else partial(path_arrays, positive=positive)
    grid, coefs, gaps, *n_epochs = path(
        X,
        y,
        l1_ratio=l1_ratio,
        eps=eps if is_coupled else grid_end(eps, alphas),
        alphas=alphas,
        coef_init=coef_init,
        return_n_iter=return_n_iter,
        fit_intercept=False,
        sample_weight=given["sample_weight"],
        drop_in=_Limits(given["tol"], given["max_iter"]),
        **solver_parameters(given),
    )
    n_iters = [[iterations(n, given["max_iter"]) for n in counts] for counts in n_epochs]
    return grid, coefs.astype(float_type(X), copy=False), gaps, *n_iters


def _coupled_path(
    X: Data,
    y: Data,
    eps: float,
    alphas: Data,
    coef_init: Data,
    return_n_iter: bool,
    sample_weight: Data,
    drop_in: Any,
    **parameters: Any,
) -> tuple[Any, ...]:
    """The multi-task model at each alpha, started from the one before."""
    from .._selection.grids import read_alphas

    model = ParallelCDMultiTaskLasso(warm_start=True, **parameters)
    model._drop_in = drop_in

    def strongest() -> float:
        if model.l1_ratio == 0:
            raise ValueError(
                "At l1_ratio=0 no alpha empties the model. Give the alphas as an array."
            )
        matrix = read_test_data(model, as_floats(X, "X", model))
        targets = read_targets(model, y, matrix.shape[0])
        weights = read_sample_weight(sample_weight, len(targets))
        shares = 1 / len(targets) if weights is None else weights[:, None] / weights.sum()
        return np.linalg.norm(matrix.T @ (shares * targets), axis=1).max() / model.l1_ratio

    grid, points = read_alphas(alphas, eps, strongest), []
    if coef_init is not None:
        model.coef_ = as_array(coef_init, "coef_init")
    for alpha in grid.tolist():
        model.set_params(alpha=alpha).fit(X, y, sample_weight)
        points.append((model.coef_, model.dual_gap_, model.n_iter_))
    coefs, gaps, n_epochs = zip(*points, strict=True)
    return (grid, np.stack(coefs, axis=-1), np.array(gaps), n_epochs)[: 3 + return_n_iter]
