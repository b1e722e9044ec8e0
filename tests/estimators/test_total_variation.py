"""TVRegression and TVClassifier against Clarabel, on each kind of structure."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.feature_extraction.image import grid_to_graph
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.neighbors import kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cdlearn import TVClassifier, TVRegression
from tests.support.convex import minimum
from tests.support.data import base_problem, random_weights, real_data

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
    mask = np.ones(N_FEATURES, dtype=bool) if mask is None else mask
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
    assert TVRegression(alpha).fit(data["X"], data["y"]).converged_
