"""All that touches scikit-learn's callbacks, an experimental API that came with version 1.9."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

from sklearn import config_context, get_config
from sklearn.utils.metadata_routing import process_routing

from .._input.feature_names import FEATURES
from .._types import Data, Self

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
HOOKS = ("on_fit_task_begin", "on_fit_task_end")


def _is_routed() -> bool:
    """Whether callbacks request their metadata, which they can do since version 1.10."""
    can_request = hasattr(CallbackSupportMixin, "get_metadata_routing")
    return can_request and get_config()["enable_metadata_routing"]


def check_requested(estimator: Any, params: dict[str, Any]) -> None:
    """Refuse further arguments of `fit`, unless one of the callbacks requests them."""
    if not _is_routed():
        raise ValueError(
            f"Passing {sorted(params)} to fit is only supported if enable_metadata_routing=True "
            "and a callback requests them, with scikit-learn 1.10 or newer. See sklearn.set_config."
        )
    process_routing(estimator, "fit", **params)


def _metadata_by_hook(estimator: Any, metadata: dict[str, Data]) -> dict[str, Any]:
    given = {name: values for name, values in metadata.items() if values is not None}
    if not (given and _is_routed()):
        return dict.fromkeys(HOOKS, given or None)
    # A search replaces this router with one for its splitter.
    router = _callback.CallbackSupportMixin.get_metadata_routing(estimator)
    return process_routing(router, "fit", **given)["callback"]


class Tasks:
    """A fit as the root task, and each stretch that ends in a certificate as a subtask."""

    def __init__(
        self, estimator: Any, X: Data, y: Data, sample_weight: Data, **metadata: Data
    ) -> None:
        self._estimator, self._root, self._task = estimator, None, None
        self._outer: Tasks | None = vars(estimator).get("_outer_tasks")
        if self._outer is None and self.has_listeners:
            by_hook = _metadata_by_hook(estimator, {"sample_weight": sample_weight, **metadata})
            self._at_begin, self._at_end = (
                {"estimator": estimator, "X": X, "y": y, "metadata": by_hook[hook]}
                for hook in HOOKS
            )
            self._config = get_config()
            self._root = estimator._init_callback_context(max_subtasks=None)
            self._root.call_on_fit_task_begin(**self._at_begin)

    @property
    def has_listeners(self) -> bool:
        """Whether any callback is set. If none is, a fit need not return to Python as it goes."""
        if self._outer is not None:
            return self._outer.has_listeners
        has_any = any(value for name, value in vars(self._estimator).items() if "callbacks" in name)
        return has_any and hasattr(self._estimator, "set_callbacks")

    def step(self, attributes: Attributes, is_last: bool) -> bool:
        """End a subtask, at a model with these attributes. True if a callback asks for a stop."""
        if self._outer is not None:
            return self._outer.step(lambda: self._with_inputs(attributes()), is_last)
        if self._root is None:
            return False
        # Each thread has its own configuration, and classes are fitted on threads of ours.
        with config_context(**self._config):
            task = self._task or self._begin()
            stops = task.call_on_fit_task_end(**self._at_end, reconstruction_attributes=attributes)
            self._task = None if stops or is_last else self._begin()
        return bool(stops)

    def _with_inputs(self, attributes: dict[str, Any] | None) -> dict[str, Any] | None:
        """Add what the outer estimator needs to predict, and has not yet copied."""
        own = vars(self._estimator)
        names = own.keys() & {*FEATURES, "classes_"}
        return attributes and {**attributes, **{name: own[name] for name in names}}

    def _begin(self) -> Any:
        assert self._root is not None
        return self._root.subcontext("certificate").call_on_fit_task_begin(**self._at_begin)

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
            self._root.call_on_fit_task_end(**self._at_end, reconstruction_attributes={})
