"""Logistic regression on two classes or more."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.utils import Tags

from .._base.classifier import CERTAIN, SEVERAL_COLUMNS, BinaryFit, BinaryModel
from .._base.docstrings import public
from .._base.fields import with_fields
from .._base.offsets import OffsetClassifier
from .._data.dataset import Dataset
from .._input.label_matrices import is_label_matrix
from .._input.parameters import check_option
from .._input.threads import count_threads
from .._kernels.losses.logistic import Logistic
from .._kernels.losses.loss import Loss
from .._kernels.losses.softmax import Softmax
from .._solvers.inference.likelihoods import IndependentRows
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats, Indices
from .coef_table import TabulatedModel
from .linear_maps import MappedPenalty

MULTI_CLASS = ("ovr", "multinomial", "grouped")


@public
@with_fields
class ParallelCDLogisticRegression(TabulatedModel, MappedPenalty, OffsetClassifier):
    """Sparse logistic regression, by proximal Newton steps, with a certificate of optimality.

    With labels y of +1 and -1, it minimises::

        mean(log(1 + exp(-y * (Xw + b))))
        + alpha * sum(p_j * (l1_ratio * |w_j| + (1 - l1_ratio) * w_j**2 / 2))

    scikit-learn's C is 1 / (alpha * n_samples). Every solver works on the loss's quadratic
    models.

    Parameters
    ----------
    alpha : float, default=0.01
        The strength of the penalty.
    %(general_penalty)s
    %(linear_maps)s
    class_weight : dict or "balanced", default=None
        A factor on the weight of each class's rows. "balanced" makes their totals equal. With
        a label matrix, the classes are each label's 0 and 1.
    multi_class : {"ovr", "multinomial", "grouped"}, default="ovr"
        With more than two classes, "ovr" fits each against the rest, in parallel.
        "multinomial" minimises the mean cross-entropy of the scores' softmax, plus the penalty
        on every class's coefficients. "grouped" does so with each feature's coefficients as one
        group of weight 1 (or each group's, with its own weight), so that all classes use the
        same features. These two need solver="auto", and their intercepts sum to zero. Only
        "ovr" takes a label matrix.
    %(prune)s
    %(offset_column)s
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,), or 0.0 without an intercept
    %(common_attributes)s

    Examples
    --------
    >>> from cdlearn import ParallelCDLogisticRegression
    >>> model = ParallelCDLogisticRegression(alpha=0.1).fit([[-1], [1]], ["no", "yes"])
    >>> model.predict_proba([[1]]).round(2)
    array([[0.1, 0.9]])
    """

    alpha: float = 0.01
    _: KW_ONLY
    class_weight: Any = None
    multi_class: str = "ovr"
    prune: float | None = None

    @property
    def _is_multinomial(self) -> bool:
        is_joint = check_option(self.multi_class, "multi_class", MULTI_CLASS) != "ovr"
        return is_joint and len(self.classes_) > 2

    @property
    def _groups_outputs(self) -> bool:
        return self._is_multinomial and self.multi_class == "grouped"

    def _read(self, X: Data, y: Data, sample_weight: Data) -> tuple[Dataset, Data]:
        if check_option(self.multi_class, "multi_class", MULTI_CLASS) != "ovr" and is_label_matrix(
            y
        ):
            raise ValueError(SEVERAL_COLUMNS)
        data, y = super()._read(X, y, sample_weight)
        if self._has_maps and not (y.ndim == 1 and len(self.classes_) == 2):
            cure = "they are for one vector of coefficients. Use OneVsRestClassifier"
            self._refuse_maps("more than two classes, or a label matrix", cure)
        if self._has_maps and len(_classes_with_weight(data, y)) == 1:
            self._refuse_maps("a class that has no weight", "there is nothing to tell apart")
        if self._is_multinomial:
            # The scores can be far more work than X.
            n_scores = data.n_samples * len(self.classes_)
            data.n_threads = max(data.n_threads, count_threads(self.n_jobs, n_scores))
        return data, y

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = self.multi_class == "ovr"
        return tags

    def _loss(self, target: Floats, weights: Floats | None) -> Loss:
        return (Logistic if target.ndim == 1 else Softmax)(target, weights)

    def _likelihood(self, loss: Loss, cov: str) -> IndependentRows:
        if self.class_weight is not None and cov == "model":
            raise ValueError(
                "class_weight changes how much rows count but adds no information, so the model's "
                "own standard errors would be false. Pass cov='robust'."
            )
        return IndependentRows(loss, lambda eta: expit(eta) * expit(-eta), has_dispersion=False)

    def _targets(self, data: Dataset, y: Data) -> list[tuple[Floats, Any]]:
        if self._is_multinomial:
            present = _classes_with_weight(data, y)
            # A row of a class that is left out has no weight, so any label will do for it.
            labels = np.where(np.isin(y, present), y, present[0])
            return [(labels == present[:, None], 0.0)]
        positives = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        return [(np.where(y == k, 1.0, -1.0), 0.0) for k in positives]

    def _fit(self, data: Dataset, y: Indices, settings: Settings) -> list[Solution]:
        if not self._is_multinomial or len(present := _classes_with_weight(data, y)) == 1:
            return super()._fit(data, y, settings)
        n_classes = len(self.classes_)
        guesses = self._guesses("coef_", n_classes, data.n_features)
        guess = None if guesses[0] is None else np.array(guesses)[present]
        coefs, intercepts = np.zeros((n_classes, data.n_features)), np.full(n_classes, -CERTAIN)
        coefs[present], intercepts[present], solution = self._fit_together(data, y, guess, settings)
        self._set_model(coefs, intercepts, 1)
        return [solution]

    def _set_model(self, coefs: Floats, intercepts: Floats, y_ndim: int) -> None:
        if self._is_multinomial and (is_fitted := np.abs(intercepts) < CERTAIN).any():
            # A shift of all intercepts changes no probability.
            intercepts = intercepts - intercepts[is_fitted].mean()
        super()._set_model(coefs, intercepts, y_ndim)

    def _unsuited_to_dask(self) -> str | None:
        if check_option(self.multi_class, "multi_class", MULTI_CLASS) == "grouped":
            return f"multi_class={self.multi_class!r}"
        return super()._unsuited_to_dask()

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        from .dask_fit import DaskFit

        fit = DaskFit(self, *inputs)
        if self._is_multinomial:
            return fit.multinomial(self.alpha)
        return fit.penalised(self._penalty(fit.data, self.alpha))

    def _binary_fit(self, data: Dataset, n_models: int, settings: Settings) -> BinaryFit:
        self._penalty(data, self.alpha)
        guesses = self._guesses("coef_", n_models, data.n_features)
        solve = self._mapped_solver(data) if self._has_maps else self._solve
        data.columns.source.begin_copy()

        def fit(share: Dataset, signs: Floats, k: int) -> BinaryModel:
            solution = solve(self._problem(share, self.alpha, signs), guesses[k], settings)
            return BinaryModel(solution.x, solution.intercept, solution)

        return fit


def _classes_with_weight(data: Dataset, y: Indices) -> Indices:
    return np.flatnonzero(np.bincount(y, data.sample_weight))
