"""What is accepted and what is refused on Dask, and what a fit leaves behind."""

import pickle
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.metrics import r2_score

from cdlearn import (
    DualCDSVM,
    ParallelCDGroupLasso,
    ParallelCDLasso,
    ParallelCDLassoCV,
    TVClassifier,
    TVRegression,
)
from tests.support.partitions import MODELS, assert_optimal, every_model, make, problem_for, split

pytestmark = pytest.mark.usefixtures("local_scheduler")


def unreadable(shape=(60, 6)):
    """An array that fails the test if it is computed."""
    return da.from_delayed(dask.delayed(pytest.fail)("X was read"), shape, float)


@pytest.mark.parametrize("name", ["lasso", "svm"])
@pytest.mark.parametrize("density", [1.0, 0.5])
def test_uneven_and_empty_partitions_and_other_chunks_of_y(name, density):
    model = make(name)
    X, y = problem_for(model, density=density)
    lazy = da.from_array(X, ((0, 1, 40, 0, 19), (2, 4)), asarray=False)
    assert_optimal(model.fit(lazy, da.from_array(y, ((7, 0, 50, 3),))), X, y)
    np.testing.assert_allclose(model.predict(lazy).compute(), model.predict(X))


def test_unknown_lengths_cost_one_round():
    X, y = problem_for(make("lasso"))
    kept = np.arange(60) % 30 > 12
    model = make("lasso").fit(split(X, 10)[split(kept, 10)], split(y, 25)[split(kept, 25)])
    assert_optimal(model, X[kept], y[kept])
    assert model.n_iter_ == 1 + make("lasso").fit(split(X[kept], 10), y[kept]).n_iter_


def test_data_frame_with_names_labels_weights_and_an_empty_partition():
    X, y = problem_for(make("logistic"))
    names, y = list("abcdef"), np.array(["no", "yes"])[y]
    table = pd.DataFrame(X, columns=names).assign(label=y, weight=np.arange(60) % 3, row=range(60))
    frame = dd.from_pandas(table, npartitions=4)
    frame = frame[frame.row >= 15]
    model = make("logistic").fit(frame[names], frame.label, frame.weight)
    assert model.feature_names_in_.tolist() == names
    assert_optimal(model, X[15:], y[15:], table.weight.to_numpy()[15:])
    local = table[names][15:]
    np.testing.assert_array_equal(model.predict(frame[names]).compute(), model.predict(local))
    assert model.score(frame[names], frame.label) == model.score(local, y[15:])
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[names[::-1]])


@pytest.mark.parametrize(
    "method", ["predict", "decision_function", "predict_proba", "predict_log_proba"]
)
def test_prediction_is_lazy_and_keeps_the_model_of_the_call(method):
    X, _ = problem_for(make("logistic"))
    model = make("logistic").fit(X, np.arange(60) // 20)
    expected, lazy = getattr(model, method)(X), getattr(model, method)(split(X))
    assert getattr(model, method)(unreadable()).shape == expected.shape
    model.fit(X, np.arange(60) % 3)
    assert lazy.dtype == expected.dtype
    np.testing.assert_allclose(lazy.compute(), expected)


def test_score_takes_dask_arrays():
    X, y = problem_for(make("ridge"))
    model = make("ridge").fit(X, y)
    assert model.score(split(X), split(y)) == pytest.approx(model.score(X, y))


@pytest.mark.parametrize(
    ("part", "value", "message"),
    [
        ("X", np.nan, "Input X contains NaN"),
        ("X", np.inf, "Input X contains infinity"),
        ("X", 1e200, "squares overflow"),
        ("y", np.nan, "Input y contains NaN"),
        ("sample_weight", -1, "must not be negative"),
    ],
)
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
def test_bad_value_gives_the_usual_error_and_no_model(part, value, message, storage):
    model = make("lasso")
    X, y = problem_for(model)
    weights = np.ones(60)
    {"X": X, "y": y, "sample_weight": weights}[part][-1] = value
    with pytest.raises(ValueError, match=message):
        model.fit(split(storage(X)), split(y), split(weights))
    assert not hasattr(model, "n_features_in_")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X, y[1:]), "inconsistent numbers of samples: 60 and 59"),
        (lambda X, y: (X, None), "requires y"),
        (lambda X, y: (X, 3), "one entry for each sample"),
        (lambda X, y: (X[:, 0], y), "2-D"),
        (lambda X, y: (X[:0], y[:0]), "0 samples"),
        (lambda X, y: (X, 0 * y), "only one class"),
        (lambda X, y: (X, y + 0.5), "Unknown label type"),
        (lambda X, y: (X, y, 0), "all are zero"),
        (lambda X, y: (X.compute(), split(y)), "but X is not"),
    ],
)
def test_bad_shapes_labels_and_weights(change, message):
    X, y = problem_for(make("svm"))
    with pytest.raises(ValueError, match=message):
        make("svm").fit(*change(split(X), y))


@pytest.mark.parametrize(
    "fit",
    [
        ParallelCDGroupLasso().fit,
        TVRegression().fit,
        TVClassifier().fit,
        make("kaczmarz").partial_fit,
    ],
)
def test_what_has_no_distributed_form_says_so_without_reading(fit):
    with pytest.raises(ValueError, match="no distributed form"):
        fit(unreadable(), np.arange(60) % 2)


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        *((name, {"solver": "plain"}) for name in MODELS),
        ("lasso", {"solver": "partitioned"}),
        ("lasso", {"batch_size": 2}),
        ("lasso", {"step_rule": "full"}),
        ("logistic", {"monotone": True}),
        ("ridge", {"sampling": "independent"}),
        ("ridge", {"sampling": np.ones(60)}),
        ("ridge", {"solver_options": {"n_parts": 2}, "solver": "partitioned"}),
        ("ridge", {"warm_start": True, "solver": "partitioned"}),
        ("svm", {"warm_start": True}),
        ("kaczmarz", {"warm_start": True}),
        ("kaczmarz", {"relaxation": 1.5}),
    ],
)
def test_setting_that_cannot_act_is_refused_without_reading(name, setting):
    with pytest.raises(ValueError, match=f"refuses .*{next(iter(setting))}"):
        make(name, **setting).fit(unreadable(), np.arange(60) % 2)


@pytest.mark.parametrize("setting", [{"sampling": "cyclic"}, {"relaxation": 0.5}], ids=str)
def test_settings_steer_the_local_steps(setting):
    model = make("svm", solver="partitioned", tol=0.1)
    X, y = problem_for(model)
    steered = clone(model).set_params(**setting).fit(split(X), y)
    assert not np.allclose(steered.coef_, model.fit(split(X), y).coef_)


@every_model
def test_fit_leaves_nothing_of_the_rows_and_changes_no_input(name):
    model = make(name)
    X, y = problem_for(model)
    X.flags.writeable = y.flags.writeable = False
    names = set(vars(model.fit(X, y))) - {"dual_coef_", "support_"}
    assert set(vars(model.fit(split(X), y))) == names


def test_partial_fit_goes_on_from_a_fit_on_dask():
    X, y = problem_for(make("kaczmarz"))
    after_dask = make("kaczmarz").fit(split(X), y).partial_fit(X[:9], y[:9])
    expected = make("kaczmarz").fit(X, y).partial_fit(X[:9], y[:9])
    np.testing.assert_allclose(after_dask.predict(X), expected.predict(X))


def test_loading_predicting_and_local_fits_never_import_dask():
    models = [make(name) for name in MODELS]
    X, y = problem_for(make("svm"))
    saved = pickle.dumps([model.fit(split(X), y) for model in models])
    assert b"cdlearn._" not in saved
    program = (
        "import pickle, sys, numpy\n"
        "for model in pickle.load(sys.stdin.buffer):\n"
        "    model.predict(numpy.eye(6))\n"
        "    model.fit(numpy.eye(6), [0, 1] * 3)\n"
        "assert not {'dask', 'distributed'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], input=saved, check=True, timeout=60)


def shuffled_frame():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(600, 2)), columns=["a", "b"])
    table = table.assign(y=2 * table.a, key=rng.integers(0, 50, 600))
    return dd.from_pandas(table, npartitions=6).set_index("key", shuffle_method="disk")


def test_columns_of_one_shuffled_frame_stay_matched():
    frame = shuffled_frame()
    X, y = frame[["a", "b"]], frame.y
    assert ParallelCDLasso(0.01).fit(X, y).score(X, y) > 0.999


def test_rows_that_cannot_be_matched_are_refused():
    frame = shuffled_frame()
    X, y = frame[["a", "b"]], frame.y
    for model, *data in (
        (ParallelCDLasso(), X.values, y),
        (ParallelCDLasso(), X, y.compute()),
        (DualCDSVM(), X, y > 0),
    ):
        with pytest.raises(ValueError, match="persist"):
            model.fit(*data)
    frame = frame.persist()
    model = ParallelCDLasso(0.01).fit(frame[["a", "b"]].values, frame.y)
    np.testing.assert_allclose(model.coef_, [2, 0], atol=0.02)


def test_a_cross_validated_model_predicts_lazily():
    X, y = problem_for(ParallelCDLasso())
    model = ParallelCDLassoCV(alphas=3, cv=2).fit(X, y)
    np.testing.assert_allclose(model.predict(split(X, 25)).compute(), model.predict(X))
    assert model.score(split(X, 25), y) == pytest.approx(model.score(X, y))


def test_a_delayed_object_is_refused():
    with pytest.raises(ValueError, match="2-D Dask array"):
        ParallelCDLasso().fit(dask.delayed(np.eye(3)), np.ones(3))


@pytest.mark.parametrize("column", ["chunks", "blocks", "toarray"])
def test_a_column_may_be_named_like_an_attribute_of_arrays(column):
    X, y = problem_for(make("lasso"))
    frame = dd.from_pandas(pd.DataFrame(X, columns=[*"abcde", column]), npartitions=2)
    model = make("lasso").fit(frame, y)
    assert_optimal(model, X, y)
    np.testing.assert_allclose(model.predict(frame).compute(), X @ model.coef_ + model.intercept_)


def test_an_xarray_of_dask_chunks_is_fitted():
    xarray = pytest.importorskip("xarray")
    X, y = problem_for(make("lasso"))
    assert_optimal(make("lasso").fit(xarray.DataArray(split(X)), xarray.DataArray(y)), X, y)


def test_an_override_of_predict_runs_once():
    class Shifted(ParallelCDLasso):
        def predict(self, X):
            return super().predict(X) + 1

    X, y = problem_for(make("lasso"))
    model = Shifted(0.05).fit(X, y)
    expected = X @ model.coef_ + model.intercept_ + 1
    np.testing.assert_allclose(model.predict(split(X)).compute(), expected)
    assert model.score(split(X), y) == pytest.approx(r2_score(y, expected))


def test_an_override_that_predict_calls_runs_once_and_sees_its_attributes():
    class Cautious(DualCDSVM):
        def decision_function(self, X):
            return super().decision_function(X) - self.margin

    X, y = problem_for(make("svm"))
    model = Cautious().fit(X, y)
    model.margin = 1.5
    expected = X @ model.coef_[0] + model.intercept_ > 1.5
    np.testing.assert_array_equal(model.predict(split(X)).compute(), expected)
