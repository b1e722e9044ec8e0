"""scikit-learn's base classes, with the types that mypy cannot find in scikit-learn.

A class with an untyped base has every attribute and takes every argument, misspelt ones too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._types import Data, Self

# mypy alone takes this name for True. Editors read scikit-learn's source instead.
MYPY = False
if MYPY:

    class BaseEstimator:
        set_fit_request: Callable[..., Self]
        set_score_request: Callable[..., Self]
        set_predict_request: Callable[..., Self]
        set_predict_proba_request: Callable[..., Self]
        set_predict_log_proba_request: Callable[..., Self]
        set_decision_function_request: Callable[..., Self]
        set_partial_fit_request: Callable[..., Self]

        def set_params(self, **params: Any) -> Self: ...
        def get_params(self, deep: bool = True) -> dict[str, Any]: ...
        def get_metadata_routing(self) -> Any: ...
        def __sklearn_tags__(self) -> Any: ...
        def __getstate__(self) -> dict[str, Any]: ...
        def __setstate__(self, state: dict[str, Any]) -> None: ...

    class RegressorMixin:
        def score(self, X: Data, y: Data, sample_weight: Data = None) -> float: ...

    class ClassifierMixin:
        def score(self, X: Data, y: Data, sample_weight: Data = None) -> float: ...

    class MetaEstimatorMixin: ...

    class MultiOutputMixin: ...

    class AutoRequestMixin: ...

else:
    from sklearn.base import (  # noqa: F401
        BaseEstimator,
        ClassifierMixin,
        MetaEstimatorMixin,
        MultiOutputMixin,
        RegressorMixin,
    )
    from sklearn.utils import metadata_routing

    # Since version 1.10, scikit-learn's estimators request routed weights by default.
    AutoRequestMixin = getattr(metadata_routing, "AutoRequestMixin", type("Absent", (), {}))
