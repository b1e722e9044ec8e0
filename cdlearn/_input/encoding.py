"""From a frame with categories to a `CodedMatrix`, with one coefficient for each level."""

from __future__ import annotations

from collections import Counter
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from .._data.coded import CodedMatrix
from .._types import Data
from .frames import column_kinds, column_names, columns_of
from .levels import Levels, plain, read_numbers, times_error

# How many levels a message lists.
MOST_LISTED = 5


class Encoding(NamedTuple):
    """The columns of the frame that a model was fitted on. It is saved as a dict.

    Attributes
    ----------
    names : the columns' names, or "x0", "x1", ... if they are not strings.
    levels : for each column, None if it is numeric, and otherwise all its levels.
    drop_first : whether each first level has no coefficient.
    """

    names: list[str]
    levels: list[list | None]
    drop_first: bool

    @classmethod
    def of(
        cls, X: Data, found: dict[int, Levels], drop_first: bool, keeps_unused: bool
    ) -> Encoding:
        """Given the levels that were `found` in X."""
        labels = enumerate(column_names(X) or ())
        names = [str(name) if isinstance(name, str) else f"x{j}" for j, name in labels]
        levels = [
            found[j].in_order(keeps_unused) if j in found else None for j in range(len(names))
        ]
        encoding = cls(names, levels, drop_first)
        if not (counts := Counter(encoding.coef_names)):
            raise ValueError(
                "Each column of X has one level, so drop_first=True leaves no feature."
            )
        if counts[name := max(counts, key=counts.__getitem__)] > 1:
            raise ValueError(
                f"Two coefficients would be named {name!r}, since a level's is named "
                "'column_level'. Rename one of the columns, or the level."
            )
        return encoding

    @property
    def spans(self) -> list[range]:
        """The coefficients of each column."""
        widths = (1 if levels is None else len(levels) - self.drop_first for levels in self.levels)
        return [range(*ends) for ends in pairwise(accumulate(widths, initial=0))]

    @property
    def coef_names(self) -> list[str]:
        """As OneHotEncoder names its columns."""
        names = []
        for name, levels in zip(self.names, self.levels, strict=True):
            kept = None if levels is None else levels[self.drop_first :]
            names += [name] if kept is None else [f"{name}_{level}" for level in kept]
        return names

    def read(self, X: Data, ignores_unknown: bool, found: dict[int, Levels]) -> CodedMatrix:
        """A frame with these columns, some of whose levels may have been `found` already."""
        arrays, kinds = [], column_kinds(X)
        for j, (name, series) in enumerate(zip(column_names(X) or (), columns_of(X), strict=True)):
            if (levels := self.levels[j]) is None:
                _require_dense_numbers(kinds[j], name)
                arrays.append(read_numbers(series, name))
            else:
                given = found[j] if j in found else Levels.of(series, name)
                arrays.append(self._codes(given, levels, name, ignores_unknown))
        sizes = [None if each is None else len(each) - self.drop_first for each in self.levels]
        return CodedMatrix.of(arrays, sizes, int(self.drop_first))

    def _codes(self, given: Levels, levels: list, name: object, ignores_unknown: bool) -> Any:
        """Each row's level. One that is unknown has the code before the first coefficient's."""
        places = _places(given.values, levels)
        suspects = given.used() if -1 in places and not ignores_unknown else []
        if unknown := [plain(given.values[k]) for k in suspects if places[k] == -1]:
            raise ValueError(
                f"Column {name!r} of X has levels that the model has never seen: "
                f"{_listed(unknown)}. It knows {_listed(levels)}. Correct them, or set "
                "handle_unknown='ignore' to let them count as zero."
            )
        table = np.maximum(places, self.drop_first - 1)
        if given.codes.itemsize < 8 and np.array_equal(table, np.arange(len(table))):
            return given.codes
        return table.astype(np.min_scalar_type(-len(levels)))[given.codes]


def encoding_of(estimator: Any) -> Encoding | None:
    """None unless it was fitted on a frame with categories."""
    saved = getattr(estimator, "_encoding", None)
    return None if saved is None else Encoding(**saved)


def _places(values: list, levels: list) -> list[int]:
    """Where each value is among the levels, or -1.

    A number also matches its text, since the categories of polars can only be strings.
    """
    if values == levels:
        return list(range(len(levels)))
    by_value = {level: k for k, level in enumerate(levels)}
    by_text = {_text(level): k for k, level in enumerate(levels)}
    return [by_value.get(value, by_text.get(_text(value), -1)) for value in map(plain, values)]


def _text(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def _listed(levels: list) -> str:
    rest = f" and {len(levels) - MOST_LISTED} more" if len(levels) > MOST_LISTED else ""
    return ", ".join(map(repr, levels[:MOST_LISTED])) + rest


def _require_dense_numbers(kind: str, name: object) -> None:
    if kind == "time":
        raise times_error(f"Column {name!r} of X")
    if kind == "sparse":
        raise ValueError(
            f"Column {name!r} of X is sparse, and beside categories it would be made dense. Do "
            "that yourself, by .sparse.to_dense(), or encode the categories by OneHotEncoder."
        )
