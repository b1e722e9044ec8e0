"""glmnet, in an R process that holds the data and keeps the time.

Rscript is found on the PATH, or named by the environment variable RSCRIPT. A package in another
installation of R has a variable of its own, such as GLASSOFAST_RSCRIPT.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.family import Entrant, Options, Problem, Vector, in_columns
from benchmarks.penalised import TWEEDIE_POWER, Spec
from benchmarks.timing import Timed

MOST_FEATURES_FOR_GRAM = 5000
FAMILIES = {
    "multitask": '"mgaussian"',
    "gamma": 'Gamma(link = "log")',
    "tweedie": f"statmod::tweedie(var.power = {TWEEDIE_POWER}, link.power = 0)",
    "cox": '"cox", cox.ties = "breslow"',
}


def _rscript(package: str) -> str | None:
    named = os.environ.get(f"{package.upper()}_RSCRIPT") or os.environ.get("RSCRIPT")
    return shutil.which(named or "Rscript")


def version(package: str) -> str | None:
    """Return an R package's version, or None if R or one of the packages is missing."""
    if (rscript := _rscript(package)) is None:
        return None
    script = f'x <- find.package(c("doMC", "statmod")); cat(format(packageVersion("{package}")))'
    done = subprocess.run([rscript, "-e", script], stdout=subprocess.PIPE, text=True)
    return None if done.returncode else done.stdout


class Session:
    """An R process in which `X` and `y` are defined."""

    _current: "Session | None" = None

    @classmethod
    def with_data(cls, X: Any, y: Vector, package: str = "glmnet") -> tuple["Session", Vector]:
        """Hand the data to this process's session."""
        session = cls._current = cls._current or cls(package)
        if sparse.issparse(X):
            X.sort_indices()
            session._save("data", X.data)
            session._save("indices", X.indices, np.int32)
            session._save("indptr", X.indptr, np.int32)
            session.run(f'X <- read_sparse("{X.format}", as.integer(c{X.shape}))')
        else:
            session.define("X", X)
        session.define("y", y)
        session.run("gc()")
        for file in session._folder.iterdir():
            file.unlink()
        session.n_features = X.shape[1]
        return session, y

    def __init__(self, package: str) -> None:
        self.n_features = 0
        self._folder = Path(tempfile.mkdtemp())  # the runner removes the worker's temporary files
        command = [str(_rscript(package)), str(Path(__file__).with_suffix(".R")), str(self._folder)]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def run(self, line: str) -> None:
        """Evaluate a line of R."""
        assert self._process.stdin and self._process.stdout
        print(line, file=self._process.stdin, flush=True)
        if (answer := self._process.stdout.readline().strip()) != "done":
            raise RuntimeError(f"R: {answer or 'the process ended'}")

    def define(self, name: str, values: Any) -> None:
        """Assign a vector or a dense matrix."""
        self._save(name, values)
        self.run(f'{name} <- read_dense("{name}", {len(values)})')

    def call(self, function: str, loss: str, tol: float, arguments: Options) -> Timed:
        """Call one of the timed functions of glmnet.R."""
        words = ["family = " + FAMILIES.get(loss, f'"{loss}"')]
        for name, value in arguments.items():
            if isinstance(value, np.ndarray):
                self.define(f"the_{name}", value)
                words.append(f"{name} = the_{name}")
            elif value is not None:
                words.append(f"{name} = {value!r}")
        self.run(f"set_tolerance({tol})")
        return self.timed(f"{function}({', '.join(words)})")

    def timed(self, line: str) -> Timed:
        """Evaluate a line that ends in glmnet.R's `timed`."""
        self.run(line)
        numbers = np.fromfile(self._folder / "result")
        # R counts processor time in milliseconds.
        return Timed(float(numbers[0]), max(float(numbers[1]), 1e-3), numbers[2:])

    def _save(self, name: str, values: Any, dtype: Any = float) -> None:
        np.asarray(values, dtype).ravel("F").tofile(self._folder / name)


def fit(
    session: Session,
    y: Vector,
    *,
    spec: Spec,
    tol: float,
    n_alphas: int,
    n_threads: int = 1,
    **options: Any,
) -> Timed:
    """Fit by a short path down to alpha."""
    options |= {"lambda": spec.path(n_alphas), "alpha": spec.l1_ratio, "weights": spec.weights}
    options["lower.limits"] = 0 if spec.positive else None
    if spec.loss == "cox":  # glmnet refuses a time of zero, and only the order of times counts
        session.define("y", y + np.array([1, 0]))
        session.run('colnames(y) <- c("time", "status")')
    if spec.loss == "gaussian":
        options |= {"scales": np.atleast_1d(y.std(axis=0)), "n_threads": n_threads}
    function = "fit_each_target" if spec.loss == "gaussian" else "fit_one"
    timed = session.call(function, spec.loss, tol, options)
    models = timed.result.reshape(-1, session.n_features + 1)
    return timed._replace(result=(models[:, 1:], models[:, 0]))


def fit_path(session: Session, y: Vector, *, alphas: Vector, tol: float, **options: Any) -> Timed:
    """Return the Lasso's coefficients with no intercept, a column for each alpha."""
    timed = session.call("fit_path", "gaussian", tol, {"lambda": alphas, "intercept": 0, **options})
    starts, entries = np.split(timed.result, [len(alphas) + 1])
    rows, values = np.split(entries, 2)
    shape = session.n_features, len(alphas)
    coefs = sparse.csc_matrix((values, rows.astype(int), starts.astype(int)), shape)
    return timed._replace(result=coefs)


def methods(problem: Problem, loss: str = "gaussian") -> list[Options]:
    """Return glmnet's algorithms for a loss, the likeliest first."""
    if loss == "binomial":
        return [{"type.logistic": kind} for kind in ("Newton", "modified.Newton")]
    if loss != "gaussian":
        return [{}]
    n, p = problem.data.X.shape
    kinds = ["naive", "covariance"] if p <= MOST_FEATURES_FOR_GRAM else ["naive"]
    is_tall = n > 2 * p and not sparse.issparse(problem.data.X)
    return [{"type.gaussian": kind} for kind in (kinds[::-1] if is_tall else kinds)]


def _options(problem: Problem) -> list[Options]:
    spec = problem.parameters["spec"]
    if spec.group_size > 1:
        return []
    lengths = [7, 20, 1] if spec.l1_ratio else [1, 7] if spec.alpha else [1]
    if spec.loss == "cox":  # with no line search, it can diverge along a short path
        lengths = [50, *lengths]
    first, *others = methods(problem, spec.loss)
    choices = [(lengths[0], method) for method in (first, *others)]
    choices += [(length, first) for length in lengths[1:]]
    return [{"n_alphas": length, **method} for length, method in choices]


GLMNET = Entrant(
    "glmnet", fit, options=_options, layout=in_columns, prepare=Session.with_data, digits=8
)
