"""solver_options["cache_size"] bounds the Gram matrices, and never changes the answer."""

import tracemalloc

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from cdlearn import DualCDRidge, ParallelCDLasso
from cdlearn._solvers.pool import divide_threads
from tests.support.data import base_problem, correlated_problem


@pytest.mark.parametrize("megabytes", [0, 1e308])
def test_every_estimator_reaches_its_optimum_with_any_cache(entry, megabytes):
    X, y = base_problem()
    y = entry.target(y)
    model = entry.make(solver_options={"cache_size": megabytes}).fit(X, y)
    reached, usual = (entry.objective_of(each, X, y) for each in (model, entry.make().fit(X, y)))
    assert reached == pytest.approx(usual, rel=1e-3)


@pytest.mark.parametrize("megabytes", [-1, np.nan, np.inf, "1 GB", None, True])
def test_a_cache_size_that_is_no_amount_is_refused(megabytes):
    with pytest.raises(ValueError, match="cache_size"):
        DualCDRidge(solver_options={"cache_size": megabytes}).fit(*base_problem())


def test_a_small_cache_keeps_a_gram_matrix_out_of_memory():
    X, y = correlated_problem(600, 400)
    peaks = []
    for options in [{"cache_size": 0.5}, None]:
        tracemalloc.start()
        model = DualCDRidge(solver_options=options, tol=1e-10).fit(X, y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        np.testing.assert_allclose(model.coef_, Ridge().fit(X, y).coef_, atol=1e-3)
    assert peaks[0] < 2**19 < 8 * 400**2 < peaks[1]


@pytest.mark.parametrize("n_free", [40, 60])
def test_whether_a_target_has_a_gap_does_not_depend_on_the_threads(n_free):
    X = np.random.default_rng(0).standard_normal((2500, 90))
    weights = np.arange(90) >= n_free
    # Each of four targets has room for three matrices of 50 x 50.
    options = {"cache_size": 4 * 3 * 8 * 50**2 / 2**20}
    model = ParallelCDLasso(0.1, penalty_weights=weights, solver_options=options)
    for n_jobs in 1, 2, 16:
        model.set_params(n_jobs=n_jobs).fit(X, X[:, -4:] + X[:, :4])
        assert np.isnan(model.dual_gap_) == (n_free > 50)


@pytest.mark.parametrize(
    ("n_threads", "n_tasks", "expected"),
    [(16, 10, [1] * 4 + [2] * 6), (2, 3, [1, 1, 2]), (4, 4, [1] * 4), (4, 6, [1] * 4 + [2, 2])],
)
def test_no_thread_is_left_without_a_task(n_threads, n_tasks, expected):
    assert divide_threads(n_threads, n_tasks, min(n_threads, n_tasks)) == expected
