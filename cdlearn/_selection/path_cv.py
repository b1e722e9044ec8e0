"""Cross-validation along a warm-started path, for any estimator with an alpha or a C."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring, get_scorer_names
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._base.bases import MetaEstimatorMixin
from .._base.docstrings import public
from .._base.drop_in import DropIn
from .._base.fields import with_fields
from .._base.offsets import stand_in
from .._base.saving import SavedEstimator
from .._estimators.coef_table import SearchWithoutTable
from .._estimators.svm import DualCDSVM
from .._input.feature_names import copy_features
from .._input.gate import refuse_dask
from .._input.parameters import check_option
from .._input.per_row import plain_labels
from .._types import Data, Floats, Self
from .folds import make_splits
from .grids import read_values
from .kept_models import RULES, KeptModels, Model
from .pipelines import Candidates, assembled, prefix, read_param_grid, transformed, transformers
from .routing import METHODS, final_step, per_row_names, route
from .scores.held_out import for_scorer
from .scores.own_loss import NAMES, loss_name, own_loss_scorer
from .search import OWN_SCORE, Scoring, Search, overrides, tuned_name
from .tuning import Tuner, as_results, given_places

PREDICTIONS = ("predict", "predict_proba", "predict_log_proba", "decision_function")


def _forwarded(name: str) -> Callable[..., NDArray[Any]]:
    def method(self: PathCV[Any], X: Data, *arguments: Any, **params: Any) -> Any:
        check_is_fitted(self, "best_estimator_")
        best = self.best_estimator_
        if name in PREDICTIONS and params and get_config()["enable_metadata_routing"]:
            params = {**process_routing(self, name, **params)["estimator"][name]}
        if arguments or name not in PREDICTIONS:
            # A pipeline forwards neither.
            best, X = final_step(best), transformed(best, X)
        return getattr(best, name)(X, *arguments, **params)

    method.__name__, method.__doc__ = name, f"Call `{name}` on `best_estimator_`."
    return available_if(lambda search: hasattr(final_step(search.estimator), name))(method)


@public
@with_fields
class PathCV(KeptModels[Model], SearchWithoutTable, MetaEstimatorMixin, SavedEstimator):
    """Choose an estimator's alpha or C by cross-validation, with warm starts along the grid.

    It gives what ``GridSearchCV`` would with the same grid, folds and score, sooner. A fold that
    fails raises, and is named.

    Parameters
    ----------
    estimator : estimator
        Any of cdlearn's that has an `alpha` or a `C`, the drop-ins included; or a ``Pipeline``
        that ends in one. Its transformers are fitted once in each fold, on the training rows.
    values : int or array-like, default=30
        The values to try, or the spacing of an automatic grid: how many values span its usual
        range. That grid starts where the model is just empty or nearly so, goes on while the
        held-out loss may still fall, and stops once it has clearly turned up.
    param_grid : dict or list of dict, default=None
        Other parameters to try, as in ``GridSearchCV``. Each setting has a path of its own.
    max_features : int, default=None
        The values end before the first whose model on all rows has more non-zero features.
    relax : list of float, default=None
        Blends to choose from, with alpha: 1 is the penalised fit, and 0 the unpenalised refit on
        the features that it selects.
    cv : int, splitter or iterable, default=None
        None is five folds. None or a count shuffles the rows, and stratifies them by class or
        event. For ordered or grouped rows, pass a splitter.
    scoring : str or callable, default=None
        One scorer, of which higher is better. None chooses by the model's own loss on the held-out
        rows, but `DualCDSVM` by accuracy, with ties broken by that loss. "neg_deviance" is minus
        twice the mean loss of a model that has a likelihood. "score" is the estimator's `score`.
    rule : {"best", "1se"}, default="best"
        "1se" takes the most regularised model within one standard error of the best mean
        score, at the best setting of `param_grid`. Other ties go to the most regularised model too.
    n_jobs : int, default=None
        The threads that the folds share. None takes the cores that the process may use.
    random_state : int or RandomState, default=None
        Shuffles the folds. None takes the estimator's `random_state`.

    Attributes
    ----------
    best_estimator_ : estimator
        Fitted to all the data.
    best_params_ : dict
        Named as in ``GridSearchCV``. The chosen blend is under "relax".
    best_index_ : int
    best_score_ : float
        The mean test score of the chosen value.
    scoring_ : str
        The name of the score in `best_score_` and `cv_results_`.
    cv_results_ : dict of ndarray
        With the keys of ``GridSearchCV``. It runs over `param_grid`, within that over the values,
        and within those over `relax`. An automatic grid has the most regularised first.
    path_ : tuple of ndarray
        The values as in `cv_results_`, and the coefficients and intercepts at each, fitted to
        all the data. Their shapes are (n_features, n_values) and (n_values,), after a first
        axis if there are several targets or classes. A kernel model has none. It is at the
        chosen setting of `param_grid` and `relax`, and lacks any value that cannot be relaxed.
    n_splits_ : int
    coef_, intercept_ : ndarray or float
        Those of `best_estimator_`, or of its final step.
    classes_ : ndarray
        For a classifier.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Present if X had column names.
    coef_names_ : ndarray of str
        Present if the final step's X had them.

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
    param_grid: Any = None
    max_features: int | None = None
    relax: Data = None
    cv: Any = None
    scoring: Any = None
    rule: str = "best"
    n_jobs: int | None = None
    random_state: Any = None

    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: Any) -> Self:
        """Score each value on each fold, and fit the chosen one to all the data.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Or whatever a pipeline's first step takes, such as a list of texts.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array-like of shape (n_samples,), default=None
            For the fits and the scorer; under metadata routing, for those that request it.
        **params
            `groups` for the splitter, and `offset` or `strata` for an estimator that takes
            them. They are split with the rows, and the held-out predictions include the offset.
            A pipeline's steps take `step__name`. Under metadata routing, whatever is requested.

        Returns
        -------
        self
        """
        name, asked = prefix(self.estimator) + tuned_name(self._final), self._criterion()
        check_option(self.rule, "rule", RULES)
        refuse_dask(X, y, sample_weight)
        y, values = plain_labels(y), read_values(self.values, "values")
        settings = read_param_grid(self.param_grid, self.estimator, name)
        routed = route(self, "fit", y, {**params, "sample_weight": sample_weight})
        scoring = self._scoring(asked, routed["scorer"], settings)

        def splits_of(search: Search) -> Any:
            seed = search.model.random_state if self.random_state is None else self.random_state
            rows = X, search.y, search.target
            return make_splits(self.cv, seed, search.model, *rows, routed["splitter"])

        tuner = Tuner(
            lambda search: search.grid(values) if isinstance(values, int) else values,
            splits_of,
            scoring,
            self.n_jobs,
            "Give values that go further.",
            self.max_features,
            self.relax,
            keeps_path=True,
        )
        arguments = routed["estimator"], routed["transformers"]
        outcome = tuner.run(Candidates(self.estimator, settings, X, y, *arguments, scoring.scorer))
        trial, n_splits = outcome.best, len(outcome.plan.splits)
        rules = RULES if n_splits > 1 else [self.rule]
        columns = {rule: tuner.choose(trial.curves, rule) for rule in rules}
        self._keep_models(outcome, columns)

        self.cv_results_ = as_results(name, outcome.trials)
        before = sum(each.curves.scores.shape[1] for each in outcome.trials[: trial.place])
        self.best_index_ = before + int(given_places(trial)[columns[self.rule]])
        self.best_params_ = dict(self.cv_results_["params"][self.best_index_])
        self.best_score_ = float(self.cv_results_["mean_test_score"][self.best_index_])
        self.scoring_: str = _name_of(asked)
        self.n_splits_ = n_splits
        self.classes_: NDArray[Any]
        copy_features(self.best_estimator_, self)
        copy_features(final_step(self.best_estimator_), self, ("classes_", "coef_names_"))
        return self

    def _scoring(self, asked: Any, metadata: dict[str, Any], settings: list[dict]) -> Scoring:
        if not (
            self._names_own_loss or (self.scoring is None and asked == loss_name(self._native))
        ):
            breaks_ties = self.scoring is None and asked == "accuracy"
            return Scoring(asked, self._scorer(), metadata, breaks_ties)
        for name in self._native._loss_parameters:
            key, default = prefix(self.estimator) + name, getattr(self._final, name, None)
            if len({repr(params.get(key, default)) for params in settings}) > 1:
                raise ValueError(
                    f"{key} changes the model's own loss, which therefore cannot compare its "
                    "settings in param_grid. Give a scoring that is the same for all."
                )
        return Scoring(asked, None, metadata)

    def to_sklearn(self, *, offset: float | None = None) -> Any:
        """Call `to_sklearn` on `best_estimator_`. A pipeline keeps its fitted transformers."""
        check_is_fitted(self, "best_estimator_")
        best = self.best_estimator_
        steps = transformers(best)
        for name, step in steps:
            parts = [step, *(step.get_params().values() if hasattr(step, "get_params") else ())]
            if ours := [part for part in parts if isinstance(part, SavedEstimator)]:
                raise ValueError(
                    f"The step {name!r} holds a {type(ours[0]).__name__}, so it would need "
                    "cdlearn. Build that step from scikit-learn's own estimators."
                )
        return assembled(best, copy.deepcopy(steps), final_step(best).to_sklearn(offset=offset))

    @property
    def _final(self) -> Any:
        return final_step(self.estimator)

    @property
    def _native(self) -> Any:
        return _native_like(self._final)

    def _criterion(self) -> Any:
        """`scoring`, or the name of what None stands for."""
        if self.scoring is None:
            if overrides(self._final):
                return OWN_SCORE
            native = self._native
            # Under L1, `LinearSVC` is fitted as logistic regression is, but with its own loss.
            is_svm = isinstance(native, DualCDSVM) or (
                is_classifier(native) and not hasattr(self._final, "predict_proba")
            )
            return "accuracy" if is_svm else loss_name(native) or OWN_SCORE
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
        if self.scoring != (own := loss_name(self._native)):
            raise ValueError(
                f"scoring={self.scoring!r} is not the loss of {self.estimator!r}, which is "
                f"{own!r}. Choose that, or another scoring."
            )
        return _own_loss_scorer

    @property
    def _is_own_score(self) -> bool:
        return self.scoring is None or self.scoring == OWN_SCORE

    def _scored_arguments(self) -> list[str]:
        """Of `offset` and `strata`, those that the scorer takes by name."""
        model = self._final
        if self._names_own_loss:
            return per_row_names(model.fit)
        if self._is_own_score:
            return per_row_names(model.score)
        return [] if isinstance(self.scoring, str) else per_row_names(self._scorer())

    @property
    def scorer_(self) -> Callable[..., float]:
        """What `score` calls. It is made anew, so that a saved search holds none of its code."""
        check_is_fitted(self, "best_estimator_")
        return self._scorer()

    @property
    def coef_(self) -> Floats:
        """The coefficients of `best_estimator_`."""
        check_is_fitted(self, "best_estimator_")
        return final_step(self.best_estimator_).coef_

    @property
    def intercept_(self) -> float | Floats:
        """The intercept of `best_estimator_`."""
        check_is_fitted(self, "best_estimator_")
        return final_step(self.best_estimator_).intercept_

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
    predict_cumulative_hazard_function = _forwarded("predict_cumulative_hazard_function")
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
        best = self.best_estimator_
        model = for_scorer(final_step(best), offset)
        if self._is_own_score and not get_config()["enable_metadata_routing"]:
            # A pipeline's `score` would drop the offset and the strata.
            return self.scorer_(model, transformed(best, X), y, **routed["scorer"])
        return self.scorer_(assembled(best, transformers(best), model), X, y, **routed["scorer"])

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The columns that a pipeline takes do not name its coefficients.
        self._has_coef_names = not isinstance(state["estimator"], Pipeline)
        super().__setstate__(state)
        del self._has_coef_names
        self._upgrade_rules()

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


def _native_like(model: Any) -> Any:
    """An estimator with the model's loss: itself, unless it is a drop-in."""
    return model._native(np.zeros((1, 1)), None, None) if isinstance(model, DropIn) else model


def _own_loss_scorer(
    estimator: Any, X: Data, y: Data, sample_weight: Data = None, **per_row: Data
) -> float:
    model: Any = final_step(estimator)
    if isinstance(model, DropIn):
        native = stand_in(_native_like(model), _decision=model._scores)
        copy_features(model, native, ("classes_", "n_features_in_"))
        model = native
    return own_loss_scorer(model, transformed(estimator, X), y, sample_weight, **per_row)
