"""The papers' test problems. The reference counts depend on the order of the draws."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.float64]


class SparseLasso(NamedTuple):
    """A Lasso problem with no intercept."""

    X: sparse.csc_matrix
    y: Array
    alpha: float


def sparse_lasso(eta: int) -> SparseLasso:
    """Return a 1,000 x 2,000 problem with `eta` non-zeros in every row."""
    n_rows, n_columns, n_active = 1000, 2000, 40
    rng = np.random.RandomState(0)
    columns = np.concatenate([rng.choice(n_columns, eta, replace=False) for _ in range(n_rows)])
    values = rng.uniform(-1, 1, n_rows * eta)
    rows = np.repeat(np.arange(n_rows), eta)
    X = sparse.csc_matrix((values, (rows, columns)), shape=(n_rows, n_columns))
    support = rng.choice(n_columns, n_active, replace=False)
    y = X[:, support] @ rng.standard_normal(n_active) + 0.06 * rng.standard_normal(n_rows)
    return SparseLasso(X, y, float(0.05 * np.abs(X.T @ y).max() / n_rows))


class Quadratic(NamedTuple):
    """A family of quadratics x'Qx/2 in 100 variables.

    Q has `rank` eigenvalues spread over a factor of `cond`. `eta` turns its eigenvectors
    from random directions (0) to the axes (1), and `zeta` is then added to every entry.
    """

    rank: int
    cond: float
    eta: float
    zeta: float

    def draw(self, seed: int) -> tuple[Array, Array]:
        """Return A with A'A = Q, whose largest diagonal entry is 1, and a start x0."""
        size = 100
        rng = np.random.RandomState(seed)
        directions = np.linalg.qr(rng.standard_normal((size, self.rank)))[0]
        spectrum = self.cond ** -rng.uniform(0, 1, self.rank)
        spectrum[[0, -1]] = 1, 1 / self.cond
        start = rng.standard_normal(size)
        directions = (1 - self.eta) * directions + self.eta * np.eye(size, self.rank)
        A = np.vstack([(directions * np.sqrt(spectrum)).T, np.full(size, np.sqrt(self.zeta))])
        return np.asfortranarray(A / np.linalg.norm(A, axis=0).max()), start
