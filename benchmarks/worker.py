"""The process in which one library's fits run and are timed.

It reads pickled calls from its standard input, and answers each with a result or an exception.
"""

import math
import os
import pickle
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from copy import deepcopy
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.family import AbsentError, Options
from benchmarks.timing import TURN_SECONDS, Timed, take_turn, time_once

PROTOCOL = 4  # NumPy 1 cannot read NumPy 2's arrays under protocol 5

# What to import before the first fit, where that is not the package's own name.
MODULES = {
    "cdlearn": ["cdlearn", "sklearn.linear_model"],
    "glassoFast": [],
    "glmnet": [],
    "himalaya": ["himalaya.ridge"],
    "liblinear-multicore": ["liblinear.liblinearutil"],
    "libmultilabel": ["libmultilabel.linear"],
    "nilearn": ["nilearn.decoding"],
    "scikit-image": ["skimage.restoration"],
    "scikit-learn": ["sklearn.linear_model", "sklearn.svm"],
    "scikit-learn-intelex": ["sklearnex.linear_model", "sklearnex.svm"],
    "scikit-survival": ["sksurv.linear_model"],
}


class Server:
    """The calls that a worker answers."""

    def start(self, package: str, checkout: Path | None) -> None:
        """Import the library; cdlearn from `checkout`."""
        if checkout:
            sys.path.insert(0, str(checkout))
        for module in MODULES.get(package, [package]):
            import_module(module)
        if checkout and not Path(str(sys.modules[package].__file__)).is_relative_to(checkout):
            raise ImportError(f"{package} was not imported from {checkout}")

    def load(self, fit: Callable[..., Any], prepare: Any, X: Any, y: Any) -> None:
        """Keep a fit and its data."""
        X = deepcopy(X)  # unpickled arrays lack the huge pages that NumPy gives its own
        self._fit = partial(fit, *(prepare(X, y) if prepare else (X, y)))

    def unload(self) -> None:
        """Let go of the data."""
        self.__dict__.pop("_fit", None)

    def run(self, options: Options, timeout: float) -> Timed:
        """Time the fit. One that had to compile, or was quick and had to import, is a warm-up."""
        while True:
            n_modules = len(sys.modules)
            with _processor_limit(timeout), _compilations() as compiled:
                timed = take_turn(partial(self._fit, **options))
            has_imported = len(sys.modules) > n_modules and timed.processor_seconds < 2
            if not (has_imported or (compiled and compiled.buffer)):
                return timed

    def repeat(self, options: Options) -> float:
        """Return the mean seconds of the fit, repeated for a short while."""
        times = [time_once(partial(self._fit, **options)).seconds]
        while sum(times) < 2 * TURN_SECONDS:
            times.append(time_once(partial(self._fit, **options)).seconds)
        return sum(times) / len(times)


def _compilations() -> Any:
    events = sys.modules.get("numba.core.event")
    return events.install_recorder("numba:compile") if events else nullcontext()


@contextmanager
def _processor_limit(seconds: float) -> Iterator[None]:
    """Raise TimeoutError once control is back in Python, which spares the worker a restart."""

    has_expired = False

    def expire(*_: Any) -> None:
        nonlocal has_expired
        numba = sys.modules.get("numba.core.compiler_lock")
        if not (numba and numba.global_compiler_lock.is_locked()):
            has_expired = True
            raise TimeoutError

    if math.isinf(seconds) or not hasattr(signal, "setitimer"):
        yield
        return
    signal.signal(signal.SIGPROF, expire)
    signal.setitimer(signal.ITIMER_PROF, seconds, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        if has_expired:  # some libraries catch the error, and return what they have
            raise TimeoutError


def serve() -> None:
    """Answer until the input ends."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a peer may print
    server = Server()
    with suppress(EOFError):
        while True:
            name, arguments = pickle.load(sys.stdin.buffer)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # the harness judges convergence itself
                    reply = getattr(server, name)(*arguments)
            except (TimeoutError, AbsentError) as error:
                reply = error
            except Exception:
                reply = RuntimeError(traceback.format_exc(-3))
            pickle.dump(reply, replies, PROTOCOL)
            replies.flush()
            del arguments, reply


if __name__ == "__main__":
    serve()
