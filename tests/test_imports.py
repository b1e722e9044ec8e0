"""Imports point one way, storage stays hidden, and what is optional stays unloaded."""

import ast
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import cdlearn

PACKAGE = Path(cdlearn.__file__).parent
# From the top. The public modules stand above them all.
LAYERS = [
    *("_adapters", "_displays", "_selection", "_estimators", "_base", "_input", "_distributed"),
    *("_solvers", "_data", "_kernels", "_caching", "_forking", "_types"),
]
MOST_MODULES = 20
# Python's parser reads Cython's imports too, once they stand alone and cimport is spelt import.
CYTHON_IMPORT = re.compile(r"^ *((?:from \S+ )?c?import (?:\([^)]*\)|.*))", re.MULTILINE)

# Where X's storage may be asked about, and the ways to ask: a flag, a test, or the name of a kind.
KNOW_STORAGE = ("_input/", "_data/", "_kernels/data/", "_kernels/fit/design_kinds")
ASKS_STORAGE = re.compile(
    r"\.is_dense\b|\b(indices is|DenseView|CompressedView)\b|issparse\(\S*X\)"
    r"|kinds import .*\b(Dense|Compressed)\b"
)


def imported_names(source, suffix, folder):
    """Every dotted name that a file imports, inside functions too, as a tuple."""
    if suffix != ".py":
        source = "\n".join(CYTHON_IMPORT.findall(source)).replace("cimport", "import")
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = folder[: len(folder) + 1 - node.level] if node.level else ()
            module = (*base, *(node.module.split(".") if node.module else ()))
            yield from ((*module, alias.name) for alias in node.names)


@cache
def imports():
    """For each module, the names that it imports. A .pyx and its .pxd are one module."""
    found = {}
    for path in PACKAGE.rglob("*.p*"):
        if path.suffix in (".py", ".pyx", ".pxd"):
            folder = path.parent.relative_to(PACKAGE.parent).parts
            module = folder if path.stem == "__init__" else (*folder, path.stem)
            names = imported_names(path.read_text("utf-8"), path.suffix, folder)
            found.setdefault(module, set()).update(names)
    return found


def own_imports(module):
    """The package's modules that this one imports. A public name stands for its home."""
    for name in imports()[module]:
        if name[0] == "cdlearn":
            if len(name) == 2 and name[1] in cdlearn._HOMES:
                name = ("cdlearn", *cdlearn._HOMES[name[1]].split("."))
            while name not in imports():
                name = name[:-1]
            if name != module:
                yield name


def needs(module):
    """Its imports. A .pxd with no .pyx is compiled into its user, and so are that file's own."""
    for other in own_imports(module):
        path = PACKAGE.parent.joinpath(*other)
        is_inlined = path.with_suffix(".pxd").exists() and not path.with_suffix(".pyx").exists()
        yield from (set(needs(other)) - {module} if is_inlined else [other])


def depth(module):
    return LAYERS.index(module[1]) if module[1:] and module[1][0] == "_" else -1


@pytest.mark.parametrize(
    ("suffix", "source"),
    [
        (".py", "def f():\n    from ..b import c, d"),
        (".py", "import cdlearn.b.c\nfrom cdlearn.b import d"),
        (".pyx", "cdef int x\nfrom ..b cimport (\n    c,\n    d,\n)"),
        (".pxd", "cimport cdlearn.b.c\ndef f():\n    from ..b import d  # Late."),
    ],
)
def test_every_kind_of_import_is_seen(suffix, source):
    names = imported_names(source, suffix, ("cdlearn", "a"))
    assert set(names) == {("cdlearn", "b", "c"), ("cdlearn", "b", "d")}


def test_imports_point_down():
    pairs = [(module, other) for module in imports() for other in own_imports(module)]
    assert {module[1] for pair in pairs for module in pair if module[1:]} >= set(LAYERS[:-3])
    assert [(module, other) for module, other in pairs if depth(other) < depth(module)] == []


def test_nothing_above_the_design_asks_how_x_is_stored():
    asking = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.glob("_*/**/*.p*")
        if path.suffix in (".py", ".pyx", ".pxd") and ASKS_STORAGE.search(path.read_text("utf-8"))
    }
    assert {"_data/kinds.py", "_input/gate.py", "_kernels/data/storage.pyx"} <= asking
    assert [name for name in asking if not name.startswith(KNOW_STORAGE)] == []


def test_no_imports_form_a_circle():
    try:
        TopologicalSorter({module: set(needs(module)) for module in imports()}).prepare()
    except CycleError as error:
        pytest.fail(" is imported by ".join(map(".".join, error.args[1])), pytrace=False)


def test_no_folder_is_crowded():
    sizes = Counter(module[:-1] for module in imports())
    assert {folder: size for folder, size in sizes.items() if size > MOST_MODULES} == {}


def test_nothing_private_is_imported_from_a_dependency():
    private = [
        (module, name)
        for module, names in imports().items()
        for name in names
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
