"""What a type checker sees of the package."""

import ast
import inspect
from pathlib import Path

import cdlearn


def test_every_public_name_is_imported_for_type_checkers():
    imports = [
        node for node in ast.walk(ast.parse(inspect.getsource(cdlearn))) if hasattr(node, "module")
    ]
    exported = {a.name: node.module for node in imports for a in node.names if a.asname == a.name}
    assert exported == cdlearn._HOMES
    assert Path(cdlearn.__file__).with_name("py.typed").exists()
