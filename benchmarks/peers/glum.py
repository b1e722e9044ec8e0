"""glum, which gets one-hot data as categories: that is where its speed comes from."""

from functools import cache
from importlib import import_module
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import ThreadpoolController

from benchmarks.family import Entrant, Model, Options, Problem, Vector, fit_estimator, in_columns
from benchmarks.penalised import TWEEDIE_POWER, Spec

MOST_FEATURES = 8000  # its Hessian is dense
FAMILIES = {"gaussian": "normal", "tweedie": f"tweedie ({TWEEDIE_POWER})"}


def as_categories(X: Any, y: Vector) -> tuple[Any, Vector]:
    import tabmat

    if not sparse.issparse(X) or np.any(X.data != 1) or np.ptp(X.getnnz(axis=1)):
        return X, y
    columns = X.tocsr().sorted_indices().indices.reshape(len(y), -1)
    edges = pairwise([*columns.min(axis=0), X.shape[1]])
    blocks = [
        tabmat.CategoricalMatrix(column - first, categories=np.arange(end - first))
        for column, (first, end) in zip(columns.T, edges, strict=True)
    ]
    return tabmat.SplitMatrix(blocks), y


@cache
def _pools() -> ThreadpoolController:
    import_module("glum")
    return ThreadpoolController()


def fit(
    X: Any, y: Vector, weights: Any = None, *, tol: float, blas_threads: Any = None, **options: Any
) -> Model:
    """Fit glum's regressor, with a limit on the threads of BLAS if one is given."""
    with _pools().limit(limits=blas_threads, user_api="blas"):
        path = "glum.GeneralizedLinearRegressor"
        return fit_estimator(path, X, y, weights, gradient_tol=tol, **options)


def _fit_spec(X: Any, y: Vector, *, spec: Spec, **options: Any) -> Model:
    return fit(
        X,
        1.0 * (y > 0) if spec.loss == "binomial" else y,
        spec.weights,
        family=FAMILIES.get(spec.loss, spec.loss),
        alpha=spec.alpha,
        l1_ratio=spec.l1_ratio,
        max_iter=10_000,
        **options,
    )


def _options(problem: Problem) -> list[Options]:
    spec, (X, y) = problem.parameters["spec"], problem.data[:2]
    is_plain = y.ndim == 1 and spec.loss != "multinomial" and spec.group_size == 1
    if not (is_plain and spec.alpha and X.shape[1] <= MOST_FEATURES):
        return []
    if not spec.l1_ratio:
        return [{"solver": "irls-ls"}, {"solver": "lbfgs"}]
    # With hessian_approx, only the rows whose weights have changed much are summed again.
    return [{"solver": "irls-cd"}, {"solver": "irls-cd", "hessian_approx": 0.1}]


GLUM = Entrant(
    "glum",
    _fit_spec,
    options=_options,
    layout=in_columns,
    prepare=as_categories,
    digits=5,
    threads="pools",
    # The threads of BLAS spin against glum's own, and can make it several times slower.
    thread_options=({"blas_threads": 1}, {}),
)
