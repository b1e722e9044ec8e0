"""Ridge regression with a Gaussian kernel, against scikit-learn and himalaya."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import datasets
from benchmarks.families.kernel_machines import (
    CACHE_MEGABYTES,
    gaussian_products,
    reuters_8k,
    scaled_gamma,
)
from benchmarks.family import (
    OURS,
    Case,
    Entrant,
    Family,
    Loader,
    Options,
    Problem,
    Vector,
    by_rows,
    construct,
)


def objective(problem: Problem, duals: Vector) -> float:
    """Return |y - Ku|**2 + alpha * u @ K @ u, summed over the targets. There is no intercept."""
    (X, y), parameters = problem.data[:2], problem.parameters
    scores = gaussian_products(X, X, duals, parameters["gamma"])
    return float(np.sum((y - scores) ** 2) + parameters["alpha"] * np.sum(duals * scores))


def _case(loader: Loader, alpha: float) -> Case:
    def load(folder: Path | None) -> Problem:
        data = loader(folder)
        parameters = {"alpha": alpha, "gamma": scaled_gamma(data.X)}
        return Problem(data._replace(X=by_rows(data.X)), parameters)

    return Case(f"{loader.__name__}/alpha={alpha:g}", load, favourite="scikit-learn")


def _fit_ours(X: Any, y: Vector, *, n_threads: int | None = None, **parameters: Any) -> Vector:
    parameters |= {"n_jobs": n_threads, "solver_options": {"cache_size": CACHE_MEGABYTES}}
    model = construct("cdlearn.DualCDRidge", kernel="rbf", fit_intercept=False, **parameters)
    return model.fit(X, y).dual_coef_.T


def _fit_scikit_learn(X: Any, y: Vector, *, tol: float, dtype: str, **parameters: Any) -> Vector:
    model = construct("sklearn.kernel_ridge.KernelRidge", kernel="rbf", **parameters)
    return model.fit(X.astype(dtype, copy=False), y.astype(dtype)).dual_coef_


def _fit_himalaya(X: Any, y: Vector, *, tol: float, dtype: str, alpha: float, gamma: float) -> Any:
    """Its default solver takes all eigenvectors, and is far slower than conjugate gradients."""
    from himalaya.kernel_ridge import KernelRidge

    solver = {"solver": "conjugate_gradient", "solver_params": {"tol": tol, "max_iter": 10_000}}
    model = KernelRidge(alpha, kernel="rbf", kernel_params={"gamma": gamma}, warn=False, **solver)
    return model.fit(X.astype(dtype, copy=False), y.astype(dtype)).dual_coef_


def _precisions(problem: Problem) -> list[Options]:
    """Both peers compute in the type of X, and float32 may be accurate enough."""
    return [{"dtype": "float32"}, {"dtype": "float64"}]


def _direct(problem: Problem) -> list[Options]:
    return [{**options, "tol": 0} for options in _precisions(problem)]


def fashion_12k(folder: Path | None) -> datasets.Dataset:
    return datasets.fashion(folder, 12_000)


def fashion_10_targets(folder: Path | None) -> datasets.Dataset:
    """Each class of the first 10,000 images against the rest."""
    data = datasets.fashion_classes(folder)
    return data._replace(y=np.where(data.y[:, None] == np.unique(data.y), 1.0, -1.0))


KERNEL_RIDGE = Family(
    name="kernel_ridge",
    cases=[
        _case(fashion_12k, 0.1),
        _case(datasets.waves(12_000), 0.1),
        _case(fashion_10_targets, 1),
        _case(reuters_8k, 0.1),
    ],
    objective=objective,
    accuracy=1e-4,
    entrants=[
        Entrant(OURS, _fit_ours),
        Entrant("scikit-learn", _fit_scikit_learn, options=_direct, threads="pools"),
        Entrant("himalaya", _fit_himalaya, options=_precisions, digits=2, threads="pools"),
    ],
    target=(4, 2),
)
