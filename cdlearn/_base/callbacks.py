"""All that touches scikit-learn's callbacks, an experimental API that came with version 1.9."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

from .._types import Self

Method = TypeVar("Method", bound=Callable)

try:
    import sklearn.callback as _callback
except ImportError:
    _callback = None

if TYPE_CHECKING:

    class CallbackSupportMixin:
        set_callbacks: Callable[..., Self]

else:
    CallbackSupportMixin = _callback.CallbackSupportMixin if _callback else type("Absent", (), {})


def with_callbacks(method: Method) -> Method:
    """scikit-learn's decorator, typed. Its stand-in keeps a warning's stack as deep."""
    if _callback:
        return _callback.with_callbacks(method)
    return cast(Method, wraps(method)(lambda *values, **keywords: method(*values, **keywords)))


Attributes = Callable[[], dict[str, Any] | None]


class Tasks:
    """A fit as the root task, and each stretch that ends in a certificate as a subtask."""

    def __init__(self, estimator: Any, X: Any, y: Any, sample_weight: Any) -> None:
        self._estimator, self._root, self._task = estimator, None, None
        self._outer: Tasks | None = vars(estimator).get("_outer_tasks")
        metadata = None if sample_weight is None else {"sample_weight": sample_weight}
        self._arguments = {"estimator": estimator, "X": X, "y": y, "metadata": metadata}
        if self._outer is None and hasattr(estimator, "set_callbacks"):
            self._root = estimator._init_callback_context(max_subtasks=None)
            self._root.call_on_fit_task_begin(**self._arguments)

    @property
    def has_listeners(self) -> bool:
        """Whether any callback is set. If none is, a fit need not return to Python as it goes."""
        if self._outer is not None:
            return self._outer.has_listeners
        return any(value for name, value in vars(self._estimator).items() if "callbacks" in name)

    def step(self, attributes: Attributes, is_last: bool) -> bool:
        """End a subtask, at a model with these attributes. True if a callback asks for a stop."""
        if self._outer is not None:
            return self._outer.step(lambda: self._with_inputs(attributes()), is_last)
        if self._root is None:
            return False
        task = self._task or self._begin()
        stops = task.call_on_fit_task_end(**self._arguments, reconstruction_attributes=attributes)
        self._task = None if stops or is_last else self._begin()
        return bool(stops)

    def _with_inputs(self, attributes: dict[str, Any] | None) -> dict[str, Any] | None:
        """Add what the outer estimator needs to predict, and has not yet copied."""
        own = vars(self._estimator)
        names = own.keys() & {"n_features_in_", "feature_names_in_", "classes_"}
        return attributes and {**attributes, **{name: own[name] for name in names}}

    def _begin(self) -> Any:
        assert self._root is not None
        return self._root.subcontext("certificate").call_on_fit_task_begin(**self._arguments)

    @contextmanager
    def passing_to(self, estimator: Any) -> Iterator[None]:
        """Meanwhile, the subtasks of that estimator's fit count as this one's own."""
        estimator._outer_tasks = self
        try:
            yield
        finally:
            del estimator._outer_tasks

    def end(self) -> None:
        if self._root is not None:
            self._root.call_on_fit_task_end(**self._arguments, reconstruction_attributes={})
