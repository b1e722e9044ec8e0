"""scikit-learn estimators on parallel coordinate descent."""

from importlib import import_module as _import_module
from typing import Any as _Any

__version__ = "0.1.0"

# A name is imported on first use, so that a program pays only for the models that it fits.
_HOMES = {
    "CompositeCDRegressor": "composite",
    "DualCDRidge": "ridge",
    "DualCDSVM": "svm",
    "KaczmarzRegressor": "kaczmarz",
    "NonconvexCDRegressor": "nonconvex",
    "ParallelCDElasticNet": "lasso",
    "ParallelCDElasticNetCV": "lasso_cv",
    "ParallelCDGroupLasso": "group_lasso",
    "ParallelCDLasso": "lasso",
    "ParallelCDLassoCV": "lasso_cv",
    "ParallelCDLogisticRegression": "logistic",
    "PathCV": "path_cv",
    "TVClassifier": "total_variation",
    "TVRegression": "total_variation",
    "enet_path": "paths",
    "lasso_path": "paths",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> _Any:
    if name not in __all__:
        raise AttributeError(f"module 'cdlearn' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"cdlearn._estimators.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
