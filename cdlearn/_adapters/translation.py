"""From scikit-learn's parameters and types to cdlearn's, and back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils import check_scalar, column_or_1d

from .._input.containers import as_floats
from .._input.gate import read_sample_weight, refuse_dask
from .._input.levels import refuse_categories
from .._input.parameters import check_flag, check_integer, check_option, check_real
from .._types import Data

SAME_MEANING = ("fit_intercept", "warm_start", "n_jobs", "verbose")
MOST_EPOCHS_PER_ITERATION = 100
# A Gram matrix may have been summed in float32.
GRAM_SLACK = 1e-3


def solver_parameters(given: Mapping[str, Any], power: float = 2.0) -> dict[str, Any]:
    """The parameters that all of cdlearn's estimators have, from whichever of these are given.

    scikit-learn's `tol` limits a step or a gradient, and ours is that to this `power`. The
    objective's error is their square, and so is the gap of a smooth or strongly convex model.
    """
    for name in "copy_X", "dual", "check_input":
        if name in given:
            check_flag(given[name], name)
    if "selection" in given:
        check_option(given["selection"], "selection", ("cyclic", "random"))
    parameters = {name: given[name] for name in SAME_MEANING if name in given}
    if "tol" in given:
        tol = check_real(given["tol"], "tol")
        parameters["tol"] = tol * min(tol, 1.0) ** (power - 1)
    if given.get("max_iter") is not None:
        # An epoch on a working set is far less work than an iteration of scikit-learn's, and tol
        # is tighter. A small cap still stops a fit early.
        cap = check_integer(given["max_iter"], "max_iter", 0)
        parameters["max_iter"] = max(cap * min(cap, MOST_EPOCHS_PER_ITERATION), 1)
    if given.get("random_state") is not None:
        parameters["random_state"] = given["random_state"]
    return parameters


def tol_power(l1_ratio: Any) -> float:
    """For least squares with this share of L1 in its penalty, or with each of several.

    The Lasso's gap is of the first order in the gradient, so a power of 1 would meet scikit-learn's
    test, and with an L2 term 2 would. The rest is a margin: on easy data its last iteration goes
    far beyond that test.
    """
    return 1.5 if all(share == 1 for share in np.ravel(l1_ratio).tolist()) else 2.25


def check_precompute(precompute: Any, may_be_auto: bool) -> None:
    if isinstance(precompute, bool | np.bool_):
        return
    is_auto = may_be_auto and isinstance(precompute, str) and precompute == "auto"
    if not (is_auto or (len(shape := np.shape(precompute)) == 2 and shape[0] == shape[1])):
        choices = "True, False, 'auto'" if may_be_auto else "True, False"
        raise ValueError(f"precompute must be {choices} or a square matrix; got {precompute!r}.")


def check_gram(precompute: Any, X: Data) -> None:
    """The matrix is not used, but one that belongs to other data is a fault in the program.

    One column is compared, which costs a pass over X. It may be that of X as given, or centred.
    """
    if np.ndim(precompute) != 2 or not isinstance(X, np.ndarray):
        return
    gram, middle = np.asarray(precompute), X.shape[1] // 2
    if len(gram) == X.shape[1]:
        column = np.asarray(X[:, middle], np.float64).ravel()
        rows = np.asarray(X, np.float64)
        slack = GRAM_SLACK * np.linalg.norm(column) * np.sqrt(np.einsum("ij,ij->j", rows, rows))
        for vector in column, column - column.mean():
            if np.all(np.abs(vector @ rows - gram[middle]) <= slack):
                return
    raise ValueError(
        "The Gram matrix in precompute did not pass validation, as it is not X.T @ X for this X. "
        "Leave it out: the solver computes what it needs."
    )


def check_alphas(alphas: Data, may_be_zero: bool = True) -> None:
    """The entries of a list, with the errors that scikit-learn raises for them."""
    if isinstance(alphas, list | tuple):
        ends = "left" if may_be_zero else "neither"
        for k, alpha in enumerate(alphas):
            check_scalar(alpha, f"alphas[{k}]", Real, min_val=0.0, include_boundaries=ends)


def require_numeric_columns(X: Data) -> None:
    """scikit-learn's classes have one coefficient for each column, and no names for levels."""
    refuse_categories(X, "which cdlearn's own linear models take, but not the drop-in classes")


def single_target(y: Data) -> Data:
    """A regressor's y as a vector. A column draws scikit-learn's warning, and more are refused."""
    if y is None or (type(y) is np.ndarray and y.ndim == 1):
        return y
    refuse_dask(y)
    return column_or_1d(as_floats(y, "y", None, ensure_2d=False), warn=True)


def gap_of(native: Any) -> float:
    """Where no gap exists, scikit-learn too reports a measure of the gradient."""
    return native.stationarity_ if math.isnan(native.dual_gap_) else native.dual_gap_


def least_rounds(solver: str, max_iter: int | None) -> int:
    """An iteration of scikit-learn's Newton solvers is a whole step, and of the others an epoch."""
    return (max_iter or 0) if solver.startswith("newton") else 0


def rounds_of(native: Any) -> int:
    """The steps from one certificate to the next, which are also what callbacks see."""
    if native.stop_reason_ == "max_iter":
        # Programs tell a fit that fell short by a count that has reached its limit.
        return native.n_iter_
    # A history may begin after some steps of L-BFGS, each of which is an epoch.
    first, *later = native.history_["epoch"].tolist()
    return min(native.n_iter_, max(first + len(later), 1))


def iterations(n_epochs: int, max_iter: int | None) -> int:
    """Programs take it for granted that n_iter_ does not exceed max_iter."""
    return n_epochs if max_iter is None else min(n_epochs, max_iter)


def float_type(X: Data) -> type:
    """float32 if all of X is, in whatever container, and otherwise float64."""
    if isinstance(getattr(X, "dtype", None), np.dtype):
        return np.float32 if X.dtype == np.float32 else np.float64
    dtypes = set(getattr(X, "dtypes", [getattr(X, "dtype", None)]))
    return np.float32 if {str(dtype).lower() for dtype in dtypes} == {"float32"} else np.float64


def total_weight(y: Data, sample_weight: Data) -> float:
    """The factor between scikit-learn's summed losses and cdlearn's mean ones."""
    shape = np.shape(np.asarray(y))
    if not shape or not shape[0]:
        # The fit itself will refuse this y.
        return 1.0
    weights = read_sample_weight(sample_weight, shape[0])
    return float(shape[0] if weights is None else weights.sum())


def grid_end(eps: Any, alphas: Data) -> float | None:
    """The native `eps`. scikit-learn's is always a number, which an array of alphas overrides."""
    eps = check_real(eps, "eps", 0, 1)
    return eps if np.ndim(alphas) == 0 else None
