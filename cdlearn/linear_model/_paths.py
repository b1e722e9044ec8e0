"""`lasso_path` and `enet_path`."""

from __future__ import annotations

from typing import Any

from scipy import sparse

from .. import enet_path as native_path
from .._input.containers import as_array
from .._input.gate import refuse_dask
from .._types import Data
from ._docstrings import public
from ._translation import check_precompute, float_type, iterations, solver_parameters

# What may be given as `**params`, with the defaults.
EXTRAS = {
    "tol": 1e-4,
    "max_iter": 1000,
    "selection": "cyclic",
    "random_state": None,
    "sample_weight": None,
    "do_screening": True,
}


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
    if unknown := sorted(params.keys() - EXTRAS.keys()):
        raise ValueError(f"Unexpected parameters in params: {unknown}. It takes {list(EXTRAS)}.")
    check_precompute(precompute, may_be_auto=True)
    given = {**EXTRAS, **params, "verbose": verbose, "copy_X": copy_X, "check_input": check_input}
    if alphas is None or (isinstance(alphas, str) and alphas == "warn"):
        alphas = 100 if n_alphas == "deprecated" else n_alphas
    refuse_dask(X, y)
    y = y.toarray() if sparse.issparse(y) else as_array(y, "y")
    if y.ndim == 2 and y.shape[1] > 1:
        raise ValueError(
            "y has several targets, which scikit-learn's paths couple and these cannot. "
            "cdlearn.enet_path fits them separately."
        )
    grid, coefs, gaps, *n_epochs = native_path(
        X,
        y,
        l1_ratio=l1_ratio,
        eps=eps,
        alphas=alphas,
        coef_init=coef_init,
        return_n_iter=return_n_iter,
        positive=positive,
        sample_weight=given["sample_weight"],
        **solver_parameters(given),
    )
    n_iters = [[iterations(n, given["max_iter"]) for n in counts] for counts in n_epochs]
    return grid, coefs.astype(float_type(X), copy=False), gaps, *n_iters
