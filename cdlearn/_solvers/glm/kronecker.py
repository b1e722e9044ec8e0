"""A preconditioner for the multinomial model with a ridge penalty.

With probabilities p_i, the loss's Hessian is the sum of w_i * kron(outer(x_i, x_i), S_i), where
S_i = diag(p_i) - outer(p_i, p_i). Were all S_i multiples of one S of unit trace, it would be
kron(X'DX, S), with d_i = w_i * trace(S_i). The eigenvectors of the two factors diagonalise that
and the penalty together. Centring X sets the intercepts apart.
"""

from __future__ import annotations

import numpy as np

from ..._kernels.data.block_products import as_block, dense_product
from ..._kernels.data.storage import from_dense
from ..._types import EPSILON, Floats
from ..costs import FEW_PRODUCTS
from ..linalg.factors import eigendecompose
from .class_moments import WORST_CONDITION


class Kronecker:
    """It acts on matrices with a column for each class, and a last row for the intercepts.

    Parameters
    ----------
    gram : X'DX on centred columns, as a lower triangle or only a diagonal. A zero on that holds a
        feature still.
    means : those of the features, with a column for each class or one for all. None without an
        intercept.
    classes : the sum of w_i * S_i, or only its diagonal.
    ridges : each feature's positive curvature in a penalty of unit strength.
    """

    def __init__(
        self, gram: Floats, means: Floats | None, classes: Floats, ridges: Floats, n_threads: int
    ) -> None:
        self._means, self._n_threads = means, n_threads
        self._feature_axes = self._class_axes = None
        if classes.ndim == 2:
            # The loss ignores a shift of all classes. Any curvature will do for that direction.
            filled = classes + classes.trace() / len(classes) ** 2
            self._total, (classes, axes) = classes.trace(), eigendecompose(filled)
            self._class_axes = axes.T.copy()
        else:
            self._total = classes.sum()
        self._shares = np.maximum(classes / self._total, 1 / WORST_CONDITION)
        units = ((gram.diagonal() if gram.ndim == 2 else gram) > 0) / np.sqrt(ridges)
        if gram.ndim == 2:
            values, axes = eigendecompose(gram * np.outer(units, units))
            self._values = np.maximum(values, EPSILON * values[-1])
            self._feature_axes, self._gains = (
                np.multiply(axes, units, order="C"),
                np.ones(len(gram)),
            )
        else:
            self._values, self._gains = gram * units**2, units**2
        self._strength = np.nan

    def solve(self, gradient: Floats, strength: float) -> Floats:
        """The inverse times a gradient. As at the optimum, each row of the result sums to zero."""
        if strength != self._strength:
            curvatures = np.outer(self._values, self._shares) + strength
            self._strength, self._inverses = strength, self._gains[:, None] / curvatures
        result = np.empty_like(gradient)
        slopes, result[-1] = gradient[:-1], self.solve_intercepts(gradient[-1])
        if self._means is not None:
            slopes = slopes - self._means * gradient[-1]
        slopes = self._rotate_features(self._rotate_classes(slopes, False), False) * self._inverses
        steps = self._rotate_classes(self._rotate_features(slopes, True), True)
        np.subtract(steps, np.einsum("jk->j", steps)[:, None] / steps.shape[1], out=result[:-1])
        if self._means is not None:
            result[-1] -= np.einsum("jk,jk->k", self._means, result[:-1])
        return result

    def solve_intercepts(self, gradient: Floats) -> Floats:
        """The same for the intercepts alone."""
        if self._means is None:
            return np.zeros_like(gradient)
        axes, curvatures = self._class_axes, self._total * self._shares
        step = gradient / curvatures if axes is None else axes @ (gradient @ axes / curvatures)
        return step - step.sum() / len(step)

    def _rotate_features(self, matrix: Floats, is_inverse: bool) -> Floats:
        if (axes := self._feature_axes) is None:
            return matrix
        return _times(axes, is_inverse, matrix, self._n_threads)

    def _rotate_classes(self, matrix: Floats, is_inverse: bool) -> Floats:
        if (axes := self._class_axes) is None:
            return matrix
        return _times(matrix, False, axes.T if is_inverse else axes, self._n_threads)


def _times(left: Floats, is_transposed: bool, right: Floats, n_threads: int) -> Floats:
    if left.size * right.shape[1] <= FEW_PRODUCTS:
        return (left.T if is_transposed else left) @ right
    vectors = from_dense(np.ascontiguousarray(left))
    product = dense_product(vectors, is_transposed, as_block(right, np.float64), n_threads)
    return product[:, : right.shape[1]]
