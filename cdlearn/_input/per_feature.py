"""Settings with an entry for each feature or group: by position, or by name in a dict or Series."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np

from .._types import LARGEST, Data, Floats, Indices
from .containers import as_array
from .encoding import Encoding, encoding_of
from .frames import column, column_names, is_pandas
from .per_row import has_missing, narrowed, read_row_labels

Names = Sequence | None
# How many names a message lists.
MOST_LISTED = 10


class LevelNames(list):
    """Names of coefficients or of groups, some of which are those of levels.

    Attributes
    ----------
    columns : for the name of each level, that of its column.
    dropped : for the name of each level that `drop_first` leaves out, likewise.
    """

    def __init__(self, names: Iterable, columns: dict[str, str], dropped: dict[str, str]) -> None:
        super().__init__(names)
        self.columns, self.dropped = columns, dropped

    @classmethod
    def of(cls, encoding: Encoding) -> LevelNames:
        names = cls(encoding.coef_names, {}, {})
        for name, levels, span in zip(encoding.names, encoding.levels, encoding.spans, strict=True):
            if levels is not None:
                names.columns |= {names[j]: name for j in span}
                if encoding.drop_first:
                    names.dropped[f"{name}_{levels[0]}"] = name
        return names

    def described(self, moving: list[str]) -> list[str]:
        """Names for coefficients that move, for a message.

        A dropped level cannot move, so the others do. The fewer that stay are then named instead.
        """
        phrases, counts = [], Counter(self.columns.get(key) for key in moving)
        sizes, is_moving = Counter(self.columns.values()), set(moving).__contains__
        for first, name in self.dropped.items():
            if 2 * counts[name] > sizes[name] + 1:
                own = [key for key in self if self.columns.get(key) == name]
                staying = [first, *filterfalse(is_moving, own)]
                phrases += [f"{key!r} (against the rest of {name!r})" for key in staying]
                moving = [key for key in moving if self.columns.get(key) != name]
        return [*phrases, *map(repr, moving)]

    def spread(self, given: Mapping, name: str) -> Mapping:
        """A setting with each column's entry given to those of its levels that have none."""
        known, columns = set(self), {*self.columns.values(), *self.dropped.values()}
        for key in given:
            if key in known and key in columns:
                raise ValueError(f"{name} has {key!r}, which names a column and something else.")
            if key in self.dropped and key not in known:
                raise ValueError(
                    f"{name} has {key!r}, a first level, which has no coefficient under "
                    "drop_first=True. The column's other levels are measured from it."
                )
        covered = {level: given[key] for level, key in self.columns.items() if key in given}
        return covered | {key: entry for key, entry in given.items() if key not in columns}


class Groups(NamedTuple):
    """Each column's group as a number, and each group's label."""

    codes: Indices
    names: Names


def feature_names(estimator: Any, data: Any) -> list | None:
    """One for each coefficient. scikit-learn notes X's columns only if their names are strings."""
    if not getattr(data, "column_names", None) and (encoding := encoding_of(estimator)):
        return LevelNames.of(encoding)
    names = getattr(data, "column_names", None) or getattr(estimator, "feature_names_in_", None)
    return names.tolist() if isinstance(names, np.ndarray) else names


def because_of(features: Sequence[int], names: Names) -> str:
    """The end of a sentence that blames these features, of which it lists a few. Or nothing."""
    if len(features) == 0:
        return ""
    listed = [f"feature {j}" if names is None else repr(names[j]) for j in features]
    if isinstance(names, LevelNames):
        listed = names.described([names[j] for j in features])
    if len(listed) > MOST_LISTED:
        listed[MOST_LISTED - 1 :] = [f"{len(listed) - MOST_LISTED + 1} others"]
    *first, last = listed
    return f" because of {', '.join(first)}{' and ' * bool(first)}{last}"


def as_mapping(values: Data, name: str) -> Mapping | None:
    """A dict or a pandas Series, which may be a frame's only column, as a mapping. Else None."""
    if isinstance(values, Mapping):
        return values
    if not is_pandas(values) or values.shape[1:] not in ((), (1,)):
        return None
    if values.index.has_duplicates:
        raise ValueError(f"{name} has {values.index[values.index.duplicated()][0]!r} twice.")
    return dict(zip(values.index, values.to_numpy().ravel(), strict=True))


def by_name(values: Data, name: str, names: Names, item: str = "feature") -> Mapping | None:
    """The setting as a mapping whose keys are all among `names`, or None if it goes by position.

    A Series does if there are no names, or if it has pandas' default index and that is not them.
    """
    is_series = is_pandas(values)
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
    spread = names.spread(given, name) if isinstance(names, LevelNames) else given
    if not (unknown := [key for key in spread if key not in known]):
        return spread
    if is_series and list(given) == list(range(len(given))):
        return None
    raise ValueError(
        f"{name} has the unknown name {unknown[0]!r}. The {item}s are "
        f"{list(names[:MOST_LISTED])}{' and others' * (len(names) > MOST_LISTED)}. To give it by "
        "position, pass an array."
    )


def require_length(length: int, name: str, names: Names, parts: str = "entries") -> None:
    """Where X has levels, a count of its columns is the likely mistake."""
    if isinstance(names, LevelNames) and names.columns and length != len(names):
        raise ValueError(
            f"{name} has {length} {parts}, but needs {len(names)}, since each level of a "
            f"categorical column counts: {list(names[:MOST_LISTED])}"
            f"{' and others' * (len(names) > MOST_LISTED)}. A fit lists its coefficients in "
            "coef_names_."
        )


def _positional(values: Data, name: str, names: Names) -> Data:
    if isinstance(names, LevelNames) and len(shape := np.asarray(values, dtype=object).shape) == 1:
        require_length(shape[0], name, names)
    return values


def in_order(values: Data, name: str, names: Names, default: Any, item: str = "feature") -> Data:
    """The setting by position. Names left out take the `default`, or their entry of it, if any."""
    if (given := by_name(values, name, names, item)) is None or names is None:
        return _positional(values, name, names)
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
    """Groups follow their sorted labels. Features left out of a dict follow, each on its own.

    Those of "columns" are in the order of X.
    """
    if groups is None:
        return Groups(np.arange(n_features, dtype=np.intp), names)
    if isinstance(groups, str):
        return _column_groups(groups, n_features, names)
    if (given := by_name(groups, "groups", names)) is None or names is None:
        return _sorted_groups(_positional(groups, "groups", names), n_features)
    labels = [given[key] for key in names if key in given]
    is_listed = np.array([key in given for key in names])
    codes = np.empty(n_features, dtype=np.intp)
    codes[is_listed], distinct = _sorted_groups(labels, len(labels))
    alone = [key for key in names if key not in given]
    codes[~is_listed] = len(distinct or ()) + np.arange(len(alone))
    labels = [*(distinct or ()), *alone]
    if isinstance(names, LevelNames):
        # A group may be labelled as a column is. Its label then means the group.
        taken, columns = set(distinct or ()), names.columns
        free = {key: columns[key] for key in alone if key in columns and columns[key] not in taken}
        labels = LevelNames(labels, free, {})
    return Groups(codes, labels)


def _column_groups(groups: str, n_features: int, names: Names) -> Groups:
    if groups != "columns":
        raise ValueError(f"groups must be 'columns', an array of labels or a dict; got {groups!r}.")
    if not isinstance(names, LevelNames):
        return read_groups(None, n_features, names)
    places: dict[str, int] = {}
    codes = [places.setdefault(names.columns.get(key, key), len(places)) for key in names]
    return Groups(np.array(codes, dtype=np.intp), list(places))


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
    is_pair = is_pandas(bounds) and all(map(np.isscalar, bounds))
    keys = [*(names or ()), *(names.columns.values() if isinstance(names, LevelNames) else ())]
    if is_pair and not any(isinstance(key, str) and key in bounds.index for key in keys):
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
