"""The oracle's penalties and constraints. A model has a list of these terms."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

# A constraint may be missed by this share of the size of w.
FEASIBLE = 1e-9


class Term:
    def value(self, w):
        return 0

    def sizes(self, w):
        """The size of any terms that cancel in `value`."""
        return 0

    def slopes(self, w):
        """The derivatives in |w_j|; where a norm is zero, its steepest."""
        return 0

    def scales(self, size):
        """One over the coefficient whose penalty alone has this size."""
        return 0

    def add_to(self, program, w):
        """Add the term to a `cones.Program`, whose variables w are the coefficients."""
        raise NotImplementedError

    def repair(self, w):
        """A point near w that the term allows."""
        return w

    def allows(self, w):
        return np.abs(self.repair(w) - w).max() <= FEASIBLE * np.abs(w).sum()


@dataclass
class Ridge(Term):
    """The sum of costs * w**2."""

    costs: np.ndarray

    def value(self, w):
        return np.sum(self.costs * w**2)

    def slopes(self, w):
        return 2 * self.costs * np.abs(w)

    def scales(self, size):
        return np.sqrt(self.costs / size)

    def add_to(self, program, w):
        program.add_squares(self.costs, w)


class Norms(Term):
    """The sum over blocks of cost * |block of Mw|**power. Mw is w[plus] - w[minus]."""

    def __init__(self, p, costs, blocks, plus, minus=None, power=1):
        order = np.argsort(blocks, kind="stable")
        labels, self.blocks = np.unique(blocks[order], return_inverse=True)
        self.costs = costs[labels] if np.ndim(costs) else np.full(len(labels), costs)
        self.ends = [(plus[order], 1)] + ([] if minus is None else [(minus[order], -1)])
        self.p, self.power = p, power

    def _norms(self, w):
        image, squares = sum(s * w[j] for j, s in self.ends), np.zeros(len(self.costs), w.dtype)
        np.add.at(squares, self.blocks, image**2)
        return image, np.sqrt(squares)

    def _spread(self, rows):
        return sum(np.bincount(j, rows.astype(float), self.p) for j, _ in self.ends)

    def value(self, w):
        return self.costs @ self._norms(w)[1] ** self.power

    def slopes(self, w):
        image, norms = self._norms(w)
        norms = norms[self.blocks]
        cosines = np.where(norms > 0, np.abs(image) / np.where(norms > 0, norms, 1), 1)
        return self._spread(self.costs[self.blocks] * cosines)

    def scales(self, size):
        return self._spread((self.costs[self.blocks] / size) ** (1 / self.power))

    def bound(self, program, w, costs):
        """New variables with these costs, each at least its block's norm."""
        sizes, units = np.bincount(self.blocks) + 1, np.zeros(len(self.costs))
        for j, _ in self.ends:
            np.maximum.at(units, self.blocks, program.units[w[j]])
        t, rows = program.variables(units, costs), np.arange(len(self.blocks)) + self.blocks + 1
        if sizes.max() > 2:
            terms = [(rows, w[j], sign) for j, sign in self.ends]
            program.require_norms(sizes, 0, (sizes.cumsum() - sizes, t, 1), *terms)
            return t
        for side in 1, -1:
            terms = [(self.blocks, w[j], side * sign) for j, sign in self.ends]
            program.require_nonnegative(len(t), 0, (self.blocks, t, 1), *terms)
        return t

    def add_to(self, program, w):
        if self.costs.any():
            t = self.bound(program, w, self.costs * (self.power == 1))
            if self.power != 1:
                program.add_power(self.costs, t, self.power)


def lasso(p, costs):
    return Norms(p, costs, np.arange(p), np.arange(p))


def euclidean(p, cost, power=1):
    return Norms(p, cost, np.zeros(p, int), np.arange(p), power=power)


def sparse_groups(p, alpha, l1_ratio, groups, weights):
    blocks = np.arange(p) if groups is None else np.unique(groups, return_inverse=True)[1]
    weights = np.sqrt(np.bincount(blocks)) if weights is None else weights
    norms = Norms(p, alpha * (1 - l1_ratio) * weights, blocks, np.arange(p))
    return [lasso(p, alpha * l1_ratio), norms]


def variation(p, alpha, l1_ratio, mask=None, graph=None, isotropic=False):
    cost = alpha * (1 - l1_ratio)
    if graph is not None:
        edges = sparse.triu(graph, 1, "coo")
        first, second, cost = edges.row, edges.col, cost * edges.data
    else:
        mask = np.ones(p, bool) if mask is None else mask
        # Cells are numbered from 1, and a border of zeros keeps the rolls from wrapping round.
        cells = np.pad(mask * mask.cumsum().reshape(mask.shape), (0, 1))
        pairs = np.hstack([[cells.flat, np.roll(cells, -1, k).flat] for k in range(mask.ndim)])
        first, second = pairs[:, pairs.all(axis=0)] - 1
    blocks = first if isotropic and graph is None else np.arange(len(first))
    return [lasso(p, alpha * l1_ratio), Norms(p, cost, blocks, first, second)]


@dataclass
class Concave(Term):
    """MCP or SCAD. No convex program holds it, so only stationarity is judged."""

    alpha: float
    weights: np.ndarray
    concavity: float
    # The slope is alpha up to this many alphas, and then falls to zero at concavity * alpha.
    flat: int

    def value(self, w):
        t, k = np.minimum(np.abs(w), self.concavity * self.alpha), self.concavity - self.flat
        beyond = np.maximum(t - self.flat * self.alpha, 0)
        return np.sum(self.weights * (self.alpha * t - beyond**2 / (2 * k)))

    def slopes(self, w):
        falling = (self.concavity * self.alpha - np.abs(w)) / (self.concavity - self.flat)
        return self.weights * falling.clip(0, self.alpha)


@dataclass
class Bounds(Term):
    lower: float
    upper: float = np.inf

    def scales(self, size):
        return 1 / (self.upper - self.lower)

    def add_to(self, program, w):
        for sign, bound in (1, self.lower), (-1, self.upper):
            if np.isfinite(bound):
                program.require_nonnegative(len(w), -sign * bound, (np.arange(len(w)), w, sign))

    def repair(self, w):
        return w.clip(self.lower, self.upper)

    def allows(self, w):
        return (self.repair(w) == w).all()


@dataclass
class Ball(Term):
    norm: Norms
    radius: float

    def scales(self, size):
        return 1 / (self.radius or 1)

    def add_to(self, program, w):
        program.require_nonnegative(1, self.radius, (0, self.norm.bound(program, w, 0), -1))

    def repair(self, w):
        return w * min(1, self.radius / (self.norm.value(w) or 1))


@dataclass
class Simplex(Term):
    mass: float

    def scales(self, size):
        return 1 / self.mass

    def add_to(self, program, w):
        Bounds(0).add_to(program, w)
        program.require_zero(1, -self.mass, (0, w, 1))

    def repair(self, w):
        w = w.clip(0) if w.max() > 0 else np.ones_like(w)
        return w * self.mass / w.sum()


@dataclass
class Affine(Term):
    """matrix @ w == values, for a matrix of one row."""

    normal: np.ndarray
    total: float

    def add_to(self, program, w):
        program.require_zero(1, -self.total, (0, w, self.normal))

    def repair(self, w):
        return w + self.normal * (self.total - self.normal @ w) / (self.normal @ self.normal)


def _entries(matrix, w):
    return np.arange(len(matrix))[:, None], w, matrix


@dataclass
class MappedL1(Term):
    """The sum of costs * |matrix @ w|."""

    matrix: np.ndarray
    costs: np.ndarray

    def value(self, w):
        return np.sum(self.costs * np.abs(self.matrix @ w))

    def sizes(self, w):
        return np.sum(self.costs * (np.abs(self.matrix) @ np.abs(w)))

    def scales(self, size):
        return np.abs(self.matrix.T * self.costs).sum(axis=1) / size

    def add_to(self, program, w):
        units = np.abs(self.matrix * program.units[w]).max(axis=1)
        t = program.variables(np.where(units > 0, units, 1), self.costs)
        for side in 1, -1:
            bound = np.arange(len(t)), t, 1
            program.require_nonnegative(len(t), 0, bound, _entries(side * self.matrix, w))


@dataclass
class Polyhedron(Term):
    """lower <= matrix @ w <= upper. Its `repair` is given, since none suits every polyhedron."""

    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    mend: Callable

    def add_to(self, program, w):
        is_equation = self.lower == self.upper
        if is_equation.any():
            values = -self.lower[is_equation]
            program.require_zero(len(values), values, _entries(self.matrix[is_equation], w))
        for sign, limits in (1, self.lower), (-1, self.upper):
            if (rows := np.isfinite(limits) & ~is_equation).any():
                entries = _entries(sign * self.matrix[rows], w)
                program.require_nonnegative(rows.sum(), -sign * limits[rows], entries)

    def repair(self, w):
        return self.mend(w)

    def allows(self, w):
        image, rounding = self.matrix @ w, 1e-12 * np.abs(self.matrix).sum(axis=1) * np.abs(w).max()
        return np.all((self.lower - rounding <= image) & (image <= self.upper + rounding))


def _with_maps(terms, params, costs):
    """The first of the terms is the L1 term. A drawn constraint brings its `repair`."""
    if (matrix := params.get("penalty_matrix")) is not None:
        shares = np.abs(matrix) / np.abs(matrix).sum(axis=1, keepdims=True).clip(1e-300)
        terms = [MappedL1(matrix, (shares * costs).sum(axis=1)), *terms[1:]]
    if (given := params.get("constraints")) is not None:
        terms = [Polyhedron(given.A, given.lb, given.ub, given.repair), *terms]
    return terms


def _composite(penalty, alpha, p):
    match penalty if isinstance(penalty, str) else type(penalty).__name__:
        case "L1" | "l1":
            return [lasso(p, alpha)]
        case "L2":
            return [Ridge(alpha / 2)]
        case "L2Norm" | "NormPower":
            return [euclidean(p, alpha, getattr(penalty, "power", 1))]
        case "GroupNorm":
            return sparse_groups(p, alpha, penalty.l1_ratio, penalty.groups, penalty.weights)
        case "TotalVariation":
            return variation(p, alpha, penalty.l1_ratio)
        case "Simplex":
            return [Simplex(penalty.mass)]
        case "L1Ball":
            return [Ball(lasso(p, 1.0), penalty.radius)]
        case "L2Ball":
            return [Ball(euclidean(p, 1.0), penalty.radius)]
        case "Box" if penalty.total is None:
            return [Bounds(penalty.lower, penalty.upper)]
        case "Box" if (penalty.lower, penalty.upper, penalty.normal) == (0, np.inf, None):
            return [Simplex(penalty.total)]
        case "AffineSet":
            return [Affine(penalty.matrix, penalty.values)]


def penalty_of(model, p, scales=1.0):
    """The terms that a model adds to its loss. Only the elastic net's take `scales`."""
    params = model.get_params(deep=False)
    alpha, ratio = params.get("alpha"), params.get("l1_ratio", 1)
    given = params.get("penalty_weights")
    weights = 1.0 if given is None else given
    match type(model).__name__:
        case (
            "ParallelCDLasso"
            | "ParallelCDElasticNet"
            | "ParallelCDLogisticRegression"
            | "ParallelCDGLM"
            | "ParallelCDCox"
            | "ParallelCDMultiTaskLasso"
        ):
            costs = alpha * weights * scales
            terms = [lasso(p, ratio * costs), Ridge((1 - ratio) * costs * scales / 2)]
            terms += [Bounds(*params["bounds"])] if params.get("bounds") else []
            terms = _with_maps(terms, params, ratio * costs)
        case "ParallelCDGroupLasso":
            terms = sparse_groups(p, alpha, ratio, model.groups, given)
        case "NonconvexCDRegressor":
            is_scad = model.penalty == "scad"
            terms = [Concave(alpha, weights, model.concavity or (3.7 if is_scad else 3), is_scad)]
        case "TVRegression" | "TVClassifier":
            terms = variation(p, alpha, ratio, model.mask, model.graph, model.isotropic)
        case "DualCDRidge":
            terms = [Ridge(alpha)]
        case "DualCDSVM" | "DualCDSVR":
            terms = [Ridge(0.5)]
        case "KaczmarzRegressor":
            terms = []
        case "CompositeCDRegressor":
            terms = _with_maps(_composite(model.penalty, alpha, p), params, alpha)
    return terms + [Bounds(0)] * bool(params.get("positive"))
