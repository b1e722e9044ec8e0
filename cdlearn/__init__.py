"""scikit-learn estimators on parallel coordinate descent."""

from importlib import import_module as _import_module
from typing import Any as _Any

# OpenMP is loaded now, since threadpoolctl can limit only the runtimes that it finds.
from . import _kernels  # noqa: F401
from ._forking import importing as _importing

__version__ = "0.1.0"

# A name is imported on first use, so that a program pays only for the models that it fits.
_HOMES = {
    "CompositeCDRegressor": "_estimators.composite",
    "DualCDRidge": "_estimators.ridge",
    "DualCDSVM": "_estimators.svm",
    "DualCDSVR": "_estimators.svm",
    "KaczmarzRegressor": "_estimators.kaczmarz",
    "NonconvexCDRegressor": "_estimators.nonconvex",
    "ParallelCDElasticNet": "_estimators.lasso",
    "ParallelCDElasticNetCV": "_selection.lasso_cv",
    "ParallelCDGroupLasso": "_estimators.group_lasso",
    "ParallelCDLasso": "_estimators.lasso",
    "ParallelCDLassoCV": "_selection.lasso_cv",
    "ParallelCDLogisticRegression": "_estimators.logistic",
    "PathCV": "_selection.path_cv",
    "TVClassifier": "_estimators.total_variation",
    "TVRegression": "_estimators.total_variation",
    "enet_path": "_selection.paths",
    "lasso_path": "_selection.paths",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> _Any:
    if name not in __all__:
        raise AttributeError(f"module 'cdlearn' has no attribute {name!r}")
    with _importing:
        globals()[name] = getattr(_import_module(f"cdlearn.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
