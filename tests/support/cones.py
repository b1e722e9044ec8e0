"""Sparse convex programs for Clarabel, without cvxpy, whose set-up costs ten times the solve."""

import clarabel
import numpy as np
from scipy import sparse


class Program:
    """Minimise a separable quadratic, with affine maps of the variables held in cones.

    Each variable is given its likely size. Clarabel's own scaling spans too few decades.
    """

    def __init__(self):
        self.units, self._linear, self._quadratic = np.empty((3, 0))
        self._cones, self._entries, self._constants = [], [], []

    def variables(self, units, linear=0.0, quadratic=0.0):
        """The indices of new variables x, which cost linear * x + quadratic * x**2."""
        units, linear, quadratic = np.broadcast_arrays(np.atleast_1d(units), linear, quadratic)
        first, self.units = len(self.units), np.append(self.units, units.astype(float))
        self._linear = np.append(self._linear, linear.astype(float))
        self._quadratic = np.append(self._quadratic, quadratic.astype(float))
        return np.arange(first, len(self.units))

    def add_squares(self, costs, x):
        self._quadratic[x] += np.asarray(costs, float)

    def _require(self, cones, blocks, constant, terms):
        """Rows are constant + the terms (row, variable, factor). A block is scaled as one."""
        parts = [[a.ravel() for a in np.broadcast_arrays(*term)] for term in terms]
        rows, columns, factors = map(np.concatenate, zip(*parts, strict=True))
        factors = factors.astype(float) * self.units[columns]
        sizes = np.zeros(len(blocks))
        np.maximum.at(sizes, blocks[rows], np.abs(factors))
        scales = 1 / np.where(sizes > 0, sizes, 1)[blocks]
        first = sum(map(len, self._constants))
        self._entries.append((first + rows, columns, factors * scales[rows]))
        self._constants.append(scales * np.asarray(constant, float))
        self._cones += cones

    def require_zero(self, n_rows, constant, *terms):
        self._require([clarabel.ZeroConeT(n_rows)], np.arange(n_rows), constant, terms)

    def require_nonnegative(self, n_rows, constant, *terms):
        self._require([clarabel.NonnegativeConeT(n_rows)], np.arange(n_rows), constant, terms)

    def require_norms(self, sizes, constant, *terms):
        """In each run of rows, the first is at least the norm of the others."""
        cones = [clarabel.SecondOrderConeT(size) for size in sizes]
        self._require(cones, np.repeat(np.arange(len(sizes)), sizes), constant, terms)

    def require_exponentials(self, exponents, constant, bounds):
        """exp(the sum of the exponents) <= constant + bound. Each is (variables, factor)."""
        n = len(bounds[0])
        rows, cones = 3 * np.arange(n), [clarabel.ExponentialConeT()] * n
        terms = [*((rows, *term) for term in exponents), (rows + 2, *bounds)]
        self._require(cones, np.arange(3 * n) // 3, np.tile([0, 1, constant], n), terms)

    def add_power(self, cost, x, power):
        """Add cost * |x|**power, for one variable."""
        unit = self.units[x]
        t, cones = self.variables(1.0, cost * unit**power), [clarabel.PowerConeT(1 / power)]
        self._require(cones, np.zeros(3, int), [0, 1, 0], [(0, t, 1), (2, x, 1 / unit)])

    def solve(self, size):
        """The last point that Clarabel reached, for an objective of about this size."""
        rows, columns, factors = map(np.concatenate, zip(*self._entries, strict=True))
        constants, n = np.concatenate(self._constants), len(self.units)
        A = sparse.csc_matrix((-factors, (rows, columns)), (len(constants), n))
        curvatures = 2 * self._quadratic * self.units**2 / size
        P = sparse.csc_matrix((curvatures, np.arange(n), np.arange(n + 1)), (n, n))
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter, settings.direct_solve_method = False, 60, "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
        q = self._linear * self.units / size
        solver = clarabel.DefaultSolver(P, q, A, constants, self._cones, settings)
        return self.units * np.nan_to_num(solver.solve().x)
