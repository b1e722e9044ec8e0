"""Support vector machines, for classification and regression."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import is_classifier

from .._base.classifier import BinaryFit, BinaryModel
from .._base.docstrings import public
from .._base.estimator import LinearRegressor
from .._base.fields import with_fields
from .._base.kernel_model import KernelModel, support_of
from .._base.outputs import SparseRow, stacked
from .._base.pairs import PairwiseClassifier, class_pairs, pairs_by_class
from .._data.dataset import Dataset
from .._data.design import Design
from .._data.kernel import Kernel
from .._data.kernel_design import DualBlock
from .._input.encoding import encoding_of
from .._input.parameters import check_option, check_real
from .._input.threads import count_threads
from .._solvers.kernel.decomposition import solve_by_decomposition
from .._solvers.kernel.small_pairs import SolvedPair, solve_small_pairs
from .._solvers.kernel.svm_problem import IndefiniteDual, KernelDual
from .._solvers.kernel.sweeps import sweep_svm
from .._solvers.monitor import Solution
from .._solvers.pool import side_by_side
from .._solvers.settings import Settings
from .._solvers.svm.lanes import (
    Swept,
    beats_newton,
    label_groups,
    rows_to_share,
    solve_automatically,
    sweep_together,
)
from .._solvers.svm.multipliers import solve_with_coupling, solve_with_multiplier
from .._solvers.svm.problem import MarginPoint, SupportVectorDual, rows_at
from .._solvers.sweeps.methods import OPTIONS
from .._solvers.sweeps.primal_dual import OPTIONS as PRIMAL_DUAL_OPTIONS
from .._types import LARGEST, Data, Floats, Indices, Mask

REGRESSION_LOSSES = ("epsilon_insensitive", "squared_epsilon_insensitive")
SOLVERS = {"auto": solve_automatically, "primal_dual": solve_with_coupling}
# Beyond this C |x|**2, the rounding of dual_coef_ @ X exceeds any margin. Newton's method
# keeps the coefficients apart from that sum, and goes further.
HARDEST_MARGIN, HARDEST_FOR_NEWTON = 1e28, 1e60


# Takes the data, the rows' targets and sides, the model's row in `dual_coef_`, the settings, and
# perhaps the sample that each coordinate stands for, or where shared sweeps have left it.
Solver = Callable[..., tuple[Solution, Swept | MarginPoint]]


class SupportVectorModel(KernelModel):
    """What support vector classification and regression share."""

    _solvers: ClassVar[Mapping[str, Collection[str]]] = {
        **OPTIONS,
        "primal_dual": PRIMAL_DUAL_OPTIONS,
    }
    _is_dual = True
    # `SVC` and `SVR` may set it, for a kernel that is not positive semi-definite.
    _takes_indefinite = False

    C: float
    loss: str

    @property
    def _constant_square(self) -> float:
        """That of a constant feature which stands in for the intercept, as in LIBLINEAR."""
        return 0.0

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        solutions = super()._fit(data, y, settings)
        if isinstance(settings.sampling, np.ndarray):
            # A tube or a pair has drawn from its own coordinates, but the user gave the samples'.
            choices = solutions[0].choices._replace(sampling=settings.sampling)
            solutions[0] = replace(solutions[0], choices=choices)
        if self.prune is not None:
            vars(self).pop("dual_coef_", None)
        elif not self._has_kernel:
            duals = stacked([solution.x for solution in solutions], data.n_samples)
            self.dual_coef_ = duals.reshape(*self.coef_.shape[:-1], data.n_samples)
            self.support_ = support_of(duals)
        return solutions

    def _solver(self, data: Dataset, is_squared: bool, n_models: int) -> Solver:
        """The function that fits one model."""
        shared_costs = self._costs(data)
        guesses = self._guesses("dual_coef_", n_models, data.n_samples)
        # A pruned model has kept no duals, but its margins suggest some.
        has_margins = is_classifier(self) and not hasattr(self, "dual_coef_")
        coefs = self._guesses("coef_", n_models, data.n_features) if has_margins else guesses
        _ = None if self._has_kernel else data.rows.vectors

        def solve(
            share: Dataset,
            targets: Floats,
            sides: Floats,
            k: int,
            settings: Settings,
            samples: Indices | None = None,
            start: Swept | None = None,
        ) -> tuple[Solution, Swept | MarginPoint]:
            is_reweighted = share.sample_weight is not data.sample_weight
            costs, guess = self._costs(share) if is_reweighted else shared_costs, guesses[k]
            if samples is not None:
                costs, guess = costs[samples], None if guess is None else guess[samples]
                settings = _on_samples(settings, samples, data.n_samples)
            terms = targets, sides, costs, is_squared, data.fit_intercept
            if self._has_kernel:
                return self._solve_on_kernel(share, samples, terms, guess, settings)
            rows = share.rows if samples is None else rows_at(share.rows, samples)
            problem = SupportVectorDual(rows, *terms, self._constant_square)
            if start is not None:
                return start.finish(problem, settings)
            if has_margins and (coef := coefs[k]) is not None:
                guess = problem.dual_at(coef)
            u = problem.start(guess)
            return SOLVERS.get(self.solver, solve_with_multiplier)(problem, u, settings)

        return solve

    def _solve_on_kernel(
        self,
        data: Dataset,
        samples: Indices | None,
        terms: tuple[Floats, Floats, Floats, bool, bool],
        guess: Floats | None,
        settings: Settings,
    ) -> tuple[Solution, MarginPoint]:
        rows = self._kernel_rows(data)
        # The two sides of a tube share their rows.
        rows = rows if samples is None else rows.take(samples[: len(rows)])
        problem = (IndefiniteDual if self._takes_indefinite else KernelDual)(rows, *terms)
        solve = solve_by_decomposition if settings.is_automatic else sweep_svm
        return solve(problem, problem.start(guess), settings)

    def _costs(self, data: Dataset, weights: Floats | None = None) -> Floats:
        C = check_real(self.C, "C", strict=True)
        if weights is None:
            weights = np.ones(data.n_samples) if data.sample_weight is None else data.sample_weight
        rows = self._kernel_rows(data) if self._has_kernel else data.rows
        with np.errstate(over="ignore", invalid="ignore"):
            costs = np.where(weights > 0, np.maximum(C * weights, LARGEST**-2), 0.0)
            hardness = np.max(np.sqrt(costs) * np.sqrt(np.abs(rows.squared_norms)))
        has_newton = self.solver == "auto" and not self._has_kernel
        hardest = HARDEST_FOR_NEWTON if has_newton else HARDEST_MARGIN
        check_costs(C * float(weights.max()), hardness, hardest)
        return costs


@public
@with_fields
class DualCDSVM(SupportVectorModel, PairwiseClassifier):
    """An SVM with an exact intercept, by dual coordinate descent, with a certificate.

    With y = +1 or -1, and C_i equal to C times a row's sample and class weights, it
    minimises::

        |w|**2 / 2 + sum(C_i * max(0, 1 - y_i * (x_i @ w + b)))

    That is the problem of ``SVC``: unlike in ``LinearSVC``, b is not penalised. With a kernel,
    x_i and w lie in its feature space. Several classes, or the columns of a label matrix, are
    fitted in parallel.

    Parameters
    ----------
    C : float, default=1.0
        The positive cost of the loss. A smaller one regularises more.
    loss : {"hinge", "squared_hinge"}, default="hinge"
        "squared_hinge" squares each max(0, ...).
    class_weight : dict or "balanced", default=None
        A factor on the rows of each class, 1 if the dict lacks it. "balanced" gives all
        classes the same total weight, sample weights included. With a label matrix, the
        classes are each label's 0 and 1.
    multi_class : {"ovr", "ovo"}, default="ovr"
        How more than two classes are fitted: each against the rest, or as in ``SVC`` each pair on
        its own rows, which with a kernel is quicker. The pairs are (0, 1), (0, 2), ..., (1, 2),
        ..., and the later class is the positive one. `decision_function` then counts each class's
        wins, and adds less than a third for its total score, which breaks ties.
    %(kernel)s
    %(prune)s
    %(solver)s
        With an intercept those run inside the method of multipliers. "primal_dual" is the
        coordinate primal-dual method of Fercoq and Bianchi.
    %(common_parameters)s

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (n_models, n_features)
        There is one model for two classes, and otherwise one for each class, pair or label.
    intercept_ : ndarray of shape (n_models,), or 0.0 without an intercept
    dual_coef_ : ndarray of shape (n_models, n_samples), or a CSR matrix for pairs
        A signed entry for each training row, with ``coef_ = dual_coef_ @ X`` but for the
        rounding of that sum, which can dwarf the coefficient of a column of huge values. With
        an intercept, each model's entries sum to zero.
    support_ : ndarray of int
        The training rows with a non-zero entry in `dual_coef_`, in rising order. Both are
        absent after a fit on Dask, and under `prune`.
    %(kernel_attributes)s
    %(common_attributes)s

    Examples
    --------
    >>> from cdlearn import DualCDSVM
    >>> model = DualCDSVM(tol=1e-10).fit([[99], [101]], ["low", "tall"])
    >>> model.coef_.round(3), model.intercept_.round(1)
    (array([[1.]]), array([-100.]))
    """

    C: float = 1.0
    _: KW_ONLY
    loss: str = "hinge"
    class_weight: Any = None
    multi_class: str = "ovr"
    prune: float | None = None

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        solutions = super()._fit(data, y, settings)
        self._n_iters = np.array([solution.n_epochs for solution in solutions])
        if self._is_pairwise and self.prune is None:
            self._support_classes = y[self.support_]
        return solutions

    def _binary_fit(self, data: Dataset, n_models: int, settings: Settings) -> BinaryFit:
        solve = self._solver(data, check_loss(self.loss) != "hinge", n_models)

        def fit(
            data: Dataset,
            signs: Floats,
            k: int,
            start: Swept | None = None,
            samples: Indices | None = None,
        ) -> BinaryModel:
            solution, point = solve(data, signs, signs, k, settings, samples, start)
            return BinaryModel(point.coef, point.intercept, solution)

        return fit

    def _fit_models(
        self, fit: BinaryFit, data: Dataset, members: Sequence[Mask], settings: Settings
    ) -> list[BinaryModel]:
        """Groups of labels share their sweeps, if the rows suit that."""
        is_pair = len(members) == 1 and self.multi_class == "ovo"
        if is_pair and (model := self._lone_pair(data, members[0], settings)) is not None:
            return [model]
        is_warm = self.warm_start and hasattr(self, "coef_")
        if is_warm or self._has_kernel or len(members) == 1:
            return super()._fit_models(fit, data, members, settings)
        groups, costs = label_groups(len(members)), self._costs(data)
        terms = self.loss != "hinge", data.fit_intercept, self._constant_square

        def problem_of(rows: Design, i: int) -> SupportVectorDual:
            signs, own_costs = 2.0 * (is_member := members[i]) - 1, costs
            if self._weighs_each_label:
                own_costs = self._costs(data, self._label_weights(data, is_member))
            return SupportVectorDual(rows, signs, signs, own_costs, *terms)

        is_quicker = beats_newton(problem_of(data.rows, 0))
        rows = rows_to_share(data.rows, data.fit_intercept, settings) if is_quicker else None
        if rows is None:
            return super()._fit_models(fit, data, members, settings)

        def finish(share: Dataset, i: int, problem: SupportVectorDual, swept: Swept) -> BinaryModel:
            if not swept.is_solved:
                return fit(share, i, swept)
            return self._finished(swept.coef, swept.intercept, swept.finish(problem, settings)[0])

        def fit_group(share: Dataset, g: int) -> list[BinaryModel]:
            problems = [problem_of(rows, i) for i in groups[g]]
            swept = sweep_together(problems, [each.start(None) for each in problems], settings)
            return [finish(share, *each) for each in zip(groups[g], problems, swept, strict=True)]

        return [model for models in side_by_side(fit_group, data, len(groups)) for model in models]

    def _lone_pair(self, data: Dataset, is_later: Mask, settings: Settings) -> BinaryModel | None:
        """The model of two classes, if the short way finds it."""
        is_present = True if data.sample_weight is None else data.sample_weight > 0
        members = [np.flatnonzero(side & is_present) for side in (~is_later, is_later)]
        if (pair := next(self._small_pairs(data, members, settings), None)) is None:
            return None
        *_, samples, solution = pair
        duals = np.zeros(data.n_samples)
        duals[samples] = solution.x
        coef = duals if self._has_kernel else data.rows.take(samples).combine(solution.x)
        if settings.observer is not None:
            centred = coef, solution.intercept - self._intercept(data, coef, 0.0)
            settings.observer(solution.n_epochs, solution.certificate, lambda: centred, True)
        return self._finished(coef, solution.intercept, replace(solution, x=duals))

    def _pairs_at_once(
        self, data: Dataset, members: Sequence[Indices], settings: Settings
    ) -> Iterator[tuple[int, int, BinaryModel]]:
        for earlier, later, samples, solution in self._small_pairs(data, members, settings):
            if settings.observer is not None:
                settings.observer(solution.n_epochs, solution.certificate, None, True)
            duals: Any = SparseRow(solution.x, samples)
            model = BinaryModel(duals, solution.intercept, solution)
            if not self._has_kernel:
                coef = data.rows.take(samples).combine(solution.x)
                model = self._finished(coef, solution.intercept, replace(solution, x=duals))
            yield earlier, later, model

    def _small_pairs(
        self, data: Dataset, members: Sequence[Indices], settings: Settings
    ) -> Iterator[SolvedPair]:
        is_plain = data.fit_intercept and self.loss == "hinge" and settings.is_automatic
        if not is_plain or (self.warm_start and hasattr(self, "intercept_")):
            return
        if self._has_kernel:
            rows = self._kernel_rows(data)
        elif encoding_of(self) is None:
            n_threads = count_threads(self.n_jobs, data.n_samples**2)
            rows = replace(data.kernel_rows(Kernel("linear", 1.0, 1, 0.0)), n_threads=n_threads)
        else:
            return
        costs, is_convex = self._costs(data), not self._takes_indefinite
        # A lone pair has no blocks to share.
        yield from solve_small_pairs(rows, members, costs, settings, is_convex, len(members) > 2)

    def _finished_pair(self, model: BinaryModel, samples: Indices) -> BinaryModel:
        model = super()._finished_pair(model, samples)
        return model._replace(coef=model.solution.x) if self._has_kernel else model

    def _dual_blocks(self) -> Iterator[DualBlock]:
        """A support vector counts only in the pairs of its own class."""
        if not self._is_pairwise:
            yield from super()._dual_blocks()
            return
        duals = self._duals_by_class()
        for c, (pairs, _) in enumerate(pairs_by_class(len(self.classes_))):
            places = np.flatnonzero(self._support_classes == c)
            yield pairs, places, duals[:, places]

    def _duals_by_class(self) -> Floats:
        """LIBSVM's layout: a support vector's column has its dual against each other class."""
        n_classes, entries = len(self.classes_), self.dual_coef_.tocoo(copy=False)
        earlier, later = (side[entries.row] for side in class_pairs(n_classes))
        places = np.zeros(entries.shape[1], dtype=np.intp)
        places[self.support_] = np.arange(len(self.support_))
        columns = places[entries.col]
        # A column skips its own class, so the classes after that move up by one.
        rows = np.where(self._support_classes[columns] == earlier, later - 1, earlier)
        layout = np.zeros((n_classes - 1, len(self.support_)))
        layout[rows, columns] = entries.data
        return layout

    def _decision_by_blocks(self, X: Data) -> Iterable[Floats]:
        is_linear = self._kernel_fields is None
        return super()._decision_by_blocks(X) if is_linear else [self._decision(X)]

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        from .dask_fit import DaskFit

        if self.multi_class == "ovo":
            raise ValueError(
                "multi_class='ovo' has no distributed form, since each pair has rows of its own. "
                "Use multi_class='ovr', or pass X.compute()."
            )
        fit = DaskFit(self, *inputs)
        cost = check_real(self.C, "C", strict=True) * fit.summary.mean_weight
        mean_square = fit.data.columns.squared_norms.sum() / fit.data.n_samples
        check_costs(cost, math.sqrt(cost) * math.sqrt(mean_square))
        return fit.svm(check_loss(self.loss), cost)


@public
@with_fields
class DualCDSVR(SupportVectorModel, LinearRegressor):
    """Support vector regression with an exact intercept, and a certificate.

    With C_i equal to C times a row's sample weight, it minimises::

        |w|**2 / 2 + sum(C_i * max(0, |y_i - x_i @ w - b| - epsilon))

    That is the problem of ``SVR``: unlike in ``LinearSVR``, b is not penalised. With a kernel,
    x_i and w lie in its feature space. Several targets are fitted each on its own, in parallel.

    Parameters
    ----------
    C : float, default=1.0
        The positive cost of the loss. A smaller one regularises more.
    epsilon : float, default=0.0
        Residuals up to this size, in the units of y, cost nothing. Above zero, each sample
        has two coordinates, one for each sign of its residual.
    loss : {"epsilon_insensitive", "squared_epsilon_insensitive"}, default="epsilon_insensitive"
        The second squares each max(0, ...).
    %(kernel)s
    %(solver)s
        With an intercept those run inside the method of multipliers. "primal_dual" is the
        coordinate primal-dual method of Fercoq and Bianchi.
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    dual_coef_ : ndarray of shape (n_samples,) or (n_targets, n_samples)
        A signed entry for each training row, with ``coef_ = dual_coef_ @ X`` but for the
        rounding of that sum. With an intercept, each target's entries sum to zero.
    support_ : ndarray of int
        The training rows with a non-zero entry in `dual_coef_`, in rising order.
    %(kernel_attributes)s
    %(common_attributes)s

    Examples
    --------
    >>> from cdlearn import DualCDSVR
    >>> model = DualCDSVR(C=100, epsilon=1, tol=1e-10).fit([[0], [4]], [10, 20])
    >>> model.coef_.round(3), round(float(model.intercept_), 3)
    (array([2.]), 11.0)
    """

    C: float = 1.0
    _: KW_ONLY
    epsilon: float = 0.0
    loss: str = "epsilon_insensitive"

    _loss_parameters = ("loss", "epsilon")

    def _centre(self, data: Dataset, y: Floats) -> tuple[Floats, float]:
        """On the median, which an outlier cannot move."""
        present = y if data.weights is None else y[data.weights > 0]
        median = float(np.median(present)) if data.fit_intercept else 0.0
        return y - median, median

    def _fit_targets(
        self, data: Dataset, targets: Sequence[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        is_squared = check_option(self.loss, "loss", REGRESSION_LOSSES) != REGRESSION_LOSSES[0]
        epsilon, n = check_real(self.epsilon, "epsilon"), data.n_samples
        # A tube is two one-sided losses on each row, at y - epsilon and y + epsilon.
        sides = np.repeat([1.0, -1.0], n) if epsilon else np.zeros(n)
        samples = np.arange(len(sides), dtype=np.intp) % n
        solve = self._solver(data, is_squared, len(targets))
        self._expect_models(settings, len(targets))

        def fit(share: Dataset, k: int) -> tuple[Floats, Solution]:
            edges = targets[k][samples] - epsilon * sides
            solution, point = solve(share, edges, sides, k, settings, samples if epsilon else None)
            x = solution.x.reshape(-1, n).sum(axis=0)
            # These losses need an intercept on centred data too.
            return point.coef, replace(solution, x=x, intercept=point.intercept)

        coefs, solutions = zip(*side_by_side(fit, data, len(targets)), strict=True)
        return np.array(coefs), list(solutions)

    def _baseline_shares(
        self, data: Dataset, y: Data, k: int, degree: int = 2
    ) -> tuple[float, float]:
        return super()._baseline_shares(data, y, k, 1 + REGRESSION_LOSSES.index(self.loss))


def _on_samples(settings: Settings, samples: Indices, n_samples: int) -> Settings:
    """For a problem whose coordinates stand for these samples."""
    sampling, size = settings.sampling, settings.batch_size
    if isinstance(sampling, np.ndarray):
        sampling = sampling[samples]
    return replace(settings, sampling=sampling, batch_size=size and min(size, n_samples))


def check_loss(loss: Any) -> str:
    return check_option(loss, "loss", ("hinge", "squared_hinge"))


def check_costs(cost: float, hardness: float, hardest: float = HARDEST_MARGIN) -> None:
    """Refuse a row's cost, or its sqrt(cost) * |x|, that float64 cannot work with."""
    if not 1 / LARGEST <= cost <= LARGEST:
        raise ValueError(
            f"C times the largest weight must lie in [{1 / LARGEST}, {LARGEST}]; "
            f"got {cost:.3g}. Rescale them."
        )
    if hardness > math.sqrt(hardest):
        raise ValueError(
            "X has values so large, for this C, that rounding would decide the model. "
            "Rescale X or lower C."
        )
