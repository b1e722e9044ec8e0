"""The choices that every solver receives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

from .._types import Floats
from .certificate import Certificate

# Computes the present coefficients, and the intercept on centred X and y.
Snapshot = Callable[[], tuple[Floats, float]]
# Hears of each certificate, with the epoch and whether it is the last. True asks for a stop.
Observer = Callable[[int, Certificate, Snapshot | None, bool], bool]
# scikit-learn's last step overshoots its tol, and our objective must be no worse than the result.
GRADIENT_MARGIN = 10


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
    seed: int
    options: Mapping[str, Any]
    solver: str = "auto"
    observer: Observer | None = None
    # Epochs that earlier stages of the fit have used.
    epochs_spent: int = 0
    # The tol of scikit-learn's L-BFGS, at which a drop-in's fit may stop early: see `is_flat`.
    gradient_tol: float = 0.0

    def is_flat(self, steepest: float, error: float, objective: float) -> bool:
        """Whether the mean objective's largest slope, and an estimate of its error, allow a stop.

        scikit-learn tests only the slope, which small features would pass at once.
        """
        tol = self.gradient_tol
        return GRADIENT_MARGIN * steepest < tol and error < tol * objective

    @property
    def is_serial(self) -> bool:
        return (self.batch_size or 1) == 1

    @property
    def steers_sweeps(self) -> bool:
        """Whether the user has set something, other than a default, that only a sweep can obey."""
        is_plain = self.is_serial and self.relaxation in (None, 1) and not self.monotone
        return not is_plain or self.sampling is not None or self.step_rule is not None

    @property
    def is_automatic(self) -> bool:
        """Whether every choice of method is left to the solver."""
        return self.solver == "auto" and not self.steers_sweeps


class Choices(NamedTuple):
    """What a solver ran with."""

    sampling: str | Floats
    batch_size: int
    relaxation: float


def refuse(settings: Settings, setting: str, reason: str) -> NoReturn:
    """Refuse a setting that the chosen solver cannot obey."""
    raise ValueError(f"solver={settings.solver!r} refuses {setting}: {reason}.")
