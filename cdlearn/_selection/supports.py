"""The features that a model selects: a limit on their number, and the relaxed fit on them.

The relaxed model is gamma * (the penalised fit) + (1 - gamma) * (the unpenalised refit on its
support): Hastie, Tibshirani and Tibshirani, "Best subset, forward stepwise or lasso?".
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._base.classifier import CERTAIN
from .._base.estimator import STOP_REASONS
from .._base.kernel_model import has_kernel
from .._base.offsets import stand_in
from .._data.dataset import Dataset
from .._estimators.composite import CompositeCDRegressor
from .._estimators.linear_maps import has_maps
from .._estimators.penalised import PenalisedModel
from .._estimators.penalty_objects import L1, Box, GroupNorm, read_penalty
from .._input.gate import read_targets
from .._input.parameters import check_integer, check_real
from .._kernels.data.scans import inner
from .._kernels.penalties.penalty import ElasticNet
from .._solvers.glm.problem import Problem
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats, Indices
from .following import Pace, Point

# A refit needs this many more rows than features, as in glmnet.
SPARE_ROWS = 3


def read_max_features(model: Any, max_features: Any) -> int | None:
    if max_features is None:
        return None
    if has_kernel(model):
        raise ValueError("max_features counts non-zero coefficients, and a kernel model has none.")
    return check_integer(max_features, "max_features", 0)


def n_selected(model: Any, point: Point) -> int:
    """How many features are non-zero in any output. An offset's column is not one."""
    places = np.flatnonzero(point.values) if point.places is None else point.places
    return len(np.unique(places % point.shape[-1])) - (model._offset_index is not None)


def n_within(model: Any, points: Sequence[Point], limit: int) -> int:
    """How many points come before the first that has more features than the limit."""
    return next((k for k, p in enumerate(points) if n_selected(model, p) > limit), len(points))


def limited_points(search: Any, course: Any, limit: int | None) -> Iterator[list[Point]]:
    """A search's models on all rows, until one has more features than the limit."""
    if limit is None:
        yield from search.points(course)
        return
    pace, is_first = Pace(1), True
    for [point] in search.points(course._replace(pace=pace)):
        if (count := n_selected(search.model, point)) <= limit:
            yield [point]
        elif is_first:
            raise ValueError(
                f"Even the most regularised model, at {course.name}={course.values[0]:.3g}, has "
                f"{count} features, and max_features is {limit}. Raise it, or start from a "
                "stronger penalty that sets coefficients to zero."
            )
        elif course.pace:
            course.pace.is_over = True
        # Once it is over, the path gives its warnings and ends.
        pace.is_over, is_first = count > limit or bool(course.pace and course.pace.is_over), False


def read_relax(model: Any, data: Dataset, relax: Data) -> Floats:
    """The blends, falling, if the model has a support to refit on."""
    if np.ndim(relax) != 1 or np.size(relax) == 0:
        raise ValueError(
            f"relax must be a list of blends from 0 to 1, such as [0, 0.5, 1]; got {relax!r}."
        )
    gammas = [check_real(gamma, "Each entry of relax", 0, 1) for gamma in relax]
    if reason := _why_no_refit(model, data):
        raise ValueError(f"relax cannot refit this {type(model).__name__}: {reason}.")
    return np.unique(gammas)[::-1]


def _why_no_refit(model: Any, data: Dataset) -> str | None:
    if has_maps(model):
        return "a refit would lose its constraints or what its penalty_matrix has fused"
    if model.prune is not None:
        return "prune drops a part of the support. Leave it at None"
    if isinstance(model, CompositeCDRegressor):
        selects = type(read_penalty(model.penalty, 1.0)) in (L1, GroupNorm)
    else:
        selects = isinstance(model, PenalisedModel) and model._penalty(data, 1.0).radii().any()
    if not selects:
        return "it needs a penalty that only selects features: an L1 term, groups, MCP or SCAD"
    owner = next(cls for cls in type(model).__mro__ if "fit" in vars(cls))
    return None if owner.__module__.startswith("cdlearn") else "it has a `fit` of its own"


class _Refit(NamedTuple):
    """Of one problem, with a row of `coefs` for each output. No `solution` means no minimum."""

    support: Indices
    solution: Solution | None
    coefs: Floats
    intercepts: Floats


class Refitter:
    """Unpenalised fits to one fold, on the supports of a path's models.

    A target or a class that is fitted alone has its own support. Coupled outputs share the union
    of theirs. Bounds still hold. No refit exists if the support leaves too few rows to spare, or
    separates them.
    """

    def __init__(self, model: Any, data: Dataset, y: Data) -> None:
        self._model, self._data, self._y = model, data, y
        self._is_smooth = isinstance(model, PenalisedModel)
        if self._is_smooth:
            self._problems = model._problems(data, 1.0, y)
        else:
            columns = read_targets(model, y, data.n_samples).reshape(data.n_samples, -1).T
            self._problems = [model._centre(data, each) for each in np.ascontiguousarray(columns)]
        self._last: list[_Refit | None] = [None] * len(self._problems)
        # The user's settings of sweeps are for all the features, or for their groups.
        given = model._settings(data)
        self._settings = Settings(
            None, None, None, None, False, given.tol, given.max_iter, given.seed, {}
        )
        n_rows = data.n_samples if data.weights is None else np.count_nonzero(data.weights)
        self._most_features = n_rows - SPARE_ROWS

    @classmethod
    def of(
        cls, estimator: Any, X: Data, y: Data, sample_weight: Data = None, **per_row: Data
    ) -> Refitter:
        """From the arguments of the estimator's `fit`."""
        model = clone(estimator)
        data, target = model._read(X, y, sample_weight)
        data.per_row = model._read_per_row(data.n_samples, per_row)
        return cls(model, data, target)

    def predictor(self, fitted: Any, rows: Indices) -> Floats | None:
        """The refit's, by output and row. Of an offset, it includes only one that X holds."""
        if (refit := self._refit(fitted)) is None:
            return None
        data, (coefs, intercepts, _) = self._data, refit
        levels = intercepts + [inner(data.offset, w) for w in coefs]
        support = np.flatnonzero(coefs.any(axis=0))
        scores = np.repeat(levels[:, None], len(rows), axis=1)
        if len(support):
            columns = data.columns.take(support)
            scores += [columns.combine(w[support])[rows] for w in coefs]
        if self._model._offset_index is not None:
            scores += self._model._offset(data)[rows]
        return scores

    def blend(self, fitted: Any, gamma: float) -> Any:
        """The relaxed model, or None if there is no refit."""
        if gamma == 1:
            return fitted
        if (refit := self._refit(fitted)) is None:
            return None
        model, (coefs, intercepts, solutions) = stand_in(fitted), refit
        own_coefs, own_intercepts = self._parts(fitted)
        parts = _between(own_coefs, coefs, gamma), _between(own_intercepts, intercepts, gamma)
        model._set_model(*parts, np.ndim(self._y))
        if self._is_smooth:
            model._complete(self._data, self._y, self._problems[0])
        if hasattr(fitted, "stop_reason_"):
            _report(model, solutions)
        return model

    def _parts(self, fitted: Any) -> tuple[Floats, Floats]:
        """As the solver has them: a row for each output, and zero in an offset's column."""
        coefs = np.array(fitted.coef_, order="C", ndmin=2)
        if (j := self._model._offset_index) is not None:
            coefs[:, j] = 0
        return coefs, fitted.intercept_ + np.zeros(len(coefs))

    def _refit(self, fitted: Any) -> tuple[Floats, Floats, list[Solution]] | None:
        coefs, intercepts = self._parts(fitted)
        outputs: Any = np.arange(len(coefs))[:, None]
        if len(self._problems) < len(coefs):
            # A multinomial problem leaves out the classes that have no weight.
            outputs = [np.flatnonzero(np.abs(intercepts) != CERTAIN)]
        solutions = []
        for k, own in enumerate(outputs):
            if not coefs[own].any():
                # The intercept is not penalised, so an empty model is its own refit.
                continue
            refit = self._last[k] = self._solved(self._problems[k], coefs[own], self._last[k])
            if refit.solution is None:
                return None
            coefs[own], intercepts[own] = refit.coefs, refit.intercepts
            solutions.append(refit.solution)
        return coefs, intercepts, solutions

    def _solved(self, problem: Any, coefs: Floats, last: _Refit | None) -> _Refit:
        data, support = self._data, np.flatnonzero(coefs.any(axis=0))
        if last is not None and np.array_equal(support, last.support):
            return last
        missing = _Refit(support, None, coefs, np.empty(0))
        if len(support) > self._most_features:
            return missing
        if last is not None and last.solution is not None:
            coefs = np.where(coefs.any(axis=0) & (last.coefs != 0), last.coefs, coefs)
        elif last is not None and np.isin(last.support, support).all():
            # More features separate the rows too.
            return missing
        solve = _refit_smooth if self._is_smooth else _refit_composite
        solution = solve(self._model, data, problem, support, coefs, self._settings)
        if solution.cause:
            return missing
        if solution.stop_reason in ("max_iter", "stalled"):
            warnings.warn(
                f"An unpenalised refit for relax fell short of tol={self._model.tol:g}. Set "
                "max_features, or raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=2,
            )
        coefs, levels = np.atleast_2d(solution.x), np.ravel(solution.intercept)
        intercepts = [data.intercept(w, b) for w, b in zip(coefs, levels, strict=True)]
        return _Refit(support, solution, coefs, np.array(intercepts))


def relaxed(
    fitted: Any, gamma: float, X: Data, y: Data, sample_weight: Data = None, **per_row: Data
) -> Any:
    """The blend of a model that was fitted with these arguments."""
    if gamma == 1:
        return fitted
    model = Refitter.of(fitted, X, y, sample_weight, **per_row).blend(fitted, gamma)
    if model is None:
        warn_of_no_refit("alpha", fitted.alpha)
    return fitted if model is None else model


def warn_of_no_refit(name: str, value: float) -> None:
    warnings.warn(
        f"At {name}={value:.3g} the selected features are too many for the rows, or separate "
        "them, so they have no unpenalised fit and the model is not relaxed. Set max_features to "
        "end the path sooner.",
        stacklevel=4,
    )


def _refit_smooth(
    model: Any, data: Dataset, problem: Problem, support: Indices, guess: Floats, settings: Settings
) -> Solution:
    """The same loss and bounds, on these features alone. The intercept is for y as given."""
    given, n_outputs = problem.penalty, problem.loss.n_outputs
    box = given.box and tuple(side.reshape(-1, n_outputs)[support].ravel() for side in given.box)
    is_positive = getattr(given, "positive", False)
    penalty = ElasticNet(0, 0, np.zeros(len(support) * n_outputs), is_positive, box)
    penalty.strength = 0
    # The problem's columns are in the order of its blocks, and Cox's model may have shifted them.
    ids = problem.design.ids
    places = support if ids is None else np.argsort(ids)[support]
    problem = replace(problem, design=problem.design.take(places), penalty=penalty)
    solution = model._solve(problem, guess, settings, problem.whole_gram(1))
    coefs = solution.x
    if getattr(model, "_is_multinomial", False) and not penalty.has_constraints:
        # With no penalty, only the differences between classes are determined.
        coefs = coefs - coefs.mean(axis=0)
    return replace(solution, x=coefs, intercept=solution.intercept + problem.level)


def _refit_composite(
    model: Any, data: Dataset, centred: tuple, support: Indices, guess: Floats, settings: Settings
) -> Solution:
    """Likewise, given y less a constant and that constant. A box holds the others at zero."""
    (target, level), limits = centred, np.zeros(data.n_features)
    limits[support] = np.inf
    free = stand_in(
        model, penalty=Box(-limits, limits), solver="auto", warm_start=True, coef_=guess
    )
    [solution] = free._fit_targets(data, [target], settings)[1]
    return replace(solution, intercept=solution.intercept + level)


def _between(penalised: Floats, refit: Floats, gamma: float) -> Floats:
    """The clip keeps rounding from crossing a bound that both ends obey."""
    blend = gamma * penalised + (1 - gamma) * refit
    return np.clip(blend, np.minimum(penalised, refit), np.maximum(penalised, refit))


def drop_certificate(model: Any) -> None:
    """A blend minimises nothing, so the penalised fit's certificate says nothing of it."""
    for name in vars(model).keys() & {"objective_", "dual_gap_", "stationarity_"}:
        setattr(model, name, math.nan * getattr(model, name))


def _report(model: Any, refits: list[Solution]) -> None:
    """A blend has converged if its parts have."""
    drop_certificate(model)
    reasons = model.stop_reason_, *(refit.stop_reason for refit in refits)
    model.stop_reason_ = max(reasons, key=STOP_REASONS.index)
    model.converged_ = model.stop_reason_ in ("tol", "rounding")
    model.n_iter_ += max((refit.n_epochs for refit in refits), default=0)
