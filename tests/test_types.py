"""What a type checker sees of the package."""

import ast
import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest

import cdlearn


def test_every_public_name_is_imported_for_type_checkers():
    imports = [
        node for node in ast.walk(ast.parse(inspect.getsource(cdlearn))) if hasattr(node, "module")
    ]
    exported = {a.name: node.module for node in imports for a in node.names if a.asname == a.name}
    assert exported == cdlearn._HOMES
    assert Path(cdlearn.__file__).with_name("py.typed").exists()


PROGRAM = """
import numpy as np
from numpy.typing import NDArray
from typing_extensions import assert_type

from cdlearn import CompositeCDRegressor, ParallelCDGLM, PathCV, penalties
from cdlearn.linear_model import LassoCV, LogisticRegression

X, y = np.eye(3), np.ones(3)
assert_type(LassoCV(cv=3).fit(X, y).alpha_, float)
assert_type(LogisticRegression(C=2).fit(X, y), LogisticRegression)
glm = PathCV(ParallelCDGLM(family="poisson")).fit(X, y, offset=y).best_estimator_
assert_type(glm, ParallelCDGLM)
assert_type(glm.predict(X), NDArray[np.float64])
CompositeCDRegressor(penalty=penalties.Box(0, 1))

# Strict mode reports an ignored error that does not occur.
ParallelCDGLM(alhpa=1)  # type: ignore[call-arg]
LassoCV(tol="tight")  # type: ignore[arg-type]
glm.coeff_  # type: ignore[attr-defined]
"""


def test_strict_mypy_sees_parameters_results_and_attributes(tmp_path):
    pytest.importorskip("mypy")
    (program := tmp_path / "program.py").write_text(PROGRAM)
    options = ["--strict", "--follow-imports=silent", f"--cache-dir={os.devnull}"]
    result = subprocess.run(
        [sys.executable, "-m", "mypy", *options, program],
        cwd=Path(cdlearn.__file__).parents[1],
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stdout + result.stderr
