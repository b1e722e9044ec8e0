"""TVRegression and TVClassifier against Clarabel, on each kind of structure."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.image import grid_to_graph
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.neighbors import kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cdlearn import ParallelCDLogisticRegression, TVClassifier, TVRegression
from tests.support.convex import minimum
from tests.support.data import base_problem, random_weights, real_data
from tests.support.draws import Problem
from tests.support.oracle import Oracle

N_FEATURES, ALPHA = 24, 0.03


def scattered(shape, seed):
    """A ragged mask, in several pieces."""
    order = np.random.default_rng(seed).permutation(np.prod(shape))
    return (order < N_FEATURES).reshape(shape)


def neighbours():
    graph = kneighbors_graph(np.random.default_rng(0).random((N_FEATURES, 2)), 2, mode="distance")
    return 5 * graph.maximum(graph.T)


STRUCTURES = {
    "chain": {},
    "image": {"mask": np.ones((4, 6), dtype=bool)},
    "anisotropic": {"mask": scattered((6, 5), 0), "isotropic": False},
    "volume": {"mask": scattered((4, 4, 4), 1)},
    "grid_graph": {"graph": grid_to_graph(4, 6)},
    "weighted_graph": {"graph": neighbours()},
}


def variation(w, mask=None, graph=None, isotropic=True):
    if graph is not None:
        edges = sparse.triu(graph, 1, "coo")
        return edges.data @ cp.abs(w[edges.row] - w[edges.col])
    mask = np.ones(w.size, dtype=bool) if mask is None else mask
    place = {cell: j for j, cell in enumerate(map(tuple, np.argwhere(mask)))}
    total = 0
    for cell, j in place.items():
        ahead = [tuple(step) for step in np.eye(mask.ndim, dtype=int) + cell]
        if joined := [place[other] for other in ahead if other in place]:
            total += cp.norm(w[joined] - w[j], 2 if isotropic else 1)
    return total


def problem(cls):
    X, y = base_problem(20, N_FEATURES, density=0.7)
    return X, y if cls is TVRegression else np.sign(y - np.median(y)), random_weights(len(y))


@cache
def optimum(cls, structure, l1_ratio, positive=False):
    X, y, weights = problem(cls)
    w, b = cp.Variable(N_FEATURES, nonneg=positive), cp.Variable()
    scores = X @ w + b
    losses = (y - scores) ** 2 / 2 if cls is TVRegression else cp.logistic(cp.multiply(-y, scores))
    penalty = l1_ratio * cp.norm1(w) + (1 - l1_ratio) * variation(w, **STRUCTURES[structure])
    return minimum(weights @ losses / weights.sum() + ALPHA * penalty)


def assert_bounded_by_its_gap(model, expected):
    assert -1e-8 <= model.objective_ - expected <= model.dual_gap_ + 1e-8
    assert model.dual_gap_ <= model.tol * model.objective_


@pytest.mark.parametrize("cls", [TVRegression, TVClassifier])
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("l1_ratio", [0, 0.01, 0.5, 1])
@pytest.mark.parametrize(
    ("solver", "layout"), [("auto", np.array), ("primal_dual", sparse.csc_array)]
)
def test_the_gap_bounds_the_error_at_every_tol(cls, structure, l1_ratio, solver, layout):
    X, y, weights = problem(cls)
    for tol in (1e-1, 1e-3, 1e-6):
        model = cls(ALPHA, l1_ratio=l1_ratio, solver=solver, tol=tol, **STRUCTURES[structure])
        model.fit(layout(X), y, weights)
        assert_bounded_by_its_gap(model, optimum(cls, structure, l1_ratio))


@pytest.mark.parametrize("cls", [TVRegression, TVClassifier])
@pytest.mark.parametrize("structure", ["image", "volume"])
@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_positive_weights(cls, structure, l1_ratio):
    model = cls(ALPHA, l1_ratio=l1_ratio, positive=True, tol=1e-6, **STRUCTURES[structure])
    assert model.fit(*problem(cls)).coef_.min() >= 0
    assert_bounded_by_its_gap(model, optimum(cls, structure, l1_ratio, positive=True))


def test_one_dual_copy_reaches_the_same_optimum():
    model = TVRegression(ALPHA, solver="primal_dual", solver_options={"duplicate": False})
    model.set_params(**STRUCTURES["image"]).fit(*problem(TVRegression))
    assert_bounded_by_its_gap(model, optimum(TVRegression, "image", 0.5))


@pytest.mark.parametrize("solver", ["auto", "primal_dual"])
def test_denoising_a_step_from_strided_input(solver):
    X, y = np.repeat(np.eye(6), 2, axis=1)[:, ::2], np.repeat([0.0, 1.0], 6)[::2]
    model = TVRegression(0.3 / 6, l1_ratio=0, fit_intercept=False, solver=solver, tol=1e-12)
    np.testing.assert_allclose(model.fit(X, y).coef_, [0.1] * 3 + [0.9] * 3, atol=1e-6)


@pytest.mark.parametrize("mask", [np.ones((1, 1, 1)), np.eye(3)], ids=["one_voxel", "no_edges"])
def test_without_edges_the_penalty_is_a_soft_threshold(mask):
    n = int(mask.sum())
    model = TVRegression(1 / n, mask=mask, fit_intercept=False).fit(np.eye(n), np.full(n, 2.0))
    np.testing.assert_allclose(model.coef_image_, 1.5 * mask)


def test_images_lie_on_the_mask():
    X, y, _ = problem(TVRegression)
    mask = STRUCTURES["volume"]["mask"]
    model = TVClassifier(mask=mask).fit(X, np.argsort(y) % 3)
    np.testing.assert_array_equal(model.coef_image_[:, mask], model.coef_)
    assert not model.coef_image_[:, ~mask].any()
    np.testing.assert_allclose(model.predict_proba(X).sum(axis=1), 1)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"mask": np.ones((5, 5))}, "25 True cells.*24 features"),
        ({"graph": sparse.eye(25)}, r"\(25, 25\).*24 features"),
        ({**STRUCTURES["image"], **STRUCTURES["grid_graph"]}, "either mask or graph"),
    ],
)
def test_a_structure_that_does_not_fit_is_refused(params, message):
    with pytest.raises(ValueError, match=message):
        TVRegression(**params).fit(*problem(TVRegression))


def test_faces_are_told_from_houses():
    data = real_data("haxby_slice")
    rows = np.isin(data["y"], (4, 5))
    pipeline = make_pipeline(StandardScaler(), TVClassifier(mask=data["mask"]))
    X, y, runs = (data[key][rows] for key in ("X", "y", "run"))
    scores = cross_val_score(
        pipeline, X, y, groups=runs, cv=LeaveOneGroupOut(), error_score="raise"
    )
    assert scores.mean() > 0.9


@pytest.mark.parametrize("alpha", [1.0, 1e-2, 1e-4])
def test_spectra_converge_at_default_settings(alpha):
    data = real_data("gasoline_nir")
    model = TVRegression(alpha).fit(data["X"], data["y"])
    oracle = Oracle(model, data["X"], data["y"])
    assert model.converged_
    assert oracle.objective(model.coef_, model.intercept_) <= (1 + model.tol) * oracle.upper_bound


def raw_columns(kind):
    """Six columns that nobody has scaled, and a target."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 6))
    y = X @ [1, 1, 0, -2, -2, 1] + rng.standard_normal(200)
    if kind == "powers":
        t = rng.uniform(300, 400, 200)
        return np.c_[t[:, None] ** np.arange(1, 6), X[:, 0]], X[:, 0] + X[:, 1] - 3 * np.sin(t / 15)
    if kind == "timestamps":
        X[:, [1, 4]] = 1.7e12 + 1e10 * X[:, [1, 4]]
        return X, y
    return (X + 1) * [1e8, 1e-8, 1, 1e4, 1e-4, 1e8], y


SMALL_STRUCTURES = {
    "chain": {},
    "image": {"mask": np.ones((2, 3), dtype=bool)},
    "graph": {"graph": sparse.csr_array(np.add.outer(np.arange(6), np.arange(6)) % 3)},
}


def whitened_optimum(model, X, y, structure):
    """Clarabel's minimum, in coordinates where the columns are nearly orthonormal."""
    X = X - model.fit_intercept * X.mean(axis=0)
    basis = np.linalg.inv(np.linalg.qr(np.r_[X / np.sqrt(len(y)), np.eye(6)])[1])
    v, b = cp.Variable(6), cp.Variable()
    w, scores = basis @ v, (X @ basis) @ v + model.fit_intercept * b
    is_squared = isinstance(model, TVRegression)
    losses = (y - scores) ** 2 / 2 if is_squared else cp.logistic(cp.multiply(-y, scores))
    penalty = model.l1_ratio * cp.norm1(w) + (1 - model.l1_ratio) * variation(w, **structure)
    signs = (basis / np.abs(basis).max(axis=1, keepdims=True)) @ v
    return minimum(cp.mean(losses) + model.alpha * penalty, [signs >= 0] * model.positive)


@pytest.mark.parametrize("cls", [TVRegression, TVClassifier])
@pytest.mark.parametrize("kind", ["powers", "timestamps", "scales"])
@pytest.mark.parametrize(
    ("structure", "params"),
    [
        ("chain", {}),
        ("chain", {"l1_ratio": 0, "fit_intercept": False}),
        ("chain", {"l1_ratio": 1, "sampling": "uniform"}),
        ("image", {"positive": True, "fit_intercept": False}),
        ("image", {"l1_ratio": 0.01, "batch_size": 2}),
        ("graph", {"l1_ratio": 0, "positive": True}),
    ],
)
def test_unscaled_columns_reach_the_optimum(cls, kind, structure, params):
    X, y = raw_columns(kind)
    y = y if cls is TVRegression else np.sign(y - np.median(y))
    model = cls(ALPHA, **params, **SMALL_STRUCTURES[structure]).fit(X, y)
    expected = whitened_optimum(model, X, y, SMALL_STRUCTURES[structure])
    assert model.stop_reason_ == "tol"
    assert -1e-6 <= model.objective_ - expected <= model.dual_gap_ + 1e-6


@pytest.mark.parametrize("solver", ["auto", "primal_dual"])
@pytest.mark.parametrize("max_iter", [1, 30, 100])
def test_a_fit_that_is_cut_short_returns_its_best_model(solver, max_iter):
    X, y = raw_columns("powers")
    with pytest.warns(ConvergenceWarning):
        model = TVRegression(ALPHA, solver=solver, max_iter=max_iter, tol=0).fit(X, y)
    penalty = (np.abs(model.coef_).sum() + np.abs(np.diff(model.coef_)).sum()) / 2
    objective = np.mean((y - model.predict(X)) ** 2) / 2 + ALPHA * penalty
    assert objective == pytest.approx(model.history_["objective"].min(), rel=1e-6)
    assert objective <= y.var() / 2


@pytest.mark.parametrize(("target", "weight"), [(1e5, 1), (1e2, 1e6)])
def test_a_row_that_no_model_explains_does_not_loosen_tol(target, weight):
    X, y, _ = problem(TVRegression)
    rest = TVRegression(ALPHA, fit_intercept=False, tol=1e-10).fit(X, y)
    weights = np.append(np.ones(len(y)), weight)
    model = TVRegression(ALPHA * len(y) / weights.sum(), fit_intercept=False)
    model.fit(np.r_[X, 0 * X[:1]], np.append(y, target), weights)
    # Half this sum is at most the objective's error, and the gain is at most half of y @ y.
    assert np.sum((model.predict(X) - rest.predict(X)) ** 2) <= model.tol * y @ y


def test_an_outlier_on_the_right_side_does_not_change_the_classifier():
    X, y, _ = problem(TVClassifier)
    rest = TVClassifier(ALPHA, tol=1e-10).fit(X, y)
    model = TVClassifier(ALPHA * len(y) / (len(y) + 1))
    model.fit(np.r_[X, 1e6 * rest.coef_], np.append(y, 1))
    assert model.objective_ * (len(y) + 1) / len(y) == pytest.approx(rest.objective_, rel=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_rounding_beside_a_huge_row_does_not_hide_a_real_slope(l1_ratio):
    problem = Problem(
        "TVRegression", n=5, p=5, seed=959, y_outlier=1e9, x_outlier=1e6, own={"l1_ratio": l1_ratio}
    )
    model = TVRegression(**problem.parameters, max_iter=400)
    best = Oracle(model, *problem.data).upper_bound
    model.fit(*problem.data)
    assert model.objective_ - best <= model.dual_gap_


def test_newton_steps_need_no_factor(no_room_for_factors):
    X, y = raw_columns("powers")
    model = TVRegression(ALPHA).fit(X, y)
    oracle = Oracle(model, X, y)
    assert "augmented_lagrangian" in model.methods_
    assert oracle.objective(model.coef_, model.intercept_) <= (1 + model.tol) * oracle.upper_bound


def test_methods_name_what_ran():
    easy, hard = problem(TVRegression)[:2], raw_columns("powers")
    assert TVRegression(ALPHA, solver="primal_dual").fit(*easy).methods_ == ("primal_dual",)
    methods = TVRegression(ALPHA, tol=0.1).fit(*easy).methods_
    assert "sweeps" in methods
    assert "augmented_lagrangian" not in methods
    assert "augmented_lagrangian" in TVRegression(ALPHA).fit(*hard).methods_


@pytest.mark.parametrize(
    "setting", [{"sampling": "cyclic"}, {"relaxation": 1.0}, {"relaxation": 0.7}, {"batch_size": 3}]
)
def test_a_setting_changes_the_iterates_but_not_the_optimum(setting):
    X, y, weights = problem(TVRegression)
    default, model = (TVRegression(ALPHA, **each).fit(X, y, weights) for each in ({}, setting))
    assert model.history_["objective"][1] != default.history_["objective"][1]
    assert_bounded_by_its_gap(model, optimum(TVRegression, "chain", 0.5))


def test_equal_coefficients_with_no_flow_between_them_converge_promptly():
    # Swapping the two features leaves the data as it is, so their edge carries nothing.
    half = np.array([[3, 0], [0, 1], [0, 2], [1, 1], [1, 2], [2, 2.0]])
    X, y = np.vstack([half, half[:, ::-1]]), np.tile([1, 0, 1, 0, 1, 1], 2)
    model = TVClassifier(tol=1e-16, max_iter=300).fit(X, y)
    lasso = ParallelCDLogisticRegression(0.005, tol=1e-12).fit(X, y)
    assert model.converged_
    np.testing.assert_allclose(model.coef_, lasso.coef_, rtol=1e-5)


class Scans:
    """A mask too large for Clarabel, with its objective and a dual bound written out here."""

    def __init__(self):
        X, self.y = pytest.importorskip("benchmarks.generated").scans(100, (23, 23, 23))
        self.mask = np.linalg.norm(np.indices((23, 23, 23)) - 11, axis=0) <= 11.27
        self.X = X[:, self.mask.ravel()]
        self.alpha = np.abs((self.y - self.y.mean()) @ self.X).max() / len(X) / 10
        own, cells = np.arange(self.mask.sum()), np.argwhere(self.mask)
        index, eye = np.full((24, 24, 24), -1), sparse.identity(len(own), format="csr")
        index[tuple(cells.T)] = own
        heads = [index[tuple((cells + step).T)] for step in np.eye(3, dtype=int)]
        self.D = sparse.vstack([eye[np.where(h < 0, own, h)] - eye for h in heads]).tocsr()

    def fit(self, **settings):
        model = TVRegression(self.alpha, mask=self.mask, **settings).fit(self.X, self.y)
        return model, self.y - self.X @ model.coef_ - model.intercept_

    def objective(self, w, r):
        variation = np.linalg.norm((self.D @ w).reshape(3, -1), axis=0).sum()
        return np.mean(r**2) / 2 + self.alpha * (np.abs(w).sum() + variation) / 2

    def bound(self, r):
        """Projected gradients with momentum find a flow; r is then scaled until it is feasible."""
        r, D, radius = r - r.mean(), self.D, self.alpha / 2
        c, z, ahead = r @ self.X / len(r), np.zeros(D.shape[0]), np.zeros(D.shape[0])
        for k in range(5000):
            u = c - D.T @ ahead
            moved = (ahead + D @ (u - u.clip(-radius, radius)) / 12).reshape(3, -1)
            moved = (moved / np.maximum(np.linalg.norm(moved, axis=0) / radius, 1)).ravel()
            z, ahead = moved, moved + k / (k + 3) * (moved - z)
        r *= min(1, radius / np.abs(c - D.T @ z).max())
        return (r @ self.y - r @ r / 2) / len(r)


@pytest.fixture(scope="module")
def scans_and_bound():
    scans = Scans()
    return scans, scans.bound(scans.fit(tol=1e-6, random_state=0)[1])


@pytest.mark.parametrize("cached_entries", [0, np.inf], ids=["in runs", "one by one"])
def test_flows_outside_the_working_set_do_not_hold_up_the_gap(
    cached_entries, scans_and_bound, monkeypatch
):
    monkeypatch.setattr("cdlearn._solvers.costs.CACHED_ENTRIES", cached_entries)
    scans, bound = scans_and_bound
    for seed in 0, 3, 7:
        model, residual = scans.fit(max_iter=300, random_state=seed)
        assert model.converged_
        # The bound itself is good only to about tol.
        assert bound <= scans.objective(model.coef_, residual) <= (1 + 2 * model.tol) * bound


@pytest.mark.parametrize("settings", [{"l1_ratio": 0.0}, {"alpha": 0.0}])
def test_classes_that_a_free_constant_separates_end_soon_with_a_warning(settings):
    X = np.random.default_rng(0).standard_normal((40, 6))
    y = X.sum(axis=1) < 0
    with pytest.warns(ConvergenceWarning, match="no minimum exists"):
        model = TVClassifier(**settings).fit(X, y)
    assert model.n_iter_ <= 500
    assert model.score(X, y) == 1
    # The constant would have to be negative.
    assert TVClassifier(positive=True, **settings).fit(X, y).converged_
