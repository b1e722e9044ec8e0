"""Ridge regression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import sparse

from .._base.docstrings import public
from .._base.estimator import LinearRegressor
from .._base.fields import with_fields
from .._base.kernel_model import KernelModel
from .._base.outputs import OnDemand, dense_rows, in_batches, pruned, stacked
from .._data.dataset import LARGEST_SQUARE, Dataset
from .._input.gate import read_targets
from .._input.parameters import check_real, check_weights
from .._solvers.kernel.ridge import solve_kernel_ridge
from .._solvers.kernel.ridge_problem import KernelRidgeProblem, WeightedRows
from .._solvers.kernel.sweeps import sweep_ridge
from .._solvers.least_squares.coefficients import swept_start
from .._solvers.least_squares.linear_system import LinearSystem
from .._solvers.least_squares.many_targets import (
    Start,
    centre_targets,
    factors_pay,
    solve_together,
)
from .._solvers.least_squares.minimum_norm import duals_of
from .._solvers.least_squares.problem import mean_weight
from .._solvers.least_squares.ridge import solve_ridge
from .._solvers.least_squares.ridge_problem import RidgeRegression
from .._solvers.least_squares.run import Fitted
from .._solvers.least_squares.short_side import Side
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._solvers.sweeps.plain import solve_plain
from .._types import EPSILON, Data, Floats
from .row_regressor import RowRegressor


class RidgeRegressor(RowRegressor):
    """Ridge regression, with the penalty that a subclass gives in `_alpha`."""

    # Whether anyone will read `dual_coef_`.
    _needs_duals = True

    def _alpha(self) -> Data:
        raise NotImplementedError

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        if getattr(y, "ndim", None) != 1:
            y = read_targets(self, y, data.n_samples, may_be_sparse=True)
        if y.ndim == 1 or y.shape[1] == 1 or sparse.issparse(y):
            return super()._fit(data, y, settings)
        return self._fit_centred(data, *centre_targets(data, y), y.ndim, settings)

    def _fit_centred(
        self,
        data: Dataset,
        targets: Data,
        means: Floats,
        y_ndim: int,
        settings: Settings,
        start: Start | None = None,
    ) -> list[Solution]:
        """Dense targets, which stay in the layout of y."""
        coefs, solutions = self._fit_targets(data, targets, settings, start)
        fits = zip(dense_rows(coefs), means.tolist(), solutions, strict=True)
        self._set_model(
            coefs, np.array([data.intercept(w, m + s.intercept) for w, m, s in fits]), y_ndim
        )
        return solutions

    def _fit_targets(
        self,
        data: Dataset,
        targets: Sequence[Floats],
        settings: Settings,
        start: Start | None = None,
    ) -> tuple[Floats, list[Solution]]:
        alphas = _alpha_for_each(self._alpha(), len(targets), mean_weight(data))
        is_alike = len(set(alphas)) == 1 and not _is_negligible(alphas[0], data)
        if is_alike and start is None and self._may_skip_runs(targets, settings):
            if self._needs_duals:
                arguments = Side.shorter(data), np.asarray(targets), alphas[0], settings
                start = None if self.warm_start else swept_start(*arguments)
            elif fitted := self._coefficients(data, targets, alphas[0], settings):
                return fitted
        found: dict[int, Fitted] = {}
        if (start or len(targets) > 1) and self._solves_together(data, alphas, settings, start):
            side, is_whole = Side.shorter(data), not self._is_lean(targets)
            for some in (
                [range(len(targets))] if is_whole else in_batches(range(len(targets)), data)
            ):
                rows = np.asarray(targets[some[0] : some[-1] + 1])
                own = np.array(alphas[some[0] : some[-1] + 1])
                coefs, duals, ends = solve_together(side, rows, own, settings, start)
                if is_whole and all(end is not None for end in ends):
                    self.dual_coef_ = duals[0] if len(duals) == 1 else duals
                    return np.ascontiguousarray(coefs), cast("list[Solution]", ends)
                for k, end, dual in zip(some, ends, duals, strict=True):
                    if end is not None:
                        end = replace(end, x=end.x.copy())
                        found[k] = self._finished(data, Fitted(end, dual))
        if len(found) < len(targets):
            guesses = self._dual_guesses(data, targets, alphas)
            if start is not None and Side.shorter(data).of_rows:
                guesses = list(start.companions)
            self._fit_the_rest(data, targets, alphas, guesses, settings, found)
        solutions, each_dual = zip(*(found[k] for k in range(len(targets))), strict=True)
        vars(self).pop("dual_coef_", None)
        if self.prune is None:
            self.dual_coef_ = np.array(each_dual[0] if len(targets) == 1 else each_dual)
        return stacked([solution.x for solution in solutions], data.n_features), list(solutions)

    def _solves_together(
        self, data: Dataset, alphas: list[float], settings: Settings, start: Start | None
    ) -> bool:
        if self.solver != "auto" or settings.steers_sweeps or _is_negligible(min(alphas), data):
            return False
        return start is not None or factors_pay(Side.shorter(data), np.array(alphas))

    def _fit_the_rest(
        self,
        data: Dataset,
        targets: Sequence[Floats],
        alphas: list[float],
        guesses: Sequence[Floats | None],
        settings: Settings,
        found: dict[int, Fitted],
    ) -> None:
        """Add the targets that are missing from `found`."""
        groups: dict[float, list[int]] = {}
        for k, alpha in enumerate(alphas):
            if k not in found:
                groups.setdefault(alpha, []).append(k)
        batches = [
            (alpha, batch)
            for alpha, group in groups.items()
            for batch in (in_batches(group, data) if self._is_lean(targets) else [group])
        ]
        if len(batches) > 2 and self.solver == "auto" and not settings.steers_sweeps:
            Side.shorter(data).share_gram(len(targets))
        for alpha, batch in batches:
            some = [np.ascontiguousarray(targets[k]) for k in batch], [guesses[k] for k in batch]
            fits = map(partial(self._finished, data), self._fit_alike(data, alpha, *some, settings))
            found.update(zip(batch, fits, strict=True))

    def _finished(self, data: Dataset, fit: Fitted) -> Fitted:
        return fit if self.prune is None else Fitted(pruned(fit.solution, data, self.prune), None)

    def _dual_guesses(
        self, data: Dataset, targets: Sequence[Floats], alphas: list[float]
    ) -> Sequence[Floats | None]:
        """A model that has kept no duals gives them by its residuals: u = s * r / alpha."""
        if hasattr(self, "dual_coef_") or not self.warm_start:
            return self._guesses("dual_coef_", len(targets), data.n_samples)
        coefs = self._guesses("coef_", len(targets), data.n_features)

        def dual(k: int) -> Floats | None:
            if (coef := coefs[k]) is None or _is_negligible(alphas[k], data):
                return None
            return data.columns.weigh(targets[k] - data.rows.products(coef)) / alphas[k]

        return OnDemand(dual, len(targets))

    def _fit_alike(
        self, data: Dataset, alpha: float, targets: list[Floats], guesses: list, settings: Settings
    ) -> list[Fitted]:
        """Targets with the same alpha, which share passes over X and a factor."""
        if not _is_negligible(alpha, data):
            problems = [
                RidgeRegression(data, target, alpha, self._needs_duals) for target in targets
            ]
            return self._solve(problems, guesses, settings, solve_ridge, solve_plain)
        fits = self._solve_systems(data, targets, guesses, settings)
        if all(fit.dual is not None for fit in fits):
            return fits
        coefs = [fit.solution.x for fit in fits]
        duals = duals_of(LinearSystem(data, targets[0]), coefs, settings.max_iter)
        return [Fitted(fit.solution, dual) for fit, dual in zip(fits, duals, strict=True)]


@public
@with_fields
class DualCDRidge(KernelModel, RidgeRegressor):
    """Ridge regression by coordinate descent on its dual, with a certificate of optimality.

    With r = y - Xw - b and sample weights s, it minimises::

        sum(s * r**2) + alpha * |w|**2

    The coordinates are the samples, so X is best given as CSR or in C order. With a `kernel` it
    is kernel ridge regression, with an intercept and in bounded memory.

    Parameters
    ----------
    alpha : float or array-like of shape (n_targets,), default=1.0
        The strength of the penalty, for all targets or for each. Zero, or a value that rounding
        would lose beside every feature, gives the least-squares solution of smallest norm,
        which has no duality gap. With a kernel, that needs the whole kernel matrix in the cache.
    %(kernel)s
    %(prune)s
    %(solver)s
        "auto" turns to a Cholesky factor or conjugate gradients where sweeps would be slower.
        If any setting of the sweeps is given, they precondition conjugate gradients, and a
        factorisation follows only where those fail.
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    dual_coef_ : ndarray of shape (n_samples,) or (n_targets, n_samples)
        ``coef_ = dual_coef_ @ X``, with X centred if there is an intercept. Absent after a
        fit on Dask, and under `prune`.
    support_ : ndarray of shape (n_support,)
        With a kernel, the rows whose dual is not zero: as a rule, all that have a weight.
    %(kernel_attributes)s
    %(common_attributes)s

    Examples
    --------
    >>> from cdlearn import DualCDRidge
    >>> DualCDRidge(alpha=2.0).fit([[0], [1], [2]], [0, 1, 2]).coef_.round(2)
    array([0.5])
    """

    alpha: Data = 1.0
    _: KW_ONLY
    prune: float | None = None

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        from .dask_fit import DaskFit

        if np.ndim(self.alpha) > 0:
            raise ValueError("On Dask, alpha must be one number. Fit each target on its own.")
        fit = DaskFit(self, *inputs)
        return fit.ridge(rescaled_alpha(self.alpha, fit.summary.mean_weight))

    def _alpha(self) -> Data:
        return self.alpha

    def _fit_kernel(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        return LinearRegressor._fit(self, data, y, settings)

    def _fit_targets(
        self,
        data: Dataset,
        targets: Sequence[Floats],
        settings: Settings,
        start: Start | None = None,
    ) -> tuple[Floats, list[Solution]]:
        if not self._has_kernel:
            return super()._fit_targets(data, targets, settings, start)
        alphas = np.array(_alpha_for_each(self.alpha, len(targets), mean_weight(data)))
        guesses = self._guesses("dual_coef_", len(targets), data.n_samples)
        rows = WeightedRows(data, self._kernel_rows(data))
        found: dict[int, Solution] = {}
        self._expect_models(settings, len(targets))
        solve = solve_kernel_ridge if settings.is_automatic else sweep_ridge
        for alpha in np.unique(alphas).tolist():
            group = np.flatnonzero(alphas == alpha).tolist()
            problems = [KernelRidgeProblem(rows, targets[k], alpha) for k in group]
            solved = solve(problems, [guesses[k] for k in group], settings)
            found.update(zip(group, solved, strict=True))
        solutions = [found[k] for k in range(len(targets))]
        return np.array([solution.x for solution in solutions]), solutions


def rescaled_alpha(alpha: Any, unit: float) -> float:
    """The penalty beside weights that have been divided by `unit`."""
    alpha = check_real(alpha, "alpha") / unit
    if not alpha < LARGEST_SQUARE:
        raise ValueError("alpha is so large beside the sample weights that it overflows.")
    return alpha


def _alpha_for_each(alpha: Data, n_targets: int, unit: float) -> list[float]:
    if isinstance(alpha, str) or not hasattr(alpha, "__len__"):
        return [rescaled_alpha(alpha, unit)] * n_targets
    values = np.atleast_1d(alpha)
    if values.shape == (1,):
        return [rescaled_alpha(values.tolist()[0], unit)] * n_targets
    values = check_weights(values, "alpha", n_targets, "target")
    rescaled_alpha(float(values.max()), unit)
    return (values / unit).tolist()


def _is_negligible(alpha: float, data: Dataset) -> bool:
    """Whether the penalty is smaller than the rounding of every column."""
    # Either side bounds the norms, and the solver will measure the shorter one anyway.
    if alpha > EPSILON**2 * Side.shorter(data).norms.sum() ** 2:
        return False
    squared_norms = data.columns.squared_norms
    return bool(alpha <= EPSILON**2 * squared_norms.min(where=squared_norms > 0, initial=np.inf))
