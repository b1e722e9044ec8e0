"""The scores of a grid on every fold. A fold is a vector of row weights over the one X."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import clone, is_classifier

from .._caching import cached_property
from .._data.dataset import Dataset
from .._estimators.penalised import PenalisedModel
from .._input.gate import read_sample_weight, read_test_data
from .._input.parameters import check_n_jobs
from .._input.threads import count_threads
from .._solvers.glm.path import Segment
from .._solvers.pool import most_open_tasks, run_tasks
from .._types import Data, Floats, Indices
from .folds import rows_of
from .following import follow
from .scoring import HeldOut, predictor_reader

_BEHAVIOUR = ("fit", "score", "predict", "predict_proba", "predict_log_proba", "decision_function")


@dataclass(frozen=True)
class Search:
    """A `model` that has read X, y and the `weights`, which gave it `data` and `target`.

    `scoring` is what the user asked for, `scorer` computes it, and `metadata` goes to that.
    """

    model: Any
    X: Data
    y: Data
    weights: Data
    data: Dataset
    target: Data
    scoring: Any
    scorer: Callable[..., float]
    metadata: dict[str, Any]

    def scores(
        self, name: str, values: Floats, splits: list[tuple[Indices, Indices]], n_jobs: int | None
    ) -> Floats:
        """By fold and value: the score, and the seconds to fit and to score.

        The values of the parameter `name` must run from the most regularised model to the least.
        """
        source = self.data.columns.source
        n_threads = count_threads(check_n_jobs(n_jobs), source.stored.n_stored * len(values) // 4)
        n_workers = min(len(splits), n_threads)
        threads_each = min(n_threads // n_workers, self.data.n_threads)
        cache_bytes = self.data.cache_bytes // most_open_tasks(len(splits), n_workers)
        if self._has_driver:
            source.begin_copy()
        table, config = np.empty((len(splits), len(values), 3)), get_config()

        def task(k: int) -> Iterator[None]:
            steps = self._fold(name, values, *splits[k], threads_each, cache_bytes)
            done = 0
            while True:
                try:
                    # scikit-learn's configuration belongs to the thread, and a task may move.
                    with config_context(**config):
                        started, score = time.perf_counter(), next(steps, None)
                        if score is None:
                            return
                        fitted, scores = time.perf_counter(), np.atleast_1d(score())
                except ValueError as error:
                    raise ValueError(f"In fold {k} (of 0 to {len(splits) - 1}): {error}") from error
                rows, done = table[k, done : done + len(scores)], done + len(scores)
                rows[:, 0] = scores
                rows[:, 1:] = np.diff([started, fitted, time.perf_counter()]) / len(scores)
                yield

        run_tasks([task(k) for k in range(len(splits))], n_workers)
        return table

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
        return self.X if hasattr(self.X, "iloc") else read_test_data(self.model, self.X)

    def _fold(
        self,
        name: str,
        values: Floats,
        train: Indices,
        test: Indices,
        n_threads: int,
        cache_bytes: int,
    ) -> Iterator[Callable[[], Any]]:
        """Fit the next few values, and yield a function that scores them."""
        model, n = self.model, self.data.n_samples
        metric = model._default_metric if self.scoring is None else self.scoring
        metric = metric if isinstance(metric, str) and not self._is_customised else None
        held_out = HeldOut(self.scorer, metric, lambda: self._matrix, self.y, test, self.metadata)
        if is_classifier(model) and np.ptp(self.target[train]) == 0:
            raise ValueError(f"y has only one class: {model.classes_[self.target[train[0]]]!r}.")
        weights = np.bincount(train, minlength=n).astype(np.float64)
        if (given := read_sample_weight(self.weights, n)) is not None:
            weights *= given
            # It refuses a fold whose rows all have no weight.
            read_sample_weight(weights, n)
        reader = predictor_reader(model)
        if self._has_driver and (data := self._fold_data(weights, n_threads, cache_bytes)):
            for segments in follow(model, data, self.target, values, test if metric else test[:0]):
                if metric:
                    predictors = np.concatenate([s.held_out for s in segments], axis=1)
                    yield partial(held_out.score_predictors, reader, predictors)
                    continue
                for k in range(len(segments[0])):
                    yield partial(held_out.score, self._model_at(data, segments, k))
            return
        # Other models have no path of their own, and start each fit from the one before.
        fitted = clone(model).set_params(warm_start=True, n_jobs=n_threads)
        training = [self._matrix, self.y, weights]
        if self._is_customised:
            training = [rows_of(array, train) for array in (self._matrix, self.y, self.weights)]
        for value in values.tolist():
            fitted.set_params(**{name: value}).fit(*training)
            if metric:
                scores = fitted._decision(self._matrix)[test].reshape(len(test), -1)
                yield partial(held_out.score_predictors, reader, scores.T[None])
            else:
                yield partial(held_out.score, fitted)

    def _fold_data(self, weights: Floats, n_threads: int, cache_bytes: int) -> Dataset | None:
        """None if the driver cannot follow this fold: a class is missing, or X would be misread."""
        weights, n_models = self.model._row_weights(self.target, weights), 1
        if is_classifier(self.model):
            totals = np.bincount(self.target, weights)
            n_models = len(totals) if len(totals) > 2 else 1
            if not totals.all():
                return None
        elif np.ndim(self.target) == 2:
            n_models = np.shape(self.target)[1]
        data = self.data.fold(weights, n_threads, cache_bytes // n_models)
        return data if data.is_exact_without_weight else None

    def _model_at(self, data: Dataset, segments: list[Segment], k: int) -> Any:
        """A fitted estimator for point k of these segments."""
        model = object.__new__(type(self.model))
        vars(model).update(vars(self.model), alpha=float(segments[0].strengths[k]))
        solutions = [segment.solution(k) for segment in segments]
        coefs = np.vstack([solution.x for solution in solutions])
        pairs = zip(solutions, segments, strict=True)
        levels = np.hstack([solution.intercept + s.path.problem.level for solution, s in pairs])
        intercepts = np.array([data.intercept(w, b) for w, b in zip(coefs, levels, strict=True)])
        model._set_model(coefs, intercepts, np.ndim(self.target))
        model._record(solutions, data, solutions[0].history[0, 1])
        return model
