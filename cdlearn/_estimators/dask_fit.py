"""Fitting on Dask. An estimator's `_fit_on_dask` makes a `DaskFit` and calls one of its methods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn, cast

import numpy as np
from sklearn.base import is_classifier

from .._base.classifier import CERTAIN, read_labels, require_two_classes, with_class_weights
from .._base.offsets import OffsetModel
from .._base.progress import Progress
from .._data.dataset import Dataset
from .._distributed.cocoa import solve_cocoa
from .._distributed.duals import DualModel
from .._distributed.expansions import MultinomialLoss, OutputLoss
from .._distributed.huber import solve_huber
from .._distributed.interior_point import solve_interior_point
from .._distributed.least_squares import NormalEquations
from .._distributed.outliers import median, swamping_place
from .._distributed.penalised import solve_penalised
from .._distributed.run import Run
from .._distributed.summary import Statistics, Summary
from .._distributed.working_sets import SummedProblem
from .._input.dask.data import LOSS, light_copy, measure_partitions, read_partitions
from .._input.parameters import check_flag, check_n_jobs, check_settings
from .._input.per_feature import feature_names
from .._input.threads import SMALL_PROBLEM, count_threads
from .._kernels.data.scans import inner
from .._solvers.certificate import Certificate
from .._solvers.costs import TRIAL_ROUNDS
from .._solvers.linalg.collinear import DEPENDENT
from .._solvers.monitor import Solution
from .._solvers.outliers import SWAMPED
from .._solvers.settings import Choices
from .._types import EPSILON, Data, Floats
from .penalised import NO_MINIMUM
from .penalty_parameters import PenaltyParameters

Result = tuple[list[Solution], Dataset]


class DaskFit:
    """Checks the settings and reads the data. Each public method then fits one kind of model."""

    def __init__(
        self,
        estimator: Any,
        X: Data,
        y: Data,
        sample_weight: Data,
        progress: Progress,
        per_row: dict[str, Data],
        *,
        has_sweeps: bool = True,
    ) -> None:
        self._estimator, self._is_classifier = estimator, is_classifier(estimator)
        self._check_support(has_sweeps)
        n_jobs = check_n_jobs(estimator.n_jobs)
        fit_intercept = check_flag(estimator.fit_intercept, "fit_intercept")
        labels = read_labels if self._is_classifier else None
        self._rounds = read_partitions(
            estimator, X, y, sample_weight, per_row.get("offset"), labels
        )
        statistics = measure_partitions(estimator, self._rounds)
        if self._is_classifier:
            statistics = self._weigh_classes(statistics)
        self._has_offset = "offset" in per_row or estimator._offset_index is not None
        if isinstance(estimator, OffsetModel):
            estimator._note_offset("offset" in per_row)

        # Dask runs the partitions side by side, so by default each takes one thread.
        n_threads = 1 if n_jobs is None else count_threads(n_jobs, SMALL_PROBLEM)
        self.summary = Summary(statistics, self._rounds, fit_intercept, n_threads)
        self.summary.column_names = feature_names(estimator, None)
        self._rounds.keep(statistics.has_rows)
        if getattr(estimator, "_has_link", False):
            for mean in self.summary.target_means if fit_intercept else ():
                estimator._check_intercept_exists(mean)
            # Under a link, the intercept cannot take up a constant that is removed from y.
            self._centre_targets(np.zeros_like(self.summary.target_means))
        else:
            self._centre_targets(self.summary.target_means)
        # A summary has all that the report and the penalty ask of a Dataset.
        self.data = cast(Dataset, self.summary)
        if isinstance(estimator, PenaltyParameters):
            self.summary.columns = estimator._columns(self.data)
        settings = check_settings(estimator, self.summary.n_features, "feature", ())
        self._settings = replace(settings, observer=progress, epochs_spent=self._rounds.count)
        progress.tol = settings.tol
        # The target or class of each row of `coef_`.
        n_outputs = len(estimator.classes_ if self._is_classifier else self.summary.target_means)
        self._outputs = [1] if self._is_classifier and n_outputs == 2 else range(n_outputs)

    def penalised(self, penalty: Any) -> Result:
        """The estimator's own loss, with an elastic net penalty."""
        self.summary.columns = self._estimator._columns(self.data)
        starts, make_loss = self._starts(), light_copy(self._estimator, *LOSS)._loss

        def solve(run: Run, row: int) -> None:
            loss = OutputLoss(run.output, make_loss)
            solve_penalised(SummedProblem(run, penalty, loss, self._has_offset), *starts[row])

        return self._fit_each(solve)

    def multinomial(self, alpha: float) -> Result:
        """One model of all classes. Those with no weight are left out of it."""
        estimator, summary = self._estimator, self.summary
        if len(present := np.flatnonzero(summary.class_shares)) == 1:
            return self.penalised(estimator._penalty(self.data, alpha))
        penalty, starts = estimator._penalty(self.data, alpha, len(present)), self._starts()
        guesses, levels = zip(*(starts[k] for k in present), strict=True)
        guess = None if guesses[0] is None else np.transpose(guesses).ravel()
        run = self._run(int(present[0]))
        problem = SummedProblem(run, penalty, MultinomialLoss(present), False)
        solve_penalised(problem, guess, None if levels[0] is None else np.array(levels))
        coef, centred = run.iterate
        coefs = np.zeros((len(starts), summary.n_features))
        intercepts = np.full(len(starts), -CERTAIN)
        coefs[present] = coef.reshape(-1, len(present)).T
        # A shift of all classes changes no probability, so what has no penalty sums to zero.
        free = np.ix_(present, problem.free[:: len(present)] // len(present))
        coefs[free] -= coefs[free].mean(axis=0)
        intercepts[present] = list(map(summary.intercept, coefs[present], centred))
        solution = run.solution(coefs, run.choices)
        solution = solution.unproven(NO_MINIMUM) if run.has_no_minimum else solution
        return self._finish([solution], coefs, intercepts)

    def huber(self, penalty: Any, delta: float | None) -> Result:
        """The same with Huber's loss. A `delta` of None is estimated."""
        if self.summary.fit_intercept:
            # An outlier would drag the mean away, and the other rows would lose their digits.
            self._centre_targets(np.zeros(len(self._outputs)))
            self._centre_targets(np.array([median(self._rounds, k) for k in self._outputs]))
        starts = self._starts()
        return self._fit_each(lambda run, row: solve_huber(run, penalty, delta, *starts[row]))

    def ridge(self, alpha: float) -> Result:
        """`alpha` is that beside weights of mean one. Zero asks for the smallest solution."""
        summary, guesses = self.summary, self._guesses()
        squares = summary.columns.squared_norms
        if alpha <= EPSILON**2 * squares.min(where=squares > 0, initial=squares.max()):
            alpha = 0.0
            summary.require_no_underflow()
            if self._wants_sweeps or self._estimator.warm_start:
                settings = "warm_start, solver='partitioned' and settings of sweeps"
                self._refuse(settings, "with no penalty it runs conjugate gradients from zero")
            if not summary.is_narrow:
                # With no gap and no factor, a small gradient can hide a nearly collinear direction.
                tol = min(self._settings.tol, DEPENDENT)
                self._settings = replace(self._settings, tol=tol)
        equations = NormalEquations(self._rounds, summary, alpha)
        is_wide = not summary.is_narrow and summary.n_features > summary.n_samples

        def solve(run: Run, row: int) -> None:
            guess = guesses[row]
            if alpha and (self._wants_sweeps or (is_wide and guess is None)):
                unit = 2 * alpha * summary.mean_weight
                model = DualModel(run.output, "squared_error", 0.5 / alpha, False, unit)
                solve_cocoa(run, model, TRIAL_ROUNDS if run.settings.solver == "auto" else None)
                guess = run.iterate[0]
            if not run.is_over:
                equations.solve(run, guess)

        return self._fit_each(solve)

    def svm(self, loss: str, cost: float) -> Result:
        """`cost` is that of a row of mean weight."""
        is_direct = self.summary.is_narrow and not self._wants_sweeps

        def solve(run: Run, row: int) -> None:
            model = DualModel(run.output, loss, cost, self.summary.fit_intercept)
            (solve_interior_point if is_direct else solve_cocoa)(run, model)

        return self._fit_each(solve)

    def _fit_each(self, solve: Callable[[Run, int], Solution | None]) -> Result:
        """`solve` ends the run, and may return a solution in place of the run's own."""
        estimator, summary, settings = self._estimator, self.summary, self._settings
        solutions, intercepts = [], []
        for row, output in enumerate(self._outputs):
            mean = None if self._is_classifier else float(summary.target_means[output])
            if len(self._outputs) == 1:
                estimator._show_iterates(settings, self.data, mean)
            run, solution = self._run(output), None
            if self._is_classifier and not all(run.class_shares):
                # The class has all the weight or none, so a constant score has no loss.
                score = CERTAIN if run.class_shares[1] else -CERTAIN
                run.ends_at(Certificate(0.0, 0.0, 0.0), np.zeros(summary.n_features), score)
                intercepts.append(score)
            else:
                solution = solve(run, row)
                coef, intercept = run.iterate
                intercepts.append(self.summary.intercept(coef, intercept + (mean or 0.0)))
            solution = solution or run.solution(run.iterate[0], run.choices)
            solutions.append(solution.unproven(NO_MINIMUM) if run.has_no_minimum else solution)
        coefs = np.array([solution.x for solution in solutions])
        return self._finish(solutions, coefs, np.array(intercepts))

    def _run(self, output: int) -> Run:
        settings, order = self._settings, "shuffle" if self._estimator._is_dual else "cyclic"
        sampling = order if settings.sampling is None else settings.sampling
        choices = Choices(sampling, 1, settings.relaxation or 1.0)
        return Run(self._rounds, self.summary, settings, choices, output)

    def _finish(self, solutions: list[Solution], coefs: Floats, intercepts: Floats) -> Result:
        """Set the model's attributes. The solutions count all the fit's rounds as their epochs."""
        estimator, summary = self._estimator, self.summary
        unit = 1.0 if self._is_classifier else summary.target_norms.max() / summary.n_samples**0.5
        if place := swamping_place(self._rounds, summary.columns.squared_norms, coefs, unit):
            solutions = [each.unproven(SWAMPED.format(place)) for each in solutions]
        estimator._set_model(coefs, intercepts, summary.y_ndim)
        # These describe the rows of an earlier fit on one machine.
        for name in ("dual_coef_", "support_"):
            vars(estimator).pop(name, None)
        return [replace(each, n_epochs=self._rounds.count) for each in solutions], self.data

    def _guesses(self) -> list[Floats | None]:
        return self._estimator._guesses("coef_", len(self._outputs), self.summary.n_features)

    def _starts(self) -> list[tuple[Floats | None, float | None]]:
        """Each guess with its intercept on the centred X and y."""
        guesses, summary = self._guesses(), self.summary
        (intercepts,) = self._estimator._guesses("intercept_", 1, len(guesses))
        if intercepts is None:
            return [(guess, None) for guess in guesses]
        levels = intercepts - (0 if self._is_classifier else summary.target_means)
        return [
            (guess, None if guess is None else level + inner(summary.offset, guess))
            for guess, level in zip(guesses, levels, strict=True)
        ]

    def _centre_targets(self, centres: Floats) -> None:
        self.summary.target_means = centres
        self._rounds.centre(self.summary.normalisation())

    def _weigh_classes(self, statistics: Statistics) -> Statistics:
        estimator = self._estimator
        # Each partition's labels were valid alone, but they may mix strings with numbers.
        estimator.classes_, _ = read_labels(np.concatenate(statistics.classes))
        require_two_classes(estimator)
        if estimator.class_weight is None:
            return statistics
        classes, totals = statistics.class_totals()
        weighted = with_class_weights(
            estimator.class_weight, classes, np.arange(len(totals)), totals
        )
        self._rounds.weigh_classes(classes, weighted / np.where(totals > 0, totals, np.inf))
        return measure_partitions(estimator, self._rounds)

    def _check_support(self, has_sweeps: bool) -> None:
        """Refuse, before any data is read, the settings that no distributed method can obey."""
        estimator, solver = self._estimator, self._estimator.solver
        solvers = ("auto", "partitioned") if estimator._is_dual and has_sweeps else ("auto",)
        if solver not in solvers:
            others = " or ".join(map(repr, solvers))
            self._refuse(f"solver={solver!r}", f"it needs one machine. Use {others}")
        if isinstance(estimator, PenaltyParameters) and (setting := estimator._unsuited_to_dask()):
            self._refuse(setting, "it is fitted only on one machine")
        if estimator.solver_options:
            self._refuse("solver_options", "they are for the solvers of one machine")
        sampling = estimator.sampling
        is_array = not isinstance(sampling, str) and hasattr(sampling, "__len__")
        if is_array and estimator._is_dual:
            self._refuse("an array for sampling", "each partition draws its own rows")
        settings = check_settings(estimator, len(sampling) if is_array else 0, "feature", ())
        self._wants_sweeps = solver == "partitioned" or settings.steers_sweeps

        if self._wants_sweeps and not has_sweeps:
            names = "sampling, batch_size, step_rule, relaxation and monotone"
            self._refuse(names, "it runs conjugate gradients, which make no sweeps")
        for is_set, setting in (
            (not settings.is_serial, "batch_size above 1"),
            (not is_array and sampling == "independent", "sampling='independent'"),
            (settings.step_rule is not None, "step_rule"),
            (settings.monotone, "monotone=True"),
        ):
            if is_set:
                self._refuse(setting, "its sweeps have no batches")
        needs_duals = self._is_classifier or self._wants_sweeps or not has_sweeps
        if estimator.warm_start and estimator._is_dual and needs_duals:
            self._refuse("warm_start=True", "the dual variables are not kept after a fit")

    def _refuse(self, setting: str, reason: str) -> NoReturn:
        raise ValueError(f"On Dask, {type(self._estimator).__name__} refuses {setting}: {reason}.")
