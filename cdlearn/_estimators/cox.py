"""Cox's proportional hazards model, with its concordance and survival curves."""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base.callbacks import with_callbacks
from .._base.dask_methods import lazy_on_dask
from .._base.docstrings import public
from .._base.fields import with_fields
from .._base.offsets import OffsetModel, taking_offset, with_offset
from .._base.progress import Progress
from .._base.step_function import Baseline, StepFunction, curve_values
from .._data.dataset import Dataset
from .._input.gate import read_sample_weight, reproducible_scores
from .._input.parameters import check_flag, check_option
from .._input.per_row import comparable, read_row_labels
from .._input.survival import read_outcomes
from .._kernels.data.concordance import count_pairs
from .._kernels.data.scans import inner
from .._kernels.losses.cox import Cox
from .._kernels.losses.cox_intervals import IntervalCox
from .._solvers.certificate import Certificate
from .._solvers.glm.problem import Problem
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats, Indices
from .coef_table import TabulatedCox


@public
@with_fields
class ParallelCDCox(OffsetModel, TabulatedCox):
    """Cox's proportional hazards model with a penalty, and a certificate of optimality.

    With eta = Xw + offset, it minimises minus the log partial likelihood, over n_samples, plus
    the penalty. With no tied times that is::

        sum(log(sum(exp(eta_j) for j at risk at time_i)) - eta_i for each event i) / n_samples
        + penalty(w)

    Parameters
    ----------
    alpha : float, default=0.01
        The strength of the penalty.
    ties : {"breslow", "efron"}, default="breslow"
        The rule for events at the same time. Efron's is the closer where there are many.
    %(general_penalty)s
    %(offset_column)s
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The logarithms of the hazard ratios.
    intercept_ : float
        Zero. The baseline hazard takes its place, so `fit_intercept` is False and must stay so.
    %(common_attributes)s

    Examples
    --------
    >>> from cdlearn import ParallelCDCox
    >>> X, times, events = [[2], [1], [2], [0], [1], [0]], [1, 2, 3, 4, 5, 6], [1, 1, 1, 0, 1, 1]
    >>> model = ParallelCDCox().fit(X, list(zip(times, events)))
    >>> model.predict_survival_function([[0], [2]], times=[1, 3]).round(2)
    array([[0.98, 0.93],
           [0.67, 0.16]])
    """

    alpha: float = 0.01
    _: KW_ONLY
    ties: str = "breslow"
    fit_intercept: bool = False

    _default_metric = "concordance"
    _loss_parameters = ("ties",)
    _couples_rows = _ignores_shifts = True
    # Whether the times of the fit were durations, so that its unit is known to be the day.
    _counts_days = False

    @with_callbacks
    def fit(
        self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None, strata: Data = None
    ) -> ParallelCDCox:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : structured array of shape (n_samples,), or array-like of shape (n_samples, 2 or 3)
            The fields (event, time), as in scikit-survival, or the columns (time, event). The
            event is true or 1 if it was seen at that time, and otherwise the row was censored.
            With (start, stop, event), a row is at risk after its start and up to its stop.
            In a frame or records the event may stand anywhere. Durations are counted in days.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. Under Breslow's rule, integers act as repeated rows. Under
            Efron's, tied events share their weight equally, as in R's ``coxph``.
        offset : array-like of shape (n_samples,), default=None
            A known term of each row's log hazard.
        strata : array-like of shape (n_samples,), default=None
            Labels, or several columns of them. Each stratum has its own risk sets and baseline
            hazard.

        Returns
        -------
        self
        """
        return self._fit_rows(X, y, sample_weight, offset=offset, strata=strata)

    def _read(self, X: Data, y: Data, sample_weight: Data) -> tuple[Dataset, Data]:
        if check_flag(self.fit_intercept, "fit_intercept"):
            raise ValueError(
                "fit_intercept must be False: the baseline hazard absorbs any constant, so Cox's "
                "model has no intercept."
            )
        data, y = super()._read(X, y, sample_weight)
        y, self._counts_days = read_outcomes(y, data.n_samples)
        return data, y

    def _read_per_row(self, n_samples: int, per_row: dict[str, Data]) -> dict[str, Any]:
        arrays = super()._read_per_row(n_samples, per_row)
        if "strata" in per_row:
            arrays["strata"] = read_row_labels(per_row["strata"], "strata", n_samples)
        return arrays

    def _targets(self, data: Dataset, y: Data) -> list[tuple[Floats, Any]]:
        return [(y, 0.0)]

    def _loss(self, target: Any, weights: Floats | None, strata: Any = None) -> Cox | IntervalCox:
        is_efron = check_option(self.ties, "ties", ("breslow", "efron")) == "efron"
        if (starts := _starts(target)) is not None:
            return IntervalCox(starts, *_as_columns(target, strata), weights, is_efron)
        return Cox(*_as_columns(target, strata), weights, is_efron)

    def _problem(self, data: Dataset, alpha: Any, target: Any, level: Any = 0.0) -> Problem:
        problem = super()._problem(data, alpha, target)
        if not problem.loss.weights[target["event"]].any():
            raise ValueError(
                "y has no events: every row that has weight is censored, so the partial "
                "likelihood says nothing of the coefficients."
            )
        if (shifted := self._shifted(data, problem.loss)) is not data:
            problem = replace(problem, design=self._columns(shifted))
        return replace(problem, has_intercept=False)

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        problem = self._problem(data, self.alpha, y)
        if isinstance(progress := settings.observer, Progress):
            progress.attributes_of = lambda coef, _: {
                "coef_": self._with_offset_column(coef),
                "intercept_": 0.0,
            }
            constant = problem.loss.saturated / data.n_samples
            settings = replace(settings, observer=partial(_observe, progress, constant))
        solution = self._solve(problem, self._guesses("coef_", 1, data.n_features)[0], settings)
        self._set_model(solution.x[None])
        self._complete(data, y, problem)
        return [solution]

    def _set_model(self, coefs: Floats, *_: Any) -> None:
        self.coef_, self.intercept_ = self._with_offset_column(coefs[0]), 0.0

    def _complete(self, data: Dataset, y: Data, problem: Problem) -> None:
        """For each stratum, the times of its events and the jumps in Breslow's baseline hazard."""
        strata, loss = data.per_row.get("strata"), problem.loss
        eta = data.columns.combine(self.coef_) + data.per_row.get("offset", 0.0)
        rows, jumps = loss.log_jumps(eta)
        # The columns were centred, and a prediction's are not.
        jumps -= inner(data.offset, self.coef_)
        labels, codes = _encoded(strata, len(y))
        self._strata, self._saturated = labels, loss.saturated / len(y)
        self._stratum_starts = np.searchsorted(codes[rows], np.arange(codes.max() + 2))
        self._event_times, self._log_jumps = y["time"][rows], jumps

    def _record(self, solutions: list[Solution], data: Dataset, started: float) -> None:
        """The solver's loss is a deviance, which is never negative. Add what that leaves out."""
        super()._record(solutions, data, started)
        self.objective_ += self._saturated
        self.history_["objective"] += self._saturated

    def _baseline_shares(
        self, data: Dataset, y: Data, k: int, degree: int = 2
    ) -> tuple[float, float]:
        return super()._baseline_shares(data, y["event"], k, 1)

    def _decision(self, X: Data) -> Floats:
        """Equal rows must tie exactly, or rounding would decide their concordance."""
        check_is_fitted(self, "coef_")
        return reproducible_scores(self, X, self.coef_)

    @lazy_on_dask
    def _risk(self, X: Data) -> Floats:
        return self._decision(X)

    predict = taking_offset(
        _risk,
        "ndarray of shape (n_samples,)",
        "The log hazard ratio eta = X @ coef_ + offset. A higher one means an earlier event.",
    )
    predict.__name__ = "predict"

    def score(
        self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None, strata: Data = None
    ) -> float:
        """Harrell's concordance: the share of comparable pairs that `predict` puts in order.

        An event is compared with each row that outlasts it or is censored at its time, and that
        started before it. A tie in the predictions counts as a half.

        Parameters
        ----------
        X, y, offset
            As for `fit`.
        sample_weight : array-like of shape (n_samples,), default=None
            A pair weighs the product of its rows' weights.
        strata : array-like of shape (n_samples,), default=None
            If given, only rows of the same stratum are compared.

        Returns
        -------
        float
        """
        eta = with_offset(self, offset)._decision(X)
        n = len(eta)
        strata = None if strata is None else read_row_labels(strata, "strata", n)
        weights = read_sample_weight(sample_weight, n)
        weights = np.ones(n) if weights is None else weights / weights.max()
        y = read_outcomes(y, n)[0]
        risks = np.ascontiguousarray(eta, float)
        concordant, total = count_pairs(*_as_columns(y, strata), weights, risks, _starts(y))
        if total == 0:
            raise ValueError(
                "No row outlasts an event, so no pair is comparable and there is no concordance. "
                "Use more rows, or in PathCV scoring='neg_deviance'."
            )
        return concordant / total

    def predict_survival_function(
        self, X: Data, times: Data = None, strata: Data = None, offset: Data = None
    ) -> Any:
        """The probability of having had no event by each time, from Breslow's baseline hazard.

        A curve steps down at the times of its stratum's events, and is level after the last.
        It is that of a subject whose features stay as they are in its row.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        times : array-like of shape (n_times,), default=None
            In any order. After a fit on durations, they are durations or numbers of days.
        strata : array-like of shape (n_samples,), default=None
            Each row's stratum, if the model was fitted with strata.
        offset : array-like of shape (n_samples,), default=None

        Returns
        -------
        ndarray of shape (n_samples, n_times), or (n_samples,)
            Without `times` it holds a function of time for each row, as in scikit-survival. Each
            has the times of its steps in ``x``, and its values there in ``y``.
        """
        return self._curves(X, times, strata, offset, is_survival=True)

    def predict_cumulative_hazard_function(
        self, X: Data, times: Data = None, strata: Data = None, offset: Data = None
    ) -> Any:
        """The hazard summed up to each time: minus the logarithm of the survival function.

        Parameters
        ----------
        X, times, strata, offset
            As for `predict_survival_function`.

        Returns
        -------
        ndarray of shape (n_samples, n_times), or (n_samples,)
            Without `times` it holds a function of time for each row.
        """
        return self._curves(X, times, strata, offset, is_survival=False)

    def _curves(self, X: Data, times: Data, strata: Data, offset: Data, is_survival: bool) -> Any:
        check_is_fitted(self, "coef_")
        eta = with_offset(self, offset)._decision(X)
        present, places = np.unique(self._stratum_codes(strata, len(eta)), return_inverse=True)
        span = np.ptp(self._event_times)
        baselines = [self._baseline(code, span) for code in present]
        if times is None:
            rows = zip(places, eta, strict=True)
            return np.array([StepFunction(baselines[k], each, is_survival) for k, each in rows])
        logs = np.array([baseline.logs_at(times) for baseline in baselines])
        return curve_values(logs[places] + eta[:, None], is_survival)

    def _baseline(self, stratum: int, span: float) -> Baseline:
        own = slice(*self._stratum_starts[stratum : stratum + 2])
        logs = np.logaddexp.accumulate(np.append(-np.inf, self._log_jumps[own][::-1]))
        return Baseline(self._event_times[own][::-1].copy(), logs, span, self._counts_days)

    def _stratum_codes(self, strata: Data, n_samples: int) -> Indices:
        if (strata is None) != (self._strata is None):
            raise ValueError(
                "The model was fitted with strata, each with its own baseline, so pass strata."
                if strata is None
                else "The model was fitted without strata, so it takes none."
            )
        if strata is None:
            return np.zeros(n_samples, dtype=np.intp)
        distinct, places = _encoded(read_row_labels(strata, "strata", n_samples), n_samples)
        labels = comparable(distinct)
        codes = {label: code for code, label in enumerate(comparable(self._strata))}
        if unknown := [label for label in labels if label not in codes]:
            raise ValueError(f"The stratum {unknown[0]!r} was not seen in fit, so has no baseline.")
        return np.array([codes[label] for label in labels])[places]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _observe(progress: Progress, constant: float, epoch: int, at: Certificate, *rest: Any) -> bool:
    """Show the objective with the constant that the solver leaves out."""
    at = replace(at, objective=at.objective + constant, baseline=at.baseline + constant)
    return progress(epoch, at, *rest)


def _encoded(strata: Any, n_samples: int) -> tuple[Any, Indices]:
    """The distinct labels, or None if there are no strata, and each row's place among them."""
    if strata is None:
        return None, np.zeros(n_samples, dtype=np.intp)
    return np.unique(strata, return_inverse=True)


def _starts(outcomes: Any) -> Floats | None:
    return outcomes["start"].copy() if "start" in outcomes.dtype.names else None


def _as_columns(outcomes: Any, strata: Any) -> tuple[Floats, Floats, Indices]:
    """The times, events and strata as the kernels take them."""
    codes = _encoded(strata, len(outcomes))[1]
    return outcomes["time"].copy(), outcomes["event"].astype(np.float64), codes
