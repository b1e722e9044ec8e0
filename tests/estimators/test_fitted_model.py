"""What every fitted model holds, and how it is saved."""

import pickle

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.svm import LinearSVC

from tests.support.data import base_problem, correlated_problem


def is_plain(value):
    if isinstance(value, dict):
        return all(map(is_plain, value.values()))
    if isinstance(value, tuple):
        return all(map(is_plain, value))
    return type(value) in (bool, int, float, str, np.float64, np.ndarray)


def test_fitted_attributes_are_plain_values(entry, solver):
    X, y = entry.problem()
    model = entry.make(solver=solver).fit(X.astype(np.float32), y)
    assert [k for k, v in vars(model).items() if k.endswith("_") and not is_plain(v)] == []
    assert model.coef_.dtype == np.asarray(model.intercept_).dtype == np.float64
    assert {type(v) for v in (model.objective_, model.dual_gap_, model.stationarity_)} == {float}
    assert {type(v) for v in (model.n_iter_, model.n_threads_, model.batch_size_)} == {int}
    assert (model.n_features_in_, model.n_threads_) == (6, 1)
    assert model.solver_ == solver
    reached = entry.objective_of(model, X.astype(np.float32).astype(float), y)
    assert model.objective_ == pytest.approx(reached, rel=1e-9)
    assert 0 < model.relaxation_ < 2
    assert model.sampling_ != "auto"


@pytest.mark.regressors
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("shape", [(40,), (40, 1), (40, 3)])
def test_regressors_are_shaped_like_ridge(entry, shape, fit_intercept):
    X, y = base_problem()[0], np.random.default_rng(0).standard_normal(shape)
    shapes = [
        (model.fit(X, y).coef_.shape, np.shape(model.intercept_), model.predict(X).shape)
        for model in (entry.make(fit_intercept=fit_intercept), Ridge(fit_intercept=fit_intercept))
    ]
    assert shapes[0] == shapes[1]


@pytest.mark.regressors
def test_several_targets_are_separate_fits(entry, solver):
    if "MultiTask" in entry.name:
        pytest.skip("Its targets share their features.")
    X, y = entry.problem()
    Y = np.column_stack([y, X[:, 4] - y, np.zeros_like(y)])
    model = entry.make(solver=solver).fit(X, Y)
    apart = [entry.make(solver=solver).fit(X, column) for column in Y.T]
    np.testing.assert_allclose(model.coef_, [m.coef_ for m in apart], atol=entry.atol)
    np.testing.assert_allclose(model.intercept_, [m.intercept_ for m in apart], atol=entry.atol)
    assert model.objective_ == pytest.approx(entry.objective_of(model, X, Y))
    assert model.history_["objective"][-1] == pytest.approx(model.objective_)


@pytest.mark.classifiers
@pytest.mark.parametrize("n_classes", [2, 3])
def test_classifiers_fit_each_class_against_the_rest(entry, n_classes):
    X, y = base_problem()
    labels = np.array(["ant", "bee", "cat"])[np.argsort(np.argsort(y)) * n_classes // len(y)]
    model, peer = entry.make().fit(X, labels), LinearSVC().fit(X, labels)
    assert (model.coef_.shape, model.intercept_.shape) == (peer.coef_.shape, peer.intercept_.shape)
    last = entry.make().fit(X, labels == model.classes_[-1])
    np.testing.assert_allclose(model.coef_[-1], last.coef_[0], atol=entry.atol)
    assert model.objective_ == pytest.approx(entry.objective_of(model, X, labels))


def test_history_ends_at_the_returned_model(entry, solver):
    X, y = entry.problem()
    model = entry.make(solver=solver).fit(X, y)
    history = model.history_
    assert set(history) == {"epoch", "seconds", "objective", "gap"}
    assert len({column.shape for column in history.values()}) == 1
    assert (np.diff(history["epoch"]) > 0).all()
    assert (np.diff(history["seconds"], prepend=0) >= 0).all()
    last = [history[key][-1] for key in ("epoch", "objective", "gap")]
    reached = entry.objective_of(model, X, y)
    np.testing.assert_allclose(last, [model.n_iter_, reached, model.dual_gap_])


def test_a_long_history_is_thinned(entry):
    model = entry.make(solver=entry.solvers[1], relaxation=1e-3, max_iter=1100)
    with pytest.warns(ConvergenceWarning):
        model.fit(*entry.problem(source=correlated_problem))
    assert len(model.history_["epoch"]) <= 1000
    assert model.history_["epoch"][-1] == model.n_iter_ == 1100


def test_a_pickle_names_nothing_private_and_predicts_the_same(entry, solver):
    X, y = entry.problem()
    model = entry.make(solver=solver).fit(X, y)
    saved = pickle.dumps(model)
    assert b"cdlearn._" not in saved
    np.testing.assert_array_equal(pickle.loads(saved).predict(X), model.predict(X))
    assert vars(pickle.loads(saved)).keys() == vars(model).keys()


def test_a_later_format_is_refused(entry):
    state = entry.make().fit(*entry.problem()).__getstate__()
    state["_format_version"] += 1
    with pytest.raises(ValueError, match="Upgrade cdlearn"):
        entry.cls().__setstate__(state)


def test_a_parameter_newer_than_the_pickle_takes_its_default(entry):
    state = entry.make().__getstate__()
    del state["monotone"]
    model = entry.cls.__new__(entry.cls)
    model.__setstate__(state)
    assert model.get_params() == entry.make().get_params()


def test_a_failed_fit_leaves_the_earlier_model_whole(entry):
    X, y = entry.problem()
    model = entry.make().fit(X, y)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match="inconsistent"):
        model.fit(X[:, :3], y[:-1])
    assert pickle.dumps(model) == before
