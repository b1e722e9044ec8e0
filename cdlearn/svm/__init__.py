"""scikit-learn's support vector machines, for programs that change only their import."""

from typing import TYPE_CHECKING

from .._adapters.names import explain_missing
from ._linear import LinearSVC, LinearSVR
from ._svc import SVC
from ._svr import SVR

__all__ = ["SVC", "SVR", "LinearSVC", "LinearSVR"]

# Hidden from type checkers, which would then accept any name.
if not TYPE_CHECKING:
    __getattr__ = explain_missing(__name__)
