"""What a small fit and the import cost, beside scikit-learn."""

import subprocess
import sys
import timeit
from functools import partial

import numpy as np
from sklearn import linear_model, svm

import cdlearn
from benchmarks.tables import markdown_table, publish

IMPORT = """
import time, sklearn.linear_model
started = time.perf_counter()
{}
print(time.perf_counter() - started)
"""
PAIRS = [
    (cdlearn.ParallelCDLasso(0.05), linear_model.Lasso(0.05)),
    (cdlearn.ParallelCDElasticNet(0.05), linear_model.ElasticNet(0.05)),
    (cdlearn.DualCDRidge(), linear_model.Ridge()),
    (cdlearn.KaczmarzRegressor(), linear_model.LinearRegression()),
    (cdlearn.DualCDSVM(), svm.SVC(kernel="linear")),
    (
        cdlearn.ParallelCDLogisticRegression(0.01),
        linear_model.LogisticRegression(l1_ratio=1, solver="liblinear"),
    ),
    (cdlearn.ParallelCDLassoCV(), linear_model.LassoCV()),
]


def import_seconds(statement: str) -> float:
    """Return the least time that a statement adds to importing sklearn.linear_model."""
    command = [sys.executable, "-c", IMPORT.format(statement)]
    return min(float(subprocess.check_output(command)) for _ in range(3))


def main() -> None:
    """Time each pair in turn on 100 x 20 data, at default settings."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 20))
    y = X[:, :5].sum(axis=1) + rng.standard_normal(100)
    rows = []
    for pair in PAIRS:
        target = y > 0 if hasattr(pair[0], "class_weight") else y
        fits = [partial(model.fit, X, target) for model in pair]
        times = np.min([[timeit.timeit(fit, number=3) / 3 for fit in fits] for _ in range(15)], 0)
        cells = [f"{1e3 * seconds:.2f}" for seconds in times]
        rows.append([type(pair[0]).__name__, *cells, f"{times[1] / times[0]:.2f}x"])
    imports = [
        [f"`{statement}`", f"{1e3 * import_seconds(statement):.1f}"]
        for statement in ("import cdlearn", "from cdlearn import ParallelCDLasso")
    ]
    publish(
        "overhead",
        "## Fits on 100 x 20 data, and imports",
        markdown_table(["estimator", "cdlearn ms", "scikit-learn ms", "ratio"], rows),
        markdown_table(["statement", "ms added"], imports),
    )


if __name__ == "__main__":
    main()
