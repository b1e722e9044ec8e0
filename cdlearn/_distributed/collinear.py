"""Newton's step along combinations of unpenalised columns that nearly cancel.

A Gram matrix holds the squares of their lengths, which rounding swamps. So the matrix only finds
these weak directions, and one more round measures their curvature on the rows.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._solvers.linalg.collinear import DEPENDENT
from .._solvers.linalg.factors import eigendecompose
from .._types import NEGLIGIBLE_COSINE, Floats, Mask

# Below this share of the columns' own curvature, a Gram matrix has few correct digits.
UNRESOLVED = 1e-11


def set_aside(gram: Floats, is_free: Mask) -> Floats:
    """The weak directions as rows. `gram` is stiffened along them, so that its step avoids them."""
    free = np.flatnonzero(is_free & (gram.diagonal() > 0))
    if len(free) < 2:
        return np.empty((0, len(gram)))
    block, norms = np.ix_(free, free), np.sqrt(gram.diagonal()[free])
    values, vectors = eigendecompose(gram[block] / np.outer(norms, norms))
    vectors = vectors[values < UNRESOLVED]
    gram[block] += (vectors * norms).T @ (vectors * norms)
    weak = np.zeros((len(vectors), len(gram)))
    weak[:, free] = vectors / norms
    return weak


def precise_step(
    weak: Floats, slopes: Floats, steepest: Floats, measure: Callable[[], Floats]
) -> Floats:
    """The step within the `weak` directions, whose curvatures `measure` gives if there is a slope.

    `steepest` are the slopes at a cosine of one.
    """
    falls = -(weak @ slopes)
    if not np.any(np.abs(falls) > NEGLIGIBLE_COSINE * (np.abs(weak) @ steepest)):
        return np.zeros(len(slopes))
    values, vectors = np.linalg.eigh(measure())
    kept = values > DEPENDENT**2
    return (vectors[:, kept] @ (falls @ vectors[:, kept] / values[kept])) @ weak
