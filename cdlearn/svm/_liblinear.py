"""Native estimators for LIBLINEAR's problems, which differ from cdlearn's own in two ways.

The intercept is a constant feature of `intercept_scaling` times its coefficient, which is penalised
like any other. And in one against the rest, a class's weight counts only in its own model.
"""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from scipy import sparse

from .._base.classifier import CERTAIN, LinearClassifier, with_class_weights
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._data.kinds import as_scipy, stored_rows
from .._estimators.logistic import ParallelCDLogisticRegression
from .._estimators.svm import DualCDSVM, DualCDSVR
from .._input.threads import count_threads
from .._kernels.losses.loss import Loss
from .._kernels.losses.squared_hinge import SquaredHinge
from .._solvers.glm.problem import Problem
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._solvers.svm.crammer_singer import solve_crammer_singer
from .._types import Data, Floats, Indices, Mask

# The fit of a class on fewer values is mostly Python, where threads only wait for each other.
SMALL_CLASS = 3000
# About how many times a fit reads X.
PASSES = 20
# The rows that are transposed at a time, so that they stay in the cache.
TRANSPOSED_ROWS = 512


@with_fields
class PenalisedIntercept:
    """`fit_intercept` must be False, so that X is not centred. A scaling of 0 is no intercept."""

    _: KW_ONLY
    intercept_scaling: float = 0.0

    @property
    def _constant_square(self) -> float:
        return self.intercept_scaling**2

    def _intercept(self, data: Dataset, coef: Floats, centred_intercept: float) -> float:
        return centred_intercept


class LiblinearClassifier(PenalisedIntercept, LinearClassifier):
    def _read(self, X: Data, y: Data, sample_weight: Data) -> tuple[Dataset, Data]:
        data, y = super()._read(X, y, sample_weight)
        design = data.rows if self._is_dual else data.columns
        size, n_classes = design.source.stored.n_stored, len(self.classes_)
        if n_classes > 2 and size >= SMALL_CLASS:
            data.n_threads = count_threads(self.n_jobs, PASSES * size * n_classes)
        return data, y

    @property
    def _weighs_each_label(self) -> bool:
        return self.class_weight is not None and len(self.classes_) > 2

    def _row_weights(self, y: Indices, sample_weight: Floats | None) -> Floats | None:
        self._own_weights: Any = with_class_weights(
            self.class_weight, self.classes_, y, sample_weight
        )
        return sample_weight if self._weighs_each_label else self._own_weights

    def _label_weights(self, data: Dataset, is_member: Mask) -> Floats:
        others: Any = 1.0 if data.sample_weight is None else data.sample_weight
        return np.where(is_member, self._own_weights, others)

    def _set_model(self, coefs: Floats, intercepts: Floats, y_ndim: int) -> None:
        super()._set_model(coefs, intercepts, y_ndim)
        self.intercept_ = intercepts


@with_fields
class LiblinearSVC(LiblinearClassifier, DualCDSVM):
    """By the dual, whose constant feature is never stored."""

    _gradient_tol = 0.0


@with_fields
class CrammerSingerSVC(LiblinearSVC):
    """All classes in one model, where a class's weight is that of its rows."""

    @property
    def _weighs_each_label(self) -> bool:
        return False

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        costs = self._costs(data)
        # A class that has no weight is no rival, just as if its rows were absent.
        present = np.unique(y[costs > 0])
        labels: Any = np.searchsorted(present[:-1], y)
        solution = solve_crammer_singer(data.rows, labels, costs, self.intercept_scaling, settings)
        models = np.zeros((len(self.classes_), data.n_features + 1))
        models[:, -1], models[present] = -CERTAIN, solution.x
        if len(models) == 2:
            models = models[1:] - models[:1]
        self._set_model(models[:, :-1], models[:, -1].copy(), 1)
        return [solution]


@with_fields
class LiblinearSVR(PenalisedIntercept, DualCDSVR):
    """Likewise."""


@with_fields
class PrimalLiblinearSVC(LiblinearClassifier, ParallelCDLogisticRegression):
    """The squared hinge on the driver. `alpha` is set against its sum over `total_weight`."""

    _: KW_ONLY
    total_weight: float = 1.0

    def _loss(self, target: Floats, weights: Floats | None) -> Loss:
        return SquaredHinge(target, weights)

    def _problem(self, data: Dataset, alpha: Any, target: Floats, level: Any = 0.0) -> Problem:
        # Class weights change the total, for each model in its own way.
        total = data.n_samples if data.sample_weight is None else data.sample_weight.sum()
        return super()._problem(data, alpha * self.total_weight / total, target, level)

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        if not (scaling := self.intercept_scaling):
            return super()._fit(data, y, settings)
        solutions = super()._fit(_with_constant(data, scaling), y, settings)
        self._set_model(self.coef_[:, :-1], self.intercept_ + scaling * self.coef_[:, -1], 1)
        return solutions


def _with_constant(data: Dataset, value: float) -> Dataset:
    """X and one more column. This is the copy by columns that the driver would otherwise make."""
    source, n, p = data.columns.source, data.n_samples, data.n_features
    values = source.stored.parts.values
    dtype = np.float32 if values.itemsize < 8 and value == 1 else np.float64
    if source.has_gaps:
        X = as_scipy(source.stored, not source.transposed).tocsc()
        columns = sparse.vstack([X.T, sparse.csr_matrix(np.full((1, n), value, dtype))], "csr")
    else:
        columns = np.empty((p + 1, n), dtype)
        given, columns[p] = (
            values.reshape(n, p).T if source.transposed else values.reshape(p, n),
            value,
        )
        for first in range(0, n, TRANSPOSED_ROWS):
            rows = slice(first, min(first + TRANSPOSED_ROWS, n))
            columns[:p, rows] = given[:, rows]
    return Dataset(stored_rows(columns), True, data.sample_weight, False, data.n_threads)
