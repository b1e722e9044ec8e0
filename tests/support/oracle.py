"""The truth about a drawn problem: its objective, a near-optimal point, and its stationarity.

Values are computed in extended precision, from the data exactly as the estimator gets it.
"""

from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.special import expit

from . import objectives
from .convex import minimum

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

    def slack(self, w, b):
        """How far rounding may move the objective."""
        harm = -self.y if self.entry.is_classifier else np.where(self.X @ w + b > self.y, 1, -1)
        worse = self.objective(w, np.longdouble(b) + harm * self.blur(w, b))
        return worse - (1 - 1e-10) * self.objective(w, b)

    @cached_property
    def upper_bound(self):
        """The objective at Clarabel's point, however rough that is; infinite if it finds none."""
        units = np.array((self.unit or 1) / np.where(self.spreads > 0, self.spreads, np.inf), float)
        units[units == 0] = units.max() or 1
        # It is given variables, predictions and an objective of about size one.
        z, c = cp.Variable(len(units), nonneg=self.params.get("positive", False)), cp.Variable()
        scores = (self.centred * units / (self.unit or 1)).astype(float) @ z
        scores += self.model.fit_intercept * c
        total = self._loss(scores) + self._penalty(cp.multiply(units, z))
        try:
            minimum(total / float(self.objective(0 * units, self.level) or 1))
        except cp.SolverError:
            return np.inf
        if z.value is None:
            return np.inf
        w = units * (z.value.clip(0) if z.is_nonneg() else z.value)
        b = self.level + self.unit * c.value - self.means @ w if self.model.fit_intercept else 0
        return self.objective(w, b)

    def _loss(self, scores):
        y, shares, weights = (a.astype(float) for a in (self.y, self.shares, self.weights))
        if "C" in self.params:
            losses = cp.pos(1 - cp.multiply(y, scores))
            return self.model.C * weights @ (losses if self.model.loss == "hinge" else losses**2)
        if self.entry.is_classifier:
            return shares @ cp.logistic(cp.multiply(-y, scores))
        target = ((self.y - self.level) / (self.unit or 1)).astype(float)
        factors = float(self.unit**2) * (weights if self.entry.is_dual else shares / 2)
        return factors @ (target - scores) ** 2

    def _penalty(self, w):
        model, ratio = self.model, self.params.get("l1_ratio", 1.0)
        if self.entry.is_dual:
            return self.params.get("alpha", 0.5) * cp.sum_squares(w)
        if self.D is not None:
            rest = cp.sum(cp.norm(cp.vstack([d @ w for d in self.D]), axis=0)) if self.D.size else 0
        elif "groups" in self.params:
            labels = np.arange(w.size) if model.groups is None else model.groups
            members = np.unique(labels)[:, None] == labels
            sizes = np.sqrt(members.sum(axis=1))
            factors = sizes if model.penalty_weights is None else model.penalty_weights
            rest = factors @ cp.norm(members @ cp.diag(w), axis=1)
        else:
            terms = ratio * cp.abs(w) + (1 - ratio) / 2 * w**2
            return model.alpha * self._feature_weights() @ terms
        return model.alpha * (ratio * cp.norm1(w) + (1 - ratio) * rest)

    def _feature_weights(self):
        given = self.model.penalty_weights
        return np.ones(self.X.shape[1]) if given is None else given

    def _slopes(self, w):
        """The derivative of MCP or SCAD in |w|. Other models lack a gap only if unpenalised."""
        if "concavity" not in self.params:
            return np.zeros(len(w))
        alpha, is_mcp = self.model.alpha, self.model.penalty == "mcp"
        k = self.model.concavity or (3 if is_mcp else 3.7)
        falling = (k * alpha - np.abs(w)) / (k if is_mcp else k - 1)
        return self._feature_weights() * falling.clip(0, alpha)

    def violations(self, w, b):
        """By how much each coordinate misses its first-order condition, in units of y."""
        scores = self.X @ w + b
        errors = self.y * expit(-self.y * scores) if self.entry.is_classifier else self.y - scores
        pull, slopes = (self.shares * errors) @ self.centred, self._slopes(w)
        at_zero = (pull if self.params.get("positive") else np.abs(pull)) - slopes
        missed = np.where(w == 0, at_zero.clip(0), np.abs(pull - slopes * np.sign(w)))
        missed /= np.where(self.spreads > 0, self.spreads, np.inf)
        return np.append(missed, self.model.fit_intercept * abs(self.shares @ errors))

    def outside_row_space(self, w):
        """The length of the part of w that no equation sees; zero if the rank is in doubt."""
        _, values, directions = np.linalg.svd(self.centred.astype(float))
        size = np.abs(self.X).max()
        rank = np.sum(values > ROUNDING * size)
        is_clear = rank == np.sum(values > 1e-5 * size)
        return np.linalg.norm(directions[rank:] @ w) if is_clear else 0.0
