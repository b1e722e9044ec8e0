"""Optima from Clarabel, an interior-point solver that shares nothing with the package."""

import warnings

import cvxpy as cp


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        # It warns when it stops a little short of these tolerances.
        warnings.simplefilter("ignore", UserWarning)
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
