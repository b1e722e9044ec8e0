"""Bad data and bad parameters get a ValueError that names the cause."""

import numpy as np
import pytest
import sklearn
from scipy import sparse

from tests.support.registry import REGISTRY
from tests.support.storages import LAYOUTS

BAD_COMMON_PARAMETERS = {
    "solver": ["newton", None, ["auto"]],
    "sampling": ["random", None, 3, {}, np.array(1.0), np.ones(5), np.ones((6, 2))],
    "batch_size": [0, -1, 1.5, 2.0, True, None, "all"],
    "step_rule": ["S1", None, 1],
    "relaxation": [0, 2, -1, np.nan, None, True, "1"],
    "monotone": ["yes", None, 1],
    "tol": [-1e-3, np.nan, np.inf, None, "1e-4", 10**400],
    "max_iter": [0, -1, 10.0, None],
    "fit_intercept": ["no", None],
    "warm_start": ["no", None],
    "verbose": [-1, "loud", None],
    "n_jobs": [0, 1.5, "2", True],
    "random_state": [-1, 2**32, "seed", 0.5, np.random.default_rng(0)],
    "solver_options": [{"no_such_key": 1}, [], "fast"],
}


@pytest.mark.parametrize("name", BAD_COMMON_PARAMETERS)
def test_a_bad_common_parameter_is_named(entry, name):
    for value in BAD_COMMON_PARAMETERS[name]:
        with pytest.raises(ValueError, match=name):
            entry.make(**{name: value}).fit(*entry.problem())


@pytest.mark.parametrize(
    ("estimator", "name", "value"),
    [
        pytest.param(entry, name, value, id=f"{entry.name}-{name}")
        for entry in REGISTRY
        for name, value in entry.bad_params
    ],
)
def test_a_bad_parameter_of_the_model_is_named(estimator, name, value):
    with pytest.raises(ValueError, match=name):
        estimator.make(**{name: value}).fit(*estimator.problem())


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, 1e-320])
def test_every_coordinate_needs_a_chance_to_be_drawn(entry, value):
    X, y = entry.problem()
    sampling = np.r_[value, np.full(entry.n_coordinates(X) - 1, 1e10)]
    with pytest.raises(ValueError, match="sampling"):
        entry.make(sampling=sampling).fit(X, y)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "inf"), (-np.inf, "inf")])
@pytest.mark.parametrize("row", [0, 17])
def test_values_that_are_not_finite_are_refused(entry, layout, value, word, row):
    X, y = entry.problem()
    model = entry.make(tol=0.1).fit(X, y)
    X[row, 2] = value
    for weights in (None, np.arange(len(y)) != row):
        with pytest.raises(ValueError, match=f"X contains {word}"):
            entry.make().fit(layout(X), y, weights)
    with pytest.raises(ValueError, match=f"X contains {word}"):
        model.predict(layout(X))
    with sklearn.config_context(assume_finite=True), pytest.raises(ValueError, match=word):
        entry.make().fit(layout(X), y)


BAD_DATA = {
    "X_1d": ("2.?D", lambda X, y: (X[:, 0], y)),
    "X_3d": ("dim", lambda X, y: (X[:, :, None], y)),
    "X_no_rows": ("0 sample", lambda X, y: (X[:0], y[:0])),
    "X_no_columns": ("0 feature", lambda X, y: (X[:, :0], y)),
    "X_sparse_no_columns": ("one feature", lambda X, y: (sparse.csr_matrix(X[:, :0]), y)),
    "X_complex": ("[Cc]omplex", lambda X, y: (X + 1j, y)),
    "X_sparse_complex": ("[Cc]omplex", lambda X, y: (sparse.csc_matrix(X + 1j), y)),
    "X_text": ("string", lambda X, y: (np.full(X.shape, "a"), y)),
    "X_masked": ("masked", lambda X, y: (np.ma.masked_greater(X, 2), y)),
    "y_missing": ("requires y", lambda X, y: (X, None)),
    "y_short": ("inconsistent", lambda X, y: (X, y[1:])),
    "y_nan": ("NaN", lambda X, y: (X, np.r_[np.full(y[:1].shape, np.nan), y[1:]])),
    "y_infinite": ("inf", lambda X, y: (X, np.r_[np.full(y[:1].shape, np.inf), y[1:]])),
    "y_3d": ("dim|shape", lambda X, y: (X, y[:, None, None])),
    "weights_short": ("sample_weight", lambda X, y: (X, y, np.ones(39))),
    "weights_2d": ("sample_weight", lambda X, y: (X, y, np.ones((40, 2)))),
    "weights_negative": ("sample_weight.*negative", lambda X, y: (X, y, np.arange(40) - 1)),
    "weights_nan": ("sample_weight.*NaN", lambda X, y: (X, y, np.full(40, np.nan))),
    "weights_zero": ("sample_weight.*zero", lambda X, y: (X, y, np.zeros(40))),
    "weights_text": ("sample_weight", lambda X, y: (X, y, "balanced")),
}


@pytest.mark.parametrize("fault", BAD_DATA)
def test_bad_data_is_refused_with_its_cause(entry, fault):
    cause, spoil = BAD_DATA[fault]
    with pytest.raises(ValueError, match=cause):
        entry.make().fit(*spoil(*entry.problem()))


@pytest.mark.classifiers
def test_some_class_must_have_weight(entry):
    X, y = entry.problem()
    with pytest.raises(ValueError, match="No class has any weight"):
        entry.make(class_weight={1: 0}).fit(X, y, sample_weight=y)


def put(name, place, value):
    return lambda X: getattr(X, name).__setitem__(place, value)


def swap(name, change):
    return lambda X: setattr(X, name, change(getattr(X, name)))


def set_first(name, value):
    return lambda X: getattr(X, name)[0].__setitem__(0, value)


COMPRESSED_FAULTS = {
    "index_too_large": put("indices", 7, 40),
    "last_index_huge": put("indices", -1, 2**31 - 1),
    "index_negative": put("indices", 0, -1),
    "index_beyond_int32": swap("indices", lambda a: a.astype(np.int64) + 2**32),
    "indices_float": swap("indices", lambda a: a + 0.5),
    "indices_short": swap("indices", lambda a: a[:-1]),
    "indptr_falls": put("indptr", 2, 0),
    "indptr_negative": put("indptr", 0, -1),
    "indptr_beyond_data": put("indptr", -1, 10**6),
    "indptr_short": swap("indptr", lambda a: a[:-1]),
    "data_short": swap("data", lambda a: a[:-1]),
}
CORRUPTIONS = {
    f"{kind}-{name}": fault
    for kind in ("csr", "csc", "bsr")
    for name, fault in COMPRESSED_FAULTS.items()
} | {
    "bsr-data_flat": swap("data", np.ravel),
    "bsr-blocks_misfit": swap("data", lambda a: np.ones((len(a), 1, 4))),
    "coo-row_too_large": put("row", 0, 40),
    "coo-column_negative": put("col", 0, -1),
    "coo-data_short": swap("data", lambda a: a[:-1]),
    "lil-index_too_large": set_first("rows", 10**6),
    "lil-index_negative": set_first("rows", -1),
    "lil-row_too_long": lambda X: X.data[0].append(1.0),
    "lil-rows_missing": lambda X: (
        swap("rows", lambda a: a[:5])(X),
        swap("data", lambda a: a[:5])(X),
    ),
    "dia-offsets_short": swap("offsets", lambda a: a[:-1]),
    "dia-data_short": swap("data", lambda a: a[:1]),
}


@pytest.mark.parametrize("corruption", CORRUPTIONS)
def test_a_corrupt_sparse_matrix_is_refused_in_fit_and_predict(entry, corruption):
    X, y = entry.problem()
    model = entry.make(tol=0.1).fit(X, y)
    corrupt = sparse.coo_matrix(X).asformat(corruption[:3])
    CORRUPTIONS[corruption](corrupt)
    with pytest.raises(ValueError, match="corrupt"):
        entry.make().fit(corrupt, y)
    with pytest.raises(ValueError, match="corrupt"):
        model.predict(corrupt)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_predict_refuses_another_width(entry, layout):
    X, y = entry.problem()
    with pytest.raises(ValueError, match="expecting 6 features"):
        entry.make(tol=0.1).fit(X, y).predict(layout(X[:, :5]))
