"""Threads, signals, forks and memory: a fit is a good citizen of its process."""

import gc
import multiprocessing
import os
import signal
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from cdlearn._kernels.threads import can_start_threads
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_info, threadpool_limits

from cdlearn import ParallelCDLasso
from tests.support.data import correlated_problem, large_problem

needs_threads = pytest.mark.skipif(not can_start_threads(), reason="a serial build")
needs_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and interval timers")


def short_fit(entry, is_sparse=False, **params):
    """A few epochs on data large enough for threads."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = entry.make(max_iter=2, **params)
        return model.fit(*entry.problem(is_sparse, source=large_problem))


@needs_threads
def test_n_jobs_sets_the_thread_count(entry):
    cores = joblib.cpu_count()
    expected = {1: 1, 3: 3, -1: cores, -2: max(1, cores - 1), -1000: 1}
    assert {n_jobs: short_fit(entry, n_jobs=n_jobs).n_threads_ for n_jobs in expected} == expected


def test_an_absurd_n_jobs_is_bounded(entry):
    assert short_fit(entry, n_jobs=10**30).n_threads_ <= 16 * joblib.cpu_count()


@needs_threads
@pytest.mark.parametrize("limit", [1, 2])
def test_the_default_keeps_within_the_limits_of_threadpoolctl(entry, limit):
    with threadpool_limits(limit):
        assert short_fit(entry).n_threads_ == min(limit, joblib.cpu_count())


@needs_threads
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_default_follows_the_cores_that_the_process_may_use_now(entry):
    short_fit(entry)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        assert short_fit(entry).n_threads_ == 1
    finally:
        os.sched_setaffinity(0, cores)


def test_the_default_keeps_within_the_limits_of_joblibs_workers():
    with joblib.parallel_backend("loky", inner_max_num_threads=1):
        fit = joblib.delayed(ParallelCDLasso().fit)(*large_problem())
        models = joblib.Parallel(n_jobs=2)([fit])
    assert models[0].n_threads_ == 1


def test_a_fit_leaves_thread_limits_alone(entry):
    before = threadpool_info()
    short_fit(entry, n_jobs=3)
    assert threadpool_info() == before


@pytest.mark.parametrize("is_sparse", [False, True])
def test_threads_repeat_byte_for_byte(entry, solver, is_sparse):
    if solver == "async":
        pytest.skip("its threads race by design")
    first, second = (short_fit(entry, is_sparse, solver=solver, n_jobs=3) for _ in range(2))
    assert first.coef_.tobytes() == second.coef_.tobytes()


@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_papers_iterates_do_not_depend_on_n_jobs(entry, is_sparse):
    params = {"solver": entry.solvers[1], "sampling": "uniform", "batch_size": 1000}
    serial, threaded = (short_fit(entry, is_sparse, n_jobs=n, **params) for n in (1, 3))
    assert serial.coef_.any()
    np.testing.assert_allclose(threaded.coef_, serial.coef_, rtol=1e-8, atol=1e-11)


def test_seeded_fits_in_a_thread_pool_equal_the_serial_fit(entry, solver):
    X, y = entry.problem(100, 30, source=correlated_problem)

    def fit(_):
        return entry.make(solver=solver, tol=0.1, sampling="uniform").fit(X, y).coef_.tobytes()

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(fit, range(8))) == {fit(None)}


@needs_posix
@pytest.mark.usefixtures("no_garbage_collection")
def test_ctrl_c_is_prompt_and_the_next_fit_works(entry, solver):
    """The alarm and the delay are in processor time, which a busy machine does not stretch."""
    X, y = entry.problem(source=large_problem)
    model = entry.make(solver=solver, tol=0, relaxation=1e-4, max_iter=10**9, n_jobs=1)

    def seconds_to_stop():
        handler = signal.signal(signal.SIGPROF, signal.default_int_handler)
        started = time.thread_time()
        try:
            with pytest.raises(KeyboardInterrupt):
                # It repeats, so that a lost interrupt fails the test and does not hang it.
                signal.setitimer(signal.ITIMER_PROF, 0.05, 2)
                while True:
                    model.fit(X, y)
            return time.thread_time() - started
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
            signal.signal(signal.SIGPROF, handler)

    assert seconds_to_stop() < 0.05 + 0.2
    model.set_params(tol=entry.tol, relaxation="auto").fit(*entry.problem())
    entry.assert_same_model(model, entry.make().fit(*entry.problem()))


@needs_posix
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_after_a_threaded_fit_can_fit(entry):
    parent = short_fit(entry, n_jobs=2)

    def fit_again():
        np.testing.assert_allclose(short_fit(entry, n_jobs=2).coef_, parent.coef_, atol=1e-9)

    child = multiprocessing.get_context("fork").Process(target=fit_again)
    child.start()
    child.join(timeout=200)
    child.kill()
    assert child.exitcode == 0


def test_repeated_fits_keep_no_memory(entry, solver):
    X, y = entry.problem()
    model = entry.make(solver=solver, tol=0.1)

    def memory_after(n_fits):
        for _ in range(n_fits):
            model.fit(X, y)
        gc.collect()
        return tracemalloc.get_traced_memory()[0], sys.getrefcount(X), sys.getrefcount(y)

    gc.freeze()
    tracemalloc.start()
    try:
        growth = np.diff([memory_after(10) for _ in range(6)], axis=0)
    finally:
        tracemalloc.stop()
        gc.unfreeze()
    # Python's own caches fill in bursts, whereas a leak would show in every round.
    assert growth[:, 0].min() < 10 * X.nbytes / 4
    assert not growth[:, 1:].any()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_a_fit_too_large_for_memory_raises(entry):
    import resource

    X, y = entry.problem()
    X = sparse.csr_array(X)
    wide = sparse.csr_array((X.data, X.indices.astype(np.int64), X.indptr), shape=(len(y), 2**37))
    limits = resource.getrlimit(resource.RLIMIT_AS)
    # Without a limit, Linux may promise the memory and kill the process when it is used.
    resource.setrlimit(resource.RLIMIT_AS, (2**36, limits[1]))
    try:
        with pytest.raises(MemoryError):
            entry.make().fit(wide, y)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
