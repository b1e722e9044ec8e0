"""scikit-learn's support vector machines, for programs that change only their import."""

from ._linear import LinearSVC, LinearSVR
from ._svc import SVC
from ._svr import SVR

__all__ = ["SVC", "SVR", "LinearSVC", "LinearSVR"]
