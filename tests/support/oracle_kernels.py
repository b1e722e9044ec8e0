"""The truth about a kernel model, from Clarabel and from LIBSVM or a Cholesky solve.

The model is a linear one whose features are the columns of K, and whose penalty is u @ K @ u.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from sklearn import svm
from sklearn.exceptions import ConvergenceWarning

from .cones import Program
from .oracle import ROUNDING, Oracle
from .oracle_losses import Hinge, Squares
from .oracle_penalties import Term

# Its time grows with the cube of the rows.
MOST_ROWS_FOR_CLARABEL = 100


def gamma_of(model, X, weights):
    """Under "scale", weights act as repeated rows."""
    if model.gamma != "scale":
        return 1 / X.shape[1] if model.gamma == "auto" else model.gamma
    mean = np.average(X.mean(axis=1), weights=weights)
    variance = np.average(((X - mean) ** 2).mean(axis=1), weights=weights)
    return 1 / (X.shape[1] * variance) if np.ptp(X[weights > 0]) else 1.0


def kernel_matrix(model, X, weights):
    """K by its definition, and the size of the terms that cancel in each entry."""
    X = X.astype(np.longdouble)
    if model.kernel == "precomputed":
        return X, np.abs(X)
    if callable(model.kernel):
        return model.kernel(X, X), model.kernel(np.abs(X), np.abs(X))
    gamma = gamma_of(model, X, weights)
    if model.kernel == "poly":
        return tuple((gamma * A @ A.T + model.coef0) ** model.degree for A in (X, np.abs(X)))
    power = {"laplacian": 1, "rbf": 2}[model.kernel]
    exponents = gamma * np.array([np.sum(np.abs(X - row) ** power, axis=1) for row in X])
    K = np.exp(-exponents)
    if power == 2:
        # Matrix products give distances from the squared norms of rows, which may be centred.
        squares = gamma * np.sum((X - np.median(X, axis=0)) ** 2, axis=1)
        exponents = exponents + np.minimum(np.add.outer(squares, squares), 1e4)
    return K, K * (1 + exponents)


@dataclass
class SquaredNorm(Term):
    """The cost times the squared norm of the function sum(u_i K(x_i, .))."""

    cost: float
    K: np.ndarray
    entry_sizes: np.ndarray

    def value(self, u):
        return self.cost * u @ self.K @ u

    def sizes(self, u):
        return self.cost * np.abs(u) @ self.entry_sizes @ np.abs(u)


class KernelOracle(Oracle):
    def __init__(self, model, X, y, weights=None):
        weights = np.ones(len(y)) if weights is None else weights
        self.K, self.entry_sizes = kernel_matrix(model, X, weights)
        super().__init__(model, self.K, y, weights)
        self.rows, self.cost = np.flatnonzero(weights), getattr(model, "alpha", 0.5)
        self.terms = [SquaredNorm(self.cost, self.K, self.entry_sizes)]

    def blur(self, u, b):
        sizes = self.entry_sizes[self.rows] @ np.abs(u) + abs(b) + np.abs(self.y)
        return ROUNDING * (sizes + self.shares @ sizes)

    @cached_property
    def upper_bound(self):
        return min(self.baseline, *self.references.values())

    @cached_property
    def references(self):
        """For each other solver that applies, the objective at its dual coefficients."""
        gram = self.X[:, self.rows]
        if self.fit_intercept:
            # Coefficients that sum to zero see no difference, and float64 keeps more digits.
            gram = gram - self.shares @ gram
            gram = gram - (gram @ self.shares)[:, None]
        gram, found = gram.astype(float), {"zero": np.zeros(len(gram))}
        if isinstance(self.loss, Squares):
            with suppress(linalg.LinAlgError):
                found["Cholesky"] = self._cholesky(gram)
        elif self.fit_intercept and self.baseline > 0:
            # It refuses coefficients that overflow its float32 kernel values.
            with suppress(ValueError):
                found["LIBSVM"] = self._libsvm(gram)
        if len(gram) <= MOST_ROWS_FOR_CLARABEL and self.baseline > 0:
            found["Clarabel"] = self._clarabel(gram)
        return {name: self._objective_at(dual) for name, dual in found.items()}

    def _objective_at(self, dual):
        u = np.zeros(len(self.K), np.longdouble)
        u[self.rows] = dual - self.fit_intercept * self.shares * dual.astype(np.longdouble).sum()
        b = self.loss.best_constant(self.X @ u) if self.fit_intercept else 0.0
        # Where u is huge, even extended precision may put its objective below the minimum.
        return self.objective(u, b) + self.slack(u, b) / 1000

    def _cholesky(self, gram):
        system = gram + np.diag((self.cost / self.loss.costs).astype(float))
        return linalg.cho_solve(linalg.cho_factor(system), (self.y - self.level).astype(float))

    def _libsvm(self, gram):
        """A squared loss is a hard margin on a kernel with 1 / 2C added to its diagonal."""
        costs, unit = self.loss.costs.astype(float), float(self.unit) or 1.0
        if self.loss.power == 2:
            gram, costs = gram + np.diag(0.5 / costs), np.full(len(gram), np.inf)
        size = gram.diagonal().max() or 1.0
        options = {"kernel": "precomputed", "tol": 1e-9, "max_iter": 20_000}
        if isinstance(self.loss, Hinge):
            model, y = svm.SVC(**options), self.y
        else:
            model, y = svm.SVR(epsilon=self.loss.epsilon / unit, **options), self.y - self.level
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.fit(gram / size, y.astype(float) / unit, np.minimum(costs * size / unit, 1e30))
        dual = np.zeros(len(gram))
        dual[model.support_] = model.dual_coef_[0] * unit / size
        return dual

    def _clarabel(self, gram):
        """The primal problem in the coefficients of K's eigenvectors."""
        values, vectors = linalg.eigh(gram)
        is_kept = values > 1e-14 * values[-1]
        if not (is_kept.any() and values[-1] > 0):
            return np.zeros(len(gram))
        roots, vectors = np.sqrt(values[is_kept]), vectors[:, is_kept]
        program, i = Program(), np.arange(len(gram))
        unit, size = float(self.unit) or 1.0, float(self.baseline)
        scales = roots / np.sqrt(len(gram)) / unit + np.sqrt(self.cost / size)
        w = program.variables(1 / scales, quadratic=self.cost)
        b, x = program.variables(unit), program.variables(np.full(len(gram), unit))
        scores = (i[:, None], w, vectors * roots), (i, b, float(self.fit_intercept))
        program.require_zero(len(gram), self.level - self.loss.origin, *scores, (i, x, -1))
        self.loss.add_to(program, x)
        return vectors @ (program.solve(size)[w] / roots)
