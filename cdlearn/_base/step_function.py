"""One row's survival curve or cumulative hazard, as a function of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._input.survival import read_times, tie_width
from .._types import Data, Floats


@dataclass(frozen=True, eq=False)
class Baseline:
    """A stratum's cumulative hazard. Its `logs` are those before the first of its `times`, and
    then at each. `span` is that of all strata's times, and `counts_days` as for `read_times`.
    """

    times: Floats
    logs: Floats
    span: float
    counts_days: bool

    def logs_at(self, times: Data) -> Floats:
        times = read_times(times, self.counts_days)
        return self.logs[np.searchsorted(self.times, times + tie_width(times, self.span), "right")]


def curve_values(log_hazards: Floats, is_survival: bool) -> Floats:
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(-np.exp(log_hazards)) if is_survival else np.exp(log_hazards)


class StepFunction:
    """A curve that steps to `y` at the times `x`. Call it with any time, or a vector of them.

    The rows of a stratum share one baseline, so a curve takes no room of its own.
    """

    def __init__(self, baseline: Baseline, eta: float, is_survival: bool) -> None:
        self._baseline, self._eta, self._is_survival = baseline, eta, is_survival

    @property
    def x(self) -> Floats:
        return self._baseline.times.copy()

    @property
    def y(self) -> Floats:
        return curve_values(self._baseline.logs[1:] + self._eta, self._is_survival)

    def __call__(self, times: Data) -> Floats | float:
        values = curve_values(self._baseline.logs_at(times) + self._eta, self._is_survival)
        return values if np.ndim(times) else float(values[0])

    def __repr__(self) -> str:
        return f"StepFunction(x={self.x!r}, y={self.y!r})"
