"""What a text vectoriser would give in each fold, from one pass over the text.

A document's counts do not depend on the other documents. Only the choice of words and their idf
weights are learnt, and those come from the fold's training rows alone.
"""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer, TfidfVectorizer

from .._types import Data, Indices

NO_LIMITS = {"min_df": 1, "max_df": 1.0, "max_features": None}


def is_vectoriser(step: Any) -> bool:
    """Not a subclass, which might learn anything from its documents."""
    return type(step) in (CountVectorizer, TfidfVectorizer)


def _shared_parameters(vectoriser: Any, other: Any) -> dict[str, Any]:
    return {name: getattr(vectoriser, name) for name in other.get_params()}


def count_words(vectoriser: Any, documents: Data) -> Any:
    """The counts of all the words that the vectoriser could keep, in its order."""
    parameters = _shared_parameters(vectoriser, CountVectorizer())
    return CountVectorizer(**parameters | NO_LIMITS).fit_transform(documents)


def vectorise(vectoriser: Any, counts: Any, train: Indices, test: Indices) -> tuple[Any, Any]:
    """The training and the test rows, as after a fit to the training documents."""
    parts = counts[train], counts[test]
    if vectoriser.vocabulary is None:
        words = _vocabulary(vectoriser, parts[0])
        parts = parts[0][:, words], parts[1][:, words]
    if not isinstance(vectoriser, TfidfVectorizer):
        return parts
    weighting = TfidfTransformer(**_shared_parameters(vectoriser, TfidfTransformer())).fit(parts[0])
    return weighting.transform(parts[0], copy=False), weighting.transform(parts[1], copy=False)


def _vocabulary(vectoriser: Any, counts: Any) -> Indices:
    """The columns that `min_df`, `max_df` and `max_features` keep."""
    least, most = (
        limit * (1 if isinstance(limit, Integral) else counts.shape[0])
        for limit in (vectoriser.min_df, vectoriser.max_df)
    )
    n_documents = np.bincount(counts.indices, minlength=counts.shape[1])
    words = np.flatnonzero((n_documents >= max(least, 1)) & (n_documents <= most))
    if len(words) == 0:
        raise ValueError("No word of the training rows is kept. Lower min_df, or raise max_df.")
    if vectoriser.max_features is None:
        return words
    totals = np.asarray(counts.sum(axis=0)).ravel()[words]
    return np.sort(words[np.argsort(-totals)[: vectoriser.max_features]])
