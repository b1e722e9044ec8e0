"""Which columns of a frame are categorical, and what their levels are.

A categorical type settles it. Text is harder: one bad cell makes text of a file's column of
numbers, and a fit with a level for each number would be wrong with no sign of it.
"""

from __future__ import annotations

import re
import unicodedata
from datetime import date, time, timedelta
from typing import Any, NamedTuple

import numpy as np

from .._data.coded import count_levels
from .._types import Data
from .frames import column_kinds, column_names, columns_of, factorize

WHOLE_NUMBER = re.compile(r"\s*[-+]?\d+\s*")
# What float() reads, but for "18_25", which it would take for 1825.
NUMBER = re.compile(r"\s*[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)\s*", re.IGNORECASE)
# As people write them: "1,234", "3,5", "1 234", "12%", "$5", "(7)", "<0.1", "3.5 EUR", "1,2E+05".
WRITTEN_NUMBER = re.compile(r"\W*\d[\d\s.,'\u2019]*([eE][-+]?\d+|[A-Z]{3})?\W*")
STARTS_WITH_NUMBER = re.compile(r"\W*([A-Z]{3} )?\d")
# What files have in place of a number.
PLACEHOLDER = re.compile(r"\W*(n/?a|n\.a|nan|null|none|missing|unknown)?\W*|#.*[!?]", re.IGNORECASE)
# Text with more than a few levels needs two rows for each; with many levels, it needs ten.
FEW_LEVELS, MANY_LEVELS, ROWS_FOR_EACH_OF_MANY = 20, 100, 10
AS_CATEGORY = "If its values are levels, cast it to a categorical type."


class Levels(NamedTuple):
    """A column as `values[codes]`. Values that are `declared` have an order, and may be unused."""

    values: list
    codes: Any
    declared: bool

    @classmethod
    def of(cls, series: Any, name: object) -> Levels:
        if series.null_count():
            raise missing_value(name, series.is_null().to_numpy())
        try:
            values, codes, declared = factorize(series)
        except TypeError as error:
            raise ValueError(
                f"Column {name!r} of X holds neither numbers nor levels: {error}."
            ) from error
        if gaps := [k for k, value in enumerate(values) if value is None or value != value]:
            raise missing_value(name, np.isin(codes, gaps))
        return cls(values, codes, declared)

    def used(self) -> list[int]:
        """The places of the values that some row has."""
        return np.flatnonzero(count_levels(self.codes, len(self.values))).tolist()

    def in_order(self, keeps_unused: bool) -> list:
        """The levels of a model, as plain values."""
        values = self.values
        if not (self.declared and keeps_unused):
            values = [values[k] for k in self.used()]
        return list(dict.fromkeys(map(plain, values if self.declared else sorted(values))))


def plain(value: Any) -> Any:
    """A level as it is saved. Any but a number or a string, such as an interval, is its text."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if type(value) in (str, int, float, bool) else str(value)


def missing_value(name: object, is_missing: Any, what: str = "NaN or null") -> ValueError:
    return ValueError(
        f"Input X contains {what}, a missing value, in column {name!r}: in {is_missing.sum()} of "
        f"its rows, first at position {is_missing.argmax()}. Drop those rows, or fill them in, as "
        "by SimpleImputer. Among categories, 'missing' can be a level of its own."
    )


def times_error(name: str) -> ValueError:
    """Cast to floats, times would count whichever unit they happen to be stored in."""
    return ValueError(
        f"{name} holds dates or durations. Convert them to real numbers in a unit of your "
        "choice, as by (dates - start) / numpy.timedelta64(1, 'D')."
    )


def find_levels(X: Data) -> dict[int, Levels]:
    """Of each categorical column of X, by its place."""
    kinds = column_kinds(X)
    if "category" not in kinds and "text" not in kinds:
        return {}
    found = {}
    for j, (name, series) in enumerate(zip(column_names(X) or (), columns_of(X), strict=True)):
        if kinds[j] in ("category", "text"):
            levels = Levels.of(series, name)
            if kinds[j] == "category" or _is_categorical(levels, name):
                found[j] = levels
    return found


def refuse_categories(X: Data, reason: str) -> None:
    """Levels that look like numbers would be converted, and fitted with one slope."""
    for j in find_levels(X):
        raise ValueError(
            f"Column {(column_names(X) or ())[j]!r} of X holds categories, {reason}. Encode it "
            "first, as by OneHotEncoder."
        )


def _is_categorical(levels: Levels, name: object) -> bool:
    """Whether text or objects are levels rather than numbers. An error where it is unclear."""
    values, column = levels.values, f"Column {name!r} of X"
    texts = [value for value in values if isinstance(value, str)]
    if not texts:
        if any(isinstance(value, date | time | timedelta) for value in values):
            raise times_error(column)
        return False
    if blanks := [k for k, v in enumerate(values) if isinstance(v, str) and not v.strip()]:
        raise missing_value(name, np.isin(levels.codes, blanks), "blank text")
    if len(texts) == len(values) and all(map(WHOLE_NUMBER.fullmatch, texts)):
        raise ValueError(
            f"{column} holds whole numbers as text, such as {texts[0]!r}. If they are quantities, "
            f"cast it to float. {AS_CATEGORY}"
        )
    if not (others := [text for text in texts if not NUMBER.fullmatch(text)]):
        return False
    words = [text for text in others if not WRITTEN_NUMBER.fullmatch(text)]
    n_numbers = len(values) - len(words)
    n_words = sum(not PLACEHOLDER.fullmatch(word) for word in words)
    if len(texts) < len(values) or n_numbers >= max(n_words, 1):
        raise ValueError(
            f"{column} has numbers, but also text that is no plain number, such as {others[0]!r}. "
            "If it is a quantity, correct such cells, or tell the file's reader its decimal mark, "
            f"thousands separator and marks for missing values. {AS_CATEGORY}"
        )
    _refuse_unlikely_levels(texts, len(levels.codes), column)
    return True


def _refuse_unlikely_levels(texts: list[str], n_rows: int, column: str) -> None:
    n_levels = len(texts)
    counted = f"{column} has {n_levels} different texts in {n_rows} rows, such as {texts[0]!r}"
    if (
        n_levels > FEW_LEVELS
        and sum(map(bool, map(STARTS_WITH_NUMBER.match, texts))) > n_levels / 2
    ):
        raise ValueError(
            f"{counted}, which look like dates or numbers with units. If so, convert them to real "
            f"numbers. {AS_CATEGORY}"
        )
    if n_levels > max(FEW_LEVELS, min(n_rows / 2, MANY_LEVELS), n_rows / ROWS_FOR_EACH_OF_MANY):
        raise ValueError(
            f"{counted}. If it is an identifier, drop it; if it is free text, vectorise it, as by "
            f"TfidfVectorizer. {AS_CATEGORY}"
        )
    seen: dict[str, str] = {}
    for text in texts:
        if (twin := seen.setdefault(_spelling(text), text)) != text:
            raise ValueError(
                f"{column} has both {twin!a} and {text!a}. Spell them alike or, if those are two "
                "levels, cast it to a categorical type."
            )


def _spelling(text: str) -> str:
    """Without what typing varies. Case matters in short codes, such as the genotypes Aa and aa."""
    text = " ".join(unicodedata.normalize("NFKC", text).split()).rstrip(".")
    return text.casefold() if len(text) > 2 else text


def read_numbers(series: Any, name: object) -> Any:
    """A column of quantities as finite float64 values, or an error that names it."""
    if series.null_count():
        raise missing_value(name, series.is_null().to_numpy())
    try:
        if np.iscomplexobj(numbers := np.asarray(series.to_native())):
            raise TypeError("Complex data not supported")
        numbers = numbers.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Column {name!r} of X must hold real numbers, but: {error}. Correct such cells. If it "
            "holds categories, give it a categorical type, in fit too."
        ) from error
    if not np.isfinite(numbers).all():
        if np.isnan(numbers).any():
            raise missing_value(name, np.isnan(numbers))
        raise ValueError(f"Input X contains infinity, in column {name!r}. Drop or cap such values.")
    return numbers


def name_bad_column(X: Data) -> None:
    """If X is a frame with a cell that is no finite number, raise an error that says where."""
    if names := column_names(X):
        for name, series in zip(names, columns_of(X), strict=True):
            read_numbers(series, name)
