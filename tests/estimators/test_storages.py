"""One answer, however the data is held; and the data is never written."""

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.support.data import base_problem, random_weights
from tests.support.storages import LAYOUTS, STORAGES, arrays_of

pytestmark = pytest.mark.filterwarnings("ignore:X does not have valid feature names")


def integer_problem():
    X, y = base_problem(density=0.7)
    return np.round(2 * X), y


@pytest.mark.parametrize("storage", STORAGES)
def test_every_storage_gives_one_model(entry, storage):
    X, y = entry.problem(source=integer_problem)
    weights, stored = random_weights(len(y)), STORAGES[storage](X)
    expected = entry.make().fit(X, y, weights)
    model = entry.make().fit(stored, y, weights)
    entry.assert_same_model(model, expected)
    np.testing.assert_allclose(model.predict(stored), expected.predict(X), atol=20 * entry.atol)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_solver_reads_every_layout(entry, solver, layout, fit_intercept):
    fit_intercept &= not entry.is_survival
    X, y = entry.problem(density=0.6)
    weights = random_weights(len(y))
    expected = entry.make(fit_intercept=fit_intercept).fit(X, y, weights)
    model = entry.make(fit_intercept=fit_intercept, solver=solver)
    entry.assert_same_model(model.fit(LAYOUTS[layout](X), y, weights), expected)
    assert fit_intercept or not np.any(model.intercept_)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_booleans_count_as_zero_and_one(entry, layout):
    X, y = entry.problem()
    model = entry.make().fit(LAYOUTS[layout](X > 0), y)
    entry.assert_same_model(model, entry.make().fit((X > 0).astype(float), y))


@pytest.mark.parametrize(
    "form", [list, pd.Series, np.float32, lambda v: np.repeat(v, 2)[::2], lambda v: v.astype(">i4")]
)
@pytest.mark.not_survival
def test_targets_and_weights_may_be_any_array_like(entry, form):
    X, y = entry.problem()
    y, weights = np.round(y), np.ceil(random_weights(len(y)))
    model = entry.make().fit(X, form(y), form(weights))
    entry.assert_same_model(model, entry.make().fit(X, y, weights))


@pytest.mark.parametrize("storage", [*LAYOUTS, "csr_unsorted", "csc_unsorted_halves", "csr_halves"])
@pytest.mark.parametrize("writeable", [True, False])
def test_the_callers_arrays_never_change(entry, storage, writeable):
    X, y = entry.problem(density=0.7)
    X, weights = STORAGES[storage](X), random_weights(len(y))
    for array in (*arrays_of(X), y, weights):
        array.flags.writeable = writeable
    before = [array.tobytes() for array in (*arrays_of(X), y, weights)]
    entry.make(tol=1e-4).fit(X, y, weights).predict(X)
    assert [array.tobytes() for array in (*arrays_of(X), y, weights)] == before


@pytest.mark.parametrize("layout", [np.asfortranarray, sparse.csr_matrix])
def test_memory_maps_are_read(entry, layout, tmp_path):
    X, y = entry.problem()
    weights = random_weights(len(y))
    joblib.dump((layout(X), y, weights), tmp_path / "data")
    model = entry.make().fit(*joblib.load(tmp_path / "data", mmap_mode="r"))
    entry.assert_same_model(model, entry.make().fit(X, y, weights))
