"""Groups, bounds, standardisation and concave penalties, with one output and with several."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit, log_softmax, softmax
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, MultiTaskElasticNet
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold

from cdlearn import (
    NonconvexCDRegressor,
    ParallelCDElasticNet,
    ParallelCDElasticNetCV,
    ParallelCDGroupLasso,
    ParallelCDLasso,
    ParallelCDLassoCV,
    PathCV,
)
from cdlearn import ParallelCDLogisticRegression as Logistic
from cdlearn import ParallelCDMultiTaskLasso as MultiTask

N, P = 90, 12
GROUPS = np.array([3, 0, 0, 1, 3, 1, 1, 2, 3, 0, 7, 3])
UNEVEN = np.r_[0.0, np.linspace(0.5, 2, P - 1)]
BOX = (
    np.r_[-np.inf, 0.05, 0.0, np.full(P - 3, -0.2)],
    np.r_[0.1, np.inf, 0.0, np.full(P - 3, 0.3)],
)


def problem(model, n=N, p=P, seed=0):
    """Sparse columns of unequal scales and means, a y that suits the model, and weights."""
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1)) + 0.3) * (
        rng.random((n, p)) < 0.7
    )
    scores = X[:, :5] @ rng.standard_normal((5, 4)) + rng.standard_normal((n, 4)) + [1, 0, 0, -1]
    y = scores if isinstance(model, MultiTask) else scores[:, 0]
    if is_classifier(model):
        y = (y > 1).astype(int) if model.multi_class == "ovr" else scores.argmax(axis=1)
    return X * np.geomspace(0.4, 2.5, p), y, rng.integers(4, size=n).astype(float)


class Reference:
    """A model's objective in standardised coefficients U, with a row for each feature."""

    def __init__(self, model, X, y, weights):
        self.get, self.shares = model.get_params().get, weights / weights.sum()
        self.is_classifier, self.Y = is_classifier(model), y.reshape(len(y), -1)
        if self.is_classifier and y.max() > 1:
            self.Y = np.eye(y.max() + 1)[y]
        self.scales = np.ones((X.shape[1], 1))
        if model.standardize:
            self.scales[:, 0] = np.sqrt(self.shares @ (X - self.shares @ X) ** 2)
        self.Z = np.c_[X / self.scales.T, np.full(len(X), float(model.fit_intercept))]
        self.step = (1 + self.is_classifier) / np.linalg.norm(self.Z.T * self.shares @ self.Z, 2)
        ratio, groups = self.get("l1_ratio", 1), self.get("groups")
        self.is_sparse_group = isinstance(model, ParallelCDGroupLasso)
        self.l1, self.norm, self.ridge = model.alpha * np.array(
            [ratio, 1 - ratio, 0] if self.is_sparse_group else [0, ratio, 1 - ratio]
        )
        labels = np.arange(X.shape[1]) if groups is None else groups
        self.members = (np.unique(labels)[:, None] == labels).astype(float)
        factors = model.penalty_weights
        self.factors = (np.sqrt(self.members.sum(axis=1)) if factors is None else factors)[:, None]
        self.is_joint = isinstance(model, MultiTask) or self.get("multi_class") == "grouped"
        lower, upper = self.get("bounds") or (-np.inf, np.inf)
        lower = np.maximum(lower, 0) if self.get("positive") else lower
        self.box = [np.reshape(side, (-1, 1)) * self.scales for side in (lower, upper)]

    def point(self, model):
        coef = np.atleast_2d(model.coef_)
        return np.vstack([coef.T * self.scales, np.broadcast_to(model.intercept_, len(coef))])

    def norms(self, U):
        squares = self.members @ U**2
        return np.sqrt(squares.sum(axis=1, keepdims=True) if self.is_joint else squares)

    def loss(self, V):
        """The value and the gradient. The last row of V holds the intercepts."""
        scores = self.Z @ V
        if not self.is_classifier:
            rows, means = (scores - self.Y) ** 2 / 2, scores
        elif self.Y.shape[1] == 1:
            rows, means = np.logaddexp(0, scores) - self.Y * scores, expit(scores)
        else:
            rows, means = -self.Y * log_softmax(scores, axis=1), softmax(scores, axis=1)
        return self.shares @ rows.sum(axis=1), self.Z.T * self.shares @ (means - self.Y)

    def curve(self, t):
        """The value and the slope of the term in a norm."""
        if self.get("penalty", "elasticnet") == "elasticnet":
            return self.norm * t, self.norm
        flat = self.get("penalty") == "scad"
        concavity = self.get("concavity") or (3.7 if flat else 3)
        t = np.minimum(t, concavity * self.norm)
        beyond = np.maximum(t - flat * self.norm, 0)
        slope = beyond / (concavity - flat)
        return self.norm * t - beyond * slope / 2, self.norm - slope

    def objective(self, V):
        t = self.norms(V[:-1])
        terms = self.factors * (self.curve(t)[0] + self.ridge * t**2 / 2)
        return self.loss(V)[0] + terms.sum() + self.l1 * np.abs(V[:-1]).sum()

    def descend(self, V):
        """A proximal gradient step, under the tangent of a concave term."""
        step = self.step
        slopes, V = self.curve(self.norms(V[:-1]))[1], V - step * self.loss(V)[1]
        U = V[:-1] - V[:-1].clip(-step * self.l1, step * self.l1)
        kept = (1 - step * self.factors * slopes / self.norms(U).clip(1e-300)).clip(0)
        U = U * (self.members.T @ (kept / (1 + step * self.factors * self.ridge)))
        return np.vstack([U.clip(*self.box), V[-1]])

    def minimum(self):
        """By accelerated steps with restart."""
        V = ahead = np.zeros((self.Z.shape[1], self.Y.shape[1]))
        age = 0
        while np.abs((new := self.descend(ahead)) - ahead).max() > 1e-11:
            age = 0 if np.sum((ahead - new) * (new - V)) > 0 else age + 1
            V, ahead = new, new + age / (age + 3) * (new - V)
        return self.objective(new)


CONVEX = [
    ParallelCDLasso(0.05, bounds=BOX),
    ParallelCDLasso(0.05, bounds=(-1, 0.3), positive=True, penalty_weights=UNEVEN),
    ParallelCDElasticNet(0.1, bounds=BOX, penalty_weights=UNEVEN),
    ParallelCDElasticNet(0.1, l1_ratio=0, bounds=(-0.1, np.inf)),
    ParallelCDGroupLasso(0.1, groups=GROUPS),
    ParallelCDGroupLasso(0.1, groups=GROUPS, l1_ratio=0.4),
    Logistic(0.02, l1_ratio=0.7, bounds=BOX),
    Logistic(0.02, groups=GROUPS),
    Logistic(0.03, groups=GROUPS, l1_ratio=0.5, penalty_weights=UNEVEN[:5]),
    MultiTask(0.2),
    MultiTask(0.3, l1_ratio=0.5, penalty_weights=UNEVEN),
    MultiTask(0.3, l1_ratio=0),
    Logistic(0.02, multi_class="multinomial"),
    Logistic(0.02, multi_class="multinomial", l1_ratio=0),
    Logistic(0.02, multi_class="multinomial", l1_ratio=0.5, penalty_weights=UNEVEN),
    Logistic(0.02, multi_class="multinomial", bounds=BOX),
    Logistic(0.03, multi_class="grouped"),
    Logistic(0.03, multi_class="grouped", l1_ratio=0.5, groups=GROUPS),
]
CONCAVE = [
    NonconvexCDRegressor(0.1),
    NonconvexCDRegressor(0.1, penalty="scad", solver="psca"),
    Logistic(0.04, penalty="mcp"),
    Logistic(0.04, penalty="scad", l1_ratio=0.8, bounds=BOX),
    Logistic(0.04, penalty="mcp", l1_ratio=0.8, bounds=BOX, solver="psca"),
    Logistic(0.04, penalty="mcp", concavity=20, bounds=BOX, solver="plain"),
    Logistic(0.04, penalty="mcp", groups=GROUPS, concavity=30),
    Logistic(0.04, penalty="scad", groups=GROUPS, l1_ratio=0.7, penalty_weights=UNEVEN[:5]),
    Logistic(0.06, penalty="mcp", multi_class="multinomial", l1_ratio=0.8),
    Logistic(0.1, penalty="scad", multi_class="grouped", concavity=20),
]
WAYS = pytest.mark.parametrize(
    ("standardize", "fit_intercept"), [(False, True), (True, True), (True, False)]
)
LAYOUTS = (np.ascontiguousarray, np.asfortranarray, sparse.csc_matrix, sparse.csr_matrix)


def configured(model, **params):
    return clone(model).set_params(**params)


def assert_gap_bounds_error(model, X, y, weights):
    reference = Reference(model, X, y, weights)
    minimum = reference.minimum()
    for layout, tol in zip(LAYOUTS, (1e-9, 0.1, 1e-9, 1e-3), strict=True):
        model.set_params(tol=tol).fit(layout(X), y, weights)
        point = reference.point(model)
        np.testing.assert_array_equal(point[:-1], point[:-1].clip(*reference.box))
        assert model.objective_ == pytest.approx(reference.objective(point), rel=1e-10)
        assert -1e-11 <= model.objective_ - minimum <= model.dual_gap_ + 1e-13
        assert model.dual_gap_ <= tol * model.objective_


@WAYS
@pytest.mark.parametrize("model", CONVEX)
def test_the_gap_bounds_the_distance_to_an_independent_optimum(model, standardize, fit_intercept):
    model = configured(model, standardize=standardize, fit_intercept=fit_intercept)
    assert_gap_bounds_error(model, *problem(model))


@pytest.mark.parametrize("options", [None, {"cache_size": 0}])
@pytest.mark.parametrize(
    "model",
    [
        MultiTask(0.3, standardize=True),
        Logistic(0.04, multi_class="multinomial"),
        Logistic(0.06, multi_class="grouped", standardize=True),
    ],
)
def test_several_outputs_are_solved_on_working_sets_and_without_a_cache(model, options):
    model = configured(model, solver_options=options)
    assert_gap_bounds_error(model, *problem(model, 40, 250))
    assert "working_sets" in model.methods_


@pytest.mark.parametrize("n_classes", [3, 4])
def test_the_shift_that_a_softmax_ignores_does_not_stall_conjugate_gradients(n_classes):
    model = Logistic(0.003, multi_class="multinomial", solver_options={"cache_size": 0})
    X, y, weights = problem(model, p=5)
    assert_gap_bounds_error(model, X, y % n_classes, weights)


@pytest.mark.parametrize("solver", ["plain", "accelerated", "async", "partitioned", "psca"])
@pytest.mark.parametrize("model", [CONVEX[k] for k in (2, 5, 6, 7)])
def test_named_solvers_reach_the_same_optimum(model, solver):
    model = configured(model, standardize=True, tol=1e-8)
    data = problem(model)
    named = configured(model, solver=solver).fit(*data)
    assert named.objective_ == pytest.approx(model.fit(*data).objective_, rel=2e-8)


@WAYS
@pytest.mark.parametrize("model", CONCAVE)
def test_a_concave_penalty_ends_at_a_stationary_point(model, standardize, fit_intercept):
    model = configured(model, standardize=standardize, fit_intercept=fit_intercept, tol=1e-9)
    X, y, weights = problem(model)
    reference = Reference(model, X, y, weights)
    for layout in LAYOUTS[1:3]:
        point = reference.point(model.fit(layout(X), y, weights))
        assert np.isnan(model.dual_gap_) and point[:-1].any()
        assert model.objective_ == pytest.approx(reference.objective(point), rel=1e-10)
        np.testing.assert_allclose(reference.descend(point), point, rtol=0, atol=1e-8)


@pytest.mark.parametrize("layout", LAYOUTS[::2])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    "model", [ParallelCDLasso(0.0), ParallelCDElasticNet(0.1), CONCAVE[0], *CONVEX[9::3]]
)
def test_standardising_ignores_units_and_gives_a_constant_column_zero(model, fit_intercept, layout):
    model = configured(model, standardize=True, fit_intercept=fit_intercept, tol=1e-12)
    if not (fit_intercept or model.alpha):
        pytest.skip("With no penalty, the constant column is an intercept.")
    model.set_params(**{"bounds": None} if model.bounds else {})
    X, y, weights = problem(model)
    expected, units = model.fit(X, y, weights).coef_, np.geomspace(1e-7, 1e9, P)
    # The last column varies only on rows of no weight.
    model.fit(layout(np.c_[X * units, np.where(weights > 0, 0.1, 5)]), y, weights)
    assert not model.coef_[..., -1].any()
    found = model.coef_[..., :-1] * units
    if is_classifier(model):
        # With an even number of classes, the Lasso may leave a feature's level open.
        found, expected = (coef - coef.mean(axis=0) for coef in (found, expected))
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("layout", LAYOUTS[::2])
@pytest.mark.parametrize("model", [CONVEX[k] for k in (2, 5, 6, 7, 10, 14, 16)])
def test_path_cv_standardises_inside_each_fold(model, layout):
    model = configured(model, standardize=True, tol=1e-12)
    X, y, _ = problem(model)
    X[:20] *= 3
    options = {"cv": StratifiedKFold(3), "scoring": "neg_log_loss"}
    options = options if is_classifier(model) else {"cv": KFold(3), "scoring": "r2"}
    search = PathCV(model, values=3, **options).fit(layout(X), y)
    alphas = search.cv_results_["param_alpha"]
    grid = GridSearchCV(model, {"alpha": alphas}, **options).fit(X, y)
    scores = [each.cv_results_["mean_test_score"] for each in (search, grid)]
    np.testing.assert_allclose(*scores, rtol=1e-3)


@pytest.mark.parametrize("model", [CONVEX[k] for k in (4, 7, 9, 12, 16)])
def test_an_automatic_grid_starts_where_the_model_is_just_empty(model):
    model = configured(model, standardize=True)
    X, y, _ = problem(model)
    top = PathCV(model, values=1, cv=2).fit(X, y).best_params_["alpha"]
    assert not model.set_params(alpha=1.001 * top).fit(X, y).coef_.any()
    assert model.set_params(alpha=0.99 * top).fit(X, y).coef_.any()


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_the_grid_of_a_standardised_model_ignores_units(l1_ratio):
    search = PathCV(ParallelCDElasticNet(l1_ratio=l1_ratio, standardize=True), values=3, cv=2)
    X, y, _ = problem(search.estimator)
    grids = [search.fit(X * u, y).cv_results_["param_alpha"] for u in (1, np.geomspace(1, 1e6, P))]
    np.testing.assert_allclose(*grids)


@pytest.mark.parametrize("search", [ParallelCDLassoCV, ParallelCDElasticNetCV])
def test_the_cv_classes_obey_bounds_and_standardize(search):
    params = {"bounds": BOX, "standardize": True, "tol": 1e-12}
    model = ParallelCDElasticNet(l1_ratio=search().l1_ratio, **params)
    X, y, _ = problem(model)
    found = search(alphas=4, cv=KFold(3), **params).fit(X, y)
    grid = GridSearchCV(model, {"alpha": found.alphas_}, cv=3, scoring="neg_mean_squared_error")
    errors = -grid.fit(X, y).cv_results_["mean_test_score"]
    np.testing.assert_allclose(found.mse_path_.mean(axis=1), errors, rtol=1e-5)
    np.testing.assert_allclose(found.coef_, grid.best_estimator_.coef_, atol=1e-5)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8])
def test_many_targets_share_one_product_with_x(dtype, order):
    rng = np.random.default_rng(0)
    X = np.array(rng.integers(-5, 9, (1703, 29)), dtype, order=order)
    Y, weights = X[:, :7] + rng.standard_normal((1703, 7)), rng.integers(3, size=1703)
    model = ParallelCDGroupLasso(0.1, groups=np.arange(29) % 9, tol=1e-12)
    alone = [model.fit(X, y, weights).coef_ for y in Y.T]
    np.testing.assert_allclose(model.fit(X, Y, weights).coef_, alone, atol=1e-6)
    together = MultiTask(0.1, tol=1e-12).fit(X, Y, weights)
    expected = clone(together).fit(sparse.csc_matrix(X, dtype=float), Y, weights)
    np.testing.assert_allclose(together.coef_, expected.coef_, atol=1e-6)


def test_the_multi_task_model_is_that_of_scikit_learn():
    model = MultiTask(0.2, l1_ratio=0.7, tol=1e-12)
    X, y, _ = problem(model)
    peer = MultiTaskElasticNet(0.2, l1_ratio=0.7, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(model.fit(X, y).coef_, peer.coef_, atol=1e-6)
    np.testing.assert_allclose(model.predict(X), peer.predict(X), atol=1e-5)


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3.0, 2: 0.5}])
def test_multinomial_probabilities_are_those_of_scikit_learn(class_weight):
    model = Logistic(0.05, l1_ratio=0, multi_class="multinomial", class_weight=class_weight)
    X, y, _ = problem(model)
    y[0] = 4  # A class with one row.
    total = sum(class_weight.get(k, 1) for k in y) if isinstance(class_weight, dict) else N
    peer = LogisticRegression(C=20 / total, class_weight=class_weight, tol=1e-10, max_iter=1000)
    model.set_params(tol=1e-13).fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X), peer.fit(X, y).predict_proba(X), atol=1e-5)
    np.testing.assert_allclose(model.intercept_, peer.intercept_, atol=1e-4)


@pytest.mark.parametrize("multi_class", ["multinomial", "grouped"])
def test_a_class_of_no_weight_is_as_good_as_absent(multi_class):
    model = Logistic(0.02, l1_ratio=0.5, multi_class=multi_class, tol=1e-12)
    X, y, _ = problem(model)
    expected = clone(model).fit(X[y != 1], y[y != 1]).predict_proba(X)
    found = model.fit(X, y, y != 1).predict_proba(X)
    np.testing.assert_allclose(found, np.insert(expected, 1, 0, axis=1), atol=1e-5)
    assert (model.fit(X, y, y == 2).predict(X) == 2).all()


@pytest.mark.parametrize("multi_class", ["multinomial", "grouped"])
def test_two_classes_give_the_binary_model(multi_class):
    X, y, _ = problem(Logistic())
    found = Logistic(multi_class=multi_class).fit(X, y)
    np.testing.assert_array_equal(found.predict_proba(X), Logistic().fit(X, y).predict_proba(X))


def test_separable_classes_without_a_penalty_are_reported():
    X, y = np.arange(9.0)[:, None], np.arange(9) // 3
    with pytest.warns(ConvergenceWarning, match="no minimum"):
        model = Logistic(0, multi_class="multinomial").fit(X, y)
    np.testing.assert_array_equal(model.predict(X), y)


@pytest.mark.parametrize("model", CONVEX[9::4])
def test_a_warm_start_at_the_optimum_ends_at_once(model):
    model = configured(model, tol=1e-10, warm_start=True)
    data = problem(model)
    first = model.fit(*data).coef_
    np.testing.assert_array_equal(model.set_params(tol=1e-6).fit(*data).coef_, first)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Logistic(groups=GROUPS, bounds=(0, 1)), "bounds cannot be combined"),
        (Logistic(multi_class="grouped", bounds=(0, 1)), "bounds cannot be combined"),
        (Logistic(concavity=3), "concavity shapes only"),
        (Logistic(penalty="l2"), "penalty must be one of"),
        (Logistic(penalty="mcp", l1_ratio=0), "l1_ratio=0 leaves out"),
        (Logistic(penalty="mcp", solver="accelerated"), "only for convex"),
        (Logistic(penalty="mcp", relaxation=1.5), "can cycle"),
        (Logistic(penalty="scad", groups=GROUPS, solver="plain"), "on groups"),
        (Logistic(groups=GROUPS, penalty_weights=UNEVEN), "for each group"),
        (Logistic(multi_class="auto"), "multi_class must be one of"),
        (Logistic(multi_class="multinomial", solver="plain"), "outputs are coupled"),
        (MultiTask(sampling="uniform"), "outputs are coupled"),
        (NonconvexCDRegressor(penalty="elasticnet"), "penalty must be one of"),
        (ParallelCDLasso(bounds=(-2, -1), positive=True), "contradicts"),
        (ParallelCDLasso(standardize=1), "standardize must be"),
        *[
            (ParallelCDLasso(bounds=bounds), "bounds")
            for bounds in (
                1,
                (0,),
                (1, 0),
                ("0", 1),
                (np.nan, 1),
                ([0, 0], 1),
                (np.inf,) * 2,
                "ab",
            )
        ],
    ],
)
def test_what_cannot_act_is_refused(model, reason):
    with pytest.raises(ValueError, match=reason):
        model.fit(*problem(model))


def test_dask_standardises_and_refuses_the_rest():
    array = pytest.importorskip("dask.array")
    model = Logistic(l1_ratio=0.5, standardize=True, tol=1e-10)
    data = problem(model)
    chunked = [array.from_array(a, chunks=(30, *a.shape[1:])) for a in data]
    np.testing.assert_allclose(clone(model).fit(*chunked).coef_, model.fit(*data).coef_, atol=1e-4)
    refused = {"groups": GROUPS, "bounds": BOX, "penalty": "mcp", "multi_class": "grouped"}
    for name, value in {**refused, "fit_intercept": False}.items():
        with pytest.raises(ValueError, match=f"On Dask.*{name.removeprefix('fit_')}"):
            configured(model, **{name: value}).fit(*chunked)
