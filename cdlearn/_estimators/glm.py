"""Penalised generalised linear models: the families of counts, amounts and shares, and Huber's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, ndtr
from sklearn.utils import Tags, column_or_1d

from .._base.dask_methods import for_scoring, lazy_on_dask
from .._base.docstrings import public
from .._base.fields import with_fields
from .._base.offsets import DOCSTRING, TARGET, OffsetModel, taking_offset, with_offset
from .._data.dataset import Dataset
from .._input.containers import column_of
from .._input.gate import read_for_scores, read_offset, read_targets
from .._input.parameters import check_option, check_real, refuse_unused
from .._kernels.losses.binomial import Cloglog, Logit, NegativeBinomial, Probit
from .._kernels.losses.huber import Huber
from .._kernels.losses.loss import Loss, Squared
from .._kernels.losses.predictor import Predictor
from .._kernels.losses.tweedie import Gamma, Poisson, Tweedie
from .._solvers.glm.huber_scale import null_threshold, solve_with_scale
from .._solvers.glm.problem import Problem
from .._solvers.inference.likelihoods import IndependentRows
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats
from .coef_table import TabulatedModel
from .linear_maps import MappedPenalty
from .penalised import PenalisedRegressor

LOG_LINKS = ("poisson", "negative_binomial", "gamma", "tweedie")
FAMILIES = ("gaussian", "binomial", *LOG_LINKS, "huber")
OWN_PARAMETERS = {
    "binomial": "link",
    "negative_binomial": "theta",
    "tweedie": "power",
    "huber": "delta",
}
# The binomial family's loss and mean under each link. exp(4) events leave no chance of none.
LINKS = {
    "logit": (Logit, expit),
    "probit": (Probit, ndtr),
    "cloglog": (Cloglog, lambda eta: -np.expm1(-np.exp(np.minimum(eta, 4)))),
}
# Outside this, rounding loses either a count or theta in their sum.
THETA_RANGE = 1e-15, 1e15
# With no intercept to absorb it, a larger offset's exponential has a square that overflows.
LARGEST_OFFSET = 300


@public
@with_fields
class ParallelCDGLM(TabulatedModel, MappedPenalty, OffsetModel, PenalisedRegressor):
    """A penalised generalised linear model, with a certificate of optimality.

    With the linear predictor eta = Xw + b + offset, it minimises::

        mean(deviance(y, eta)) / 2 + penalty(w)

    Parameters
    ----------
    alpha : float, default=0.01
        The strength of the penalty.
    family : str, default="gaussian"
        "poisson", "negative_binomial", "gamma" and "tweedie" predict exp(eta). They need
        y >= 0, and "gamma" y > 0. "binomial" predicts a probability: y is the share of
        successes, and `sample_weight` the number of trials. "gaussian" and "huber" predict eta.
        With r = y - eta, the loss of "gaussian" is r**2 / 2. So is that of "huber" up to
        `delta`, beyond which it is delta * (abs(r) - delta / 2).
    link : {"logit", "probit", "cloglog"}, default="logit"
        For "binomial": the probability is 1 / (1 + exp(-eta)), the standard normal distribution
        function of eta, or 1 - exp(-exp(eta)). Each other family has one link, which may be
        named too: "log" or "identity".
    theta : float, default=1.0
        For "negative_binomial": the variance is mean + mean**2 / theta. It is not estimated.
    power : float in [1, 2], default=1.5
        For "tweedie": the variance grows as this power of the mean. 1 is the same as "poisson",
        and 2 as "gamma".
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
    link: str = "logit"
    theta: float = 1.0
    power: float = 1.5
    delta: float | None = None

    _default_metric = "explained_deviance"
    _loss_parameters: ClassVar[tuple[str, ...]] = ("family", "theta", "power", "delta")

    @property
    def _has_link(self) -> bool:
        """Whether the mean is other than eta itself."""
        return check_option(self.family, "family", FAMILIES) not in ("gaussian", "huber")

    @property
    def _link(self) -> str:
        if self.family == "binomial":
            return self.link
        return "log" if self._has_link else "identity"

    @property
    def _variance_power(self) -> float | None:
        """The variance is proportional to this power of the mean, if to any."""
        return {"gaussian": 0, "poisson": 1, "gamma": 2, "tweedie": self.power}.get(self.family)

    @property
    def _has_dispersion(self) -> bool:
        return self.family in ("gaussian", "gamma", "tweedie")

    def _expected_curvature(self, eta: Floats) -> Floats:
        """For a row of weight one: the mean's squared slope in eta, over the variance."""
        if (power := self._variance_power) is not None:
            return np.exp((2 - power) * eta) if power else np.ones(len(eta))
        if self.family == "negative_binomial":
            return self.theta * expit(eta - np.log(self.theta))
        return self._loss(np.zeros(1), None).information(np.ascontiguousarray(eta))

    @property
    def _estimates_scale(self) -> bool:
        return self.family == "huber" and self.delta is None

    def _check_family(self) -> None:
        family = check_option(self.family, "family", FAMILIES)
        names_own_link = isinstance(self.link, str) and self.link == self._link
        for owner, name in OWN_PARAMETERS.items():
            if family != owner and not (name == "link" and names_own_link):
                refuse_unused(self, name, f"family={owner!r}")
        if family == "binomial":
            check_option(self.link, "link", tuple(LINKS))
        check_real(self.theta, "theta", *THETA_RANGE)
        check_real(self.power, "power", 1, 2)
        if self.delta is not None:
            check_real(self.delta, "delta", strict=True)

    def _loss(self, target: Floats, weights: Floats | None) -> Loss:
        """A threshold that is to be estimated starts as that of the model with no coefficients."""
        if self._estimates_scale:
            delta = null_threshold(target, weights, self.fit_intercept, check_real(self.tol, "tol"))
            return Huber(target, weights, delta)
        if self.family == "huber":
            return Huber(target, weights, self.delta)
        if self.family == "binomial":
            return LINKS[self.link][0](target, weights)
        if self.family == "negative_binomial":
            return NegativeBinomial(target, weights, self.theta)
        if (power := self._variance_power) in (0, 1, 2):
            return (Squared, Poisson, Gamma)[int(power)](target, weights)
        return Tweedie(target, weights, power)

    def _likelihood(self, loss: Loss, cov: str) -> IndependentRows:
        if self.family == "huber":
            raise ValueError(
                "Huber's loss is no likelihood, so family='huber' has no table. Bootstrap the fit, "
                "or use family='gaussian' with cov='robust'."
            )
        return IndependentRows(loss, self._expected_curvature, self._has_dispersion)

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
        is_column = self._has_link and y.shape[1:] == (1,)
        return data, column_or_1d(y, warn=True) if is_column else y

    def _check_range(self, y: Floats, place: str = "") -> None:
        if not self._has_link:
            return
        is_outside, wanted, cure = y < 0, ">= 0", ""
        if self.family == "binomial":
            is_outside, wanted = is_outside | (y > 1), "in [0, 1]"
            cure = " Pass successes / trials as y, and the trials as sample_weight."
        elif self._variance_power == 2:
            cure = "" if is_outside.any() else " family='tweedie' allows zeros, if power < 2."
            is_outside, wanted = y <= 0, "> 0"
        if is_outside.any():
            row = int(np.argmax(is_outside))
            raise ValueError(
                f"family={self.family!r} needs y {wanted}, but row {row}{place} has "
                f"y={float(y[row]):.15g}.{cure}"
            )

    def _check_intercept_exists(self, mean: float) -> None:
        """Given the weighted mean of a y that lies in its range."""
        if mean == 0 or (mean >= 1 and self.family == "binomial"):
            raise ValueError(
                f"y is {'one' if mean else 'zero'} in every row that has weight, so no finite "
                "intercept is best."
            )

    def _centre(self, data: Dataset, y: Floats) -> tuple[Floats, float]:
        """Without a link, the offset is taken from y too."""
        self._check_range(y)
        if self._has_link:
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
        if not self._has_link:
            return replace(problem, offset=None)
        has_weight = problem.loss.weights > 0
        if data.fit_intercept:
            self._check_intercept_exists(np.average(target, weights=data.weights))
        if problem.offset is not None:
            self._check_offset(problem.offset[has_weight])
        return problem

    def _check_offset(self, offset: Floats) -> None:
        size = np.ptp(offset) if self.fit_intercept else np.abs(offset).max()
        if size > LARGEST_OFFSET and (self.family in LOG_LINKS or self.link == "cloglog"):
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
        if offset is not None and not self._has_link:
            return (y.T - offset).T, None
        if offset is not None and weights.any():
            self._check_offset(offset[weights > 0])
        return y, offset

    def _judged(self, solution: Solution, data: Dataset, y: Data, k: int) -> Solution:
        """A link cannot centre y, so even a constant one leaves some rounding. It hides nothing."""
        is_exact = solution.certificate.baseline <= solution.certificate.floor
        if is_exact and self._has_link and not solution.x.any():
            return solution
        return super()._judged(solution, data, y, k)

    def _baseline_shares(
        self, data: Dataset, y: Data, k: int, degree: int = 2
    ) -> tuple[float, float]:
        return super()._baseline_shares(data, y, k, 2 if self.family == "gaussian" else 1)

    @lazy_on_dask
    def _mean(self, X: Data) -> Floats:
        scores = self._decision(X)
        if self.family == "binomial":
            return LINKS[self.link][1](scores)
        return np.exp(scores) if self._has_link else scores

    predict = taking_offset(
        _mean,
        "ndarray of shape (n_samples,) or (n_samples, n_targets)",
        "The mean of y: the family's inverse link of eta = X @ coef_.T + intercept_ + offset.",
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
        if not self._has_link:
            target, offset = target - offset, np.zeros(len(offset))
        loss = self._fitted_loss(target, weights, k)
        y, known = target[loss.weights > 0], offset[loss.weights > 0]
        is_certain = not y.any() or (self.family == "binomial" and y.min() == 1)
        if is_certain or np.ptp(y) == np.ptp(known) == 0:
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
        family = self.family if isinstance(self.family, str) else None
        tags.target_tags.positive_only = family in ("binomial", *LOG_LINKS)
        # scikit-learn takes this tag to promise that several targets may have any sign.
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags


def _predictor_and_offset(model: ParallelCDGLM, X: Data, offset: Data = None) -> Floats:
    """Columns: each target's linear predictor, and then the offset that is part of them."""
    eta = with_offset(model, offset)._decision(X)
    if (j := model._offset_index) is not None:
        offset = column_of(read_for_scores(model, X), j)
    return np.column_stack([eta, read_offset(0 if offset is None else offset, len(eta))])
