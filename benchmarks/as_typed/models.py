"""The drop-in classes, and the rule that sizes their problems.

The rule is a rough count of the operations of scikit-learn's method, from the shape alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from benchmarks.as_typed import objectives


class Shape(NamedTuple):
    """The size of a problem. An output is a class or a target."""

    n_rows: int
    n_columns: int
    row_length: int
    n_outputs: int

    @property
    def entries(self) -> int:
        """The operations of one pass over X, in which a sparse entry counts as three."""
        return self.n_rows * min(3 * self.row_length, self.n_columns) + self.n_columns


def _passes(count: int, shape: Shape) -> float:
    return count * shape.n_outputs * (shape.entries + 5 * shape.n_rows + 5 * shape.n_columns)


def _lbfgs(n_fits: int, shape: Shape) -> float:
    vectors = 20 * shape.n_rows + 100 * shape.n_columns
    return 50 * n_fits * (shape.entries * (1 + shape.n_outputs / 10) + shape.n_outputs * vectors)


def _spectrum(shape: Shape) -> float:
    side = min(shape.n_rows, shape.n_columns)
    return shape.n_rows * side * (shape.row_length + 2 * side + 5 * shape.n_outputs) / 10


def _solve(shape: Shape) -> float:
    return _passes(200, shape) if shape.row_length < shape.n_columns else _spectrum(shape) / 2


def _all_pairs(shape: Shape) -> float:
    return shape.n_rows * (shape.entries + 50 * shape.n_rows)


def _kernel_solve(shape: Shape) -> float:
    return shape.n_rows**3 / 100 + _all_pairs(shape) / 4


def _graph(n_fits: int, shape: Shape) -> float:
    return n_fits * (shape.n_columns**3 * 300 + shape.entries * shape.n_columns / 50)


class Model(NamedTuple):
    """A class's kind of y, its objective, its cost, and its module in both libraries."""

    target: str
    objective: Callable[[Any, Any, Any], float]
    cost: Callable[[Shape], float]
    module: str = "linear_model"
    takes_sparse: bool = True


_NET = Model("real", objectives.elastic_net, partial(_passes, 50))
_NET_CV = _NET._replace(cost=partial(_passes, 3000))
_TASKS, _TASKS_CV = (net._replace(target="tasks", takes_sparse=False) for net in (_NET, _NET_CV))
_GLM = Model("real", objectives.deviance, partial(_lbfgs, 1))
_GRAPH = Model("none", objectives.graphical, partial(_graph, 1), "covariance", takes_sparse=False)

MODELS = {
    "Lasso": _NET,
    "ElasticNet": _NET,
    "LassoCV": _NET_CV,
    "ElasticNetCV": _NET_CV,
    "MultiTaskLasso": _TASKS,
    "MultiTaskElasticNet": _TASKS,
    "MultiTaskLassoCV": _TASKS_CV,
    "MultiTaskElasticNetCV": _TASKS_CV,
    "LinearRegression": Model("real", objectives.ridge, _solve),
    "Ridge": Model("real", objectives.ridge, _solve),
    "RidgeCV": Model("real", objectives.ridge, _spectrum),
    "RidgeClassifier": Model("classes", objectives.ridge, _solve),
    "RidgeClassifierCV": Model("classes", objectives.ridge, _spectrum),
    "LogisticRegression": Model("classes", objectives.logistic, partial(_lbfgs, 1)),
    "LogisticRegressionCV": Model("classes", objectives.logistic, partial(_lbfgs, 30)),
    "PoissonRegressor": _GLM._replace(target="counts"),
    "GammaRegressor": _GLM._replace(target="positive"),
    "TweedieRegressor": _GLM,
    "HuberRegressor": Model("real", objectives.huber, partial(_lbfgs, 5)),
    "QuantileRegressor": Model("real", objectives.quantile, _all_pairs),
    "LinearSVC": Model("classes", objectives.liblinear, partial(_passes, 200), "svm"),
    "LinearSVR": Model("real", objectives.liblinear, partial(_passes, 500), "svm"),
    "SVC": Model("classes", objectives.svc, _all_pairs, "svm"),
    "SVR": Model("real", objectives.svr, _all_pairs, "svm"),
    "KernelRidge": Model("real", objectives.kernel_ridge, _kernel_solve, "kernel_ridge"),
    "GraphicalLasso": _GRAPH,
    "GraphicalLassoCV": _GRAPH._replace(cost=partial(_graph, 100)),
}
