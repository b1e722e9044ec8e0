"""What a search needs to know of a drop-in class."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn.base import clone

from .._types import Data
from .export import Exportable


class DropIn(Exportable):
    """A class with scikit-learn's signature. Implementing `_native` gives it a path."""

    # Whether `coef_` and `intercept_` are the whole model, laid out as the native ones are.
    _is_linear: ClassVar[bool] = False
    # The words by which programs filter scikit-learn's ConvergenceWarning, if they are true here.
    _shortfall_opening: ClassVar[str] = ""

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        """An unfitted native estimator that solves the same problem on these rows.

        Its alpha or C must be proportional to this class's; or to the inverse, if the names differ.
        """
        raise NotImplementedError

    def _fit_as_self(self, native: Any, X: Data, y: Data, sample_weight: Data) -> Any:
        """Fit the native estimator, whose warnings then give this one's name and limits."""
        native._drop_in = self
        try:
            return native.fit(X, y, sample_weight)
        finally:
            del native._drop_in

    def _scores(self, X: Data) -> Any:
        """The fitted model's predictor, as the native estimator's `_decision` would give it."""
        raise NotImplementedError

    def _needs_own_fits(self, sample_weight: Data) -> bool:
        """Whether the native estimator would predict otherwise on a fold, and so cannot serve."""
        return False


def strength_name(estimator: Any) -> str | None:
    """The name of its alpha or its C. If it has both, C counts only where it was given."""
    given = vars(estimator)
    if "C" in given and not ("alpha" in given and isinstance(given["C"], str)):
        return "C"
    return "alpha" if "alpha" in given else None


class Translation(NamedTuple):
    """A drop-in's `native` estimator, at the value 1 of the drop-in's alpha or C."""

    native: Any
    power: int

    @classmethod
    def of(cls, drop_in: Any, X: Data, y: Data, sample_weight: Data) -> Translation:
        name: Any = strength_name(drop_in)
        native = clone(drop_in).set_params(**{name: 1.0})._native(X, y, sample_weight)
        translation = cls(native, 1 if strength_name(native) == name else -1)
        if not translation._unit:
            raise ValueError(f"{name} has no effect on {drop_in!r}. Give it a penalty.")
        return translation

    @property
    def _unit(self) -> float:
        return vars(self.native)[str(strength_name(self.native))]

    def to_native(self, values: Any) -> Any:
        with np.errstate(divide="ignore"):
            return self._unit * values**self.power

    def from_native(self, values: Any) -> Any:
        return (values / self._unit) ** self.power
