"""Smooth functions with exactly the minimum of f(w) + g(w), where f is least squares.

Write f(w) = w @ Q @ w / 2 - c @ w + constant. Each envelope has a matrix M and the form

    m = M.T @ x + offset,      gradient = M @ (anchor - prox(m)) / gamma,

and the model that x stands for comes from prox(m). No model is worse than its envelope's value.
"""

from __future__ import annotations

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.penalties.coupled import ChainVariation, NormWithSquares, PenaltyWithSquares
from ..._kernels.sweeps import smoothed
from ..._types import Floats
from .problem import CompositePoint, CompositeProblem


class Smoothing:
    """What coordinate descent needs of a smooth stand-in for a composite problem.

    `bound` holds the Lipschitz constant of each partial derivative.
    """

    kernel: smoothed.Smooth
    bound: Floats

    def coordinates(self, w: Floats) -> Floats:
        """An x that stands for about this model."""
        return w.copy()

    def state(self, x: Floats) -> Floats:
        """x, followed by the image that the kernel maintains."""
        raise NotImplementedError

    def examine(self, state: Floats) -> tuple[CompositePoint, float]:
        """The model that a state stands for, and the smooth value there, scaled by n."""
        raise NotImplementedError

    def sharpen(self, state: Floats, point: CompositePoint) -> bool:
        """Smooth less if that is what now limits the model, and say whether."""
        return False


class Envelope(Smoothing):
    """`gamma` is `smoothing` over the largest eigenvalue of Q."""

    def __init__(self, problem: CompositeProblem, smoothing: float) -> None:
        design, self._problem = problem.design, problem
        is_full = design.squared_norms > 0
        self._gram = design.gram() * np.outer(is_full, is_full)
        self._correlations = design.products(design.weigh(problem.target)) * is_full
        values, self._basis = np.linalg.eigh(self._gram)
        self._spectrum = np.maximum(values, 0)
        self.gamma = smoothing / (self._spectrum[-1] or 1.0)
        self._term = problem.term
        matrix, self._offset, self._share, curvature = self._parts()
        self._matrix, self.bound = np.ascontiguousarray(matrix), curvature / self.gamma
        self.kernel = smoothed.Envelope(self._matrix, self._term, self.gamma, self._share)

    def _parts(self) -> tuple[Floats, Floats, float, Floats]:
        """M, the offset, the share of m in the anchor, and gamma times the bounds."""
        raise NotImplementedError

    def state(self, x: Floats) -> Floats:
        return np.concatenate([x, x @ self._matrix + self._offset])

    def examine(self, state: Floats) -> tuple[CompositePoint, float]:
        x, m = state.reshape(2, -1)
        mapped = self._term.proximal(m, self.gamma)
        move = x + self._share * (m - x) - mapped
        point = self._problem.examine(self._model(mapped))
        objective = point.certificate.objective * self._problem.design.length
        return point, objective + (inner(move, move) / self.gamma - self._curvature(move)) / 2

    def _model(self, mapped: Floats) -> Floats:
        return mapped

    def _curvature(self, move: Floats) -> float:
        """What the envelope's linear model of f leaves out along the move, doubled."""
        return inner(move, self._gram @ move)


class ForwardBackward(Envelope):
    def _parts(self) -> tuple[Floats, Floats, float, Floats]:
        matrix = np.eye(len(self._gram)) - self.gamma * self._gram
        return matrix, self.gamma * self._correlations, 0.0, matrix.diagonal()


class DouglasRachford(Envelope):
    """With H = inv(I + gamma * Q), M is the reflection 2 * H - I."""

    def _parts(self) -> tuple[Floats, Floats, float, Floats]:
        h, basis = 1 / (1 + self.gamma * self._spectrum), self._basis
        offset = basis @ (2 * self.gamma * h * (self._correlations @ basis))
        return (basis * (2 * h - 1)) @ basis.T, offset, 0.5, basis**2 @ (h * (2 * h - 1))

    def coordinates(self, w: Floats) -> Floats:
        return w + self.gamma * (self._gram @ w - self._correlations)


class Moreau(Envelope):
    """Its proximal map is that of the whole objective.

    The Euclidean norm is the same in the eigenbasis of Q, where f separates and the map is cheap.
    Total variation stays in the features' own basis, and each map is an iterative solve.
    """

    def _parts(self) -> tuple[Floats, Floats, float, Floats]:
        term, size, c = self._problem.term, len(self._gram), self._correlations
        if isinstance(term, ChainVariation):
            self._basis = np.eye(size)
            self._term = PenaltyWithSquares(term, self._gram, c, self._spectrum[-1])
        else:
            self._term = NormWithSquares(term.radii()[0], self._spectrum, c @ self._basis)
        return self._basis, np.zeros(size), 1.0, np.ones(size)

    def _model(self, mapped: Floats) -> Floats:
        return self._basis @ mapped

    def _curvature(self, move: Floats) -> float:
        return 0.0
