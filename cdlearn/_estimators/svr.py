"""Linear support vector regression."""

from __future__ import annotations

from dataclasses import KW_ONLY, replace

import numpy as np

from .._data.dataset import Dataset
from .._input.parameters import check_option, check_real
from .._solvers.monitor import Solution
from .._solvers.pool import side_by_side
from .._solvers.settings import Settings
from .._solvers.svm.problem import each_twice
from .._types import Data, Floats
from .base import LinearRegressor
from .docstrings import public
from .fields import with_fields
from .svm import SupportVectorModel

LOSSES = ("epsilon_insensitive", "squared_epsilon_insensitive")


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
        self, data: Dataset, targets: list[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        is_squared = check_option(self.loss, "loss", LOSSES) != LOSSES[0]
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
            design = each_twice(share.rows) if epsilon else share.rows
            solution, point = solve(
                design, targets[k][samples] - epsilon * sides, sides, k, settings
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
        return super()._baseline_shares(data, y, k, 1 + LOSSES.index(self.loss))
