"""Settings with an entry for each feature or group: by position, or by name in a dict or Series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import LARGEST, Data, Floats, Indices
from .containers import as_array
from .frames import column, column_names
from .per_row import has_missing, narrowed, read_row_labels

Names = Sequence | None
# How many names a message lists.
MOST_LISTED = 10


class Groups(NamedTuple):
    """Each column's group as a number, and each group's label."""

    codes: Indices
    names: Names


def feature_names(estimator: Any, data: Any) -> Names:
    """Those of X's columns. scikit-learn notes them only if they are strings."""
    names = getattr(data, "column_names", None) or getattr(estimator, "feature_names_in_", None)
    return names.tolist() if isinstance(names, np.ndarray) else names


def because_of(features: Sequence[int], names: Names) -> str:
    """The end of a sentence that blames these features, of which it lists a few. Or nothing."""
    if len(features) == 0:
        return ""
    listed = [f"feature {j}" if names is None else repr(names[j]) for j in features]
    if len(listed) > MOST_LISTED:
        listed[MOST_LISTED - 1 :] = [f"{len(listed) - MOST_LISTED + 1} others"]
    *first, last = listed
    return f" because of {', '.join(first)}{' and ' * bool(first)}{last}"


def as_mapping(values: Data, name: str) -> Mapping | None:
    """A dict or a pandas Series, which may be a frame's only column, as a mapping. Else None."""
    if isinstance(values, Mapping):
        return values
    if not hasattr(values, "iloc") or values.shape[1:] not in ((), (1,)):
        return None
    if values.index.has_duplicates:
        raise ValueError(f"{name} has {values.index[values.index.duplicated()][0]!r} twice.")
    return dict(zip(values.index, values.to_numpy().ravel(), strict=True))


def by_name(values: Data, name: str, names: Names, item: str = "feature") -> Mapping | None:
    """The setting as a mapping whose keys are all among `names`, or None if it goes by position.

    A Series does if there are no names, or if it has pandas' default index and that is not them.
    """
    is_series = hasattr(values, "iloc")
    if values is None or (is_series and names is None):
        return None
    if (given := as_mapping(values, name)) is None:
        return None
    if names is None:
        raise ValueError(
            f"{name} is given by name, but X has no column names. Pass a data frame as X (in a "
            f"Pipeline, call set_output(transform='pandas')), or an array as {name}."
        )
    known = set(names)
    if not (unknown := [key for key in given if key not in known]):
        return given
    if is_series and list(given) == list(range(len(given))):
        return None
    raise ValueError(
        f"{name} has the unknown name {unknown[0]!r}. The {item}s are {list(names[:10])}"
        f"{' and others' * (len(names) > 10)}. To give it by position, pass an array."
    )


def in_order(values: Data, name: str, names: Names, default: Any, item: str = "feature") -> Data:
    """The setting by position. Names left out take the `default`, or their entry of it, if any."""
    if (given := by_name(values, name, names, item)) is None or names is None:
        return values
    if default is None and (missing := [key for key in names if key not in given]):
        raise ValueError(f"{name} lacks the {item} {missing[0]!r}.")
    defaults = np.broadcast_to(default, len(names)).tolist()
    return [given.get(key, usual) for key, usual in zip(names, defaults, strict=True)]


def aligned_columns(matrix: Any, labels: list | None, name: str, names: Names) -> Any:
    """A matrix whose columns have `labels`, in the order of `names`. Those left out are zero.

    As with a Series, pandas' default labels go by position.
    """
    if labels is None or names is None:
        return matrix
    if labels == list(range(len(labels))) and not set(labels) <= set(names):
        return matrix
    if len(set(labels)) < len(labels):
        raise ValueError(f"{name} has a name twice.")
    places = in_order({label: j for j, label in enumerate(labels)}, name, names, -1)
    return np.c_[matrix, np.zeros(len(matrix))][:, places]


def read_groups(groups: Data, n_features: int, names: Names = None) -> Groups:
    """Groups follow their sorted labels. Columns left out of a dict follow, each on its own."""
    if groups is None:
        return Groups(np.arange(n_features, dtype=np.intp), names)
    if (given := by_name(groups, "groups", names)) is None or names is None:
        return _sorted_groups(groups, n_features)
    labels = [given[key] for key in names if key in given]
    is_listed = np.array([key in given for key in names])
    codes = np.empty(n_features, dtype=np.intp)
    codes[is_listed], distinct = _sorted_groups(labels, len(labels))
    alone = [key for key in names if key not in given]
    codes[~is_listed] = len(distinct or ()) + np.arange(len(alone))
    return Groups(codes, [*(distinct or ()), *alone])


def _sorted_groups(groups: Data, size: int) -> Groups:
    labels = read_row_labels(groups, "groups", size, "column of X")
    distinct, codes = np.unique(labels, return_inverse=True)
    return Groups(codes, distinct.tolist())


def read_limits(limits: Data, name: str, n_features: int, infinity: float) -> Floats:
    """One side of a box, from one number or one for each feature. None stands for `infinity`."""
    given = as_array(limits, name)
    if given.dtype == object:
        numbers = [infinity if limit is None else limit for limit in given.flat]
        given = narrowed(np.array(numbers, dtype=object).reshape(given.shape))
    if has_missing(given):
        raise ValueError(f"{name} contains NaN. For no limit, give None or an infinity.")
    if given.dtype.kind not in "iuf" or given.shape not in ((), (n_features,), (n_features, 1)):
        raise ValueError(
            f"{name} must be real numbers: one, or one entry for each feature, {n_features}; got "
            f"shape {given.shape} and type {given.dtype}."
        )
    return np.full(n_features, given.ravel(), dtype=np.float64)


def _sides(bounds: Any, names: Names) -> Any:
    """The lower limits and the upper ones."""
    if column_names(bounds) is not None:
        return [column(bounds, j) for j in range(bounds.shape[1])]
    is_pair = hasattr(bounds, "iloc") and all(map(np.isscalar, bounds))
    if is_pair and not any(isinstance(key, str) and key in bounds.index for key in names or ()):
        return bounds
    if (pairs := by_name(bounds, "bounds", names)) is None:
        return bounds
    pairs = {key: (None, None) if pair is None else pair for key, pair in pairs.items()}
    lower = {key: limit for key, (limit, _) in pairs.items()}
    return lower, {key: limit for key, (_, limit) in pairs.items()}


def read_bounds(bounds: Any, n_features: int, names: Names) -> tuple[Floats, Floats]:
    """Each feature's lower and upper limit, from a pair or from a pair for each name."""
    try:
        below, above = _sides(bounds, names)
        lower, upper = (
            read_limits(in_order(side, "bounds", names, infinity), "bounds", n_features, infinity)
            for side, infinity in ((below, -np.inf), (above, np.inf))
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be (lower, upper), or such a pair for each name in a dict: {error}"
        ) from error
    if not (is_valid := (lower <= upper) & (lower < LARGEST) & (upper > -LARGEST)).all():
        j = int(np.argmin(is_valid))
        feature = j if names is None else names[j]
        raise ValueError(
            f"bounds leave feature {feature!r} no usable value: ({lower[j]}, {upper[j]})."
        )
    return lower, upper
