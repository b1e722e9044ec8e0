"""The SVM and SVR with a Gaussian kernel, against Intel's extension and LIBSVM."""

from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.utils import gen_batches

from benchmarks import datasets
from benchmarks.family import (
    OURS,
    Case,
    Entrant,
    Family,
    Loader,
    Problem,
    Vector,
    by_rows,
    construct,
)

CACHE_MEGABYTES = 2000
INTEL = "Intel's extension"

# The rows that a model keeps, their dual coefficients, and its intercepts, in LIBSVM's layout.
KernelModel = tuple[Any, Vector, Vector]


def scaled_gamma(X: Any) -> float:
    """Return the number that gamma="scale" stands for."""
    variance = X.multiply(X).mean() - X.mean() ** 2 if sparse.issparse(X) else X.var()
    return float(1 / (X.shape[1] * variance))


def gaussian_products(X: Any, rows: Any, coef: Vector, gamma: float) -> Vector:
    """Return K(X, rows) @ coef, by blocks."""
    batches = gen_batches(X.shape[0], 2000)
    return np.concatenate([rbf_kernel(X[some], rows, gamma) @ coef for some in batches])


def objective(problem: Problem, model: KernelModel) -> float:
    """Return |w|**2 / 2 + C times the summed loss; of several classes, summed over their pairs."""
    (X, y), parameters, (support, coef, intercepts) = problem.data[:2], problem.parameters, model
    gamma, C = scaled_gamma(X), parameters["C"]

    def machine(X: Any, y: Vector, support: Any, coef: Vector, intercept: float) -> float:
        scores = gaussian_products(X, X[support], coef, gamma)
        if "epsilon" in parameters:
            errors = np.abs(y - scores - intercept) - parameters["epsilon"]
        else:
            errors = 1 - y * (scores + intercept)
        return float(coef @ scores[support] / 2 + C * np.maximum(errors, 0).sum())

    if len(intercepts) == 1:
        return machine(X, y, support, coef[0], intercepts[0])
    total = 0.0
    for (a, b), intercept in zip(combinations(range(len(coef) + 1), 2), intercepts, strict=True):
        rows, is_kept = np.flatnonzero(np.isin(y, (a, b))), np.isin(y[support], (a, b))
        duals = np.where(y[support] == a, coef[b - 1], coef[a])[is_kept]
        places = np.searchsorted(rows, support[is_kept])
        total += machine(X[rows], np.where(y[rows] == a, 1.0, -1.0), places, duals, intercept)
    return total


def _case(loader: Loader, favourite: str = INTEL, **parameters: float) -> Case:
    def load(folder: Path | None) -> Problem:
        data = loader(folder)
        return Problem(data._replace(X=by_rows(data.X)), parameters)

    name = f"{loader.__name__}/{_class_name(parameters)}-C={parameters['C']:g}"
    return Case(name, load, favourite=favourite)


def _class_name(parameters: dict[str, Any]) -> str:
    return "SVR" if "epsilon" in parameters else "SVC"


def _fit(module: str, X: Any, y: Vector, **parameters: Any) -> KernelModel:
    if "n_threads" in parameters:
        parameters["n_jobs"] = parameters.pop("n_threads")
    path = f"{module}.svm.{_class_name(parameters)}"
    model = construct(path, cache_size=CACHE_MEGABYTES, **parameters).fit(X, y)
    coef = sparse.csr_matrix(model.dual_coef_).toarray()
    return np.ravel(model.support_).astype(int), coef, np.ravel(model.intercept_)


def reuters_8k(folder: Path | None) -> datasets.Dataset:
    data = datasets.reuters(folder)
    return data._replace(X=data.X[:8000], y=data.y[:8000])


def digits(folder: Path | None) -> datasets.Dataset:
    return datasets.Dataset(*load_digits(return_X_y=True), real=True)


def blobs_40_classes(folder: Path | None) -> datasets.Dataset:
    X, y = make_blobs(2000, 10, centers=40, cluster_std=4, random_state=0)
    return datasets.Dataset(X, y, real=False)


KERNEL_MACHINES = Family(
    name="kernel_machines",
    cases=[
        _case(datasets.fashion_20k, C=10),
        _case(datasets.waves(30_000, as_labels=True), C=1),
        _case(datasets.waves(20_000), C=1, epsilon=0.1),
        _case(datasets.waves(8000, 100, as_labels=True), C=1),
        _case(datasets.waves(1000, 5, as_labels=True), "LIBSVM", C=1000),
        _case(reuters_8k, C=1),
        _case(digits, "LIBSVM", C=1),
        _case(blobs_40_classes, "LIBSVM", C=1),
    ],
    objective=objective,
    accuracy=1e-3,
    entrants=[
        Entrant(OURS, partial(_fit, "cdlearn")),
        Entrant(
            INTEL, partial(_fit, "sklearnex"), "scikit-learn-intelex", digits=2, threads="argument"
        ),
        Entrant("LIBSVM", partial(_fit, "sklearn"), "scikit-learn", digits=2),
    ],
    target=(1.5, 1),
)
