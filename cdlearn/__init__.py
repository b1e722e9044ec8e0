"""scikit-learn estimators on parallel coordinate descent."""

from ._estimators.kaczmarz import KaczmarzRegressor
from ._estimators.lasso import ParallelCDElasticNet, ParallelCDLasso
from ._estimators.ridge import DualCDRidge

__version__ = "0.1.0"

__all__ = [
    "DualCDRidge",
    "KaczmarzRegressor",
    "ParallelCDElasticNet",
    "ParallelCDLasso",
]
