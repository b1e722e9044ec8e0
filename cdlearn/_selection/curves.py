"""What a curve of held-out scores says: where a search may stop, and which value is best.

Every table has a row for each fold, and runs from the most regularised model to the least.
"""

from __future__ import annotations

import math
import warnings

import numpy as np

from .._types import ROUNDING, VISIBLE, Floats, Indices
from .grids import Grid

# A change in a held-out loss or score is clear if it exceeds this share. A rise of the loss must
# also exceed this many standard errors of the folds' differences, at two values in a row.
CLEAR_CHANGE, STANDARD_ERRORS = 0.01, 2
# A fall by less than this share of the loss is not worth more fits.
NEGLIGIBLE_FALL = 1e-4
# A search goes at least this factor beyond its best value.
LEAST_OVERSHOOT = 1.5
# How many features the penalty may be holding back at once, for all that a curve shows.
HELD_BACK = 10


def stopping_point(grid: Grid, scores: Floats, losses: Floats) -> int | None:
    """How many of the grid's values suffice, or None if the search must go on.

    The answer for the first k values depends on those alone, so not on how far a search has run.
    """
    losses = np.where(np.isnan(losses), np.inf, losses)
    means, places = losses.mean(axis=0), np.arange(losses.shape[1])
    best, window = _running_best(means), grid.steps_in(LEAST_OVERSHOOT)
    least = means[best]
    with np.errstate(invalid="ignore", over="ignore"):
        rises, negligible = means - least, NEGLIGIBLE_FALL * np.abs(least)
        errors = (losses - losses[:, best]).std(axis=0) / math.sqrt(max(len(losses) - 1, 1))
        is_up = (rises > CLEAR_CHANGE * np.abs(least)) & ~(rises <= STANDARD_ERRORS * errors)
        has_turned = is_up & np.append(False, is_up[:-1]) & (places - best >= window)
        is_level = least[np.maximum(places - window, 0)] - least <= negligible
        may_fall = HELD_BACK * abs(means[0]) * grid.held_back(len(places))
        is_over = has_turned | (is_level & (places >= grid.count - 1))
        is_over &= may_fall <= np.maximum(rises, negligible)
        # Another score, such as accuracy, may go on improving after the loss has turned.
        is_score_past = places - _running_best(-scores.mean(axis=0)) >= window
    is_over &= is_score_past | (places >= grid.count - 1) & ~has_turned
    return int(np.argmax(is_over)) + 1 if is_over.any() else None


def _running_best(losses: Floats) -> Indices:
    """For each place, where the least loss up to there was first reached."""
    is_record = np.append(True, losses[1:] < np.fmin.accumulate(losses)[:-1])
    return np.maximum.accumulate(np.arange(len(losses)) * is_record)


def choose(scores: Floats, rule: str = "best", losses: Floats | None = None) -> int:
    """The first value that is good enough. Any `losses` break ties for the best score."""
    means = scores.mean(axis=0)
    if np.isnan(means).all():
        raise ValueError(
            "Every mean test score is NaN. Use larger test folds or another scoring. Under relax, "
            "no refit may exist: add the blend 1."
        )
    best = int(np.nanargmax(means))
    if losses is not None:
        # Equal means may differ by the order of their sums.
        is_tied = means >= means[best] - VISIBLE * ROUNDING * abs(means[best])
        best = int(np.argmin(np.where(is_tied, losses.mean(axis=0), np.inf)))
    if rule == "best":
        return best
    if len(scores) == 1:
        raise ValueError("rule='1se' needs at least two folds, for a standard error.")
    slack = scores[:, best].std(ddof=1) / len(scores) ** 0.5
    return int(np.argmax(means >= means[best] - slack))


def warn_if_cut_short(name: str, values: Floats, means: Floats, cure: str) -> None:
    """Warn if the last value is the best, and a tenfold step would clearly raise the score."""
    is_scored = np.isfinite(means)
    values, first_places = np.unique(values[is_scored], return_index=True)
    order = np.argsort(first_places)
    values, means = values[order], means[is_scored][first_places[order]]
    if len(values) < 2 or values[-1] == 0 or np.argmax(means) < len(values) - 1:
        return
    decades = min(abs(math.log10(values[-2] / values[-1])), 1) if values[-2] else 1
    if means[-1] - means[-2] > CLEAR_CHANGE * decades * min(abs(means[-1]), np.ptp(means)):
        warnings.warn(
            f"The best {name}, {values[-1]:.3g}, is the least regularised that was tried, and the "
            f"score is still improving there, so a better model may lie beyond it. {cure}",
            stacklevel=4,
        )
