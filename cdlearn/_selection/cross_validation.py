"""The scores of a grid on every fold, side by side, as far along it as they are needed."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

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


@dataclass(frozen=True)
class CrossValidation:
    """Of the parameter `name`. A `path` is filled with the models on all rows, by one more task."""

    search: Search
    name: str
    splits: list[tuple[Indices, Indices]]
    scoring: Scoring
    n_jobs: int | None
    path: list[Point] | None = None

    def at(self, values: Floats) -> Curves:
        """At all these values, which run from the most regularised model to the least."""
        run = _Run(self, values)
        run.advance(None)
        return Curves(*run.table)

    def along(self, grid: Grid) -> tuple[Floats, Curves]:
        """The values that an automatic grid needs, and the curves at them."""
        if grid.ceiling is None or not self.search.knows_loss:
            return (values := grid.spanning()), self.at(values)
        grid = grid.for_correlations(self.search.model, self.search.data, self.search.target)
        values = grid.values(grid.longest)
        method = self._in_step if len(self.splits) <= MOST_OPEN_FOLDS else self._in_stages
        table = method(grid, values)
        count = stopping_point(grid, *table[:2]) or len(values)
        if self.path is not None:
            del self.path[count:]
        return values[:count], Curves(*table[:, :, :count])

    def _in_step(self, grid: Grid, values: Floats) -> Floats:
        # On a small problem, a fit takes less time than a look at the scores.
        is_quick = self.search.data.columns.source.stored.n_stored < SMALL_PROBLEM
        step = math.ceil(grid.count / (FEW_LOOKS if is_quick else MANY_LOOKS))
        pace = Pace(step if self.search.has_driver else 1)
        run = _Run(self, values, pace, needs_loss=True)
        for goal in range(pace.step, len(values) + pace.step, pace.step):
            run.advance(min(goal, len(values)))
            if stopping_point(grid, *run.table[:2, :, :goal]):
                break
        # The paths now end, and give their warnings.
        pace.is_over = True
        run.advance(None)
        return run.table[:, :, :goal]

    def _in_stages(self, grid: Grid, values: Floats) -> Floats:
        table = np.empty((len(Curves._fields), len(self.splits), 0))
        for first in range(0, len(values), grid.count):
            run = _Run(self, values[first : first + grid.count], needs_loss=True)
            run.advance(None)
            table = np.concatenate([table, run.table], axis=2)
            if stopping_point(grid, *table[:2]):
                break
        return table


class _Run:
    """A task for each fold and for the path. With a `pace`, all of them are open at once."""

    def __init__(
        self,
        plan: CrossValidation,
        values: Floats,
        pace: Pace | None = None,
        needs_loss: bool = False,
    ) -> None:
        search, n_tasks = plan.search, len(plan.splits) + (plan.path is not None)
        size = search.model._pass_size(search.data) * len(values) // 4
        n_threads = count_threads(check_n_jobs(plan.n_jobs), size)
        cache_bytes, most_open = divide_cache(search.data, n_tasks)
        if pace:
            cache_bytes = search.data.cache_bytes // n_tasks
        self._n_workers = count_workers(n_threads, n_tasks, most_open)
        # The threads that are left over go to the last tasks, as the path on all rows is longest.
        shares = divide_threads(n_threads, self._n_workers, self._n_workers)
        courses = [
            Course(plan.name, values, min(threads, search.data.n_threads), cache_bytes, pace)
            for threads in np.resize(shares, n_tasks).tolist()
        ]
        if search.has_driver:
            search.data.columns.source.begin_copy()
        self.table = np.empty((len(Curves._fields), len(plan.splits), len(values)))
        self._done, self._config = [0] * n_tasks, get_config()
        scoring = plan.scoring._replace(needs_loss=True) if needs_loss else plan.scoring
        self._tasks = [
            _scored(search.fold(courses[k], *split, scoring), self.table, k)
            for k, split in enumerate(plan.splits)
        ]
        if plan.path is not None:
            self._tasks.append(_kept(search.points(courses[-1]), plan.path))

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


def _scored(fold: Iterator[Scorer], table: Floats, k: int) -> Iterator[int]:
    """Fill in fold k's part of the table, and yield how many values each step adds."""
    done, started = 0, time.perf_counter()
    try:
        for score in fold:
            fitted, (scores, losses) = time.perf_counter(), score()
            count = len(scores)
            part, done = table[:, k, done : done + count], done + count
            part[0], part[1] = scores, losses
            part[2], part[3] = (fitted - started) / count, (time.perf_counter() - fitted) / count
            yield count
            started = time.perf_counter()
    except ValueError as error:
        raise ValueError(f"In fold {k} (of 0 to {table.shape[1] - 1}): {error}") from error


def _kept(parts: Iterator[list[Point]], path: list[Point]) -> Iterator[int]:
    for points in parts:
        path.extend(points)
        yield len(points)
