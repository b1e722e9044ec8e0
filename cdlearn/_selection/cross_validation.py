"""The scores of a grid on every fold, side by side, as far along it as they are needed."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context, get_config

from .._input.parameters import check_n_jobs
from .._input.threads import count_threads
from .._solvers.costs import SMALL_PROBLEM
from .._solvers.pool import count_workers, divide_cache, divide_threads, run_tasks
from .._types import Floats, Indices
from .curves import stopping_point
from .following import Pace, Point
from .grids import Grid
from .search import Course, Scorer, Scoring, Search
from .supports import limited_points

# Up to this many folds keep their state while they wait for each other. More would take too much
# memory, so they run one after another, for `Grid.count` values at a time.
MOST_OPEN_FOLDS = 10
# How often a search looks at the scores in `Grid.count` values, if fits are quick and if slow.
FEW_LOOKS, MANY_LOOKS = 4, 30


class Curves(NamedTuple):
    """By fold and value. The losses are the model's own, or NaN if nothing needed them."""

    scores: Floats
    losses: Floats
    fit_times: Floats
    score_times: Floats


class Fold(NamedTuple):
    """The search that holds a fold's X, the fold's rows in that, and how they are scored."""

    search: Search
    train: Indices
    test: Indices
    scoring: Scoring


Splits = list[tuple[Indices, Indices]]
# It takes the splits, the number of one of them, and the scoring on all rows.
FoldMaker = Callable[[Splits, int, Scoring], Fold]


@dataclass(frozen=True)
class CrossValidation:
    """Of a search's alpha or C. A `path` is filled with the models on all rows, by one more task.

    The folds share the search's X, unless `make_fold` is given. The values end where the path
    passes `max_features`. With `gammas`, the curves have a column for each value and blend.
    `keep` sees each fold's number with each of its models, in order.
    """

    search: Search
    splits: Splits
    scoring: Scoring
    n_jobs: int | None
    path: list[Point] | None = None
    make_fold: FoldMaker | None = None
    max_features: int | None = None
    gammas: Floats | None = None
    keep: Callable[[int, Any], None] | None = None

    @property
    def width(self) -> int:
        """The number of columns for each value."""
        return 1 if self.gammas is None else len(self.gammas)

    def at(self, values: Floats) -> tuple[Floats, Curves]:
        """Those of these values that `max_features` allows, and the curves at them.

        They run from the most regularised model to the least.
        """
        if self.max_features is not None:
            return self._within(values, self._in_step(None, values))
        run = _Run(self, values)
        run.advance(None)
        return values, Curves(*run.table)

    def along(self, grid: Grid) -> tuple[Floats, Curves]:
        """The values that an automatic grid needs, and the curves at them."""
        if grid.ceiling is None or not self.search.knows_loss:
            return self.at(grid.spanning())
        grid = grid.for_correlations(self.search.model, self.search.data, self.search.target)
        values = grid.values(grid.longest)
        table = self._in_step(grid, values)
        return self._within(values[: self._enough(grid, table)], table)

    def _within(self, values: Floats, table: Floats) -> tuple[Floats, Curves]:
        """Cut the values, the path and the table to the same length."""
        if self.path is not None:
            del self.path[len(values) :]
            values = values[: len(self.path)]
        return values, Curves(*table[:, :, : len(values) * self.width])

    def _enough(self, grid: Grid | None, table: Floats) -> int | None:
        """How many values suffice, judged by each one's best blend. None if more are needed."""
        if grid is None:
            return None
        by_blend = table[:2].reshape(2, len(self.splits), -1, self.width)
        means = np.nan_to_num(by_blend[1].mean(axis=0), nan=np.inf)
        return stopping_point(grid, *by_blend[:, :, np.arange(len(means)), means.argmin(axis=1)])

    def _in_step(self, grid: Grid | None, values: Floats) -> Floats:
        count = len(values) if grid is None else grid.count
        if len(self.splits) > MOST_OPEN_FOLDS:
            return self._in_stages(grid, values, count)
        # On a small problem, a fit takes less time than a look at the scores.
        is_quick = self.search.data.columns.source.stored.n_stored < SMALL_PROBLEM
        step = math.ceil(count / (FEW_LOOKS if is_quick else MANY_LOOKS))
        pace = Pace(step if self.search.has_driver else 1)
        run = _Run(self, values, pace, needs_loss=grid is not None)
        for goal in range(pace.step, len(values) + pace.step, pace.step):
            run.advance(min(goal, len(values)))
            table = run.table[:, :, : goal * self.width]
            if self._enough(grid, table) or (self.path is not None and len(self.path) < goal):
                break
        run.finish()
        return table

    def _in_stages(self, grid: Grid | None, values: Floats, count: int) -> Floats:
        table, done = np.empty((len(Curves._fields), len(self.splits), 0)), 0
        if self.max_features is not None:
            assert self.path is not None
            self.path.extend(self.points(values))
            values = values[: len(self.path)]
        plan = self if self.max_features is None else replace(self, path=None)
        while done < len(values) and not (done and self._enough(grid, table)):
            run = _Run(plan, values[done : (done := done + count)], needs_loss=grid is not None)
            run.advance(None)
            table = np.concatenate([table, run.table], axis=2)
        return table

    def points(self, values: Floats, gamma: float = 1.0) -> list[Any]:
        """The models on all rows, with every thread. A blend that has no refit is None."""
        data = self.search.data
        n_threads = min(self._count_threads(values), data.n_threads)
        course = Course(self.search.name, values, n_threads, data.cache_bytes)
        if gamma < 1:
            return list(self.search.relaxed_points(course, gamma))
        return [point for part in self._limited_points(course) for point in part]

    def _limited_points(self, course: Course) -> Iterator[list[Point]]:
        if self.max_features is None:
            return self.search.points(course)
        return limited_points(self.search, course, self.max_features)

    def _count_threads(self, values: Floats) -> int:
        size = self.search.model._pass_size(self.search.data) * len(values) // 4
        return count_threads(check_n_jobs(self.n_jobs), size)

    def _fold(self, k: int, course: Course, scoring: Scoring) -> Iterator[Scorer]:
        """A generator, so that a fold's own X exists only while its task runs."""
        if self.make_fold is None:
            search, (train, test) = self.search, self.splits[k]
        else:
            search, train, test, scoring = self.make_fold(self.splits, k, scoring)
        keep = self.keep and partial(self.keep, k)
        yield from search.fold(course, train, test, scoring, self.gammas, keep)


class _Run:
    """A task for each fold and for the path. With a `pace`, all of them are open at once."""

    def __init__(
        self,
        plan: CrossValidation,
        values: Floats,
        pace: Pace | None = None,
        needs_loss: bool = False,
    ) -> None:
        search, n_folds = plan.search, len(plan.splits)
        n_tasks, n_threads = n_folds + (plan.path is not None), plan._count_threads(values)
        cache_bytes, most_open = divide_cache(search.data, n_tasks)
        if pace:
            cache_bytes = search.data.cache_bytes // n_tasks
        self._n_workers = count_workers(n_threads, n_tasks, most_open)
        # The threads that are left over go to the last tasks, as the path on all rows is longest.
        shares = divide_threads(n_threads, self._n_workers, self._n_workers)
        most = search.data.n_threads
        # Each has its own pace, since `max_features` may end the path before the folds catch up.
        self._courses = courses = [
            Course(search.name, values, min(threads, most), cache_bytes, pace and replace(pace))
            for threads in np.resize(shares, n_tasks).tolist()
        ]
        if search.has_driver:
            search.data.columns.source.begin_copy()
        self.table = np.empty((len(Curves._fields), n_folds, len(values) * plan.width))
        self._done, self._config = [0] * n_tasks, get_config()
        scoring = plan.scoring._replace(needs_loss=True) if needs_loss else plan.scoring
        self._tasks = [
            _scored(plan._fold(k, courses[k], scoring), self.table, k, plan.width)
            for k in range(n_folds)
        ]
        if plan.path is not None:
            self._tasks.append(_kept(plan._limited_points(courses[-1]), plan.path))

    def finish(self) -> None:
        """End the paths where they are. They then give their warnings."""
        for course in self._courses:
            assert course.pace is not None
            course.pace.is_over = True
        self.advance(None)

    def advance(self, goal: int | None) -> None:
        """Run each task until it has done this many values, or to its end."""
        run_tasks([self._until(k, goal) for k in range(len(self._tasks))], self._n_workers)

    def _until(self, k: int, goal: int | None) -> Iterator[None]:
        while goal is None or self._done[k] < goal:
            # scikit-learn's configuration belongs to the thread, and a task may move at each yield.
            with config_context(**self._config):
                if not (count := next(self._tasks[k], 0)):
                    return
            self._done[k] += count
            yield


def _scored(fold: Iterator[Scorer], table: Floats, k: int, width: int) -> Iterator[int]:
    """Fill in fold k's part of the table, and yield how many values each step adds."""
    done, started = 0, time.perf_counter()
    try:
        for score in fold:
            fitted, (scores, losses) = time.perf_counter(), score()
            count = len(scores)
            part, done = table[:, k, done : done + count], done + count
            part[0], part[1] = scores, losses
            part[2], part[3] = (fitted - started) / count, (time.perf_counter() - fitted) / count
            yield count // width
            started = time.perf_counter()
    except ValueError as error:
        raise ValueError(f"In fold {k} (of 0 to {table.shape[1] - 1}): {error}") from error


def _kept(parts: Iterator[list[Point]], path: list[Point]) -> Iterator[int]:
    for points in parts:
        path.extend(points)
        yield len(points)
