"""`LogisticRegressionCV`."""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from itertools import product
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping

from .._adapters.deprecations import warn_of_deprecations
from .._adapters.docstrings import public
from .._adapters.translation import float_type, iterations, require_numeric_columns
from .._base.classifier import CERTAIN, read_labels, with_class_weights
from .._base.fields import with_fields
from .._base.offsets import stand_in
from .._input.feature_names import SKLEARN_FEATURES, copy_features
from .._input.gate import read_sample_weight, refuse_dask
from .._input.parameters import check_flag, check_integer, check_real
from .._input.per_row import plain_labels
from .._selection.cross_validation import CrossValidation
from .._selection.folds import make_splits
from .._selection.routing import route, splitter_routing
from .._selection.search import Scoring, Search, is_function
from .._types import Data, Floats, Self
from ._logistic import TOL, LogisticRegression, _is_given

# The ends of an automatic grid, as powers of ten.
DECADES = 4


@public(
    alphas=("int or array-like", "The strengths to try, or how many from 1e4 down to 1e-4."),
    Cs=("int or array-like", "The older way to give `alphas`, as their inverses."),
    l1_ratios=("array-like", "The shares of L1 in the penalty to try."),
    penalty=('{"l1", "l2", "elasticnet"}', "The older way to give `l1_ratios`."),
    scoring=("str or callable", "What to maximise. The default and None are accuracy."),
    tol=TOL,
    refit=("bool", "Whether to fit all rows at the end, or average each fold's best model."),
    use_legacy_attributes=("bool", "Whether attributes have their shapes of scikit-learn 1.9."),
)
@with_fields
class LogisticRegressionCV(LogisticRegression):
    """scikit-learn's ``LogisticRegressionCV``. Each fold follows a path, and all share one X.

    The signature is that of scikit-learn 1.10, with `penalty` from 1.6 to 1.9.

    %(parameters)s

    Attributes
    ----------
    classes_, coef_, intercept_, solver_, n_features_in_, feature_names_in_
        As in `LogisticRegression`.
    alpha_, C_, l1_ratio_ : float
        The choice. The legacy form repeats it for each row of `coef_`.
    alphas_, Cs_, l1_ratios_ : ndarray
    scores_, n_iter_ : ndarray of shape (n_folds, n_l1_ratios, n_alphas)
    coefs_paths_ : ndarray of shape (n_folds, n_l1_ratios, n_alphas, len(coef_), n_coefs)
        Any intercept comes last. The legacy form is a dict by class, as is that of `scores_`,
        and has the alphas before the ratios, as has that of `n_iter_`.
    """

    # `score` only passes its weights on to the scorer.
    __metadata_request__score = {"sample_weight": UNUSED}  # noqa: RUF012

    alpha: ClassVar[float]  # type: ignore[misc]
    C: ClassVar[float]  # type: ignore[misc]
    l1_ratio: ClassVar[float]  # type: ignore[misc]
    warm_start: ClassVar[bool]  # type: ignore[misc]

    _: KW_ONLY
    alphas: Data = 10
    Cs: Data = "deprecated"
    l1_ratios: Data = (0.0,)
    fit_intercept: bool = True
    cv: Any = None
    dual: bool | str = "deprecated"
    penalty: str | None = "deprecated"
    scoring: Any = "warn"
    solver: str = "auto"
    tol: float = 1e-4
    max_iter: int = 100
    class_weight: Any = None
    n_jobs: int | None = None
    verbose: int = 0
    refit: bool = True
    intercept_scaling: float | str = "deprecated"
    random_state: Any = None
    use_legacy_attributes: bool | str = "deprecated"

    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: Any) -> Self:
        """Choose alpha and l1_ratio, and fit with them.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : float or array-like of shape (n_samples,), default=None
        **params
            Under metadata routing, what the splitter and the scorer request.

        Returns
        -------
        self
        """
        alphas, ratios, refits = self._alphas(), self._ratios(), check_flag(self.refit, "refit")
        legacy = self.use_legacy_attributes
        is_legacy = _is_given(legacy) and check_flag(legacy, "use_legacy_attributes")
        warn_of_deprecations({**vars(self), "alphas": alphas})
        refuse_dask(X, y, sample_weight)
        require_numeric_columns(X)
        if y is None:
            raise ValueError(f"{self!r} requires y to be passed, but the target y is None.")
        # As in scikit-learn, scorers see the classes' numbers, and class weights count in scores.
        classes, labels = read_labels(y)
        weights = read_sample_weight(sample_weight, len(labels))
        weights = with_class_weights(self.class_weight, classes, labels, weights)
        routed = self._route("fit", labels, weights, params)
        shared = vars(self).keys() & vars(LogisticRegression()).keys() - {"class_weight", "penalty"}
        model = LogisticRegression(**{name: getattr(self, name) for name in shared})
        scores, paths, epochs = self._search(model, alphas, ratios, (X, labels, weights), routed)

        if refits:
            k, r = np.unravel_index(scores.sum(axis=0).T.argmax(), (len(alphas), len(ratios)))
        else:
            k, r = np.divmod(scores.swapaxes(1, 2).reshape(len(scores), -1).argmax(1), len(ratios))
        dtype = paths.dtype
        model = _with_rows(model, _average(paths[np.arange(len(paths)), r, k]))
        with np.errstate(divide="ignore"):
            self.alphas_, self.Cs_, self.l1_ratios_ = alphas, 1 / alphas, ratios.astype(dtype)
            alpha = 1 / self.Cs_[k].mean() if _is_given(self.Cs) else alphas[k].mean()
            choice = float(alpha), float(1 / alpha), float(ratios[r].mean())
        if refits:
            model.set_params(alpha=choice[0], l1_ratio=choice[2], warm_start=True)
            # These have been checked and warned of, and do not change the model.
            model.set_params(solver="auto", dual="deprecated", intercept_scaling="deprecated")
            model.fit(X, labels, weights)
            if self.solver == "liblinear":
                model.coef_, model.intercept_ = (
                    model.coef_.astype("f8"),
                    model.intercept_.astype("f8"),
                )
        self.coef_, self.intercept_ = model.coef_, model.intercept_
        self.classes_, self.solver_ = classes, self.solver
        copy_features(model, self, SKLEARN_FEATURES)
        self._report(choice, scores.astype(dtype), paths, epochs, is_legacy)
        return self

    def _search(
        self, model: Any, alphas: Floats, ratios: Floats, training: tuple, routed: dict[str, Any]
    ) -> tuple[Floats, Floats, Any]:
        """The scores, the models and their iterations, by fold, ratio and alpha."""
        X, labels, _ = training
        search = Search.of(model, *training)
        copy_features(search.model, model, SKLEARN_FEATURES)
        cv = check_cv(self.cv, labels, classifier=True)
        splits = make_splits(cv, None, search.model, X, labels, labels, routed["splitter"])
        scoring = Scoring(self._criterion, get_scorer(self._criterion), routed["scorer"])
        on_path = Scoring(None, None, {}) if is_function(scoring.scorer) else scoring
        order = np.argsort(-alphas, kind="stable")
        shape, n_classes = (len(splits), len(ratios), len(alphas)), len(search.model.classes_)
        width = model.n_features_in_ + self.fit_intercept
        scores, epochs = np.empty(shape), np.empty(shape, np.int32)
        paths = np.empty((*shape, n_classes if n_classes > 2 else 1, width), float_type(X))

        def keep(fold: int, fitted: Any) -> None:
            place = fold, r, next(places[fold])
            # Without an intercept, the last coefficient overwrites this.
            paths[place][:, -1] = fitted.intercept_
            paths[place][:, : model.n_features_in_] = fitted.coef_
            epochs[place] = iterations(fitted.n_iter_, self.max_iter)

        for r, ratio in enumerate(ratios.tolist()):
            if ratio != search.given.l1_ratio:
                search = Search.of(clone(model).set_params(l1_ratio=ratio), *training)
            places = [iter(order) for _ in splits]
            search = replace(search, takes_one_class=True)
            plan = CrossValidation(search, splits, on_path, self.n_jobs, keep=keep)
            scores[:, r, order] = plan.at(alphas[order])[1].scores
        if on_path is not scoring:
            # A user's function gets this module's estimator, on one thread, in the grid's order.
            model = stand_in(model, classes_=search.model.classes_)
            grid = list(product(ratios.tolist(), alphas.tolist()))
            for split, table, rows in zip(splits, scores, paths, strict=True):
                held_out: Any = search.held_out(scoring, *split)
                table.flat[:] = [
                    held_out.score(_with_rows(model, each, alpha=alpha, l1_ratio=ratio))
                    for each, (ratio, alpha) in zip(np.concatenate(rows), grid, strict=True)
                ]
        return scores, paths, epochs

    def _report(self, choice: tuple, scores: Any, paths: Any, epochs: Any, is_legacy: bool) -> None:
        if is_legacy:
            names = self.classes_[-len(self.coef_) :]
            choice = tuple(np.full(len(names), value) for value in choice)
            scores, paths, epochs = (table.swapaxes(1, 2) for table in (scores, paths, epochs))
            scores, epochs = {name: scores.copy() for name in names}, epochs[None]
            paths = dict(zip(names, np.moveaxis(paths, 3, 0), strict=True))
        self.alpha_, self.C_, self.l1_ratio_ = choice
        self.scores_, self.coefs_paths_, self.n_iter_ = scores, paths, epochs

    def _alphas(self) -> Floats:
        is_inverse = _is_given(self.Cs)
        if is_inverse and not (isinstance(self.alphas, Integral) and self.alphas == 10):
            raise ValueError("You must set either 'alphas' or the deprecated 'Cs', but not both.")
        name, given = ("Cs", self.Cs) if is_inverse else ("alphas", self.alphas)
        if np.ndim(given) == 0:
            return np.logspace(DECADES, -DECADES, check_integer(given, name, 1))
        if not len(given):
            raise ValueError(f"{name} is empty.")
        if is_inverse:
            return np.array(
                [c != np.inf and 1 / check_real(c, name, strict=True) for c in given], float
            )
        return np.array([check_real(alpha, name) for alpha in given])

    def _ratios(self) -> Floats:
        """`penalty`, where it is given, overrules `l1_ratios`."""
        given: Any = [None] if self.l1_ratios is None else self.l1_ratios
        if self.penalty is None:
            raise ValueError("penalty=None leaves nothing to choose. Use LogisticRegression.")
        if np.ndim(given) != 1 or not len(given):
            raise ValueError(
                f"l1_ratios must be an array-like of numbers between 0 and 1; got {given!r}."
            )
        ratios = [LogisticRegression(self.penalty, l1_ratio=r)._l1_ratio() for r in given]
        return np.array(ratios[:1] if self.penalty in ("l1", "l2") else ratios)

    @property
    def _criterion(self) -> Any:
        return "accuracy" if self.scoring in (None, "warn") else self.scoring

    def _route(self, caller: str, y: Data, weights: Data, params: dict[str, Any]) -> dict[str, Any]:
        if params and not get_config()["enable_metadata_routing"]:
            raise ValueError(
                f"Passing {sorted(params)} to {caller} is only supported if "
                "enable_metadata_routing=True. See sklearn.set_config."
            )
        return route(self, caller, y, {**params, "sample_weight": weights})

    def score(self, X: Data, y: Data, sample_weight: Data = None, **score_params: Any) -> float:
        """The score by `scoring`. Under metadata routing, the scorer gets what it requests."""
        y = plain_labels(y)
        routed = self._route("score", y, sample_weight, score_params)
        return get_scorer(self._criterion)(self, X, y, **routed["scorer"])

    def get_metadata_routing(self) -> MetadataRouter:
        """Weights are the estimator's own, and metadata may go to the splitter and the scorer."""
        mapping = MethodMapping().add(caller="fit", callee="score")
        mapping.add(caller="score", callee="score")
        scorer = get_scorer(self._criterion)
        return splitter_routing(self).add(scorer=scorer, method_mapping=mapping)


def _with_rows(model: Any, rows: Floats, **parameters: float) -> Any:
    """A copy of the model, fitted with these coefficients. Any intercept comes last in a row."""
    intercept = rows[:, -1] if model.fit_intercept else np.zeros(len(rows), rows.dtype)
    coef = rows[:, : model.n_features_in_]
    return stand_in(model, coef_=coef.copy(), intercept_=intercept.copy(), **parameters)


def _average(models: Floats) -> Floats:
    """Over the folds. One that lacks a class has no finite intercept for it, and does not count."""
    counts = np.abs(models[..., -1:]) < CERTAIN / 2
    return models.mean(axis=0, where=counts | ~counts.any(axis=0))
