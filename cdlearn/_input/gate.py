"""The one input gate. What passes it, the kernels trust; nothing of the caller's is written."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.validation import validate_data

from .._data.dataset import LARGEST_SQUARE, SMALLEST_SQUARE, Dataset
from .._kernels.data.storage import Vectors, from_dense
from .._types import Data, Floats
from .parameters import check_cache_size, check_flag, check_n_jobs, check_weights
from .sparse_matrices import FLOATS, as_scipy, read_sparse, with_gaps_filled
from .threads import count_threads


def is_dask(data: Data) -> bool:
    """Whether this is a Dask collection. Dask itself is not imported to find out."""
    return hasattr(type(data), "__dask_graph__")


def refuse_dask(X: Data, *others: Data) -> None:
    """Converting a collection would gather it, and it may be larger than this machine."""
    if is_dask(X):
        raise ValueError(
            "X is a Dask collection, and this call has no distributed form. "
            "Only the fit method of ParallelCDLasso, ParallelCDElasticNet, "
            "ParallelCDLogisticRegression, DualCDRidge, DualCDSVM and KaczmarzRegressor has one. "
            "If X fits in memory, pass X.compute()."
        )
    if any(map(is_dask, others)):
        raise ValueError(
            "y or sample_weight is a Dask collection, but X is not. Call compute() on it."
        )


def read_training_data(
    estimator: Any, X: Data, y: Data, sample_weight: Data, *, by_columns: bool, reset: bool = True
) -> Dataset:
    """Check X and the weights, and note X's width and feature names on the estimator.

    `by_columns` is the layout to choose if X must be copied anyway. y is only required to
    be there: `read_targets` or a classifier checks it.
    """
    refuse_dask(X, y, sample_weight)
    n_jobs = check_n_jobs(estimator.n_jobs)
    fit_intercept = check_flag(estimator.fit_intercept, "fit_intercept")
    cache_bytes = check_cache_size(getattr(estimator, "solver_options", None))
    for_rows = not by_columns
    if sparse.issparse(X):
        stored, by_columns = read_sparse(X, by_columns, _threads_to_inspect(n_jobs, X))
    else:
        array = _dense_array(estimator, X)
        stored, by_columns = _read_dense(array, by_columns)
        X = X if hasattr(X, "shape") else array
    if reset and y is not None and type(X) is np.ndarray:
        # validate_data would do only this, and take a tenth of a small fit's time over it.
        estimator.n_features_in_ = X.shape[1]
        vars(estimator).pop("feature_names_in_", None)
    else:
        validate_data(estimator, X, y, skip_check_array=True, reset=reset)

    weights = read_sample_weight(sample_weight, X.shape[0])
    n_threads = count_threads(n_jobs, stored.n_stored)
    data = Dataset(stored, by_columns, weights, fit_intercept, n_threads, for_rows, cache_bytes)
    if not data.is_representable:
        _require_finite(estimator, stored.parts.values, "X")
        raise ValueError("X has values so large that their squares overflow. Rescale it.")
    if (delicate := data.loses_precision()).any():
        filled = with_gaps_filled(as_scipy(stored, by_columns), delicate)
        stored, by_columns = read_sparse(filled, by_columns, n_threads)
        data = Dataset(stored, by_columns, weights, fit_intercept, n_threads, for_rows, cache_bytes)
    return data


def read_targets(estimator: Any, y: Data, n_samples: int) -> Floats:
    """A regressor's y as float64, 1-D or 2-D as it came."""
    if sparse.issparse(y):
        raise ValueError("y is sparse, which is not supported. Pass y.toarray().")
    if not _is_plain_array(y):
        _refuse_masked(y, "y")
        y = np.asarray(y) if not hasattr(y, "__len__") else y
        if getattr(y, "ndim", 1) == 0:
            raise ValueError(f"y must have one entry for each sample; got {y!r}.")
        y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y", estimator=estimator)
    y = y.astype(np.float64, copy=False)
    if len(y) != n_samples:
        raise ValueError(f"X and y have inconsistent numbers of samples: {n_samples} and {len(y)}.")
    largest = np.abs(y).max(axis=0)
    if not np.all(largest < np.sqrt(LARGEST_SQUARE / n_samples)):
        _require_finite(estimator, y, "y")
        raise ValueError("y has values so large that their squares overflow. Rescale it.")
    if np.any((largest > 0) & (largest < np.sqrt(SMALLEST_SQUARE))):
        raise ValueError("y has values so small that their squares underflow. Rescale it.")
    return y


def read_test_data(estimator: Any, X: Data) -> Any:
    """X as a float array or a sound sparse matrix, with the features seen in training."""
    refuse_dask(X)
    if sparse.issparse(X):
        matrix = as_scipy(*read_sparse(X, by_columns=False, n_threads=1))
        _require_finite(estimator, matrix.data, "X")
        validate_data(estimator, X, skip_check_array=True, reset=False)
        return matrix
    _refuse_masked(X, "X")
    return validate_data(estimator, X, dtype=FLOATS, reset=False)


def _is_plain_array(array: Data, ndim: tuple[int, ...] = (1, 2)) -> bool:
    """True of arrays on which check_array, which is slow beside a small fit, has no work."""
    is_array = type(array) is np.ndarray
    return is_array and array.dtype in FLOATS and array.ndim in ndim and array.size > 0


def _refuse_masked(array: Data, name: str) -> None:
    """Conversion would drop the mask, and fit whatever lies beneath it."""
    if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
        raise ValueError(f"{name} has masked values. Fill them in, or drop their rows.")


def _dense_array(estimator: Any, X: Data) -> Any:
    """Values that are not finite show later, in the one pass that measures X."""
    if _is_plain_array(X, ndim=(2,)):
        return X
    _refuse_masked(X, "X")
    return check_array(
        X, dtype=FLOATS, ensure_all_finite=False, input_name="X", estimator=estimator
    )


def _read_dense(X: Any, by_columns: bool) -> tuple[Vectors, bool]:
    if X.flags.c_contiguous != X.flags.f_contiguous:
        by_columns = X.flags.f_contiguous
    return from_dense(
        np.require(X.T if by_columns else X, requirements=("C", "A", "E"))
    ), by_columns


def _threads_to_inspect(n_jobs: int | None, X: Any) -> int:
    return count_threads(n_jobs, X.data.size) if X.format in ("csr", "csc") else 1


def _require_finite(estimator: Any, values: Any, name: str) -> None:
    """scikit-learn's own message, unless the user has turned its check off."""
    if not np.isfinite(values).all():
        assert_all_finite(values, estimator_name=type(estimator).__name__, input_name=name)
        raise ValueError(f"Input {name} contains NaN or infinity.")


def read_sample_weight(sample_weight: Data, n_samples: int) -> Floats | None:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_samples, sample_weight)
    weights = check_weights(sample_weight, "sample_weight", n_samples, "sample")
    if not weights.any():
        raise ValueError("sample_weight must contain at least one non-zero weight; all are zero.")
    return weights
