"""scikit-learn's names, signatures and objectives, for programs that change only their import.

Each class translates its parameters, fits one of cdlearn's own estimators, and copies the result.
"""

from ._lasso import ElasticNet, Lasso
from ._lasso_cv import ElasticNetCV, LassoCV
from ._logistic import LogisticRegression
from ._multi_task import MultiTaskElasticNet, MultiTaskLasso
from ._paths import enet_path, lasso_path
from ._ridge import Ridge
from ._ridge_cv import RidgeCV

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "MultiTaskElasticNet",
    "MultiTaskLasso",
    "Ridge",
    "RidgeCV",
    "enet_path",
    "lasso_path",
]
