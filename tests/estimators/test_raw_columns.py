"""Groups, MCP and SCAD converge on columns as they come: timestamps, powers and mixed units."""

import numpy as np
import pytest
from scipy import sparse

from cdlearn import NonconvexCDRegressor, ParallelCDGroupLasso


def powers(rng):
    t = rng.uniform(300, 400, 1000)
    return t[:, None] ** np.arange(1, 5), 3 * np.sin(t / 15) + rng.normal(0, 0.3, 1000)


def timestamps(rng):
    X = rng.standard_normal((200, 12))
    y = X[:, :4] @ [1, 3, -2, 1] + rng.normal(0, 0.5, 200)
    X[:, 0] = 1.7e12 + 1e10 * X[:, 0]
    return X, y


def mixed_units(rng, shape=(200, 20)):
    X = rng.standard_normal(shape) + rng.standard_normal((shape[0], 1))
    y = X[:, :6] @ [1, 3, -2, 1, 2, -1] + rng.normal(0, 0.5, shape[0])
    return X * rng.permutation(np.logspace(-8, 8, shape[1])), y


def uncentred(rng):
    X = rng.standard_normal((60, 120)) + 100
    return X, X[:, 0] - X[:, 1] + rng.standard_normal(60)


DATA = {
    "powers": powers,
    "timestamps": timestamps,
    "mixed_units": mixed_units,
    "wide_mixed_units": lambda rng: mixed_units(rng, (40, 120)),
    "uncentred": uncentred,
}
pytestmark = [
    pytest.mark.parametrize("store", [np.asarray, sparse.csr_array], ids=["dense", "csr"]),
    pytest.mark.parametrize("fit_intercept", [True, False]),
    pytest.mark.parametrize("name", DATA),
]


def centred(X, y, fit_intercept):
    return X - fit_intercept * X.mean(axis=0), y - fit_intercept * y.mean()


def reweighted_ridge(X, y, radius):
    """The group lasso in pairs, by minimising a quadratic bound on each norm again and again."""
    scales = np.linalg.norm(X, axis=0)
    w = np.linalg.lstsq(X / scales, y, rcond=None)[0] / scales
    for _ in range(150):
        ridge = np.sqrt(len(y) * radius / (np.hypot(w[::2], w[1::2]).repeat(2) + 1e-100))
        lengths = np.hypot(scales, ridge)
        Q, R = np.linalg.qr(np.vstack([X, np.diag(ridge)]) / lengths)
        w = np.linalg.solve(R, y @ Q[: len(y)]) / lengths
    return w


def test_the_group_lasso_in_pairs_reaches_the_optimum(name, fit_intercept, store):
    X, y = DATA[name](np.random.default_rng(0))
    model = ParallelCDGroupLasso(0.01, groups=np.arange(X.shape[1]) // 2, max_iter=5000)
    model.set_params(fit_intercept=fit_intercept).fit(store(X), y)
    X, y, radius = *centred(X, y, fit_intercept), model.alpha * np.sqrt(2)
    found, best = (
        np.mean((y - X @ w) ** 2) / 2 + radius * np.hypot(w[::2], w[1::2]).sum()
        for w in (model.coef_, reweighted_ridge(X, y, radius))
    )
    assert model.converged_
    assert found <= best * (1 + model.tol) + 1e-15 * np.mean(y**2)


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_a_nonconvex_fit_is_stationary(penalty, name, fit_intercept, store):
    X, y = DATA[name](np.random.default_rng(0))
    model = NonconvexCDRegressor(0.01, penalty=penalty, concavity=3, max_iter=5000)
    w = model.set_params(fit_intercept=fit_intercept).fit(store(X), y).coef_
    X, y = centred(X, y, fit_intercept)
    residual = y - X @ w
    correlations = residual @ X / len(y)
    slopes = ((3 * model.alpha - abs(w)) / (3 if penalty == "mcp" else 2)).clip(0, model.alpha)
    excess = np.where(w, abs(correlations - slopes * np.sign(w)), abs(correlations) - slopes)
    assert model.converged_
    assert np.max(excess / np.sqrt(np.mean(X**2, axis=0))) < 1e-3 * y.std()
    assert residual @ residual < y @ y
