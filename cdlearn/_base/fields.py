"""Constructors that are written from a class's annotations, so that parameters are inherited."""

from __future__ import annotations

import inspect
from dataclasses import KW_ONLY, field, make_dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from .._types import Data

if TYPE_CHECKING:
    from typing_extensions import dataclass_transform
else:

    def dataclass_transform(**_):
        return lambda function: function


Class = TypeVar("Class", bound=type)


@dataclass_transform(eq_default=False)
def with_fields(cls: Class) -> Class:
    """Give the class a dataclass's constructor: its own fields first, and then its bases'.

    A ClassVar withdraws a base's field. The class does not become a dataclass: Dask hashes and
    copies those by their fields alone, and so would confuse two models with equal parameters.
    """
    own: dict[str, Any] = {}
    is_keyword = False
    for name, annotation in inspect.get_annotations(cls).items():
        if annotation == "KW_ONLY":
            is_keyword = True
        elif annotation.startswith("ClassVar"):
            own[name] = None
        else:
            default = {"default": vars(cls)[name]} if name in vars(cls) else {}
            own[name] = name, annotation, field(kw_only=is_keyword, **default)
    cls._own_fields = own  # type: ignore[attr-defined]
    fields: dict[str, Any] = {}
    for base in cls.__mro__:
        for name, entry in vars(base).get("_own_fields", {}).items():
            fields.setdefault(name, entry)
    entries = filter(None, fields.values())
    constructor = make_dataclass(cls.__name__, entries, eq=False, repr=False).__init__  # type: ignore[misc]
    constructor.__module__ = cls.__module__
    cls.__init__ = constructor  # type: ignore[misc]
    return cls


@with_fields
class CommonParameters:
    """Those of every model. `docstrings.py` describes them."""

    _: KW_ONLY
    fit_intercept: bool = True
    drop_first: bool = False
    handle_unknown: str = "error"
    solver: str = "auto"
    sampling: Data = "auto"
    batch_size: int | str = "auto"
    step_rule: str = "auto"
    relaxation: float | str = "auto"
    monotone: bool = False
    solver_options: dict[str, Any] | None = None
    tol: float = 1e-4
    max_iter: int = 100_000
    warm_start: bool = False
    n_jobs: int | None = None
    random_state: Any = 0
    verbose: int = 0
