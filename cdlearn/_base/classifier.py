"""What every classifier shares: labels, class weights, and one class against the rest."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import log_expit, log_softmax
from sklearn.utils import (
    Tags,
    assert_all_finite,
    check_consistent_length,
    column_or_1d,
    gen_batches,
)
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from .._data.dataset import Dataset
from .._input.containers import as_array
from .._input.feature_names import shown_name
from .._input.gate import read_for_scores, read_sample_weight
from .._input.label_matrices import is_label_matrix, read_label_matrix
from .._input.parameters import check_real
from .._input.per_feature import as_mapping
from .._input.per_row import has_missing, narrowed
from .._input.scores import products
from .._solvers.certificate import Certificate
from .._solvers.costs import BLOCK_ENTRIES
from .._solvers.monitor import Solution
from .._solvers.pool import side_by_side
from .._solvers.settings import Choices, Settings
from .._types import Data, Floats, Indices, Mask
from .bases import ClassifierMixin
from .dask_methods import lazy_on_dask, scoring_on_dask
from .estimator import LinearEstimator
from .outputs import OnDemand, SparseRow, dense_rows, stacked

# A class with no weight has the constant score -CERTAIN, and a class with all of it +CERTAIN.
# The true optimum is infinite, which metrics and calibrators would refuse.
CERTAIN = 1e30

SEVERAL_COLUMNS = (
    "y should be a 1d array of classes, but it has several columns. A label matrix needs a model "
    "for each label, and data in memory: use DualCDSVM, or ParallelCDLogisticRegression with "
    "multi_class='ovr', and no Dask collection."
)


class BinaryModel(NamedTuple):
    """A fit of two classes. `intercept` is that on the centred X."""

    coef: Any
    intercept: float
    solution: Solution


# Takes the data, each row's sign (+1 or -1) and the model's row in `coef_`; and then
# whatever the estimator's own `_fit_models` adds.
BinaryFit = Callable[..., BinaryModel]


class LinearClassifier(ClassifierMixin, LinearEstimator):
    """A classifier with a model for each class or label, or one for two classes.

    Subclasses implement `_binary_fit`. The data's weights already include the class weights.
    """

    _default_metric = "accuracy"
    # A subclass may have only the first.
    _loss_parameters: ClassVar[tuple[str, ...]] = ("class_weight", "multi_class", "loss")

    class_weight: Any
    classes_: NDArray[Any]
    # After a fit to a label matrix, the names of the container and the type that `predict` returns.
    _label_format: tuple[str, str] | None = None

    def _binary_fit(self, data: Dataset, n_models: int, settings: Settings) -> BinaryFit:
        """Check the model's own parameters, and return the function that fits one model.

        That function may run on several threads at once, so it must use the data that it is
        handed and write nothing shared. If it sweeps over every vector, evaluate
        `data.columns.vectors` or `data.rows.vectors` here: all fits then share one copy.
        """
        raise NotImplementedError

    def _read(self, X: Data, y: Data, sample_weight: Data) -> tuple[Dataset, Data]:
        if y is None:
            raise ValueError(
                f"{shown_name(self)} requires y to be passed, but the target y is None."
            )
        if is_label_matrix(y):
            matrix, self._label_format = read_label_matrix(y)
            self.classes_ = np.arange(matrix.shape[1])
            check_consistent_length(X, matrix)
            _check_label_weights(self.class_weight)
            return super()._read(X, matrix, sample_weight)
        self.classes_, labels = read_labels(y)
        check_consistent_length(X, labels)
        weights = read_sample_weight(sample_weight, len(labels))
        data, labels = super()._read(X, labels, self._row_weights(labels, weights))
        require_two_classes(self)
        return data, labels

    def _row_weights(self, y: Indices, sample_weight: Floats | None) -> Floats | None:
        return with_class_weights(self.class_weight, self.classes_, y, sample_weight)

    def _fit(self, data: Dataset, y: Any, settings: Settings) -> list[Solution]:
        members, has_members, has_others = self._members(data, y)
        fit = self._binary_fit(data, len(members), settings)
        if len(members) == 1:
            self._show_iterates(settings, data, None)
        # Measured once here, and not by each thread.
        _ = data.rows if self._is_dual else None
        _ = data.columns if self._weighs_each_label or not self._is_dual else None
        rows = (has_members & has_others).nonzero()[0].tolist()
        self._expect_models(settings, len(rows))

        def fit_row(share: Dataset, i: int, *start: Any) -> BinaryModel:
            is_member = members[rows[i]]
            if self._weighs_each_label:
                weights = self._label_weights(data, is_member)
                share = share.fold(weights, share.n_threads, share.cache_bytes)
            coef, intercept, solution = fit(share, 2.0 * is_member - 1, rows[i], *start)
            return self._finished(coef, self._intercept(share, coef, intercept), solution)

        fitted = OnDemand(lambda i: members[rows[i]], len(rows))
        models = self._fit_models(fit_row, data, fitted, settings) if rows else []
        if len(rows) < len(members):
            fits, constant = dict(zip(rows, models, strict=True)), self._constant(data, models)
            levels = enumerate(np.where(has_members, CERTAIN, -CERTAIN))
            models = [fits.get(k) or constant._replace(intercept=level) for k, level in levels]
        coefs, intercepts, solutions = zip(*models, strict=True)
        is_by_feature = self.prune is None and len(coefs) > 1
        matrix = np.array(coefs, order="F") if is_by_feature else stacked(coefs, data.n_features)
        self._set_model(matrix, np.array(intercepts), 1)
        return list(solutions)

    def _constant(self, data: Dataset, others: list[BinaryModel]) -> BinaryModel:
        """The model of a class that has no weight, or all of it, but for its intercept."""
        choices = others[0].solution.choices if others else Choices("cyclic", 1, 1.0)
        zeros = np.zeros(data.n_samples if self._is_dual else data.n_features)
        history = np.array([[1, time.perf_counter(), 0.0, 0.0]])
        solution = Solution(zeros, Certificate(0.0, 0.0, 0.0), "tol", 1, history, choices)
        return self._finished(np.zeros(self._n_coefs(data)), 0.0, solution)

    def _fit_models(
        self, fit: BinaryFit, data: Dataset, members: Sequence[Mask], settings: Settings
    ) -> list[BinaryModel]:
        """fit(data, i) for each of the sets of positive rows."""
        return side_by_side(fit, data, len(members))

    @property
    def _weighs_each_label(self) -> bool:
        return self._label_format is not None and self.class_weight is not None

    def _label_weights(self, data: Dataset, is_member: Mask) -> Any:
        """The rows' weights in the model of these members, if each model has its own."""
        labels = is_member.astype(np.intp)
        return with_class_weights(self.class_weight, np.arange(2), labels, data.sample_weight)

    def _members(self, data: Dataset, y: Any) -> tuple[OnDemand[Mask], Mask, Mask]:
        """For each model: its positive rows, whether those have weight, and whether others do."""
        if self._label_format is None:
            positives = [1] if len(self.classes_) == 2 else range(len(self.classes_))
            has_weight = np.bincount(y, data.sample_weight, len(self.classes_)) > 0
            members = OnDemand(lambda k: y == positives[k], len(positives))
            has_members = has_weight[positives[0] :]
            return members, has_members, np.count_nonzero(has_weight) > has_members
        present = np.ones(data.n_samples) if data.sample_weight is None else data.sample_weight > 0
        counts, columns = y.T @ present.astype(np.float64), dense_rows(y.T)
        unset, is_set = _check_label_weights(self.class_weight) > 0
        members = OnDemand(lambda k: columns[k] > 0, len(columns))
        return members, is_set & (counts > 0), unset & (counts < present.sum())

    def _finished(self, coef: Floats, intercept: float, solution: Solution) -> BinaryModel:
        """What is kept of one model, whose intercept is now that on X."""
        if self.prune is None:
            return BinaryModel(coef, intercept, solution)
        row = SparseRow.of(coef, self.prune)
        return BinaryModel(row, intercept, replace(solution, x=np.zeros(0)))

    def _set_model(self, coefs: Floats, intercepts: Floats, y_ndim: int) -> None:
        """The shapes are those of LinearSVC. So is the order, which a sparse row reads fastest."""
        has_intercept = self.fit_intercept or (np.abs(intercepts) == CERTAIN).any()
        coefs = self._pruned(coefs)
        self.coef_ = coefs if sparse.issparse(coefs) else np.asfortranarray(coefs)
        self.intercept_ = intercepts if has_intercept else 0.0

    @lazy_on_dask
    def decision_function(self, X: Data) -> Floats:
        """The scores X @ coef_.T + intercept_, or with a kernel their form in `dual_coef_`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes there is one score, and a positive one means ``classes_[1]``. After a
            fit to a label matrix there is one for each label.
        """
        scores = self._class_scores(self._decision(X))
        return scores.ravel() if scores.shape[1] == 1 else scores

    def _class_scores(self, scores: Floats) -> Floats:
        """A column for each class, from one for each model."""
        return scores

    @lazy_on_dask
    def predict(self, X: Data) -> NDArray[Any]:
        """The class with the highest score, or all the labels whose scores are positive.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
            After a fit to a label matrix it is such a matrix: in CSR form if that was sparse.
        """
        if self._label_format is not None:
            return self._predict_labels(X, *self._label_format)
        scores = self.decision_function(X)
        winners = (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_[winners]

    def _predict_labels(self, X: Data, container: str, dtype: str) -> Any:
        if container == "ndarray":
            return (self.decision_function(X) > 0).astype(dtype)
        parts = [sparse.csr_matrix(scores > 0) for scores in self._decision_by_blocks(X)]
        labels = sparse.vstack(parts, format="csr") if len(parts) > 1 else parts[0]
        return (sparse.csr_array if container == "csr_array" else sparse.csr_matrix)(
            labels, dtype=dtype
        )

    def _decision_by_blocks(self, X: Data) -> Iterable[Floats]:
        """The scores of some rows at a time, since those of all may not fit in memory."""
        check_is_fitted(self, "coef_")
        matrix, coef = read_for_scores(self, X), self.coef_
        n_rows, size = matrix.shape[0], BLOCK_ENTRIES // coef.shape[0] + 1
        if n_rows > size and sparse.issparse(matrix):
            matrix, coef = matrix.tocsr(), coef.tocsc() if sparse.issparse(coef) else coef
        blocks = (matrix[rows] for rows in gen_batches(n_rows, size)) if n_rows > size else [matrix]
        return (products(rows, coef) + self.intercept_ for rows in blocks)

    score = scoring_on_dask(ClassifierMixin.score)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


class LogisticMixin:
    """Probabilities, for a classifier whose scores are log-odds."""

    decision_function: Callable[[Data], Floats]
    _label_format: tuple[str, str] | None

    @property
    def _is_multinomial(self) -> bool:
        return False

    @lazy_on_dask
    def predict_log_proba(self, X: Data) -> Floats:
        """The logarithm of `predict_proba`, accurate where that rounds to zero.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        scores = self.decision_function(X)
        if self._label_format is not None:
            return log_expit(scores)
        if scores.ndim == 1:
            return log_expit(np.column_stack([-scores, scores]))
        return log_softmax(scores if self._is_multinomial else log_expit(scores), axis=1)

    @lazy_on_dask
    def predict_proba(self, X: Data) -> Floats:
        """Each class's probability: the sigmoids of the scores, scaled to sum to one.

        A multinomial model gives the softmax of the scores. After a fit to a label matrix, each
        label has its own sigmoid, and nothing is scaled.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The columns follow `classes_`.
        """
        return np.exp(self.predict_log_proba(X))


def require_two_classes(estimator: LinearClassifier) -> None:
    if len(estimator.classes_) < 2:
        raise ValueError(
            f"{shown_name(estimator)} needs samples of at least 2 classes, but y has only "
            f"one class: {estimator.classes_.tolist()[0]!r}."
        )


def read_labels(y: Data) -> tuple[Any, Indices]:
    """The sorted classes, and each row's place among them."""
    if not (type(y) is np.ndarray and y.ndim == 1 and y.dtype.isnative):
        if is_label_matrix(y):
            raise ValueError(SEVERAL_COLUMNS)
        y = y.toarray() if sparse.issparse(y) else y
        # In a list of strings, NumPy would spell out a NaN and make a class of it.
        if isinstance(y, list | tuple) and has_missing(np.array(y, dtype=object)):
            raise ValueError("Input y contains a missing label, such as None or NaN.")
        y = column_or_1d(as_array(y, "y"), warn=True)
    y = narrowed(y)
    if len(y) == 0:
        raise ValueError("y has 0 samples, while a minimum of 1 is required.")
    try:
        if y.dtype.kind in "fO":
            assert_all_finite(y, input_name="y")
        classes = np.unique(y)
    except TypeError as error:
        raise ValueError(
            f"The labels in y must be all strings or all numbers, and none missing: {error}."
        ) from error
    if (classes != classes).any():
        raise ValueError("Input y contains a missing label, such as NaN or NaT.")
    # scikit-learn's check is slow beside a small fit, and these labels would pass it.
    is_whole = y.dtype.kind == "f" and np.isfinite(classes).all() and not (classes % 1).any()
    if not (is_whole or y.dtype.kind in "biuU"):
        check_classification_targets(y)
    return classes, np.asarray(np.searchsorted(classes, y))


def with_class_weights(
    class_weight: Any, classes: Any, labels: Indices, weights: Floats | None
) -> Floats | None:
    """Each row's sample weight times the weight of its class."""
    if class_weight is None:
        return weights
    totals = np.bincount(labels, weights, len(classes)).astype(np.float64)
    if isinstance(class_weight, str) and class_weight == "balanced":
        factors = totals[totals > 0].mean() / np.where(totals > 0, totals, np.inf)
    elif (given := as_mapping(class_weight, "class_weight")) is not None:
        factors = _read_class_weights(given, classes.tolist())
    else:
        raise ValueError(f"class_weight must be None, 'balanced' or a dict; got {class_weight!r}.")
    if not factors[totals > 0].any():
        raise ValueError("No class has any weight: class_weight times sample_weight is all zero.")
    return factors[labels] if weights is None else factors[labels] * weights


def _check_label_weights(class_weight: Any) -> Floats:
    """The factors on a label's zeros and ones, if those were equally many."""
    if not (class_weight is None or isinstance(class_weight, str)):
        given = as_mapping(class_weight, "class_weight") or {}
        if unknown := [key for key in given if key not in (0, 1)]:
            raise ValueError(
                "With a label matrix, class_weight weighs each label's zeros and ones, so its "
                f"keys must be 0 and 1; got {unknown}."
            )
    factors = with_class_weights(class_weight, np.arange(2), np.arange(2), None)
    return np.ones(2) if factors is None else factors


def _read_class_weights(class_weight: Mapping, names: list) -> Floats:
    unknown = [key for key in class_weight if key not in names]
    unweighted = [name for name in names if name not in class_weight]
    # A fold may lack a class, so a spare key is an error only if it looks like a misspelling.
    if unknown and unweighted:
        raise ValueError(
            f"class_weight has {unknown}, which y does not, and lacks the classes {unweighted}."
        )
    return np.array([check_real(class_weight.get(c, 1), f"class_weight[{c!r}]") for c in names])
