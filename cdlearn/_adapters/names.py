"""The error for a name that a public module lacks. It says where the name is, or what is nearest.

`from module import name` replaces an AttributeError, and its message, with a bare ImportError. But
`hasattr`, and every tool that inspects a module, can only handle an AttributeError. No exception
serves both, so the type depends on the instruction that asked for the name.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from opcode import opname
from types import FrameType
from typing import Any, NoReturn

from .._forking import importing

# Each drop-in module's classes. They are listed so that a failed look-up imports none of them.
CLASSES = {
    "covariance": ("GraphicalLasso", "GraphicalLassoCV"),
    "kernel_ridge": ("KernelRidge",),
    "linear_model": (
        *("LinearRegression", "Ridge", "RidgeCV", "RidgeClassifier", "RidgeClassifierCV"),
        *("Lasso", "LassoCV", "ElasticNet", "ElasticNetCV"),
        *("MultiTaskLasso", "MultiTaskLassoCV", "MultiTaskElasticNet", "MultiTaskElasticNetCV"),
        *("LogisticRegression", "LogisticRegressionCV", "HuberRegressor", "QuantileRegressor"),
        *("PoissonRegressor", "GammaRegressor", "TweedieRegressor"),
    ),
    "svm": ("LinearSVC", "LinearSVR", "SVC", "SVR"),
}
HOMES = {name: f"cdlearn.{module}" for module, names in CLASSES.items() for name in names}
# For scikit-learn's other names, the class that does the most similar job.
STAND_INS = {
    "ElasticNet": ("SGDRegressor",),
    "GraphicalLasso": ("graphical_lasso",),
    "GraphicalLassoCV": ("EmpiricalCovariance", "LedoitWolf", "OAS", "ShrunkCovariance"),
    "HuberRegressor": ("RANSACRegressor", "TheilSenRegressor"),
    "Lasso": ("Lars", "LassoLars", "OrthogonalMatchingPursuit"),
    "LassoCV": (
        "ARDRegression",
        "LarsCV",
        "LassoLarsCV",
        "LassoLarsIC",
        "OrthogonalMatchingPursuitCV",
    ),
    "LinearSVC": ("PassiveAggressiveClassifier", "Perceptron", "SGDClassifier"),
    "LinearSVR": ("PassiveAggressiveRegressor",),
    "Ridge": ("ridge_regression",),
    "RidgeCV": ("BayesianRidge",),
    "SVC": ("NuSVC",),
    "SVR": ("NuSVR",),
}


def explain_missing(module: str) -> Callable[[str], NoReturn]:
    """A `__getattr__` for the module of this name."""

    def __getattr__(name: str) -> NoReturn:
        raise missing(module, name, inspect.currentframe())

    return __getattr__


def load_on_use(module: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A `__getattr__` that imports a name from its home, so that a program loads few solvers."""

    def __getattr__(name: str) -> Any:
        if name not in homes:
            raise missing(module, name, inspect.currentframe())
        with importing:
            home = import_module(f"{module}.{homes[name]}")
        value = home if homes[name] == name else getattr(home, name)
        setattr(sys.modules[module], name, value)
        return value

    return __getattr__


def missing(module: str, name: str, frame: FrameType | None) -> Exception:
    """What the module's `__getattr__`, which runs in `frame`, should raise."""
    # Python itself looks for these, and imports a submodule only after an AttributeError.
    if name.startswith("_") or f"{module}.{name}" in sys.modules:
        return AttributeError(f"module {module!r} has no attribute {name!r}")
    message, caller = f"{module} has no {name!r}. {_advice(module, name)}", frame and frame.f_back
    if caller and opname[caller.f_code.co_code[caller.f_lasti]] == "IMPORT_FROM":
        return ImportError(message, name=module)
    return AttributeError(message)


def _advice(module: str, name: str) -> str:
    from difflib import get_close_matches

    own = sys.modules[module].__all__
    homes = {**dict.fromkeys(sys.modules["cdlearn"].__all__, "cdlearn"), **HOMES}
    homes.update(dict.fromkeys(own, module))

    def statement(known: str) -> str:
        return f"`from {homes[known]} import {known}`"

    if name in homes:
        return f"It is in {homes[name]}: {statement(name)}."
    for known, others in STAND_INS.items():
        if name in others:
            return f"Import it from scikit-learn, or try the nearest here: {statement(known)}."
    spellings = {known.lower(): known for known in homes}
    if close := get_close_matches(name.lower(), spellings, n=1, cutoff=0.75):
        return f"The nearest name is {spellings[close[0]]}: {statement(spellings[close[0]])}."
    hint = " Import any other name from scikit-learn." * (module != "cdlearn")
    return f"It has {', '.join(own)}.{hint}"
