"""Small convex programs for Clarabel, without cvxpy, whose set-up costs ten times the solve."""

import clarabel
import numpy as np
from scipy import sparse


class Program:
    """A sum of terms in x. Each is given affine maps as matrices that act on (x, 1)."""

    def __init__(self, size):
        self._size = size
        self._square = np.zeros((size + 1, size + 1))
        # Of the auxiliary variables: their linear and their quadratic costs.
        self._costs = []
        # A cone, its affine map of x, and the (row, auxiliary variable, factor) to add to that.
        self._constraints = []

    def _auxiliary(self, linear, quadratic=0.0):
        self._costs.append((linear, quadratic))
        return len(self._costs) - 1

    def require_nonnegative(self, rows):
        self._constraints.append((clarabel.NonnegativeConeT(len(rows)), rows, []))

    def add_squares(self, costs, rows):
        self._square += 2 * (costs * rows.T) @ rows

    def add_norm(self, cost, rows):
        if cost > 0 and rows.any():
            cone, size = clarabel.SecondOrderConeT(1 + len(rows)), np.abs(rows).max()
            bound = (0, self._auxiliary(cost * size), 1)
            self._constraints.append((cone, np.vstack([0 * rows[0], rows / size]), [bound]))

    def add_hinge(self, cost, row, is_squared):
        t = self._auxiliary(0, 2 * cost) if is_squared else self._auxiliary(cost)
        cone = clarabel.NonnegativeConeT(2)
        self._constraints.append((cone, np.array([0 * row, -row]), [(0, t, 1), (1, t, 1)]))

    def add_softplus(self, cost, row):
        """log(1 + exp(s)) <= t where exp(s - t) <= u and exp(-t) <= 1 - u."""
        t, u, one = self._auxiliary(cost), self._auxiliary(0), np.eye(len(row))[-1]
        for rows, sign in ([row, one, 0 * one], 1), ([0 * one, one, one], -1):
            cone = clarabel.ExponentialConeT()
            self._constraints.append((cone, np.array(rows), [(0, t, -1), (2, u, sign)]))

    def solve(self, unit):
        """The last x that Clarabel reached, for an objective of about this size."""
        n, costs = self._size, np.reshape(self._costs, (-1, 2))
        P = np.diag(np.append(np.zeros(n), costs[:, 1]))
        P[:n, :n] = np.triu(self._square[:n, :n])
        q = np.append(self._square[:n, n], costs[:, 0])
        affine = np.vstack([np.zeros((0, n + 1)), *(rows for _, rows, _ in self._constraints)])
        A, first = np.hstack([affine[:, :n], np.zeros((len(affine), len(costs)))]), 0
        for _, rows, entries in self._constraints:
            for row, variable, factor in entries:
                A[first + row, n + variable] = factor
            first += len(rows)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
        cones = [cone for cone, _, _ in self._constraints]
        P, A = sparse.csc_matrix(P / unit), sparse.csc_matrix(-A)
        solver = clarabel.DefaultSolver(P, q / unit, A, affine[:, n], cones, settings)
        return np.array(solver.solve().x[:n])
