"""A kernel function, and its parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Kernel:
    """k(x, y), by name or as a function of two matrices of rows.

    "rbf" is exp(-gamma * |x - y|_2^2), "laplacian" is exp(-gamma * |x - y|_1), "poly" is
    (gamma * <x, y> + coef0)^degree, "sigmoid" is tanh(gamma * <x, y> + coef0) and "linear" is
    <x, y>. Under "precomputed", X is K.
    """

    function: str | Callable[[Any, Any], Any]
    gamma: float = 1.0
    degree: int = 3
    coef0: float = 0.0

    @property
    def is_precomputed(self) -> bool:
        return self.function == "precomputed"

    @property
    def is_of_distance(self) -> bool:
        return self.function in ("rbf", "laplacian")

    @property
    def is_users(self) -> bool:
        """Whether its values come from the user, and so may be anything."""
        return self.is_precomputed or callable(self.function)


class NotSemidefiniteError(ValueError):
    """Raise it on finding an x for which x @ K @ x is negative beyond rounding."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The kernel matrix is not positive semi-definite, so the problem is not convex. "
            "Pass inner products or similarities, not distances. To mend a matrix, set its "
            "negative eigenvalues to zero, or add a constant to its diagonal."
        )
