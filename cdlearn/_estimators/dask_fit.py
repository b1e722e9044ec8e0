"""Fitting on Dask: which estimators can, with which settings, and by which method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NoReturn, cast

import numpy as np
from sklearn.base import is_classifier

from .._data.dataset import Dataset
from .._distributed.cocoa import solve_cocoa
from .._distributed.conjugate import preconditioner, solve_conjugate
from .._distributed.course import Course
from .._distributed.duals import DualModel
from .._distributed.interior import solve_interior
from .._distributed.losses import Loss
from .._distributed.working_sets import SummedProblem, solve_working_sets
from .._input.gate import refuse_dask
from .._input.parameters import check_real, check_settings
from .._kernels.data.scans import inner
from .._solvers.monitor import Solution
from .._solvers.settings import Choices, Settings
from .._types import EPSILON, Data
from .dask_input import Partitioned, read_partitions
from .kaczmarz import KaczmarzRegressor
from .lasso import ParallelCDElasticNet, ParallelCDLasso, elastic_net_penalty
from .logistic import ParallelCDLogisticRegression
from .progress import Progress
from .ridge import DualCDRidge, rescaled_alpha
from .svm import DualCDSVM, check_costs, check_loss

# Under solver="auto", conjugate gradients take over a ridge after this many rounds of CoCoA+.
RIDGE_ROUNDS = 50
# What describes the rows of an earlier fit on one machine.
ROW_ATTRIBUTES = ("dual_coef_", "support_")

# Runs a course for target or class k, whose row in `coef_` is the last argument.
Solve = Callable[[Course, int, int], None]


def fit_on_dask(
    estimator: Any, X: Data, y: Data, sample_weight: Data, progress: Progress
) -> tuple[list[Solution], Dataset]:
    """Set the model's attributes. The solutions count all the fit's rounds as their epochs."""
    plans = [plan for kind, plan in PLANS if isinstance(estimator, kind)]
    if not plans:
        refuse_dask(X)
    _check_support(estimator)
    data = read_partitions(estimator, X, y, sample_weight)
    rounds, summary = data.rounds, data.summary
    # A summary has all that the report and the penalty ask of a Dataset.
    whole = cast(Dataset, summary)
    settings = check_settings(estimator, summary.n_features, "feature", ())
    settings = replace(settings, observer=progress, epochs_spent=rounds.count)
    progress.tol = settings.tol
    order = "shuffle" if estimator._is_dual else "cyclic"
    sampling = order if settings.sampling is None else settings.sampling
    choices = Choices(sampling, 1, settings.relaxation or 1.0)

    if is_classifier(estimator):
        n_classes = len(estimator.classes_)
        models = dict.fromkeys([1] if n_classes == 2 else range(n_classes))
    else:
        models = dict(enumerate(summary.target_means.tolist()))
    if len(models) == 1:
        estimator._show_iterates(settings, whole, *models.values())
    solve, solutions, intercepts = plans[0](estimator, data, len(models)), [], []
    for row, (k, mean) in enumerate(models.items()):
        course = Course(rounds, summary, settings, choices)
        solve(course, k, row)
        solutions.append(course.solution())
        intercepts.append(summary.intercept(course.coef, course.intercept + (mean or 0.0)))

    coef = np.array([solution.x for solution in solutions])
    estimator._set_model(coef, np.array(intercepts), summary.moments.y_ndim)
    for name in ROW_ATTRIBUTES:
        vars(estimator).pop(name, None)
    return [replace(solution, n_epochs=rounds.count) for solution in solutions], whole


def _refuse(estimator: Any, setting: str, reason: str) -> NoReturn:
    raise ValueError(f"On Dask, {type(estimator).__name__} refuses {setting}: {reason}.")


def _wants_sweeps(settings: Settings) -> bool:
    return settings.solver == "partitioned" or settings.steers_sweeps


def _check_support(estimator: Any) -> None:
    """Refuse, before any data is read, the settings that no distributed method can obey."""
    has_local_steps = isinstance(estimator, DualCDRidge | DualCDSVM)
    if estimator.solver != "auto" and not (has_local_steps and estimator.solver == "partitioned"):
        others = "'auto' or 'partitioned'" if has_local_steps else "'auto'"
        _refuse(estimator, f"solver={estimator.solver!r}", f"it needs one machine. Use {others}")
    if estimator.solver_options:
        _refuse(estimator, "solver_options", "the parts are the partitions of X")
    sampling = estimator.sampling
    is_array = not isinstance(sampling, str) and hasattr(sampling, "__len__")
    if is_array and estimator._is_dual:
        _refuse(estimator, "an array for sampling", "each partition draws its own rows")
    settings = check_settings(estimator, len(sampling) if is_array else 0, "feature", ())

    if isinstance(estimator, KaczmarzRegressor) and settings.steers_sweeps:
        names = "sampling, batch_size, step_rule, relaxation and monotone"
        _refuse(estimator, names, "it runs conjugate gradients, which make no sweeps")
    for is_set, setting in (
        (not settings.is_serial, "batch_size above 1"),
        (not is_array and sampling == "independent", "sampling='independent'"),
        (settings.step_rule is not None, "step_rule"),
        (settings.monotone, "monotone=True"),
    ):
        if is_set:
            _refuse(estimator, setting, "its sweeps have no batches")
    starts_from_coef = isinstance(estimator, DualCDRidge) and not _wants_sweeps(settings)
    if estimator.warm_start and estimator._is_dual and not starts_from_coef:
        _refuse(estimator, "warm_start=True", "the dual variables are not kept after a fit")


def _plan_sparse(estimator: Any, data: Partitioned, n_models: int) -> Solve:
    summary, is_logistic = data.summary, is_classifier(estimator)
    penalty = elastic_net_penalty(
        cast(Dataset, summary),
        estimator.alpha,
        estimator.l1_ratio,
        estimator.penalty_weights,
        getattr(estimator, "positive", False),
    )
    guesses = estimator._guesses("coef_", n_models, summary.n_features)
    (intercepts,) = estimator._guesses("intercept_", 1, n_models)

    def solve(course: Course, k: int, row: int) -> None:
        problem = SummedProblem(summary.columns, penalty, Loss(k, is_logistic), course)
        guess, cold, warm = guesses[row], 0.0, 0.0
        if is_logistic and summary.fit_intercept:
            cold = warm = math.log(data.class_shares[k] / np.delete(data.class_shares, k).sum())
            if guess is not None and intercepts is not None:
                warm = intercepts[row] + inner(summary.offset, guess)
        start = problem.start(guess, warm)
        # Far from the optimum the log loss is flat, and Newton's steps are poor.
        if is_logistic and guess is not None and not start.certificate.objective < math.log(2):
            start = problem.start(None, cold)
        solve_working_sets(problem, start)

    return solve


def _plan_ridge(estimator: Any, data: Partitioned, n_models: int) -> Solve:
    summary, squared_norms = data.summary, data.summary.columns.squared_norms
    alpha = rescaled_alpha(estimator.alpha, summary.mean_weight)
    if alpha <= EPSILON**2 * squared_norms.min(
        where=squared_norms > 0, initial=squared_norms.max()
    ):
        return _plan_system(estimator, data, n_models)
    guesses = estimator._guesses("coef_", n_models, summary.n_features)
    inverse = cache(lambda: preconditioner(data.rounds, summary, alpha))
    is_wide = not summary.is_narrow and summary.n_features > summary.n_samples

    def solve(course: Course, k: int, row: int) -> None:
        guess, is_asked = guesses[row], _wants_sweeps(course.settings)
        if is_asked or (is_wide and guess is None):
            unit = 2 * alpha * summary.mean_weight
            model = DualModel(k, "squared_error", 0.5 / alpha, False, unit)
            solve_cocoa(course, model, RIDGE_ROUNDS if estimator.solver == "auto" else None)
            guess = course.coef
        if not course.is_over:
            solve_conjugate(course, k, alpha, inverse(), guess)

    return solve


def _plan_system(estimator: Any, data: Partitioned, n_models: int) -> Solve:
    data.summary.require_no_underflow()
    inverse = cache(lambda: preconditioner(data.rounds, data.summary, 0.0))

    def solve(course: Course, k: int, row: int) -> None:
        if _wants_sweeps(course.settings) or estimator.warm_start:
            reason = "with no penalty it runs conjugate gradients from zero"
            _refuse(estimator, "warm_start, solver='partitioned' and settings of sweeps", reason)
        solve_conjugate(course, k, 0.0, inverse(), None)

    return solve


def _plan_kaczmarz(estimator: Any, data: Partitioned, n_models: int) -> Solve:
    estimator._restart_batches(None, data.summary.offset, data.summary.moments.weight)
    return _plan_system(estimator, data, n_models)


def _plan_svm(estimator: Any, data: Partitioned, n_models: int) -> Solve:
    summary, loss = data.summary, check_loss(estimator.loss)
    cost = check_real(estimator.C, "C", strict=True) * summary.mean_weight
    check_costs(
        cost, math.sqrt(cost) * math.sqrt(summary.columns.squared_norms.sum() / summary.n_samples)
    )

    def solve(course: Course, k: int, row: int) -> None:
        model = DualModel(k, loss, cost, summary.fit_intercept)
        if summary.is_narrow and not _wants_sweeps(course.settings):
            solve_interior(course, model, data.class_shares[k])
        else:
            solve_cocoa(course, model)

    return solve


PLANS = (
    (ParallelCDLasso | ParallelCDElasticNet | ParallelCDLogisticRegression, _plan_sparse),
    (DualCDRidge, _plan_ridge),
    (DualCDSVM, _plan_svm),
    (KaczmarzRegressor, _plan_kaczmarz),
)
