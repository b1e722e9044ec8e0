"""LinearSVC and LinearSVR against their namesakes in scikit-learn."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from sklearn import svm as theirs
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.utils.estimator_checks import parametrize_with_checks

from cdlearn import PathCV
from cdlearn import svm as ours

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 6)) * (RNG.random((300, 6)) < 0.7) + [0, 0, 0, 0, 0, 1]
Y = X @ [1, -1, 0.5, 0, 0, 1] + 2 + 0.7 * RNG.normal(size=300)
TWO, THREE = np.where(Y > 2, "yes", "no"), np.digitize(Y, [2, 4])
WEIGHTS = RNG.uniform(0.2, 3, 300)
EXACT = {"tol": 1e-9, "max_iter": 1_000_000, "random_state": 0}

MODELS = {
    "squared hinge": ("LinearSVC", {}, TWO),
    "hinge": ("LinearSVC", {"loss": "hinge", "class_weight": {"no": 3}}, TWO),
    "l1": ("LinearSVC", {"penalty": "l1", "class_weight": {"no": 3}}, TWO),
    "classes": ("LinearSVC", {"class_weight": {0: 4, 2: 0.5}}, THREE),
    "l1 classes": ("LinearSVC", {"penalty": "l1", "class_weight": {0: 4, 2: 0.5}}, THREE),
    "joint": ("LinearSVC", {"multi_class": "crammer_singer", "class_weight": {0: 4}}, THREE),
    "joint pair": ("LinearSVC", {"multi_class": "crammer_singer", "penalty": "l1"}, TWO),
    "absolute": ("LinearSVR", {}, Y),
    "tube": ("LinearSVR", {"epsilon": 0.3}, Y),
    "squared tube": ("LinearSVR", {"epsilon": 0.3, "loss": "squared_epsilon_insensitive"}, Y),
}
CASES = {
    "plain": ({}, X, None),
    "few rows": ({"intercept_scaling": 0.3}, np.asfortranarray(X[:60]), None),
    "sparse": ({"intercept_scaling": 3}, sparse.csr_matrix(X), WEIGHTS),
    "no intercept": ({"fit_intercept": False}, sparse.csc_matrix(X), None),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", MODELS)
def test_the_model_is_liblinears(kind, case):
    (name, params, y), (more, matrix, weights) = MODELS[kind], CASES[case]
    n = matrix.shape[0]
    model = getattr(ours, name)(C=0.1, **params, **more, **EXACT)
    expected = getattr(theirs, name)(C=0.1, **params, **more, **EXACT)
    # Some of LIBLINEAR's solvers ignore the weights, so it gets repeated rows.
    counts = np.ones(n, int) if weights is None else np.ceil(weights).astype(int)
    rows = np.repeat(np.arange(n), counts)
    model.fit(matrix, y[:n], None if weights is None else counts)
    expected.fit(matrix[rows], y[rows])
    for attribute in "coef_", "intercept_":
        own, other = getattr(model, attribute), getattr(expected, attribute)
        assert (type(own), np.shape(own)) == (type(other), np.shape(other))
        assert_allclose(own, other, atol=1e-5)
    assert type(model.n_iter_) is int


@pytest.mark.parametrize("n_classes", [2, 20])
@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_sweeps_on_text_reach_liblinears_model(loss, n_classes):
    words = sparse.random(500, 800, density=0.01, format="csr", random_state=0)
    y = np.arange(500) ** 2 // 7 % n_classes
    model = ours.LinearSVC(loss=loss, **EXACT).fit(words, y)
    expected = theirs.LinearSVC(loss=loss, **EXACT).fit(words, y)
    assert_allclose(model.decision_function(words), expected.decision_function(words), atol=1e-5)


@pytest.mark.parametrize("layout", ["dense", "float32", "long indices"])
@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_weighted_classes_that_share_sweeps_reach_liblinears_model(loss, layout):
    rng = np.random.default_rng(1)
    rows = rng.integers(0, 3, (120, 70)) * (rng.random((120, 70)) < 0.1) / 2
    y, given = rng.binomial(14, 0.5, 120), rows if layout == "dense" else sparse.csr_matrix(rows)
    if layout == "float32":
        given = given.astype(np.float32)
    elif layout == "long indices":
        given.indices, given.indptr = given.indices.astype(np.int64), given.indptr.astype(np.int64)
    params = {"loss": loss, "class_weight": "balanced"}
    model = ours.LinearSVC(**params, tol=1e-5).fit(given, y)
    expected = theirs.LinearSVC(**params, **EXACT).fit(rows, y)
    assert_allclose(model.decision_function(rows), expected.decision_function(rows), atol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_heavy_intercept_settles_when_few_rows_are_left_to_sweep(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(250, 5)) * (rng.random((250, 5)) < 0.1)
    y = rows.sum(axis=1) + rng.normal(3, size=250)
    C, scaling = 10 ** rng.uniform(-2.5, 1), 20
    model = ours.LinearSVR(C=C, intercept_scaling=scaling).fit(rows, y)
    # The dual, a quadratic on a box, bounds the minimum from below.
    A = np.column_stack([rows, np.full(250, scaling)])
    start = np.zeros(250)
    for _ in range(5):  # L-BFGS-B can stall, and a restart takes it further
        dual = optimize.minimize(
            lambda u: ((w := u @ A) @ w / 2 - u @ y, A @ w - y),
            start,
            jac=True,
            bounds=[(-C, C)] * 250,
            options={"ftol": 0, "gtol": 1e-9},
        )
        start = dual.x
    square = model.coef_ @ model.coef_ + (model.intercept_[0] / scaling) ** 2
    objective = square / 2 + C * np.abs(y - model.predict(rows)).sum()
    assert objective == pytest.approx(-dual.fun, rel=1e-4)


@pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])
def test_a_class_with_no_weight_is_no_rival_in_the_joint_model(y):
    kept = y != y[0]
    model = ours.LinearSVC(multi_class="crammer_singer", C=0.1, **EXACT).fit(X, y, 1.0 * kept)
    assert y[0] not in model.predict(X)
    if y is THREE:
        pair = theirs.LinearSVC(multi_class="crammer_singer", C=0.1, **EXACT).fit(X[kept], y[kept])
        assert_allclose(np.diff(model.coef_[pair.classes_], axis=0), pair.coef_, atol=1e-5)


@pytest.mark.parametrize("kind", ["squared hinge", "l1", "classes", "joint", "tube"])
def test_a_path_scores_as_separate_fits_do(kind):
    name, params, y = MODELS[kind]
    model, values = getattr(ours, name)(**params, tol=1e-8), [0.003, 0.03, 0.3]
    shared = {"cv": KFold(3), "scoring": "r2" if name == "LinearSVR" else "accuracy"}
    path = PathCV(model, values=values, **shared).fit(X, y)
    grid = GridSearchCV(model, {"C": values}, **shared).fit(X, y)
    assert_allclose(*(np.sort(s.cv_results_["mean_test_score"]) for s in (path, grid)), atol=1e-6)
    # The joint model has only sweeps, which cannot reach this tol at the far end of such a grid.
    if kind != "joint":
        assert PathCV(model, values=5, **shared).fit(X, y).score(X, y) > 0.6


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"penalty": "l1", "loss": "hinge"}, "needs a smooth loss"),
        ({"penalty": "l1", "C": 0}, "C must"),
        *(({name: "other"}, name) for name in ("penalty", "loss", "dual", "multi_class")),
        ({"intercept_scaling": 0}, "intercept_scaling"),
    ],
)
def test_what_cannot_be_fitted_is_refused(params, message):
    with pytest.raises(ValueError, match=message):
        ours.LinearSVC(**params).fit(X, TWO)


def test_a_saved_model_names_only_public_classes():
    model = ours.LinearSVC().fit(X, THREE)
    saved = pickle.dumps(model)
    assert b"cdlearn._" not in saved
    assert b"cdlearn.svm._" not in saved
    assert_array_equal(pickle.loads(saved).predict(X), model.predict(X))


@parametrize_with_checks(
    [ours.LinearSVC(tol=1e-12), ours.LinearSVC("l1", tol=1e-12), ours.LinearSVR(tol=1e-12)]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("seed", range(24))
def test_the_default_objective_is_no_worse_than_liblinears(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.choice([30, 250]), rng.choice([5, 300])
    rows = rng.normal(1, size=(n, p)) * (rng.random((n, p)) < 0.2) * (rng.random((n, 1)) < 0.9)
    y, weights = np.sign(rows @ rng.normal(size=p) + rng.normal(size=n)), rng.integers(0, 3, n)
    loss = ("squared_hinge", "hinge", "epsilon_insensitive")[seed % 3]
    C, scaling = 10 ** rng.uniform(-3, 2), 10 ** rng.uniform(-2, 3)
    params = {"C": C, "intercept_scaling": scaling, "loss": loss, "random_state": 0}
    name = "LinearSVC" if "hinge" in loss else "LinearSVR"

    def objective(model):
        errors = 1 - y * (rows @ model.coef_.ravel() + model.intercept_)
        errors = np.maximum(errors, 0) if "hinge" in loss else np.abs(errors)
        square = np.sum(model.coef_**2) + (model.intercept_[0] / scaling) ** 2
        return square / 2 + C * weights @ errors ** (1 + (loss == "squared_hinge"))

    model = getattr(ours, name)(**params).fit(sparse.csr_matrix(rows), y, weights)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        repeated = np.repeat(np.arange(n), weights)
        expected = getattr(theirs, name)(**params).fit(rows[repeated], y[repeated])
    assert objective(model) <= (1 + 1e-9) * objective(expected)
