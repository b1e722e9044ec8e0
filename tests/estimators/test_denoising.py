"""TVRegression where X is the identity, or nearly so."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from cdlearn import TVRegression
from tests.estimators.test_total_variation import assert_bounded_by_its_gap, variation
from tests.support.convex import minimum

SIDE, WEIGHT = 10, 0.1


def blur(side):
    along_one_axis = sparse.diags([0.05, 0.9, 0.05], [-1, 0, 1], (side, side))
    return sparse.kron(along_one_axis, along_one_axis, "csc")


DESIGNS = {
    "identity": lambda side: sparse.identity(side**2, format="csc"),
    "diagonal": lambda side: sparse.diags(np.geomspace(0.01, 100, side**2), format="csr"),
    "inpainting": lambda side: sparse.identity(side**2, format="csr")[np.arange(side**2) % 5 > 1],
    "blur": blur,
}


def noisy_disc(design, side=SIDE):
    """X, y, and the parameters of pure total variation on the image."""
    disc = np.linalg.norm(np.indices((side, side)) - side / 2, axis=0) < side / 3
    X = DESIGNS[design](side)
    y = X @ disc.ravel() + 0.2 * np.random.default_rng(0).standard_normal(X.shape[0])
    mask = np.ones((side, side), dtype=bool)
    return X, y, {"alpha": WEIGHT / len(y), "l1_ratio": 0, "mask": mask, "fit_intercept": False}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "changes",
    [{}, {"l1_ratio": 0.3, "isotropic": False}, {"positive": True, "fit_intercept": True}],
    ids=["plain", "l1", "positive_with_intercept"],
)
def test_the_gap_bounds_the_error(design, changes):
    X, y, params = noisy_disc(design)
    weights = np.random.default_rng(1).uniform(0.5, 2, len(y))
    model = TVRegression(**params | changes)
    w, b = cp.Variable(X.shape[1], nonneg=model.positive), cp.Variable()
    loss = weights @ (y - X @ w - model.fit_intercept * b) ** 2 / (2 * weights.sum())
    tv = variation(w, model.mask, isotropic=model.isotropic)
    penalty = model.l1_ratio * cp.norm1(w) + (1 - model.l1_ratio) * tv
    expected = minimum(loss + model.alpha * penalty)
    for tol in (1e-2, 1e-5):
        model.set_params(tol=tol).fit(X, y, weights)
        assert model.methods_[0] == "chambolle_pock"
        assert_bounded_by_its_gap(model, expected)


@pytest.mark.parametrize("changes", [{}, {"fit_intercept": True}, {"relaxation": 1.0}])
def test_an_image_takes_few_iterations(changes):
    X, y, params = noisy_disc("identity", 64)
    model = TVRegression(**params | changes, max_iter=300).fit(X, y)
    assert model.methods_ == ("chambolle_pock",)
    assert model.converged_


def test_a_dense_identity_is_recognised():
    X, y, params = noisy_disc("identity")
    model = TVRegression(**params).fit(X.toarray(), y)
    assert model.methods_ == ("chambolle_pock",)
    np.testing.assert_allclose(model.coef_, TVRegression(**params).fit(X, y).coef_, atol=1e-8)


def test_an_explicit_sampling_gets_sweeps():
    X, y, params = noisy_disc("identity")
    model = TVRegression(**params, sampling="uniform").fit(X, y)
    assert "sweeps" in model.methods_
    assert "chambolle_pock" not in model.methods_
    assert model.objective_ == pytest.approx(TVRegression(**params).fit(X, y).objective_, rel=2e-4)


def test_correlated_columns_get_sweeps():
    X, y, params = noisy_disc("identity")
    assert "chambolle_pock" not in TVRegression(**params).fit(X.toarray() + 1, y).methods_


def test_threads_do_not_change_the_image():
    X, y, params = noisy_disc("identity", 450)
    one, two = (TVRegression(**params, tol=0.1, n_jobs=n_jobs).fit(X, y) for n_jobs in (1, 2))
    if two.n_threads_ == 1:
        pytest.skip("This build or process cannot start threads.")
    np.testing.assert_allclose(two.coef_, one.coef_, atol=1e-10)
