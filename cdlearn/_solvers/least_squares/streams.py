"""Least squares on rows that arrive in batches, and are not kept.

With few features, a triangular factor of all rows so far gives the exact solution. With many, each
batch gets an epoch of projections. Noise keeps those from settling, but their average does settle:
Polyak and Juditsky, "Acceleration of Stochastic Approximation by Averaging".
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._caching import cached_property
from ..._data.dataset import Dataset
from ..._kernels.data.scans import inner
from ..._types import EPSILON, Floats, Mask
from ..linalg.factors import triangulate
from ..settings import Choices, Settings
from .inverses import invert_triangle, reciprocal
from .kaczmarz import project_once
from .linear_system import LinearSystem
from .problem import mean_weight
from .products import fitted_values
from .short_side import Side

# A factor costs the square of the features for each row, and their cube for each batch.
MOST_FACTORED = 256
# In the running averages a new row counts this many times its share, so the poor start fades.
RECENCY = 3
# Full projections forget all but the last few rows for each feature. More than so many are damped.
ROWS_FOR_A_FEATURE = 4


@dataclass(frozen=True)
class Batch:
    """New rows with a row of `targets` for each output, and the means and weight of earlier ones.

    Centring takes one equation from the batch, that of its mean: `shift` @ w = `rise`.
    """

    data: Dataset
    targets: Floats
    earlier_row: Floats
    earlier_targets: Floats
    earlier_weight: float

    @cached_property
    def weight(self) -> float:
        return self.data.n_samples * mean_weight(self.data)

    @cached_property
    def share(self) -> float:
        return self.weight / (self.earlier_weight + self.weight)

    @cached_property
    def recent_share(self) -> float:
        return RECENCY * self.share / (1 + (RECENCY - 1) * self.share)

    @cached_property
    def _centred(self) -> tuple[Floats, Floats]:
        centred, means = zip(*map(self.data.centre_target, self.targets), strict=True)
        return np.array(centred), np.array(means)

    @cached_property
    def shift(self) -> Floats:
        offset, shift = self.data.offset, self.data.offset - self.earlier_row
        # Where two means agree but for rounding, their difference is no equation.
        shift[np.abs(shift) <= 1e3 * EPSILON * (np.abs(offset) + self.data.columns.norms)] = 0
        return shift * self.data.fit_intercept

    @cached_property
    def rise(self) -> Floats:
        return (self._centred[1] - self.earlier_targets) * self.data.fit_intercept

    @cached_property
    def mean_row(self) -> Floats:
        """That of all rows, the earlier ones included."""
        return self.earlier_row + self.share * (self.data.offset - self.earlier_row)

    def intercepts(self, coefs: Floats) -> Floats:
        """The best ones for all rows."""
        means = self.earlier_targets + self.share * self.rise
        return (means - np.einsum("tj,j->t", coefs, self.mean_row)) * self.data.fit_intercept

    def mean_squares(self, coefs: Floats) -> Floats:
        """Each output's mean squared error on this batch."""
        errors = self._centred[0] - fitted_values(self.data, coefs)
        errors += (1 - self.share) * (self.rise - np.einsum("tj,j->t", coefs, self.shift))[:, None]
        return np.average(errors**2, axis=1, weights=self.data.weights)

    def add_to(self, factor: Floats) -> Floats:
        """The factor of all rows, in the form of `triangulate`, given that of the earlier ones.

        The weights that it stands for sum to one.
        """
        return triangulate(math.sqrt(1 - self.share) * factor, self._blocks(), self.data.n_threads)

    def _blocks(self) -> Iterator[Floats]:
        side, scale = Side(self.data, of_rows=False), math.sqrt(self.share / self.data.n_samples)
        targets, is_used = side.sqrt_weights * self._centred[0], side.norms > 0
        for part, block in side.blocks():
            yield scale * np.vstack([block.T * is_used[:, None], targets[:, part]])
        if self.shift.any():
            yield math.sqrt(self.share * (1 - self.share)) * np.r_[self.shift, self.rise][:, None]

    def solve(self, factor: Floats, n_batches: int) -> Floats:
        """The least-squares solutions of smallest norm, from a factor of so many batches."""
        data, p = self.data, self.data.n_features
        norms = np.linalg.norm(factor[:p], axis=1)
        # As `Side.noise`, with the rounding of every update.
        noise = max(data.n_samples, p, 16) * norms + 4 * np.abs(self.mean_row) * (norms > 0)
        units = reciprocal(EPSILON * math.sqrt(n_batches) * noise)
        scaled = np.vstack([units[:, None] * factor[:p], factor[p:]])
        inverse = invert_triangle(scaled, units, norms, (EPSILON * p, 1.0), data.n_threads)
        assert inverse.solutions is not None
        return inverse.null_space.remove(inverse.solutions)

    def dampings(self, is_noisy: Mask) -> Floats:
        """What to add to each row's squared norm, so that a projection takes up less noise.

        That also keeps short rows from throwing the model far, and lets the weights act.
        """
        data = self.data
        typical = data.columns.squared_norms.sum() / data.n_samples + inner(self.shift, self.shift)
        surplus = data.n_samples / (ROWS_FOR_A_FEATURE * data.n_features) - 1
        return typical * np.maximum(surplus, is_noisy)

    def project(
        self, coefs: Floats, dampings: Floats, settings: Settings, choices: Choices
    ) -> Floats:
        """Each row of `coefs` after an epoch on the centred rows, and then on their mean."""
        pairs = zip(self._centred[0], dampings, strict=True)
        problems = [LinearSystem(self.data, target, damping) for target, damping in pairs]
        coefs = project_once(problems, coefs, settings, choices)
        if (norm := inner(self.shift, self.shift)) > 0:
            errors = self.rise - np.einsum("tj,j->t", coefs, self.shift)
            steps = choices.relaxation * errors / (norm + dampings / self.data.n_samples)
            coefs += np.outer(steps, self.shift)
        return coefs
