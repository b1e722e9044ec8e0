"""scikit-learn's names, signatures and objectives, for programs that change only their import.

Each class translates its parameters, fits one of cdlearn's own estimators, and copies the result.
"""

from typing import TYPE_CHECKING

from .._adapters.names import explain_missing
from ._glm import GammaRegressor, PoissonRegressor, TweedieRegressor
from ._lasso import ElasticNet, Lasso
from ._lasso_cv import ElasticNetCV, LassoCV
from ._least_squares import LinearRegression
from ._logistic import LogisticRegression
from ._logistic_cv import LogisticRegressionCV
from ._multi_task import MultiTaskElasticNet, MultiTaskLasso
from ._multi_task_cv import MultiTaskElasticNetCV, MultiTaskLassoCV
from ._paths import enet_path, lasso_path
from ._ridge import Ridge
from ._ridge_classifier import RidgeClassifier, RidgeClassifierCV
from ._ridge_cv import RidgeCV
from ._robust import HuberRegressor, QuantileRegressor

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "HuberRegressor",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MultiTaskElasticNet",
    "MultiTaskElasticNetCV",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "PoissonRegressor",
    "QuantileRegressor",
    "Ridge",
    "RidgeCV",
    "RidgeClassifier",
    "RidgeClassifierCV",
    "TweedieRegressor",
    "enet_path",
    "lasso_path",
]

# Hidden from type checkers, which would then accept any name.
if not TYPE_CHECKING:
    __getattr__ = explain_missing(__name__)
