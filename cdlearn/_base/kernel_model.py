"""What the models that take a kernel share: its parameters, the rows they keep, and prediction."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from sklearn.utils import Tags, assert_all_finite
from sklearn.utils.validation import check_is_fitted

from .._caching import cached_property
from .._data.dataset import Dataset
from .._data.kernel import Kernel
from .._data.kernel_design import DualBlock, KernelDesign, add_kernel_products
from .._input.containers import as_floats
from .._input.feature_names import shown_name
from .._input.gate import is_dask, read_sample_weight, read_test_data
from .._input.kernels import check_kernel_parameters, read_kernel
from .._input.memory import require_memory_for_duals
from .._input.parameters import check_n_jobs
from .._input.threads import count_threads
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats, Indices
from .estimator import LinearEstimator
from .fields import with_fields


@with_fields
class KernelParameters:
    """`docstrings.py` describes them."""

    _: KW_ONLY
    kernel: Any = "linear"
    gamma: float | str = "scale"
    degree: int = 3
    coef0: float = 0.0


class KernelModel(KernelParameters, LinearEstimator):
    """A model that is linear in a kernel's feature space. It comes first among a class's bases.

    With a kernel, the coefficients are the duals: one for each training row. `_fit_kernel` hands
    them to `_set_model` as a linear fit would its own. It reads nothing but `data`, so that a
    search can fit on a fold's weights.
    """

    dual_coef_: Any
    support_: Indices
    support_vectors_: Any
    # The fields of the fitted `Kernel`, as the plain values that are saved. None if it is linear.
    _kernel_fields: tuple | None = None

    @property
    def _has_kernel(self) -> bool:
        """As the parameters are now. Predictions go by `_kernel_fields`, which a fit sets."""
        return not _is_named(self.kernel, "linear")

    @cached_property
    def coef_(self) -> Any:
        """The features' coefficients, which exist only with ``kernel="linear"``."""
        # A linear fit stores an attribute of this name, and that is read instead.
        check_is_fitted(self)
        raise AttributeError(
            f"This {type(self).__name__} has no coef_, which exists only with kernel='linear'. It "
            "predicts K(X, training rows) @ dual_coef_.T + intercept_. To rank the features, use "
            "sklearn.inspection.permutation_importance."
        )

    def _check_solver(self) -> None:
        super()._check_solver()
        check_kernel_parameters(self)
        if self._has_kernel and self.prune is not None:
            raise ValueError(
                f"prune={self.prune!r} drops entries of coef_, which exists only with "
                "kernel='linear'. Leave it at None: a kernel model keeps only the rows it needs."
            )

    def _begin_fit(self, X: Data) -> None:
        super()._begin_fit(X)
        if self._has_kernel and is_dask(X):
            raise ValueError(
                f"kernel={self.kernel!r} needs every pair of rows, so it cannot be fitted on a "
                "Dask collection. Pass X.compute(), or use kernel='linear'."
            )
        for name in ("_kernel_fields", "gamma_", "support_", "support_vectors_"):
            vars(self).pop(name, None)
        if self._has_kernel:
            vars(self).pop("coef_", None)

    def _read(self, X: Data, y: Data, sample_weight: Data) -> tuple[Dataset, Data]:
        data, y = super()._read(X, y, sample_weight)
        if self._has_kernel:
            data.n_threads = count_threads(check_n_jobs(self.n_jobs), self._pass_size(data))
            self._read_kernel(data, read_sample_weight(sample_weight, data.n_samples))
        return data, y

    def _require_memory(self, data: Dataset, y: Data) -> None:
        if not self._has_kernel:
            super()._require_memory(data, y)
        # The duals of pairs are sparse.
        elif not getattr(self, "_is_pairwise", False):
            require_memory_for_duals(data.n_samples, self._n_outputs(y))

    def _pass_size(self, data: Dataset, share: float = 1.0) -> int:
        return super()._pass_size(data, share) + self._has_kernel * int(share * data.n_samples) ** 2

    def _read_kernel(self, data: Dataset, sample_weight: Floats | None) -> None:
        """Fix the kernel for these rows. Class weights do not count in gamma, as in SVC."""
        if getattr(self, "class_weight", None) is not None and _is_named(self.gamma, "scale"):
            weights = np.ones(data.n_samples) if sample_weight is None else sample_weight
            data = data.fold(weights, data.n_threads, data.cache_bytes)
        kernel = read_kernel(self, data)
        self._kernel_fields = kernel.function, kernel.gamma, kernel.degree, kernel.coef0
        if not kernel.is_users:
            self.gamma_ = kernel.gamma

    def _adapt_kernel(self, fold: Dataset, sample_weight: Floats | None) -> None:
        """To a fold of the data that were read. Only gamma="scale" depends on the rows."""
        if not self._kernel.is_users and _is_named(self.gamma, "scale"):
            self._read_kernel(fold, sample_weight)

    @property
    def _kernel(self) -> Kernel:
        if self._kernel_fields is None:
            # scikit-learn's `dir` and HTML repr read every property, and expect no other error.
            raise AttributeError("This model has not been fitted with a kernel.")
        return Kernel(*self._kernel_fields)

    def _kernel_rows(self, data: Dataset) -> KernelDesign:
        return data.kernel_rows(self._kernel)

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        if not self._has_kernel:
            return super()._fit(data, y, settings)
        solutions = self._fit_kernel(data, y, settings)
        vars(self).update(self._coef_attributes(data, self.dual_coef_))
        return solutions

    def _fit_kernel(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        """The linear model's course serves, if its solvers can return duals for coefficients."""
        return super()._fit(data, y, settings)

    def _n_coefs(self, data: Dataset) -> int:
        return data.n_samples if self._has_kernel else super()._n_coefs(data)

    def _intercept(self, data: Dataset, coef: Floats, centred_intercept: float) -> float:
        """A kernel's rows are not centred."""
        if not self._has_kernel:
            return super()._intercept(data, coef, centred_intercept)
        return centred_intercept if data.fit_intercept else 0.0

    def _set_model(self, coefs: Floats, intercepts: Floats, y_ndim: int) -> None:
        super()._set_model(coefs, intercepts, y_ndim)
        if self._has_kernel:
            self.dual_coef_ = vars(self).pop("coef_")

    def _coef_attributes(self, data: Dataset, coefs: Any) -> dict[str, Any]:
        if not self._has_kernel:
            return super()._coef_attributes(data, coefs)
        attributes = {"dual_coef_": coefs, "support_": support_of(coefs)}
        if not self._kernel.is_precomputed:
            rows = self._kernel_rows(data).training_rows(attributes["support_"])
            attributes["support_vectors_"] = rows
        return attributes

    def _swamping_row(self, data: Dataset, X: Data, y: Data) -> int | None:
        return None if self._has_kernel else super()._swamping_row(data, X, y)

    def _hidden_by_rounding(self, floor: float) -> str:
        cure = " If there are none, regularise more: a kernel's duals then cancel less."
        return super()._hidden_by_rounding(floor) + cure * self._has_kernel

    def _advice(self, data: Dataset, cure: str) -> str:
        if not self._has_kernel or self.solver != "auto":
            return super()._advice(data, cure)
        return f"An ill-conditioned kernel converges slowly: scale X, regularise more, or {cure}."

    def _decision(self, X: Data) -> Floats:
        if self._kernel_fields is None:
            return super()._decision(X)
        check_is_fitted(self, "dual_coef_")
        n = self.n_features_in_
        if self._kernel.is_precomputed and getattr(X, "ndim", 0) == 2 and X.shape[1] != n:
            # scikit-learn's estimators name a missing value before a wrong width.
            assert_all_finite(as_floats(X, "X", self), input_name="X")
            raise ValueError(
                f"X has {X.shape[1]} features, but {shown_name(self)} is expecting {n} features "
                "as input. With kernel='precomputed', X is the kernel between the new rows and "
                "all the training rows, with a column for each of those."
            )
        return self._kernel_scores(read_test_data(self, X))

    def _kernel_scores(self, matrix: Any) -> Floats:
        """For rows that have passed the gate."""
        kernel, n_rows = self._kernel, matrix.shape[0]
        kept = self.support_ if kernel.is_precomputed else self.support_vectors_
        n_threads = count_threads(check_n_jobs(self.n_jobs), n_rows * kept.size)
        scores = np.zeros((*self.dual_coef_.shape[:-1], n_rows))
        add_kernel_products(kernel, matrix, kept, list(self._dual_blocks()), n_threads, scores)
        return np.add(scores.T, self.intercept_, out=scores.T)

    def _dual_blocks(self) -> Iterator[DualBlock]:
        """Dense blocks that cover the non-zero duals: outputs, places in `support_`, and values."""
        yield slice(None), None, self.dual_coef_[..., self.support_]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = _is_named(self.kernel, "precomputed")
        return tags


def has_kernel(model: object) -> bool:
    return isinstance(model, KernelModel) and model._has_kernel


def support_of(duals: Any) -> Indices:
    """The training rows that have a non-zero dual in any model, in rising order."""
    if isinstance(duals, np.ndarray):
        return np.flatnonzero(np.atleast_2d(duals).any(axis=0))
    return np.unique(duals.indices).astype(np.intp)


def _is_named(value: object, name: str) -> bool:
    return isinstance(value, str) and value == name
