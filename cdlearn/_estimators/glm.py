"""Penalised generalised linear models: Gaussian, Poisson, gamma, Tweedie and Huber."""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np
from sklearn.utils import Tags, column_or_1d

from .._base.dask_methods import lazy_on_dask
from .._base.docstrings import public
from .._base.estimator import LinearEstimator
from .._base.fields import with_fields
from .._base.offsets import DOCSTRING, TARGET, OffsetModel, scored_rows, taking_offset
from .._data.dataset import Dataset
from .._input.gate import read_sample_weight, read_targets
from .._input.parameters import check_option, check_real
from .._kernels.losses.huber import Huber
from .._kernels.losses.loss import Loss, Squared
from .._kernels.losses.predictor import Predictor
from .._kernels.losses.tweedie import Gamma, Poisson, Tweedie
from .._solvers.glm.problem import Problem
from .._solvers.monitor import Solution
from .._types import Data, Floats
from .penalised import PenalisedRegressor
from .penalty_parameters import GeneralPenalty

LOG_LINKS = ("poisson", "gamma", "tweedie")
FAMILIES = ("gaussian", *LOG_LINKS, "huber")
# With no intercept to absorb it, a larger offset's exponential has a square that overflows.
LARGEST_OFFSET = 300


@public
@with_fields
class ParallelCDGLM(GeneralPenalty, OffsetModel, PenalisedRegressor):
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
    delta : float, default=1.0
        For "huber": the residual, in the units of y, from which the loss is linear.
    %(general_penalty)s
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    %(common_attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from cdlearn import ParallelCDGLM
    >>> X, claims, years = [[0], [0], [1], [1]], [1, 2, 4, 8], [1, 2, 1, 2]
    >>> model = ParallelCDGLM(alpha=1e-4, family="poisson").fit(X, claims, offset=np.log(years))
    >>> model.predict([[0], [1]]).round(1)
    array([1., 4.])
    """

    alpha: float = 0.01
    _: KW_ONLY
    family: str = "gaussian"
    power: float = 1.5
    delta: float = 1.0

    _default_metric = "explained_deviance"
    _only_zeros = "y is zero in every row that has weight, so no finite intercept is best."

    @property
    def _has_log_link(self) -> bool:
        return check_option(self.family, "family", FAMILIES) in LOG_LINKS

    def _loss(self, target: Floats, weights: Floats | None) -> Loss:
        power = (
            check_real(self.power, "power", 1, 2, strict=True) if self.family == "tweedie" else 0
        )
        if self.family == "huber":
            return Huber(target, weights, check_real(self.delta, "delta", strict=True))
        if power:
            return Tweedie(target, weights, power)
        return {"gaussian": Squared, "poisson": Poisson, "gamma": Gamma}[self.family](
            target, weights
        )

    def _read(self, X: Data, y: Data, sample_weight: Data) -> tuple[Dataset, Data]:
        data, y = super()._read(X, y, sample_weight)
        y = read_targets(self, y, data.n_samples)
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
        y = y - data.per_row.get("offset", 0.0)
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

        fit = DaskFit(self, *inputs)
        return fit.penalised(self._penalty(fit.data, self.alpha))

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
        eta, y, weights = scored_rows(self, _linear_predictor, X, y, sample_weight, offset)
        columns = read_targets(self, y, len(eta)).reshape(len(eta), -1).T.copy()
        predictors, weights = (
            eta.reshape(len(eta), -1).T.copy(),
            read_sample_weight(weights, len(eta)),
        )
        if len(columns) != len(predictors):
            raise ValueError(f"y has {len(columns)} targets, and the model {len(predictors)}.")
        shares = []
        for target, predictor in zip(columns, predictors, strict=True):
            self._check_range(target)
            loss = self._loss(target, weights)
            left, total = loss.at(predictor)[0], 0.0
            if np.ptp(target[loss.weights > 0]):
                total = Predictor(loss, True).at(np.zeros(len(target)))[0]
            # As in r2_score, a constant y scores one if it is met, and otherwise zero.
            shares.append(1 - left / total if total else float(left == 0))
        return float(np.mean(shares))

    score.__doc__ = DOCSTRING.format(
        "The share of the best constant's deviance that is explained, as in ``d2_tweedie_score``.",
        TARGET,
        "float",
    )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = isinstance(self.family, str) and self.family in LOG_LINKS
        # scikit-learn takes this tag to promise that several targets may have any sign.
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags


def _linear_predictor(model: LinearEstimator, X: Data) -> Floats:
    return model._decision(X)
