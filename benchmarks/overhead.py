"""What a small fit, the import and one prediction cost, beside scikit-learn."""

import subprocess
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn import linear_model as sk
from sklearn import svm

import cdlearn
from benchmarks import generated
from benchmarks.cli import positive_int
from benchmarks.family import AbsentError, construct
from benchmarks.tables import markdown_table, publish
from benchmarks.timing import interleave

IMPORT = """
import time, sklearn.linear_model
started = time.perf_counter()
{}
print(time.perf_counter() - started)
"""
N_SAMPLES, N_FEATURES = 100, 20
N_WORDS = 250_000
L2 = {"alpha": 0.01, "l1_ratio": 0.0}  # C = 1, on this many rows

# Our estimator and its parameters, scikit-learn's for the same problem, and the kind of y.
PAIRS: list[tuple[str, dict[str, Any], Any, str]] = [
    ("ParallelCDLasso", {"alpha": 0.05}, sk.Lasso(0.05), "real"),
    ("ParallelCDElasticNet", {"alpha": 0.05}, sk.ElasticNet(0.05), "real"),
    ("ParallelCDMultiTaskLasso", {"alpha": 0.05}, sk.MultiTaskLasso(0.05), "tasks"),
    ("DualCDRidge", {}, sk.Ridge(), "real"),
    ("KaczmarzRegressor", {}, sk.LinearRegression(), "real"),
    ("DualCDSVM", {}, svm.SVC(kernel="linear"), "binary"),
    ("DualCDSVM", {"loss": "squared_hinge"}, svm.LinearSVC(), "binary"),
    ("DualCDSVR", {"epsilon": 0.1}, svm.SVR(kernel="linear"), "real"),
    (
        "ParallelCDLogisticRegression",
        {},
        sk.LogisticRegression(l1_ratio=1, solver="liblinear"),
        "binary",
    ),
    ("ParallelCDLogisticRegression", L2, sk.LogisticRegression(), "binary"),
    (
        "ParallelCDLogisticRegression",
        {**L2, "multi_class": "multinomial"},
        sk.LogisticRegression(),
        "classes",
    ),
    ("ParallelCDGLM", {**L2, "family": "poisson"}, sk.PoissonRegressor(alpha=0.01), "positive"),
    ("ParallelCDGLM", {**L2, "family": "gamma"}, sk.GammaRegressor(alpha=0.01), "positive"),
    (
        "ParallelCDGLM",
        {**L2, "family": "tweedie"},
        sk.TweedieRegressor(power=1.5, alpha=0.01),
        "positive",
    ),
    ("ParallelCDGLM", {**L2, "family": "huber"}, sk.HuberRegressor(alpha=1), "real"),
    (
        "CompositeCDRegressor",
        {"alpha": 0.05, "loss": "quantile"},
        sk.QuantileRegressor(alpha=0.05),
        "real",
    ),
    # With eps, a search fits the whole grid, as scikit-learn's does.
    ("ParallelCDLassoCV", {"eps": 1e-3}, sk.LassoCV(), "real"),
    ("ParallelCDElasticNetCV", {"eps": 1e-3}, sk.ElasticNetCV(), "real"),
    ("DualCDRidgeCV", {}, sk.RidgeCV(), "real"),
]


def import_seconds(statement: str) -> float:
    """Return the least time that a statement adds to importing sklearn.linear_model."""
    command = [sys.executable, "-c", IMPORT.format(statement)]
    return min(float(subprocess.check_output(command)) for _ in range(2))


def jobs() -> Iterator[tuple[str, Callable[[], Any] | None, Callable[[], Any]]]:
    """Yield a title, our call or None if it is absent, and scikit-learn's."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N_SAMPLES, N_FEATURES))
    Y = X[:, :5].sum(axis=1, keepdims=True) + rng.standard_normal((N_SAMPLES, 3))
    y = Y[:, 0]
    targets = {
        "real": y,
        "tasks": Y,
        "binary": y > 0,
        "classes": np.digitize(y, [-1, 1]),
        "positive": np.exp(y / 3),
    }
    for name, parameters, theirs, kind in PAIRS:
        try:
            ours = partial(construct(f"cdlearn.{name}", **parameters).fit, X, targets[kind])
        except AbsentError:
            ours = None
        notes = [value for value in parameters.values() if isinstance(value, str)]
        notes += ["L2"] * (parameters.get("l1_ratio") == 0)
        yield ", ".join([name, *notes]), ours, partial(theirs.fit, X, targets[kind])
    Cs = np.geomspace(1e-2, 1e2, 10)
    search = cdlearn.PathCV(
        cdlearn.ParallelCDLogisticRegression(l1_ratio=0), values=1 / (Cs * N_SAMPLES)
    )
    yield (
        "PathCV, logistic, L2",
        *(partial(model.fit, X, y > 0) for model in (search, sk.LogisticRegressionCV(Cs=Cs))),
    )
    for name in "lasso_path", "enet_path":
        yield name, *(partial(getattr(module, name), X, y) for module in (cdlearn, sk))
    if find_spec("cdlearn.linear_model"):
        for name, parameters, kind in (
            ("Lasso", {"alpha": 0.05}, "real"),
            ("Ridge", {}, "real"),
            ("LogisticRegression", {}, "binary"),
        ):
            models = [
                getattr(module, name)(**parameters)
                for module in (import_module("cdlearn.linear_model"), sk)
            ]
            yield (
                f"linear_model.{name}",
                *(partial(model.fit, X, targets[kind]) for model in models),
            )


def _race(title: str, ours: Callable[[], Any], theirs: Callable[[], Any], rounds: int) -> list[str]:
    ours(), theirs()  # the first call imports
    times = list(interleave({"ours": ours, "theirs": theirs}, rounds).values())
    return [title, *(f"{1e3 * seconds:.2f}" for seconds in times), f"{times[1] / times[0]:.2f}x"]


def report_predictions(rounds: int) -> None:
    """Time the prediction of one sparse row, by models of many features."""
    X, _ = generated.clicks(1000, N_WORDS)
    rows, row = [], X[:1]
    for n_classes, prune in (2, None), (100, None), (100, 0):
        y = np.arange(X.shape[0]) % n_classes
        models = cdlearn.DualCDSVM(loss="squared_hinge", prune=prune), svm.LinearSVC(tol=0.1)
        ours, theirs = (partial(model.fit(X, y).predict, row) for model in models)
        rows.append(_race(f"{n_classes} classes, prune={prune}", ours, theirs, rounds))
    publish(
        "prediction",
        f"## Predicting one sparse row of {N_WORDS:,} features",
        markdown_table(["model", "DualCDSVM ms", "LinearSVC ms", "ratio"], rows),
    )


def report_fits(rounds: int) -> None:
    """Time each pair in turn, at default settings, and the imports."""
    rows = []
    for title, ours, theirs in jobs():
        rows.append(_race(title, ours, theirs, rounds) if ours else [title, "absent", "", ""])
    imports = [
        [f"`{statement}`", f"{1e3 * import_seconds(statement):.1f}"]
        for statement in ("import cdlearn", "from cdlearn import ParallelCDLasso")
    ]
    publish(
        "overhead",
        f"## Fits on {N_SAMPLES} x {N_FEATURES} data, and imports",
        markdown_table(["estimator", "cdlearn ms", "scikit-learn ms", "ratio"], rows),
        markdown_table(["statement", "ms added"], imports),
    )


PARTS = {"fits": report_fits, "prediction": report_predictions}


def main() -> None:
    """Measure the parts that the command line names, or both."""
    parser = ArgumentParser(prog="python -m benchmarks.overhead", description=__doc__)
    parser.add_argument("--part", action="append", choices=PARTS, help="may be repeated")
    parser.add_argument("--rounds", type=positive_int, default=3, help="turns for each call")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    for part in arguments.part or PARTS:
        PARTS[part](arguments.rounds)


if __name__ == "__main__":
    main()
