"""The fits and the scores of one fold, which is a vector of row weights over the one X."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.utils import get_tags

from .._base.drop_in import DropIn, Translation, strength_name
from .._base.estimator import LinearEstimator
from .._base.kernel_model import has_kernel
from .._base.offsets import stand_in
from .._base.progress import progress_bar
from .._caching import cached_property
from .._data.dataset import Dataset
from .._estimators.linear_maps import has_maps
from .._estimators.penalised import PenalisedModel
from .._input.containers import is_dense_bytes
from .._input.frames import is_frame
from .._input.gate import read_sample_weight, read_targets, read_test_data
from .._input.levels import refuse_categories
from .._input.parameters import check_verbose
from .._solvers.glm.path import Segment
from .._types import Data, Floats, Indices
from .folds import rows_of
from .following import Pace, Point, follow
from .grids import Grid, automatic_grid, grows_freer
from .scores.held_out import HeldOut
from .scores.own_loss import HeldOutLoss, OwnLoss, loss_name
from .supports import Refitter

_PREDICTING = {"score", "predict", "predict_proba", "predict_log_proba", "decision_function"}
# The name under which `scoring` takes the estimator's own `score` method.
OWN_SCORE = "score"
# A point of a path holds these in its own way, or they are too large to keep for each.
_NOT_KEPT = {"coef_", "intercept_", "dual_coef_", "history_"}

# It returns the scores and the losses of the models that have just been fitted.
Scorer = Callable[[], tuple[Floats, Any]]


class Scoring(NamedTuple):
    """`asked` is a name or a callable, `scorer` computes it, and `metadata` goes to that.

    A `scorer` of None stands for the model's own loss. Beside any other, `needs_loss` asks for it.
    """

    asked: Any
    scorer: Callable[..., float] | None
    metadata: dict[str, Any]
    needs_loss: bool = False


class Course(NamedTuple):
    """The values of a parameter, from the most regularised, and what one path may use on them."""

    name: str
    values: Floats
    n_threads: int
    cache_bytes: int
    pace: Pace | None = None


def overrides(model: Any, methods: set[str] = _PREDICTING) -> bool:
    """Whether a user's subclass has its own version of any of these methods."""
    return any(
        vars(cls).keys() & methods and not cls.__module__.startswith(("cdlearn", "sklearn"))
        for cls in type(model).__mro__
    )


def is_function(scorer: Any) -> bool:
    """Whether it is a user's function, which may read anything of the estimator and of X."""
    return not (scorer is None or hasattr(scorer, "get_metadata_routing"))


def tuned_name(estimator: Any) -> str:
    """The parameter along which the estimator has a path."""
    if isinstance(estimator, LinearEstimator | DropIn) and (name := strength_name(estimator)):
        return name
    raise ValueError(f"estimator must be one of cdlearn's with an alpha or a C; got {estimator!r}.")


@dataclass(frozen=True)
class Search:
    """A `model` that has read X, y and the `weights`, which gave it `data` and `target`.

    It is the native form of a `drop_in`, if there is one. Values are then the drop-in's, and under
    `own_fits` that is fitted itself.
    """

    model: Any
    X: Data
    y: Data
    weights: Data
    data: Dataset
    target: Data
    drop_in: Any = None
    own_fits: bool = False
    # Whether a training fold may have a single class, which its models then always predict.
    takes_one_class: bool = False

    @classmethod
    def of(
        cls,
        estimator: Any,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        *,
        own_fits: bool = False,
        **per_row: Data,
    ) -> Search:
        """From the arguments of the estimator's `fit`, which a copy of it reads."""
        if isinstance(estimator, DropIn):
            refuse_categories(X, "which cdlearn's own linear models take, but not the drop-ins")
            native = Translation.of(estimator, X, y, sample_weight).native
            own_fits |= estimator._needs_own_fits(sample_weight)
            own_fits |= overrides(estimator, {"fit", *_PREDICTING})
            search = cls.of(stand_in(native, _drop_in=estimator), X, y, sample_weight, **per_row)
            return replace(search, drop_in=estimator, own_fits=own_fits)
        model = _unfitted(estimator)
        model._check_solver()
        data, target = model._read(X, y, sample_weight)
        data.per_row = model._read_per_row(data.n_samples, per_row)
        if is_regressor(model):
            target = read_targets(model, target, data.n_samples)
            y = target if sparse.issparse(y) else y
        elif getattr(model, "_label_format", None) is not None:
            raise ValueError(
                "y is a label matrix, which PathCV can neither stratify nor score. Use "
                "GridSearchCV, or for a value for each label, OneVsRestClassifier(PathCV(...))."
            )
        return cls(model, X, y, sample_weight, data, target)

    @property
    def given(self) -> Any:
        """The estimator whose parameter is tuned."""
        return self.model if self.drop_in is None else self.drop_in

    @property
    def name(self) -> str:
        return tuned_name(self.given)

    @cached_property
    def _translation(self) -> Translation:
        return Translation.of(self.drop_in, self.X, self.y, self.weights)

    @property
    def grows_freer(self) -> bool:
        """Whether a larger value regularises less."""
        return grows_freer(self.model) if self.drop_in is None else self.name == "C"

    @property
    def has_path(self) -> bool:
        """Whether `points` holds the given estimator's models."""
        return not has_kernel(self.model) and (self.drop_in is None or self.drop_in._is_linear)

    def grid(self, count: int) -> Grid:
        """The automatic grid."""
        arguments = self.X, self.y, self.weights
        grid = automatic_grid(self.model, self.data, self.target, arguments, count)
        if self.drop_in is None:
            return grid
        own = self._translation.from_native
        return Grid(own(grid.first), own(grid.last), count, grid.ceiling and own(grid.ceiling))

    def _native_course(self, course: Course, train: Indices) -> Course:
        """A drop-in's penalty may be set against the summed loss, which depends on the fold."""
        if self.drop_in is None or self.own_fits:
            return course
        translation = Translation.of(self.drop_in, self.X, self.y, self._weights_on(train))
        values = translation.to_native(course.values)
        return course._replace(name=tuned_name(self.model), values=values)

    def points(self, course: Course) -> Iterator[list[Point]]:
        """The next few models on all rows."""
        for _, models in self._models(course):
            yield [self.point_of(model) for model in models]

    def relaxed_points(self, course: Course, gamma: float) -> Iterator[Point | None]:
        """Each model's blend with its refit, or None if it has no refit."""
        refitter = None
        for data, models in self._models(course):
            refitter = refitter or self._refitter(data, np.arange(self.data.n_samples))
            for model in models:
                blend = refitter.blend(model, gamma)
                yield None if blend is None else self.point_of(blend)

    def _models(self, course: Course) -> Iterator[tuple[Dataset | None, Iterable[Any]]]:
        """A few at a time, with the data that the driver follows, if it does."""
        every = np.arange(self.data.n_samples, dtype=np.intp)
        course = self._native_course(course, every)
        if data := self._fold_data(every, course):
            for segments in follow(self.model, data, self.target, course.values, pace=course.pace):
                model_at = partial(self._lean_model_at, data, segments)
                yield data, map(model_at, range(len(segments[0])))
        else:
            for model in self._refits(course, every):
                yield None, [model]

    def point_of(self, fitted: Any) -> Point:
        coefs = fitted.coef_ if sparse.issparse(fitted.coef_) else np.atleast_2d(fitted.coef_)
        names = () if self.drop_in else vars(fitted).keys() - self._not_kept
        point = Point.of(coefs, getattr(fitted, "intercept_", 0.0))
        return Point(*point[:-1], {name: vars(fitted)[name] for name in sorted(names)})

    @cached_property
    def _not_kept(self) -> set[str]:
        return vars(self.model).keys() | _NOT_KEPT

    @cached_property
    def _is_customised(self) -> bool:
        """Whether a user's subclass has methods of its own, which must see real rows of X."""
        return self.own_fits or overrides(self.model, {"fit", *_PREDICTING})

    @property
    def _estimates_scale(self) -> bool:
        return getattr(self.model, "_estimates_scale", False)

    @property
    def has_driver(self) -> bool:
        """Whether the compiled driver can follow a path, along which the loss must stay fixed."""
        # The driver would score the coefficients that pruning drops, too.
        is_fixed = not (self._estimates_scale or self.model.prune or has_maps(self.model))
        return isinstance(self.model, PenalisedModel) and is_fixed and not self._is_customised

    @property
    def knows_loss(self) -> bool:
        """Whether the model's loss at its linear predictor says how well it predicts."""
        return loss_name(self.model) is not None and not overrides(self.given)

    @cached_property
    def _matrix(self) -> Data:
        is_kept = is_frame(self.X) or is_dense_bytes(self.X)
        return self.X if is_kept else read_test_data(self.model, self.X)

    def fold(
        self,
        course: Course,
        train: Indices,
        test: Indices,
        scoring: Scoring,
        gammas: Floats | None = None,
        keep: Callable[[Any], None] | None = None,
    ) -> Iterator[Scorer]:
        """Fit the next few values, and yield a function that scores them, in each blend.

        `keep` sees each model as it is scored, and must copy what it wants.
        """
        model, course = self.model, self._native_course(course, train)
        if is_classifier(model) and not (self.takes_one_class or np.ptp(self.target[train])):
            raise ValueError(f"y has only one class: {model.classes_[self.target[train[0]]]}.")
        held_out = self.held_out(scoring, train, test)
        loss = self._held_out_loss(scoring, train, test)
        needs_model = held_out is not None and held_out.name is None
        rows = loss.rows if loss else test[:0] if needs_model else test

        def scores(predictors: Any, models: Iterable[Any]) -> tuple[Floats, Any]:
            if keep is not None:
                for fitted in (models := list(models)):
                    keep(fitted)
            losses: Any = loss.at(predictors) if loss else np.nan
            if held_out is None:
                return -losses, losses
            if needs_model:
                return np.array([held_out.score(fitted) for fitted in models]), losses
            return held_out.score_predictors(predictors[:, :, : len(test)]), losses

        data, score = self._fold_data(train, course), scores
        if gammas is not None:
            refitter = self._refitter(data, train)
            refit = partial(
                self._refit_predictor, refitter, data, train, rows if len(rows) else test
            )
            score = partial(_blended_scores, scores, refitter, refit, gammas)
        if data:
            offset_column = 0.0 if model._offset_index is None else model._offset(data)[rows]
            model_at = self._model_at if needs_model or keep else self._bare_model_at
            for segments in follow(model, data, self.target, course.values, rows, pace=course.pace):
                parts = [segment.held_out for segment in segments]
                predictors = np.hstack(parts) if parts[1:] else parts[0]
                predictors += offset_column
                models = map(partial(model_at, data, segments), range(len(segments[0])))
                yield partial(score, predictors, models)
            return
        is_shared = has_kernel(model) and not self._is_customised
        for fitted in (self._kernel_fits if is_shared else self._refits)(course, train):
            eta = self._predictor(fitted, train, rows) if len(rows) else None
            yield partial(score, eta, [fitted])

    def _refitter(self, data: Dataset | None, train: Indices) -> Refitter:
        if data:
            return Refitter(self.model, data, self.target)
        training, per_row = self._training(train)
        return Refitter.of(self.model, *training, **per_row)

    def _refit_predictor(
        self, refitter: Refitter, data: Dataset | None, train: Indices, rows: Indices, fitted: Any
    ) -> Floats | None:
        if data:
            return refitter.predictor(fitted, rows)
        refit = refitter.blend(fitted, 0.0)
        return None if refit is None else self._predictor(refit, train, rows)[0]

    def _predictor(self, fitted: Any, train: Indices, rows: Indices) -> Floats:
        """By output and row, for one point. A kernel's is too costly to compute on other rows."""
        decision = fitted._scores if self.own_fits else fitted._decision
        if has_kernel(self.model):
            scores = decision(rows_of(self._matrix_after(train), rows))
        else:
            scores = decision(self._matrix)[rows]
        return scores.reshape(len(rows), -1).T[None]

    def _matrix_after(self, train: Indices) -> Data:
        """X as a model of this fold takes it. A precomputed kernel has a column for each row."""
        if get_tags(self.model).input_tags.pairwise and self._needs_real_rows(train):
            return read_test_data(self.model, self.X)[:, train]
        return self._matrix

    def held_out(self, scoring: Scoring, train: Indices, test: Indices) -> HeldOut | None:
        """What scores models on this fold's test rows, unless their own loss does."""
        if scoring.scorer is None:
            return None
        is_own = scoring.asked == OWN_SCORE
        metric = self.model._default_metric if is_own else scoring.asked
        # `score` must find the offset's column in X, and a threshold that only a fit has.
        is_plain = self.model._offset_index is None and not self._estimates_scale
        needs_rows = self._is_customised or (is_own and not is_plain)
        metric = metric if isinstance(metric, str) and not needs_rows else None
        is_told = is_own or "offset" in scoring.metadata
        offset = None if is_told else self.data.per_row.get("offset")
        arguments = test, self.model, scoring.metadata, offset
        return HeldOut(
            scoring.scorer, metric, partial(self._matrix_after, train), self.y, *arguments
        )

    def _held_out_loss(self, scoring: Scoring, train: Indices, test: Indices) -> HeldOutLoss | None:
        if scoring.scorer is not None and not scoring.needs_loss:
            return None
        n = self.data.n_samples
        weights = read_sample_weight(scoring.metadata.get("sample_weight"), n)
        weights = np.ones(n) if weights is None else weights
        return HeldOutLoss(self._own_loss, weights, train, test)

    @cached_property
    def _own_loss(self) -> OwnLoss:
        return OwnLoss(self.model, self.target, self.data.per_row)

    @cached_property
    def _weights(self) -> Floats:
        given = read_sample_weight(self.weights, self.data.n_samples)
        return np.ones(self.data.n_samples) if given is None else given

    def _weights_on(self, train: Indices) -> Floats | None:
        """It refuses a fold whose rows all have no weight."""
        n = self.data.n_samples
        return read_sample_weight(np.bincount(train, minlength=n) * self._weights, n)

    def _needs_real_rows(self, train: Indices) -> bool:
        """Whether weights cannot stand for the rows. To Efron's rule, a repeated row is a tie."""
        counts_ties = getattr(self.model, "ties", None) == "efron"
        return self._is_customised or (counts_ties and np.bincount(train).max() > 1)

    def _training(self, train: Indices) -> tuple[list[Data], dict[str, Any]]:
        """The arguments of `fit` for a fold: X, y and the weights; and the others by name."""
        per_row = self.data.per_row
        if not self._needs_real_rows(train):
            return [self._matrix, self.y, self._weights_on(train)], per_row
        arrays = self._matrix_after(train), self.y, self.weights
        training = [rows_of(array, train) for array in arrays]
        return training, {key: rows_of(array, train) for key, array in per_row.items()}

    def _refits(self, course: Course, train: Indices) -> Iterator[Any]:
        """For a model with no path of its own: each fit starts from the one before."""
        fitted = _unfitted(self.given if self.own_fits else self.model)
        changes = {"warm_start": True, "n_jobs": course.n_threads, "handle_unknown": "ignore"}
        fitted.set_params(**{key: changes[key] for key in changes.keys() & vars(fitted).keys()})
        training, per_row = self._training(train)
        for value in course.values.tolist():
            yield fitted.set_params(**{course.name: value}).fit(*training, **per_row)
            if course.pace and course.pace.is_over:
                return

    def _kernel_fits(self, course: Course, train: Indices) -> Iterator[Any]:
        """Each fit starts from the one before, and finds the kernel's rows in the cache.

        Folds share those too, unless gamma="scale" gives each a kernel of its own.
        """
        given = self._weights_on(train)
        weights = self.model._row_weights(self.target, given)
        data = self.data.fold(weights, course.n_threads, course.cache_bytes)
        fitted = stand_in(self.model, warm_start=True, n_jobs=course.n_threads)
        fitted._adapt_kernel(data, given)
        settings = fitted._settings(data)
        verbose = check_verbose(fitted.verbose)
        with progress_bar("path", len(course.values)) if verbose else nullcontext() as bar:
            for value in course.values.tolist():
                fitted, started = _moved_to(fitted, course.name, value), time.perf_counter()
                solutions = enumerate(fitted._fit(data, self.target, settings))
                judged = [fitted._judged(each, data, self.target, k) for k, each in solutions]
                fitted._report(judged, data, started)
                if bar is not None:
                    bar.update()
                yield fitted
                if course.pace and course.pace.is_over:
                    return

    def _fold_data(self, train: Indices, course: Course) -> Dataset | None:
        """None if the driver cannot follow this fold: a class is missing, or X would be misread."""
        if not self.has_driver or self._needs_real_rows(train):
            return None
        weights, n_models = self.model._row_weights(self.target, self._weights_on(train)), 1
        if is_classifier(self.model):
            totals = np.bincount(self.target, weights)
            n_models = len(totals) if len(totals) > 2 else 1
            if not totals.all():
                return None
        elif np.ndim(self.target) == 2:
            n_models = np.shape(self.target)[1]
        data = self.data.fold(weights, course.n_threads, course.cache_bytes // n_models)
        return data if data.is_exact_without_weight else None

    def _bare_model_at(self, data: Dataset, segments: list[Segment], k: int) -> Any:
        """An estimator with the coefficients and intercepts of point k of these segments."""
        model = stand_in(self.model, alpha=float(segments[0].strengths[k]))
        rows, centred = zip(*(segment.model(k) for segment in segments), strict=True)
        levels = np.hstack(
            [b + s.path.problem.level for b, s in zip(centred, segments, strict=True)]
        )
        coefs = np.vstack(rows)
        intercepts = np.array([data.intercept(w, b) for w, b in zip(coefs, levels, strict=True)])
        model._set_model(coefs, intercepts, np.ndim(self.target))
        return model

    def _lean_model_at(self, data: Dataset, segments: list[Segment], k: int) -> Any:
        """The same, with all that it needs to predict."""
        model = self._bare_model_at(data, segments, k)
        model._complete(data, self.target, segments[0].path.problem)
        return model

    def _model_at(self, data: Dataset, segments: list[Segment], k: int) -> Any:
        """The same, with the report of a fit."""
        model, solutions = self._lean_model_at(data, segments, k), [s.solution(k) for s in segments]
        model._record(solutions, data, solutions[0].history[0, 1])
        return model


def _unfitted(model: Any) -> Any:
    """A clone, with what a drop-in has told its native estimator beside the parameters."""
    told = vars(model).keys() & {"_drop_in", "_gradient_tol", "_least_rounds", "_takes_indefinite"}
    return stand_in(clone(model), **{name: getattr(model, name) for name in told})


def _blended_scores(
    scores: Callable[[Any, Iterable[Any]], tuple[Floats, Any]],
    refitter: Refitter,
    refit_predictor: Callable[[Any], Floats | None],
    gammas: Floats,
    penalised: Any,
    models: Iterable[Any],
) -> tuple[Floats, Any]:
    """The `scores` of each model in each blend. They are NaN if its refit does not exist."""
    tables = []
    for k, fitted in enumerate(models):
        tables.append(table := np.full((2, len(gammas)), np.nan))
        refit = refit_predictor(fitted)
        shares = gammas[gammas == 1] if refit is None else gammas
        # A scorer that calls the model needs no predictor.
        predictors = None if penalised is None or penalised.size == 0 else penalised[k][None]
        if predictors is not None and refit is not None:
            predictors = refit + shares[:, None, None] * (predictors - refit)
        if len(shares):
            blends = map(partial(refitter.blend, fitted), shares.tolist())
            table[0, : len(shares)], table[1, : len(shares)] = scores(predictors, blends)
    found, losses = np.hstack(tables)
    return found, losses


def _moved_to(model: Any, name: str, value: float) -> Any:
    """A copy with this value. Most duals are on a bound, and so start best in proportion to C."""
    moved = stand_in(model, **{name: value})
    if name == "C" and hasattr(model, "dual_coef_"):
        moved.dual_coef_ = model.dual_coef_ * (value / model.C)
    return moved
