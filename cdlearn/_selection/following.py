"""An estimator's problems along a grid of alphas, side by side, with progress and warnings."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from .._base.progress import progress_bar
from .._data.dataset import Dataset
from .._estimators.penalised import NO_MINIMUM, PenalisedModel
from .._input.parameters import check_flag, check_verbose
from .._input.per_feature import because_of, feature_names
from .._solvers.costs import BLOCK_ENTRIES, SMALL_PROBLEM
from .._solvers.glm.path import NO_ROWS, Segment, open_path
from .._solvers.glm.separation import separating_features
from .._types import Data, Floats, Indices

# A path returns to Python this many times, or once if it is small; and more often if its held-out
# predictors would exceed a block.
N_SEGMENTS = 8


@dataclass
class Pace:
    """How many points a path yields at a time, and whether its caller has had enough of them."""

    step: int
    is_over: bool = False


class Point(NamedTuple):
    """A model on a path. If most coefficients are zero, only the others are kept, with `places`.

    `attributes` are what else the fitted estimator has, such as Cox's baseline hazard.
    """

    shape: tuple[int, ...]
    places: Indices | None
    values: Floats
    intercepts: Floats
    attributes: dict[str, Any] | None = None

    @classmethod
    def of(cls, coefs: Any, intercepts: Any) -> Point:
        intercepts = intercepts + np.zeros(coefs.shape[0])
        if sparse.issparse(coefs):
            entries = coefs.tocoo()
            places = np.ravel_multi_index((entries.row, entries.col), coefs.shape)
            return cls(coefs.shape, places, entries.data, intercepts)
        places = np.flatnonzero(coefs != 0)
        if 2 * len(places) > coefs.size:
            return cls(coefs.shape, None, coefs.flatten(), intercepts)
        return cls(coefs.shape, places, coefs.ravel()[places], intercepts)


def as_arrays(points: Sequence[tuple]) -> tuple[Floats, Floats]:
    """The coefficients and the intercepts of some `Point`s, laid out as by `lasso_path`."""
    shape = points[0][0]
    coefs = np.zeros((math.prod(shape), len(points)))
    for k, (_, places, values, *_) in enumerate(points):
        coefs[slice(None) if places is None else places, k] = values
    intercepts, which = np.transpose([point[3] for point in points]), 0 if shape[0] == 1 else ...
    return coefs.reshape(*shape, -1)[which], intercepts[which]


def read_for_path(model: PenalisedModel, X: Data, y: Data, sample_weight: Data) -> Dataset:
    """The data through the input gate, once the parameters that `fit` checks first have passed."""
    model._check_solver()
    if check_flag(model.warm_start, "warm_start"):
        raise ValueError(
            "warm_start=True has no earlier fit to start a path from. Each alpha already starts "
            "from the one before."
        )
    return model._read(X, y, sample_weight)[0]


def follow(
    model: PenalisedModel,
    data: Dataset,
    y: Data,
    alphas: Floats,
    held_out: Indices = NO_ROWS,
    guesses: Any = None,
    pace: Pace | None = None,
) -> Iterator[list[Segment]]:
    """Yield the next few points of each target's or class's path. The alphas must fall."""
    # The two ends are the ones that can overflow or underflow.
    model._penalty(data, alphas[-1])
    problems, settings = model._problems(data, alphas[0], y), model._settings(data)
    gram = problems[0].whole_gram(len(alphas) * len(problems)) if settings.is_automatic else None
    guesses = guesses or [None] * len(problems)
    paths = [
        open_path(p, alphas, settings, w, gram) for p, w in zip(problems, guesses, strict=True)
    ]
    width = len(held_out) * sum(problem.loss.n_outputs for problem in problems)
    is_small = data.columns.source.stored.n_stored < SMALL_PROBLEM
    pace = pace or Pace(len(alphas) if is_small else math.ceil(len(alphas) / N_SEGMENTS))
    count = max(min(pace.step, BLOCK_ENTRIES // (width + 1)), 1)
    short: dict[int, float] = {}
    with ExitStack() as stack:
        bar = None
        if check_verbose(model.verbose):
            count, bar = 1, stack.enter_context(progress_bar("path", len(alphas), unit="alpha"))
        for first in range(0, len(alphas), count):
            segments = [path.advance(count, held_out) for path in paths]
            for which, segment in enumerate(segments):
                for k in segment.doubtful_points(is_last=first + count >= len(alphas)):
                    solution = model._judged(segment.solution(k), data, y, which)
                    if solution.stop_reason in ("max_iter", "stalled"):
                        short[first + k] = solution.certificate.error
            if bar is not None:
                bar.update()
            yield segments
            if pace.is_over:
                alphas = alphas[: first + count]
                break
    ends = (separating_features(s.path.problem, s.model(len(s) - 1)[0]) for s in segments)
    if (features := next((found for found in ends if found is not None), None)) is not None:
        blame = because_of(features.tolist(), feature_names(model, data))
        message = f"The path cannot converge{blame}. {NO_MINIMUM}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    elif short:
        # A drop-in's alpha may be on another scale.
        first_short = "" if model._drop_in else f" from alpha={alphas[min(short)]:.3g} down,"
        warnings.warn(
            f"{model._opening}The path fell short of tol={model._shown('tol'):g} at {len(short)} "
            f"of its {len(alphas)} alphas,{first_short} with a gap of up to "
            f"{max(short.values()):.2g} at max_iter={model._shown('max_iter')}. End it at a "
            f"stronger penalty, or {model._cure('max_iter')}.",
            ConvergenceWarning,
            stacklevel=4,
        )
