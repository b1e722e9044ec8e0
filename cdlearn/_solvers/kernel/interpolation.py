"""Kernel ridge where K is singular, and alpha is zero or within reach of the rounding of K.

The dual's part in the null space of K is then huge or infinite, and adds nothing to the model.
So it is left out, which at alpha = 0 gives the least-squares fit of smallest norm.
"""

from __future__ import annotations

import math

import numpy as np

from ..._data.kernel import NotSemidefiniteError
from ..._types import NEGLIGIBLE, ROUNDING, VISIBLE, Floats
from ..certificate import Certificate, without_gap
from ..linalg.factors import eigendecompose, times
from ..monitor import Solution
from ..outliers import typical_size
from .ridge_problem import KernelRidgeProblem, WeightedRows

# K, its eigenvectors, and LAPACK's copy and workspace, in bytes for each entry of K.
SPECTRUM_BYTES = 40
BLURRED = (
    "The kernel matrix has eigenvalues that are lost in rounding, and alpha is too small to "
    "outweigh them, so the best model cannot be computed. Raise alpha."
)


class Spectrum:
    """The eigenvalues of the weighted and centred K that are not zero, and their vectors."""

    def __init__(self, rows: WeightedRows) -> None:
        self._rows, self._roots = rows, np.sqrt(rows.weights)
        design = rows.design
        matrix = rows.centred(rows.centred(design.gram()).T)
        matrix *= self._roots * self._roots[:, None]
        values, vectors = eigendecompose(matrix)
        if values[0] < -design.entry_error(rough=True) * rows.total_weight:
            raise NotSemidefiniteError
        noise = design.entry_error() * math.sqrt(rows.total_weight * rows.weights.max())
        noise += ROUNDING * values[-1]
        # A negative eigenvalue also shows how large rounding is.
        is_kept = values > max(noise, -2 * values[0])
        # Those left out are truly zero if the rest stand clear of rounding, and so does a typical
        # row beside any huge ones.
        smallest = values.min(where=is_kept, initial=np.inf)
        typical = typical_size(rows.weights * design.squared_norms)
        self._is_clear = -values[0] <= VISIBLE * noise < smallest and noise <= NEGLIGIBLE * typical
        self._values, self._vectors = values[is_kept], vectors[is_kept]

    def solve(self, problem: KernelRidgeProblem) -> Floats:
        shares = self._shares(problem.target) / (self._values + problem.alpha)
        return self._rows.feasible(self._roots * times(shares, self._vectors, 1))

    def certify(
        self, problem: KernelRidgeProblem, dual: Floats, products: Floats
    ) -> tuple[Certificate, float]:
        """There is no gap. The measure is the part of the residual that K could still explain."""
        certificate, intercept = problem.certify(dual, products)
        shares = self._shares(problem.residual(dual, products))
        norms = math.sqrt(certificate.objective / self._rows.unit), math.sqrt(problem.baseline)
        slopes, noise = math.hypot(*shares), problem.noise(dual)
        return without_gap(certificate.objective, slopes, noise, *norms), intercept

    def judged(self, problem: KernelRidgeProblem, solution: Solution) -> Solution:
        """As it is, unless an eigenvalue that was left out may have mattered."""
        objective = solution.certificate.objective / self._rows.unit
        typical = len(self._rows) * typical_size(self._roots * problem.target) ** 2
        fits_exactly = objective <= NEGLIGIBLE * typical
        return solution if self._is_clear or fits_exactly else solution.unproven(BLURRED)

    def _shares(self, errors: Floats) -> Floats:
        return times(self._roots * errors, self._vectors.T, 1)
