"""Run scikit-learn's installed tests on cdlearn's drop-ins. Arguments are passed to pytest.

A case counts if it fits one of the adapters. It is left aside, whether it passes or not, if its
source calls scikit-learn's private code, reads a count of iterations, or stops a fit after two at
most. The run fails if too few pass, or if the manual does not name a test that fails.
"""

import functools
import inspect
import os
import re
import sys
from collections import Counter
from importlib import import_module
from pathlib import Path

import pytest
import sklearn

# For each module, the folder of scikit-learn's tests of it, and their files.
TESTS = {
    "linear_model": (
        "linear_model/tests",
        ("coordinate_descent", "sparse_coordinate_descent", "ridge", "logistic", "common"),
    ),
    "svm": ("svm/tests", ("svm", "sparse")),
    "kernel_ridge": ("tests", ("kernel_ridge",)),
    "covariance": ("covariance/tests", ("graphical_lasso",)),
}
MODULE_OF_FILE = {
    Path(sklearn.__file__).parent / folder / f"test_{name}.py": module
    for module, (folder, names) in TESTS.items()
    for name in names
}
NAMES = {name: module for module in TESTS for name in import_module(f"cdlearn.{module}").__all__}
DIFFERENCES = Path(__file__).parents[1] / "doc" / "scikit-learn.md"
# Many of the SVM's cases expect a sigmoid kernel, a negative weight or one of LIBSVM's limits.
LEAST_SHARES = {"linear_model": 0.95, "svm": 0.55, "kernel_ridge": 0.9, "covariance": 0.8}
ADAPTER = re.compile(rf"\b({'|'.join(NAMES)})\b")
PRIVATE = re.compile(r"\bcd_fast\.|\bmonkeypatch\.|(?<!def )\b_[A-Za-z]\w+(?=\()")
ITERATIONS = re.compile(r"\.n_iter_|\bn_iters\b|\bmax_iter ?= ?[012]\b")


def source_of(item):
    """The test's code and parameters, and the code of its module's helpers that those name."""
    text = inspect.getsource(item.function) + repr(getattr(item, "callspec", ""))
    helpers = [getattr(item.module, word, None) for word in set(re.findall(r"\w+", text))]
    own = [f for f in helpers if inspect.isfunction(f) and f.__module__ == item.module.__name__]
    return text + "".join(map(inspect.getsource, own))


def reason_to_leave_aside(item):
    source, private = source_of(item), f"sklearn.{MODULE_OF_FILE[item.path]}._"
    for name in PRIVATE.findall(source):
        # The tests' own helpers, and scikit-learn's general utilities, are private too.
        home = getattr(getattr(item.module, name, None), "__module__", private)
        if home.startswith(private):
            return "left aside: private code"
    return "left aside: iterations" if ITERATIONS.search(source) else None


class Swap:
    """A pytest plugin that swaps the imports, and sorts the outcomes."""

    def __init__(self):
        self.outcomes = {module: Counter() for module in TESTS}
        self.failures, self.has_fitted = Counter(), False
        for name, module in NAMES.items():
            adapter = getattr(import_module(f"cdlearn.{module}"), name)
            if inspect.isclass(adapter):
                adapter.fit = self._watched(adapter.fit)
            else:
                adapter = self._watched(adapter)
            setattr(import_module(f"sklearn.{module}"), name, adapter)

    def _watched(self, function):
        @functools.wraps(function)
        def call(*arguments, **keywords):
            self.has_fitted = True
            return function(*arguments, **keywords)

        return call

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if ADAPTER.search(source_of(item))]

    def pytest_runtest_setup(self):
        self.has_fitted = False

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item, call):
        report = yield
        if report.failed or (call.when == "call" and report.passed and self.has_fitted):
            outcome = reason_to_leave_aside(item) or report.outcome
            self.outcomes[MODULE_OF_FILE[item.path]][outcome] += 1
            if outcome == "failed":
                self.failures[item.originalname] += 1
        return report


def main():
    swap, files = Swap(), map(str, MODULE_OF_FILE)
    options = ["-q", "--tb=no", "-rN", "--disable-warnings", "-p", "no:cacheprovider"]
    status = pytest.main([*files, "-c", os.devnull, *options, *sys.argv[1:]], plugins=[swap])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        return status
    unexplained = swap.failures.keys() - set(re.findall(r"\w+", DIFFERENCES.read_text("utf-8")))
    for name, count in swap.failures.items():
        print(f"{count:4d} {name}{' (not on the page of differences)' * (name in unexplained)}")
    print(f"scikit-learn {sklearn.__version__}")
    is_short = False
    for module, outcomes in swap.outcomes.items():
        if counted := outcomes["passed"] + outcomes["failed"]:
            share = outcomes["passed"] / counted
            print(f"{module}: {share:.1%} pass. {dict(outcomes)}")
            is_short |= share < LEAST_SHARES[module]
    return is_short or bool(unexplained) or not any(swap.outcomes.values())


if __name__ == "__main__":
    sys.exit(main())
