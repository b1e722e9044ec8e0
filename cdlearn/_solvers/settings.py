"""The choices that every solver receives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._types import Floats


@dataclass(frozen=True)
class Settings:
    """The common parameters, checked. None stands for "auto": the solver chooses."""

    sampling: str | Floats | None
    batch_size: int | None
    step_rule: str | None
    relaxation: float | None
    monotone: bool
    tol: float
    max_iter: int
    verbose: int
    seed: int
    options: Mapping[str, Any]


class Choices(NamedTuple):
    """What a solver ran with."""

    sampling: str | Floats
    batch_size: int
    relaxation: float
