"""The gate for a kernel's parameters, and for kernel matrices that the user supplies."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._data.dataset import SMALLEST_SQUARE, Dataset
from .._data.kernel import Kernel, NotSemidefiniteError
from .._data.kernel_design import KernelDesign
from .._kernels.data.storage import from_dense
from .._kernels.data.symmetry import compare_pairs
from .._types import EPSILON, SINGLE_ROUNDING, Floats
from .parameters import check_integer, check_option, check_real, refuse_unused

KERNELS = ("linear", "rbf", "poly", "laplacian", "precomputed")
WITH_GAMMA = ("rbf", "poly", "laplacian", "sigmoid")
# A kernel of the user's is factorised on so many rows.
SAMPLE_ROWS = 1000
# The most by which K[i, j] and K[j, i] may differ, as a share of the diagonal. Distances from inner
# products in float32 lose that much.
ASYMMETRY = 1e-4


def check_kernel_parameters(estimator: Any) -> None:
    """Check `kernel`, `gamma`, `degree` and `coef0`, as far as that needs no data."""
    if _takes_indefinite(estimator):
        # Only a drop-in class asks for that, and it has checked them.
        return
    function, gamma = estimator.kernel, estimator.gamma
    if isinstance(function, str) and function == "sigmoid":
        raise ValueError(
            "kernel='sigmoid' is not positive semi-definite, so the problem is not convex and "
            "no fit can be certified. Use kernel='rbf', which behaves much like it, or the SVC "
            "and SVR of cdlearn.svm, which look for a local optimum."
        )
    if not callable(function):
        check_option(function, "kernel", KERNELS)
    if function not in WITH_GAMMA:
        refuse_unused(estimator, "gamma", "kernel='rbf', 'poly' or 'laplacian'")
    elif isinstance(gamma, str):
        check_option(gamma, "gamma", ("scale", "auto"))
    else:
        check_real(gamma, "gamma")
    if function != "poly":
        refuse_unused(estimator, "degree", "kernel='poly'")
        refuse_unused(estimator, "coef0", "kernel='poly'")
        return
    check_integer(estimator.degree, "degree", 0)
    if check_real(estimator.coef0, "coef0", -float("inf")) < 0:
        raise ValueError(
            f"coef0 must be >= 0; got {estimator.coef0!r}. With a negative one, the polynomial "
            "kernel is not positive semi-definite."
        )


def read_kernel(estimator: Any, data: Dataset) -> Kernel:
    """The estimator's kernel, checked, with gamma as a number for these data."""
    check_kernel_parameters(estimator)
    function = estimator.kernel
    if function == "precomputed" and data.n_samples != data.n_features:
        raise ValueError(
            "With kernel='precomputed', X must be the square matrix of the kernel between the "
            f"training rows; got shape {(data.n_samples, data.n_features)}."
        )
    if function not in WITH_GAMMA:
        kernel = Kernel(function)
        if kernel.is_users:
            check = partial(_check, data.kernel_rows(kernel), _takes_indefinite(estimator))
            data.kernel_cache.prepared("check", kernel, check)
        return kernel
    gamma = _gamma(estimator.gamma, data)
    return Kernel(function, gamma, int(estimator.degree), float(estimator.coef0))


def _takes_indefinite(estimator: Any) -> bool:
    return getattr(estimator, "_takes_indefinite", False)


def _gamma(gamma: Any, data: Dataset) -> float:
    if gamma == "scale":
        variance = data.entry_variance
        if EPSILON * variance < SMALLEST_SQUARE:
            # Columns whose squares underflow are missing from it, and would have counted.
            data.require_no_underflow()
        return 1 / (data.n_features * variance) if variance > 0 else 1.0
    return 1 / data.n_features if gamma == "auto" else float(gamma)


def _check(K: KernelDesign, may_be_indefinite: bool) -> None:
    """Refuse what is no kernel. A proof would cost more than the fit, so solvers watch too."""
    sample = K.take(np.linspace(0, len(K) - 1, min(len(K), SAMPLE_ROWS)).astype(np.intp))
    gram = sample.gram()
    slack = ASYMMETRY * max(K.largest, np.abs(gram).max())
    # A function whose values are not stored is asked for few of them.
    matrix, ids = (gram, sample.ids) if K.matrix.array is None else (K.matrix.array, K.ids)
    asymmetry, i, j, excess = _compare_pairs(matrix)
    if asymmetry > slack:
        raise ValueError(
            f"The kernel matrix is not symmetric: K[{ids[i]}, {ids[j]}] and K[{ids[j]}, {ids[i]}] "
            f"differ by {asymmetry:.3g}. Its rows and columns must be the "
            "training rows, in the same order. If they are, use (K + K.T) / 2."
        )
    if may_be_indefinite:
        return
    if excess > slack or K.squared_norms.min() < -slack:
        raise NotSemidefiniteError
    if not _is_semidefinite(gram, SINGLE_ROUNDING * K.largest):
        raise NotSemidefiniteError


def _compare_pairs(K: Any) -> tuple[float, int, int, float]:
    """The largest |K[i, j] - K[j, i]|, its i and j, and how far |K[i, j]| can exceed its bound.

    In a semi-definite matrix, that is sqrt(K[i, i] * K[j, j]).
    """
    norms = np.sqrt(np.abs(K.diagonal().astype(np.float64)))
    if not sparse.issparse(K):
        return compare_pairs(from_dense(K), norms)
    entries, difference = K.tocoo(), abs(K - K.T)
    excess = np.abs(entries.data) - norms[entries.row] * norms[entries.col]
    i, j = divmod(int(difference.argmax()), len(norms))
    return difference.max(), i, j, excess.max(initial=0.0)


def _is_semidefinite(gram: Floats, entry_error: float) -> bool:
    """Whether it is so but for errors of this size in its entries."""
    # Errors of either sign move an eigenvalue by about their size times the root of the order.
    shift = 2 * np.sqrt(len(gram)) * entry_error + np.finfo(np.float64).tiny
    doubled = gram + gram.T
    doubled.flat[:: len(gram) + 1] += 2 * shift
    try:
        linalg.cho_factor(doubled.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return False
    return True
