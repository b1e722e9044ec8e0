"""Whatever holds the numbers, the model is that of the plain array."""

import tempfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse
from sklearn.base import clone

import cdlearn
from cdlearn._input import gate

RNG = np.random.default_rng(0)
# Small whole numbers, which every type holds exactly.
X = RNG.integers(0, 5, (30, 6)).astype(float)
Y = X[:, :3] @ [1, 2, 3] + RNG.integers(0, 3, 30)
WEIGHTS = RNG.integers(1, 4, 30).astype(float)


class ArrayLike:
    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.values, dtype)


def in_pandas(values):
    return pd.Series(values) if values.ndim == 1 else pd.DataFrame(values)


def by_name(values):
    return {f"x{j}": column for j, column in enumerate(values.T)}


def unaligned(values):
    raw = b"\0" + values.astype(float).tobytes()
    return np.frombuffer(raw, offset=1).reshape(values.shape)


def memory_map(values):
    with tempfile.TemporaryFile() as file:
        mapped = np.memmap(file, ">f4", "w+", shape=values.shape)
    mapped[:] = values
    return mapped


def mixed_columns(values):
    if values.ndim == 1:
        return pd.Series(values, dtype="category")
    kinds = [pd.SparseDtype(int, 0), pd.SparseDtype(float, 2), "Sparse[float]", "Int8", ">f8", "O"]
    return pd.DataFrame(values).astype(dict(zip(range(values.shape[1]), kinds, strict=False)))


CONTAINERS = {
    **{t: lambda a, t=t: a.astype(t) for t in (">f8", ">f4", ">i2", "float16", "longdouble")},
    **{f"pandas {t}": lambda a, t=t: in_pandas(a.astype(t)) for t in (">f8", ">f4", ">i8")},
    **{
        f"pandas {t}": lambda a, t=t: in_pandas(a).astype(t)
        for t in ("Int64", "Float32", "double[pyarrow]", "Sparse[int]", "Sparse[float]")
    },
    "pandas mixed": mixed_columns,
    "polars": lambda a: pl.Series(a) if a.ndim == 1 else pl.DataFrame(by_name(a)),
    "pyarrow": lambda a: pa.chunked_array([a[:2], a[2:]]) if a.ndim == 1 else pa.table(by_name(a)),
    "xarray": xr.DataArray,
    "xarray >f8": lambda a: xr.DataArray(a.astype(">f8")),
    "matrix": lambda a: a if a.ndim == 1 else a.view(np.matrix),
    "memmap": memory_map,
    "unaligned": unaligned,
    "reversed": lambda a: a[::-1].copy()[::-1],
    "nothing masked": np.ma.masked_array,
    "tuples": lambda a: tuple(a.tolist()),
    "array-like": lambda a: ArrayLike(a.astype(">f8")),
}
every_container = pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=CONTAINERS)
PLAIN_FITS = {}


@every_container
@pytest.mark.not_survival
def test_every_container_gives_the_model_of_the_plain_array(entry, wrap):
    y = entry.target(Y)
    # Without an intercept, y reaches the kernels with no arithmetic to copy it.
    for fit_intercept, weights in (True, WEIGHTS), (False, None):
        model = entry.make(fit_intercept=fit_intercept)
        if (key := (entry.name, fit_intercept)) not in PLAIN_FITS:
            PLAIN_FITS[key] = clone(model).fit(X, y, weights)
        expected = PLAIN_FITS[key]
        model.fit(wrap(X), wrap(y), None if weights is None else wrap(weights))
        entry.assert_same_model(model, expected)
        np.testing.assert_allclose(model.predict(wrap(X)), expected.predict(X), atol=1e-3)


@every_container
@pytest.mark.parametrize("kind", ["lasso", "regressor", "classifier"])
def test_every_container_can_be_cross_validated(kind, wrap):
    common = {"cv": 2, "scoring": "neg_mean_squared_error", "values": [0.01, 0.1]}
    search = {
        "lasso": cdlearn.ParallelCDLassoCV(alphas=3, cv=2, tol=1e-10),
        "regressor": cdlearn.PathCV(cdlearn.ParallelCDGroupLasso(tol=1e-10), **common),
        "classifier": cdlearn.PathCV(cdlearn.ParallelCDLogisticRegression(tol=1e-10), **common),
    }[kind]
    y = 1 * (Y > 12) if kind == "classifier" else Y
    expected = clone(search).fit(X, y, WEIGHTS)
    search.fit(wrap(X), wrap(y), wrap(WEIGHTS))
    np.testing.assert_allclose(search.coef_, expected.coef_, atol=1e-4)


@every_container
def test_every_container_can_hold_several_targets(wrap):
    coefs = np.arange(12.0).reshape(2, 6) % 3
    model = cdlearn.KaczmarzRegressor(tol=1e-12).fit(X, wrap(X @ coefs.T))
    np.testing.assert_allclose(model.coef_, coefs, atol=1e-8)


CHAIN = np.eye(6, k=1) + np.eye(6, k=-1)
ARRAY_PARAMETERS = [
    (cdlearn.ParallelCDLasso(), "penalty_weights", np.arange(6.0)),
    (cdlearn.ParallelCDLasso(solver="plain"), "sampling", np.arange(1.0, 7)),
    (cdlearn.ParallelCDGroupLasso(), "groups", np.arange(6.0) // 2),
    (cdlearn.TVRegression(), "mask", np.array([[1.0, 1, 0, 1], [1, 0, 1, 1]])),
    (cdlearn.TVRegression(), "graph", 2 * CHAIN),
    (cdlearn.ParallelCDLassoCV(cv=2), "alphas", np.arange(1.0, 4)),
    (cdlearn.PathCV(cdlearn.DualCDRidge(), cv=2), "values", np.arange(1.0, 4)),
]
every_array_parameter = pytest.mark.parametrize(
    ("model", "name", "values"), ARRAY_PARAMETERS, ids=[case[1] for case in ARRAY_PARAMETERS]
)


@every_array_parameter
def test_every_container_can_hold_a_parameter(model, name, values):
    expected = clone(model).set_params(**{name: values}).fit(X, Y).coef_
    for container, wrap in CONTAINERS.items():
        coef = clone(model).set_params(**{name: wrap(values)}).fit(X, Y).coef_
        np.testing.assert_array_equal(coef, expected, container)


def masked(values):
    values = np.ma.masked_array(values, copy=True)
    values[1] = np.ma.masked
    return values


@every_array_parameter
def test_a_masked_parameter_is_refused(model, name, values):
    with pytest.raises(ValueError, match=f"{name} has masked"):
        clone(model).set_params(**{name: masked(values)}).fit(X, Y)


@pytest.mark.parametrize("wrap", [masked, lambda a: list(masked(a))], ids=["array", "list"])
@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
def test_masked_data_is_refused(entry, name, wrap):
    data = {"X": X, "y": entry.target(Y), "sample_weight": WEIGHTS}
    model = entry.make(tol=0.1).fit(**data)
    for method in model.fit, model.score:
        with pytest.raises(ValueError, match=f"{name} has masked"):
            method(**{**data, name: wrap(data[name])})


def test_words_in_x_are_refused_with_the_cure():
    with pytest.raises(ValueError, match=r"'red'.*data frame.*OneHotEncoder"):
        cdlearn.ParallelCDLasso().fit([["red"], ["blue"]], [0, 1])


GAPS = [1, None, 0] * 10
WORDS = ["a", None, "b"] * 10
MISSING = {
    "Int64": pd.Series(GAPS, dtype="Int64"),
    "boolean": pd.Series(GAPS, dtype="boolean"),
    "object": pd.Series([1, pd.NA, 0] * 10, dtype=object),
    "category": pd.Series(GAPS, dtype="category"),
    "sparse": pd.Series(GAPS, dtype="Sparse[float]"),
    "durations": pd.to_timedelta(pd.Series(GAPS)),
    "dates": np.array(GAPS, dtype="datetime64[D]"),
    "polars": pl.Series(GAPS),
    "pyarrow": pa.array(GAPS),
    "list": GAPS,
}


@pytest.mark.parametrize("column", MISSING.values(), ids=MISSING)
@pytest.mark.not_survival
def test_a_missing_value_is_refused(entry, column):
    y, frame = entry.target(Y), pd.DataFrame({"x": column})
    for arguments in (X, column), (X, y, column), (frame, y):
        with pytest.raises(ValueError, match=r"NaN|NaT|missing|real numbers|categories"):
            entry.make().fit(*arguments)
    with pytest.raises(ValueError, match=r"NaN|dates or durations"):
        cdlearn.DualCDRidge().fit(pd.DataFrame({"x": Y}), Y).predict(frame)


@pytest.mark.classifiers
@pytest.mark.parametrize(
    "labels",
    [WORDS, ["a", np.nan, "b"] * 10, pd.Series(WORDS, dtype="string"), pl.Series(WORDS)],
    ids=["None", "NaN", "pandas", "polars"],
)
def test_a_missing_word_is_no_class(entry, labels):
    with pytest.raises(ValueError, match=r"NaN|missing"):
        entry.make().fit(X, labels)


def test_a_frame_with_sparse_columns_stays_sparse_and_keeps_its_names():
    table = pd.DataFrame({"size": Y, "kind": list("abc") * 10})
    frame = pd.get_dummies(table, sparse=True)
    model = cdlearn.DualCDRidge().fit(frame, Y)
    assert model.feature_names_in_.tolist() == ["size", "kind_a", "kind_b", "kind_c"]
    matrix = gate.read_test_data(model, frame)
    assert sparse.issparse(matrix)
    np.testing.assert_array_equal(matrix.toarray(), pd.get_dummies(table).astype(float))


@pytest.mark.parametrize("name", ["values", "indices", "both"])
def test_a_sparse_matrix_may_have_a_foreign_byte_order(entry, name):
    matrix, y = sparse.csr_array(X), entry.target(Y)
    if name != "indices":
        matrix.data = matrix.data.astype(">f8")
    if name != "values":
        matrix.indices, matrix.indptr = matrix.indices.astype(">i4"), matrix.indptr.astype(">i4")
    entry.assert_same_model(entry.make().fit(matrix, y), entry.make().fit(X, y))


def test_a_conversion_that_goes_wrong_does_not_reach_the_kernels(monkeypatch):
    monkeypatch.setattr(gate, "as_floats", lambda values, *_: values)
    with pytest.raises(TypeError, match="cannot read"):
        cdlearn.ParallelCDLasso().fit(X.astype(np.dtype(float).newbyteorder()), Y)
