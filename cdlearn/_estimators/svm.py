"""Linear support vector machines, for classification and regression."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import is_classifier

from .._base.classifier import BinaryFit, BinaryModel, LinearClassifier
from .._base.docstrings import public
from .._base.estimator import LinearEstimator, LinearRegressor
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._input.parameters import check_option, check_real
from .._solvers.monitor import Solution
from .._solvers.pool import side_by_side
from .._solvers.settings import Settings
from .._solvers.svm.many_labels import HeadStart, SharedSweeps
from .._solvers.svm.multipliers import solve_with_coupling, solve_with_multiplier
from .._solvers.svm.problem import MarginPoint, SupportVectorDual, each_twice
from .._solvers.svm.shrinking import solve_with_shrinking
from .._solvers.sweeps.methods import OPTIONS
from .._solvers.sweeps.primal_dual import OPTIONS as PRIMAL_DUAL_OPTIONS
from .._types import LARGEST, Data, Floats, Indices, Mask

REGRESSION_LOSSES = ("epsilon_insensitive", "squared_epsilon_insensitive")
SOLVERS = {"auto": solve_with_shrinking, "primal_dual": solve_with_coupling}
# Beyond this C |x|**2, the rounding of dual_coef_ @ X exceeds any margin. Newton's method
# keeps the coefficients apart from that sum, and goes further.
HARDEST_MARGIN, HARDEST_FOR_NEWTON = 1e28, 1e60


# Takes the data, the rows' targets and sides, the model's row in `dual_coef_`, the settings, and
# perhaps a head start.
Solver = Callable[..., tuple[Solution, MarginPoint]]


class SupportVectorModel(LinearEstimator):
    """What support vector classification and regression share."""

    _solvers: ClassVar[Mapping[str, Collection[str]]] = {
        **OPTIONS,
        "primal_dual": PRIMAL_DUAL_OPTIONS,
    }
    _is_dual = True

    C: float
    loss: str

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        solutions = super()._fit(data, y, settings)
        if self.prune is not None:
            vars(self).pop("dual_coef_", None)
            vars(self).pop("support_", None)
            return solutions
        self.dual_coef_ = np.array([solution.x[: data.n_samples] for solution in solutions])
        self.support_ = np.flatnonzero(self.dual_coef_.any(axis=0))
        return solutions

    def _solver(
        self, data: Dataset, is_squared: bool, n_models: int, samples: Indices | slice = slice(None)
    ) -> Solver:
        """The function that fits one model, whose coordinates stand for these samples."""
        shared_costs = self._costs(data)[samples]
        guesses = self._guesses("dual_coef_", n_models, data.n_samples)
        # A pruned model has kept no duals, but its margins suggest some.
        has_margins = is_classifier(self) and not hasattr(self, "dual_coef_")
        coefs = self._guesses("coef_", n_models, data.n_features) if has_margins else guesses
        _ = data.rows.vectors

        def solve(
            share: Dataset,
            targets: Floats,
            sides: Floats,
            k: int,
            settings: Settings,
            start: HeadStart | None = None,
        ) -> tuple[Solution, MarginPoint]:
            rows = share.rows if len(sides) == data.n_samples else each_twice(share.rows)
            is_reweighted = share.sample_weight is not data.sample_weight
            costs = self._costs(share)[samples] if is_reweighted else shared_costs
            problem = SupportVectorDual(rows, targets, sides, costs, is_squared, data.fit_intercept)
            if start is not None:
                return start.finish(problem, settings)
            guess = None if (dual := guesses[k]) is None else dual[samples]
            if has_margins and (coef := coefs[k]) is not None:
                guess = problem.dual_at(coef)
            u = problem.start(guess)
            return SOLVERS.get(self.solver, solve_with_multiplier)(problem, u, settings)

        return solve

    def _costs(self, data: Dataset) -> Floats:
        C = check_real(self.C, "C", strict=True)
        weights = np.ones(data.n_samples) if data.sample_weight is None else data.sample_weight
        with np.errstate(over="ignore", invalid="ignore"):
            costs = np.where(weights > 0, np.maximum(C * weights, LARGEST**-2), 0.0)
            hardness = np.max(np.sqrt(costs) * data.rows.norms)
        hardest = HARDEST_FOR_NEWTON if self.solver == "auto" else HARDEST_MARGIN
        check_costs(C * float(weights.max()), hardness, hardest)
        return costs


@public
@with_fields
class DualCDSVM(SupportVectorModel, LinearClassifier):
    """A linear SVM with an exact intercept, by dual coordinate descent, with a certificate.

    With y = +1 or -1, and C_i equal to C times a row's sample and class weights, it
    minimises::

        |w|**2 / 2 + sum(C_i * max(0, 1 - y_i * (x_i @ w + b)))

    That is the problem of ``SVC(kernel="linear")``: unlike in ``LinearSVC``, b is not
    penalised. More than two classes are fitted one against the rest, in parallel, and so
    are the columns of a label matrix.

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
    %(prune)s
    %(solver)s
        With an intercept those run inside the method of multipliers. "primal_dual" is the
        coordinate primal-dual method of Fercoq and Bianchi.
    %(common_parameters)s

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,), or 0.0 without an intercept
    dual_coef_ : ndarray of shape (1, n_samples) or (n_classes, n_samples)
        A signed entry for each training row, with ``coef_ = dual_coef_ @ X`` but for the
        rounding of that sum, which can dwarf the coefficient of a column of huge values. With
        an intercept, each model's entries sum to zero.
    support_ : ndarray of int
        The training rows with a non-zero entry in `dual_coef_`, in rising order. Both are
        absent after a fit on Dask, and under `prune`.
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
    prune: float | None = None

    def _binary_fit(self, data: Dataset, n_models: int, settings: Settings) -> BinaryFit:
        solve = self._solver(data, check_loss(self.loss) != "hinge", n_models)

        def fit(
            data: Dataset, signs: Floats, k: int, start: HeadStart | None = None
        ) -> BinaryModel:
            solution, point = solve(data, signs, signs, k, settings, start)
            return BinaryModel(point.coef, point.intercept, solution)

        return fit

    def _fit_models(
        self, fit: BinaryFit, data: Dataset, members: Sequence[Mask], settings: Settings
    ) -> list[BinaryModel]:
        """On sparse rows, groups of labels first share their sweeps."""
        is_warm = self.warm_start and hasattr(self, "coef_")
        is_suited = SharedSweeps.suit(data.rows, len(members), settings)
        if is_warm or self._weighs_each_label or not is_suited:
            return super()._fit_models(fit, data, members, settings)
        costs, is_squared = self._costs(data), self.loss != "hinge"
        shared = SharedSweeps(data.rows, costs, is_squared, data.fit_intercept, settings)
        if not shared.is_promising:
            return super()._fit_models(fit, data, members, settings)
        groups = shared.groups(len(members))

        def fit_group(share: Dataset, g: int) -> list[BinaryModel]:
            group = groups[g]
            starts = shared.run([members[i] for i in group])
            return [fit(share, i, start) for i, start in zip(group, starts, strict=True)]

        return [model for models in side_by_side(fit_group, data, len(groups)) for model in models]

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        from .dask_fit import DaskFit

        fit = DaskFit(self, *inputs)
        cost = check_real(self.C, "C", strict=True) * fit.summary.mean_weight
        mean_square = fit.data.columns.squared_norms.sum() / fit.data.n_samples
        check_costs(cost, math.sqrt(cost) * math.sqrt(mean_square))
        return fit.svm(check_loss(self.loss), cost)


@public
@with_fields
class DualCDSVR(SupportVectorModel, LinearRegressor):
    """Linear support vector regression with an exact intercept, and a certificate.

    With C_i equal to C times a row's sample weight, it minimises::

        |w|**2 / 2 + sum(C_i * max(0, |y_i - x_i @ w - b| - epsilon))

    That is the problem of ``SVR(kernel="linear")``: unlike in ``LinearSVR``, b is not
    penalised. Several targets are fitted each on its own, in parallel.

    Parameters
    ----------
    C : float, default=1.0
        The positive cost of the loss. A smaller one regularises more.
    epsilon : float, default=0.0
        Residuals up to this size, in the units of y, cost nothing. Above zero, each sample
        has two coordinates, one for each sign of its residual.
    loss : {"epsilon_insensitive", "squared_epsilon_insensitive"}, default="epsilon_insensitive"
        The second squares each max(0, ...).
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

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        solutions = super()._fit(data, y, settings)
        if data.fit_intercept:
            # These losses need an intercept on centred data too. It follows the duals in x.
            offsets = [solution.x[-1] for solution in solutions]
            self.intercept_ = self.intercept_ + np.reshape(offsets, np.shape(self.intercept_))
        self.dual_coef_ = self.dual_coef_[0] if len(solutions) == 1 else self.dual_coef_
        return solutions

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
        solve = self._solver(data, is_squared, len(targets), samples)
        sampling = settings.sampling
        if isinstance(sampling, np.ndarray):
            settings = replace(settings, sampling=sampling[samples])
        settings = replace(settings, batch_size=settings.batch_size and min(settings.batch_size, n))

        def fit(share: Dataset, k: int) -> tuple[Floats, Solution]:
            solution, point = solve(
                share, targets[k][samples] - epsilon * sides, sides, k, settings
            )
            choices = solution.choices
            choices = choices if sampling is None else choices._replace(sampling=sampling)
            x = np.append(np.bincount(samples, solution.x), point.intercept)
            return point.coef, replace(solution, x=x, choices=choices)

        coefs, solutions = zip(*side_by_side(fit, data, len(targets)), strict=True)
        return np.array(coefs), list(solutions)

    def _baseline_shares(
        self, data: Dataset, y: Data, k: int, degree: int = 2
    ) -> tuple[float, float]:
        return super()._baseline_shares(data, y, k, 1 + REGRESSION_LOSSES.index(self.loss))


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
