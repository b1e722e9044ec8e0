"""Isotropic total variation on a full box: regression with L1 on centred data, and denoising."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import datasets, generated
from benchmarks.family import (
    OURS,
    Case,
    Entrant,
    Family,
    Loader,
    Options,
    Problem,
    Vector,
    fit_estimator,
)
from benchmarks.penalised import alpha_max

L1_RATIO = 0.5


def _variation(image: Vector) -> float:
    steps = [np.diff(image, axis=k, append=image.take([-1], k)) for k in range(image.ndim)]
    return float(np.sqrt(np.sum(np.square(steps), axis=0)).sum())


def objective(problem: Problem, coef: Vector) -> float:
    """Return r'r/2n + alpha (|w|_1 + TV(w)) / 2."""
    variation = _variation(coef.reshape(problem.parameters["shape"]))
    penalty = L1_RATIO * np.abs(coef).sum() + (1 - L1_RATIO) * variation
    residual = problem.data.y - problem.data.X @ coef
    return float(np.mean(residual**2) / 2 + problem.parameters["alpha"] * penalty)


def _first_images(folder: Path | None) -> datasets.Dataset:
    return datasets.fashion(folder, 1000)


def _scans(folder: Path | None) -> datasets.Dataset:
    return datasets.Dataset(*generated.scans(500, (31, 31, 31)), real=False)


def _case(name: str, loader: Loader, shape: tuple[int, ...], divisor: int) -> Case:
    def load(folder: Path | None) -> Problem:
        X, y, real, _ = loader(folder)
        data = datasets.Dataset(np.asfortranarray(X - X.mean(axis=0)), y - y.mean(), real)
        return Problem(data, {"alpha": alpha_max(data.X, data.y) / divisor, "shape": shape})

    return Case(f"{name}/{divisor}", load)


def _fit_ours(X: Any, y: Vector, *, alpha: float, shape: tuple[int, ...], tol: float) -> Vector:
    from cdlearn import TVRegression

    mask = np.ones(shape, dtype=bool)
    model = TVRegression(alpha, l1_ratio=L1_RATIO, mask=mask, fit_intercept=False, tol=tol)
    return model.fit(X, y).coef_


def _fit_nilearn(X: Any, y: Vector, *, alpha: float, shape: tuple[int, ...], tol: float) -> Vector:
    from nilearn.decoding.space_net_solvers import tvl1_solver

    mask = np.ones(shape, dtype=bool)
    return tvl1_solver(
        X, y, alpha * len(y), L1_RATIO, mask, loss="mse", max_iter=100_000, tol=tol, verbose=0
    )[0]


def _fit_clarabel(X: Any, y: Vector, *, alpha: float, shape: tuple[int, ...], tol: float) -> Vector:
    import cvxpy as cp

    w, index = cp.Variable(X.shape[1]), np.arange(X.shape[1]).reshape(shape)
    following = [index.take([*range(1, size), -1], k).ravel() for k, size in enumerate(shape)]
    variation = cp.sum(cp.norm(cp.vstack([w[cells] - w for cells in following]), axis=0))
    penalty = L1_RATIO * cp.norm1(w) + (1 - L1_RATIO) * variation
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - X @ w) / (2 * len(y)) + alpha * penalty))
    problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    return w.value


def _if_small(problem: Problem) -> list[Options]:
    return [{}] if problem.data.X.size <= 10**6 else []


TOTAL_VARIATION = Family(
    name="total_variation",
    cases=[
        _case("fashion", _first_images, (28, 28), 100),
        _case("fashion", _first_images, (28, 28), 10),
        _case("scans", _scans, (31, 31, 31), 10),
    ],
    objective=objective,
    accuracy=1e-4,
    entrants=[
        Entrant(OURS, _fit_ours),
        Entrant("nilearn", _fit_nilearn, threads="pools"),
        Entrant("Clarabel", _fit_clarabel, package="cvxpy", options=_if_small),
    ],
    target=(5, 2),
)


def denoising_objective(problem: Problem, image: Vector) -> float:
    """Return r'r/2 + weight TV(w)."""
    variation = _variation(image.reshape(problem.parameters["shape"]))
    misfit = np.sum((problem.data.y - image.ravel()) ** 2) / 2
    return float(misfit + problem.parameters["weight"] * variation)


def _photograph(folder: Path | None) -> Problem:
    from skimage.data import camera

    image = camera().reshape(256, 2, 256, 2).mean(axis=(1, 3)) / 255
    noisy = image.ravel() + np.random.default_rng(0).normal(0, 0.1, image.size)
    data = datasets.Dataset(sparse.identity(image.size, format="csc"), noisy, real=True)
    return Problem(data, {"weight": 0.1, "shape": image.shape})


def _denoise(X: Any, y: Vector, *, weight: float, shape: tuple[int, ...], tol: float) -> Vector:
    settings = {"l1_ratio": 0.0, "mask": np.ones(shape, dtype=bool), "fit_intercept": False}
    return fit_estimator("cdlearn.TVRegression", X, y, alpha=weight / len(y), tol=tol, **settings)[
        0
    ]


def _chambolle(X: Any, y: Vector, *, weight: float, shape: tuple[int, ...], tol: float) -> Vector:
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle(y.reshape(shape), weight, eps=tol, max_num_iter=100_000)


DENOISING = Family(
    name="denoising",
    cases=[Case("camera", _photograph)],
    objective=denoising_objective,
    accuracy=1e-4,
    entrants=[Entrant(OURS, _denoise), Entrant("scikit-image", _chambolle, digits=7)],
    target=(3, 3),
)
