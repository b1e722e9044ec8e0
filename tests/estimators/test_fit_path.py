"""`fit_path` against single fits, and where `max_features` ends it."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn import linear_model as sk
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import has_fit_parameter

from cdlearn import (
    CompositeCDRegressor,
    DualCDRidge,
    DualCDSVM,
    KaczmarzRegressor,
    ParallelCDCox,
    ParallelCDElasticNet,
    ParallelCDGLM,
    ParallelCDGroupLasso,
    ParallelCDLasso,
    ParallelCDLogisticRegression,
    ParallelCDMultiTaskLasso,
    PathCV,
    fit_path,
    lasso_path,
)
from cdlearn import linear_model as drop_ins
from cdlearn._solvers.glm.path import Path
from cdlearn.svm import SVC, SVR
from tests.support.data import random_weights
from tests.support.registry import REGISTRY

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 8)) + 0.5
Y = X[:, :4] @ [[2, 0], [-1, 0], [0.5, 1], [0, -2]] + RNG.normal(size=(80, 2))
y, OFFSET = Y[:, 0], RNG.normal(size=80) / 4
CLASSES, COUNTS = np.digitize(y, [0, 2]), RNG.poisson(np.exp(y / 3 + OFFSET))
OUTCOMES = np.column_stack([RNG.exponential(np.exp(-y / 2)), RNG.random(80) < 0.8])

TUNED = [entry for entry in REGISTRY if {"alpha", "C"} & entry.make().get_params().keys()]
CASES = {
    "targets": (ParallelCDLasso(), Y, {}),
    "pruned": (ParallelCDLasso(prune=0.1), Y, {}),
    "coupled targets": (ParallelCDMultiTaskLasso(), Y, {}),
    "groups": (ParallelCDGroupLasso(groups=np.arange(8) % 4), y, {}),
    "one against the rest": (ParallelCDLogisticRegression(), CLASSES, {}),
    "multinomial": (ParallelCDLogisticRegression(multi_class="multinomial"), CLASSES, {}),
    "offset": (ParallelCDGLM(family="poisson"), COUNTS, {"offset": OFFSET}),
    "linear offset": (ParallelCDGLM(), y, {"offset": OFFSET}),
    "offset column": (ParallelCDGLM(family="poisson", offset_column=7), COUNTS, {}),
    "huber": (ParallelCDGLM(family="huber"), y, {}),
    "strata": (ParallelCDCox(), OUTCOMES, {"strata": np.arange(80) % 3, "offset": OFFSET}),
    "quantile": (CompositeCDRegressor(loss="quantile", quantile=0.3), y, {}),
}


def assert_single_fits(model, X, y, path, atol, **params):
    name = "C" if hasattr(model, "C") else "alpha"
    for k, value in enumerate(path[0]):
        single = clone(model).set_params(**{name: value}).fit(X, y, **params)
        coef = single.coef_.toarray() if sparse.issparse(single.coef_) else single.coef_
        np.testing.assert_allclose(path[1][..., k], np.squeeze(coef), atol=atol)
        np.testing.assert_allclose(path[2][..., k], np.squeeze(single.intercept_), atol=atol)


@pytest.mark.parametrize("tuned", TUNED, ids=lambda entry: entry.name)
def test_each_point_is_a_single_fit_and_the_estimator_is_left_alone(tuned):
    (X, y), model = tuned.problem(), tuned.make()
    value = model.C if hasattr(model, "C") else model.alpha
    before, weights = pickle.dumps(model), random_weights(len(y))
    path = fit_path(model, X, y, values=value * np.array([1, 4, 2]), sample_weight=weights)
    order = [1, 2, 4] if hasattr(model, "C") else [4, 2, 1]
    assert path[0].tolist() == [value * factor for factor in order]
    assert pickle.dumps(model) == before
    assert_single_fits(model, X, y, path, 10 * tuned.atol, sample_weight=weights)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("case", CASES)
def test_outputs_offsets_and_strata_are_those_of_single_fits(case, layout):
    model, target, params = CASES[case]
    model = clone(model).set_params(tol=1e-11)
    path = fit_path(model, layout(X), target, values=4, **params)
    assert path[1].shape[-2:] == (8, 4) and path[1][..., :7, -1].any()
    # The quantile model's grid starts where it is nearly empty.
    np.testing.assert_allclose(path[1][..., :7, 0], 0, atol=0.1 if case == "quantile" else 1e-9)
    assert_single_fits(model, X, target, path, 1e-3, **params)


@pytest.mark.parametrize(
    ("name", "params", "target"),
    [
        ("Lasso", {}, y),
        ("ElasticNet", {"l1_ratio": 0.3}, Y),
        ("MultiTaskLasso", {}, Y),
        ("Ridge", {}, y),
        ("LogisticRegression", {"C": 1.0, "max_iter": 1000}, CLASSES),
    ],
)
def test_a_drop_in_has_the_path_of_scikit_learns_class(name, params, target):
    ours, theirs = (getattr(module, name)(tol=1e-10, **params) for module in (drop_ins, sk))
    weights = {"sample_weight": random_weights(80)}
    weights = weights if has_fit_parameter(theirs, "sample_weight") else {}
    path = fit_path(ours, X, target, values=3, **weights)
    assert (np.diff(np.abs(path[1]).reshape(-1, 3).sum(axis=0)) > 0).all()
    assert_single_fits(theirs, X, target, path, 1e-4, **weights)


def test_each_level_of_a_frame_is_a_feature():
    pd = pytest.importorskip("pandas")
    zones = np.arange(80) % 5
    frame = pd.DataFrame({"zone": pd.Categorical(zones), "age": X[:, 0]})
    model, target = ParallelCDElasticNet(tol=1e-12), y + zones
    path = fit_path(model, frame, target, max_features=4)
    expected = fit_path(model, np.c_[np.eye(5)[zones], X[:, 0]], target, max_features=4)
    assert 3 <= np.count_nonzero(path[1][:, -1]) <= 4
    for ours, theirs in zip(path, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_it_is_the_path_of_a_search_and_of_lasso_path():
    model = ParallelCDLasso(tol=1e-12)
    path = fit_path(model, X, y, values=7)
    alphas, coefs, _, intercepts = lasso_path(X, y, alphas=7, fit_intercept=True, tol=1e-12)
    for other in (alphas, coefs, intercepts), PathCV(model, values=path[0]).fit(X, y).path_:
        for ours, theirs in zip(path, other, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_max_features_ends_the_path_before_the_first_model_with_more(case):
    model, target, params = CASES[case]
    model = clone(model).set_params(tol=1e-8)
    values, coefs, _ = fit_path(model, X, target, values=12, **params)
    counts = (coefs != 0).reshape(-1, 8, 12).any(axis=0).sum(axis=0) - (case == "offset column")
    kept = np.argmax(counts > 4)
    assert 1 < kept < 12
    limited = fit_path(model, X, target, values=12, max_features=4, **params)
    np.testing.assert_array_equal(limited[0], values[:kept])
    np.testing.assert_allclose(limited[1], coefs[..., :kept], atol=1e-3)
    assert limited[2].shape[-1] == kept


def test_max_features_spares_the_fits_beyond_it(monkeypatch):
    solved, advance = [], Path.advance

    def counted(path, *arguments):
        solved.extend((segment := advance(path, *arguments)).strengths)
        return segment

    monkeypatch.setattr(Path, "advance", counted)
    values = fit_path(ParallelCDLasso(), X, y, values=100, max_features=1)[0]
    assert len(solved) == len(values) + 1 < 50


def test_a_path_that_ends_early_still_warns_of_its_unfinished_fits():
    model = ParallelCDLasso(solver="plain", max_iter=1, tol=1e-12)
    with pytest.warns(ConvergenceWarning, match="fell short"):
        fit_path(model, X, y, max_features=3)


@pytest.mark.parametrize(
    ("model", "params", "message"),
    [
        (sk.Lasso(), {}, "cdlearn's"),
        (ParallelCDLasso, {}, "cdlearn's"),
        (KaczmarzRegressor(), {}, "an alpha or a C"),
        (DualCDSVM(kernel="rbf"), {"y": CLASSES}, "no coef_"),
        (SVC(), {"y": CLASSES}, "no coef_"),
        (SVR(), {}, "no coef_"),
        (ParallelCDLasso(), {"offset": OFFSET}, "takes no offset"),
        (ParallelCDLogisticRegression(), {"y": (Y > 0).astype(int)}, "each of its columns"),
        (ParallelCDLasso(), {"values": []}, "values is empty"),
        (ParallelCDLasso(), {"values": [1, -1]}, "values"),
        (ParallelCDLasso(), {"max_features": 0.5}, "max_features"),
        (ParallelCDLasso(), {"max_features": -1}, "max_features"),
        (DualCDRidge(), {"max_features": 3}, "has 8 features, and max_features is 3"),
    ],
)
def test_what_has_no_path_is_refused_with_the_reason(model, params, message):
    with pytest.raises(ValueError, match=message):
        fit_path(model, X, **{"y": y, **params})
