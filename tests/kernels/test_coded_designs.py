"""Categories that are read from their codes give the models of the one-hot matrix."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cdlearn._kernels.data.categories.codes import from_coded
from cdlearn._kernels.data.scans import Term
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint
from sklearn.base import clone

import cdlearn
from cdlearn import ParallelCDGLM
from cdlearn._data.coded import CodedMatrix
from cdlearn._data.dataset import Dataset
from tests.support.designs import one_hot

TIGHT = {"tol": 1e-11}


def make_frame(n_rows, levels, seed=0):
    """A frame of such factors, and the sum of their effects."""
    rng = np.random.default_rng(seed)
    codes = [rng.permutation(np.arange(n_rows) % size) for size in levels]
    effect = sum(rng.normal(0, 0.3, size)[c] for size, c in zip(levels, codes, strict=True))
    return pd.DataFrame({f"f{k}": pd.Categorical(c) for k, c in enumerate(codes)}), effect


RNG = np.random.default_rng(1)
FRAME, EFFECT = make_frame(400, (4, 7, 2, 12))
FRAME.insert(1, "year", RNG.integers(2000, 2020, 400) * 1.0)
FRAME.insert(3, "dose", np.maximum(RNG.standard_normal(400), 0))
EFFECT = EFFECT + 0.05 * (FRAME["year"].to_numpy() - 2010) + FRAME["dose"].to_numpy() / 2
ONE_HOT, WEIGHTS = one_hot(FRAME), RNG.integers(0, 4, 400) * 1.0
Y, COUNTS = EFFECT + RNG.standard_normal(400), RNG.poisson(np.exp(EFFECT))
SURVIVAL = np.c_[RNG.exponential(np.exp(-EFFECT)), RNG.random(400) < 0.7]
JUMPS = np.diff(np.eye(27)[:4], axis=0)
MODELS = {
    "lasso": (cdlearn.ParallelCDLasso(0.01), Y),
    "sweeps": (cdlearn.ParallelCDElasticNet(0.05, sampling="cyclic"), Y),
    "targets": (cdlearn.ParallelCDElasticNet(0.01), np.c_[Y, COUNTS]),
    "tasks": (cdlearn.ParallelCDMultiTaskLasso(0.01), np.c_[Y, COUNTS]),
    "poisson": (ParallelCDGLM(0.01, family="poisson"), COUNTS),
    "standardised": (ParallelCDGLM(0.01, family="poisson", standardize=True), COUNTS),
    "no_intercept": (ParallelCDGLM(0.01, family="poisson", fit_intercept=False), COUNTS),
    "groups": (ParallelCDGLM(0.01, family="poisson", groups=np.arange(27) // 3), COUNTS),
    "fused": (ParallelCDGLM(0.01, family="poisson", penalty_matrix=JUMPS), COUNTS),
    "monotone": (
        ParallelCDGLM(0.01, family="poisson", constraints=LinearConstraint(JUMPS, 0, np.inf)),
        COUNTS,
    ),
    "logistic": (cdlearn.ParallelCDLogisticRegression(0.01), Y > 0),
    "classes": (cdlearn.ParallelCDLogisticRegression(0.01), np.minimum(COUNTS, 3)),
    "classes_l2": (cdlearn.ParallelCDLogisticRegression(0.01, l1_ratio=0), np.minimum(COUNTS, 3)),
    "cox": (cdlearn.ParallelCDCox(0.01), SURVIVAL),
    "ridge": (cdlearn.DualCDRidge(), Y),
    "ridge_targets": (cdlearn.DualCDRidge(), np.outer(Y, np.arange(1, 10))),
    "svm": (cdlearn.DualCDSVM(0.1), Y > 0),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["equal", "weighted"])
def test_a_frame_reaches_the_objective_of_its_one_hot_matrix(name, weights):
    model, y = MODELS[name]
    found, expected = (
        clone(model).set_params(tol=1e-8).fit(X, y, sample_weight=weights) for X in (FRAME, ONE_HOT)
    )
    assert_allclose(found.objective_, expected.objective_, rtol=1e-7)
    method = "decision_function" if hasattr(model, "decision_function") else "predict"
    scores = getattr(found, method)(FRAME), getattr(expected, method)(ONE_HOT)
    assert_allclose(*scores, rtol=0.01, atol=0.01)


def test_kaczmarz_finds_the_least_norm_solution():
    y = ONE_HOT @ RNG.standard_normal(27)
    found = cdlearn.KaczmarzRegressor(fit_intercept=False, **TIGHT).fit(FRAME, y)
    assert_allclose(found.coef_, np.linalg.lstsq(ONE_HOT, y, rcond=1e-12)[0], atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_timestamp_beside_categories_loses_no_digits(family):
    model = ParallelCDGLM(0, family=family, drop_first=True, **TIGHT)
    late = FRAME.assign(year=FRAME["year"] + 1.7e12)
    assert_allclose(clone(model).fit(late, COUNTS).coef_, model.fit(FRAME, COUNTS).coef_, atol=1e-8)


def test_folds_share_the_codes_though_a_number_is_shifted():
    search = cdlearn.PathCV(MODELS["poisson"][0], values=[0.1, 0.01, 1e-4], cv=3, random_state=0)
    found, expected = (clone(search).fit(X, COUNTS).cv_results_ for X in (FRAME, ONE_HOT))
    assert_allclose(found["mean_test_score"], expected["mean_test_score"], rtol=1e-3)


@pytest.mark.parametrize("n_threads", [1, 3])
def test_kernels_read_codes_of_each_width_and_rows_with_no_level(n_threads):
    rng, n = np.random.default_rng(0), 40_001
    sizes = [3, None, 300, 0, 5, 2, None, 40, 7]
    types = ["i1", "f8", "i2", "i1", "i4", "u1", "f8", "i8", "i1"]
    columns = [
        rng.integers(-(kind != "u1"), 4 if size is None else size, n).astype(kind)
        for size, kind in zip(sizes, types, strict=True)
    ]
    blocks = [
        sparse.csr_matrix(column[:, None] if size is None else column[:, None] == np.arange(size))
        for column, size in zip(columns, sizes, strict=True)
    ]
    matrix, X = CodedMatrix.of(columns, sizes), sparse.hstack(blocks, "csc", float)
    assert np.shares_memory(matrix.codes[1], columns[2])
    design = Dataset(from_coded(matrix), False, None, False, n_threads).columns
    v, x = rng.integers(0, 3, n) * 1.0, rng.integers(-9, 9, X.shape[1]) * 1.0
    assert_array_equal(design.products(v), v @ X)
    assert_array_equal(design.combine(x), X @ x)
    assert_array_equal(matrix @ x, X @ x)
    chosen = rng.integers(0, X.shape[1], 900).astype(np.intp)
    for some in chosen, chosen[:9], np.array([3, 3], dtype=np.intp):
        expected = X[:, some].T @ X[:, some].multiply(v[:, None])
        assert_array_equal(design.take(some).weighted_gram(v), expected.toarray())
    assert design.source.copy is None
    assert_array_equal(design.position_sums(x, Term.VALUES), X @ x)


@pytest.mark.parametrize("code", [-2, 3])
def test_codes_outside_the_levels_are_refused(code):
    with pytest.raises(ValueError, match="outside that range"):
        CodedMatrix.of([np.array([0, code])], [3])


def test_a_sketch_of_many_factors_ends_at_the_optimum():
    frame, effect = make_frame(60_000, (2,) * 30)
    y, model = RNG.poisson(np.exp(effect / 3)), ParallelCDGLM(1e-3, family="poisson", l1_ratio=0)
    model.set_params(**TIGHT).fit(frame, y)
    gradient = (model.predict(frame) - y) @ one_hot(frame) / len(y) + 1e-3 * model.coef_
    assert_allclose(gradient, 0, atol=1e-6)


def traced_peak(model, X, y):
    tracemalloc.start()
    try:
        model.fit(X, y)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("settings", [{"l1_ratio": 0}, {}, {"alpha": 0, "drop_first": True}])
def test_a_tariff_needs_less_memory_than_its_one_hot_matrix(settings):
    frame, effect = make_frame(100_000, (6, 12, 20, 8, 15, 11, 2, 9, 22))
    y = RNG.poisson(np.exp(effect)) * 1.0
    model = ParallelCDGLM(1e-4, family="poisson").set_params(**settings)
    assert traced_peak(model, frame, y) < 12 * frame.size


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_very_many_levels_need_no_square_matrix(l1_ratio):
    frame, effect = make_frame(40_000, (20_000, 5))
    y = RNG.poisson(np.exp(effect))
    model = ParallelCDGLM(1e-4, family="poisson", l1_ratio=l1_ratio, tol=1e-10)
    assert traced_peak(model, frame, y) < 60e6
    residuals = (y - model.predict(frame)) / len(y)
    slopes = np.concatenate([np.bincount(frame[name].cat.codes, residuals) for name in frame])
    pull = np.sign(model.coef_) if l1_ratio else model.coef_
    is_free = model.coef_ != 0
    assert_allclose(slopes[is_free] / 1e-4, pull[is_free], atol=0.02)
    assert (np.abs(slopes[~is_free]) < 1.02 * 1e-4).all()
