"""What a file in `benchmarks/families/` declares: cases, entrants and a target."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.datasets import Dataset

OURS = "cdlearn"
Options = dict[str, Any]


@dataclass(frozen=True)
class Problem:
    """The data, and the numbers (alpha, C, ...) that every entrant is given."""

    data: Dataset
    parameters: dict[str, Any] = field(default_factory=dict)


def relative_excess(objective: float, best: float) -> float:
    """Return how far an objective lies above the best one known, as a share of it."""
    return (objective - best) / abs(best)


@dataclass(frozen=True)
class Case:
    """One row of the table.

    `load` takes the data folder, or None. `error` takes an objective and the best one
    known; replace it where the objective is an error already, such as a residual.
    """

    name: str
    load: Callable[[Path | None], Problem]
    error: Callable[[float, float], float] = relative_excess


def estimator(path: str, **fixed: Any) -> Callable[..., Any]:
    """Return an entrant's `fit` for the scikit-learn style class at the dotted `path`.

    That function returns the pair (`coef_`, `intercept_`).
    """
    return partial(_fit_estimator, path, **fixed)


def _fit_estimator(path: str, X: Any, y: Any, **parameters: Any) -> tuple[Any, Any]:
    module, name = path.rsplit(".", 1)
    model = getattr(import_module(module), name)(**parameters).fit(X, y)
    return model.coef_, model.intercept_


def _defaults_only(problem: Problem) -> Sequence[Options]:
    return [{}]


def _as_given(X: Any) -> Any:
    return X


@dataclass(frozen=True)
class Entrant:
    """One column of the table.

    Attributes
    ----------
    name : the column's title. Ours is `OURS`; all others are peers.
    fit : `fit(X, y, tol=tol, **problem.parameters, **options)`, the call that is timed.
        It returns what the family's objective reads. A peer's runs in a worker, so it
        must be a module-level function that imports the peer's package itself.
    package : the name that pip knows it by, if that is not `name`. The environment
        variable `<PACKAGE>_PYTHON` can name another interpreter for the worker.
    compiles : whether it compiles just in time, so that a first fit must not count.
    options : the settings worth trying on a problem, the likeliest first. The fastest
        enters. An empty list keeps the entrant out of that case.
    layout : converts X to the layout that the entrant prefers, outside the timing.
    """

    name: str
    fit: Callable[..., Any]
    package: str = ""
    compiles: bool = False
    options: Callable[[Problem], Sequence[Options]] = _defaults_only
    layout: Callable[[Any], Any] = _as_given


@dataclass(frozen=True)
class Family:
    """One table.

    Attributes
    ----------
    objective : the value of what an entrant's `fit` returned; lower is better.
    accuracy : the largest error that counts as solved.
    target : the geometric mean and the worst case of fastest peer's time over ours.
    is_slow : whether peers take so long that the search must be frugal: the optimum is then
        cdlearn's alone, and a peer's one fit in the search is its time.
    """

    name: str
    cases: Sequence[Case]
    objective: Callable[[Problem, Any], float]
    accuracy: float
    entrants: Sequence[Entrant]
    target: tuple[float, float]
    is_slow: bool = False
