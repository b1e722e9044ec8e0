"""The times, events and strata of survival data."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import Data
from .containers import as_array, as_floats, is_dask
from .parameters import check_weights

OUTCOME = np.dtype([("event", bool), ("time", np.float64)])
FORMS = "y must be a structured array (event, time), or two columns (time, event)"


def read_outcomes(estimator: Any, y: Data, n_samples: int) -> Any:
    """y as an array of `OUTCOME`."""
    if is_dask(y):
        raise ValueError("y is a Dask collection. Call compute() on it.")
    if (fields := getattr(getattr(y, "dtype", None), "names", None)) is not None:
        if len(fields) != 2:
            raise ValueError(f"{FORMS}; got the fields {fields}.")
        # A Boolean field is the event wherever it stands.
        events, times = sorted((y[field] for field in fields), key=lambda a: a.dtype != bool)
    else:
        columns = as_array(as_floats(y, "y", estimator, ensure_2d=False), "y")
        if columns.shape[1:] != (2,):
            raise ValueError(f"{FORMS}; got shape {columns.shape}.")
        times, events = columns.T
    if len(y) != n_samples:
        raise ValueError(f"X and y have inconsistent numbers of samples: {n_samples} and {len(y)}.")
    outcomes = np.empty(n_samples, OUTCOME)
    outcomes["time"] = check_weights(times, "The time in y", n_samples, "sample")
    outcomes["event"] = events = check_weights(events, "The event in y", n_samples, "sample")
    if (is_neither := events != outcomes["event"]).any():
        row = int(np.argmax(is_neither))
        raise ValueError(f"{FORMS}, whose event is 0 or 1; row {row} has {events[row]:g}.")
    return outcomes


def read_strata(strata: Data, n_samples: int) -> Any:
    """One label for each row, all of which can be sorted."""
    if is_dask(strata):
        raise ValueError("strata is a Dask collection. Call compute() on it.")
    if (labels := as_array(strata, "strata")).shape != (n_samples,):
        raise ValueError(
            f"strata must have one label for each sample, shape ({n_samples},); "
            f"got shape {labels.shape}."
        )
    try:
        distinct = np.unique(labels)
        is_sound = all(label is not None and label == label for label in distinct)
    except TypeError:
        is_sound = False
    if not is_sound:
        raise ValueError("strata has missing labels, or labels of kinds that cannot be compared.")
    return labels
