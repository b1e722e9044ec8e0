"""The truth about a drawn problem: its objective, a near-optimal point, and its stationarity.

Values are computed in extended precision, from the data exactly as the estimator gets it.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from . import objectives
from .cones import Program

# The share of its terms' sizes by which rounding may move a prediction.
ROUNDING = 100 * np.finfo(float).eps


def differences(model, p):
    """D, with TV(w) the sum of the norms of the columns of D @ w."""
    identity = np.eye(p)
    if model.graph is not None:
        edges = sparse.triu(model.graph, 1, "coo")
        return (edges.data[:, None] * (identity[edges.row] - identity[edges.col]))[None]
    cells = np.argwhere(np.ones(p) if model.mask is None else model.mask)
    steps = np.eye(cells.shape[1])[:, None, None]
    is_next = (cells - cells[:, None] == steps).all(axis=3)
    D = is_next - is_next.any(axis=2, keepdims=True) * identity
    return D if model.isotropic else D.reshape(1, -1, p)


class Oracle:
    def __init__(self, problem):
        self.entry, self.model = problem.entry, problem.entry.cls(**problem.parameters)
        self.params = self.model.get_params()
        X, y, weights = problem.data
        weights = np.ones(len(y)) if weights is None else weights
        if self.params.get("class_weight"):
            weights = weights * np.where(y > 0, self.model.class_weight[1], 1)
        self.X, self.y, self.weights = (
            a[weights > 0].astype(np.longdouble) for a in (X, y, weights)
        )
        self.shares = self.weights / self.weights.sum()
        self.means = self.model.fit_intercept * (self.shares @ self.X)
        self.centred = self.X - self.means
        self.centred[:, self.model.fit_intercept & (np.ptp(self.X, axis=0) == 0)] = 0
        self.spreads = np.sqrt(self.shares @ self.centred**2)
        self.level, self.unit = 0.0, 1.0
        if not self.entry.is_classifier:
            self.level = self.model.fit_intercept * (self.shares @ self.y)
            self.unit = np.sqrt(self.shares @ (self.y - self.level) ** 2)
        self.D = differences(self.model, problem.p) if "mask" in self.params else None

    def objective(self, w, b):
        """b may hold an intercept for each row."""
        model, w = self.model, w.astype(np.longdouble)
        if self.D is None:
            return self.entry.objective(model, self.X, self.y, w, b, self.weights)
        loss = objectives.log_loss if self.entry.is_classifier else objectives.half_mean_square
        variation = np.linalg.norm(self.D @ w, axis=0).sum()
        penalty = model.l1_ratio * np.abs(w).sum() + (1 - model.l1_ratio) * variation
        return loss(model, self.X, self.y, w, b, self.weights) + model.alpha * penalty

    def blur(self, w, b):
        """How far rounding may move a prediction."""
        return ROUNDING * np.max(np.abs(self.X) @ np.abs(w) + abs(b) + np.abs(self.y))

    def _harm(self, w, b):
        """The direction in which each prediction gets worse."""
        return -self.y if self.entry.is_classifier else np.where(self.X @ w + b > self.y, 1, -1)

    def slack(self, w, b):
        """How far rounding may move the objective."""
        worse = self.objective(w, b + self._harm(w, b) * self.blur(w, b))
        return worse - (1 - 1e-10) * self.objective(w, b)

    def gap_floor(self, w, b):
        """How far rounding may move a gap, whose terms are as large as those of a prediction."""
        size = self.blur(w, b) / ROUNDING
        floor = ROUNDING * self.objective(w, b + self._harm(w, b) * size)
        # Far out a log loss is linear, but one ulp of w still moves its slopes at curvature 1/4.
        return floor + hasattr(self.model, "predict_proba") * ROUNDING * size**2 / 4

    @cached_property
    def empty_objective(self):
        return self.objective(np.zeros(self.X.shape[1]), self.level)

    @cached_property
    def upper_bound(self):
        """The objective at Clarabel's point, however rough that is, or at zero if that is lower."""
        p, unit, size = self.X.shape[1], float(self.unit or 1), float(self.empty_objective or 1)
        # It is given variables of about size one: w / units, and the intercept on centred data.
        reach = np.maximum(self.spreads / unit, self._penalty_scales(size)).astype(float)
        units = 1 / np.where(reach > 0, reach, reach.max() or 1)
        program, coef = Program(p + 1), units[:, None] * np.eye(p, p + 2)
        scores = self.centred.astype(float) @ coef
        scores[:, p] = self.model.fit_intercept * unit
        self._add_loss(program, scores)
        for cost, rows in self._norms():
            program.add_norm(cost, rows @ coef)
        program.add_squares(self._ridge(), coef)
        if is_positive := self.params.get("positive"):
            program.require_nonnegative(np.eye(p, p + 2))
        x = np.nan_to_num(program.solve(size))
        w = units * (x[:p].clip(0) if is_positive else x[:p])
        b = self.model.fit_intercept * (self.level + unit * x[p] - self.means @ w)
        return min(self.objective(w, b), self.empty_objective)

    def _add_loss(self, program, scores):
        y, shares, weights = (a.astype(float) for a in (self.y, self.shares, self.weights))
        one = np.eye(scores.shape[1])[-1]
        if not self.entry.is_classifier:
            errors = scores - np.outer(self.y - self.level, one).astype(float)
            program.add_squares(weights if self.entry.is_dual else shares / 2, errors)
            return
        for margin, share, weight in zip(y[:, None] * scores, shares, weights, strict=True):
            if "C" in self.params:
                program.add_hinge(self.model.C * weight, one - margin, self.model.loss != "hinge")
            else:
                program.add_softplus(share, -margin)

    def _penalty_scales(self, size):
        """One over the coefficient whose penalty alone has this size."""
        linear = sum(cost * np.linalg.norm(rows, axis=0) for cost, rows in self._norms())
        return np.maximum(linear / size, np.sqrt(self._ridge() / size))

    def _feature_weights(self):
        given = self.params.get("penalty_weights")
        return np.ones(self.X.shape[1]) if given is None or "groups" in self.params else given

    def _ridge(self):
        """The penalty's factors on w**2."""
        if self.entry.is_dual:
            return self.params.get("alpha", 0.5 * ("C" in self.params)) * self._feature_weights()
        has_ridge = self.D is None and "groups" not in self.params
        strength = has_ridge * self.model.alpha * (1 - self.params.get("l1_ratio", 1))
        return strength / 2 * self._feature_weights()

    def _norms(self):
        """The rest of a convex penalty, as terms cost * |rows @ w|."""
        if self.entry.is_dual:
            return []
        model, ratio = self.model, self.params.get("l1_ratio", 1)
        identity, rest = np.eye(self.X.shape[1]), model.alpha * (1 - ratio)
        costs = model.alpha * ratio * self._feature_weights()
        terms = list(zip(costs, identity[:, None], strict=True))
        if self.D is not None:
            terms += [(rest, rows) for rows in self.D.swapaxes(0, 1)]
        if "groups" in self.params:
            labels = np.arange(len(identity)) if model.groups is None else model.groups
            for k, label in enumerate(np.unique(labels)):
                rows, given = identity[labels == label], model.penalty_weights
                terms.append((rest * (np.sqrt(len(rows)) if given is None else given[k]), rows))
        return terms

    def _slopes(self, w):
        """The penalty's derivatives in |w_j|; where a norm is zero, its steepest."""
        if "concavity" in self.params:
            alpha, is_mcp = self.model.alpha, self.model.penalty == "mcp"
            k = self.model.concavity or (3 if is_mcp else 3.7)
            falling = (k * alpha - np.abs(w)) / (k if is_mcp else k - 1)
            return self._feature_weights() * falling.clip(0, alpha)
        slopes = 2 * self._ridge() * np.abs(w)
        for cost, rows in self._norms():
            norm = np.linalg.norm(image := rows @ w)
            slopes += cost * (np.abs(image @ rows) / norm if norm else np.abs(rows).sum(axis=0))
        return slopes

    def violations(self, w, b):
        """How far each coordinate is from its first-order condition, in units of y."""
        scores = self.X @ w + b
        errors = self.y * expit(-self.y * scores) if self.entry.is_classifier else self.y - scores
        pull = (self.shares * errors) @ self.centred
        spreads = np.where(self.spreads > 0, self.spreads, np.inf)
        excess = (pull if self.params.get("positive") else np.abs(pull)) - self._slopes(0 * w)
        via_zero = excess.clip(0) / spreads + np.abs(w) * self.spreads
        in_place = np.abs(pull - self._slopes(w) * np.sign(w)) / spreads
        missed = np.minimum(via_zero, in_place)
        return np.append(missed, self.model.fit_intercept * abs(self.shares @ errors))

    def outside_row_space(self, w):
        """The length of the part of w that no equation sees; zero if the rank is in doubt."""
        _, values, directions = np.linalg.svd(self.centred.astype(float))
        size = np.abs(self.X).max()
        rank = np.sum(values > ROUNDING * size)
        is_clear = rank == np.sum(values > 1e-5 * size)
        return np.linalg.norm(directions[rank:] @ w) if is_clear else 0.0
