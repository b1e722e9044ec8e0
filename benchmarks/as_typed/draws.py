"""Random problems, of the sizes and in the containers that users have."""

import zlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import OneHotEncoder

from benchmarks.as_typed.models import MODELS, Shape

DENSE, SPARSE = ("array", "frame", "float32"), ("text", "one-hot")
COLUMNS = ("independent", "correlated", "unscaled")
MOST_OPERATIONS, MOST_ENTRIES = 1e9, 2e7
ROWS_PER_CLASS = 20


class Draw(NamedTuple):
    """A problem for one class."""

    title: str
    X: Any
    y: Any


def _between(rng: np.random.Generator, low: float, high: float) -> int:
    return round(low * (high / low) ** rng.random())


def _shape(rng: np.random.Generator, target: str, kind: str) -> Shape:
    n_rows, n_outputs = _between(rng, 200, 200_000), 1
    if kind in DENSE:
        n_columns = row_length = _between(rng, 5, 5000)
    else:
        n_columns = _between(rng, 100, 100_000)
        row_length = _between(rng, 10, 90) if kind == "text" else _between(rng, 3, 20)
        if kind == "one-hot":  # an encoder makes no column for a level that it never saw
            n_columns = min(n_columns, n_rows)
    if target == "tasks":
        n_outputs = _between(rng, 2, 20)
    elif target == "classes":
        n_outputs = 2 if rng.random() < 0.5 else _between(rng, 3, 100)
        n_outputs = min(n_outputs, n_rows // ROWS_PER_CLASS)
    return Shape(n_rows, n_columns, row_length, n_outputs)


def _sparse(rng: np.random.Generator, kind: str, shape: Shape) -> Any:
    n_rows, n_columns, row_length, _ = shape
    uniform = rng.random((n_rows, row_length))
    if kind == "one-hot":
        n_levels = 2 + n_columns * rng.dirichlet(np.full(row_length, 0.3))
        return sparse.csr_matrix(OneHotEncoder().fit_transform((n_levels * uniform**2).astype(int)))
    words = rng.permutation(n_columns)[((n_columns + 1) ** uniform).astype(int) - 1]  # Zipf's law
    places = np.repeat(np.arange(n_rows), row_length), words.ravel()
    counts = sparse.csr_matrix((np.ones(words.size), places), shape=(n_rows, n_columns))
    return TfidfTransformer(sublinear_tf=True).fit_transform(counts)


def _target(rng: np.random.Generator, target: str, X: Any, n_outputs: int) -> Any:
    """Return a noisy response to some of the columns."""
    coef = rng.standard_normal((X.shape[1], n_outputs))
    coef[rng.permutation(len(coef))[max(3, len(coef) // _between(rng, 2, 30)) :]] = 0
    scores = X @ coef
    scores = (scores - scores.mean(axis=0)) / scores.std(axis=0)
    if target == "counts":
        return rng.poisson(np.exp(scores[:, 0].clip(-5, 5) / 2)).astype(float)
    if target == "positive":
        return rng.gamma(2, np.exp(scores[:, 0].clip(-5, 5) / 2))
    scores += 0.5 * rng.standard_normal(scores.shape)
    if target == "classes":
        labels = scores.argmax(axis=1)
        labels[: 5 * n_outputs] = np.arange(5 * n_outputs) % n_outputs  # each is in each fold
        return labels
    # In units of its own, since the default alpha of 1 would empty every model of a standard y.
    scores = _between(rng, 2, 200) * (scores + rng.standard_normal())
    return scores if target == "tasks" else scores[:, 0]


def draw(name: str, seed: int, index: int, cap: float = 1.0) -> Draw:
    """Return a class's problem of this index. `cap` scales the limits on its size.

    A class's draws take the kinds of X in turn. The sizes are log-uniform, and are drawn again
    until they are within the limits.
    """
    model, key = MODELS[name], [seed, zlib.crc32(name.encode())]
    kinds = np.random.default_rng(key).permutation(DENSE + SPARSE * model.takes_sparse)
    kind, rng = str(kinds[index % len(kinds)]), np.random.default_rng([*key, index + 1])
    shape = _shape(rng, model.target, kind)
    while model.cost(shape) > cap * MOST_OPERATIONS or shape.entries > cap * MOST_ENTRIES:
        shape = _shape(rng, model.target, kind)
    if kind in SPARSE:
        X, columns = _sparse(rng, kind, shape), ""
    else:
        X, columns = rng.standard_normal(shape[:2]), rng.choice(COLUMNS)
    if columns == "correlated":
        correlation = rng.uniform(0.5, 0.95)
        X = signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], X)
    y = _target(rng, model.target, X, shape.n_outputs)
    if columns == "unscaled":
        X = (X + rng.normal(0, 2, X.shape[1])) * 10 ** rng.uniform(-1, 2, X.shape[1])
    if kind == "frame":
        X = pd.DataFrame(X).add_prefix("x")
    elif kind == "float32":
        X = X.astype(np.float32)
    outputs = f"{shape.n_outputs} {model.target}" * (shape.n_outputs > 1)
    parts = f"{X.shape[0]:,} x {X.shape[1]:,} {kind}", columns, outputs
    return Draw(", ".join(filter(None, parts)), X, None if model.target == "none" else y)
