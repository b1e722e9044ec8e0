"""The gate for a kernel's parameters, and for kernel matrices that the user supplies."""

from __future__ import annotations

from typing import Any

from .._data.dataset import Dataset
from .._data.kernel import Kernel
from .parameters import check_integer, check_option, check_real, refuse_unused

KERNELS = ("linear", "rbf", "poly", "laplacian", "precomputed")
WITH_GAMMA = ("rbf", "poly", "laplacian")


def check_kernel_parameters(estimator: Any) -> None:
    """Check `kernel`, `gamma`, `degree` and `coef0`, as far as that needs no data."""
    function, gamma = estimator.kernel, estimator.gamma
    if isinstance(function, str) and function == "sigmoid":
        raise ValueError(
            "kernel='sigmoid' is not positive semi-definite, so the problem is not convex and "
            "no fit can be certified. Use kernel='rbf', which behaves much like it."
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
        return Kernel(function)
    gamma = _gamma(estimator.gamma, data)
    return Kernel(function, gamma, int(estimator.degree), float(estimator.coef0))


def _gamma(gamma: Any, data: Dataset) -> float:
    if gamma == "scale":
        variance = data.entry_variance
        return 1 / (data.n_features * variance) if variance > 0 else 1.0
    return 1 / data.n_features if gamma == "auto" else float(gamma)
