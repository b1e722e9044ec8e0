"""Thread limits, imports and forks, each in an interpreter of its own."""

import ctypes.util
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import joblib
import pytest
from cdlearn._kernels.threads import can_start_threads

import cdlearn

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not can_start_threads(), reason="needs fork and OpenMP"
)
LLVM_OPENMP = os.environ.get("CDLEARN_LIBOMP") or ctypes.util.find_library("omp")

PRELUDE = """
import os, signal, sys, threading, time

def large_fit(**params):
    import cdlearn, numpy
    X = numpy.random.default_rng(0).normal(size=(2000, 150))
    return cdlearn.ParallelCDLasso(0.1, **params).fit(X, X[:, 0])

def in_child(check):
    if (child := os.fork()) == 0:
        signal.alarm(100)
        os._exit(0 if check() else 1)
    assert os.waitpid(child, 0)[1] == 0
"""


def run(script, **environment):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script)]
    environment = {**os.environ, "OMP_NUM_THREADS": "4", **environment}
    environment = {name: value for name, value in environment.items() if value is not None}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr


def test_the_first_fit_keeps_within_a_limit_set_after_the_import():
    run("""
        import cdlearn
        assert not {"numpy", "scipy", "sklearn"} & sys.modules.keys(), "the import must be quick"
        from threadpoolctl import threadpool_limits
        with threadpool_limits(1):
            assert large_fit().n_threads_ == 1
    """)


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs two cores")
@pytest.mark.parametrize(
    ("variable", "value", "first_import"),
    [("OMP_PROC_BIND", "true", "sklearn.linear_model"), ("OMP_PLACES", "threads", "cdlearn")],
)
def test_fits_have_every_core_where_openmp_binds_its_threads(variable, value, first_import):
    script = f"""
        cores = os.sched_getaffinity(0)
        import {first_import}
        assert large_fit().n_threads_ == large_fit(n_jobs=-1).n_threads_ == {joblib.cpu_count()}

        from cdlearn._kernels.threads import call_on_team
        from cdlearn._solvers.pool import run_tasks

        def note_cores():
            seen.append(os.sched_getaffinity(0))

        seen = []
        call_on_team(note_cores, 2)
        assert len(seen[0]) == len(seen[1]) == 1 and seen[0] != seen[1], seen

        def fold():
            large_fit(n_jobs=1)
            yield call_on_team(note_cores, 1)

        seen = []
        run_tasks([fold(), fold()], 2)
        assert seen == [cores, cores], seen
    """
    run(script, OMP_NUM_THREADS=None, **{variable: value})


def test_the_workers_of_a_multiprocessing_pool_do_not_each_take_every_core():
    script = """
        import joblib, multiprocessing

        def count(n_jobs):
            return large_fit(n_jobs=n_jobs).n_threads_

        count(None)
        multiprocessing.set_start_method("fork")
        with joblib.parallel_backend("multiprocessing"):
            assert joblib.Parallel(2)(map(joblib.delayed(count), [None, 2])) == [1, 2]
        with multiprocessing.Pool(2) as pool:
            assert pool.map(count, [None, 2]) == [1, 2]
    """
    run(script, OMP_NUM_THREADS=None)


@pytest.mark.parametrize("runtime", ["default", "llvm"])
def test_parent_and_child_keep_their_thread_limit(runtime):
    if runtime == "llvm" and not LLVM_OPENMP:
        pytest.skip("install libomp, or set CDLEARN_LIBOMP to its path")
    script = """
        from cdlearn._kernels.threads import thread_limit
        from threadpoolctl import threadpool_limits
        large_fit(n_jobs=2)
        with threadpool_limits(1):
            for _ in range(2):
                in_child(lambda: thread_limit() == 1 and large_fit(n_jobs=2).n_threads_ == 2)
                assert thread_limit() == 1
        assert large_fit(n_jobs=2).n_threads_ == 2
    """
    run(script, **({"LD_PRELOAD": LLVM_OPENMP} if runtime == "llvm" else {}))


def test_a_fork_waits_for_an_import_and_leaves_the_child_no_lock():
    """Another thread is importing, then inside a cached property, and then drawing a bar."""
    run("""
        import cdlearn
        thread = threading.Thread(target=lambda: cdlearn.ParallelCDLasso)
        thread.start()
        while "sklearn" not in sys.modules:
            time.sleep(0.001)
        in_child(lambda: large_fit().converged_)

        from cdlearn._caching import cached_property
        from tqdm.auto import tqdm

        class Lazy:
            def __init__(self, compute):
                self.compute = compute

            @cached_property
            def value(self):
                return self.compute()

        def hold_for_ever():
            with tqdm.get_lock().locks[-1]:
                is_holding.set()
                threading.Event().wait()

        large_fit(verbose=1)
        is_holding = threading.Event()
        threading.Thread(target=lambda: Lazy(hold_for_ever).value, daemon=True).start()
        is_holding.wait()
        in_child(lambda: Lazy(lambda: large_fit(verbose=1)).value.converged_)
        os._exit(0)
    """)


def test_children_forked_while_another_thread_fits_can_fit():
    run("""
        def fit_for_ever():
            while True:
                large_fit(n_jobs=2)

        expected = large_fit(n_jobs=2).coef_
        threading.Thread(target=fit_for_ever, daemon=True).start()
        for _ in range(12):
            in_child(lambda: (large_fit(n_jobs=2).coef_ == expected).all())
        os._exit(0)
    """)


def test_no_fit_imports_a_module_that_a_fork_could_cut_in_two():
    run("""
        import cdlearn, numpy, scipy.sparse, sklearn.base
        from cdlearn._forking import importing

        class Watcher:
            def find_spec(self, name, *_):
                if not importing._is_owned():
                    unguarded.append(name)

        X, y, unguarded = numpy.eye(6) + 1, numpy.arange(6) % 2, []
        sys.meta_path.insert(0, Watcher())
        for name in cdlearn.__all__:
            if isinstance(cls := getattr(cdlearn, name), type) and "Cox" not in name:
                model = cls(cdlearn.DualCDRidge(), values=2, cv=2) if name == "PathCV" else cls()
                for matrix in X, scipy.sparse.csr_array(X):
                    targets = numpy.c_[y, y] if "MultiTask" in name else y
                    model.fit(matrix, targets).predict(matrix)
        large_fit(verbose=1)
        assert unguarded == [], unguarded
    """)


def test_no_module_uses_the_cached_property_that_locks():
    sources = Path(cdlearn.__file__).parent.rglob("*.py*")
    locking = re.compile(rb"functools(\.| import .*)cached_property")
    assert [path for path in sources if locking.search(path.read_bytes())] == []
