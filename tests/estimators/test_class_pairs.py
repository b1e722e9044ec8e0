"""DualCDSVM with several classes: one against the rest on a kernel, and one against another."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.multiclass import OneVsRestClassifier
from sklearn.svm import SVC

from cdlearn import DualCDSVM

NAMES = np.array(["ash", "elm", "fir", "oak"])
either_kernel = pytest.mark.parametrize("kernel", ["linear", "rbf"])


def problem(n=120):
    rng = np.random.default_rng(0)
    X = np.maximum(rng.standard_normal((n, 5)), 0)
    return X, NAMES[(X[:, :4] + [0.5, 0, 0, 0] + 0.3 * rng.standard_normal((n, 4))).argmax(axis=1)]


def pairwise(**params):
    return DualCDSVM(**{"multi_class": "ovo", "tol": 1e-10, **params})


@either_kernel
@pytest.mark.parametrize("container", [np.array, np.asfortranarray, sparse.csr_matrix])
@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_pairs_are_those_of_libsvm(kernel, container, class_weight):
    X, y = problem()
    model = pairwise(kernel=kernel, class_weight=class_weight).fit(container(X), y)
    svc = SVC(kernel=kernel, class_weight=class_weight, tol=1e-9).fit(X, y)
    assert_allclose(model.decision_function(X), svc.decision_function(X), atol=1e-3)
    assert_array_equal(model.predict(X), svc.set_params(break_ties=True).predict(X))
    assert_allclose(model.intercept_, -svc.intercept_, atol=1e-3)
    assert model.dual_coef_.shape == (6, len(y))
    if kernel == "linear":
        assert_allclose(model.coef_, -svc.coef_, atol=1e-3)
        assert_allclose(model.dual_coef_ @ X, model.coef_, atol=1e-8)


def test_one_against_the_rest_on_a_kernel_is_libsvms():
    X, y = problem()
    model = DualCDSVM(kernel="rbf", tol=1e-10).fit(X, y)
    expected = OneVsRestClassifier(SVC(tol=1e-9)).fit(X, y).decision_function(X)
    assert_allclose(model.decision_function(X), expected, atol=1e-3)


@either_kernel
def test_two_classes_have_the_one_usual_model(kernel):
    X, y = problem()
    models = [pairwise(kernel=kernel, multi_class=m).fit(X, y == "ash") for m in ("ovo", "ovr")]
    assert_array_equal(*(model.decision_function(X) for model in models))


@either_kernel
@pytest.mark.parametrize("multi_class", ["ovo", "ovr"])
def test_classes_of_no_weight_are_as_if_absent(kernel, multi_class):
    X, y = problem()
    model, new = pairwise(kernel=kernel, multi_class=multi_class), np.vstack([X, 3 * X - 1])
    for absent in ["elm"], ["ash", "oak"]:
        is_kept = ~np.isin(y, absent)
        expected = clone(model).fit(X[is_kept], y[is_kept]).predict(new)
        assert_array_equal(model.fit(X, y, is_kept).predict(new), expected)
    assert set(model.fit(X, y, y == "fir").predict(X)) == {"fir"}


@either_kernel
def test_pairs_start_warm_and_take_the_samples_own_sampling(kernel):
    X, y = problem()
    chances = np.arange(1.0, len(y) + 1)
    model = pairwise(kernel=kernel, solver="plain", sampling=chances, tol=1e-5, warm_start=True)
    expected = pairwise(kernel=kernel).fit(X, y).objective_
    assert model.fit(X, y).objective_ == pytest.approx(expected, rel=1e-5)
    assert_allclose(model.sampling_, chances / chances.sum())
    cold = model.n_iter_
    assert model.set_params(tol=1e-4).fit(X, y).n_iter_ < cold / 3


def test_pairs_can_be_pruned():
    X, y = problem()
    whole, pruned = pairwise().fit(X, y), pairwise(prune=0.5, warm_start=True).fit(X, y).fit(X, y)
    assert_allclose(pruned.coef_.toarray(), whole.coef_ * (abs(whole.coef_) > 0.5), atol=1e-3)
    assert not hasattr(pruned, "dual_coef_")


def test_threads_do_not_change_the_pairs():
    X, y = problem(600)
    one, two = (pairwise(kernel="rbf", tol=1e-4, n_jobs=n).fit(X, y) for n in (1, 2))
    assert two.n_threads_ == 2
    assert_array_equal(one.dual_coef_.toarray(), two.dual_coef_.toarray())


def test_one_bar_spans_the_pairs(capsys):
    pairwise(kernel="rbf", verbose=1).fit(*problem())
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert "100%" in last
    assert "6 of 6 models done" in last


@either_kernel
def test_pairs_predict_on_dask_but_do_not_fit_there(kernel):
    array = pytest.importorskip("dask.array")
    X, y = problem()
    chunked, model = array.from_array(X, chunks=(50, -1)), pairwise(kernel=kernel).fit(X, y)
    assert_array_equal(model.predict(chunked).compute(scheduler="synchronous"), model.predict(X))
    with pytest.raises(ValueError, match=r"X\.compute"):
        model.fit(chunked, y)


def test_what_has_no_pairs_is_refused():
    X, y = problem()
    with pytest.raises(ValueError, match="label matrix"):
        pairwise().fit(X, y[:, None] == NAMES)
    with pytest.raises(ValueError, match="multi_class must be"):
        pairwise(multi_class="crammer_singer").fit(X, y)
