"""Penalties and constraints for `CompositeCDRegressor`.

They are parameter objects that clone, pickle and take part in a grid search. Any other object
with the same two methods, ``value(w)`` and ``prox(v, step)``, can stand in their place.
"""

from ._estimators.penalty_objects import (
    L1,
    L2,
    AffineSet,
    Box,
    GroupNorm,
    L1Ball,
    L2Ball,
    L2Norm,
    NormPower,
    Simplex,
    TotalVariation,
)

__all__ = [
    "L1",
    "L2",
    "AffineSet",
    "Box",
    "GroupNorm",
    "L1Ball",
    "L2Ball",
    "L2Norm",
    "NormPower",
    "Simplex",
    "TotalVariation",
]
