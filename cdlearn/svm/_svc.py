"""`SVC`."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .. import DualCDSVM
from .._adapters.deprecations import warn_of_deprecations
from .._adapters.docstrings import public
from .._base.bases import ClassifierMixin
from .._base.classifier import read_labels, with_class_weights
from .._base.fields import with_fields
from .._base.pairs import wins
from .._input.gate import read_sample_weight, refuse_dask
from .._input.parameters import check_flag, check_option
from .._input.per_row import plain_labels
from .._types import Data, Floats, Indices, Mask, Self
from ._libsvm import PARAMETERS, LibsvmAdapter, without_negatives

CALIBRATION_FOLDS = 5


@public(
    **PARAMETERS,
    probability=(
        "bool",
        "Whether to fit `predict_proba`, by ``CalibratedClassifierCV(ensemble=False)``.",
    ),
    decision_function_shape=('{"ovr", "ovo"}', "A score for each class, or for each pair."),
    break_ties=("bool", "Whether tied votes go to the higher score, and not to the first class."),
)
@with_fields
class SVC(ClassifierMixin, LibsvmAdapter):
    """scikit-learn's ``SVC``, fitted by `DualCDSVM`.

    Each pair of classes has a model, and the class that wins most pairs is predicted. The pairs
    are in the order (0, 1), (0, 2), ..., (1, 2), ... A positive score means the earlier class of
    the pair, except that with only two classes it means ``classes_[1]``.

    %(parameters)s

    Attributes
    ----------
    classes_, class_weight_ : ndarray of shape (n_classes,)
    support_ : ndarray of shape (n_SV,)
        The training rows that any pair uses, class by class.
    support_vectors_ : ndarray or CSR matrix of shape (n_SV, n_features)
        Empty if the kernel is precomputed or a callable.
    n_support_ : ndarray of shape (n_classes,)
    dual_coef_ : ndarray or CSR matrix of shape (n_classes - 1, n_SV)
        A support vector's column has its coefficient against each other class, in order.
    coef_ : ndarray or CSR matrix of shape (n_pairs, n_features)
        Only with the linear kernel.
    intercept_, n_iter_ : ndarray of shape (n_pairs,)
    fit_status_ : int
        0 if the fit converged, and otherwise 1.
    shape_fit_ : tuple of int
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from cdlearn.svm import SVC
    >>> SVC(C=10).fit([[0], [1], [2]], ["out", "in", "out"]).predict([[0.9], [2.2]]).tolist()
    ['in', 'out']
    """

    _: KW_ONLY
    C: float = 1.0
    kernel: Any = "rbf"
    degree: int = 3
    gamma: float | str = "scale"
    coef0: float = 0.0
    shrinking: bool = True
    probability: bool | str = "deprecated"
    tol: float = 1e-3
    cache_size: float = 200
    class_weight: Any = None
    verbose: int = False
    max_iter: int = -1
    decision_function_shape: str = "ovr"
    break_ties: bool = False
    random_state: Any = None

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            If the kernel is precomputed, its matrix between the training rows.
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None
            A factor on each row's C. A negative one counts as zero, with a warning.

        Returns
        -------
        self
        """
        refuse_dask(X, y, sample_weight)
        check_option(self.decision_function_shape, "decision_function_shape", ("ovr", "ovo"))
        check_flag(self.break_ties, "break_ties")
        warn_of_deprecations({"probability": self.probability})
        if y is None:
            raise ValueError("SVC requires y to be passed, but the target y is None.")
        classes, labels = read_labels(y)
        sample_weight = without_negatives(sample_weight)
        weights = read_sample_weight(sample_weight, len(labels))
        is_weighed = np.ones(len(labels), dtype=bool) if weights is None else weights > 0
        if len(classes) > 1 and not np.ptp(weighed := labels[is_weighed]):
            raise ValueError(
                "SVC needs two classes, but all the rows of positive sample_weight are of one "
                f"class, {classes.tolist()[weighed[0]]!r}. Give weight to rows of another."
            )
        factors, calibrated = _class_factors(self.class_weight, classes, labels), None
        if self._has_probability():
            calibration = self._calibration(labels, is_weighed, factors)
            calibrated = calibration.fit(X, labels, sample_weight)
            native = calibrated.calibrated_classifiers_[0].estimator._model
        else:
            native = DualCDSVM(multi_class="ovo", random_state=self._seed)
            if self.class_weight is not None:
                native.class_weight = dict(zip(classes.tolist(), factors, strict=True))
            self._fit_native(native, X, classes[labels], sample_weight)
        self.classes_, self.class_weight_, self._calibrated = classes, factors, calibrated
        owners = labels[native.support_]
        order = np.argsort(owners, kind="stable")
        duals = (
            native._duals_by_class() if len(classes) > 2 else native.dual_coef_[:, native.support_]
        )
        self._copy_model(native, X, order, self._signed(duals[:, order]))
        self.n_support_ = np.bincount(owners, minlength=len(classes)).astype(np.int32)
        self.intercept_ = self._signed(native.intercept_)
        self.n_iter_ = np.array(native._n_iters, np.int32)
        return self

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        kind = DualCDSVM if self.break_ties else _ByVotes
        native = kind(multi_class="ovo", class_weight=self.class_weight, random_state=self._seed)
        return self._configured(native)

    def _needs_own_fits(self, sample_weight: Data) -> bool:
        is_by_pair = self.decision_function_shape != "ovr"
        return self._has_probability() or is_by_pair or super()._needs_own_fits(sample_weight)

    @property
    def _seed(self) -> Any:
        return 0 if self.random_state is None else self.random_state

    def _signed(self, values: Floats) -> Floats:
        """The native scores are always positive for the later class of a pair."""
        return values.copy() if len(self.classes_) == 2 else 0.0 - values

    def _has_probability(self) -> bool:
        return self.probability != "deprecated" and check_flag(self.probability, "probability")

    def _calibration(self, labels: Indices, is_weighed: Mask, factors: Floats) -> Any:
        """What scikit-learn advises in place of `probability`, on shuffled folds as LIBSVM's."""
        # These take longer to import than a small model takes to fit.
        from sklearn.calibration import CalibratedClassifierCV
        from sklearn.model_selection import StratifiedKFold

        sizes = np.bincount(labels)[labels]
        rest, alone = np.flatnonzero(sizes > 1), np.flatnonzero(sizes == 1)
        folds = [(rest, rest)]
        if len(rest):
            n_folds = min(CALIBRATION_FOLDS, int(sizes[rest].min()))
            splitter = StratifiedKFold(n_folds, shuffle=True, random_state=self._seed)
            folds = [
                (rest[train], rest[test]) for train, test in splitter.split(rest, labels[rest])
            ]
        # A class's only row cannot be held out. Every fold trains on it, and the first scores it.
        folds = [(np.union1d(train, alone), test) for train, test in folds]
        folds[0] = folds[0][0], np.union1d(folds[0][1], alone)
        # Nor can the only rows that give a second class any weight.
        for k, (train, test) in enumerate(folds):
            if len(np.unique(labels[train[is_weighed[train]]])) < 2:
                folds[k] = np.arange(len(labels)), test
        plain = clone(self).set_params(probability="deprecated", decision_function_shape="ovr")
        # Its folds know the classes only by their numbers.
        plain.class_weight = dict(enumerate(factors))
        return CalibratedClassifierCV(plain, cv=folds, ensemble=False)

    def decision_function(self, X: Data) -> Floats:
        """The scores of the rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            If the kernel is precomputed, its matrix between these rows and all the training rows.

        Returns
        -------
        ndarray of shape (n_samples,), (n_samples, n_classes) or (n_samples, n_pairs)
            Two classes have one score. Otherwise "ovo" gives each pair's. "ovr" gives each class's
            votes, plus less than a third for its summed scores.
        """
        check_is_fitted(self)
        if self.decision_function_shape == "ovo" and len(self.classes_) > 2:
            return self._signed(self._scores(X))
        return self._predictor.decision_function(self._readable(X))

    def predict(self, X: Data) -> NDArray[Any]:
        """The class with most votes, for each row of X."""
        check_is_fitted(self)
        if self.break_ties and self.decision_function_shape == "ovo":
            raise ValueError("break_ties must be False when decision_function_shape is 'ovo'.")
        return self.classes_[_winners(self._predictor, self._readable(X), self.break_ties)]

    def _as_sklearn(self, offset: float | None) -> Any:
        if self._calibrated is not None:
            raise ValueError(
                "scikit-learn keeps an SVC's probabilities in private state. Fit with "
                "probability=False, and calibrate a FrozenEstimator of what to_sklearn returns."
            )
        is_by_class = self.break_ties and self.decision_function_shape == "ovr"
        if len(self.classes_) > 2 and not is_by_class:
            raise ValueError(
                "scikit-learn's OneVsOneClassifier, which would hold this SVC, breaks tied votes "
                "by the scores. Call set_params(break_ties=True, decision_function_shape='ovr') "
                "first; that needs no new fit."
            )
        return super()._as_sklearn(offset)

    def _require_probability(self) -> bool:
        if self.probability == "deprecated" or not self.probability:
            raise AttributeError(
                "predict_proba is not available when probability=False. Set it to True, or use "
                "CalibratedClassifierCV(SVC(), ensemble=False)."
            )
        return True

    @available_if(_require_probability)
    def predict_proba(self, X: Data) -> Floats:
        """For each row of X, the probabilities of `classes_`. They may disagree with `predict`."""
        check_is_fitted(self)
        if self._calibrated is None:
            raise NotFittedError(
                "predict_proba is not available when fitted with probability=False. Fit again."
            )
        return self._calibrated.predict_proba(X)

    @available_if(_require_probability)
    def predict_log_proba(self, X: Data) -> Floats:
        """The logarithm of `predict_proba`."""
        return np.log(self.predict_proba(X))

    @property
    def probA_(self) -> Floats:
        """A in Platt's ``P(classes_[0]) = 1 / (1 + exp(B - A * score))``. Empty without one."""
        return self._platt("probA_")[:, 0]

    @property
    def probB_(self) -> Floats:
        """B in the same formula."""
        return self._platt("probB_")[:, 1]

    def _platt(self, name: str) -> Floats:
        check_is_fitted(self)
        if self._calibrated is not None and len(self.classes_) > 2:
            raise AttributeError(f"{name} needs two classes: more are not calibrated in pairs.")
        warn_of_deprecations({name: True}, stacklevel=4)
        if self._calibrated is None:
            return np.empty((0, 2))
        [sigmoid] = self._calibrated.calibrated_classifiers_[0].calibrators
        return np.array([[sigmoid.a_, -sigmoid.b_]])

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """The share of rows that are classed rightly."""
        return super().score(X, plain_labels(y), sample_weight)


class _ByVotes(DualCDSVM):
    """In a search it stands for an `SVC`, whose tied votes go to the first class."""

    def predict(self, X: Data) -> NDArray[Any]:
        return self.classes_[_winners(self, X, break_ties=False)]


def _winners(native: Any, X: Data, break_ties: bool) -> Indices:
    """A score of zero is a vote for the later class, though not in `decision_function`."""
    if break_ties and len(native.classes_) > 2:
        return native.decision_function(X).argmax(axis=1)
    return wins(native._decision(X) >= 0, len(native.classes_)).argmax(axis=1)


def _class_factors(class_weight: Any, classes: Any, labels: Indices) -> Floats:
    """As in scikit-learn's SVC, "balanced" counts rows, and not their weights."""
    factors = np.ones(len(classes))
    if class_weight is not None:
        factors[labels] = with_class_weights(class_weight, classes, labels, None)
    return factors
