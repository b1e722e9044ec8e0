"""Run scikit-learn's installed tests on cdlearn.linear_model. Arguments are passed to pytest.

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
from pathlib import Path

import pytest
import sklearn.linear_model

import cdlearn.linear_model

FILES = ("coordinate_descent", "sparse_coordinate_descent", "ridge", "logistic", "common")
DIFFERENCES = Path(__file__).parents[1] / "doc" / "scikit-learn.md"
LEAST_SHARE = 0.95
ADAPTER = re.compile(rf"\b({'|'.join(cdlearn.linear_model.__all__)})\b")
PRIVATE = re.compile(r"\bcd_fast\.|\bmonkeypatch\.|(?<!def )\b_[A-Za-z]\w+(?=\()")
ITERATIONS = re.compile(r"\.n_iter_|\bn_iters\b|\bmax_iter ?= ?[012]\b")


def source_of(item):
    """The test's code and parameters, and the code of its module's helpers that those name."""
    text = inspect.getsource(item.function) + repr(getattr(item, "callspec", ""))
    helpers = [getattr(item.module, word, None) for word in set(re.findall(r"\w+", text))]
    own = [f for f in helpers if inspect.isfunction(f) and f.__module__ == item.module.__name__]
    return text + "".join(map(inspect.getsource, own))


def reason_to_leave_aside(item):
    source = source_of(item)
    for name in PRIVATE.findall(source):
        # The tests' own helpers, and scikit-learn's general utilities, are private too.
        home = getattr(getattr(item.module, name, None), "__module__", "sklearn.linear_model._")
        if home.startswith("sklearn.linear_model._"):
            return "left aside: private code"
    return "left aside: iterations" if ITERATIONS.search(source) else None


class Swap:
    """A pytest plugin that swaps the imports, and sorts the outcomes."""

    def __init__(self):
        self.outcomes, self.failures, self.has_fitted = Counter(), Counter(), False
        for name in cdlearn.linear_model.__all__:
            adapter = getattr(cdlearn.linear_model, name)
            if inspect.isclass(adapter):
                adapter.fit = self._watched(adapter.fit)
            else:
                adapter = self._watched(adapter)
            setattr(sklearn.linear_model, name, adapter)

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
            self.outcomes[outcome] += 1
            if outcome == "failed":
                self.failures[item.originalname] += 1
        return report


def main():
    swap, folder = Swap(), Path(sklearn.linear_model.__file__).with_name("tests")
    files = [str(folder / f"test_{name}.py") for name in FILES]
    options = ["-q", "--tb=no", "-rN", "--disable-warnings", "-p", "no:cacheprovider"]
    status = pytest.main([*files, "-c", os.devnull, *options, *sys.argv[1:]], plugins=[swap])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        return status
    unexplained = swap.failures.keys() - set(re.findall(r"\w+", DIFFERENCES.read_text("utf-8")))
    for name, count in swap.failures.items():
        print(f"{count:4d} {name}{' (not on the page of differences)' * (name in unexplained)}")
    share = swap.outcomes["passed"] / max(swap.outcomes["passed"] + swap.outcomes["failed"], 1)
    print(f"scikit-learn {sklearn.__version__}: {share:.1%} pass. {dict(swap.outcomes)}")
    return share < LEAST_SHARE or bool(unexplained)


if __name__ == "__main__":
    sys.exit(main())
