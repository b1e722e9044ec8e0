"""The matrix B = sqrt(v) * A or its transpose, as a direct solver reads it, and what that costs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._caching import cached_property
from ..._data.dataset import Dataset
from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._types import EPSILON, Floats
from .. import costs
from ..costs import FEWEST_PASSES
from ..linalg.factors import Factor, rows_at_once
from .problem import mean_weight, n_present, present_rows
from .products import correlations, fitted_values

# A nearly square matrix can be far better conditioned than a random one, so it gets a trial too.
SLOWEST_RATE = 0.8
# On correlated data the gap falls late, so a looser tol than this saves few iterations.
LOOSEST_TOL = 1e-4
# The least ratio of such a matrix's sides.
NEARLY_SQUARE = 0.85


@dataclass(frozen=True)
class Side:
    """A matrix M whose columns are the weighted columns of A, or its rows if `of_rows`."""

    data: Dataset
    of_rows: bool

    @classmethod
    def shorter(cls, data: Dataset) -> Side:
        return cls(data, n_present(data) < data.n_features)

    def __len__(self) -> int:
        return self.data.n_samples if self.of_rows else self.data.n_features

    @property
    def length(self) -> int:
        return self.data.n_features if self.of_rows else self.data.n_samples

    @property
    def _design(self) -> Design:
        return self.data.rows if self.of_rows else self.data.columns

    @cached_property
    def sqrt_weights(self) -> Floats:
        weights = 1.0 if self.data.weights is None else self.data.weights
        return np.sqrt(weights * present_rows(self.data))

    @cached_property
    def norms(self) -> Floats:
        """The norms of the columns of M."""
        return self._design.norms * (self.sqrt_weights if self.of_rows else 1)

    @cached_property
    def noise(self) -> Floats:
        """How far rounding can move each column of M: in the data as given, and in long sums."""
        data = self.data
        offset = np.abs(data.offset) * (data.columns.squared_norms > 0)
        if self.of_rows:
            offset = math.sqrt(inner(offset, offset)) * self.sqrt_weights
        size = max(data.n_samples, data.n_features, 16)
        rounding = EPSILON * (size * self.norms + 4 * math.sqrt(data.n_samples) * offset)
        return np.maximum(rounding, data.resolution * self.norms)

    @property
    def fits_cache(self) -> bool:
        return len(self) <= self._design.source.gram_capacity

    @cached_property
    def passes(self) -> float:
        """The passes over X that cost as much as a direct solve."""
        return costs.direct_solve(self._design) / costs.scan(self._design)

    @cached_property
    def is_cheap(self) -> bool:
        return self.passes * costs.scan(self._design) < costs.NEGLIGIBLE_TIME

    @cached_property
    def has_tangled_levels(self) -> bool:
        """Whether X is several factors with nearly a level for each row.

        Such levels have many null vectors, and near ones. Telling those apart costs more than
        plain conjugate gradients, which never leave the row space.
        """
        source = self.data.columns.source
        is_square = np.count_nonzero(self.norms) > NEARLY_SQUARE * self.length
        has_several = source.stored.n_stored > 3 * self.data.n_samples
        return bool(is_square and has_several and source.holds_only_indicators)

    @property
    def most_iterations(self) -> int:
        """Conjugate gradients would need len(self) without rounding. Past this they have failed."""
        return 4 * len(self) + 200

    def fewest_iterations(self, alpha: float, tol: float) -> float:
        """What conjugate gradients need on uncorrelated data, by Marchenko and Pastur's law."""
        mean, aspect = inner(self.norms, self.norms) / len(self), min(len(self) / self.length, 1)
        low, high = (math.sqrt(mean * (1 + s * math.sqrt(aspect)) ** 2 + alpha) for s in (-1, 1))
        rate = min(max((high - low) / (high + low or 1), EPSILON), SLOWEST_RATE)
        # A duality gap is a squared error, and overstates that by about mean / alpha.
        reduction = math.sqrt(tol * alpha / (mean + alpha)) if alpha else tol
        return math.log(max(min(reduction, 1), EPSILON)) / math.log(rate)

    def trial_epochs(self, n_targets: int) -> float:
        """The epochs that may be spent to spare a direct solve: its cost, or half if correlated."""
        return self.passes / n_targets / (2 if self.data.kind.is_weakly_correlated else 4)

    def trial_iterations(self, n_targets: int, alpha: float, tol: float) -> float:
        """The same for conjugate gradients, or none if they have little chance."""
        budget = self.trial_epochs(n_targets)
        fewest = self.fewest_iterations(alpha, min(tol, LOOSEST_TOL))
        if self.is_cheap or budget < 1.5 * fewest + FEWEST_PASSES / 2:
            return 0
        return budget

    @property
    def is_gram_cached(self) -> bool:
        return self._design.n_cached() == len(self)

    def share_gram(self, n_targets: int) -> None:
        """Cache the Gram matrix, if it costs less than a few iterations for each target."""
        if self.passes < FEWEST_PASSES * n_targets and self.data.kind.has_matrix_products:
            self._design.gram()

    def keep_gram(self) -> Floats:
        """M.T @ M beside the weights as they were given. Solvers will find it in the cache."""
        gram, unit = self._design.gram(), mean_weight(self.data)
        if self.data.sample_weight is None:
            return gram
        roots = self.sqrt_weights if self.of_rows else np.ones(len(self))
        return gram * roots * (unit * roots[:, None])

    def gram(self, alpha: float, in_float32: bool = False, lifts_mean: bool = False) -> Floats:
        """M.T @ M + alpha in a new array, of which only the lower triangle is sure to be set.

        Centred rows sum to zero. `lifts_mean` adds `lift` to that direction's eigenvalue,
        which changes no solution for a centred target.
        """
        gram = self._design.lower_gram(in_float32)
        if self.of_rows and self.data.weights is not None:
            gram *= self.sqrt_weights
            gram *= self.sqrt_weights[:, None]
        # What is left of an empty vector after centring is rounding.
        if not self.norms.all():
            gram[self.norms == 0] = gram[:, self.norms == 0] = 0
        np.fill_diagonal(gram, self.norms**2 + alpha)
        if lifts_mean and self.of_rows and self.data.fit_intercept:
            roots, share = self.sqrt_weights, self.lift / len(self)
            gram += share if self.data.weights is None else np.outer(share * roots, roots)
        return gram

    @property
    def lift(self) -> float:
        """The mean square of M's columns."""
        return inner(self.norms, self.norms) / len(self)

    def symmetric_gram(self) -> Floats:
        """M.T @ M for the columns, which the caller must not change."""
        if self.is_gram_cached or self.data.kind.has_matrix_products:
            return self._design.gram()
        # For sparse rows, one triangle is far quicker to form than what the cache would hold.
        gram = self.gram(0.0)
        return np.where(np.tri(len(self), dtype=bool), gram, gram.T)

    def solve_for_duals(self, factor: Factor, rights: Floats) -> Floats:
        """inv(A A.T + alpha / v) @ right for each, given a factor of the rows' `gram`."""
        return self.sqrt_weights * factor.solve(self.sqrt_weights * rights)

    def times(self, x: Floats) -> Floats:
        """M @ x, for one x or for a row of each."""
        return self._product(x, to_features=self.of_rows)

    def transposed_times(self, v: Floats) -> Floats:
        return self._product(v, to_features=not self.of_rows)

    def _product(self, rows: Floats, to_features: bool) -> Floats:
        if to_features:
            return correlations(self.data, self.weighted(rows))
        return self.weighted(fitted_values(self.data, rows))

    def weighted(self, rows: Floats) -> Floats:
        """sqrt(v) * rows, which may be the same array."""
        return rows if self.data.weights is None else self.sqrt_weights * rows

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """The rows of M, a few at a time, and which they are."""
        height = rows_at_once(len(self))
        for first in range(0, self.length, height):
            part, whole = range(first, min(first + height, self.length)), range(len(self))
            rows, features = (whole, part) if self.of_rows else (part, whole)
            block = self.data.columns.fetch(features, rows).T
            block *= self.sqrt_weights[rows.start : rows.stop, None]
            yield slice(part.start, part.stop), block.T if self.of_rows else block
