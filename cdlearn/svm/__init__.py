"""scikit-learn's support vector machines, for programs that change only their import."""

from typing import TYPE_CHECKING

from .._adapters.names import load_on_use as _load_on_use

if TYPE_CHECKING:
    from ._linear import LinearSVC as LinearSVC
    from ._linear import LinearSVR as LinearSVR
    from ._svc import SVC as SVC
    from ._svr import SVR as SVR

_HOMES = {"SVC": "_svc", "SVR": "_svr", "LinearSVC": "_linear", "LinearSVR": "_linear"}


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES} - {"TYPE_CHECKING"})


# Hidden from type checkers, which would then accept any name.
if not TYPE_CHECKING:
    __all__, __getattr__ = list(_HOMES), _load_on_use(__name__, _HOMES)
