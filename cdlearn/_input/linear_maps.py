"""The matrices of `constraints` and `penalty_matrix`, checked, with a column for each feature."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from .._data.kinds import as_scipy
from .._types import LARGEST, Data, Floats
from .containers import as_array
from .frames import column_names, is_pandas
from .per_feature import Names, aligned_columns, require_length
from .per_row import narrowed
from .sparse_matrices import read_sparse


def read_matrix(given: Data, name: str, n_features: int, names: Names) -> Any:
    """A CSR copy that stores no zeros. A data frame's columns go by name, if X has names."""
    if is_pandas(given) and given.ndim == 1:
        # A pandas Series is one row, whose labels name the columns.
        given = given.to_frame().T
    try:
        if not sparse.issparse(given):
            matrix = np.atleast_2d(narrowed(as_array(given, name)))
        elif given.shape[0]:
            matrix = as_scipy(*read_sparse(given, False, 1))
        else:
            matrix = np.zeros(given.shape)
    except ValueError as error:
        raise ValueError(f"{name} cannot be read: {str(error).replace('X ', 'it ', 1)}") from None
    if matrix.dtype.kind not in "biuf" or matrix.ndim != 2:
        raise ValueError(
            f"{name} must be a matrix of real numbers; got shape {matrix.shape} and type "
            f"{matrix.dtype}."
        )
    matrix = aligned_columns(matrix, column_names(given), name, names)
    require_length(matrix.shape[1], name, names, "columns")
    if matrix.shape[1] != n_features:
        raise ValueError(
            f"{name} must have one column for each feature, {n_features}; got shape {matrix.shape}."
        )
    matrix = sparse.csr_matrix(matrix.astype(np.float64))
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    matrix.eliminate_zeros()
    return matrix


def read_constraints(constraints: Any, n_features: int, names: Names) -> tuple[Any, Floats, Floats]:
    """The rows of all of them as one matrix, with its lower and upper limits."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    matrices, limits = [sparse.csr_matrix((0, n_features))], [np.empty((2, 0))]
    for each in [] if constraints is None else listed:
        if not isinstance(each, LinearConstraint):
            raise ValueError(
                "constraints must be a scipy.optimize.LinearConstraint(A, lb, ub), or a list of "
                f"them; got {type(each).__name__}."
            )
        matrices.append(read_matrix(each.A, "constraints' A", n_features, names))
        limits.append(
            np.array([np.full(matrices[-1].shape[0], side) for side in (each.lb, each.ub)])
        )
    matrix, (lower, upper) = sparse.vstack(matrices, format="csr"), np.hstack(limits)
    if np.isnan([lower, upper]).any():
        raise ValueError("constraints have a limit that is NaN. For no limit, give an infinity.")
    is_met = (lower <= upper) & (lower < LARGEST) & (upper > -LARGEST)
    is_met &= (matrix.getnnz(axis=1) > 0) | ((lower <= 0) & (upper >= 0))
    if not is_met.all():
        row = np.argmin(is_met)
        raise ValueError(
            f"constraints are infeasible: no usable coefficients bring row {row} between its "
            f"limits, {lower[row]:g} and {upper[row]:g}."
        )
    return matrix, lower, upper
