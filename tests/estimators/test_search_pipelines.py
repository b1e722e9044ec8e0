"""PathCV over pipelines, drop-ins and parameter grids gives the scores of GridSearchCV."""

import pickle
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin, clone, is_classifier
from sklearn.compose import make_column_transformer
from sklearn.decomposition import KernelPCA
from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer, TfidfVectorizer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.metrics import get_scorer, make_scorer, mean_absolute_error
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import cdlearn as cd
from cdlearn import PathCV, kernel_ridge, linear_model, svm
from cdlearn._input.feature_names import NEEDS_INTERCHANGE

RNG = np.random.default_rng(0)
N = 90
X = RNG.standard_normal((N, 6)) * [1, 2, 3, 1, 1, 1] + 1
Y = X[:, 0] - X[:, 1] + RNG.standard_normal(N)
CLASSES = np.digitize(Y, np.quantile(Y, [1 / 3, 2 / 3]))
WEIGHTS = RNG.integers(1, 4, N).astype(float)
TEXTS = [" ".join(f"w{k}" for k in RNG.zipf(1.3, 25) % 150) for _ in range(N)]
TOPICS = np.array(["yes" if text.count("w2 ") > text.count("w3 ") else "no" for text in TEXTS])
FOLDS = KFold(3, shuffle=True, random_state=0)
ALPHAS = [0.01, 1.0, 0.1]
MSE = "neg_mean_squared_error"
LASSO = cd.ParallelCDLasso(tol=1e-12)

pytestmark = pytest.mark.filterwarnings("ignore:The best .* is the least regularised")


def ending(*steps):
    return Pipeline([*((f"step{k}", step) for k, step in enumerate(steps[:-1])), ("m", steps[-1])])


def agreeing_search(model, X, y, values=ALPHAS, grid=None, scoring=MSE, cv=FOLDS, atol=1e-5, **fit):
    search = PathCV(model, values=values, param_grid=grid, scoring=scoring, cv=cv).fit(X, y, **fit)
    found = search.cv_results_
    candidates = [{key: [value] for key, value in each.items()} for each in found["params"]]
    expected = GridSearchCV(model, candidates, scoring=scoring, cv=cv, error_score="raise")
    expected.fit(X, y, **fit)
    for key in (f"split{k}_test_score" for k in range(search.n_splits_)):
        np.testing.assert_allclose(found[key], expected.cv_results_[key], 2e-5, atol)
    assert search.best_score_ == pytest.approx(expected.best_score_, abs=atol)
    assert found["params"][search.best_index_] == search.best_params_
    if not is_classifier(model):
        np.testing.assert_allclose(search.predict(X), expected.predict(X), atol=10 * atol)
        assert search.score(X, y) == pytest.approx(expected.score(X, y), abs=10 * atol)
    return search


@pytest.mark.parametrize(
    "steps",
    [
        [TfidfVectorizer()],
        [TfidfVectorizer(min_df=2, max_df=0.7, sublinear_tf=True, ngram_range=(1, 2))],
        [TfidfVectorizer(max_features=25, norm="l1", smooth_idf=False)],
        [TfidfVectorizer(vocabulary=["w3", "w2", "never"], use_idf=False)],
        [CountVectorizer(binary=True, min_df=0.05), TfidfTransformer()],
        [FunctionTransformer(), TfidfVectorizer()],
    ],
    ids=range(6),
)
def test_texts_are_vectorised_as_by_a_fit_to_each_fold(steps):
    model = ending(*steps, cd.ParallelCDLogisticRegression(l1_ratio=0, tol=1e-12))
    search = agreeing_search(model, TEXTS, TOPICS, [0.1, 0.001], scoring="neg_log_loss")
    alone = clone(model).set_params(**search.best_params_).fit(TEXTS, TOPICS)
    saved = pickle.loads(pickle.dumps(search))
    np.testing.assert_allclose(saved.predict_proba(TEXTS), alone.predict_proba(TEXTS), atol=1e-6)
    assert search.classes_.tolist() == ["no", "yes"]


def test_a_vectorisers_parameters_can_be_searched():
    model = ending(TfidfVectorizer(), cd.DualCDSVM(tol=1e-10))
    grid = {"step0__ngram_range": [(1, 1), (1, 2)], "step0__max_df": [30, 1.0]}
    agreeing_search(model, pd.Series(TEXTS), TOPICS, [1, 10], grid, "roc_auc")


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_missing_values_are_imputed_in_each_fold(library):
    if library is pl and NEEDS_INTERCHANGE:
        pytest.skip("this scikit-learn cannot read polars 2")
    kinds = ["rare", *np.random.default_rng(0).choice(["a", "b"], N - 1)]
    frame = library.DataFrame({"x": np.where(X[:, 2] > 4, np.nan, X[:, 0]), "kind": kinds})
    encoder = OneHotEncoder(handle_unknown="ignore")
    columns = make_column_transformer((SimpleImputer(), ["x"]), (encoder, ["kind"]))
    # A Lasso could split its effect between the two common levels in many ways.
    model = cd.ParallelCDElasticNet(tol=1e-14)
    search = agreeing_search(ending(columns, "passthrough", model), frame, Y)
    assert search.feature_names_in_.tolist() == ["x", "kind"]
    assert not hasattr(pickle.loads(pickle.dumps(search)), "coef_names_")


@pytest.mark.parametrize(
    "steps", [[], [FunctionTransformer(lambda f: f.astype({"k": "category"}))]]
)
def test_a_level_that_the_training_rows_lack_counts_as_zero(steps):
    frame = pd.DataFrame({"x": X[:, 0], "k": [7, *RNG.choice([1, 2, 5], N - 1)]})
    frame = frame if steps else frame.astype({"k": "category"})
    model = ending(*steps, cd.ParallelCDElasticNet(tol=1e-12))
    lenient = agreeing_search(clone(model).set_params(m__handle_unknown="ignore"), frame, Y)
    strict = PathCV(model, values=ALPHAS, scoring=MSE, cv=FOLDS).fit(frame, Y)
    assert strict.best_score_ == lenient.best_score_
    assert strict.coef_names_.tolist() == ["x", "k_1", "k_2", "k_5", "k_7"]


def test_a_supervised_transformer_never_sees_the_held_out_rows():
    noise, y = RNG.standard_normal((N, 500)), RNG.standard_normal(N)
    model = ending(SelectKBest(f_regression, k=10), LASSO)
    assert agreeing_search(model, noise, y, scoring="r2").best_score_ < 0


@pytest.mark.parametrize("cv", [FOLDS, ShuffleSplit(12, train_size=40, random_state=0)])
def test_sparse_and_pairwise_inputs_are_split(cv):
    model = ending(StandardScaler(with_mean=False), LASSO)
    agreeing_search(model, sparse.coo_matrix(X), Y, cv=cv)
    agreeing_search(ending(KernelPCA(2, kernel="precomputed"), LASSO), X @ X.T, Y, [0.1], cv=cv)


FITS = Counter()


class Counted(TransformerMixin, BaseEstimator):
    def __init__(self, label, power=1):
        self.label, self.power = label, power

    def fit(self, X, y):
        FITS[self.label] += 1
        return self

    def transform(self, X):
        return X**self.power


def test_a_transformer_is_fitted_again_only_if_it_or_its_input_changes():
    FITS.clear()
    model = Pipeline([("z", Counted("z")), ("y", Counted("y")), ("m", cd.ParallelCDElasticNet())])
    grid = {"y__power": [2, 1], "m__l1_ratio": [0.5, 1]}
    search = PathCV(model, values=5, param_grid=grid, cv=3).fit(X, Y)
    assert dict(FITS) == {"z": 4, "y": 8}
    assert search.best_params_["y__power"] == search.best_estimator_["y"].power == 1


def test_a_grid_may_be_a_list_and_replace_a_transformer():
    scaler = StandardScaler()
    grid = [{"step0": ["passthrough", scaler], "m__l1_ratio": [0.2, 1]}, {"m__positive": [True]}]
    model = ending(SelectKBest(f_regression, k=1), cd.ParallelCDElasticNet(tol=1e-12))
    results = agreeing_search(model, X, Y, grid=grid).cv_results_
    assert results["param_m__alpha"].tolist() == 5 * ALPHAS
    assert results["param_m__positive"].mask.tolist() == 12 * [True] + 3 * [False]
    assert not hasattr(scaler, "mean_")


def test_a_kernels_gamma_is_chosen_with_alpha():
    search = agreeing_search(
        cd.DualCDRidge(kernel="rbf", tol=1e-12), X, Y, grid={"gamma": [1, 0.01]}
    )
    assert search.best_estimator_.gamma == 0.01


def test_arguments_reach_the_steps_that_they_name():
    model = ending(StandardScaler(), LASSO)
    agreeing_search(model, X, Y, step0__sample_weight=WEIGHTS**3, m__sample_weight=WEIGHTS)


def test_routed_metadata_reaches_those_that_request_it():
    with config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight="other")
        model = ending(scaler, clone(LASSO).set_fit_request(sample_weight=True))
        scorer = make_scorer(mean_absolute_error, greater_is_better=False)
        scorer.set_score_request(sample_weight=True)
        metadata = {"sample_weight": WEIGHTS, "other": WEIGHTS**3, "groups": np.arange(N) % 7}
        agreeing_search(model, X, Y, scoring=scorer, cv=GroupKFold(3), **metadata)


@pytest.mark.parametrize("scoring", [None, "neg_deviance", "neg_mean_poisson_deviance"])
def test_weights_and_offsets_act_as_they_do_with_no_transformer(scoring):
    model, counts = cd.ParallelCDGLM(family="poisson", tol=1e-12), RNG.poisson(np.exp(X[:, 0] / 2))
    extras = {"sample_weight": WEIGHTS, "offset": X[:, 3] / 5}
    piped, plain = (
        PathCV(each, values=8, scoring=scoring, cv=FOLDS).fit(X, counts, **extras)
        for each in (ending(FunctionTransformer(), model), model)
    )
    assert piped.best_score_ == pytest.approx(plain.best_score_)
    assert piped.score(X, counts, **extras) == pytest.approx(plain.score(X, counts, **extras))
    np.testing.assert_allclose(piped.predict(X, offset=0), plain.predict(X, 0))


def test_a_scoring_function_gets_the_whole_pipeline_and_the_raw_rows():
    def scoring(pipeline, texts, y):
        return (
            pipeline.decision_function(texts).std() + len(pipeline[0].vocabulary_) + len(texts[0])
        )

    model = ending(TfidfVectorizer(), cd.DualCDSVM(tol=1e-12))
    agreeing_search(model, TEXTS, TOPICS, [1, 2], scoring=scoring, atol=1e-4)


DROP_INS = [
    (linear_model.Lasso(tol=1e-8), Y, MSE),
    (linear_model.ElasticNet(tol=1e-8), Y, "r2"),
    (linear_model.MultiTaskLasso(tol=1e-8), np.c_[Y, X[:, 3]], MSE),
    (linear_model.Ridge(), Y, MSE),
    (linear_model.Ridge(positive=True, tol=1e-8), Y, MSE),
    (linear_model.LogisticRegression(tol=1e-8), CLASSES, "neg_log_loss"),
    (linear_model.LogisticRegression(C=1, tol=1e-8, class_weight={0: 3}), Y > 0, "neg_log_loss"),
    (svm.SVC(tol=1e-8), CLASSES, "accuracy"),
    (
        svm.SVC(tol=1e-8, kernel="linear", class_weight="balanced"),
        RNG.permutation(CLASSES),
        "f1_macro",
    ),
    (svm.SVC(tol=1e-8, probability=True), Y > 0, "neg_log_loss"),
    (svm.SVR(tol=1e-9), Y, MSE),
    (kernel_ridge.KernelRidge(kernel="rbf"), Y, MSE),
]


@pytest.mark.parametrize(("model", "y", "scoring"), DROP_INS, ids=[repr(e[0]) for e in DROP_INS])
def test_a_drop_in_is_tuned_in_its_own_units(model, y, scoring):
    search = agreeing_search(model, X, y, [1.0, 0.1], scoring=scoring, atol=1e-4)
    assert type(search.best_estimator_) is type(model)
    with config_context(enable_metadata_routing=True):
        weighed = clone(model).set_fit_request(sample_weight=True)
        weighed.set_score_request(sample_weight=True)
        if "MultiTask" not in repr(model):
            agreeing_search(
                weighed, X, y, [0.5], scoring=unweighted(scoring), sample_weight=WEIGHTS, atol=1e-4
            )


def unweighted(name):
    return get_scorer(name).set_score_request(sample_weight=False)


@pytest.mark.parametrize("given", [{"C": 1.0}, {}])
def test_a_drop_ins_automatic_grid_is_that_of_its_native_model(given):
    model = linear_model.LogisticRegression(l1_ratio=1, **given)
    search = PathCV(model, values=10, cv=3, scoring="neg_deviance").fit(X, Y > 0)
    native = PathCV(cd.ParallelCDLogisticRegression(l1_ratio=1), values=10, cv=3).fit(X, Y > 0)
    values = search.path_[0][:3] ** (-1 if given else 1) / N
    np.testing.assert_allclose(values, native.path_[0][:3])
    losses = -np.log(search.predict_proba(X)[np.arange(N), 1 * (Y > 0)])
    assert search.score(X, Y > 0) == pytest.approx(-2 * losses.mean())


SURVIVAL = np.rec.fromarrays([WEIGHTS > 1, np.exp(-Y / 3)], names=["event", "time"])


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (ending(StandardScaler(), LASSO), Y),
        (cd.ParallelCDLogisticRegression(tol=1e-12), CLASSES),
        (cd.ParallelCDGLM(family="huber", tol=1e-12), Y),
        (cd.ParallelCDCox(tol=1e-12), SURVIVAL),
        (cd.DualCDRidge(tol=1e-14), np.c_[Y, -Y]),
        (cd.DualCDSVM(tol=1e-12, multi_class="ovo"), CLASSES),
        (cd.ParallelCDLasso(tol=1e-12, prune=0), Y),
        (linear_model.LogisticRegression(C=1, tol=1e-8), Y > 0),
    ],
    ids=range(8),
)
def test_estimator_at_is_the_fit_at_that_value(model, y):
    search = pickle.loads(pickle.dumps(PathCV(model, values=ALPHAS, cv=FOLDS).fit(X, y)))
    [name] = search.best_params_
    for value in ALPHAS:
        found, fitted = search.estimator_at(value), clone(model).set_params(**{name: value})
        assert found.get_params()[name] == value
        method = "decision_function" if is_classifier(model) else "predict"
        method = "predict_survival_function" if y is SURVIVAL else method
        arguments = (X, [0.5, 1]) if y is SURVIVAL else (X,)
        expected = getattr(fitted.fit(X, y), method)(*arguments)
        np.testing.assert_allclose(getattr(found, method)(*arguments), expected, atol=1e-3)
        objective = getattr(fitted, "objective_", 0)
        assert getattr(found, "objective_", objective) == pytest.approx(objective)
    with pytest.raises(ValueError, match=r"nearest value is 0\.1\."):
        search.estimator_at(0.2)


@pytest.mark.parametrize(
    ("model", "extras"),
    [(LASSO, {}), (LASSO, {"relax": [0.5, 0.9, 1]}), (cd.DualCDRidge(kernel="rbf", tol=1e-12), {})],
)
def test_estimator_at_a_rule_is_the_choice_of_that_rule(model, extras):
    searches = {r: PathCV(model, values=12, rule=r, **extras).fit(X, Y) for r in ("best", "1se")}
    assert searches["best"].best_params_ != searches["1se"].best_params_
    for search in searches.values():
        for rule, chooser in searches.items():
            found = search.estimator_at(rule).predict(X)
            np.testing.assert_allclose(found, chooser.predict(X), atol=1e-4)


def test_a_saved_search_does_not_grow_with_the_rows():
    model = ending(StandardScaler(), cd.DualCDRidge())
    rows = np.tile(np.arange(N), 50)
    search = PathCV(model, values=np.geomspace(1, 1e3, 10), cv=2).fit(X[rows], Y[rows])
    assert len(pickle.dumps(search)) - len(pickle.dumps(search.best_estimator_)) < 8 * len(rows)


@pytest.mark.parametrize("cv", [3, 12])
@pytest.mark.parametrize("values", [20, np.geomspace(0.01, 10, 20)], ids=["automatic", "given"])
def test_max_features_ends_the_values_and_changes_no_score(values, cv):
    search = PathCV(LASSO, values=values, max_features=1, cv=cv).fit(X, Y)
    tried, coefs, _ = search.path_
    assert np.count_nonzero(coefs, axis=0).max() == np.count_nonzero(search.coef_) == 1
    step = np.sort(tried)[0] / np.sort(tried)[1]
    assert np.count_nonzero(clone(LASSO).set_params(alpha=step * tried.min()).fit(X, Y).coef_) > 1
    whole = PathCV(LASSO, values=tried, cv=cv).fit(X, Y)
    scores = [each.cv_results_["mean_test_score"] for each in (search, whole)]
    np.testing.assert_allclose(*scores, atol=1e-5)


def relaxed_by_hand(X, y, alpha, gamma, new):
    lasso = clone(LASSO).set_params(alpha=alpha).fit(X, y)
    support = np.flatnonzero(lasso.coef_)
    refit = np.linalg.lstsq(np.c_[X[:, support], np.ones(len(y))], y, rcond=None)[0]
    return gamma * lasso.predict(new) + (1 - gamma) * (new[:, support] @ refit[:-1] + refit[-1])


def squared_error(model, X, y):
    return -np.mean((model.predict(X) - y) ** 2)


@pytest.mark.parametrize(
    ("model", "scoring"),
    [
        *((LASSO, scoring) for scoring in (None, MSE, squared_error)),
        (ending(FunctionTransformer(), linear_model.Lasso(tol=1e-8)), None),
    ],
)
def test_relax_scores_the_blends_with_least_squares_on_the_support(model, scoring):
    search = PathCV(model, values=[0.3, 9, 1], relax=[0, 1, 0.4], cv=FOLDS, scoring=scoring)
    results, (train, test) = search.fit(X, Y).cv_results_, next(FOLDS.split(X))
    assert results["param_relax"].tolist() == 3 * [1, 0.4, 0]
    for params, score in zip(results["params"], results["split0_test_score"], strict=True):
        predicted = relaxed_by_hand(X[train], Y[train], *params.values(), X[test])
        assert score == pytest.approx(-np.mean((predicted - Y[test]) ** 2), rel=1e-5)
    alpha, gamma = search.best_params_.values()
    assert gamma < 1
    np.testing.assert_allclose(search.predict(X), relaxed_by_hand(X, Y, alpha, gamma, X), atol=1e-5)
    expected = relaxed_by_hand(X, Y, 1, gamma, X)
    np.testing.assert_allclose(search.estimator_at(1).predict(X), expected, atol=1e-5)


def test_a_blend_with_no_refit_is_never_chosen():
    wide = RNG.standard_normal((15, 40))
    search = PathCV(LASSO, values=[1, 1e-3], relax=[0, 1], cv=3).fit(wide, Y[:15])
    assert np.isnan(search.cv_results_["mean_test_score"]).tolist() == [False] * 3 + [True]
    assert np.isfinite(search.best_score_)


@pytest.mark.parametrize("model", [LASSO, linear_model.Lasso(tol=1e-8)])
def test_a_value_with_no_refit_on_all_rows_is_reported(model):
    # The fold's rows select nothing. All rows select too many features to refit.
    wide, y = (
        np.random.default_rng(0).standard_normal((8, 20)),
        np.array([0.0, 0, 0, 0, 5, 5, 5, 5]),
    )
    folds = [(np.arange(4), np.arange(4, 8))]
    model = clone(model).set_params(fit_intercept=False)
    search = PathCV(model, values=[1e-3], relax=[0], cv=folds)
    with pytest.warns(UserWarning, match="is not relaxed"):
        search.fit(wide, y)
    assert not hasattr(search, "path_")


@pytest.mark.parametrize(
    ("model", "options", "arguments", "message"),
    [
        (make_pipeline(StandardScaler()), {}, {}, "with an alpha or a C"),
        (linear_model.LassoCV(), {}, {}, "with an alpha or a C"),
        (linear_model.LogisticRegression(penalty=None), {}, {}, "has no effect"),
        (LASSO, {"param_grid": {"alpha": [1]}}, {}, "tunes alpha itself"),
        (LASSO, {"param_grid": {"alhpa": [1]}}, {}, "Invalid parameter"),
        (LASSO, {"param_grid": []}, {}, "empty"),
        (ending(LASSO), {"param_grid": {"m": [LASSO]}}, {}, "final step"),
        (cd.DualCDSVR(), {"param_grid": {"epsilon": [0, 1]}}, {}, "changes the model's own loss"),
        (ending(LASSO), {}, {"m__groups": WEIGHTS}, "takes only sample_weight"),
        (ending(LASSO), {}, {"m__sample_weight": WEIGHTS, "sample_weight": WEIGHTS}, "twice"),
    ],
)
def test_a_search_that_cannot_work_says_why(model, options, arguments, message):
    with pytest.raises(ValueError, match=message):
        PathCV(model, **options).fit(X, Y, **arguments)
