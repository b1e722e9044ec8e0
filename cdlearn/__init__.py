"""scikit-learn estimators on parallel coordinate descent."""

from ._estimators.lasso import ParallelCDElasticNet, ParallelCDLasso

__version__ = "0.1.0"

__all__ = [
    "ParallelCDElasticNet",
    "ParallelCDLasso",
]
