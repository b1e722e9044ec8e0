"""Least squares with a sparse-group penalty. The gap is the Lasso's, with the groups' dual norm."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._caching import cached_property
from ..._data.block_design import BlockDesign, members
from ..._data.design import Design
from ..._kernels.penalties.groups import GroupOptimality, SparseGroup
from ..._kernels.penalties.penalty import Penalty
from ..._types import ROUNDING, Floats, Indices
from .least_squares import PenalisedLeastSquares
from .sparse_problem import SparsePoint


@dataclass(frozen=True)
class GroupLeastSquares(PenalisedLeastSquares):
    """The design's vectors are the features in the order of their groups."""

    design: BlockDesign

    def members(self, chosen: Indices) -> Indices:
        return members(self.design.edges, chosen)[0]

    def restrict(self, chosen: Indices) -> GroupLeastSquares:
        coordinates, edges = members(self.design.edges, chosen)
        design = BlockDesign.of(self.design.take(coordinates), edges, self.design.is_scaled)
        penalty = SparseGroup(self.penalty.l1, self.penalty.strengths[chosen], edges)
        return GroupLeastSquares(design, penalty, self.target)

    def in_feature_order(self, w: Floats) -> Floats:
        coef = w.copy()
        if self.design.ids is not None:
            coef[self.design.ids] = w
        return coef

    def model_at(self, w: Floats) -> tuple[Floats, float]:
        return self.in_feature_order(w), 0.0

    @cached_property
    def _unpenalised(self) -> Indices:
        return self.members(np.flatnonzero(self.penalty.strengths + self.penalty.l1 == 0))

    @cached_property
    def _unpenalised_block(self) -> tuple[Design, Floats, Penalty]:
        design = self.design.take(self._unpenalised)
        return design, design.gram(), Penalty()

    def _optimality(self, w: Floats, gradient: Floats) -> GroupOptimality:
        noise = ROUNDING * self._target_norm
        return GroupOptimality(self.penalty, w, gradient, self.design.norms, noise, ROUNDING)

    def examine(self, w: Floats) -> SparsePoint:
        # Screening would need every group's spectral norm, which costs more than it saves.
        return replace(super().examine(w), ball=None)
