"""The one search by folds: over candidates, the values of alpha or C, and the blends of `relax`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from .._types import Floats, Indices
from .cross_validation import CrossValidation, Curves, FoldMaker, Splits
from .curves import choose, warn_if_cut_short
from .following import Point
from .grids import Grid
from .search import Scoring, Search
from .supports import read_max_features, read_relax


class Candidate(NamedTuple):
    """A setting of the other parameters, with its `place` among them, and its search on all rows.

    With transformers, `steps` are those fitted to all rows, and `fold` gives a fold its own X.
    """

    place: int
    params: dict[str, Any]
    search: Search
    steps: Sequence[tuple[str, Any]] = ()
    fold: FoldMaker | None = None


class Trial(NamedTuple):
    """A candidate's scores. Its `values` run from the most regularised model.

    `curves` has a column for each value and, within that, for each of the falling `gammas`.
    `order` has the place at which each value was given.
    """

    place: int
    params: dict[str, Any]
    values: Floats
    order: Indices
    gammas: Floats | None
    curves: Curves

    @property
    def width(self) -> int:
        """The number of columns for each value."""
        return 1 if self.gammas is None else len(self.gammas)

    def at(self, column: int) -> tuple[float, float]:
        """The value and the gamma of a column."""
        k, blend = divmod(column, self.width)
        return float(self.values[k]), 1.0 if self.gammas is None else float(self.gammas[blend])


class Outcome(NamedTuple):
    """All `trials`, in their places. The rest is of the best one; `column` has its best score."""

    trials: list[Trial]
    best: Trial
    column: int
    candidate: Candidate
    plan: CrossValidation


@dataclass(frozen=True)
class Tuner:
    """`grid_of` gives a candidate's values, and `splits_of` the folds, which all candidates share.

    A `cure` is the advice if the grid ends too soon; with None there is no warning. Under
    `same_depth`, every automatic grid goes as far as any must.
    """

    grid_of: Callable[[Search], Grid | Floats]
    splits_of: Callable[[Search], Splits]
    scoring: Scoring
    n_jobs: int | None
    cure: str | None
    max_features: int | None = None
    relax: Any = None
    keeps_path: bool = False
    same_depth: bool = False

    def run(self, candidates: Iterable[Candidate]) -> Outcome:
        """Only the best candidate's data is kept, except under `same_depth`."""
        splits: Splits = []
        trials, unfinished, best = list[Trial](), [], None
        for candidate in candidates:
            splits = splits or self.splits_of(candidate.search)
            plan, grid = self._plan(candidate, splits), self.grid_of(candidate.search)
            trial = _trial(candidate, plan, grid)
            if self.same_depth and isinstance(grid, Grid):
                unfinished.append((trial, candidate, plan, grid))
            else:
                trials.append(trial)
                best = self._better(best, trial, candidate, plan, grid)
        depth = max((len(each[0].values) for each in unfinished), default=0)
        for trial, candidate, plan, grid in unfinished:
            trials.append(_deepened(trial, plan, grid.values(depth)))
            best = self._better(best, trials[-1], candidate, plan, grid)
        assert best is not None
        outcome, grid = best
        search, trial = outcome.candidate.search, outcome.best
        may_be_short = not (isinstance(grid, Grid) and search.knows_loss)
        if self.cure and may_be_short and self.max_features is None:
            means = trial.curves.scores.mean(axis=0)[outcome.column % trial.width :: trial.width]
            warn_if_cut_short(search.name, trial.values, means, self.cure)
        return outcome._replace(trials=sorted(trials, key=lambda trial: trial.place))

    def choose(self, curves: Curves, rule: str = "best") -> int:
        return choose(curves.scores, rule, curves.losses if self.scoring.needs_loss else None)

    def _plan(self, candidate: Candidate, splits: Splits) -> CrossValidation:
        search = candidate.search
        limit = read_max_features(search.model, self.max_features)
        gammas = None if self.relax is None else read_relax(search.model, search.data, self.relax)
        if not search.has_path and limit is not None:
            raise ValueError(f"max_features needs a path of coef_, which {search.given!r} lacks.")
        if gammas is not None and search.own_fits:
            raise ValueError(
                f"relax cannot blend the fits of {search.given!r} for this scoring. Use a native "
                "estimator, or the name of a score."
            )
        needs_path = limit is not None or (self.keeps_path and search.has_path and gammas is None)
        path = list[Point]() if needs_path else None
        extras = candidate.fold, limit, gammas
        return CrossValidation(search, splits, self.scoring, self.n_jobs, path, *extras)

    def _better(
        self, best: Any, trial: Trial, candidate: Candidate, plan: CrossValidation, grid: Any
    ) -> tuple[Outcome, Grid | Floats]:
        """Of the best so far and this trial, with its grid. A tie goes to the earlier place."""
        new = Outcome([], trial, self.choose(trial.curves), candidate, plan), grid
        if best is None:
            return new
        pair = sorted([best, new], key=lambda each: each[0].best.place)
        columns = [np.array(outcome.best.curves)[..., outcome.column] for outcome, _ in pair]
        return pair[self.choose(Curves(*np.stack(columns, axis=-1)))]


def _trial(candidate: Candidate, plan: CrossValidation, grid: Grid | Floats) -> Trial:
    if isinstance(grid, Grid):
        values, curves = plan.along(grid)
        order = np.arange(len(values))
    else:
        order = np.argsort(grid if candidate.search.grows_freer else -grid, kind="stable")
        values, curves = plan.at(grid[order])
    order = order[: len(values)]
    return Trial(candidate.place, candidate.params, values, order, plan.gammas, curves)


def _deepened(trial: Trial, plan: CrossValidation, values: Floats) -> Trial:
    """The trial, continued over those of these values that it lacks."""
    if len(values) == len(trial.values):
        return trial
    rest = replace(plan, path=None).at(values[len(trial.values) :])[1]
    curves = Curves(*np.concatenate([trial.curves, rest], axis=2))
    return trial._replace(values=values, order=np.arange(len(values)), curves=curves)


def given_places(trial: Trial) -> Indices:
    """Where each column of a trial stands among its results, which keep the values' given order."""
    ranks = np.argsort(np.argsort(trial.order))
    return (trial.width * ranks[:, None] + np.arange(trial.width)).ravel()


def as_results(name: str, trials: list[Trial]) -> dict[str, Any]:
    """Laid out as the `cv_results_` of ``GridSearchCV``."""
    params, tables = [], []
    for trial in trials:
        columns = np.argsort(given_places(trial))
        tables.append(np.array(trial.curves)[..., columns])
        for value, gamma in map(trial.at, columns.tolist()):
            blend = {} if trial.gammas is None else {"relax": gamma}
            params.append({name: value, **trial.params, **blend})
    scores, _, fit_times, score_times = np.concatenate(tables, axis=2)
    keys = dict.fromkeys(key for each in params for key in each)
    results: dict[str, Any] = {f"param_{key}": _column(params, key) for key in keys}
    results["params"] = params
    results.update({f"split{k}_test_score": row for k, row in enumerate(scores)})
    parts = {"test_score": scores, "fit_time": fit_times, "score_time": score_times}
    for key, part in parts.items():
        results[f"mean_{key}"], results[f"std_{key}"] = part.mean(axis=0), part.std(axis=0)
    losses = np.nan_to_num(-scores.mean(axis=0), nan=np.inf)
    return {**results, "rank_test_score": rankdata(losses, method="min").astype(np.int32)}


def _column(params: list[dict[str, Any]], key: str) -> NDArray[Any]:
    """Numbers; or else objects, masked where a candidate does not set the parameter."""
    entries = [each.get(key) for each in params]
    if all(isinstance(entry, Real) for entry in entries):
        return np.array(entries)
    return np.ma.array(np.fromiter(entries, object), mask=[key not in each for each in params])
