"""What a frame's types mean: dates, objects, sparse columns and near constants."""

import io

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier

import cdlearn as cd
from cdlearn import linear_model
from cdlearn._input import gate

RNG, N = np.random.default_rng(0), 120
X = RNG.standard_normal((N, 3))
Y = X @ [1, -1, 0.5] + RNG.standard_normal(N)
CODES = RNG.choice([10, 30, 20], N)


def test_fractions_that_were_read_as_text_are_numbers():
    model = cd.DualCDRidge().fit(pd.DataFrame(X).astype(str), Y)
    assert_allclose(model.coef_, cd.DualCDRidge().fit(X, Y).coef_)


def test_dates_and_durations_need_a_unit():
    waits, model = CODES.astype("m8[D]").astype("m8[ms]"), cd.DualCDRidge()
    for frame in pd.DataFrame({"x": Y, "wait": waits}), pl.DataFrame({"x": Y, "wait": waits}):
        with pytest.raises(ValueError, match="'wait' of X holds dates or durations"):
            model.fit(frame, Y)
    for y in waits, list(waits), pd.Series(waits), pl.Series(waits), pa.array(waits):
        with pytest.raises(ValueError, match="y holds dates or durations"):
            model.fit(X, y)


CLASSIFIERS = [
    cd.ParallelCDLogisticRegression(),
    cd.DualCDSVM(),
    cd.TVClassifier(),
    linear_model.LogisticRegression(),
    cd.PathCV(cd.ParallelCDLogisticRegression(), values=3, cv=2),
]


@pytest.mark.parametrize("plain", [Y > 0, 1 * (Y > 0), 1.0 * (Y > 0)], ids=["bool", "int", "float"])
@pytest.mark.parametrize("model", CLASSIFIERS, ids=repr)
def test_labels_of_object_type_give_the_plain_fit(model, plain):
    labels = pd.Series(plain.tolist(), dtype=object)
    found, expected = clone(model).fit(X, labels), clone(model).fit(X, plain)
    assert_array_equal(found.coef_, expected.coef_)
    assert found.predict(X).dtype == plain.dtype
    assert found.score(X, labels) == expected.score(X, plain)


def test_a_csv_with_an_empty_row_gives_the_plain_fit():
    clean = pd.DataFrame({"x": X[:, 0], "flag": X[:, 1] > 0, "label": Y > 0})
    table = pd.read_csv(io.StringIO(clean.to_csv(index=False) + ",,\n")).dropna()
    assert table["label"].dtype == object
    found, expected = (cd.DualCDSVM().fit(t[["x", "flag"]], t["label"]) for t in (table, clean))
    assert_allclose(found.coef_, expected.coef_)


@pytest.mark.parametrize(
    "wrap",
    [pd.DataFrame, pl.DataFrame, tuple, lambda a: pd.Series(a, np.arange(N)[::-1], object)],
    ids=["pandas", "polars", "tuple", "other index"],
)
@pytest.mark.parametrize(
    "model",
    [cd.ParallelCDGLM(), CLASSIFIERS[0]],
    ids=repr,
)
def test_weights_and_offsets_go_by_position_in_any_column(model, wrap):
    y, plain = (
        Y > 0 if is_classifier(model) else Y,
        {"sample_weight": CODES, "offset": X[:, 0] ** 2},
    )
    given = {name: wrap(values) for name, values in plain.items()}
    found, expected = clone(model).fit(X, y, **given), clone(model).fit(X, y, **plain)
    assert_array_equal(found.coef_, expected.coef_)
    assert found.score(X, y, **given) == expected.score(X, y, **plain)


def with_sum_of_shares(dtype):
    shares = RNG.dirichlet(np.ones(9), N).astype(dtype)
    total = sum(shares.T)
    assert np.ptp(total) > 0
    return np.c_[X.astype(dtype), total]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("layout", [np.array, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize(
    "model",
    [
        cd.ParallelCDLogisticRegression(1e-4, standardize=True),
        cd.ParallelCDLogisticRegression(1e-4, standardize=True, fit_intercept=False),
        cd.ParallelCDGroupLasso(1e-4, standardize=True, groups=[0, 0, 1, 1]),
        cd.ParallelCDLasso(0),
        cd.NonconvexCDRegressor(1e-4, standardize=True),
        cd.DualCDRidge(0),
        cd.KaczmarzRegressor(),
        cd.TVRegression(0),
        cd.CompositeCDRegressor(0, loss="absolute_error"),
    ],
    ids=repr,
)
def test_a_column_that_varies_by_rounding_alone_is_constant(model, layout, dtype):
    given, y = with_sum_of_shares(dtype), Y > 0 if is_classifier(model) else Y
    model = clone(model).set_params(tol=1e-10)
    expected = clone(model).fit(np.c_[given[:, :3], np.ones(N)], y).coef_
    assert_allclose(model.fit(layout(given), y).coef_, expected, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "model",
    [cd.ParallelCDLogisticRegression(1e-4, standardize=True), cd.DualCDRidge(0), cd.DualCDSVM(100)],
    ids=repr,
)
def test_it_is_constant_on_dask_too(model, dtype):
    model = clone(model).set_params(tol=1e-10)
    expected = np.append(clone(model).fit(X, Y > 0).coef_, 0)
    model.fit(da.from_array(with_sum_of_shares(dtype), chunks=(25, -1)), Y > 0)
    assert_allclose(model.coef_.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("layout", [np.array, sparse.csr_matrix])
def test_one_huge_weight_makes_no_column_constant(layout):
    data = gate.read_training_data(
        cd.DualCDSVR(), layout(X), Y, np.append(1e40, np.ones(N - 1)), by_columns=True
    )
    assert data.columns.squared_norms.all()


def test_timestamps_a_millisecond_apart_are_not_constant():
    model = cd.ParallelCDLasso(0).fit(1.7e9 + 1e-3 * X[:, :1], X[:, 0])
    assert_allclose(model.coef_, 1e3, rtol=1e-3)


def test_a_frame_from_a_sparse_matrix_gives_its_fit():
    matrix = sparse.csr_matrix(X * (X > 0))
    model = cd.ParallelCDLasso(0.01).fit(pd.DataFrame.sparse.from_spmatrix(matrix), Y)
    assert_allclose(model.coef_, cd.ParallelCDLasso(0.01).fit(matrix, Y).coef_)


def test_gaps_of_nan_are_zeros_only_where_pandas_makes_them_so(monkeypatch):
    def frame_of(values):
        return pd.DataFrame(values).astype(pd.SparseDtype(float, np.nan))

    def as_in_pandas_3_0(matrix):
        return frame_of(np.where(matrix.toarray() == 0, np.nan, matrix.toarray()))

    monkeypatch.setattr(pd.DataFrame.sparse, "from_spmatrix", as_in_pandas_3_0)
    matrix, model = sparse.csr_matrix(X * (X > 0)), cd.ParallelCDLasso(0.01)
    assert_allclose(clone(model).fit(as_in_pandas_3_0(matrix), Y).coef_, model.fit(matrix, Y).coef_)
    for missing in np.where(X > 2, np.nan, X), np.where(X > 0, np.nan, X.round()):
        with pytest.raises(ValueError, match=r"contains NaN.*fillna\(0\)"):
            model.fit(frame_of(missing), Y)


@pytest.mark.parametrize("loss", ["squared_error", "absolute_error", "chebyshev", "quartic"])
def test_a_quantile_without_its_loss_is_refused(loss):
    with pytest.raises(ValueError, match=r"quantile=0.9 has no effect without loss='quantile'"):
        cd.CompositeCDRegressor(loss=loss, quantile=0.9).fit(X, Y)
