"""scikit-learn's names, signatures and objectives, for programs that change only their import.

Each class translates its parameters, fits one of cdlearn's own estimators, and copies the result.
"""

from typing import TYPE_CHECKING

from .._adapters.names import load_on_use as _load_on_use

if TYPE_CHECKING:
    from ._glm import GammaRegressor as GammaRegressor
    from ._glm import PoissonRegressor as PoissonRegressor
    from ._glm import TweedieRegressor as TweedieRegressor
    from ._lasso import ElasticNet as ElasticNet
    from ._lasso import Lasso as Lasso
    from ._lasso_cv import ElasticNetCV as ElasticNetCV
    from ._lasso_cv import LassoCV as LassoCV
    from ._least_squares import LinearRegression as LinearRegression
    from ._logistic import LogisticRegression as LogisticRegression
    from ._logistic_cv import LogisticRegressionCV as LogisticRegressionCV
    from ._multi_task import MultiTaskElasticNet as MultiTaskElasticNet
    from ._multi_task import MultiTaskLasso as MultiTaskLasso
    from ._multi_task_cv import MultiTaskElasticNetCV as MultiTaskElasticNetCV
    from ._multi_task_cv import MultiTaskLassoCV as MultiTaskLassoCV
    from ._paths import enet_path as enet_path
    from ._paths import lasso_path as lasso_path
    from ._ridge import Ridge as Ridge
    from ._ridge_classifier import RidgeClassifier as RidgeClassifier
    from ._ridge_classifier import RidgeClassifierCV as RidgeClassifierCV
    from ._ridge_cv import RidgeCV as RidgeCV
    from ._robust import HuberRegressor as HuberRegressor
    from ._robust import QuantileRegressor as QuantileRegressor

# A name's module is imported when it is first asked for, so a program loads only its own solvers.
_HOMES = {
    "ElasticNet": "_lasso",
    "ElasticNetCV": "_lasso_cv",
    "GammaRegressor": "_glm",
    "HuberRegressor": "_robust",
    "Lasso": "_lasso",
    "LassoCV": "_lasso_cv",
    "LinearRegression": "_least_squares",
    "LogisticRegression": "_logistic",
    "LogisticRegressionCV": "_logistic_cv",
    "MultiTaskElasticNet": "_multi_task",
    "MultiTaskElasticNetCV": "_multi_task_cv",
    "MultiTaskLasso": "_multi_task",
    "MultiTaskLassoCV": "_multi_task_cv",
    "PoissonRegressor": "_glm",
    "QuantileRegressor": "_robust",
    "Ridge": "_ridge",
    "RidgeCV": "_ridge_cv",
    "RidgeClassifier": "_ridge_classifier",
    "RidgeClassifierCV": "_ridge_classifier",
    "TweedieRegressor": "_glm",
    "enet_path": "_paths",
    "lasso_path": "_paths",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES} - {"TYPE_CHECKING"})


# Hidden from type checkers, which would then accept any name.
if not TYPE_CHECKING:
    __all__, __getattr__ = list(_HOMES), _load_on_use(__name__, _HOMES)
