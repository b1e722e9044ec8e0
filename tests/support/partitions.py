"""Data as Dask arrays, and the comparison of a fit on them with that on one machine."""

import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone, is_classifier

from cdlearn import (
    DualCDRidge,
    DualCDSVM,
    KaczmarzRegressor,
    ParallelCDElasticNet,
    ParallelCDLasso,
    ParallelCDLogisticRegression,
)
from tests.support import objectives
from tests.support.data import base_problem, dense

MODELS = {
    "lasso": ParallelCDLasso(0.05),
    "elastic_net": ParallelCDElasticNet(0.05),
    "logistic": ParallelCDLogisticRegression(0.02),
    "ridge": DualCDRidge(),
    "svm": DualCDSVM(),
    "squared_svm": DualCDSVM(loss="squared_hinge"),
    "kaczmarz": KaczmarzRegressor(),
}
every_model = pytest.mark.parametrize("name", MODELS)


def make(name, **parameters):
    return clone(MODELS[name]).set_params(**parameters)


def problem_for(model, n_samples=60, n_features=6, density=1.0):
    """Rows sorted by target, so that a classifier's partitions hold one class each."""
    X, y = base_problem(n_samples, n_features, density)
    y += 0.5 * np.random.default_rng(1).standard_normal(n_samples)
    order = np.argsort(y)
    X, y = X[order], y[order]
    X = X + 2 if density == 1 else sparse.csr_matrix(X)
    return X, (y > np.median(y)).astype(int) if is_classifier(model) else y


def split(X, rows=30):
    return da.from_array(X, chunks=(rows, *X.shape[1:]), asarray=False)


def lazy(*arrays, rows=30):
    return [da.from_array(a, chunks=(rows, *a.shape[1:])) for a in arrays]


def assert_right_or_warned(model, data, expected):
    """The fit has these coefficients, or else it warns of rounding and of nothing else."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*data)
    assert all("hide what the model could gain" in str(each.message) for each in caught)
    if not caught:
        np.testing.assert_allclose(model.coef_, expected, atol=0.05)


def _svm(model, X, y, w, b, weights):
    power = 1 if model.loss == "hinge" else 2
    return w @ w / 2 + model.C * weights @ np.maximum(1 - y * (X @ w + b), 0) ** power


OBJECTIVES = {
    ParallelCDLasso: objectives.elastic_net,
    ParallelCDElasticNet: objectives.elastic_net,
    ParallelCDLogisticRegression: objectives.penalised(
        objectives.log_loss, objectives.elastic_net_penalty
    ),
    DualCDRidge: objectives.ridge,
    DualCDSVM: _svm,
    KaczmarzRegressor: objectives.squares,
}


def objective_of(model, X, y, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    targets = y.reshape(len(y), -1).T
    if is_classifier(model):
        positives = model.classes_[1:] if len(model.classes_) == 2 else model.classes_
        targets = [np.where(y == label, 1, -1) for label in positives]
    intercepts = np.broadcast_to(model.intercept_, len(targets))
    rows = zip(targets, np.atleast_2d(model.coef_), intercepts, strict=True)
    return sum(OBJECTIVES[type(model)](model, dense(X), *row, weights) for row in rows)


def assert_optimal(model, X, y, weights=None):
    """The objective is the reported one, and the gap bounds its excess over a tight local fit."""
    alone = clone(model).set_params(solver="auto", tol=1e-10)
    if is_classifier(model):
        # The caller has put them into the weights.
        alone.set_params(class_weight=None)
    alone.fit(X, y, weights)
    reached, best = objective_of(model, X, y, weights), objective_of(alone, X, y, weights)
    assert model.converged_
    assert model.objective_ == pytest.approx(reached, rel=1e-8)
    assert reached <= best * (1 + model.tol + 1e-9)
    assert np.isnan(model.dual_gap_) == np.isnan(alone.dual_gap_)
    assert not reached - best > model.dual_gap_ + 1e-9 * best
    assert model.coef_.shape == alone.coef_.shape
    assert np.shape(model.intercept_) == np.shape(alone.intercept_)
