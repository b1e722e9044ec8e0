"""cdlearn.svm against its namesakes in scikit-learn."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import svm as theirs
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics.pairwise import pairwise_kernels, rbf_kernel
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_predict
from sklearn.utils.estimator_checks import parametrize_with_checks

from cdlearn import PathCV
from cdlearn import svm as ours

RNG = np.random.default_rng(0)
X, NEW = RNG.normal(size=(80, 4)) + 0.5, RNG.normal(size=(300, 4)) + 0.5
Y = np.sin(X[:, 0] + X[:, 1]) + X[:, 2] * X[:, 3] / 2 + 0.3 * RNG.normal(size=80)
TWO = np.where(Y > 0.3, "yes", "no")
FOUR = np.digitize(Y, [-0.4, 0.3, 1]) * 10
WEIGHTS = RNG.uniform(0.2, 3, 80)

VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
ON_KERNELS = "SVC", "SVR"
ATTRIBUTES = (
    *("support_", "support_vectors_", "n_support_", "dual_coef_", "intercept_", "coef_"),
    *("classes_", "class_weight_", "fit_status_", "shape_fit_", "n_iter_"),
)
every_task = pytest.mark.parametrize(
    ("name", "y"), [("SVC", TWO), ("SVC", FOUR), ("SVR", Y)], ids=["two", "four", "SVR"]
)


def dense(values):
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def scores(model, rows):
    return getattr(model, "decision_function", model.predict)(rows)


@pytest.mark.skipif(VERSION < (1, 9), reason="they follow scikit-learn 1.9 and later")
@pytest.mark.parametrize("name", ours.__all__)
def test_signatures_are_scikit_learns(name):
    def described(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.kind, p.default) for p in parameters]

    own, other = getattr(ours, name), getattr(theirs, name)
    assert described(own) == described(other)
    assert described(own.fit) == described(other.fit)


CASES = {
    "default": ({}, X, NEW, None),
    "weighted": ({"C": 3, "degree": 5, "coef0": -1}, X, NEW, WEIGHTS),
    "float32": ({"gamma": "auto"}, X.astype(np.float32), NEW, None),
    "sparse": ({"gamma": 0.7}, sparse.csc_matrix(X), sparse.csr_matrix(NEW), None),
    "poly": ({"kernel": "poly", "degree": 2, "coef0": 1}, X, NEW, WEIGHTS),
    "linear": ({"kernel": "linear", "gamma": 3}, X, NEW, WEIGHTS),
    "sparse linear": ({"kernel": "linear"}, sparse.csr_matrix(X), NEW, None),
    "precomputed": ({"kernel": "precomputed"}, rbf_kernel(X), rbf_kernel(NEW, X), WEIGHTS),
    "callable": ({"kernel": rbf_kernel}, X, NEW, None),
}


@every_task
@pytest.mark.parametrize("case", CASES)
def test_the_attributes_and_scores_are_libsvms(name, y, case):
    params, matrix, new, weights = CASES[case]
    if name == "SVC":
        balance = None if weights is None else "balanced"
        params = {**params, "decision_function_shape": "ovo", "class_weight": balance}
    model, expected = (
        getattr(module, name)(**params, tol=1e-8).fit(matrix, y, weights)
        for module in (ours, theirs)
    )
    for attribute in ATTRIBUTES:
        assert hasattr(model, attribute) == hasattr(expected, attribute), attribute
        if hasattr(model, attribute):
            own, other = getattr(model, attribute), getattr(expected, attribute)
            assert sparse.issparse(own) == sparse.issparse(other), attribute
            own, other = dense(own), dense(other)
            assert (own.shape, own.dtype) == (other.shape, other.dtype), attribute
            if own.dtype.kind == "f":
                assert_allclose(own, other, atol=1e-3, err_msg=attribute)
            elif attribute == "n_support_" and other.sum() != len(expected.support_):
                # scikit-learn 1.6 miscounts them in a sparse SVR.
                assert own.sum() == len(expected.support_)
            elif attribute != "n_iter_":
                assert_array_equal(own, other, err_msg=attribute)
    assert_allclose(scores(model, new), scores(expected, new), atol=1e-3)


@pytest.mark.parametrize("break_ties", [False, True])
def test_votes_and_their_ties_are_scikit_learns(break_ties):
    model, expected = (
        module.SVC(C=10, tol=1e-8, break_ties=break_ties).fit(X, FOUR) for module in (ours, theirs)
    )
    by_class = expected.decision_function(NEW)
    assert (by_class.argmax(axis=1) != by_class.round().argmax(axis=1)).any()
    assert_allclose(model.decision_function(NEW), by_class, atol=1e-4)
    assert_array_equal(model.predict(NEW), expected.predict(NEW))


def test_scores_of_pairs_cannot_break_ties():
    model = ours.SVC(break_ties=True, decision_function_shape="ovo").fit(X, FOUR)
    with pytest.raises(ValueError, match="break_ties must be False"):
        model.predict(X)


@pytest.mark.parametrize("C", [0.1, 1, 100])
@pytest.mark.parametrize("name", ON_KERNELS)
def test_the_default_objective_is_no_worse_than_libsvms(name, C):
    def objective(module):
        y = Y if name == "SVR" else np.where(TWO == "yes", 1, -1)
        model = getattr(module, name)(C=C, gamma=0.3).fit(X, y)
        fitted, dual = scores(model, X), model.dual_coef_[0]
        losses = np.abs(y - fitted) - 0.1 if name == "SVR" else 1 - y * fitted
        norm = dual @ rbf_kernel(model.support_vectors_, gamma=0.3) @ dual
        return norm / 2 + C * losses.clip(0).sum()

    assert objective(ours) <= objective(theirs)


@every_task
def test_an_infinite_C_is_a_hard_margin_if_one_exists(name, y):
    model = getattr(ours, name)(C=np.inf, gamma=1).fit(X, y, WEIGHTS)
    expected = getattr(theirs, name)(C=np.inf, gamma=1, tol=1e-8).fit(X, y)
    assert_allclose(scores(model, NEW), scores(expected, NEW), atol=1e-3)
    with pytest.raises(ValueError, match="Use a finite C"):
        model.set_params(kernel="linear").fit(X, y, WEIGHTS)


@pytest.mark.parametrize("y", [TWO, FOUR], ids=["two", "four"])
def test_probabilities_are_calibrated_on_held_out_scores(y):
    model = ours.SVC(probability=True, decision_function_shape="ovo", random_state=3, tol=1e-8)
    folds = StratifiedKFold(shuffle=True, random_state=3)
    expected = CalibratedClassifierCV(theirs.SVC(tol=1e-8), cv=folds, ensemble=False)
    probabilities = expected.fit(X, y, WEIGHTS).predict_proba(NEW)
    assert_allclose(model.fit(X, y, WEIGHTS).predict_proba(NEW), probabilities, atol=1e-3)
    assert_allclose(np.exp(model.predict_log_proba(NEW)), probabilities, atol=1e-3)
    assert_array_equal(model.predict(NEW), ours.SVC(tol=1e-8).fit(X, y, WEIGHTS).predict(NEW))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_platts_parameters_give_the_probabilities_as_in_libsvm():
    for module in ours, theirs:
        model = module.SVC(probability=True, random_state=0).fit(X, TWO)
        odds = np.exp(model.probB_ - model.probA_ * model.decision_function(NEW))
        assert_allclose(model.predict_proba(NEW)[:, 0], 1 / (1 + odds), atol=1e-2)
        assert module.SVC().fit(X, FOUR).probA_.shape == (0,)
    assert not hasattr(ours.SVC(probability=True).fit(X, FOUR), "probB_")


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
@pytest.mark.parametrize("n_classes", [2, 5])
def test_classes_that_lie_apart_get_the_same_model(kernel, n_classes):
    rows, y = make_blobs(300 * n_classes, 6, centers=n_classes, random_state=0)
    # Of five classes, two overlap, and so need another solver than the rest.
    rows[y == 4] += rows[y == 3].mean(axis=0) - rows[y == 4].mean(axis=0) + 0.5 if 4 in y else 0
    weights = np.resize([1, 0, 2.5], len(y))
    kept, params = weights > 0, {"kernel": kernel, "gamma": 0.02, "decision_function_shape": "ovo"}
    twice = np.tile(rows, (2, 1)), np.tile(y, 2), np.tile(weights / 2, 2)
    model = ours.SVC(**params, tol=1e-6).fit(*twice)
    expected = theirs.SVC(**params, tol=1e-8).fit(rows[kept], y[kept], weights[kept])
    assert_allclose(model.decision_function(rows), expected.decision_function(rows), atol=5e-3)


@pytest.mark.parametrize("y", [TWO, FOUR])
def test_weight_on_only_one_class_is_refused(y):
    with pytest.raises(ValueError, match="positive sample_weight are of one class"):
        ours.SVC().fit(X, y, y == y[0])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_probabilities_need_only_one_weighted_row_of_a_class():
    weights = (TWO == "no") | (np.arange(80) == np.argmax(TWO == "yes"))
    model = ours.SVC(probability=True).fit(X, TWO, weights)
    assert (model.predict_proba(X)[:, 0] > 0.5).mean() > 0.9


def test_probabilities_take_class_weights_by_label():
    named = ours.SVC(probability=True, class_weight={"yes": 5}).fit(X, TWO)
    numbered = ours.SVC(probability=True, class_weight={1: 5}).fit(X, (TWO == "yes").astype(int))
    assert_array_equal(named.predict_proba(NEW), numbered.predict_proba(NEW))
    expected = theirs.SVC(class_weight={"yes": 5}, tol=1e-8).fit(X, TWO)
    assert_allclose(named.decision_function(NEW), expected.decision_function(NEW), atol=1e-2)


def test_probabilities_must_be_asked_for_before_the_fit():
    model = ours.SVC().fit(X, TWO)
    assert not hasattr(model, "predict_proba")
    with pytest.raises(NotFittedError, match="fitted with probability=False"):
        model.set_params(probability=True).predict_proba(X)


@pytest.mark.parametrize("n", [3, 80])
def test_a_class_of_one_row_has_probabilities(n):
    y = ["rare", "yes", "no", *TWO[3:]][:n]
    model = ours.SVC(probability=True).fit(X[:n], y)
    probabilities = model.predict_proba(NEW)
    assert_allclose(probabilities.sum(axis=1), 1)
    assert probabilities[:, 1].mean() < 3 / n
    assert_array_equal(model.predict(NEW), ours.SVC().fit(X[:n], y).predict(NEW))


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_score_of_zero_votes_as_in_libsvm(n_classes):
    rows, y, far = np.eye(n_classes), np.arange(n_classes), np.full((1, n_classes), 1e3)
    model, expected = (module.SVC(C=0.5, gamma=1e3).fit(rows, y) for module in (ours, theirs))
    assert not model.set_params(decision_function_shape="ovo").decision_function(far).any()
    assert model.predict(far) == expected.predict(far) == n_classes - 1


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_pairs_of_very_different_sizes_are_libsvms(kernel):
    rng = np.random.default_rng(0)
    y = rng.permutation(np.repeat(range(5), [1, 20, 200, 7, 150 if kernel == "linear" else 900]))
    rows = rng.normal(size=(len(y), 4)) + y[:, None]
    model, expected = (
        module.SVC(kernel=kernel, tol=1e-7, decision_function_shape="ovo").fit(rows, y)
        for module in (ours, theirs)
    )
    assert_allclose(model.decision_function(NEW), expected.decision_function(NEW), atol=1e-3)


@every_task
def test_cross_validation_cuts_a_precomputed_kernel_both_ways(name, y):
    precomputed = getattr(ours, name)(kernel="precomputed")
    found = cross_val_predict(precomputed, rbf_kernel(X), y, cv=2)
    expected = cross_val_predict(getattr(theirs, name)(gamma="auto", tol=1e-8), X, y, cv=2)
    assert found == pytest.approx(expected, abs=1e-2)


def worst_violation(model, K, y):
    """Of the optimality conditions, from the attributes alone, in a model of one score."""
    u = np.zeros(len(y))
    u[model.support_] = dense(model.dual_coef_)[0]
    assert abs(u.sum()) < 1e-9 * model.C and np.abs(u).max() <= model.C
    residuals = y - K @ u - model.intercept_
    if isinstance(model, ours.SVC):
        assert (y * u >= 0).all()
        rises = np.where(u < np.where(y > 0, model.C, 0), residuals, 0)
        falls = np.where(u > np.where(y > 0, 0, -model.C), -residuals, 0)
    else:
        rises = np.where(u < model.C, residuals - model.epsilon * np.where(u < 0, -1, 1), 0)
        falls = np.where(u > -model.C, -residuals - model.epsilon * np.where(u > 0, -1, 1), 0)
    return max(rises.max(), falls.max())


@pytest.mark.parametrize(("n", "p"), [(80, 4), (1200, 100)], ids=["one block", "many blocks"])
@pytest.mark.parametrize(
    ("kernel", "C", "gamma", "coef0"),
    [("sigmoid", 1, 1, 0), ("sigmoid", 100, 0.3, -1), ("sigmoid", 1, 1e3, 2), ("poly", 1, 1, -1)],
)
@pytest.mark.parametrize("name", ON_KERNELS)
def test_an_indefinite_kernel_meets_the_optimality_conditions(name, kernel, C, gamma, coef0, n, p):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(n, p))
    y = rows[:, 0] + rng.normal(size=n) / 2
    y = np.sign(y) if name == "SVC" else y
    K = pairwise_kernels(rows, metric=kernel, gamma=gamma / p, coef0=coef0)
    model = getattr(ours, name)(kernel=kernel, C=C, gamma=gamma / p, coef0=coef0).fit(rows, y)
    assert worst_violation(model, K, y) < 1e-5
    expected = K[:, model.support_] @ model.dual_coef_[0] + model.intercept_
    assert_allclose(scores(model, rows), expected, atol=1e-8)
    assert_allclose(scores(model.to_sklearn(), rows), expected, atol=1e-8)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@every_task
def test_a_mild_sigmoid_gives_libsvms_model(name, y, container):
    parameters = {"kernel": "sigmoid", "gamma": 0.02, "coef0": -1, "C": 10, "tol": 1e-7}
    model, expected = (
        getattr(module, name)(**parameters).fit(container(X), y, WEIGHTS)
        for module in (ours, theirs)
    )
    assert_allclose(scores(model, NEW), scores(expected, NEW), atol=1e-3)


@pytest.mark.parametrize("C", [0.01, 0.03, 0.07, 0.1])
def test_a_sigmoid_with_every_row_on_a_bound_converges(C):
    for n in range(70, 80):
        model = ours.SVR(kernel="sigmoid", gamma=1e-3, C=C).fit(X[:n], 100 * Y[:n])
        assert worst_violation(model, np.tanh(X[:n] @ X[:n].T / 1000), 100 * Y[:n]) < 1e-4


def test_each_pair_meets_the_optimality_conditions_of_a_sigmoid():
    model = ours.SVC(kernel="sigmoid", gamma=1, decision_function_shape="ovo").fit(X, FOUR)
    for k, (a, b) in enumerate(zip(*np.triu_indices(4, 1), strict=True)):
        own = FOUR[model.support_]
        u = np.zeros(len(X))
        u[model.support_] = (own == 10 * a) * model.dual_coef_[b - 1]
        u[model.support_] += (own == 10 * b) * model.dual_coef_[a]
        signs = (10 * a == FOUR) * 1.0 - (10 * b == FOUR)
        margins = signs * (np.tanh(X @ X.T) @ u + model.intercept_[k])
        assert (margins[(signs != 0) & (abs(u) < 1)] > 1 - 1e-6).all()
        assert (margins[u != 0] < 1 + 1e-6).all()


@pytest.mark.parametrize("name", ON_KERNELS)
def test_an_indefinite_matrix_is_fitted_with_a_warning(name):
    y, distances = np.where(TWO == "yes", 1.0, -1.0), np.abs(X[:, None] - X).sum(axis=2)
    for K in np.tanh(X @ X.T), -distances:
        with pytest.warns(UserWarning, match="not positive semi-definite"):
            model = getattr(ours, name)(kernel="precomputed").fit(K, y)
        assert worst_violation(model, K, y) < 1e-5


def test_searches_take_the_sigmoid():
    model, folds, values = ours.SVC(kernel="sigmoid"), StratifiedKFold(3), [0.1, 1, 10, 100]
    path = PathCV(model, values=values, cv=folds).fit(X, TWO)
    grid = GridSearchCV(model, {"C": values}, cv=folds).fit(X, TWO)
    assert_allclose(*(np.sort(s.cv_results_["mean_test_score"]) for s in (path, grid)))


@every_task
def test_rows_of_negative_weight_are_left_out_as_in_libsvm(name, y):
    weights = np.where(np.arange(80) % 10, WEIGHTS, -1)
    with pytest.warns(UserWarning, match="negative for 8 of the rows"):
        model = getattr(ours, name)(gamma=0.3).fit(X, y, weights)
    kept = weights > 0
    expected = getattr(theirs, name)(gamma=0.3, tol=1e-8).fit(X[kept], y[kept], weights[kept])
    assert_allclose(scores(model, NEW), scores(expected, NEW), atol=1e-3)
    with pytest.raises(ValueError, match="negative"):
        model.fit(X, y, -WEIGHTS)


@pytest.mark.parametrize("kernel", ["linear", "sigmoid"])
def test_repeated_rows_give_one_model_in_any_storage(kernel):
    rows = np.random.default_rng(0).poisson(0.3, size=(80, 4))
    model, other = (
        ours.SVC(kernel=kernel, gamma=0.5).fit(matrix, FOUR)
        for matrix in (rows, sparse.csr_matrix(rows))
    )
    assert_array_equal(model.support_, other.support_)
    assert_allclose(model.dual_coef_, other.dual_coef_.toarray(), atol=1e-12)


@every_task
def test_a_fit_cut_short_says_so(name, y):
    rows = np.random.default_rng(1).normal(size=(4800, 2))
    with pytest.warns(ConvergenceWarning):
        model = getattr(ours, name)(C=100, max_iter=1).fit(rows, np.tile(y, 60))
    assert model.fit_status_ == np.max(model.n_iter_) == 1


@every_task
def test_a_second_fit_leaves_nothing_of_the_first(name, y):
    model = getattr(ours, name)(kernel="linear").fit(pd.DataFrame(X, columns=list("abcd")), y)
    assert_array_equal(model.support_vectors_, X[model.support_])
    assert list(model.feature_names_in_) == list("abcd")
    model.set_params(kernel="rbf").fit(X[:50, :3], y[:50])
    assert_array_equal(model.support_vectors_, X[model.support_, :3])
    assert not (hasattr(model, "coef_") or hasattr(model, "feature_names_in_"))


@pytest.mark.parametrize(
    ("parameter", "value"),
    [
        *(("C", 0), ("kernel", "gauss"), ("gamma", -1), ("gamma", "big")),
        *(("degree", 1.5), ("coef0", np.nan), ("shrinking", "no"), ("probability", "yes")),
        *(("tol", -1), ("cache_size", -1), ("class_weight", "equal"), ("max_iter", -2)),
        *(("decision_function_shape", None), ("break_ties", "no"), ("epsilon", -1)),
    ],
)
def test_a_bad_parameter_is_named(parameter, value):
    model, y = (ours.SVR, Y) if parameter == "epsilon" else (ours.SVC, TWO)
    with pytest.raises(ValueError, match=parameter):
        model(**{parameter: value}).fit(X, y)


@every_task
def test_a_saved_model_names_only_public_classes(name, y):
    model = getattr(ours, name)().fit(X, y)
    saved = pickle.dumps(model)
    assert b"cdlearn._" not in saved
    assert b"cdlearn.svm._" not in saved
    assert_array_equal(scores(pickle.loads(saved), NEW), scores(model, NEW))


@pytest.mark.parametrize("name", ours.__all__)
def test_the_top_level_says_where_a_class_is(name):
    with pytest.raises(ImportError, match=f"from cdlearn.svm import {name}"):
        exec(f"from cdlearn import {name}")


# The checks compare weighted and repeated rows to seven digits. scikit-learn's gamma="scale"
# tells those apart.
@parametrize_with_checks([getattr(ours, name)(gamma="auto", tol=1e-12) for name in ON_KERNELS])
def test_estimator_checks(estimator, check):
    check(estimator)
