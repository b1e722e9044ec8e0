"""The one input gate. What passes it, the kernels trust; nothing of the caller's is written."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import assert_all_finite, gen_batches

from .._data.coded import CodedMatrix
from .._data.dataset import LARGEST_SQUARE, SMALLEST_SQUARE, Dataset
from .._data.kinds import as_scipy
from .._kernels.data.categories.codes import from_coded
from .._kernels.data.storage import Vectors, from_dense
from .._solvers.costs import BLOCK_ENTRIES
from .._types import Data, Floats
from .containers import BYTES, FLOATS, as_floats, is_dask, is_dense_bytes
from .encoding import Encoding, encoding_of
from .feature_names import check_features, note_features, shown_name
from .frames import as_frame, column_names, plain_floats
from .levels import find_levels, name_bad_column, refuse_categories
from .memory import require_memory
from .parameters import check_cache_size, check_flag, check_n_jobs, check_option, check_weights
from .per_feature import LevelNames
from .scores import products, scores_in_one_pass, suits_one_pass
from .sparse_matrices import read_sparse, read_sparse_columns, with_gaps_filled
from .threads import count_threads


def refuse_dask(X: Data, *others: Data) -> None:
    """Converting a collection would gather it, and it may be larger than this machine."""
    if is_dask(X):
        raise ValueError(
            "X is a Dask collection, and this call has no distributed form. "
            "Only the fit method of ParallelCDLasso, ParallelCDElasticNet, "
            "ParallelCDLogisticRegression, ParallelCDGLM, DualCDRidge, DualCDSVM and "
            "KaczmarzRegressor has one. "
            "If X fits in memory, pass X.compute()."
        )
    if any(map(is_dask, others)):
        raise ValueError(
            "y or sample_weight is a Dask collection, but X is not. Call compute() on it."
        )


def read_training_data(
    estimator: Any,
    X: Data,
    y: Data,
    sample_weight: Data,
    *,
    by_columns: bool,
    is_batch: bool = False,
) -> Dataset:
    """Check X and the weights, and note X's width and feature names on the estimator.

    `by_columns` is the layout to choose if X must be copied anyway. y is only required to
    be there: `read_targets` or a classifier checks it. After the first batch of a stream, X must
    have the features that the estimator already has.
    """
    refuse_dask(X, y, sample_weight)
    n_jobs = check_n_jobs(estimator.n_jobs)
    fit_intercept = check_flag(estimator.fit_intercept, "fit_intercept")
    # A loss that ignores a shift of the predictor gains from centred columns too.
    fit_intercept |= getattr(estimator, "_ignores_shifts", False)
    cache_bytes = check_cache_size(getattr(estimator, "solver_options", None))
    for_rows = not by_columns
    matrix = _read_features(estimator, X, y, is_batch)
    require_memory(*matrix.shape)
    stored, by_columns = _read_matrix(matrix, by_columns, n_jobs)

    weights = read_sample_weight(sample_weight, matrix.shape[0])
    n_threads = count_threads(n_jobs, stored.n_stored)
    rest = weights, fit_intercept, n_threads, for_rows, cache_bytes
    data = Dataset(stored, by_columns, *rest)
    if not data.is_representable:
        if not isinstance(matrix, CodedMatrix):
            name_bad_column(X)
        _require_finite(estimator, stored.parts.values, "X")
        raise ValueError("X has values so large that their squares overflow. Rescale it.")
    if constants := data.near_constants:
        matrix = as_scipy(stored, by_columns) if sparse.issparse(matrix) else matrix
        levelled = _with_constants(matrix, constants, data.offset)
        stored, by_columns = _read_matrix(levelled, by_columns, n_jobs)
        data = Dataset(stored, by_columns, *rest)
    if (delicate := data.loses_precision()).any():
        filled = with_gaps_filled(as_scipy(stored, by_columns), delicate)
        stored, by_columns = _read_matrix(filled, by_columns, n_jobs)
        data = Dataset(stored, by_columns, *rest)
    encoding = encoding_of(estimator)
    data.column_names = LevelNames.of(encoding) if encoding else column_names(X)
    return data


def _read_features(estimator: Any, X: Data, y: Data, is_batch: bool) -> Any:
    """X as an array, a SciPy matrix or a `CodedMatrix`. Its features are noted, or else checked."""
    drop_first = check_flag(estimator.drop_first, "drop_first")
    _ignores_unknown(estimator)
    is_first = not (is_batch and hasattr(estimator, "coef_"))
    if not is_first and (encoding := encoding_of(estimator)):
        return _read_coded(estimator, X, encoding)
    if (matrix := plain_floats(X)) is None:
        if not is_first:
            refuse_categories(X, "which the first batch did not")
        elif getattr(estimator, "_has_kernel", False):
            refuse_categories(X, "which only kernel='linear' takes")
        elif found := find_levels(X):
            _require_rows(X)
            # Later batches may have the declared levels that this one lacks.
            encoding = Encoding.of(X, found, drop_first, keeps_unused=is_batch)
            note_features(estimator, X, y, encoding)
            return encoding.read(X, False, found)
        keeps_bytes = getattr(estimator, "_reads_bytes", False) and is_dense_bytes(X)
        matrix = np.asarray(X) if keeps_bytes else as_floats(X, "X", estimator)
    named = X if hasattr(X, "shape") else matrix
    if is_first:
        note_features(estimator, named, y)
    else:
        check_features(estimator, named, y, reset=False)
    return matrix


def _read_coded(estimator: Any, X: Data, encoding: Encoding) -> CodedMatrix:
    """New rows for a model that has levels."""
    if isinstance(X, CodedMatrix):
        return X
    if as_frame(X) is None:
        raise ValueError(
            f"This {type(estimator).__name__} was fitted on a data frame with categories, so X "
            f"must be a pandas or polars frame or an Arrow table too; got {type(X).__name__}."
        )
    check_features(estimator, X, reset=False)
    _require_rows(X)
    return encoding.read(X, _ignores_unknown(estimator), {})


def _ignores_unknown(estimator: Any) -> bool:
    check_option(estimator.handle_unknown, "handle_unknown", ("error", "ignore"))
    return estimator.handle_unknown == "ignore"


def _require_rows(frame: Data) -> None:
    if not len(frame):
        raise ValueError("X has 0 samples, while a minimum of 1 is required.")


def _with_constants(X: Any, columns: list[int], means: Floats) -> Any:
    """A copy in which these columns hold their means."""
    if isinstance(X, CodedMatrix):
        return X.with_constants(columns, means)
    if not sparse.issparse(X):
        X = X.copy(order="K")
        X[:, columns] = means[columns]
        return X
    entries = X.tocoo(copy=True)
    is_chosen = np.isin(entries.col, columns)
    entries.data[is_chosen] = means[entries.col[is_chosen]]
    return entries


def read_targets(estimator: Any, y: Data, n_samples: int, *, may_be_sparse: bool = False) -> Any:
    """A regressor's y as float64, 1-D or 2-D as it came.

    Sparse columns stay so, as CSC, for a caller that `may_be_sparse` and takes one at a time.
    """
    y = as_floats(y, "y", estimator, ensure_2d=False)
    if sparse.issparse(y):
        y = read_sparse_columns(y).astype(np.float64, copy=False) if y.ndim == 2 else y
        y = y if may_be_sparse and y.ndim == 2 and y.shape[1] > 1 else y.toarray()
    if sparse.issparse(y):
        values, sizes = y.data, abs(y.copy()).max(axis=0).toarray().ravel()
    else:
        values = y = np.require(y, np.float64, ("C", "A", "E"))
        sizes = _column_sizes(y)
    if (n_rows := y.shape[0]) != n_samples:
        raise ValueError(f"X and y have inconsistent numbers of samples: {n_samples} and {n_rows}.")
    if not sizes.max() < math.sqrt(LARGEST_SQUARE / n_samples):
        _require_finite(estimator, values, "y")
        raise ValueError("y has values so large that their squares overflow. Rescale it.")
    if sizes[sizes < math.sqrt(SMALLEST_SQUARE)].any():
        raise ValueError("y has values so small that their squares underflow. Rescale it.")
    return y


def _column_sizes(y: Floats) -> Floats:
    """The largest magnitude of all, and that of each column that may be tiny."""
    largest = np.array([np.maximum(y.max(), -y.min())])
    if y.ndim == 1:
        return largest
    # NumPy is slow along the rows of a narrow array, so only doubtful columns go singly.
    doubtful = y.T[np.abs(y[0]) < math.sqrt(SMALLEST_SQUARE)]
    return np.append(largest, np.maximum(doubtful.max(axis=1), -doubtful.min(axis=1)))


def read_test_data(estimator: Any, X: Data) -> Any:
    """X as a float array, a sound sparse matrix or a `CodedMatrix`, with the training features."""
    refuse_dask(X)
    if encoding := encoding_of(estimator):
        return _read_coded(estimator, X, encoding)
    return _checked_rows(estimator, X, as_floats(X, "X", estimator))


def _checked_rows(estimator: Any, X: Data, matrix: Any) -> Any:
    """`read_test_data`, given X as floats."""
    if sparse.issparse(matrix):
        matrix = as_scipy(*read_sparse(matrix, by_columns=False, n_threads=1))
    named = X if hasattr(X, "shape") else matrix
    check_features(estimator, named, reset=False)
    values = matrix.data if sparse.issparse(matrix) else matrix
    # On few values, scikit-learn's check takes far longer than a look at each.
    if values.size <= BLOCK_ENTRIES and np.isfinite(values).all():
        return matrix
    try:
        assert_all_finite(values, estimator_name=shown_name(estimator), input_name="X")
    except ValueError:
        name_bad_column(X)
        raise
    return matrix


def linear_scores(estimator: Any, X: Data, coef: Any) -> Floats:
    """X @ coef.T, as an array."""
    refuse_dask(X)
    if encoding_of(estimator):
        return products(read_test_data(estimator, X), coef)
    of_frame = plain_floats(X)
    matrix = X if type(X) is np.ndarray or sparse.issparse(X) else of_frame
    if matrix is not None and suits_one_pass(matrix, coef):
        n_jobs = check_n_jobs(getattr(estimator, "n_jobs", None))
        stored, by_columns = _read_matrix(matrix, False, n_jobs)
        check_features(estimator, X, reset=False)
        with np.errstate(all="ignore"):
            n_threads = count_threads(n_jobs, stored.n_stored)
            scores = scores_in_one_pass(stored, by_columns, coef, n_threads)
        if np.isfinite(scores).all():
            return scores
    if of_frame is not None:
        return products(_checked_rows(estimator, X, of_frame), coef)
    return products(read_for_scores(estimator, X), coef)


def reproducible_scores(estimator: Any, X: Data, coef: Floats) -> Floats:
    """X @ coef, exactly equal for equal rows. BLAS rounds a row's sum according to its place."""
    matrix = read_for_scores(estimator, X)
    if isinstance(matrix, CodedMatrix):
        return matrix @ coef
    if sparse.issparse(matrix):
        return (matrix if matrix.has_sorted_indices else matrix.sorted_indices()) @ coef
    used = np.flatnonzero(coef)
    blocks = gen_batches(len(matrix), BLOCK_ENTRIES // (len(used) + 1) + 1)
    terms = (np.multiply(matrix[rows, used], coef[used], order="C") for rows in blocks)
    return np.concatenate([block.sum(axis=1) for block in terms])


def read_for_scores(estimator: Any, X: Data) -> Any:
    """As `read_test_data`, but one-byte values stay as they are."""
    if not is_dense_bytes(X) or encoding_of(estimator):
        return read_test_data(estimator, X)
    check_features(estimator, X, reset=False)
    return np.asarray(X)


def _read_matrix(X: Any, by_columns: bool, n_jobs: int | None) -> tuple[Vectors, bool]:
    """X's vectors, and whether they are columns. Values are found to be finite later."""
    if isinstance(X, CodedMatrix):
        return from_coded(X), False
    if sparse.issparse(X):
        n_threads = count_threads(n_jobs, X.data.size) if X.format in ("csr", "csc") else 1
        stored, by_columns = read_sparse(X, by_columns, n_threads)
        _assert_readable(stored.parts.indices, (np.int32, np.int64))
    else:
        if X.flags.c_contiguous != X.flags.f_contiguous:
            by_columns = X.flags.f_contiguous
        stored = from_dense(np.require(X.T if by_columns else X, requirements=("C", "A", "E")))
    _assert_readable(stored.parts.values, (*FLOATS, *BYTES))
    return stored, by_columns


def _assert_readable(array: Any, dtypes: tuple) -> None:
    """The kernels read raw memory, so anything else would give a wrong model with no error."""
    if not (array.dtype in dtypes and array.flags.c_contiguous and array.flags.aligned):
        raise TypeError(
            f"X was converted to an array that cdlearn cannot read (dtype {array.dtype.str}, "
            f"strides {array.strides}, aligned={array.flags.aligned}). "
            "Pass numpy.array(X, dtype=float)."
        )


def _require_finite(estimator: Any, values: Any, name: str) -> None:
    """scikit-learn's own message, unless the user has turned its check off."""
    if not np.isfinite(values).all():
        assert_all_finite(values, estimator_name=shown_name(estimator), input_name=name)
        raise ValueError(f"Input {name} contains NaN or infinity.")


def read_offset(offset: Data, n_samples: int) -> Floats:
    """One finite number for each row. A single number stands for all."""
    if is_dask(offset):
        raise ValueError("offset is a Dask collection, but X is not. Call compute() on it.")
    if np.isscalar(offset):
        offset = np.full(n_samples, offset)
    values = check_weights(offset, "offset", n_samples, "sample", is_signed=True)
    if not np.abs(values).max() < np.sqrt(LARGEST_SQUARE / n_samples):
        raise ValueError("offset has values so large that their squares overflow.")
    return values


def read_sample_weight(sample_weight: Data, n_samples: int) -> Floats | None:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_samples, sample_weight)
    weights = check_weights(sample_weight, "sample_weight", n_samples, "sample")
    if not weights.any():
        raise ValueError("sample_weight must contain at least one non-zero weight; all are zero.")
    return weights
