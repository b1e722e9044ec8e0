"""Cross-validation along a warm-started path, for any estimator with an alpha or a C."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.stats import rankdata
from sklearn import get_config
from sklearn.base import clone
from sklearn.metrics import check_scoring, get_scorer_names
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._base.bases import MetaEstimatorMixin
from .._base.docstrings import public
from .._base.estimator import LinearEstimator
from .._base.fields import with_fields
from .._base.kernel_model import has_kernel
from .._base.saving import SavedEstimator
from .._estimators.svm import DualCDSVM
from .._input.feature_names import FEATURES
from .._input.gate import refuse_dask
from .._input.parameters import check_option
from .._input.per_row import plain_labels
from .._types import Data, Floats, Self
from .cross_validation import CrossValidation, Curves
from .curves import choose, warn_if_cut_short
from .folds import make_splits
from .following import Point, as_arrays
from .grids import automatic_grid, grows_freer, read_values
from .own_loss import NAMES, loss_name, own_loss_scorer
from .routing import METHODS, per_row_names, route
from .scoring import for_scorer
from .search import OWN_SCORE, Scoring, Search, overrides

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

    It gives what ``GridSearchCV`` would with the same grid, folds and score, sooner. A fold that
    fails raises, and is named.

    Parameters
    ----------
    estimator : estimator
        Any of cdlearn's that has an `alpha` or a `C`.
    values : int or array-like, default=30
        The values to try, or the spacing of an automatic grid: how many values span its usual
        range. That grid starts where the model is just empty or nearly so, goes on while the
        held-out loss may still fall, and stops once it has clearly turned up.
    cv : int, splitter or iterable, default=None
        None is five folds. None or a count shuffles the rows, and stratifies them by class or
        event. For ordered or grouped rows, pass a splitter.
    scoring : str or callable, default=None
        One scorer, of which higher is better. None chooses by the model's own loss on the held-out
        rows, but `DualCDSVM` by accuracy, with ties broken by that loss. "neg_deviance" is minus
        twice the mean loss of a model that has a likelihood. "score" is the estimator's `score`.
    rule : {"best", "1se"}, default="best"
        "1se" takes the most regularised model within one standard error of the best mean
        score. Other ties go to the most regularised model too.
    n_jobs : int, default=None
        The threads that the folds share. None takes the cores that the process may use.
    random_state : int or RandomState, default=None
        Shuffles the folds. None takes the estimator's `random_state`.

    Attributes
    ----------
    best_estimator_ : estimator
        Fitted to all the data.
    best_params_ : dict
    best_index_ : int
    best_score_ : float
        The mean test score of the chosen value.
    scoring_ : str
        The name of the score in `best_score_` and `cv_results_`.
    cv_results_ : dict of ndarray
        With the keys of ``GridSearchCV``. An automatic grid has the most regularised first.
    path_ : tuple of ndarray
        The values as in `cv_results_`, and the coefficients and intercepts at each, fitted to
        all the data. Their shapes are (n_features, n_values) and (n_values,), after a first
        axis if there are several targets or classes. A kernel model has none.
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
    random_state: Any = None

    _has_coef_names = True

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
        name, asked = self._parameter(), self._criterion()
        check_option(self.rule, "rule", ("best", "1se"))
        refuse_dask(X, y, sample_weight)
        y = plain_labels(y)
        routed = route(self, "fit", y, {**params, "sample_weight": sample_weight})
        search = Search.of(self.estimator, X, y, **routed["estimator"])
        probe, data, y = search.model, search.data, search.y
        values = read_values(self.values, "values")
        seed = probe.random_state if self.random_state is None else self.random_state
        splits = make_splits(self.cv, seed, probe, X, y, search.target, routed["splitter"])
        is_loss = self._names_own_loss or (self.scoring is None and asked == loss_name(probe))
        breaks_ties = self.scoring is None and asked == "accuracy"
        scorer = None if is_loss else self._scorer()
        scoring, points = Scoring(asked, scorer, routed["scorer"], breaks_ties), list[Point]()
        path = None if has_kernel(probe) else points
        plan = CrossValidation(search, name, splits, scoring, self.n_jobs, path)
        if isinstance(values, int):
            grid = automatic_grid(probe, data, search.target, (X, y, search.weights), values)
            values, curves = plan.along(grid)
            order, may_be_short = np.arange(len(values)), not search.knows_loss
        else:
            order = np.argsort(values if grows_freer(probe) else -values, kind="stable")
            curves, may_be_short = plan.at(values[order]), True
        index = int(order[choose(curves.scores, self.rule, curves.losses if breaks_ties else None)])
        if may_be_short:
            cure = "Give values that go further."
            warn_if_cut_short(name, values[order], curves.scores.mean(axis=0), cure)
        best: Model = clone(self.estimator).set_params(**{name: float(values[index])})
        best.fit(X, y, search.weights, **data.per_row)

        self._points = [tuple(points[k]) for k in np.argsort(order)] if path else []
        self.cv_results_ = _results(name, values, Curves(*np.array(curves)[..., np.argsort(order)]))
        self.scoring_: str = _name_of(asked)
        self.best_estimator_, self.best_index_ = best, index
        self.best_params_, self.n_splits_ = {name: float(values[index])}, len(splits)
        self.best_score_ = float(self.cv_results_["mean_test_score"][index])
        self.classes_: NDArray[Any]
        for attribute in ("classes_", *FEATURES):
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

    def _criterion(self) -> Any:
        """`scoring`, or the name of what None stands for."""
        if self.scoring is None:
            if overrides(self.estimator):
                return OWN_SCORE
            is_svm = isinstance(self.estimator, DualCDSVM)
            return "accuracy" if is_svm else loss_name(self.estimator) or OWN_SCORE
        self._scorer()
        return self.scoring

    @property
    def _names_own_loss(self) -> bool:
        """Whether `scoring` is the name of a loss for which scikit-learn has no scorer."""
        is_loss = isinstance(self.scoring, str) and self.scoring in NAMES.values()
        return is_loss and self.scoring not in get_scorer_names()

    def _scorer(self) -> Callable[..., float]:
        """What `score` calls."""
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise ValueError(f"scoring must be one name or one callable; got {self.scoring!r}.")
        if not self._names_own_loss:
            return check_scoring(self.estimator, None if self._is_own_score else self.scoring)
        if self.scoring != (own := loss_name(self.estimator)):
            raise ValueError(
                f"scoring={self.scoring!r} is not the loss of {self.estimator!r}, which is "
                f"{own!r}. Choose that, or another scoring."
            )
        return own_loss_scorer

    @property
    def _is_own_score(self) -> bool:
        return self.scoring is None or self.scoring == OWN_SCORE

    def _scored_arguments(self) -> list[str]:
        """Of `offset` and `strata`, those that the scorer takes by name."""
        model: Any = self.estimator
        if self._names_own_loss:
            return per_row_names(model.fit)
        if self._is_own_score:
            return per_row_names(model.score)
        return [] if isinstance(self.scoring, str) else per_row_names(self._scorer())

    @property
    def path_(self) -> tuple[Floats, Floats, Floats]:
        """The models on all rows. They are kept sparse, and the arrays are made at each reading."""
        check_is_fitted(self, "best_estimator_")
        if not hasattr(self, "_points"):
            raise AttributeError("This search was saved before it had a path_. Fit it again.")
        if not self._points:
            raise AttributeError(
                "A kernel model has no coef_, and so its search has no path_. See cv_results_."
            )
        return self.cv_results_[f"param_{next(iter(self.best_params_))}"], *as_arrays(self._points)

    @property
    def scorer_(self) -> Callable[..., float]:
        """What `score` calls. It is made anew, so that a saved search holds none of its code."""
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
        """The score of `best_estimator_`, by `scoring`. If that is None, the estimator's own.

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
        y = y.toarray() if sparse.issparse(y) else plain_labels(y)
        routed = route(self, "score", y, {**params, "sample_weight": sample_weight})
        offset = None if "offset" in routed["scorer"] else routed["estimator"].get("offset")
        return self.scorer_(for_scorer(self.best_estimator_, offset), X, y, **routed["scorer"])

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
                if not self._is_own_score and "offset" not in self._scored_arguments():
                    mapping.add(caller="score", callee="predict")
                if self._names_own_loss:
                    mapping.add(caller="score", callee="fit")
            router.add(**{name: part}, method_mapping=mapping)
        return router

    def _upgrade_format_1(self) -> None:
        """None used to choose by the estimator's `score`."""
        if hasattr(self, "best_estimator_"):
            self.scoring_ = _name_of(OWN_SCORE if self.scoring is None else self.scoring)

    def __sklearn_tags__(self) -> Tags:
        tags = copy.deepcopy(get_tags(self.estimator))
        if tags.classifier_tags is not None:
            tags.classifier_tags.multi_label = False
        return tags


def _name_of(scoring: Any) -> str:
    return scoring if isinstance(scoring, str) else getattr(scoring, "__name__", repr(scoring))


def _results(name: str, values: Floats, curves: Curves) -> dict[str, Any]:
    results = {f"param_{name}": values, "params": [{name: value} for value in values.tolist()]}
    results.update({f"split{k}_test_score": row for k, row in enumerate(curves.scores)})
    parts = curves.scores, curves.fit_times, curves.score_times
    for key, part in zip(("test_score", "fit_time", "score_time"), parts, strict=True):
        results[f"mean_{key}"], results[f"std_{key}"] = part.mean(axis=0), part.std(axis=0)
    losses = np.nan_to_num(-curves.scores.mean(axis=0), nan=np.inf)
    return {**results, "rank_test_score": rankdata(losses, method="min").astype(np.int32)}
