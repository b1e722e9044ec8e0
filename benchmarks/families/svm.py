"""The linear SVM: with no intercept against LIBLINEAR, and with an exact one against LIBSVM."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import datasets
from benchmarks.family import (
    NO_LIMIT,
    OURS,
    Case,
    Entrant,
    Family,
    Loader,
    Model,
    Problem,
    Vector,
    by_rows,
    estimator,
)
from benchmarks.peers import liblinear


def objective(problem: Problem, model: Model) -> float:
    """Return w'w/2 + C times the summed loss; of classes or labels, each against the rest."""
    coef = model[0].toarray() if sparse.issparse(model[0]) else np.atleast_2d(model[0])
    parameters, (X, y) = problem.parameters, problem.data[:2]
    if y.ndim == 2:
        signs = 2.0 * y - 1
    else:
        signs = y[:, None] if len(coef) == 1 else 2.0 * (y[:, None] == np.unique(y)) - 1
    losses = np.maximum(1 - signs * (X @ coef.T + model[1]), 0)
    power = 1 if parameters["loss"] == "hinge" else 2
    return float(np.sum(coef**2) / 2 + parameters["C"] * np.sum(losses**power))


def svm_case(loader: Loader, loss: str, C: float) -> Case:
    def load(folder: Path | None) -> Problem:
        data = loader(folder)
        return Problem(data._replace(X=by_rows(data.X)), {"loss": loss, "C": C})

    return Case(f"{loader.__name__}/{loss}-C={C:g}", load)


def _fit_libsvm(X: Any, y: Vector, *, loss: str, **parameters: Any) -> Model:
    from sklearn.svm import SVC

    model = SVC(kernel="linear", cache_size=2000, **parameters).fit(X, y)
    return sparse.csr_matrix(model.coef_).toarray(), model.intercept_[0]


SVM = Family(
    name="svm",
    cases=[
        svm_case(datasets.imdb, "hinge", 1),
        svm_case(datasets.imdb, "squared_hinge", 10),
        svm_case(datasets.reuters, "hinge", 1),
        svm_case(datasets.reuters, "squared_hinge", 10),
        svm_case(datasets.fashion, "hinge", 0.01),
    ],
    objective=objective,
    accuracy=1e-4,
    entrants=[
        Entrant(OURS, estimator("cdlearn.DualCDSVM", fit_intercept=False)),
        liblinear.SVM,
        Entrant(
            "scikit-learn",
            estimator(
                "sklearn.svm.LinearSVC", fit_intercept=False, max_iter=NO_LIMIT, random_state=0
            ),
            options=liblinear.svm_options,
            digits=2,
        ),
    ],
    target=(2, 1.2),
)

SVM_EVERYDAY = replace(
    SVM,
    name="svm_everyday",
    cases=[
        svm_case(datasets.autoregressive(500_000, 50, 0.5, as_labels=True), "squared_hinge", 1),
        svm_case(datasets.fashion_20k, "squared_hinge", 1),
        svm_case(datasets.imdb, "hinge", 0.1),
    ],
    target=(2.5, 1.2),
)

MANY_CLASSES = replace(
    SVM,
    name="many_classes",
    cases=[svm_case(datasets.reuters_classes, "squared_hinge", 1)],
    target=(3, 1.5),
)

SVM_INTERCEPT = Family(
    name="svm_intercept",
    cases=[svm_case(datasets.reuters, "hinge", 1)],
    objective=objective,
    accuracy=1e-4,
    entrants=[
        Entrant(OURS, estimator("cdlearn.DualCDSVM")),
        Entrant("LIBSVM", _fit_libsvm, package="scikit-learn", digits=3),
    ],
    target=(100, 100),
)
