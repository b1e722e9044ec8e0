"""Regression and classification with total variation."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._base.classifier import BinaryFit, BinaryModel, LinearClassifier, LogisticMixin
from .._base.docstrings import public
from .._base.estimator import LinearEstimator, LinearRegressor
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._input.parameters import check_flag, check_real
from .._input.structure import graph_edges, grid_edges, read_mask
from .._kernels.losses.logistic import Logistic
from .._kernels.losses.loss import Squared
from .._kernels.penalties.edges import Edges
from .._kernels.penalties.penalty import ElasticNet
from .._solvers.glm.path import solve
from .._solvers.glm.problem import Problem
from .._solvers.glm.quadratic_model import SmoothLoss
from .._solvers.glm.separation import has_no_minimum
from .._solvers.monitor import Solution
from .._solvers.pool import side_by_side
from .._solvers.settings import Settings
from .._solvers.sweeps.primal_dual import OPTIONS
from .._solvers.total_variation.denoising import DenoisingRounds
from .._solvers.total_variation.diagonal import NearlyDiagonal
from .._solvers.total_variation.problem import TotalVariationProblem
from .._solvers.total_variation.rounds import FastRounds, Rounds, is_steered
from .._types import LARGEST, Data, Floats, Mask

NO_MINIMUM = (
    "Coefficients that are equal on each connected set of features cost nothing, and they separate "
    "some rows from the rest. So no minimum exists, and they grow without bound. Set alpha and "
    "l1_ratio above zero."
)
# Such a fit would go on to max_iter, long after its predictions have settled.
EPOCHS_WITH_NO_MINIMUM = 500

PARAMETERS = """\
l1_ratio : float in [0, 1], default=0.5
        One gives a pure L1 penalty and zero pure total variation.
    mask : array-like of bool, default=None
        A grid of any dimension whose True cells, in C order, are the columns of X. Each is
        joined to the next cell along each axis. With neither `mask` nor `graph`, the
        columns form a chain.
    graph : sparse matrix of shape (n_features, n_features), default=None
        A symmetric, non-negative adjacency matrix A, whose diagonal is ignored. TV(w) is
        then the sum over i < j of ``A[i, j] * |w_i - w_j|``.
    isotropic : bool, default=True
        On a mask, whether a cell's differences count by their Euclidean norm, which favours
        no direction, or one by one. A graph's edges always count one by one.
    positive : bool, default=False
        Whether to keep the coefficients non-negative.
    solver : {"auto", "primal_dual"}, default="auto"
        "primal_dual" is Fercoq and Bianchi's coordinate primal-dual method, as published;
        in `solver_options`, "dual_step" is a factor on its dual step, and ``"duplicate": False``
        keeps one copy of each dual variable. "auto" adapts that step, and adds working sets,
        over-relaxation and Newton steps. Under both, `relaxation` is cut back if the
        iterates diverge, and `monotone` keeps the best model so far. Sweeps that are steered
        by `sampling`, `batch_size`, `step_rule` or `relaxation` follow every Newton round."""

IMAGE = """\
coef_image_ : ndarray of shape mask.shape or (n_models,) + mask.shape
        The coefficients laid on the mask, with zeros outside it. A single model has no
        leading axis. With no mask, the shape is (n_features,)."""


def _with_structure_docs(cls: Any) -> Any:
    if cls.__doc__:
        # Since Python 3.13 the compiler strips a docstring's indentation.
        margin = "\n    " if "\n    Parameters" in cls.__doc__ else "\n"
        for key, text in (("%(structure)s", PARAMETERS), ("%(image)s", IMAGE)):
            cls.__doc__ = cls.__doc__.replace(key, text.replace("\n    ", margin))
    return cls


class TotalVariationEstimator(LinearEstimator):
    """What the two estimators share: the structure, the penalty and the solvers."""

    _solvers: ClassVar[Mapping[str, Collection[str]]] = {"auto": (), "primal_dual": OPTIONS}
    _unsuited = "it needs a penalty that separates over the coordinates"

    alpha: float
    l1_ratio: float
    mask: Data
    graph: Data
    isotropic: bool
    positive: bool
    _mask: Mask

    def _penalties(self, data: Dataset, settings: Settings) -> tuple[ElasticNet, Edges, float]:
        """The L1 term, the edges and their strength, all scaled by n. Keeps the mask."""
        strength = data.n_samples * check_real(self.alpha, "alpha")
        l1_ratio = check_real(self.l1_ratio, "l1_ratio", 0, 1)
        positive = check_flag(self.positive, "positive")
        isotropic = check_flag(self.isotropic, "isotropic")
        if self.mask is not None and self.graph is not None:
            raise ValueError("Pass either mask or graph, not both.")
        self._mask = read_mask(self.mask, data.n_features).copy()
        if self.graph is None:
            edges = grid_edges(self._mask, isotropic)
        else:
            edges = graph_edges(self.graph, data.n_features, data.column_names)
        if not strength * max(1.0, float(edges.weights.max(initial=0))) < 1e140:
            raise ValueError("alpha, or alpha times the graph's weights, overflows. Rescale them.")
        if strength * l1_ratio < 1 / LARGEST:
            data.require_no_underflow()
        tv_strength = strength * (1 - l1_ratio)
        if tv_strength == 0:
            edges = Edges(data.n_features, [], [], [0], [])
        l1_term = ElasticNet(strength * l1_ratio, 0.0, np.ones(data.n_features), positive)
        return l1_term, edges, tv_strength

    def _solve(
        self,
        problem: TotalVariationProblem,
        guess: Floats | None,
        settings: Settings,
        diagonal: NearlyDiagonal | None = None,
    ) -> Solution:
        rounds = FastRounds if self.solver == "auto" else Rounds
        if diagonal is not None:
            problem = replace(problem, diagonal=replace(diagonal, design=problem.design))
            rounds = FastRounds if is_steered(settings) else DenoisingRounds
        return rounds(problem, problem.start(guess), settings).solve()

    @property
    def coef_image_(self) -> Floats:
        """The coefficients laid on the mask."""
        check_is_fitted(self, "coef_")
        rows = np.atleast_2d(self.coef_)
        images = np.zeros((len(rows), *self._mask.shape))
        images[:, self._mask] = rows
        return images[0] if len(rows) == 1 else images


@public
@with_fields
@_with_structure_docs
class TVRegression(TotalVariationEstimator, LinearRegressor):
    """Least squares with sparse, piecewise constant weights, and a certificate of optimality.

    With r = y - Xw - b, it minimises::

        |r|**2 / (2 * n_samples) + alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * TV(w))

    To denoise an image, pass a sparse identity as X. Such nearly orthogonal columns are
    recognised, and all updated at once.

    Parameters
    ----------
    alpha : float, default=1.0
        The strength of the penalty. Zero gives least squares.
    %(structure)s
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    %(image)s
    %(common_attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from cdlearn import TVRegression
    >>> model = TVRegression(alpha=0.05, l1_ratio=0, fit_intercept=False, tol=1e-8)
    >>> model.fit(np.eye(6), [0, 0, 0, 1, 1, 1]).coef_.round(2)
    array([0.1, 0.1, 0.1, 0.9, 0.9, 0.9])
    """

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    mask: Data = None
    graph: Data = None
    isotropic: bool = True
    positive: bool = False

    def _fit_targets(
        self, data: Dataset, targets: Sequence[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        l1_term, edges, _ = penalties = self._penalties(data, settings)
        guesses = self._guesses("coef_", len(targets), data.n_features)
        may_denoise = self.solver == "auto" and edges.n_edges > 0
        diagonal = NearlyDiagonal.detect(data.columns) if may_denoise else None
        if len(targets) > 1:
            _ = data.columns.vectors

        def fit(share: Dataset, k: int) -> Solution:
            squared = Squared(targets[k], share.weights)
            if edges.n_edges == 0 and self.solver == "auto":
                lasso = Problem(share.columns, squared, l1_term, share.fit_intercept)
                return solve(lasso, guesses[k], settings)
            loss = SmoothLoss(squared, share.fit_intercept)
            problem = TotalVariationProblem(share.columns, loss, *penalties, share.fit_intercept)
            return self._solve(problem, guesses[k], settings, diagonal)

        solutions = side_by_side(fit, data, len(targets))
        return np.array([solution.x for solution in solutions]), solutions


@public
@with_fields
@_with_structure_docs
class TVClassifier(TotalVariationEstimator, LogisticMixin, LinearClassifier):
    """Logistic regression with sparse, piecewise constant weights, and a certificate.

    With labels y of +1 and -1, it minimises::

        mean(log(1 + exp(-y * (Xw + b)))) + alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * TV(w))

    More than two classes are fitted one against the rest.

    Parameters
    ----------
    alpha : float, default=0.01
        The strength of the penalty.
    class_weight : dict or "balanced", default=None
        A factor on the weight of each class's rows. "balanced" makes their totals equal.
    %(structure)s
    %(common_parameters)s

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)
    %(image)s
    %(common_attributes)s
    """

    alpha: float = 0.01
    _: KW_ONLY
    l1_ratio: float = 0.5
    mask: Data = None
    graph: Data = None
    isotropic: bool = True
    positive: bool = False
    class_weight: Any = None

    def _binary_fit(self, data: Dataset, n_models: int, settings: Settings) -> BinaryFit:
        penalties = self._penalties(data, settings)
        guesses = self._guesses("coef_", n_models, data.n_features)
        if n_models > 1:
            _ = data.columns.vectors

        def fit(share: Dataset, signs: Floats, k: int) -> BinaryModel:
            logistic = Logistic(signs, share.weights)
            loss = SmoothLoss(logistic, share.fit_intercept)
            problem = TotalVariationProblem(share.columns, loss, *penalties, share.fit_intercept)
            if _is_separable(problem, logistic):
                brief = replace(settings, max_iter=min(settings.max_iter, EPOCHS_WITH_NO_MINIMUM))
                solution = self._solve(problem, guesses[k], brief)
                # A gap within tol is a proof, where the test for separation is not.
                is_proved = solution.stop_reason == "tol" and solution.certificate.gap >= 0
                if not is_proved and solution.stop_reason != "callback":
                    solution = solution.unproven(NO_MINIMUM)
            else:
                solution = self._solve(problem, guesses[k], settings)
            intercept = loss.at(share.columns.combine(solution.x)).intercept
            return BinaryModel(solution.x, intercept, solution)

        return fit


def _is_separable(problem: TotalVariationProblem, loss: Logistic) -> bool:
    """Whether coefficients that cost nothing can lower the loss for ever."""
    if (design := problem.unpenalised()) is None:
        return False
    size = len(design)
    box = (np.zeros(size), np.full(size, np.inf)) if problem.penalty.positive else None
    none = ElasticNet(0, 0, np.zeros(size), False, box)
    return has_no_minimum(Problem(design, loss, none, problem.fit_intercept), np.zeros(size))
