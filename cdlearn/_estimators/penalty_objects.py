"""The classes of `cdlearn.penalties`: parameters, checked when they are used."""

from __future__ import annotations

import copy
import math
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from scipy import sparse

from .._base.docstrings import Class
from .._base.fields import dataclass_transform, with_fields
from .._base.saving import SavedEstimator
from .._input.containers import as_array
from .._input.frames import column_names
from .._input.parameters import check_real, check_weights
from .._input.per_feature import Names, aligned_columns, in_order, read_groups, read_limits
from .._input.per_row import narrowed
from .._kernels.data.scans import norm
from .._kernels.penalties import sets
from .._kernels.penalties.coupled import ChainVariation, Permuted, PowerOfNorm
from .._kernels.penalties.groups import SparseGroup
from .._kernels.penalties.penalty import Penalty, uniform_net
from .._types import Data, Floats


@dataclass_transform(eq_default=False)
def _public(cls: Class) -> Class:
    cls.__module__ = "cdlearn.penalties"
    return cls


def _reals(values: Data, name: str, ndim: tuple[int, ...]) -> Floats:
    """A float64 copy."""
    try:
        given = narrowed(as_array(values.toarray() if sparse.issparse(values) else values, name))
    except ValueError as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    if given.dtype.kind not in "iuf" or given.ndim not in ndim or given.size == 0:
        raise ValueError(
            f"{name} must be real numbers in {' or '.join(map(str, ndim))} dimensions; "
            f"got shape {given.shape} and type {given.dtype}."
        )
    if not np.isfinite(given).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    return given.astype(np.float64, order="C")


def _each(values: Data, name: str, size: int, item: str) -> Floats:
    """One number for each item, from that many or from one."""
    given = _reals(values, name, (0, 1))
    if given.ndim and len(given) != size:
        raise ValueError(f"{name} must have one entry for each {item}, {size}; got {len(given)}.")
    return np.full(size, given)


class BuiltInPenalty(SavedEstimator):
    """A convex function of the coefficients. Subclasses implement `_term`."""

    def _term(self, size: int, strength: float) -> Penalty:
        """`strength` times the penalty, on this many coefficients."""
        raise NotImplementedError

    def _by_position(self, size: int, names: Names) -> dict[str, Any]:
        """Those of its parameters that may be given by name, in the order of these features."""
        return {}

    def value(self, w: Data) -> float:
        """The penalty of the vector w. For a set it is zero inside and infinite outside."""
        w = _reals(w, "w", (1,))
        term = self._term(len(w), 1.0)
        if term.has_constraints:
            return 0.0 if norm(term.proximal(w, 1.0) - w) <= sets.INSIDE * norm(w) else math.inf
        return term.value(w)

    def prox(self, v: Data, step: float) -> Floats:
        """The w that minimises ``step * value(w) + |w - v|**2 / 2``."""
        v = _reals(v, "v", (1,))
        return self._term(len(v), check_real(step, "step")).proximal(v, 1.0)


@_public
class L1(BuiltInPenalty):
    """The sum of absolute values, also named "l1"."""

    def _term(self, size: int, strength: float) -> Penalty:
        return uniform_net(size, l1=strength)


@_public
class L2(BuiltInPenalty):
    """Half the sum of squares, also named "l2"."""

    def _term(self, size: int, strength: float) -> Penalty:
        return uniform_net(size, l2=strength)


@_public
class L2Norm(BuiltInPenalty):
    """The Euclidean norm, not squared, also named "l2_norm"."""

    def _term(self, size: int, strength: float) -> Penalty:
        return SparseGroup(0, strength, 0, np.ones(1), np.array([0, size], dtype=np.intp))


@_public
@with_fields
class NormPower(BuiltInPenalty):
    """The Euclidean norm to a power.

    Parameters
    ----------
    power : float >= 2, default=3.0
    """

    power: float = 3.0

    def _term(self, size: int, strength: float) -> Penalty:
        return PowerOfNorm(size, strength, check_real(self.power, "power", 2))


@_public
@with_fields
class GroupNorm(BuiltInPenalty):
    """``l1_ratio * |w|_1 + (1 - l1_ratio) * sum(p_g * |w_g|_2)``, as in the group lasso.

    Parameters
    ----------
    groups : array-like of shape (n_features,), default=None
        A label for each column. None puts each column in a group of its own.
    l1_ratio : float in [0, 1], default=0.0
    weights : array-like of shape (n_groups,), default=None
        The positive p_g, in the sorted order of the labels. None takes the square root of
        each group's size.
    """

    groups: Data = None
    _: KW_ONLY
    l1_ratio: float = 0.0
    weights: Data = None

    def _by_position(self, size: int, names: Names) -> dict[str, Any]:
        codes, labels = read_groups(self.groups, size, names)
        weights = in_order(self.weights, "weights", labels, np.bincount(codes) ** 0.5, "group")
        return {"groups": None if self.groups is None else codes, "weights": weights}

    def _term(self, size: int, strength: float) -> Penalty:
        given = self._by_position(size, None)
        labels = read_groups(given["groups"], size).codes
        l1_ratio, weights = check_real(self.l1_ratio, "l1_ratio", 0, 1), np.bincount(labels) ** 0.5
        if self.weights is not None:
            weights = check_weights(given["weights"], "weights", len(weights), "group")
            if not weights.all():
                raise ValueError("weights must be positive. ParallelCDGroupLasso takes zeros.")
        edges = np.append(0, np.cumsum(np.bincount(labels), dtype=np.intp))
        term = SparseGroup(strength * l1_ratio, strength * (1 - l1_ratio), 0, weights, edges)
        is_sorted = np.all(labels[:-1] <= labels[1:])
        return term if is_sorted else Permuted(term, np.argsort(labels, kind="stable"))


@_public
@with_fields
class TotalVariation(BuiltInPenalty):
    """``l1_ratio * |w|_1 + (1 - l1_ratio) * sum(|w[j + 1] - w[j]|)``. The default is named "tv".

    Parameters
    ----------
    l1_ratio : float in [0, 1], default=0.0
    """

    l1_ratio: float = 0.0

    def _term(self, size: int, strength: float) -> Penalty:
        l1_ratio = check_real(self.l1_ratio, "l1_ratio", 0, 1)
        if size == 1 or l1_ratio == 1:
            return uniform_net(size, l1=strength * l1_ratio)
        return ChainVariation(size, strength * l1_ratio, strength * (1 - l1_ratio))


@_public
@with_fields
class Simplex(BuiltInPenalty):
    """The constraint ``w >= 0`` with ``sum(w) == mass``. The default is named "simplex".

    Parameters
    ----------
    mass : float > 0, default=1.0
    """

    mass: float = 1.0

    def _term(self, size: int, strength: float) -> Penalty:
        return sets.InSimplex(size, check_real(self.mass, "mass", strict=True))


@_public
@with_fields
class L1Ball(BuiltInPenalty):
    """The constraint ``|w|_1 <= radius``. "l1_ball" names it with the estimator's alpha as radius.

    Parameters
    ----------
    radius : float >= 0, default=1.0
    """

    radius: float = 1.0

    def _term(self, size: int, strength: float) -> Penalty:
        return sets.InL1Ball(size, check_real(self.radius, "radius"))


@_public
@with_fields
class L2Ball(BuiltInPenalty):
    """The constraint ``|w|_2 <= radius``. "l2_ball" names it with the estimator's alpha as radius.

    Parameters
    ----------
    radius : float >= 0, default=1.0
    """

    radius: float = 1.0

    def _term(self, size: int, strength: float) -> Penalty:
        return sets.InL2Ball(size, check_real(self.radius, "radius"))


@_public
@with_fields
class Box(BuiltInPenalty):
    """The constraint ``lower <= w <= upper``, and optionally ``normal @ w == total``.

    Parameters
    ----------
    lower, upper : float or array-like of shape (n_features,), default=0.0 and 1.0
        None or an infinity sets no limit.
    normal : float or array-like of shape (n_features,), default=None
        None stands for ones.
    total : float, default=None
        None leaves out the equation.
    """

    lower: Data = 0.0
    upper: Data = 1.0
    _: KW_ONLY
    normal: Data = None
    total: Data = None

    def _by_position(self, size: int, names: Names) -> dict[str, Any]:
        return {
            name: in_order(getattr(self, name), name, names, getattr(Box, name))
            for name in ("lower", "upper", "normal")
        }

    def _term(self, size: int, strength: float) -> Penalty:
        lower = read_limits(self.lower, "lower", size, -np.inf)
        upper = read_limits(self.upper, "upper", size, np.inf)
        if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise ValueError("The penalty's set is empty: no number is between lower and upper.")
        if self.total is None:
            if self.normal is not None:
                raise ValueError("normal needs a total: together they make one equation.")
            return uniform_net(size, box=(lower, upper))
        normal = _each(1 if self.normal is None else self.normal, "normal", size, "feature")
        return sets.InCutBox(lower, upper, normal, check_real(self.total, "total", -math.inf))


@_public
@with_fields
class AffineSet(BuiltInPenalty):
    """The constraint ``matrix @ w == values``.

    Parameters
    ----------
    matrix : array-like of shape (n_equations, n_features)
        Its rows may be redundant. A sparse one is made dense.
    values : float or array-like of shape (n_equations,), default=0.0
    """

    matrix: Data
    values: Data = 0.0

    def _by_position(self, size: int, names: Names) -> dict[str, Any]:
        if (labels := column_names(self.matrix)) is None:
            return {"matrix": in_order(self.matrix, "matrix", names, 0.0)}
        matrix = _reals(self.matrix, "matrix", (2,))
        return {"matrix": aligned_columns(matrix, labels, "matrix", names)}

    def _term(self, size: int, strength: float) -> Penalty:
        matrix = np.atleast_2d(_reals(self.matrix, "matrix", (1, 2)))
        if matrix.shape[1] != size:
            raise ValueError(
                f"matrix must have one column for each feature, {size}; got {matrix.shape[1]}."
            )
        return sets.InAffineSet(matrix, _each(self.values, "values", len(matrix), "row"))


_NAMED = {"l1": L1, "l2": L2, "l2_norm": L2Norm, "tv": TotalVariation, "simplex": Simplex}
_BALLS = {"l1_ball": L1Ball, "l2_ball": L2Ball}


def read_penalty(penalty: Any, alpha: float) -> Any:
    """The object that an estimator's `penalty` stands for."""
    if isinstance(penalty, str) and penalty in _NAMED | _BALLS:
        return _BALLS[penalty](alpha) if penalty in _BALLS else _NAMED[penalty]()
    has_methods = all(callable(getattr(penalty, name, None)) for name in ("value", "prox"))
    if isinstance(penalty, type) or not has_methods:
        raise ValueError(
            f"penalty must be one of {', '.join(map(repr, _NAMED | _BALLS))}, or an instance of a "
            f"class with the methods value(w) and prox(v, step); got {penalty!r}."
        )
    return penalty


def by_position(penalty: Any, size: int, names: Names) -> Any:
    """A built-in penalty, or a copy with arrays for what was given by name."""
    if not (arrays := penalty._by_position(size, names)):
        return penalty
    other = copy.copy(penalty)
    vars(other).update(arrays)
    return other


def is_built_in(penalty: Any) -> bool:
    """False of a subclass that has its own `value` or `prox`."""
    methods = (getattr(type(penalty), name, None) for name in ("value", "prox"))
    return tuple(methods) == (BuiltInPenalty.value, BuiltInPenalty.prox)
