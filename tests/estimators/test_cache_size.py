"""solver_options["cache_size"] bounds the Gram matrices, and never changes the answer."""

import tracemalloc

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from cdlearn import DualCDRidge
from tests.support.data import base_problem, correlated_problem


@pytest.mark.parametrize("megabytes", [0, 1e308])
def test_every_estimator_reaches_its_optimum_with_any_cache(entry, megabytes):
    X, y = base_problem()
    y = entry.target(y)
    model = entry.make(solver_options={"cache_size": megabytes}).fit(X, y)
    assert model.objective_ == pytest.approx(entry.make().fit(X, y).objective_, rel=1e-3)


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
