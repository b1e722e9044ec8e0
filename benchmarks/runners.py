"""Run each entrant in a worker, which can belong to another environment and can be stopped."""

import hashlib
import math
import os
import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import psutil

from benchmarks.family import OURS, Entrant, Options, Problem
from benchmarks.peers import glmnet
from benchmarks.timing import Timed
from benchmarks.worker import PROTOCOL

ROOT = Path(__file__).resolve().parent.parent
GRACE_SECONDS = 0.5  # after a timeout, for the worker to stop its fit itself
COMPILE_SECONDS = {"skglm": 90}  # the same, where a fit may first have to compile


class Worker:
    """A lasting process for one library, on so many threads. It starts when it is first needed."""

    def __init__(
        self, package: str, checkout: Path | None, n_threads: int, **environment: str
    ) -> None:
        self._package, self._checkout, self._n_threads = package, checkout, n_threads
        self._environment = environment
        self._process: subprocess.Popen[bytes] | None = None
        self._loaded: tuple[Entrant, Problem] | None = None

    def fit(self, entrant: Entrant, problem: Problem, options: Options, timeout: float) -> Timed:
        """Time a fit, or raise TimeoutError after `timeout` seconds of processor time."""
        if self._process is None:
            self._start()
        if not (self._loaded and self._loaded[0] is entrant and self._loaded[1] is problem):
            X, y = problem.data[:2]
            X = entrant.layout(problem) if entrant.layout and not problem.keeps_layout else X
            self._ask("load", partial(entrant.fit, **problem.parameters), entrant.prepare, X, y)
            self._loaded = entrant, problem
        grace = COMPILE_SECONDS.get(self._package, GRACE_SECONDS)
        return self._ask("run", options, timeout, timeout=timeout + grace)

    def repeat(self, options: Options) -> float:
        """Return the mean seconds of the latest fit, repeated for a short while."""
        return self._ask("repeat", options)

    def unload(self) -> None:
        """Free the memory of the data."""
        if self._loaded:
            self._ask("unload")
            self._loaded = None

    def close(self) -> None:
        """End the process, and those that it started."""
        if self._process is not None:
            with suppress(BrokenPipeError), self._process:
                self._kill()
            self._folder.cleanup()
        self._process = self._loaded = None

    def _start(self) -> None:
        limits = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(self._n_threads))
        self._folder = tempfile.TemporaryDirectory()  # a killed worker cannot tidy up
        self._process = subprocess.Popen(
            [_interpreter(self._package), "-m", "benchmarks.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=ROOT,
            env=os.environ | limits | self._environment | {"TMPDIR": self._folder.name},
        )
        self._ask("start", self._package, self._checkout)

    def _ask(self, name: str, *arguments: Any, timeout: float = math.inf) -> Any:
        assert self._process and self._process.stdin and self._process.stdout
        try:
            deadline = self._processor_seconds() + timeout
            pickle.dump((name, arguments), self._process.stdin, PROTOCOL)
            self._process.stdin.flush()
            with ThreadPoolExecutor(1) as pool:
                answer = pool.submit(pickle.load, self._process.stdout)
                try:
                    while not wait([answer], timeout=0.2).done:
                        if timeout < math.inf and self._processor_seconds() > deadline:
                            raise TimeoutError
                finally:
                    if not answer.done():
                        self._kill()
            reply = answer.result()
        except TimeoutError:
            self.close()
            raise
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            self.close()
            raise RuntimeError("its worker died") from None
        if isinstance(reply, Exception):
            raise reply
        return reply

    def _processes(self) -> list[psutil.Process]:
        assert self._process
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(self._process.pid)
            return [process, *process.children(recursive=True)]
        return []

    def _processor_seconds(self) -> float:
        total = 0.0
        for process in self._processes():
            with suppress(psutil.NoSuchProcess):
                total += sum(process.cpu_times()[:4])
        return total

    def _kill(self) -> None:
        for process in self._processes():
            with suppress(psutil.NoSuchProcess):
                process.kill()


class Workers:
    """The workers of a run. Families share them, so that a library is imported or compiled once."""

    def __init__(self) -> None:
        self._workers: dict[tuple[str, Path | None, int], Worker] = {}

    def version(self, entrant: Entrant) -> str | None:
        """Return the entrant's version, or None if it is not installed."""
        return _version(*_source(entrant))

    def fit(
        self, entrant: Entrant, problem: Problem, options: Options, n_threads: int, timeout: float
    ) -> Timed:
        """Time a fit in a worker whose thread pools have `n_threads` threads."""
        key = *_source(entrant), n_threads
        return self._workers.setdefault(key, Worker(*key)).fit(entrant, problem, options, timeout)

    def unload(self) -> None:
        """Free the memory of the data."""
        for worker in self._workers.values():
            worker.unload()

    def close(self) -> None:
        """End every worker."""
        for worker in self._workers.values():
            worker.close()


def _source(entrant: Entrant) -> tuple[str, Path | None]:
    if entrant.name == OURS or entrant.checkout:
        return OURS, entrant.checkout or ROOT
    return entrant.package or entrant.name, None


def _interpreter(package: str) -> str:
    variable = f"{package.upper().replace('-', '_')}_PYTHON"
    python = os.path.abspath(os.environ.get(variable) or sys.executable)
    if not os.path.isfile(python):
        sys.exit(f"{variable} must name a Python interpreter, not {python}.")
    return python


@cache
def _version(package: str, checkout: Path | None) -> str | None:
    if checkout:  # a digest of the sources, so that no trial outlives the code that made it
        files = [
            f for f in (checkout / OURS).rglob("*") if f.suffix in (".py", ".pyx", ".pxd", ".h")
        ]
        return hashlib.sha256(b"".join(f.read_bytes() for f in sorted(files))).hexdigest()[:8]
    if package in ("glmnet", "glassoFast"):
        return glmnet.version(package)
    script = f"import importlib.metadata as m; print(m.version({package!r}))"
    done = subprocess.run([_interpreter(package), "-c", script], capture_output=True)
    return None if done.returncode else done.stdout.decode().strip()
