"""What the common rules need to know of an estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from sklearn.base import is_classifier

from .data import base_problem, dense


@dataclass(frozen=True)
class Entry:
    """An estimator under test.

    objective : see `objectives`.
    params : its own parameters, suited to the base problem.
    in_units : for a regressor, the parameters that keep the model when y is multiplied by c.
    solvers : every value of `solver`. The second is the paper's method.
    bad_params : values of its own parameters that must be refused, as (name, value).
    is_dual : whether the coordinates are the samples.
    has_gap : whether it reports a duality gap, rather than stationarity.
    most_relaxation : the largest `relaxation` that it takes.
    tol, atol : a `tol` that it reaches quickly, and how good the coefficients then are.
    """

    cls: type
    objective: Callable
    params: Mapping = field(default_factory=dict)
    in_units: Callable = lambda c: {}
    solvers: tuple = ("auto", "plain", "accelerated", "async", "partitioned", "psca")
    bad_params: tuple = ()
    is_dual: bool = False
    has_gap: bool = True
    most_relaxation: float = 2
    tol: float = 1e-12
    atol: float = 1e-5
    # Whether y holds times and events. Such a model has no intercept.
    is_survival = False

    @property
    def name(self):
        return self.cls.__name__

    @property
    def is_classifier(self):
        return is_classifier(self.cls())

    def make(self, **params):
        return self.cls(**{**self.params, "tol": self.tol, **params})

    def target(self, y):
        """y itself, or for a classifier two overlapping classes made from it."""
        if not self.is_classifier:
            return y
        labels = (y > np.median(y)).astype(int)
        labels[::7] ^= 1
        return labels

    def problem(self, *args, source=base_problem, **kwargs):
        X, y = source(*args, **kwargs)
        return X, self.target(y)

    def n_coordinates(self, X):
        return X.shape[0 if self.is_dual else 1]

    def objective_of(self, model, X, y, sample_weight=None):
        """The fitted model's objective, summed over its targets or classes."""
        X, y, coef = dense(X), np.asarray(y), np.atleast_2d(model.coef_)
        weights = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, float)
        if self.is_classifier:
            targets = [np.where(y == label, 1.0, -1.0) for label in model.classes_[-len(coef) :]]
        else:
            targets = y.reshape(len(y), -1).T
        rows = zip(targets, coef, np.broadcast_to(model.intercept_, len(coef)), strict=True)
        return sum(self.objective(model, X, target, w, b, weights) for target, w, b in rows)

    def assert_same_model(self, model, expected):
        np.testing.assert_allclose(model.coef_, expected.coef_, rtol=0, atol=self.atol)
        np.testing.assert_allclose(model.intercept_, expected.intercept_, rtol=0, atol=self.atol)


BAD_ALPHA = tuple(("alpha", value) for value in (-1, np.nan, np.inf, "1", None, True, [1.0]))
BAD_L1_RATIO = tuple(("l1_ratio", value) for value in (-0.1, 1.1, np.nan, None))
BAD_POSITIVE = (("positive", "yes"), ("positive", None))
BAD_PENALTY_WEIGHTS = tuple(
    ("penalty_weights", value)
    for value in ([1] * 5, [-1] * 6, [np.nan] * 6, [-np.inf] * 6, [[1] * 6], 1.0, "a", [1j] * 6)
)
