"""On Windows, NumPy 1 makes 32-bit integers by default, while the kernels' indices have 64."""

import sys

import numpy as np
import pytest
from scipy import sparse

import cdlearn
from tests.support.data import correlated_problem


@pytest.fixture
def narrow_integers(monkeypatch):
    """NumPy's constructors behave that way when cdlearn's Python calls them."""

    def narrowed(function):
        def call(*arguments, **keywords):
            array = function(*arguments, **keywords)
            caller = sys._getframe(1).f_globals["__name__"]
            is_ours = caller.startswith("cdlearn")
            given = [*arguments, *keywords.values()]
            is_chosen = any(a is np.intp or a is np.int64 for a in given) or any(
                isinstance(a, np.ndarray) and a.dtype == np.intp for a in given
            )
            is_default = is_ours and not is_chosen and array.dtype == np.int64
            return array.astype(np.int32) if is_default else array

        return call

    for name in "arange", "zeros", "ones", "empty", "full", "cumsum", "array":
        monkeypatch.setattr(np, name, narrowed(getattr(np, name)))


@pytest.mark.parametrize(
    ("storage", "shape"), [(np.asarray, (60, 12)), (sparse.csr_array, (12, 60))]
)
def test_narrow_default_integers_change_nothing(entry, solver, storage, shape, request):
    X, y = entry.problem(*shape, source=correlated_problem)
    model = entry.make(solver=solver, tol=1e-8 if solver == "auto" else 0.3)
    expected = model.fit(storage(X), y).coef_
    request.getfixturevalue("narrow_integers")
    np.testing.assert_array_equal(model.fit(storage(X), y).coef_, expected)


def test_narrow_default_integers_do_not_change_a_search(request):
    X, y = correlated_problem(30, 60)
    expected = cdlearn.ParallelCDLassoCV(alphas=9, cv=2).fit(X, y).mse_path_
    request.getfixturevalue("narrow_integers")
    errors = cdlearn.ParallelCDLassoCV(alphas=9, cv=2).fit(X, y).mse_path_
    np.testing.assert_array_equal(errors, expected)
