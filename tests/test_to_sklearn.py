"""`to_sklearn` gives an estimator that predicts the same without cdlearn, and in ONNX."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.feature_selection import SelectFromModel
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cdlearn import (
    DualCDRidge,
    DualCDRidgeCV,
    DualCDSVM,
    DualCDSVR,
    ParallelCDGLM,
    ParallelCDLasso,
    ParallelCDLassoCV,
    PathCV,
    linear_model,
    svm,
)
from cdlearn import ParallelCDLogisticRegression as Logistic
from cdlearn._input.feature_names import NEEDS_INTERCHANGE
from cdlearn.kernel_ridge import KernelRidge

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 4))
SCORES = X @ RNG.normal(size=(4, 3)) / 2 + RNG.normal(size=(90, 3)) / 2
TARGETS = {
    "positive": np.exp(SCORES[:, 0]),
    "share": 1 / (1 + np.exp(-SCORES[:, 0])),
    "several": SCORES,
    # As many as the features, so that a transposed `coef_` would raise no error.
    "shares": 1 / (1 + np.exp(-np.column_stack([SCORES, X[:, 0]]))),
    "two": np.where(SCORES[:, 0] > 0, "yes", "no"),
    "three": np.array(["ant", "bee", "cat"])[SCORES.argmax(axis=1)],
    "numbered": SCORES.argmax(axis=1),
    "labels": (SCORES > 0).astype(int),
    "two labels": (SCORES[:, :2] > 0).astype(int),
    "sparse labels": sparse.csr_matrix((SCORES > 0).astype(int)),
}
NAMED = pd.DataFrame(X, columns=list("abcd"))
POLICIES = pd.DataFrame(
    {
        "zone": pd.Categorical(RNG.choice([30, 10, 20], 90), categories=[30, 10, 20]),
        "age": X[:, 0],
        "fuel": RNG.choice(["petrol", "diesel"], 90),
        "log_exposure": X[:, 1] / 5,
    }
)
COUNTS = RNG.poisson(np.exp(X[:, 0] / 2 + X[:, 1] / 5 + (POLICIES["zone"] == 10)))
METHODS = ("predict", "decision_function", "predict_proba", "predict_log_proba")


def drop_ins():
    classes = [getattr(linear_model, name) for name in linear_model.__all__]
    classes += [getattr(svm, name) for name in svm.__all__ if name.startswith("Linear")]
    for model in (kind() for kind in classes if isinstance(kind, type)):
        model.set_params(**{"alpha": 0.01} if isinstance(vars(model).get("alpha"), float) else {})
        if is_classifier(model):
            yield from ((model, "two"), (model, "three"))
        else:
            yield model, "several" if "MultiTask" in type(model).__name__ else "positive"


LINEAR = [
    *drop_ins(),
    (ParallelCDLasso(0.01, fit_intercept=False), "several"),
    (ParallelCDLasso(0.01, prune=0.1), "positive"),
    *((linear_model.RidgeClassifier(), y) for y in ("labels", "sparse labels")),
    (ParallelCDLassoCV(), "positive"),
    (DualCDRidge(prune=0.1), "several"),
    (DualCDRidgeCV(), "several"),
    (ParallelCDGLM(0.01, family="negative_binomial"), "positive"),
    (ParallelCDGLM(0.01, family="tweedie"), "positive"),
    (ParallelCDGLM(0.01, family="poisson", offset_column=1), "positive"),
    (ParallelCDGLM(0.01, family="binomial"), "share"),
    *((ParallelCDGLM(0.01, family=k), "shares") for k in ("gamma", "binomial")),
    (Logistic(0.01, multi_class="multinomial"), "three"),
    *((Logistic(0.01, fit_intercept=False), y) for y in ("two", "three", "labels")),
    *((Logistic(0.01, prune=0.1), y) for y in ("two", "three", "sparse labels")),
    *((DualCDSVM(), y) for y in ("two", "three", "labels", "two labels", "sparse labels")),
    # skl2onnx gives the place of the class that wins most pairs, and not its name.
    (DualCDSVM(multi_class="ovo"), "numbered"),
    (svm.SVC(kernel="linear", break_ties=True), "numbered"),
    (PathCV(linear_model.LogisticRegression(), values=3, cv=2), "three"),
    (PathCV(make_pipeline(StandardScaler(), ParallelCDLasso()), values=3, cv=2), "positive"),
]
NOT_FOR_ONNX = [
    (ParallelCDGLM(0.01, family="binomial", link="probit", fit_intercept=False), "shares"),
    *((ParallelCDGLM(0.01, family="binomial", link=k), "share") for k in ("probit", "cloglog")),
    *((DualCDRidge(kernel=k), "several") for k in ("rbf", "poly", "laplacian")),
    *((DualCDSVM(kernel="rbf"), y) for y in ("two", "three", "sparse labels")),
    (DualCDSVM(kernel="rbf", multi_class="ovo", class_weight={"bee": 0}), "three"),
    (DualCDSVR(kernel="rbf", epsilon=1e3), "positive"),
    (svm.SVC(), "two"),
    (svm.SVC(break_ties=True), "three"),
    (svm.SVR(), "positive"),
    (KernelRidge(kernel="rbf"), "several"),
]


def dense(values):
    return values.toarray() if sparse.issparse(values) else values


def checked_export(model, rows, **arguments):
    """The exported model, once it has been saved and loaded and has predicted the same."""
    saved = pickle.dumps(model.to_sklearn(**arguments))
    assert b"cdlearn" not in saved
    exported = pickle.loads(saved)
    for name in filter(lambda name: hasattr(model, name), METHODS):
        # scikit-learn's OneVsRestClassifier has no predict_log_proba.
        if name != "predict_log_proba" or hasattr(exported, name):
            ours, theirs = getattr(model, name)(rows, **arguments), getattr(exported, name)(rows)
            assert (sparse.issparse(theirs), theirs.shape) == (sparse.issparse(ours), ours.shape)
            assert_same(dense(theirs), dense(ours), 1e-9)
    return exported


def assert_same(actual, expected, tol):
    if expected.dtype.kind == "f":
        assert_allclose(actual, expected, rtol=tol, atol=tol)
    else:
        assert_array_equal(actual, expected)


def assert_same_in_onnx(model, inputs, rows, options=None):
    """`inputs` are the arrays that ONNX takes for `rows`, by name."""
    onnxruntime, skl2onnx = map(pytest.importorskip, ("onnxruntime", "skl2onnx"))
    from skl2onnx.common.data_types import guess_data_type

    types = [(name, guess_data_type(array)[0][1]) for name, array in inputs.items()]
    exported, options = checked_export(model, rows), options or {}
    if hasattr(exported, "predict_proba"):
        options[id(exported)] = {"zipmap": False}
    graph = skl2onnx.convert_sklearn(exported, initial_types=types, options=options)
    outputs = onnxruntime.InferenceSession(graph.SerializeToString()).run(None, inputs)
    expected = dense(model.predict(rows))
    assert_same(outputs[0].reshape(expected.shape), expected, 1e-4)
    if hasattr(model, "predict_proba"):
        assert_same(outputs[1], model.predict_proba(rows), 1e-4)


def test_every_estimator_predicts_the_same(entry):
    rows, y = entry.problem()
    checked_export(entry.make(tol=1e-3).fit(rows, y), rows)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("model", "target"), LINEAR + NOT_FOR_ONNX, ids=str)
def test_feature_names_are_kept(model, target):
    exported = checked_export(clone(model).fit(NAMED, TARGETS[target]), NAMED)
    with pytest.raises(ValueError, match="feature names"):
        exported.predict(NAMED[list("dcba")])


@pytest.mark.parametrize(("model", "target"), LINEAR, ids=str)
def test_linear_models_convert_to_onnx(model, target):
    assert_same_in_onnx(clone(model).fit(X, TARGETS[target]), {"X": X.astype(np.float32)}, X)


def test_a_tuned_text_classifier_converts_to_onnx():
    words = np.array([f"word{k}" for k in range(30)])
    topics = np.arange(90) % 3
    texts = [" ".join(RNG.choice(words[5 * k : 5 * k + 20], 12)) for k in topics]
    search = PathCV(make_pipeline(TfidfVectorizer(), Logistic()), values=8, cv=3)
    search.fit(texts, np.array(["art", "law", "sport"])[topics])
    assert len(set(search.predict(texts))) == 3
    # The default locale, en_US.UTF-8, is missing from a bare machine.
    options = {TfidfVectorizer: {"locale": "C"}}
    assert_same_in_onnx(search, {"text": np.array(texts)[:, None]}, texts, options)


def test_a_poisson_model_of_a_frame_converts_to_onnx():
    model = ParallelCDGLM(0, family="poisson", offset_column="log_exposure", drop_first=True)
    types = {"zone": np.int64, "age": np.float32, "fuel": str, "log_exposure": np.float32}
    inputs = {name: POLICIES[[name]].to_numpy().astype(kind) for name, kind in types.items()}
    assert_same_in_onnx(model.fit(POLICIES, COUNTS), inputs, POLICIES)


@pytest.mark.parametrize("drop_first", [False, True])
def test_an_unknown_level_is_treated_as_the_model_treats_it(drop_first):
    frame = POLICIES.assign(is_old=X[:, 2] > 0)
    new = frame.assign(fuel="hydrogen")
    model = Logistic(0.001, drop_first=drop_first).fit(frame, TARGETS["three"])
    with pytest.raises(ValueError, match="hydrogen"):
        checked_export(model, frame).predict(new)
    checked_export(model.set_params(handle_unknown="ignore"), new)


@pytest.mark.skipif(NEEDS_INTERCHANGE, reason="this scikit-learn cannot read polars 2")
def test_a_polars_frame_is_encoded_too():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"fuel": list(POLICIES["fuel"]), "age": X[:, 0]})
    checked_export(ParallelCDLasso(0.001).fit(frame, COUNTS), frame)


@pytest.mark.parametrize(
    "rows", [X, sparse.csr_matrix(X), POLICIES], ids=["dense", "sparse", "frame"]
)
def test_large_pruned_models_stay_sparse(rows, monkeypatch):
    monkeypatch.setattr("cdlearn._base.sklearn_models.MOST_DENSE", 0)
    for model, target in (DualCDRidge(prune=0.1), "several"), (DualCDSVM(prune=0.1), "three"):
        exported = checked_export(model.fit(rows, TARGETS[target]), rows)
        assert sparse.issparse((exported[-1] if rows is POLICIES else exported).coef_)


def test_a_kernel_may_be_precomputed_or_on_sparse_rows_but_not_a_function():
    y, gram, rows = TARGETS["three"], rbf_kernel(X), sparse.csr_matrix(X)
    checked_export(DualCDSVM(kernel="precomputed", multi_class="ovo").fit(gram, y), gram[:9])
    checked_export(DualCDSVM(kernel="rbf").fit(rows, y), rows)
    with pytest.raises(ValueError, match="precomputed"):
        DualCDSVM(kernel=rbf_kernel).fit(X, y).to_sklearn()


@pytest.mark.parametrize("search", [False, True])
def test_an_offset_must_be_given(search):
    model = ParallelCDGLM(0.01, family="poisson")
    model = PathCV(model, values=3, cv=2) if search else model
    model.fit(X, COUNTS, offset=X[:, 1])
    with pytest.raises(ValueError, match=r"offset=0.*offset_column"):
        model.to_sklearn()
    checked_export(model, X, offset=0.5)


def test_the_export_shares_no_array_with_the_model():
    model = ParallelCDLasso(0.01).fit(X, SCORES)
    exported = model.to_sklearn()
    assert not np.shares_memory(exported.coef_, model.coef_)
    assert not np.shares_memory(exported.intercept_, model.intercept_)


@pytest.mark.parametrize("model", [ParallelCDLasso(), PathCV(ParallelCDLasso()), svm.SVC()])
def test_an_unfitted_model_is_refused(model):
    with pytest.raises(NotFittedError):
        model.to_sklearn()


def test_what_cannot_be_exported_says_why():
    selecting = make_pipeline(SelectFromModel(ParallelCDLasso(0.01)), DualCDRidge())
    with pytest.raises(ValueError, match="'selectfrommodel' holds a ParallelCDLasso"):
        PathCV(selecting, values=[1.0], cv=2).fit(X, COUNTS).to_sklearn()
    with pytest.raises(ValueError, match="break_ties=True"):
        svm.SVC().fit(X, TARGETS["three"]).to_sklearn()
    with pytest.raises(ValueError, match="probability=False"):
        svm.SVC(probability=True).fit(X, TARGETS["two"]).to_sklearn()
    with pytest.raises(ValueError, match="has no offset"):
        ParallelCDLasso().fit(X, COUNTS).to_sklearn(offset=0)
