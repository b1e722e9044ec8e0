"""The candidates of a parameter grid, with a pipeline's transformers fitted in each fold.

A fold's transformed training and test rows are stacked into an X of its own. From there on it is
like any other fold: a vector of weights that is zero on the test rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags, indexable
from sklearn.utils.metadata_routing import get_routing_for_object

from .._input.frames import as_frame
from .._types import Data, Indices
from .cross_validation import MOST_OPEN_FOLDS, Fold, Splits
from .folds import rows_of
from .routing import final_step
from .search import Scoring, Search, is_function
from .tuning import Candidate
from .word_counts import count_words, is_vectoriser, vectorise

# What a stored value of a fold's X takes, with its index.
BYTES_PER_VALUE = 12

Steps = list[tuple[str, Any]]


class Stage(NamedTuple):
    """Some fitted `steps`, and the training and test rows that they give."""

    steps: Steps
    train: Data
    test: Data = None

    def passed_through(self, named: tuple[str, Any]) -> Stage:
        """The same rows, after a step that does nothing."""
        return self._replace(steps=[*self.steps, named])


def prefix(estimator: Any) -> str:
    """What comes before the name of a parameter of the final step."""
    return f"{estimator.steps[-1][0]}__" if isinstance(estimator, Pipeline) else ""


def assembled(estimator: Any, steps: Iterable[tuple[str, Any]], final: Any) -> Any:
    """A pipeline like `estimator` of these fitted parts; or `final`, if that is no pipeline."""
    if not isinstance(estimator, Pipeline):
        return final
    pipeline = clone(estimator)
    pipeline.steps = [*steps, (estimator.steps[-1][0], final)]
    return pipeline


def transformed(estimator: Any, X: Data) -> Data:
    """X as the final step of a fitted estimator gets it."""
    for _, step in filter(_acts, transformers(estimator)):
        X = step.transform(X)
    return X


def transformers(estimator: Any) -> Steps:
    return list(estimator.steps[:-1]) if isinstance(estimator, Pipeline) else []


def _acts(named: tuple[str, Any]) -> bool:
    return not (named[1] is None or isinstance(named[1], str))


@dataclass
class Candidates:
    """`arguments` go to the final step's `fit`, and `metadata` to the transformers that take it."""

    estimator: Any
    settings: list[dict[str, Any]]
    X: Data
    y: Data
    arguments: dict[str, Any]
    metadata: dict[str, Any]
    scorer: Any
    # For each fold, and under None for all rows: the stages that the next candidate may reuse.
    _stages: dict[int | None, dict[tuple, Stage]] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Candidate]:
        """Those that share their first transformers follow each other."""
        keys, first_seen = [self._keys(params) for params in self.settings], dict[tuple, int]()
        ranks = [[first_seen.setdefault(key, len(first_seen)) for key in each] for each in keys]
        self._reused = self._checkpoints(keys)
        if keys[0]:
            [self.X] = indexable(self.X)
        counted: Any = None
        for index in sorted(range(len(keys)), key=ranks.__getitem__):
            params = self.settings[index]
            model = clone(self.estimator).set_params(**clone(params, safe=False))
            steps, final = transformers(model), final_step(model)
            known = self._stages.setdefault(None, {})
            whole = self._through(steps, keys[index], known, Stage([], self.X), self._fit_step)
            search = self._search(final, whole.train, self.y, self.arguments)
            if not (any(map(_acts, steps)) or (steps and is_function(self.scorer))):
                yield Candidate(index, params, search, whole.steps)
                continue
            if get_tags(final).input_tags.pairwise:
                raise ValueError(
                    "kernel='precomputed' cannot follow transformers in PathCV. Give the kernel "
                    "as a name or a callable."
                )
            if counted != keys[index][0]:
                counted, first = keys[index][0], steps[0][1]
                # A scoring function may look into the fitted vectoriser.
                is_counted = is_vectoriser(first) and not is_function(self.scorer)
                counts = count_words(first, self.X) if is_counted else None
            fold = partial(self._fold, model, keys[index], search, counts)
            yield Candidate(index, params, search, whole.steps, fold)

    def _keys(self, params: dict[str, Any]) -> list[tuple]:
        """For each transformer, what tells its input and its parameters from other candidates'."""
        keys: list[tuple] = []
        for name, _ in transformers(self.estimator):
            own = [
                (key, type(value), value if np.isscalar(value) else id(value))
                for key, value in params.items()
                if key.partition("__")[0] == name
            ]
            keys.append((*(keys[-1] if keys else ()), frozenset(own)))
        return keys

    @staticmethod
    def _checkpoints(keys: list[list[tuple]]) -> set[tuple]:
        """The stages from which candidates part ways, and the last ones."""
        children: dict[tuple, set[tuple]] = {}
        for key in {key for each in keys for key in each}:
            children.setdefault(key[:-1], set()).add(key)
        return {key for each in keys for key in each if len(children.get(key, ())) != 1}

    def _search(self, final: Any, X: Data, y: Data, arguments: dict[str, Any]) -> Search:
        return Search.of(final, X, y, own_fits=is_function(self.scorer), **arguments)

    def _fold(
        self,
        model: Any,
        keys: list[tuple],
        whole: Search,
        counts: Any,
        splits: Splits,
        k: int,
        scoring: Scoring,
    ) -> Fold:
        (train, test), steps, n = splits[k], transformers(model), whole.data.n_samples
        n_bytes = BYTES_PER_VALUE * whole.data.columns.source.stored.n_stored * len(splits)
        keeps = n_bytes <= whole.data.cache_bytes
        keeps |= len(self.settings) > 1 and len(splits) <= MOST_OPEN_FOLDS
        raw = Stage([], _take(self.X, train), _take(self.X, test))
        if _acts(steps[0]) and get_tags(steps[0][1]).input_tags.pairwise:
            raw = Stage([], *(np.asarray(part)[:, train] for part in raw[1:]))

        def advance(name: str, step: Any, stage: Stage) -> Stage:
            if counts is not None and not stage.steps:
                return Stage([(name, step)], *vectorise(step, counts, *splits[k]))
            return self._fit_step(name, step, stage, splits[k])

        known = self._stages.setdefault(k, {}) if keeps else self._stages.pop(k, {})
        stage = self._through(steps, keys, known, raw, advance)
        rows = np.append(train, test)
        X, arguments = _stacked(stage.train, stage.test), _on_rows(self.arguments, rows, n)
        search = self._search(final_step(model), X, rows_of(whole.y, rows), arguments)
        scoring = scoring._replace(metadata=_on_rows(scoring.metadata, rows, n))
        if is_function(scorer := scoring.scorer):
            scorer = partial(_score_pipeline, scorer, model, stage.steps, raw.test)
        train, test = np.split(np.arange(len(rows), dtype=np.intp), [len(train)])
        return Fold(search, train, test, scoring._replace(scorer=scorer))

    def _through(
        self,
        steps: Steps,
        keys: list[tuple],
        known: dict[tuple, Stage],
        raw: Stage,
        advance: Callable[[str, Any, Stage], Stage],
    ) -> Stage:
        """The stage after all the steps, of which only those past the `known` stages are fitted.

        `known` is left with those stages of this candidate that the next one may reuse.
        """
        for key in known.keys() - keys:
            del known[key]
        # A key has an entry for each step up to its own.
        n_done = max(map(len, known), default=0)
        stage = known[keys[n_done - 1]] if n_done else raw
        for named, key in zip(steps[n_done:], keys[n_done:], strict=True):
            stage = advance(*named, stage) if _acts(named) else stage.passed_through(named)
            if key in self._reused:
                known[key] = stage
        return stage

    def _fit_step(
        self, name: str, step: Any, stage: Stage, split: tuple[Indices, Indices] | None = None
    ) -> Stage:
        """A pipeline of this one step sends it its metadata, as the whole pipeline would."""
        alone, y, n = Pipeline([(name, clone(step))]), self.y, _length(self.X)
        if get_config()["enable_metadata_routing"]:
            router = get_routing_for_object(alone)
            names = [router.consumes(call, self.metadata) for call in ("fit", "transform")]
            names[0] |= names[1]
        else:
            names = [{key for key in self.metadata if key.startswith(f"{name}__")}, set()]
        to_fit, to_transform = ({key: self.metadata[key] for key in each} for each in names)
        if split is None:
            train = alone.fit_transform(stage.train, y, **to_fit)
            return Stage([*stage.steps, *alone.steps], train)
        y = _take(y, split[0])
        train = alone.fit_transform(stage.train, y, **_on_rows(to_fit, split[0], n))
        to_transform = _on_rows(to_transform, split[1], n)
        # A pipeline would take a stateless last step for unfitted.
        test = (alone if to_transform else alone[0]).transform(stage.test, **to_transform)
        return Stage([*stage.steps, *alone.steps], train, test)


def read_param_grid(param_grid: Any, estimator: Any, name: str) -> list[dict[str, Any]]:
    """Each candidate's parameters, in the order of ``GridSearchCV``."""
    if not (settings := list(ParameterGrid({} if param_grid is None else param_grid))):
        raise ValueError("param_grid is an empty list. For no other parameters, leave it at None.")
    start = prefix(estimator)
    for params in filter(None, settings):
        if params.keys() & {f"{start}alpha", f"{start}C"}:
            raise ValueError(f"PathCV tunes {name} itself. Give it as values, not in param_grid.")
        if start and params.keys() & {start[:-2], "steps"}:
            raise ValueError("param_grid cannot replace the final step. Run a search for each.")
        clone(estimator).set_params(**clone(params, safe=False))
    return settings


def _score_pipeline(
    scorer: Any, like: Any, steps: Steps, X: Data, final: Any, _: Data, y: Data, **metadata: Any
) -> float:
    return scorer(assembled(like, steps, final), X, y, **metadata)


def _take(values: Data, rows: Indices) -> Data:
    """A list stays one: in an array, each text would be padded to the length of the longest."""
    if isinstance(values, list | tuple):
        return [values[row] for row in rows.tolist()]
    return rows_of(values.tocsr() if sparse.issparse(values) else values, rows)


def _length(values: Data) -> int | None:
    if isinstance(values, list | tuple):
        return len(values)
    return next(iter(getattr(values, "shape", ())), None)


def _on_rows(arguments: dict[str, Any], rows: Indices, n: int | None) -> dict[str, Any]:
    """Those with an entry for each of the n samples are split. Others are passed whole."""
    return {key: _take(v, rows) if _length(v) == n else v for key, v in arguments.items()}


def _stacked(train: Data, test: Data) -> Data:
    if sparse.issparse(train):
        return sparse.vstack([train, test], format="csr")
    if (first := as_frame(train)) is None:
        return np.concatenate([train, test])
    both: Any = nw.concat([first, as_frame(test)])
    # pandas forgets that a column is categorical if the two parts have different categories.
    lost = [key for key, kind in first.schema.items() if kind == nw.Categorical != both.schema[key]]
    return both.with_columns(*(nw.col(key).cast(nw.Categorical) for key in lost)).to_native()
