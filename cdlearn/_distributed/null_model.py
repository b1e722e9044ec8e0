"""The model of zero coefficients with their best intercept, where a fit begins."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from .._kernels.data.scans import inner
from .._kernels.losses.huber import Huber
from .._kernels.losses.logistic import Logistic
from .._kernels.losses.predictor import Predictor
from .._types import TAIL_STEP, Floats
from .expansions import MultinomialLoss, OutputLoss, SummedLoss
from .partition import Partition
from .run import MOST_STEPS, NOISE, Run


class NullModel(NamedTuple):
    """Its mean loss is the `baseline`. Its `residual_norm` may be an estimate."""

    intercept: float | Floats
    baseline: float
    residual_norm: float


def _own_intercept(part: Partition, output: OutputLoss) -> Floats:
    """The rows' own best intercept times its curvature, and the latter."""
    _, [intercept], gradient, curvature = Predictor(output.on(part), True).at(part.offset)
    is_finite = abs(gradient.sum()) <= np.abs(gradient).sum() / 2
    return np.array([intercept, 1.0]) * curvature.sum() if is_finite else np.zeros(2)


def _at_constant(part: Partition, output: OutputLoss, intercept: float) -> Floats:
    """The value, its first two derivatives in the intercept, and the residual's squares."""
    value, slopes, curvature = output.on(part).at(intercept + part.offset)
    return np.array([value, slopes.sum(), curvature.sum(), inner(slopes, slopes / part.weights)])


def null_model(run: Run, output: SummedLoss, has_offset: bool) -> NullModel:
    """The summary gives the simplest cases, with no round."""
    data, n, loss = run.data, run.data.n_samples, output.kind
    if isinstance(output, MultinomialLoss):
        even = np.full(output.n_outputs, 1 / output.n_outputs)
        priors = data.class_shares[output.classes] if data.fit_intercept else even
        norm = math.sqrt(n * (1 - even[0]))
        return NullModel(np.log(priors / priors.max()), entr(priors).sum(), norm)
    if loss.is_quadratic:
        return NullModel(0.0, (norm := float(data.target_norms[output.k])) ** 2 / (2 * n), norm)
    if isinstance(loss, Logistic) and not has_offset:
        shares = run.class_shares if data.fit_intercept else (0.5, 0.5)
        return NullModel(math.log(shares[1] / shares[0]), entr(shares).sum(), math.sqrt(n) / 2)
    # Under Huber's loss y has lost its median, so zero is a better start than any mean.
    needs_start = data.fit_intercept and not isinstance(loss, Huber)
    total, curvature = run.rounds.sum(_own_intercept, output) if needs_start else (0, 0)
    intercept, low, high, cap = total / (curvature or 1), -math.inf, math.inf, 4.0
    for _ in range(MOST_STEPS):
        value, slope, curvature, squares = run.rounds.sum(_at_constant, output, intercept).tolist()
        step = -slope / curvature
        if not data.fit_intercept or -slope * step <= NOISE * value:
            break
        # Newton's method, within a bracket. Down an exponential's side it needs longer steps.
        low, high = (intercept, high) if slope < 0 else (low, intercept)
        if math.isinf(high - low) and not isinstance(loss, Huber) and abs(step) > TAIL_STEP:
            step, cap = math.copysign(cap, step), 2 * cap
        is_creeping = TAIL_STEP < abs(step) < (high - low) / 8 < math.inf
        is_inside = low < intercept + step < high and not is_creeping
        intercept = intercept + step if is_inside else (low + high) / 2
    return NullModel(float(intercept), value / n, math.sqrt(squares))
