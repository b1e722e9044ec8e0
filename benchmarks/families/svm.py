"""The linear SVM: with no intercept against LIBLINEAR, and with an exact one against LIBSVM."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import datasets
from benchmarks.families.lasso import NO_LIMIT, Model, Vector
from benchmarks.families.ridge import by_rows
from benchmarks.family import OURS, Case, Entrant, Family, Options, Problem, estimator


def objective(problem: Problem, model: Model) -> float:
    """Return w'w/2 + C times the sum of the losses."""
    coef, parameters = np.ravel(model[0]), problem.parameters
    losses = np.maximum(1 - problem.data.y * (problem.data.X @ coef + model[1]), 0)
    power = 1 if parameters["loss"] == "hinge" else 2
    return float(coef @ coef / 2 + parameters["C"] * np.sum(losses**power))


def _case(loader: Callable[[Path | None], datasets.Dataset], loss: str, C: float) -> Case:
    return Case(
        f"{loader.__name__}/{loss}-{C:g}",
        lambda folder: Problem(loader(folder), {"loss": loss, "C": C}),
    )


def _liblinear_options(problem: Problem) -> list[Options]:
    if problem.parameters["loss"] == "hinge":
        return [{"dual": True}]
    is_tall = not sparse.issparse(problem.data.X)
    return [{"dual": not is_tall}, {"dual": is_tall}]


def _fit_libsvm(X: Any, y: Vector, *, loss: str, **parameters: Any) -> Model:
    from sklearn.svm import SVC

    model = SVC(kernel="linear", cache_size=2000, **parameters).fit(X, y)
    return sparse.csr_matrix(model.coef_).toarray(), model.intercept_[0]


SVM = Family(
    name="svm",
    cases=[
        _case(datasets.imdb, "hinge", 1),
        _case(datasets.imdb, "squared_hinge", 10),
        _case(datasets.reuters, "hinge", 1),
        _case(datasets.reuters, "squared_hinge", 10),
        _case(datasets.fashion, "hinge", 0.01),
    ],
    objective=objective,
    accuracy=1e-4,
    entrants=[
        Entrant(OURS, estimator("cdlearn.DualCDSVM", fit_intercept=False), layout=by_rows),
        Entrant(
            "LIBLINEAR",
            estimator(
                "sklearn.svm.LinearSVC", fit_intercept=False, max_iter=NO_LIMIT, random_state=0
            ),
            package="scikit-learn",
            options=_liblinear_options,
            layout=by_rows,
        ),
    ],
    target=(2, 1.2),
)

SVM_INTERCEPT = Family(
    name="svm_intercept",
    cases=[_case(datasets.reuters, "hinge", 1)],
    objective=objective,
    accuracy=1e-4,
    entrants=[
        Entrant(OURS, estimator("cdlearn.DualCDSVM")),
        Entrant("LIBSVM", _fit_libsvm, package="scikit-learn"),
    ],
    target=(100, 100),
    is_slow=True,
)
