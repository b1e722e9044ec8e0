"""Cross-validation along a warm-started path, for any estimator with an alpha or a C."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata
from sklearn import get_config
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._base.bases import MetaEstimatorMixin
from .._base.docstrings import public
from .._base.estimator import LinearEstimator
from .._base.fields import with_fields
from .._base.offsets import with_offset
from .._base.saving import SavedEstimator
from .._input.parameters import check_option
from .._types import Data, Floats, Self
from .deviance import DevianceScorer
from .folds import read_splits
from .following import Point, as_arrays
from .grids import automatic_grid, grows_freer, read_values
from .routing import METHODS, per_row_names, route
from .search import Scoring, Search

PREDICTIONS = ("predict", "predict_proba", "predict_log_proba", "decision_function")

Model = TypeVar("Model", bound=LinearEstimator)


def _forwarded(name: str) -> Callable[..., NDArray[Any]]:
    def method(self: PathCV[Any], X: Data, *arguments: Any, **params: Any) -> Any:
        check_is_fitted(self, "best_estimator_")
        if name in PREDICTIONS and params and get_config()["enable_metadata_routing"]:
            params = {**process_routing(self, name, **params)["estimator"][name]}
        return getattr(self.best_estimator_, name)(X, *arguments, **params)

    method.__name__, method.__doc__ = name, f"Call `{name}` on `best_estimator_`."
    return available_if(lambda search: hasattr(search.estimator, name))(method)


@public
@with_fields
class PathCV(MetaEstimatorMixin, SavedEstimator, Generic[Model]):
    """Choose an estimator's alpha or C by cross-validation, with warm starts along the grid.

    It gives what ``GridSearchCV`` would on the same grid, sooner. A fold that fails raises,
    and is named.

    Parameters
    ----------
    estimator : estimator
        Any of cdlearn's that has an `alpha` or a `C`.
    values : int or array-like, default=30
        The size of an automatic geometric grid, which starts where the model is just empty or
        nearly so; or the values themselves.
    cv : int, splitter or iterable, default=None
        As in scikit-learn. None is five folds, stratified for a classifier.
    scoring : str or callable, default=None
        One scorer, of which higher is better. None is the estimator's own `score`.
        "neg_deviance" is minus twice the model's own mean loss on the held-out rows. For Cox's
        model it takes what they add to the loss of the training rows.
    rule : {"best", "1se"}, default="best"
        "1se" takes the most regularised model within one standard error of the best mean
        score. Ties go to the most regularised model too.
    n_jobs : int, default=None
        The threads that the folds share. None takes the cores that the process may use.

    Attributes
    ----------
    best_estimator_ : estimator
        Fitted to all the data.
    best_params_ : dict
    best_index_ : int
    best_score_ : float
        The mean test score of the chosen value.
    cv_results_ : dict of ndarray
        With the keys of ``GridSearchCV``. An automatic grid has the most regularised first.
    path_ : tuple of ndarray
        The values as in `cv_results_`, and the coefficients and intercepts at each, fitted to
        all the data. Their shapes are (n_features, n_values) and (n_values,), after a first
        axis if there are several targets or classes.
    n_splits_ : int
    coef_, intercept_ : ndarray or float
        Those of `best_estimator_`.
    classes_ : ndarray
        For a classifier.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Present if X had column names.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from cdlearn import DualCDSVM, PathCV
    >>> X, y = load_wine(return_X_y=True)
    >>> PathCV(DualCDSVM(), values=[1e-6, 0.1]).fit(X, y).best_params_
    {'C': 0.1}
    """

    estimator: Model
    _: KW_ONLY
    values: Data = 30
    cv: Any = None
    scoring: Any = None
    rule: str = "best"
    n_jobs: int | None = None

    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: Any) -> Self:
        """Score each value on each fold, and fit the chosen one to all the data.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array-like of shape (n_samples,), default=None
            For the fits and the scorer; under metadata routing, for those that request it.
        **params
            `groups` for the splitter, and `offset` or `strata` for an estimator that takes
            them. They are split with the rows, and the held-out predictions include the offset.
            Under metadata routing, whatever is requested.

        Returns
        -------
        self
        """
        name, scorer = self._parameter(), self._scorer()
        check_option(self.rule, "rule", ("best", "1se"))
        routed = route(self, "fit", y, {**params, "sample_weight": sample_weight})
        search = Search.of(self.estimator, X, y, **routed["estimator"])
        probe, data = search.model, search.data
        if isinstance(values := read_values(self.values, "values"), int):
            values = automatic_grid(probe, data, search.target, (X, y, search.weights), values)
        order = np.argsort(values if grows_freer(probe) else -values, kind="stable")
        splitter = check_cv(self.cv, y, classifier=is_classifier(probe))
        splits = read_splits(splitter.split(X, y, **routed["splitter"]), data.n_samples)
        scoring, points = Scoring(self.scoring, scorer, routed["scorer"]), list[Point]()
        table = search.scores(name, values[order], splits, scoring, self.n_jobs, points)
        index = int(order[_choose(table[:, :, 0], self.rule)])
        best: Model = clone(self.estimator).set_params(**{name: float(values[index])})
        best.fit(X, y, search.weights, **data.per_row)

        self._points = [tuple(points[k]) for k in np.argsort(order)]
        self.cv_results_ = _results(name, values, table[:, np.argsort(order)])
        self.best_estimator_, self.best_index_ = best, index
        self.best_params_, self.n_splits_ = {name: float(values[index])}, len(splits)
        self.best_score_ = float(self.cv_results_["mean_test_score"][index])
        self.classes_: NDArray[Any]
        for attribute in ("classes_", "n_features_in_", "feature_names_in_"):
            self.__dict__.pop(attribute, None)
            if hasattr(best, attribute):
                setattr(self, attribute, getattr(best, attribute))
        return self

    def _parameter(self) -> str:
        if isinstance(self.estimator, LinearEstimator):
            for name in {"alpha", "C"} & self.estimator.get_params().keys():
                return name
        raise ValueError(
            f"estimator must be one of cdlearn's with an alpha or a C; got {self.estimator!r}. "
            "To tune a Pipeline, put the PathCV inside it."
        )

    def _scorer(self) -> Callable[..., float]:
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise ValueError(f"scoring must be one name or one callable; got {self.scoring!r}.")
        if self.scoring == "neg_deviance":
            return DevianceScorer(self.estimator)
        return check_scoring(self.estimator, self.scoring)

    def _scored_arguments(self) -> list[str]:
        """Of `offset` and `strata`, those that the scorer takes by name."""
        if isinstance(self.scoring, str):
            return per_row_names(self.estimator.fit) if self.scoring == "neg_deviance" else []
        model: Any = self.estimator
        return per_row_names(model.score if self.scoring is None else self._scorer())

    @property
    def path_(self) -> tuple[Floats, Floats, Floats]:
        """The models on all rows. They are kept sparse, and the arrays are made at each reading."""
        check_is_fitted(self, "best_estimator_")
        if not hasattr(self, "_points"):
            raise AttributeError("This search was saved before it had a path_. Fit it again.")
        return self.cv_results_[f"param_{next(iter(self.best_params_))}"], *as_arrays(self._points)

    @property
    def scorer_(self) -> Callable[..., float]:
        """The scorer. It is made anew, so that a saved search holds nothing of its internals."""
        check_is_fitted(self, "best_estimator_")
        return self._scorer()

    @property
    def coef_(self) -> Floats:
        """The coefficients of `best_estimator_`."""
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_.coef_

    @property
    def intercept_(self) -> float | Floats:
        """The intercept of `best_estimator_`."""
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_.intercept_

    @property
    def penalty(self) -> str | None:
        """``"l1"`` around a Lasso or another L1 model, whose support ``SelectFromModel`` keeps."""
        given, name = vars(self.estimator), type(self.estimator).__name__
        penalty = getattr(self.estimator, "penalty", None)
        is_pure = penalty == "elasticnet" and given.get("l1_ratio") == 1
        return "l1" if "Lasso" in name or penalty == "l1" or is_pure else None

    predict = _forwarded("predict")
    predict_proba = _forwarded("predict_proba")
    predict_log_proba = _forwarded("predict_log_proba")
    decision_function = _forwarded("decision_function")
    predict_survival_function = _forwarded("predict_survival_function")

    def score(self, X: Data, y: Data, sample_weight: Data = None, **params: Any) -> float:
        """The score of `best_estimator_`, by `scoring`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array-like of shape (n_samples,), default=None
        **params
            `offset` or `strata`, as in `fit`. Under metadata routing, whatever is requested.

        Returns
        -------
        float
        """
        check_is_fitted(self, "best_estimator_")
        routed = route(self, "score", y, {**params, "sample_weight": sample_weight})
        offset = None if "offset" in routed["scorer"] else routed["estimator"].get("offset")
        return self.scorer_(with_offset(self.best_estimator_, offset), X, y, **routed["scorer"])

    def get_metadata_routing(self) -> MetadataRouter:
        """Metadata may go to the estimator, to the splitter and to the scorer."""
        router = MetadataRouter(owner=type(self).__name__)
        parts = {"estimator": self.estimator, "splitter": self.cv, "scorer": self._scorer()}
        for name, part in parts.items():
            mapping = MethodMapping().add(caller="fit", callee=METHODS[name])
            if name == "scorer":
                mapping.add(caller="score", callee="score")
            elif name == "estimator":
                for method in PREDICTIONS:
                    mapping.add(caller=method, callee=method)
                # scikit-learn's scorers call `predict` with X alone.
                if self.scoring is not None and "offset" not in self._scored_arguments():
                    mapping.add(caller="score", callee="predict")
            router.add(**{name: part}, method_mapping=mapping)
        return router

    def __sklearn_tags__(self) -> Tags:
        return copy.deepcopy(get_tags(self.estimator))


def _choose(scores: Floats, rule: str) -> int:
    """From scores by fold and value, the first value that is good enough."""
    means = scores.mean(axis=0)
    if np.isnan(means).all():
        raise ValueError("Every mean test score is NaN. Use larger test folds or another scoring.")
    best = np.nanargmax(means)
    if rule == "1se" and len(scores) == 1:
        raise ValueError("rule='1se' needs at least two folds, for a standard error.")
    slack = scores[:, best].std(ddof=1) / len(scores) ** 0.5 if rule == "1se" else 0.0
    return int(np.argmax(means >= means[best] - slack))


def _results(name: str, values: Floats, table: Floats) -> dict[str, Any]:
    """From a table by fold and value of the score and the two times."""
    results = {f"param_{name}": values, "params": [{name: value} for value in values.tolist()]}
    results.update({f"split{k}_test_score": row for k, row in enumerate(table[:, :, 0])})
    for key, part in zip(("test_score", "fit_time", "score_time"), table.T, strict=True):
        results[f"mean_{key}"], results[f"std_{key}"] = part.mean(axis=1), part.std(axis=1)
    losses = np.nan_to_num(-table[:, :, 0].mean(axis=0), nan=np.inf)
    return {**results, "rank_test_score": rankdata(losses, method="min").astype(np.int32)}
