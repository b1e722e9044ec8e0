"""Run an entrant: ours in this process, and each peer in a worker of its own.

A worker can belong to another environment, and can be stopped in a hopeless fit.
"""

import math
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from threading import Event, Timer
from typing import Any

from benchmarks.family import OURS, Entrant, Options, Problem
from benchmarks.timing import take_turn

PROTOCOL = 4  # NumPy 1 cannot read NumPy 2's arrays under protocol 5


class Runner:
    """Times an entrant in this process. `version` is None if it is not installed."""

    def __init__(self, entrant: Entrant) -> None:
        self.entrant = entrant
        self.version = self._find_version()
        self._problem: Problem | None = None

    def fit(self, problem: Problem, options: Options, timeout: float) -> tuple[float, Any]:
        """Return the seconds of a fit and its model, or raise TimeoutError."""
        if problem is not self._problem:
            X, y = self.entrant.layout(problem.data.X), problem.data.y
            self._load(partial(self.entrant.fit, X, y, **problem.parameters))
            self._problem = problem
        return self._run(options, timeout)

    def close(self) -> None:
        """Let go of the data, and of the worker if there is one."""
        self._problem = None

    def _find_version(self) -> str | None:
        try:
            import cdlearn
        except ImportError as error:
            print(f"cdlearn cannot be imported: {error}", file=sys.stderr)
            return None
        return str(getattr(cdlearn, "__version__", ""))

    def _load(self, fit: Callable[..., Any]) -> None:
        self._fit = fit

    def _run(self, options: Options, timeout: float) -> tuple[float, Any]:
        return _time_quietly(self._fit, options)


class _WorkerRunner(Runner):
    """Hands each fit to a lasting process, which also does the timing."""

    def __init__(self, entrant: Entrant) -> None:
        self._package = entrant.package or entrant.name
        variable = f"{self._package.upper().replace('-', '_')}_PYTHON"
        self._python = os.path.abspath(os.environ.get(variable) or sys.executable)
        if not os.path.isfile(self._python):
            sys.exit(f"{variable} must name a Python interpreter, not {self._python}.")
        self._worker: subprocess.Popen[bytes] | None = None
        super().__init__(entrant)

    def close(self) -> None:
        super().close()
        if self._worker is not None:
            with suppress(BrokenPipeError), self._worker:
                self._worker.kill()
            self._worker = None

    def _find_version(self) -> str | None:
        script = f"import importlib.metadata as m; print(m.version({self._package!r}))"
        done = subprocess.run([self._python, "-c", script], capture_output=True)
        return None if done.returncode else done.stdout.decode().strip()

    def _load(self, fit: Callable[..., Any]) -> None:
        self._worker = self._worker or subprocess.Popen(
            [self._python, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=Path(__file__).parent.parent,
        )
        self._ask(fit)

    def _run(self, options: Options, timeout: float) -> tuple[float, Any]:
        expired = Event()

        def stop() -> None:
            expired.set()
            if worker := self._worker:
                worker.kill()

        timer = Timer(timeout, stop)
        if math.isfinite(timeout):
            timer.start()
        try:
            seconds, model = self._ask(options)
        finally:
            timer.cancel()
            if expired.is_set():
                self.close()
                raise TimeoutError
        return seconds, model

    def _ask(self, request: Any) -> Any:
        assert self._worker and self._worker.stdin and self._worker.stdout
        try:
            pickle.dump(request, self._worker.stdin, PROTOCOL)
            self._worker.stdin.flush()
            return pickle.load(self._worker.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            message = f"{self.entrant.name} failed; its own error is above."
            raise RuntimeError(message) from None


def make_runner(entrant: Entrant) -> Runner:
    """Return the runner for an entrant. A worker starts only when it is needed."""
    return Runner(entrant) if entrant.name == OURS else _WorkerRunner(entrant)


def _time_quietly(fit: Callable[..., Any], options: Options) -> tuple[float, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the harness judges convergence itself
        return take_turn(partial(fit, **options))


def _serve() -> None:
    """Answer requests: a callable is the fit to keep, and options are a call of it."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a peer may print
    with suppress(EOFError):
        while True:
            request = pickle.load(sys.stdin.buffer)
            if callable(request):
                # Unpickled arrays lack the huge pages that NumPy gives its own.
                fit, reply = deepcopy(request), None
            else:
                reply = _time_quietly(fit, request)
            pickle.dump(reply, replies, PROTOCOL)
            replies.flush()


if __name__ == "__main__":
    _serve()
