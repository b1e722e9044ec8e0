"""The general primal-dual solver, on least squares whose coefficients must sum to zero."""

from dataclasses import replace

import numpy as np
import pytest
from cdlearn._kernels.data.storage import from_dense
from cdlearn._kernels.penalties.penalty import Penalty
from cdlearn._kernels.sweeps.primal_dual import ZeroSum

from cdlearn._data.dataset import Dataset
from cdlearn._solvers.certificate import Certificate, Point
from cdlearn._solvers.settings import Settings
from cdlearn._solvers.sweeps.primal_dual import solve_primal_dual
from cdlearn._solvers.sweeps.sampling import NAMES

SETTINGS = Settings(None, None, None, None, False, 1e-9, 20_000, 0, {})


class Contrast:
    """Its certificate measures how far x and the multiplier are from the KKT conditions."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.X, self.y = rng.normal(size=(30, 8)) + 1, rng.normal(size=30)
        self.design = Dataset(from_dense(self.X.T.copy()), True, None, False, 1).columns
        self.penalty = Penalty()

    def coupling(self):
        return ZeroSum(8, self.design.squared_norms.mean())

    def examine(self, x, dual):
        difference = self.X @ x - self.y
        gradient = self.X.T @ difference
        error = np.abs(gradient + dual[0]).max() + abs(x.sum())
        certificate = Certificate(difference @ difference / 2, np.nan, 0.0, error)
        return Point(certificate, self.design.residual(difference), gradient)

    def model_at(self, x):
        return x, 0.0

    def solution(self):
        system = np.block([[self.X.T @ self.X, np.ones((8, 1))], [np.ones((1, 8)), 0]])
        return np.linalg.solve(system, np.append(self.X.T @ self.y, 0))[:8]


@pytest.mark.parametrize("sampling", NAMES)
@pytest.mark.parametrize("relaxation", [0.5, 1.0, 1.95])
def test_reaches_the_solution_of_the_kkt_system(sampling, relaxation):
    problem = Contrast()
    settings = replace(SETTINGS, sampling=sampling, relaxation=relaxation)
    solution = solve_primal_dual(problem, np.zeros(8), settings)
    assert solution.stop_reason == "tol"
    np.testing.assert_allclose(solution.x, problem.solution(), atol=1e-8)


@pytest.mark.parametrize(
    "change", [{"step_rule": "full"}, {"relaxation": 0.2}, {"options": {"dual_step": 100.0}}]
)
def test_shorter_steps_take_more_epochs(change):
    epochs = [
        solve_primal_dual(Contrast(), np.zeros(8), settings).n_epochs
        for settings in (SETTINGS, replace(SETTINGS, **change))
    ]
    assert epochs[0] < epochs[1]


@pytest.mark.parametrize("sampling", NAMES)
@pytest.mark.parametrize("batch_size", [3, 8])
def test_batches_reach_the_same_solution(sampling, batch_size):
    problem = Contrast()
    settings = replace(SETTINGS, sampling=sampling, batch_size=batch_size)
    solution = solve_primal_dual(problem, np.zeros(8), settings)
    np.testing.assert_allclose(solution.x, problem.solution(), atol=1e-8)
