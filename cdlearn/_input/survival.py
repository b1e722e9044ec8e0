"""The times and events of survival data."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import EPSILON, Data, Floats
from .containers import is_dask
from .frames import column_names
from .parameters import check_weights
from .per_row import read_columns

OUTCOME = np.dtype([("event", bool), ("time", np.float64)])
INTERVAL = np.dtype([("event", bool), ("start", np.float64), ("time", np.float64)])
FORMS = (
    "y must be a structured array (event, time), two columns (time, event), "
    "or three (start, stop, event)"
)
# Times are tied if they differ by this share or less. It is the tolerance of R's coxph.
TIED = EPSILON**0.5


def read_outcomes(y: Data, n_samples: int) -> tuple[Any, bool]:
    """y as an array of `OUTCOME` or `INTERVAL`, and whether its times were durations.

    Durations become days. An interval's "time" is its stop.
    """
    *times, events = _times_and_events(y)
    if len(events) != n_samples:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_samples} and {len(events)}."
        )
    outcomes = np.empty(n_samples, OUTCOME if len(times) == 1 else INTERVAL)
    outcomes["event"] = events = check_weights(events, "The event in y", n_samples, "sample")
    if (is_neither := events != outcomes["event"]).any():
        row = int(np.argmax(is_neither))
        raise ValueError(
            f"{FORMS}, whose event is 0 or 1; row {row} has {events[row]:g}. "
            "For other codes, pass a comparison such as status == 2."
        )
    if len(times) == 2:
        outcomes["start"], outcomes["time"] = _read_intervals(*times)
    else:
        outcomes["time"] = numbers = _with_ties_restored(_as_numbers(times[0], "The time in y"))
        if (earliest := numbers.min()) < 0:
            raise ValueError(f"The time in y must not be negative; got {earliest}.")
    return outcomes, times[-1].dtype.kind == "m"


def _times_and_events(y: Data) -> list[Any]:
    """The columns of times in their order, and then the events."""
    if is_dask(y):
        raise ValueError("y is a Dask collection. Call compute() on it.")
    columns, fields = read_columns(y, "y"), getattr(getattr(y, "dtype", None), "names", None)
    if len(columns) not in (2, 3) or columns[0].ndim != 1:
        found = f"the fields {fields}" if fields else f"{len(columns)} of shape {columns[0].shape}"
        raise ValueError(f"{FORMS}; got {found}.")
    is_named = bool(fields or column_names(y))
    usual = 0 if fields and len(columns) == 2 else len(columns) - 1

    def likeness_to_events(j: int) -> tuple[bool, ...]:
        values = columns[j]
        is_binary = is_named and values.dtype.kind in "iuf" and np.isin(values, (0, 1)).all()
        # Starts are often all zero, and events are not.
        return values.dtype == bool, bool(is_binary), j == usual, bool(is_binary and values.any())

    events = columns.pop(max(range(len(columns)), key=likeness_to_events))
    return [*columns, events]


def _read_intervals(starts: Any, stops: Any) -> tuple[Floats, Floats]:
    both = np.append(_as_numbers(starts, "The start in y"), _as_numbers(stops, "The stop in y"))
    if (starts.dtype.kind == "m") != (stops.dtype.kind == "m") and both[: len(starts)].any():
        raise ValueError("The start and the stop in y must both be durations, or both numbers.")
    starts, stops = np.split(_with_ties_restored(both), 2)
    if (is_empty := starts >= stops).any():
        row = int(np.argmax(is_empty))
        raise ValueError(
            f"Each start in y must be before its stop, by more than rounding; row {row} has "
            f"({starts[row]:g}, {stops[row]:g}], and {is_empty.sum()} in all are never at risk. "
            "Give the start first, and drop such rows or lengthen them."
        )
    return starts, stops


def read_times(times: Data, may_be_durations: bool) -> Floats:
    """The times at which to read a curve."""
    values, *others = read_columns(times, "times")
    if others or values.size == 0:
        raise ValueError("times must be one time or a vector of them, and not empty.")
    if values.dtype.kind == "m" and not may_be_durations:
        raise ValueError(
            "times holds durations, but the model was fitted on numbers, whose unit it does not "
            "know. Give numbers in that unit."
        )
    return _as_numbers(np.atleast_1d(values), "times")


def _as_numbers(times: Any, name: str) -> Floats:
    if times.dtype.kind == "M":
        raise ValueError(f"{name} holds dates. Subtract each row's start, to get durations.")
    if times.dtype.kind == "m":
        # Months and years have no fixed length. In seconds, NumPy gives them their mean one.
        is_calendar = np.datetime_data(times.dtype)[0] in ("M", "Y")
        times = (times.astype("m8[s]") if is_calendar else times) / np.timedelta64(1, "D")
    return check_weights(times, name, len(times), "sample", is_signed=True)


def tie_width(times: Floats, span: float) -> Floats:
    """How far rounding may have moved each time, among times that cover this `span`.

    The span keeps apart times that are counted from a distant origin, as timestamps are.
    """
    sizes = np.abs(times)
    return TIED * np.minimum(sizes, span) + 16 * EPSILON * sizes


def _with_ties_restored(times: Floats) -> Floats:
    """Each run of times that only rounding parts, such as 0.3 and 0.1 + 0.2, takes its first."""
    ordered = np.sort(times)
    gaps = ordered[1:] - ordered[:-1]
    if ordered[0] > 0 and not gaps[gaps <= 2 * TIED * ordered[1:]].any():
        return times
    distinct, places = np.unique(times, return_inverse=True)
    if distinct[0] <= 0:
        # Zero has no size to measure its rounding by.
        distinct[np.abs(distinct) <= TIED * np.sort(np.abs(distinct))[len(distinct) // 2]] = 0
    is_first = np.diff(distinct, prepend=-np.inf) > tie_width(distinct, distinct[-1] - distinct[0])
    return distinct[is_first][np.cumsum(is_first) - 1][places]
