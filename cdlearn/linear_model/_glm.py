"""`PoissonRegressor`, `GammaRegressor` and `TweedieRegressor`."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags

from .. import ParallelCDGLM
from .._adapters.docstrings import public
from .._adapters.translation import (
    float_type,
    iterations,
    least_rounds,
    rounds_of,
    single_target,
    solver_parameters,
)
from .._base.fields import with_fields
from .._input.gate import read_sample_weight
from .._input.parameters import check_integer, check_option, check_real
from .._types import Data
from ._adapter import RegressorAdapter
from ._natives import LinearTweedie, LocalTweedie

SOLVERS = ("auto", "lbfgs", "newton-cd", "newton-cd-gram", "newton-cg", "newton-cholesky")
FAMILIES: dict[float, str] = {0: "gaussian", 1: "poisson", 2: "gamma"}


@with_fields
class GLMAdapter(RegressorAdapter):
    """Half the mean Tweedie deviance of this `power`, with an elastic net."""

    _: KW_ONLY
    alpha: float = 1.0
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    solver: str = "auto"
    max_iter: int = 100
    tol: float = 1e-4
    warm_start: bool = False
    verbose: int = 0

    power: ClassVar[float]

    @property
    def _has_log_link(self) -> bool:
        return True

    @property
    def _family(self) -> tuple[float, bool]:
        """The power, and whether the link is the log. `set_params` does not change a fit's."""
        return vars(self).get("_fitted_family") or (self.power, self._has_log_link)

    @property
    def _link(self) -> str:
        return "log" if self._family[1] else "identity"

    @property
    def _variance_power(self) -> float:
        return self._family[0]

    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None:
        native = self._native(X, y, sample_weight)
        native._least_rounds = least_rounds(self.solver, self.max_iter)
        self._fit_native(native, X, single_target(y), sample_weight)
        # In float32, rounding could make a mean negative that is best at zero.
        dtype = np.float64 if isinstance(native, LinearTweedie) else float_type(X)
        self._copy_model(native, dtype)
        self.intercept_, self.solver_ = dtype(self.intercept_), self.solver
        self._fitted_family = self.power, self._has_log_link
        self.n_iter_ = iterations(rounds_of(native), self.max_iter)

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        check_option(self.solver, "solver", SOLVERS)
        check_integer(self.max_iter, "max_iter", 1)
        power = check_real(self.power, "power", -math.inf)
        common = {"l1_ratio": self.l1_ratio, **solver_parameters(vars(self))}
        if power != 0 and not self._has_log_link:
            return LinearTweedie(self.alpha, power=power, **common)
        if self._has_log_link and not 1 <= power <= 2:
            return LocalTweedie(self.alpha, power=power, **common)
        family = FAMILIES.get(power, "tweedie")
        common |= {"power": power} if family == "tweedie" else {}
        native: Any = ParallelCDGLM(self.alpha, family=family, **common)
        native._gradient_tol = self.tol
        return native

    def _needs_own_fits(self, sample_weight: Data) -> bool:
        return self.power != 0 and not self._has_log_link

    def predict(self, X: Data) -> NDArray[np.floating]:
        """Predict the mean of y: X @ coef_ + intercept_, or under a log link its exponential.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        scores = self._scores(X)
        return np.exp(scores) if self._link == "log" else scores

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """The share of the deviance that is explained, as in ``d2_tweedie_score``."""
        means = self.predict(X)
        weights = read_sample_weight(sample_weight, len(means))
        y, power = single_target(y), self._variance_power
        return float(d2_tweedie_score(y, means, sample_weight=weights, power=power))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = isinstance(self.power, Real) and bool(self.power > 0)
        return tags


@public()
@with_fields
class PoissonRegressor(GLMAdapter):
    """scikit-learn's ``PoissonRegressor``, fitted by `ParallelCDGLM`.

    It is `TweedieRegressor` with ``power=1``, and has its attributes.

    %(parameters)s

    Examples
    --------
    >>> from cdlearn.linear_model import PoissonRegressor
    >>> model = PoissonRegressor(alpha=0).fit([[0], [0], [1], [1]], [1, 3, 4, 8])
    >>> model.predict([[0], [1]]).round(1)
    array([2., 6.])
    """

    power: ClassVar[float] = 1.0


@public()
@with_fields
class GammaRegressor(GLMAdapter):
    """scikit-learn's ``GammaRegressor``, fitted by `ParallelCDGLM`.

    It is `TweedieRegressor` with ``power=2``, and has its attributes.

    %(parameters)s
    """

    power: ClassVar[float] = 2.0


@public(
    power=("float", "The variance grows as this power of the mean."),
    link=('{"auto", "identity", "log"}', '"auto" is "log" if `power` is positive.'),
)
@with_fields
class TweedieRegressor(GLMAdapter):
    """scikit-learn's ``TweedieRegressor``, fitted by `ParallelCDGLM`.

    The loss is convex for a power in [1, 2] under the log link, and in [0, 1] under the identity.
    Otherwise the minimum may be a local one, as in scikit-learn. Unless `power` is 0, the identity
    link keeps the predictions positive on the training rows, though not on others, and its model is
    float64 for any X.

    Every `solver` takes every `l1_ratio`, which scikit-learn has from 1.10.

    %(parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    n_iter_ : int
    solver_ : str
        The value of `solver`.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    _: KW_ONLY
    power: float = 0.0  # type: ignore[misc]
    alpha: float = 1.0
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    link: str = "auto"

    @property
    def _has_log_link(self) -> bool:
        link = check_option(self.link, "link", ("auto", "identity", "log"))
        return self.power > 0 if link == "auto" else link == "log"
