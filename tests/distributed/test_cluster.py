"""Fits on a cluster of two worker processes."""

import os
import signal
from itertools import cycle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster, futures_of

from cdlearn._distributed.rounds import Rounds
from tests.support.partitions import MODELS, assert_optimal, make, problem_for, split


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=tmp_path_factory.mktemp("workers"),
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize(("name", "density"), list(zip(MODELS, cycle([1.0, 0.5]))))
def test_objective_matches_one_machine(client, name, density):
    """Each model's messages, and each kind of block, must survive being sent."""
    model = make(name)
    X, y = problem_for(model, density=density)
    assert_optimal(model.fit(split(X), split(y)), X, y)


@pytest.mark.parametrize("name", ["ridge", "svm"])
def test_local_steps_match_one_machine(client, name):
    model = make(name, solver="partitioned", tol=1e-2)
    X, y = problem_for(model, 40, 300, density=0.2)
    assert_optimal(model.fit(split(X, 20), y), X, y)


@pytest.mark.parametrize("n_features", [6, 1800])
def test_the_multinomial_model_matches_one_machine(client, n_features):
    model = make("logistic", alpha=0.1, l1_ratio=0, multi_class="multinomial", tol=1e-6)
    X, y = problem_for(model, 60, n_features, density=0.1)[0], np.arange(60) % 3
    expected = model.fit(X, y).objective_
    assert model.fit(split(X), y).objective_ == pytest.approx(expected, rel=1e-6)


def test_data_frame_is_fitted_and_predicted(client):
    model = make("lasso")
    X, y = problem_for(model)
    frame = dd.from_pandas(pd.DataFrame(X, columns=list("abcdef")).assign(y=y), npartitions=3)
    features = frame[list("abcdef")]
    predictions = model.fit(features, frame.y).predict(features).compute()
    assert_optimal(model, X, y)
    np.testing.assert_allclose(predictions, X @ model.coef_ + model.intercept_)


def test_bad_value_on_a_worker_gives_the_usual_error(client):
    X, y = problem_for(make("lasso"))
    X[-1, 0] = np.nan
    with pytest.raises(ValueError, match="Input X contains NaN"):
        make("lasso").fit(split(X), y)


def test_a_cluster_chosen_by_its_get_method_holds_the_partitions(client, tmp_path):
    X, y = problem_for(make("svm"))

    def read():
        with (tmp_path / "reads").open("a") as log:
            log.write("x")
        return X

    with dask.config.set(scheduler=client.get):
        model = make("svm").fit(da.from_delayed(dask.delayed(read)(), X.shape, float), y)
    assert_optimal(model, X, y)
    assert (tmp_path / "reads").read_text() == "x"


def test_columns_of_one_merge_are_paired_and_its_arrays_are_refused(client):
    X, y = problem_for(make("ridge"))
    left = pd.DataFrame(X, columns=list("abcdef")).assign(y=y, key=np.arange(60) % 10)
    right = dd.from_pandas(pd.DataFrame({"key": range(10)}), npartitions=2)
    merged = dd.from_pandas(left, npartitions=3).merge(right, on="key", broadcast=False)
    features = merged[list("abcdef")]
    assert_optimal(make("ridge").fit(features, merged.y), X, y)
    with pytest.raises(ValueError, match="persist"):
        make("ridge").fit(features.values, merged.y.values)


def test_killed_worker_does_not_change_the_answer(client, monkeypatch):
    """It stands last, so that no test waits for the worker's replacement to import everything."""
    model = make("svm", solver="partitioned", tol=0.1)
    X, y = problem_for(model, 40, 300, density=0.2)
    advance, killed = Rounds.advance, []

    def advance_and_kill(rounds, *arguments):
        states, reply = advance(rounds, *arguments)
        if rounds.count == 5:
            # The victim is a worker of this cluster that holds dual variables.
            (holders,) = client.who_has(futures_of(states[0])).values()
            killed.extend(client.run(os.getpid, workers=holders[:1]).values())
            os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))
        return states, reply

    with monkeypatch.context() as patch:
        patch.setattr(Rounds, "advance", advance_and_kill)
        model.fit(split(X, 10), y)
    assert model.n_iter_ > 5
    assert killed[0] not in client.run(os.getpid).values()
    assert_optimal(model, X, y)
    unharmed = make("svm", solver="partitioned", tol=0.1).fit(split(X, 10), y, np.ones(40))
    np.testing.assert_allclose(model.coef_, unharmed.coef_, atol=1e-12)
