"""Imports point one way, and what is optional stays unloaded."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import cdlearn

PACKAGE = Path(cdlearn.__file__).parent
LAYERS = ["_estimators", "_distributed", "_solvers", "_data", "_kernels", "_caching", "_types"]


def imported_modules(path):
    home = ["cdlearn", *path.relative_to(PACKAGE).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = home[: len(home) + 1 - node.level] if node.level else []
            module = base + (node.module.split(".") if node.module else [])
            yield from ([*module, alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[1:-2])
def test_imports_point_down(layer):
    allowed = LAYERS[LAYERS.index(layer) :]
    upward = [
        (path.name, name)
        for path in (PACKAGE / layer).glob("*.py")
        for name in imported_modules(path)
        if name[0] == "cdlearn" and name[1] not in allowed
    ]
    assert upward == []


def test_nothing_private_is_imported_from_a_dependency():
    private = [
        (path.name, name)
        for path in PACKAGE.rglob("*.py")
        for name in imported_modules(path)
        if name[0] not in ("cdlearn", "__future__") and any(part[0] == "_" for part in name)
    ]
    assert private == []


def test_a_fit_loads_no_optional_package():
    script = (
        "import sys, cdlearn; [getattr(cdlearn, name) for name in cdlearn.__all__];"
        "cdlearn.ParallelCDLasso().fit([[0], [1]], [0, 1]);"
        "print(sorted({'dask', 'matplotlib', 'tqdm'} & sys.modules.keys()))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
