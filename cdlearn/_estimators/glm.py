"""Penalised generalised linear models: Gaussian, Poisson, gamma, Tweedie and Huber."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import Tags, column_or_1d

from .._base.dask_methods import for_scoring, lazy_on_dask
from .._base.docstrings import public
from .._base.fields import with_fields
from .._base.offsets import DOCSTRING, TARGET, OffsetModel, taking_offset, with_offset
from .._data.dataset import Dataset
from .._input.containers import column_of
from .._input.gate import read_for_scores, read_offset, read_targets
from .._input.parameters import check_option, check_real, refuse_unused
from .._kernels.losses.huber import Huber
from .._kernels.losses.loss import Loss, Squared
from .._kernels.losses.predictor import Predictor
from .._kernels.losses.tweedie import Gamma, Poisson, Tweedie
from .._solvers.glm.huber_scale import null_threshold, solve_with_scale
from .._solvers.glm.problem import Problem
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats
from .linear_maps import MappedPenalty
from .penalised import PenalisedRegressor

LOG_LINKS = ("poisson", "gamma", "tweedie")
FAMILIES = ("gaussian", *LOG_LINKS, "huber")
# With no intercept to absorb it, a larger offset's exponential has a square that overflows.
LARGEST_OFFSET = 300


@public
@with_fields
class ParallelCDGLM(MappedPenalty, OffsetModel, PenalisedRegressor):
    """A penalised generalised linear model, with a certificate of optimality.

    With the linear predictor eta = Xw + b + offset, it minimises::

        mean(deviance(y, eta)) / 2 + penalty(w)

    Parameters
    ----------
    alpha : float, default=0.01
        The strength of the penalty.
    family : {"gaussian", "poisson", "gamma", "tweedie", "huber"}, default="gaussian"
        "poisson", "gamma" and "tweedie" predict exp(eta), and have the deviance of
        scikit-learn's ``mean_tweedie_deviance``. They need y >= 0, and "gamma" y > 0. The
        others predict eta. With r = y - eta, the loss of "gaussian" is r**2 / 2. So is that of
        "huber" up to `delta`, beyond which it is delta * (abs(r) - delta / 2).
    power : float in (1, 2), default=1.5
        For "tweedie": the variance grows as this power of the mean.
    delta : float, default=None
        For "huber": the residual, in the units of y, from which the loss is linear. None takes
        1.35 times a scale that is estimated with the model, as in ``HuberRegressor``.
    %(general_penalty)s
    %(linear_maps)s
    %(offset_column)s
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    delta_ : float or ndarray of shape (n_targets,)
        For "huber": the threshold of the fit, to which the objective and its gap refer.
    %(common_attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from cdlearn import ParallelCDGLM
    >>> X, claims, years = [[0], [0], [1], [1]], [1, 2, 4, 8], [1, 2, 1, 2]
    >>> model = ParallelCDGLM(alpha=1e-4, family="poisson").fit(X, claims, offset=np.log(years))
    >>> model.predict([[0], [1]], offset=0).round(1)
    array([1., 4.])
    """

    alpha: float = 0.01
    _: KW_ONLY
    family: str = "gaussian"
    power: float = 1.5
    delta: float | None = None

    _default_metric = "explained_deviance"
    _only_zeros = "y is zero in every row that has weight, so no finite intercept is best."

    @property
    def _has_log_link(self) -> bool:
        return check_option(self.family, "family", FAMILIES) in LOG_LINKS

    @property
    def _estimates_scale(self) -> bool:
        return self.family == "huber" and self.delta is None

    def _check_family(self) -> None:
        family = check_option(self.family, "family", FAMILIES)
        if family == "tweedie":
            check_real(self.power, "power", 1, 2, strict=True)
        else:
            refuse_unused(self, "power", "family='tweedie'")
        if family != "huber":
            refuse_unused(self, "delta", "family='huber'")
        elif self.delta is not None:
            check_real(self.delta, "delta", strict=True)

    def _loss(self, target: Floats, weights: Floats | None) -> Loss:
        """A threshold that is to be estimated starts as that of the model with no coefficients."""
        if self._estimates_scale:
            delta = null_threshold(target, weights, self.fit_intercept, check_real(self.tol, "tol"))
            return Huber(target, weights, delta)
        if self.family == "huber":
            return Huber(target, weights, self.delta)
        if self.family == "tweedie":
            return Tweedie(target, weights, self.power)
        return {"gaussian": Squared, "poisson": Poisson, "gamma": Gamma}[self.family](
            target, weights
        )

    def _solve(
        self, problem: Problem, guess: Floats | None, settings: Settings, gram: Floats | None = None
    ) -> Solution:
        if self._estimates_scale:
            return solve_with_scale(super()._solve, problem, guess, settings)
        return super()._solve(problem, guess, settings, gram)

    def _fit_targets(
        self, data: Dataset, targets: Sequence[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        if not self._has_maps:
            return super()._fit_targets(data, targets, settings)
        solve = self._mapped_solver(data)
        solve = partial(solve_with_scale, solve) if self._estimates_scale else solve
        pairs = zip(targets, self._guesses("coef_", len(targets), data.n_features), strict=True)
        solutions = [solve(self._problem(data, self.alpha, y), w, settings) for y, w in pairs]
        return np.array([solution.x for solution in solutions]), solutions

    def _record(self, solutions: list[Solution], data: Dataset, started: float) -> None:
        super()._record(solutions, data, started)
        vars(self).pop("delta_", None)
        if self.family == "huber":
            deltas = np.array([getattr(each, "delta", self.delta) for each in solutions], float)
            self.delta_ = deltas if len(deltas) > 1 else float(deltas[0])

    def _read(self, X: Data, y: Data, sample_weight: Data) -> tuple[Dataset, Data]:
        self._check_family()
        data, y = super()._read(X, y, sample_weight)
        y = read_targets(self, y, data.n_samples, may_be_sparse=True)
        is_column = self._has_log_link and y.shape[1:] == (1,)
        return data, column_or_1d(y, warn=True) if is_column else y

    def _check_range(self, y: Floats, place: str = "") -> None:
        is_gamma = self.family == "gamma"
        if self._has_log_link and (is_outside := y <= 0 if is_gamma else y < 0).any():
            row = int(np.argmax(is_outside))
            raise ValueError(
                f"family={self.family!r} needs y {'>' if is_gamma else '>='} 0, but row "
                f"{row}{place} has y={y[row]:g}."
                + " family='tweedie' allows zeros."
                * bool(y[row] == 0)
            )

    def _centre(self, data: Dataset, y: Floats) -> tuple[Floats, float]:
        """Without a link, the offset is taken from y too."""
        self._check_range(y)
        if self._has_log_link:
            return y, 0.0
        if (offset := self._offset(data)) is not None:
            y = y - offset
        if self.family == "gaussian" or not data.fit_intercept:
            return data.centre_target(y)
        # An outlier would drag the mean away, and the other rows would lose their digits.
        median = float(np.median(y if data.weights is None else y[data.weights > 0]))
        return y - median, median

    def _problem(self, data: Dataset, alpha: Any, target: Floats, level: Any = 0.0) -> Problem:
        problem = super()._problem(data, alpha, target, level)
        if not self._has_log_link:
            return replace(problem, offset=None)
        has_weight = problem.loss.weights > 0
        if data.fit_intercept and not np.any(target, where=has_weight):
            raise ValueError(self._only_zeros)
        if problem.offset is not None:
            self._check_offset(problem.offset[has_weight])
        return problem

    def _check_offset(self, offset: Floats) -> None:
        if (np.ptp(offset) if self.fit_intercept else np.abs(offset).max()) > LARGEST_OFFSET:
            raise ValueError(
                f"offset runs from {offset.min():g} to {offset.max():g}, and its exponential "
                "overflows. It is added to the logarithm of the mean: pass log(exposure)."
            )

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        from .dask_fit import DaskFit

        self._check_family()
        fit = DaskFit(self, *inputs)
        penalty = self._penalty(fit.data, self.alpha)
        return fit.huber(penalty, self.delta) if self.family == "huber" else fit.penalised(penalty)

    def _read_partition(self, y: Floats, weights: Floats, offset: Any) -> tuple[Floats, Any]:
        """On a Dask worker: y and the offset, checked and as the loss takes them."""
        for column in y.reshape(len(y), -1).T:
            self._check_range(column, " of a partition")
        if offset is not None and not self._has_log_link:
            return (y.T - offset).T, None
        if offset is not None and weights.any():
            self._check_offset(offset[weights > 0])
        return y, offset

    def _judged(self, solution: Solution, data: Dataset, y: Data, k: int) -> Solution:
        """A link cannot centre y, so even a constant one leaves some rounding. It hides nothing."""
        is_exact = solution.certificate.baseline <= solution.certificate.floor
        if is_exact and self._has_log_link and not solution.x.any():
            return solution
        return super()._judged(solution, data, y, k)

    def _baseline_shares(
        self, data: Dataset, y: Data, k: int, degree: int = 2
    ) -> tuple[float, float]:
        return super()._baseline_shares(data, y, k, 2 if self.family == "gaussian" else 1)

    @lazy_on_dask
    def _mean(self, X: Data) -> Floats:
        scores = self._decision(X)
        return np.exp(scores) if self._has_log_link else scores

    predict = taking_offset(
        _mean,
        "ndarray of shape (n_samples,) or (n_samples, n_targets)",
        "The mean of y: eta = X @ coef_.T + intercept_ + offset, or under a log link exp(eta).",
    )
    predict.__name__ = "predict"

    def score(self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None) -> float:
        terms, y, weights = for_scoring(self, _predictor_and_offset, X, y, sample_weight, offset)
        eta, offset = terms[:, :-1], terms[:, -1].copy()
        columns = read_targets(self, y, len(eta)).reshape(len(eta), -1).T.copy()
        predictors = eta.T.copy()
        if len(columns) != len(predictors):
            raise ValueError(f"y has {len(columns)} targets, and the model {len(predictors)}.")
        shares = []
        for k, (target, predictor) in enumerate(zip(columns, predictors, strict=True)):
            self._check_range(target)
            left = self._fitted_loss(target, weights, k).at(predictor)[0]
            total = self._null_loss(target, weights, offset, k)
            # As in r2_score, a y that the null model meets scores one if it is met, or else zero.
            shares.append(1 - left / total if total else float(left == 0))
        return float(np.mean(shares))

    def _fitted_loss(self, target: Floats, weights: Floats | None, k: int) -> Loss:
        """The loss that the fit of target k had. A callback's model has no `delta_` yet."""
        if self._estimates_scale and hasattr(self, "delta_"):
            return Huber(target, weights, np.ravel(self.delta_)[k])
        return self._loss(target, weights)

    def _null_loss(self, target: Floats, weights: Floats | None, offset: Floats, k: int) -> float:
        """That of the offset with the best intercept."""
        if not self._has_log_link:
            target, offset = target - offset, np.zeros(len(offset))
        loss = self._fitted_loss(target, weights, k)
        y, known = target[loss.weights > 0], offset[loss.weights > 0]
        if not y.any() or np.ptp(y) == np.ptp(known) == 0:
            return 0.0
        return Predictor(loss, True).at(offset)[0]

    score.__doc__ = DOCSTRING.format(
        "The share of the null model's deviance that is explained, as in ``d2_tweedie_score``.\n\n"
        "That model has the offset and the best intercept.",
        TARGET,
        "float",
    )

    def _upgrade_format_1(self) -> None:
        """Other families used to ignore `power` and `delta`, whose default was 1."""
        super()._upgrade_format_1()
        if self.family != "tweedie":
            self.power = ParallelCDGLM.power
        if self.family != "huber":
            self.delta = None
        elif hasattr(self, "coef_"):
            deltas = np.full(self.coef_.shape[:-1], self.delta, float)
            self.delta_ = deltas if deltas.ndim else float(deltas)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = isinstance(self.family, str) and self.family in LOG_LINKS
        # scikit-learn takes this tag to promise that several targets may have any sign.
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags


def _predictor_and_offset(model: ParallelCDGLM, X: Data, offset: Data = None) -> Floats:
    """Columns: each target's linear predictor, and then the offset that is part of them."""
    eta = with_offset(model, offset)._decision(X)
    if (j := model._offset_index) is not None:
        offset = column_of(read_for_scores(model, X), j)
    return np.column_stack([eta, read_offset(0 if offset is None else offset, len(eta))])
