"""Single steps that take long still let Python handle Ctrl-C."""

import signal
import threading
import time

import numpy as np
import pytest

from cdlearn import DualCDRidgeCV, KaczmarzRegressor, ParallelCDLasso, ParallelCDLogisticRegression

pytestmark = [
    pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="It needs POSIX timers"),
    pytest.mark.usefixtures("no_garbage_collection"),
]


def longest_silence(fit, seconds):
    """The longest wait for a signal's handler, in processor time, in a fit's first seconds."""
    moments = [time.thread_time()]

    def hear(*_):
        moments.append(time.thread_time())
        if moments[-1] - moments[0] > seconds:
            signal.setitimer(signal.ITIMER_PROF, 0)
            raise KeyboardInterrupt

    handler = signal.signal(signal.SIGPROF, hear)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_PROF, 0.01, 0.01)
            while True:
                fit()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
    return np.diff(moments).max()


@pytest.mark.filterwarnings("ignore:The number of unique classes")
@pytest.mark.parametrize("settings", [{}, {"l1_ratio": 0, "fit_intercept": False}], ids=str)
def test_ctrl_c_is_prompt_with_hundreds_of_classes(settings):
    X, y = np.random.default_rng(0).standard_normal((2000, 10)), np.arange(2000) % 763
    model = ParallelCDLogisticRegression(1e-4, multi_class="multinomial", n_jobs=1, **settings)
    assert longest_silence(lambda: model.fit(X, y), 1) < 0.2


def test_ctrl_c_is_prompt_within_a_large_gram_matrix():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 2500)) + 2 * rng.standard_normal((3000, 1))
    y = X[:, :50].sum(axis=1) + rng.standard_normal(3000)
    assert longest_silence(lambda: ParallelCDLasso(1e-3, n_jobs=1).fit(X, y), 1.5) < 0.2


@pytest.mark.parametrize(
    ("model", "function"),
    [(DualCDRidgeCV(), "numpy.linalg.eigh"), (KaczmarzRegressor(), "scipy.linalg.qr")],
)
def test_ctrl_c_does_not_wait_for_lapack(model, function, monkeypatch):
    released, finished = threading.Event(), threading.Event()

    def endless(matrix, **options):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(10)
        finished.set()

    monkeypatch.setattr(function, endless)
    X = np.random.default_rng(0).standard_normal((600, 450))
    X[:, 1] = X[:, 0] + 1e-7 * X[:, 1]
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit(X, X[:, 0])
        assert not finished.is_set()
    finally:
        released.set()
        signal.signal(signal.SIGINT, handler)
