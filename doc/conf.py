"""Sphinx's settings. The pages of the API reference are written here, from each `__all__`."""

import inspect
import re
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

import cdlearn

project = "cdlearn"
release = cdlearn.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
html_theme = "furo"
html_show_copyright = False
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False

GENERATED = Path(__file__).parent / "generated"
# A bar, or the underscore that ends a name, unless it stands between backticks.
MARKUP = re.compile(r"(`+[^`]+`+)|(\||(?<=[a-z])_\b)")


def own_methods(cls):
    """scikit-learn's methods are left out: their docstrings refer to its manual."""
    return [
        name
        for name, method in inspect.getmembers(cls, inspect.isfunction)
        if method.__module__.startswith("cdlearn") and not name.startswith("_")
    ]


def write_page(module, name):
    path, member = f"{module.__name__}.{name}", getattr(module, name)
    directive = f".. autofunction:: {path}"
    if inspect.isclass(member):
        methods = own_methods(member) + [
            key for key, value in vars(member).items() if isinstance(value, classmethod)
        ]
        directive = f".. autoclass:: {path}\n"
        directive += "".join(f"\n   .. automethod:: {m}" for m in sorted(methods) if m[0] != "_")
    (GENERATED / f"{path}.rst").write_text(f"{name}\n{'=' * len(name)}\n\n{directive}\n")


def write_reference(app):
    GENERATED.mkdir(exist_ok=True)
    public = [found.name for found in iter_modules(cdlearn.__path__) if found.name[0] != "_"]
    sections = []
    for module in [cdlearn, *(import_module(f"cdlearn.{name}") for name in public)]:
        for name in module.__all__:
            write_page(module, name)
        title, rows = module.__name__, "".join(f"   {name}\n" for name in module.__all__)
        sections.append(
            f"{title}\n{'-' * len(title)}\n\n.. automodule:: {title}\n\n"
            f".. autosummary::\n   :nosignatures:\n   :toctree: generated\n\n{rows}"
        )
    (GENERATED / "tables.inc").write_text("\n".join(sections))


def escape_formulas(app, what, name, member, options, lines):
    """Docstrings write |w| and coef_ in plain text, which reStructuredText takes for markup."""
    code_margin, is_doctest = None, False
    for k, line in enumerate(lines):
        text, margin = line.strip(), len(line) - len(line.lstrip())
        is_doctest = text.startswith(">>>") or (is_doctest and bool(text))
        if not text or is_doctest or (code_margin is not None and margin > code_margin):
            continue
        code_margin = margin if text.endswith("::") else None
        lines[k] = MARKUP.sub(lambda found: found[1] or f"\\{found[2]}", line)


def setup(app):
    app.connect("builder-inited", write_reference, priority=0)
    app.connect("autodoc-process-docstring", escape_formulas, priority=0)
