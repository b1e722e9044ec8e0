"""A test that takes `entry` runs for every estimator; with `solver` too, for each of its solvers.

The marks `regressors` and `classifiers` narrow it to one kind. `not_survival` is for a rule that
needs an intercept, or a y of one number a row.
"""

import gc
import os
from collections import Counter
from zlib import crc32

import pytest
from hypothesis import settings

# Workers share the cores, so a thread that spins while it waits takes them from another test.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest.register_assert_rewrite("tests.support")

from tests.support.registry import REGISTRY  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def marks_that_exclude(entry):
    if entry.is_survival:
        return {"regressors", "classifiers", "not_survival"}
    return {"regressors" if entry.is_classifier else "classifiers"}


def pytest_generate_tests(metafunc):
    if "entry" not in metafunc.fixturenames:
        return
    marks = {mark.name for mark in metafunc.definition.iter_markers()}
    entries = [e for e in REGISTRY if not marks & marks_that_exclude(e)]
    if "solver" in metafunc.fixturenames:
        cases = [pytest.param(e, s, id=f"{e.name}-{s}") for e in entries for s in e.solvers]
        metafunc.parametrize(("entry", "solver"), cases)
    else:
        metafunc.parametrize("entry", entries, ids=[e.name for e in entries])


@pytest.fixture
def no_room_for_factors(monkeypatch):
    """Small data then takes the route of data whose Gram matrix exceeds the cache budget."""
    monkeypatch.setattr("cdlearn._data.source.Source.gram_capacity", 0)


@pytest.fixture
def no_garbage_collection():
    """In a process full of tests a collection is a long pause, and its callbacks swallow Ctrl-C."""
    gc.disable()
    yield
    gc.enable()


def pytest_addoption(parser):
    parser.addoption("--every-case", action="store_true", help="do not thin out the solvers")


def pytest_collection_modifyitems(config, items):
    """Of the rules that run on every layout, an estimator's later solvers get a fixed eighth."""

    def is_kept(item):
        params = getattr(getattr(item, "callspec", None), "params", {})
        if not {"entry", "solver", "layout"} <= params.keys():
            return True
        return params["solver"] in params["entry"].solvers[:2] or crc32(item.name.encode()) % 8 == 0

    if not config.getoption("every_case"):
        items[:] = filter(is_kept, items)


def pytest_terminal_summary(terminalreporter):
    """How the fits of the random problems ended, where their number was chosen."""
    if "CDLEARN_DRAWS" not in os.environ:
        return
    kinds = "passed", "failed", "xfailed", "xpassed"
    reports = [r for kind in kinds for r in terminalreporter.getreports(kind)]
    tables = dict(value for r in reports for key, value in r.user_properties if key == "outcomes")
    tables["All estimators"] = sum(map(Counter, tables.values()), Counter())
    for name, counts in tables.items():
        terminalreporter.write_line(name)
        for outcome, count in sorted(counts.items()):
            terminalreporter.write_line(f"{count:8} {outcome}")
