"""Run scikit-learn's installed tests on cdlearn's drop-ins. Arguments are passed to pytest.

A case counts if it fails, or if it fits one of the drop-ins. It is left aside, whether it passes or
not, if it calls or patches scikit-learn's private code, or asks a model for a private attribute.
The run fails if too few cases pass, or if the manual does not name a test that fails.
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

# For each module, where scikit-learn keeps its tests.
TESTS = {
    "linear_model": "linear_model/**/test_*.py",
    "svm": "svm/tests/test_*.py",
    "kernel_ridge": "tests/test_kernel_ridge.py",
    "covariance": "covariance/tests/test_*.py",
}
MODULE_OF_FILE = {
    path: module
    for module, pattern in TESTS.items()
    for path in sorted(Path(sklearn.__file__).parent.glob(pattern))
}
NAMES = {name: module for module in TESTS for name in import_module(f"cdlearn.{module}").__all__}
DIFFERENCES = Path(__file__).parents[1] / "doc" / "scikit-learn.md"
LEAST_SHARE = 0.95
ADAPTER = re.compile(rf"\b({'|'.join(NAMES)})\b")
PRIVATE = re.compile(r"\bcd_fast\.|\bmonkeypatch\.|(?<!def )\b_[A-Za-z]\w+(?=\()")
PRIVATE_ATTRIBUTE = re.compile(r"has no attribute '_[a-z]")


def source_of(item):
    """The test's code and parameters, and the code of its module's helpers that those name."""
    text = inspect.getsource(item.function) + repr(getattr(item, "callspec", ""))
    helpers = [getattr(item.module, word, None) for word in set(re.findall(r"\w+", text))]
    own = [f for f in helpers if inspect.isfunction(f) and f.__module__ == item.module.__name__]
    return text + "".join(map(inspect.getsource, own))


def uses_private_code(item, error):
    if error and error.errisinstance(AttributeError) and PRIVATE_ATTRIBUTE.search(str(error.value)):
        return True
    private = f"sklearn.{MODULE_OF_FILE[item.path]}._"
    used = [getattr(item.module, name, None) for name in PRIVATE.findall(source_of(item))]
    # The tests' own helpers, and scikit-learn's general utilities, are private too.
    return any(getattr(each, "__module__", private).startswith(private) for each in used)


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
            outcome = "left aside" if uses_private_code(item, call.excinfo) else report.outcome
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
    total = sum(swap.outcomes.values(), Counter())
    for module, outcomes in {**swap.outcomes, "all": total}.items():
        if counted := outcomes["passed"] + outcomes["failed"]:
            print(f"{module}: {outcomes['passed'] / counted:.1%} pass. {dict(outcomes)}")
    is_short = total["passed"] < LEAST_SHARE * (total["passed"] + total["failed"])
    return is_short or bool(unexplained) or not total


if __name__ == "__main__":
    sys.exit(main())
