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
# So the slopes, and the last fall as a share of the baseline, must be this far within it.
GRADIENT_MARGIN, ERROR_MARGIN = 4, 20
# On separable classes the baseline dwarfs the objective, so it counts as at most so many of it.
MOST_OBJECTIVES = 2000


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
    # The driver's rounds that `max_iter` does not cut short. Each stands for a drop-in's iteration.
    least_rounds: int = 0

    def is_flat(self, steepest: float, fall: float, estimate: Certificate) -> bool:
        """Whether the mean objective's largest slope, and its fall in the last step, allow a stop.

        scikit-learn tests only the slope, which small features would pass at once. So the error
        counts too. Unless the gap proves `tol`, the fall stands for it.
        """
        if not (self.gradient_tol and self.excess(steepest) < 1):
            return False
        scale = min(estimate.baseline, MOST_OBJECTIVES * estimate.objective)
        is_settled = ERROR_MARGIN * abs(fall) < self.gradient_tol * scale
        return is_settled or estimate.gap <= estimate.allowed(self.tol)

    def excess(self, steepest: float) -> float:
        """How many times too large this slope is for `is_flat`. Zero if that does not apply."""
        return self.gradient_tol and GRADIENT_MARGIN * steepest / self.gradient_tol

    @property
    def least_gain(self) -> float:
        """Roughly the share of the objective that the last step of a fit gains."""
        return max(self.tol, self.gradient_tol / ERROR_MARGIN)

    def flat_tol(self, n_rows: int, ridge: float, objective: float) -> float:
        """A relative gap that implies `is_flat`, given n times the objective and the largest ridge.

        Under a ridge penalty, the gap is sum(g_j**2 / r_j) / 2 for the gradient g.
        """
        gap = (n_rows * self.gradient_tol / GRADIENT_MARGIN) ** 2 / (2 * ridge)
        return max(self.tol, min(gap / objective, self.gradient_tol))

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
