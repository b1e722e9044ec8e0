"""The scores of a grid on every fold. A fold is a vector of row weights over the one X."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import clone, is_classifier, is_regressor

from .._caching import cached_property
from .._data.dataset import Dataset
from .._estimators.penalised import PenalisedModel
from .._input.containers import is_dense_bytes
from .._input.gate import read_sample_weight, read_targets, read_test_data
from .._input.parameters import check_n_jobs
from .._input.threads import count_threads
from .._solvers.glm.path import Segment
from .._solvers.pool import most_open_tasks, run_tasks
from .._types import Data, Floats, Indices
from .deviance import DevianceScorer, HeldOutDeviance
from .folds import rows_of
from .following import Point, follow
from .scoring import HeldOut

_BEHAVIOUR = ("fit", "score", "predict", "predict_proba", "predict_log_proba", "decision_function")


class Scoring(NamedTuple):
    """`asked` is what the user gave, `scorer` computes it, and `metadata` goes to that."""

    asked: Any
    scorer: Callable[..., float]
    metadata: dict[str, Any]


@dataclass(frozen=True)
class Search:
    """A `model` that has read X, y and the `weights`, which gave it `data` and `target`.

    A grid's values of the parameter `name` must run from the most regularised model to the least.
    """

    model: Any
    X: Data
    y: Data
    weights: Data
    data: Dataset
    target: Data

    @classmethod
    def of(
        cls, estimator: Any, X: Data, y: Data, sample_weight: Data = None, **per_row: Data
    ) -> Search:
        """From the arguments of the estimator's `fit`, which a copy of it reads."""
        model = clone(estimator)
        model._check_solver()
        data, target = model._read(X, y, sample_weight)
        data.per_row = model._read_per_row(data.n_samples, per_row)
        if is_regressor(model):
            target = read_targets(model, target, data.n_samples)
        return cls(model, X, y, sample_weight, data, target)

    def scores(
        self,
        name: str,
        values: Floats,
        splits: list[tuple[Indices, Indices]],
        scoring: Scoring,
        n_jobs: int | None,
        path: list[Point] | None = None,
    ) -> Floats:
        """By fold and value: the score, and the seconds to fit and to score.

        A `path` is filled with the models on all rows, as one more task beside the folds.
        """
        source, n_tasks = self.data.columns.source, len(splits) + (path is not None)
        n_threads = count_threads(check_n_jobs(n_jobs), source.stored.n_stored * len(values) // 4)
        n_workers = min(n_tasks, n_threads)
        threads_each = min(n_threads // n_workers, self.data.n_threads)
        share = threads_each, self.data.cache_bytes // most_open_tasks(n_tasks, n_workers)
        if self._has_driver:
            source.begin_copy()
        table, config = np.empty((len(splits), len(values), 3)), get_config()

        def fold(k: int) -> Iterator[None]:
            done, started = 0, time.perf_counter()
            try:
                for score in self._fold(name, values, *splits[k], scoring, share):
                    fitted, scores = time.perf_counter(), np.atleast_1d(score())
                    rows, done = table[k, done : done + len(scores)], done + len(scores)
                    rows[:, 0] = scores
                    rows[:, 1:] = np.diff([started, fitted, time.perf_counter()]) / len(scores)
                    yield
                    started = time.perf_counter()
            except ValueError as error:
                raise ValueError(f"In fold {k} (of 0 to {len(splits) - 1}): {error}") from error

        tasks = [fold(k) for k in range(len(splits))]
        if path is not None:
            tasks.append(map(path.extend, self.points(name, values, share)))
        run_tasks([_configured(task, config) for task in tasks], n_workers)
        return table

    def points(self, name: str, values: Floats, share: tuple[int, int]) -> Iterator[list[Point]]:
        """The next few models on all rows. `share` is the threads and the cache's bytes."""
        every = np.arange(self.data.n_samples, dtype=np.intp)
        if data := self._fold_data(every, *share):
            for segments in follow(self.model, data, self.target, values):
                yield [
                    _point(self._bare_model_at(data, segments, k)) for k in range(len(segments[0]))
                ]
        else:
            for model in self._refits(name, values, every, share[0]):
                yield [_point(model)]

    @cached_property
    def _is_customised(self) -> bool:
        """Whether a user's subclass has methods of its own, which must see real rows of X."""
        return any(
            vars(cls).keys() & _BEHAVIOUR and not cls.__module__.startswith(("cdlearn", "sklearn"))
            for cls in type(self.model).__mro__
        )

    @property
    def _has_driver(self) -> bool:
        return isinstance(self.model, PenalisedModel) and not self._is_customised

    @cached_property
    def _matrix(self) -> Data:
        is_kept = hasattr(self.X, "iloc") or is_dense_bytes(self.X)
        return self.X if is_kept else read_test_data(self.model, self.X)

    def _fold(
        self,
        name: str,
        values: Floats,
        train: Indices,
        test: Indices,
        scoring: Scoring,
        share: tuple[int, int],
    ) -> Iterator[Callable[[], Any]]:
        """Fit the next few values, and yield a function that scores them."""
        model = self.model
        if is_classifier(model) and np.ptp(self.target[train]) == 0:
            raise ValueError(f"y has only one class: {model.classes_[self.target[train[0]]]!r}.")
        held_out, needs_model = self._held_out(scoring, train, test)
        if data := self._fold_data(train, *share):
            rows = test[:0] if needs_model else held_out.rows
            for segments in follow(model, data, self.target, values, rows):
                if not needs_model:
                    predictors = np.concatenate([s.held_out for s in segments], axis=1)
                    yield partial(held_out.score_predictors, predictors)
                    continue
                for k in range(len(segments[0])):
                    yield partial(held_out.score, self._model_at(data, segments, k))
            return
        for fitted in self._refits(name, values, train, share[0]):
            if needs_model:
                yield partial(held_out.score, fitted)
            else:
                scores = fitted._decision(self._matrix)[held_out.rows]
                yield partial(held_out.score_predictors, scores.reshape(len(scores), -1).T[None])

    def _held_out(self, scoring: Scoring, train: Indices, test: Indices) -> tuple[Any, bool]:
        """What scores a fold, and whether that needs a model rather than its predictor."""
        model, per_row = self.model, self.data.per_row
        if isinstance(scoring.scorer, DevianceScorer):
            return HeldOutDeviance(model, self.target, self._weights, per_row, train, test), False
        metric = model._default_metric if scoring.asked is None else scoring.asked
        metric = metric if isinstance(metric, str) and not self._is_customised else None
        is_told = scoring.asked is None or "offset" in scoring.metadata
        arguments = model, scoring.metadata, None if is_told else per_row.get("offset")
        held_out = HeldOut(scoring.scorer, metric, lambda: self._matrix, self.y, test, *arguments)
        return held_out, metric is None

    @cached_property
    def _weights(self) -> Floats:
        given = read_sample_weight(self.weights, self.data.n_samples)
        return np.ones(self.data.n_samples) if given is None else given

    def _weights_on(self, train: Indices) -> Floats | None:
        """It refuses a fold whose rows all have no weight."""
        n = self.data.n_samples
        return read_sample_weight(np.bincount(train, minlength=n) * self._weights, n)

    def _refits(self, name: str, values: Floats, train: Indices, n_threads: int) -> Iterator[Any]:
        """For a model with no path of its own: each fit starts from the one before."""
        fitted = clone(self.model).set_params(warm_start=True, n_jobs=n_threads)
        training, per_row = [self._matrix, self.y, self._weights_on(train)], self.data.per_row
        if self._is_customised:
            training = [rows_of(array, train) for array in (self._matrix, self.y, self.weights)]
            per_row = {key: rows_of(array, train) for key, array in per_row.items()}
        for value in values.tolist():
            yield fitted.set_params(**{name: value}).fit(*training, **per_row)

    def _fold_data(self, train: Indices, n_threads: int, cache_bytes: int) -> Dataset | None:
        """None if the driver cannot follow this fold: a class is missing, or X would be misread."""
        if not self._has_driver:
            return None
        weights, n_models = self.model._row_weights(self.target, self._weights_on(train)), 1
        if is_classifier(self.model):
            totals = np.bincount(self.target, weights)
            n_models = len(totals) if len(totals) > 2 else 1
            if not totals.all():
                return None
        elif np.ndim(self.target) == 2:
            n_models = np.shape(self.target)[1]
        data = self.data.fold(weights, n_threads, cache_bytes // n_models)
        return data if data.is_exact_without_weight else None

    def _bare_model_at(self, data: Dataset, segments: list[Segment], k: int) -> Any:
        """An estimator with the coefficients and intercepts of point k of these segments."""
        model = object.__new__(type(self.model))
        vars(model).update(vars(self.model), alpha=float(segments[0].strengths[k]))
        rows, centred = zip(*(segment.model(k) for segment in segments), strict=True)
        levels = np.hstack(
            [b + s.path.problem.level for b, s in zip(centred, segments, strict=True)]
        )
        coefs = np.vstack(rows)
        intercepts = np.array([data.intercept(w, b) for w, b in zip(coefs, levels, strict=True)])
        model._set_model(coefs, intercepts, np.ndim(self.target))
        return model

    def _model_at(self, data: Dataset, segments: list[Segment], k: int) -> Any:
        """The same, with the report of a fit."""
        model, solutions = self._bare_model_at(data, segments, k), [s.solution(k) for s in segments]
        model._complete(data, self.target, segments[0].path.problem)
        model._record(solutions, data, solutions[0].history[0, 1])
        return model


def _point(model: Any) -> Point:
    return Point.of(np.atleast_2d(model.coef_), getattr(model, "intercept_", 0.0))


def _configured(task: Iterator[None], config: dict[str, Any]) -> Iterator[None]:
    """scikit-learn's configuration belongs to the thread, and a task may move at each yield."""
    while True:
        with config_context(**config):
            if next(task, StopIteration) is StopIteration:
                return
        yield
