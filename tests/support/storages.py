"""The forms in which one matrix can reach an estimator, sound and corrupt."""

import numpy as np
import pandas as pd
import polars as pl
from scipy import sparse


def with_int64(X):
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def unsorted(X):
    order = np.concatenate([part[::-1] for part in np.split(np.arange(X.nnz), X.indptr[1:-1])])
    return type(X)((X.data[order], X.indices[order], X.indptr), shape=X.shape)


def in_halves(X):
    parts = (np.repeat(X.data / 2, 2), np.repeat(X.indices, 2), 2 * X.indptr)
    return type(X)(parts, shape=X.shape)


def with_explicit_zeros(X, kind):
    full = kind(np.ones_like(X))
    full.data = X.ravel("F" if full.format == "csc" else "C").copy()
    return full


def with_spare_room(X):
    """SciPy ignores what lies beyond indptr[-1]."""
    X.data, X.indices = np.append(X.data, np.nan), np.append(X.indices, X.indices[:1] - 99)
    return X


def unaligned(X):
    copy = np.empty(X.nbytes + 1, np.uint8)[1:].view(X.dtype).reshape(X.shape)
    copy[:] = X
    return copy


LAYOUTS = {
    "c": np.ascontiguousarray,
    "fortran": np.asfortranarray,
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_matrix,
}

# Each takes a float64 array and keeps its values, if they are small integers.
STORAGES = {
    **LAYOUTS,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "reversed": lambda X: X[::-1].copy()[::-1],
    "unaligned": unaligned,
    "big_endian": lambda X: X.astype(">f8"),
    "c_float32": lambda X: X.astype(np.float32),
    "fortran_float32": lambda X: X.astype(np.float32, order="F"),
    "float16": lambda X: X.astype(np.float16),
    "int8": lambda X: X.astype(np.int8),
    "object": lambda X: X.astype(object),
    "list": lambda X: X.tolist(),
    "pandas": pd.DataFrame,
    "pandas_nullable": lambda X: pd.DataFrame(X).astype("Float64"),
    "polars": lambda X: pl.DataFrame(X, orient="row"),
    "csr_array": sparse.csr_array,
    "csc_array": sparse.csc_array,
    "coo": sparse.coo_matrix,
    "coo_array": sparse.coo_array,
    "coo_halves": lambda X: in_halves(sparse.csr_matrix(X)).tocoo(),
    "lil": sparse.lil_matrix,
    "dok": sparse.dok_matrix,
    "bsr": lambda X: sparse.bsr_matrix(X, blocksize=(2, 2)),
    "dia": sparse.dia_matrix,
}
for _name, _kind in (("csr", sparse.csr_matrix), ("csc", sparse.csc_matrix)):
    STORAGES |= {
        f"{_name}_float32": lambda X, kind=_kind: kind(X, dtype=np.float32),
        f"{_name}_int8": lambda X, kind=_kind: kind(X, dtype=np.int8),
        f"{_name}_int64_indices": lambda X, kind=_kind: with_int64(kind(X)),
        f"{_name}_float32_int64": lambda X, kind=_kind: with_int64(kind(X, dtype=np.float32)),
        f"{_name}_unsorted": lambda X, kind=_kind: unsorted(kind(X)),
        f"{_name}_halves": lambda X, kind=_kind: in_halves(kind(X)),
        f"{_name}_unsorted_halves": lambda X, kind=_kind: unsorted(in_halves(kind(X))),
        f"{_name}_explicit_zeros": lambda X, kind=_kind: with_explicit_zeros(X, kind),
        f"{_name}_spare_room": lambda X, kind=_kind: with_spare_room(kind(X)),
    }


def arrays_of(X):
    return [X.data, X.indices, X.indptr] if sparse.issparse(X) else [X]
