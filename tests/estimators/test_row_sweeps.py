"""The settings of the sweeps, on both regressors whose coordinates are the rows."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from cdlearn import DualCDRidge, KaczmarzRegressor
from tests.support.data import base_problem, correlated_problem, large_problem

pytestmark = pytest.mark.parametrize("cls", [DualCDRidge, KaczmarzRegressor])
SETTINGS = [
    *({"sampling": name} for name in ("cyclic", "uniform", "importance", "independent")),
    {"sampling": np.arange(1, 41)},
    {"relaxation": 1.5},
    {"batch_size": 4},
    {"step_rule": "max"},
    {"sampling": "independent", "relaxation": 1.9, "monotone": True},
]


def after_two_epochs(model, X, y):
    with pytest.warns(ConvergenceWarning):
        return model.set_params(max_iter=2, tol=1e-12).fit(X, y).coef_


@pytest.mark.parametrize("solver", ["auto", "plain"])
@pytest.mark.parametrize("setting", SETTINGS, ids=lambda setting: "-".join(setting))
def test_a_setting_changes_the_path_but_not_the_answer(cls, solver, setting):
    X, y = base_problem()
    model = cls(solver=solver, tol=1e-12, **setting).fit(X, y)
    np.testing.assert_allclose(model.coef_, cls().fit(X, y).coef_, atol=1e-5)
    usual = after_two_epochs(cls(solver=solver, sampling="shuffle"), X, y)
    assert np.abs(after_two_epochs(model, X, y) - usual).max() > 1e-4


@pytest.mark.usefixtures("no_room_for_factors")
def test_conjugate_sweeps_need_fewer_epochs_than_plain_ones(cls):
    X, y = correlated_problem(60, 80)
    epochs = [cls(solver=solver, tol=1e-6).fit(X, y).n_iter_ for solver in ("auto", "plain")]
    assert epochs[0] < epochs[1] / 2


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_targets_that_share_passes_get_their_own_iterates(cls, n_jobs):
    X, y = large_problem(is_sparse=True)
    Y = np.column_stack([y, y[::-1], y**2])
    model = cls(sampling="shuffle", n_jobs=n_jobs)
    apart = [after_two_epochs(model, X, column) for column in Y.T]
    np.testing.assert_allclose(after_two_epochs(model, X, Y), apart, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("shape", [(60, 12), (12, 60)])
@pytest.mark.parametrize("is_large", [False, True])
def test_rows_are_never_transposed(cls, shape, is_large, monkeypatch, request):
    if is_large:
        request.getfixturevalue("no_room_for_factors")
    monkeypatch.setattr("cdlearn._data.source.Transpose", lambda *args: pytest.fail("X was copied"))
    X, y = base_problem(*shape, density=0.5)
    X[:, 1], X[1] = X[:, 0], X[0]
    assert cls().fit(sparse.csr_matrix(X), y).converged_


@pytest.mark.usefixtures("no_room_for_factors")
@pytest.mark.parametrize("n_samples", [1, 2, 5])
def test_sweeps_that_run_out_of_directions_stay_in_the_row_space(cls, n_samples):
    for seed in range(10):
        X, y = base_problem(n_samples, 30, seed=seed)
        model = cls(fit_intercept=False, tol=1e-12).fit(X, y)
        kernel = X @ X.T + getattr(model, "alpha", 0) * np.eye(n_samples)
        np.testing.assert_allclose(model.coef_, np.linalg.solve(kernel, y) @ X, atol=1e-6)
