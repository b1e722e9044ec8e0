"""Multi-core LIBLINEAR. The conversion to its own format is left out of the time."""

from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.family import Entrant, Model, Options, Problem, Vector
from benchmarks.penalised import Spec


def _convert(X: Any, y: Vector, bias: int) -> tuple[Any, Vector]:
    from liblinear.liblinearutil import problem

    return (problem(y, sparse.csr_matrix(X), bias), X.shape[1]), y


def _with_intercept(X: Any, y: Vector) -> tuple[Any, Vector]:
    return _convert(X, y, bias=1)


def _without_intercept(X: Any, y: Vector) -> tuple[Any, Vector]:
    return _convert(X, y, bias=-1)


def _train(data: Any, flags: str, C: float, tol: float, n_threads: int) -> Model:
    from liblinear.liblinearutil import train

    problem, n_features = data
    model = train(problem, f"{flags} -c {C!r} -e {tol!r} -m {n_threads} -q")
    labels, has_intercept = model.get_labels(), model.bias >= 0
    shape = model.nr_feature + has_intercept, 1 if len(labels) == 2 else len(labels)
    w = np.ctypeslib.as_array(model.w, shape).T
    w = w * labels[0] if len(labels) == 2 else w[np.argsort(labels)]
    coef = np.zeros((len(w), n_features))  # it does not count empty columns at the end
    coef[:, : model.nr_feature] = w[:, : model.nr_feature]
    return coef, w[:, -1] * has_intercept


def _fit_logistic(data: Any, y: Vector, *, spec: Spec, **options: Any) -> Model:
    # -R leaves the intercept unpenalised, which only the primal methods can do.
    return _train(
        data, f"-s {6 if spec.l1_ratio else 0} -B 1 -R", 1 / spec.alpha / len(y), **options
    )


def _logistic_options(problem: Problem) -> list[Options]:
    spec = problem.parameters["spec"]
    return [{}] * (spec.loss == "binomial" and spec.l1_ratio in (0, 1) and spec.group_size == 1)


def _fit_plain_logistic(
    data: Any, y: Vector, *, l1_ratio: int, dual: bool, **options: Any
) -> Model:
    if dual:  # it stops on the largest slope of the dual, which can pass 1 at an accurate model
        options["tol"] *= 10
    return _train(data, f"-s {6 if l1_ratio else 7 if dual else 0}", **options)


def _plain_logistic_options(problem: Problem) -> list[Options]:
    return [{"dual": False}, *[{"dual": True}] * (not problem.parameters["l1_ratio"])]


def _fit_svm(data: Any, y: Vector, *, loss: str, dual: bool, **options: Any) -> Model:
    return _train(data, f"-s {3 if loss == 'hinge' else 1 if dual else 2}", **options)


def svm_options(problem: Problem) -> list[Options]:
    """Return the dual method and, where the loss is smooth, the primal one."""
    if problem.parameters["loss"] == "hinge":
        return [{"dual": True}]
    is_tall = not sparse.issparse(problem.data.X)
    return [{"dual": not is_tall}, {"dual": is_tall}]


def _entrant(fit: Any, options: Any, prepare: Any, digits: int) -> Entrant:
    name, package = "LIBLINEAR", "liblinear-multicore"
    return Entrant(name, fit, package, options, None, prepare, digits, threads="argument")


LOGISTIC = _entrant(_fit_logistic, _logistic_options, _with_intercept, digits=4)
PLAIN_LOGISTIC = _entrant(
    _fit_plain_logistic, _plain_logistic_options, _without_intercept, digits=3
)
SVM = _entrant(_fit_svm, svm_options, _without_intercept, digits=2)
