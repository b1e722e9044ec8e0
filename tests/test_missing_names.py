"""What a program is told when it asks for a name that is not there."""

import doctest
import inspect
import subprocess
import sys
from importlib import import_module

import pytest

from cdlearn._adapters.names import CLASSES, HOMES, STAND_INS

CASES = [
    ("cdlearn.linear_model", "SGDClassifier", "scikit-learn.*from cdlearn.svm import LinearSVC`"),
    ("cdlearn.linear_model", "LogisticRegresion", "import LogisticRegression`"),
    ("cdlearn.linear_model", "lasso", "import Lasso`"),
    ("cdlearn.linear_model", "ParallelCDLasso", "from cdlearn import ParallelCDLasso`"),
    ("cdlearn.svm", "NuSVC", "from cdlearn.svm import SVC`"),
    ("cdlearn.svm", "OneClassSVM", "It has .*SVC.*from scikit-learn"),
    ("cdlearn.kernel_ridge", "Ridge", "from cdlearn.linear_model import Ridge`"),
    ("cdlearn.covariance", "LedoitWolf", "import GraphicalLassoCV`"),
    ("cdlearn", "SVR", "from cdlearn.svm import SVR`"),
    ("cdlearn", "PathCv", "from cdlearn import PathCV`"),
]


@pytest.mark.parametrize(("module", "name", "advice"), CASES)
def test_an_import_and_an_attribute_both_name_the_nearest(module, name, advice):
    message = f"{module} has no '{name}'.*{advice}"
    with pytest.raises(ImportError, match=message):
        exec(f"from {module} import {name}")
    with pytest.raises(AttributeError, match=message):
        exec(f"import {module}; {module}.{name}")
    assert not hasattr(import_module(module), name)


@pytest.mark.parametrize("name", CLASSES)
def test_tools_can_inspect_a_module(name):
    module = import_module(f"cdlearn.{name}")
    assert inspect.unwrap(module) is module
    assert set(module.__all__) <= dict(inspect.getmembers(module)).keys()
    assert doctest.DocTestFinder().find(module)


@pytest.mark.parametrize("name", CLASSES)
def test_every_class_is_listed(name):
    exported = import_module(f"cdlearn.{name}").__all__
    assert {each for each in exported if each[0].isupper()} == set(CLASSES[name])


def test_a_public_module_needs_no_import_of_its_own():
    program = "import cdlearn; cdlearn.linear_model.Lasso, cdlearn.svm.SVC, cdlearn.penalties.L2"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_stand_ins_are_ours_and_stand_for_scikit_learns():
    modules = [import_module(f"sklearn.{name}") for name in CLASSES]
    assert STAND_INS.keys() <= HOMES.keys()
    # scikit-learn is withdrawing the passive-aggressive models.
    for name in {n for names in STAND_INS.values() for n in names if "Passive" not in n}:
        assert name not in HOMES
        assert any(hasattr(module, name) for module in modules)
