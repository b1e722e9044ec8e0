"""Total variation returns regions that are exactly flat, and exactly zero, at the default tol."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.preprocessing import scale

from cdlearn import TVClassifier, TVRegression
from tests.support.data import real_data
from tests.support.oracle import Oracle

SIDE = 8
MASK = np.ones((SIDE, SIDE), dtype=bool)


def blob():
    rng, image = np.random.default_rng(0), np.zeros((SIDE, SIDE))
    image[2:5, 3:7] = 1
    X = rng.standard_normal((120, SIDE**2))
    return X, X @ image.ravel() + rng.standard_normal(120)


@pytest.mark.parametrize("solver", ["auto", "primal_dual"])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
def test_the_regions_are_those_of_the_optimum(l1_ratio, solver):
    (X, y), w, b = blob(), cp.Variable((SIDE, SIDE)), cp.Variable()
    variation = sum(cp.sum(cp.abs(cp.diff(w, axis=axis))) for axis in (0, 1))
    penalty = l1_ratio * cp.sum(cp.abs(w)) + (1 - l1_ratio) * variation
    loss = cp.sum_squares(y - X @ cp.vec(w, order="C") - b) / (2 * len(y))
    cp.Problem(cp.Minimize(loss + 0.3 * penalty)).solve(cp.CLARABEL)
    model = TVRegression(0.3, l1_ratio=l1_ratio, mask=MASK, isotropic=False, solver=solver)
    image = model.set_params(random_state=0).fit(X, y).coef_image_
    np.testing.assert_array_equal(image == 0, np.abs(w.value) < 1e-6)
    for axis in 0, 1:
        is_flat = np.abs(np.diff(w.value, axis=axis)) < 1e-6
        np.testing.assert_array_equal(np.diff(image, axis=axis) == 0, is_flat)


@pytest.mark.parametrize("cls", [TVRegression, TVClassifier])
@pytest.mark.parametrize("decades", [0, 6])
def test_the_certificate_is_that_of_the_flat_model(cls, decades):
    X, y = blob()
    X, y = X * np.logspace(0, decades, SIDE**2), np.sign(y)
    model = cls(0.05, mask=MASK, random_state=0).fit(X, y)
    oracle = Oracle(model, X, y)
    value = oracle.objective(model.coef_.ravel(), np.ravel(model.intercept_)[0])
    assert model.objective_ == pytest.approx(value, rel=1e-12)
    assert value - oracle.upper_bound <= model.dual_gap_ <= model.tol * value


def test_a_denoised_signal_has_its_closed_form_levels():
    y = np.repeat([0.0, 1.0], 200) + 0.01 * np.cos(np.arange(400))
    model = TVRegression(5 / 400, l1_ratio=0, fit_intercept=False).fit(sparse.identity(400), y)
    levels = y[:200].mean() + 5 / 200, y[200:].mean() - 5 / 200
    np.testing.assert_allclose(np.unique(model.coef_), levels, atol=1e-3)


@pytest.mark.parametrize("cls", [TVRegression, TVClassifier])
@pytest.mark.parametrize("alpha", [0.02, 0.05])
def test_a_brain_map_has_no_dust(cls, alpha):
    data = real_data("haxby_slice")
    rows = np.isin(data["y"], (4, 5))
    X, y = scale(data["X"][rows].astype(float)), data["y"][rows]
    model = cls(alpha, mask=data["mask"], random_state=0)
    sizes, tight = (np.abs(model.set_params(tol=tol).fit(X, y).coef_) for tol in (1e-4, 1e-9))
    assert sizes[sizes > 0].min() > 1e-5 * sizes.max()
    assert np.count_nonzero(sizes) == pytest.approx(np.sum(tight > 1e-4 * tight.max()), rel=0.1)
