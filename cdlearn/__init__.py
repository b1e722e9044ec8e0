"""scikit-learn estimators on parallel coordinate descent."""

from typing import TYPE_CHECKING

# OpenMP is loaded now, since threadpoolctl can limit only the runtimes that it finds.
from . import _kernels  # noqa: F401
from ._adapters.names import load_on_use as _load_on_use

if TYPE_CHECKING:
    from ._estimators.composite import CompositeCDRegressor as CompositeCDRegressor
    from ._estimators.cox import ParallelCDCox as ParallelCDCox
    from ._estimators.glm import ParallelCDGLM as ParallelCDGLM
    from ._estimators.group_lasso import ParallelCDGroupLasso as ParallelCDGroupLasso
    from ._estimators.kaczmarz import KaczmarzRegressor as KaczmarzRegressor
    from ._estimators.lasso import ParallelCDElasticNet as ParallelCDElasticNet
    from ._estimators.lasso import ParallelCDLasso as ParallelCDLasso
    from ._estimators.logistic import ParallelCDLogisticRegression as ParallelCDLogisticRegression
    from ._estimators.multi_task import ParallelCDMultiTaskLasso as ParallelCDMultiTaskLasso
    from ._estimators.nonconvex import NonconvexCDRegressor as NonconvexCDRegressor
    from ._estimators.ridge import DualCDRidge as DualCDRidge
    from ._estimators.svm import DualCDSVM as DualCDSVM
    from ._estimators.svm import DualCDSVR as DualCDSVR
    from ._estimators.total_variation import TVClassifier as TVClassifier
    from ._estimators.total_variation import TVRegression as TVRegression
    from ._selection.lasso_cv import ParallelCDElasticNetCV as ParallelCDElasticNetCV
    from ._selection.lasso_cv import ParallelCDLassoCV as ParallelCDLassoCV
    from ._selection.path_cv import PathCV as PathCV
    from ._selection.paths import enet_path as enet_path
    from ._selection.paths import fit_path as fit_path
    from ._selection.paths import lasso_path as lasso_path
    from ._selection.ridge_cv import DualCDRidgeCV as DualCDRidgeCV

__version__ = "0.2.0"

# A name is imported on first use, so that a program pays only for the models that it fits.
_HOMES = {
    "CompositeCDRegressor": "_estimators.composite",
    "DualCDRidge": "_estimators.ridge",
    "DualCDRidgeCV": "_selection.ridge_cv",
    "DualCDSVM": "_estimators.svm",
    "DualCDSVR": "_estimators.svm",
    "KaczmarzRegressor": "_estimators.kaczmarz",
    "NonconvexCDRegressor": "_estimators.nonconvex",
    "ParallelCDCox": "_estimators.cox",
    "ParallelCDElasticNet": "_estimators.lasso",
    "ParallelCDElasticNetCV": "_selection.lasso_cv",
    "ParallelCDGLM": "_estimators.glm",
    "ParallelCDGroupLasso": "_estimators.group_lasso",
    "ParallelCDLasso": "_estimators.lasso",
    "ParallelCDLassoCV": "_selection.lasso_cv",
    "ParallelCDLogisticRegression": "_estimators.logistic",
    "ParallelCDMultiTaskLasso": "_estimators.multi_task",
    "PathCV": "_selection.path_cv",
    "TVClassifier": "_estimators.total_variation",
    "TVRegression": "_estimators.total_variation",
    "enet_path": "_selection.paths",
    "fit_path": "_selection.paths",
    "lasso_path": "_selection.paths",
}
_MODULES = (
    "covariance",
    "datasets",
    "kernel_ridge",
    "linear_model",
    "penalties",
    "plotting",
    "svm",
)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES} - {"TYPE_CHECKING"})


# Hidden from type checkers, which would then accept any name.
if not TYPE_CHECKING:
    __all__ = list(_HOMES)
    __getattr__ = _load_on_use(__name__, _HOMES | {name: name for name in _MODULES})
