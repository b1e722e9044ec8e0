"""What a file in `benchmarks/families/` declares: cases, entrants and a target."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from inspect import signature
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

OURS = "cdlearn"
NO_LIMIT = 10**6  # epochs

Options = dict[str, Any]
Vector = NDArray[np.float64]
Model = tuple[Any, Any]  # coefficients, with a row for each target or class, and intercepts


class Dataset(NamedTuple):
    """A design matrix and its target; `real` is False for a generated stand-in."""

    X: Any
    y: Vector
    real: bool
    weights: Vector | None = None

    def label(self, name: str) -> str:
        """Return `name`, marked if the data is a stand-in."""
        return name if self.real else f"{name} (generated)"


Loader = Callable[[Path | None], Dataset]


@dataclass(frozen=True)
class Problem:
    """The data, in the layout that cdlearn gets, and what every entrant is told about it.

    With `keeps_layout` the peers get that layout too, so that their conversions are timed.
    """

    data: Dataset
    parameters: dict[str, Any] = field(default_factory=dict)
    keeps_layout: bool = False


def relative_excess(objective: float, best: float) -> float:
    """Return how far an objective lies above the best one known, as a share of it."""
    return (objective - best) / abs(best)


@dataclass(frozen=True)
class Case:
    """One row of the table.

    `load` takes the data folder, or None. `error` takes an objective and the best one
    known; replace it where the objective is an error already, such as a residual.
    `favourite` is the peer to search first: the sooner the fastest is found, the less time the
    others are allowed. `rules` replaces fields of the family, where that mixes kinds of problem.
    """

    name: str
    load: Callable[[Path | None], Problem]
    error: Callable[[float, float], float] = relative_excess
    favourite: str = ""
    rules: dict[str, Any] = field(default_factory=dict)


class AbsentError(Exception):
    """This version of the library has no such estimator, or no such parameter."""


def construct(path: str, **parameters: Any) -> Any:
    """Return an instance of the class at the dotted `path`, or raise AbsentError."""
    module, name = path.rsplit(".", 1)
    kind = getattr(import_module(module), name, None)
    if kind is None:
        raise AbsentError(f"there is no {path}")
    try:
        return kind(**parameters)
    except TypeError:
        if unknown := parameters.keys() - signature(kind).parameters.keys():
            raise AbsentError(f"{path} has no parameter {min(unknown)}") from None
        raise


def fit_estimator(path: str, X: Any, y: Any, weights: Any = None, **parameters: Any) -> Model:
    """Fit the scikit-learn style class at the dotted `path`."""
    extras = {} if weights is None else {"sample_weight": weights}
    model = construct(path, **parameters).fit(X, y, **extras)
    return model.coef_, getattr(model, "intercept_", 0.0)


def estimator(path: str, **fixed: Any) -> Callable[..., Model]:
    """Return an entrant's `fit` for the scikit-learn style class at the dotted `path`."""
    return partial(fit_estimator, path, **fixed)


def by_rows(X: Any) -> Any:
    """Return X in the layout that a method over rows reads."""
    return X.tocsr() if sparse.issparse(X) else np.ascontiguousarray(X)


def by_columns(X: Any) -> Any:
    """Return X in the layout that a method over columns reads."""
    return X.tocsc() if sparse.issparse(X) else np.asfortranarray(X)


def in_rows(problem: Problem) -> Any:
    """The `layout` of an entrant that reads rows."""
    return by_rows(problem.data.X)


def in_columns(problem: Problem) -> Any:
    """The `layout` of an entrant that reads columns."""
    return by_columns(problem.data.X)


def _defaults_only(problem: Problem) -> Sequence[Options]:
    return [{}]


@dataclass(frozen=True)
class Entrant:
    """One library in one family. Its functions must be importable, since a worker runs them.

    Attributes
    ----------
    name : ours is `OURS`; all others are peers.
    fit : `fit(X, y, tol=tol, **problem.parameters, **options)`, the call that is timed.
        It imports its library itself, and returns what the family's objective reads.
    package : the name that pip knows it by, if that is not `name`. The environment
        variable `<PACKAGE>_PYTHON` can name another interpreter for the worker.
    options : the settings worth trying on a problem, the likeliest first. An empty list keeps
        the entrant out of that case. Settings that hold a `tol` are tried at that one only.
    layout : returns the problem's X in the layout that the entrant prefers, outside the timing.
    prepare : turns (X, y) into the library's own containers, outside the timing.
    digits : the search starts at tol = 10 ** -digits; 0 starts at the family's accuracy.
    threads : how it uses more cores: not to speak of, through the pools of BLAS and OpenMP,
        or through an argument `n_threads` of `fit`.
    thread_options : settings that matter only on several threads. Each is timed; none is searched.
    checkout : a folder from which the worker imports cdlearn, if not this one.
    """

    name: str
    fit: Callable[..., Any]
    package: str = ""
    options: Callable[[Problem], Sequence[Options]] = _defaults_only
    layout: Callable[[Problem], Any] | None = None
    prepare: Callable[[Any, Any], tuple[Any, Any]] | None = None
    digits: int = 0
    threads: Literal["one", "pools", "argument"] = "one"
    thread_options: Sequence[Options] = ({},)
    checkout: Path | None = None


@dataclass(frozen=True)
class Family:
    """One kind of job.

    Attributes
    ----------
    objective : the value of what an entrant's `fit` returned; lower is better.
    accuracy : the largest error that counts as solved.
    entrants : ours first.
    target : the geometric mean and the worst case of fastest peer's time over ours.
    referee : if set, `objective` returns a list, such as a curve of held-out losses. The error is
        then its largest relative distance from the list of a tight run by this peer.
    referee_digits : that run has tol = 10 ** -referee_digits.
    """

    name: str
    cases: Sequence[Case]
    objective: Callable[[Problem, Any], Any]
    accuracy: float
    entrants: Sequence[Entrant]
    target: tuple[float, float]
    referee: str = ""
    referee_digits: int = 7

    def for_case(self, case: Case) -> "Family":
        """Return the family under that case's own rules."""
        return replace(self, **case.rules)
