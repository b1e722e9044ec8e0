"""The distributed methods solve the problems that one machine solves."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.class_weight import compute_sample_weight

from cdlearn import DualCDRidge, KaczmarzRegressor
from cdlearn._distributed.rounds import Rounds
from tests.support.data import base_problem, dense
from tests.support.partitions import (
    assert_optimal,
    every_model,
    make,
    objective_of,
    problem_for,
    split,
)

pytestmark = pytest.mark.usefixtures("local_scheduler")


@every_model
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_weights_act_even_where_a_partition_has_none(name, fit_intercept):
    model = make(name, fit_intercept=fit_intercept, tol=1e-7)
    X, y = problem_for(model, density=0.4)
    weights = np.random.default_rng(0).integers(0, 4, len(y)) * (np.arange(len(y)) >= 20)
    assert_optimal(model.fit(split(X, 20), y, split(weights, 25)), X, y, weights)


@every_model
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_methods_for_wide_data(wide, name, fit_intercept):
    model = make(name, fit_intercept=fit_intercept)
    X, y = problem_for(model, 60, 30 if name == "kaczmarz" else 90, density=0.3)
    X = sparse.csr_matrix(dense(X) * (np.arange(60) != 7)[:, None])
    weights = np.linspace(0.5, 2, 60)
    assert_optimal(model.fit(split(X), y, weights), X, y, weights)


@every_model
def test_tol_below_rounding_stops_at_the_floor(name):
    model = make(name, tol=0)
    X, y = problem_for(model)
    assert model.fit(split(X), y).stop_reason_ in ("rounding", "tol")
    assert_optimal(model, X, y)


@every_model
@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_array])
def test_huge_means_and_constant_empty_and_repeated_columns(name, storage):
    model = make(name, tol=1e-6)
    X, y = problem_for(model)
    X = np.column_stack([X + 1e6 * np.eye(6)[0], X[:, 1], np.full(60, 0.1), np.zeros(60)])
    assert_optimal(model.fit(split(storage(X), 25), y), X, y)
    np.testing.assert_array_equal(model.coef_[..., -2:], 0)


@pytest.mark.parametrize("name", ["lasso", "ridge", "kaczmarz"])
def test_several_targets(name):
    X, y = problem_for(make(name))
    X, Y = X.astype(np.float32), np.column_stack([y, X[:, 4] ** 2])
    assert_optimal(make(name).fit(split(X), split(Y, 17)), X, Y)


@pytest.mark.parametrize("name", ["logistic", "svm"])
def test_named_classes_balanced_on_unscaled_features(name):
    X, y = load_wine(return_X_y=True)
    y = np.array(["c", "a", "b"])[y]
    model = make(name, class_weight="balanced").fit(split(X, 59), split(y, 100))
    assert model.classes_.tolist() == ["a", "b", "c"]
    assert_optimal(model, X, y, compute_sample_weight("balanced", y))


@pytest.mark.parametrize("solver", ["auto", "partitioned"])
def test_svm_intercept_is_not_penalised(solver):
    model = make("svm", solver=solver, tol=1e-9).fit(split(np.array([[99.0], [101]]), 1), [0, 1])
    np.testing.assert_allclose([model.coef_[0, 0], model.intercept_[0]], [1, -100], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("lasso", {"positive": True}),
        ("lasso", {"alpha": 0}),
        ("lasso", {"alpha": 1e3}),
        ("lasso", {"penalty_weights": [0, 0, 1, 2, 3, 4], "positive": True}),
        ("lasso", {"sampling": [1, 2, 3, 4, 5, 6], "relaxation": 1.5}),
        ("elastic_net", {"l1_ratio": 0}),
        ("logistic", {"penalty_weights": [0, 1, 1, 0, 1, 1], "l1_ratio": 0.5}),
        ("logistic", {"alpha": 0}),
        ("logistic", {"alpha": 1e3}),
        ("ridge", {"alpha": 0}),
        ("ridge", {"alpha": 1e-6, "sampling": "uniform"}),
        ("svm", {"C": 1e4}),
        ("svm", {"C": 1e-4}),
        ("svm", {"C": 0.1, "sampling": "importance", "relaxation": 1.2}),
    ],
    ids=str,
)
def test_parameters_act(wide, monkeypatch, name, parameters):
    monkeypatch.setattr("cdlearn._distributed.summary.NARROW", 10)
    model = make(name, **parameters)
    X, y = problem_for(model, 120)
    assert_optimal(model.fit(split(X, 60), y), X, y)


def test_nearly_separable_classes_are_not_called_converged_early():
    X, y = base_problem()
    model = make("logistic", alpha=1e-14).fit(split(X, 20), y > 3)
    alone = make("logistic", alpha=1e-14).fit(X, y > 3)
    np.testing.assert_allclose(model.objective_, alone.objective_, rtol=2e-4)


def test_ridge_holds_underflowing_features_at_zero():
    X, y = base_problem()
    assert_optimal(make("ridge").fit(split(1e-200 * X), y), 1e-200 * X, y)


@pytest.mark.parametrize("shape", [(60, 12), (12, 30)])
@pytest.mark.parametrize("is_wide", [False, True])
def test_kaczmarz_finds_the_solution_of_smallest_norm(request, shape, is_wide):
    if is_wide:
        request.getfixturevalue("wide")
    rng = np.random.default_rng(0)
    X = rng.standard_normal((shape[0], 8)) @ rng.standard_normal((8, shape[1]))
    X, y = X * rng.uniform(0.2, 5, shape[1]), rng.standard_normal(shape[0])
    model = make("kaczmarz", tol=1e-10).fit(split(X, 7), y)
    expected = np.linalg.pinv(X - X.mean(axis=0), 1e-10) @ (y - y.mean())
    np.testing.assert_allclose(model.coef_, expected, atol=1e-8)


@pytest.mark.parametrize("model", [KaczmarzRegressor(), DualCDRidge(0)], ids=str)
@pytest.mark.parametrize("difference", [1e-5, 1e-7])
def test_many_features_do_not_hide_two_that_are_nearly_collinear(wide, model, difference):
    X, _ = base_problem(300, 30)
    y = X[:, 0] + X[:, 1] + 0.1 * np.random.default_rng(1).standard_normal(300)
    X[:, 1] = X[:, 0] + difference * X[:, 1]
    design = np.c_[X, np.ones(300)]
    expected = design @ np.linalg.lstsq(design, y, rcond=None)[0]
    np.testing.assert_allclose(model.fit(split(X), y).predict(X), expected, atol=1e-3)


def test_kaczmarz_keeps_a_direction_that_the_gram_matrix_rounds_away():
    X, _ = base_problem(60, 4)
    X[:, 3] = X[:, 2] + 1e-8 * X[:, 3]
    model = make("kaczmarz", tol=1e-14).fit(split(X), X @ [1, 2, 3, -4])
    np.testing.assert_allclose(model.coef_, [1, 2, 3, -4], atol=1e-4)


@pytest.mark.parametrize("name", ["lasso", "logistic", "ridge"])
def test_warm_start_saves_rounds_and_survives_new_data(wide, name):
    model = make(name, warm_start=True)
    X, y = problem_for(model, 60, 20)
    cold = model.fit(split(X), y).n_iter_
    assert model.fit(split(X), y).n_iter_ < cold
    assert_optimal(model.fit(split(-9 * X), y), -9 * X, y)


@pytest.mark.parametrize("name", ["lasso", "logistic", "ridge", "svm"])
def test_capped_fit_warns_and_reports_a_true_gap(wide, name):
    model = make(name, max_iter=4, tol=1e-9)
    X, y = problem_for(model, 60, 90, density=0.3)
    with pytest.warns(ConvergenceWarning, match="max_iter=4"):
        model.fit(split(X), y)
    assert model.objective_ == pytest.approx(objective_of(model, X, y))
    assert model.objective_ - model.dual_gap_ <= make(name).fit(X, y).objective_


@every_model
def test_n_iter_counts_every_wait_for_the_partitions(monkeypatch, name):
    model, waits, wait = make(name), [], Rounds._wait
    monkeypatch.setattr(Rounds, "_wait", lambda *arguments: waits.append(1) or wait(*arguments))
    X, y = problem_for(model)
    assert model.fit(split(X), y + (np.arange(60) > 50)).n_iter_ == len(waits)


def test_a_support_that_outgrows_the_working_set_goes_on_by_quasi_newton_steps(monkeypatch):
    monkeypatch.setattr("cdlearn._distributed.summary.LARGEST_WORKING_SET", 10)
    X, y = problem_for(make("lasso"), 60, 40)
    for alpha, outgrows in (0.3, False), (1e-2, True):
        assert_optimal(model := make("lasso", alpha=alpha).fit(split(X), y), X, y)
        assert "gram" in model.methods_
        assert ("lbfgs" in model.methods_) == outgrows


@pytest.mark.parametrize("name", ["lasso", "logistic", "ridge", "svm", "squared_svm"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_what_no_model_explains_does_not_loosen_tol(request, name, fit_intercept):
    """Two heavy rows with the same features and opposite targets dominate the objective."""
    if "svm" not in name:
        request.getfixturevalue("wide")
    model = make(name, fit_intercept=fit_intercept, tol=1e-3)
    X, y = problem_for(model, 40, 8)
    X[0] = X[-1] = 0
    weights = np.r_[1e3, np.ones(38), 1e3]
    if name in ("lasso", "logistic"):
        model.alpha /= 50
    model.fit(split(X, 20), y, weights)
    empty = clone(model).set_params(**{"C": 1e-2} if "svm" in name else {"alpha": 1e30})
    empty.fit(0 * X, y, weights)
    empty.set_params(**model.get_params())
    gain = objective_of(empty, X, y, weights) - model.objective_
    assert gain < 0.1 * model.objective_
    assert model.dual_gap_ <= model.tol * gain
    assert_optimal(model, X, y, weights)


@pytest.mark.parametrize("name", ["svm", "squared_svm"])
@pytest.mark.parametrize("solver", ["auto", "partitioned"])
def test_capped_fit_is_no_worse_than_the_best_constant(name, solver):
    X, _ = problem_for(make(name))
    y = np.arange(60) % 6 == 0
    with pytest.warns(ConvergenceWarning):
        model = make(name, solver=solver, max_iter=2).fit(split(X), y)
    # With 10 rows against 50, the constant -1 has hinge loss 20, and -2/3 squared loss 100/3.
    assert objective_of(model, X, y) <= (20 if name == "svm" else 100 / 3) * (1 + 1e-12)


@pytest.mark.parametrize(
    ("name", "is_wide", "parameters", "methods"),
    [
        ("lasso", False, {}, "gram sweeps newton"),
        ("logistic", True, {}, "working_sets gram sweeps newton"),
        ("lasso", False, {"alpha": 1e3}, ""),
        ("ridge", False, {}, "gram eigendecomposition conjugate_gradients"),
        ("ridge", False, {"solver": "partitioned"}, "partitioned"),
        ("kaczmarz", True, {}, "conjugate_gradients"),
        ("svm", False, {}, "interior_point"),
        ("svm", False, {"sampling": "uniform"}, "sweeps extrapolation"),
    ],
)
def test_methods_name_what_ran(request, name, is_wide, parameters, methods):
    if is_wide:
        request.getfixturevalue("wide")
    X, y = problem_for(make(name), 60, 12)
    assert make(name, **parameters).fit(split(X), y).methods_ == tuple(methods.split())


@every_model
def test_defaults_spelled_out_change_nothing(name):
    X, y = problem_for(make(name))
    model = make(name).fit(split(X), y)
    spelled = make(name, batch_size=1, relaxation=1.0).fit(split(X), y)
    assert (spelled.methods_, spelled.n_iter_) == (model.methods_, model.n_iter_)
    np.testing.assert_array_equal(spelled.coef_, model.coef_)


@pytest.mark.parametrize("name", ["logistic", "svm"])
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 0}])
def test_class_of_no_weight_is_kept_and_never_predicted(name, n_classes, class_weight):
    X, _ = problem_for(make(name))
    y = np.arange(60) * n_classes // 60
    weights = None if isinstance(class_weight, dict) else 1.0 * (y > 0)
    parameters = {"class_weight": class_weight, "fit_intercept": n_classes == 3, "tol": 1e-9}
    model = make(name, **parameters).fit(split(X, 20), y, weights)
    assert model.classes_.tolist() == list(range(n_classes))
    assert 0 not in model.predict(1e3 * np.vstack([X, -X]))
    if n_classes == 3:
        without = make(name, tol=1e-9).fit(X[y > 0], y[y > 0])
        np.testing.assert_allclose(model.coef_[2], without.coef_[0], atol=1e-3)


def test_no_class_with_weight_is_refused():
    X, y = problem_for(make("svm"))
    with pytest.raises(ValueError, match="No class has any weight"):
        make("svm", class_weight={1: 0}).fit(split(X), y, y)


@pytest.mark.parametrize("C", [1e-3, 1])
def test_local_steps_converge_with_a_rare_class(C):
    X, y = base_problem(60, 150)
    y = y > np.quantile(y, 0.9)
    assert_optimal(make("svm", solver="partitioned", C=C).fit(split(X), y), X, y)
