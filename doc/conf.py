"""Sphinx's settings. The reference pages, the menu and the links to names are made here."""

import inspect
import re
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

from sphinx.util.logging import getLogger

import cdlearn

project = "cdlearn"
release = cdlearn.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
html_theme = "furo"
html_show_copyright = False
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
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


def public_modules():
    names = [found.name for found in iter_modules(cdlearn.__path__) if found.name[0] != "_"]
    return [cdlearn, *(import_module(f"cdlearn.{name}") for name in names)]


def write_reference(app):
    GENERATED.mkdir(exist_ok=True)
    for module in public_modules():
        for name in module.__all__:
            write_page(module, name)


def link_names(text, module):
    for name in module.__all__:
        text = text.replace(f"`{name}`", f"{{py:obj}}`~{module.__name__}.{name}`")
    return text


def toctree(pages, option):
    return "\n".join(["", "```{toctree}", ":hidden:", option, "", *pages, "```", ""])


def add_navigation(app, page, source):
    """The pages are plain Markdown, so that they also read well in the repository."""
    if page == "index":
        source[0] = link_names(source[0], cdlearn)
        for caption, links in re.findall(r"^\| (.+?) \| (\[.*)", source[0], re.M):
            source[0] += toctree(re.findall(r"\(([\w-]+)\.md\)", links), f":caption: {caption}")
    elif page == "api":
        sections = re.split(r"^(?=## )", source[0], flags=re.M)
        titles = [section.partition("\n")[0] for section in sections]
        for module in public_modules():
            k = titles.index(f"## {module.__name__}")
            if missing := [name for name in module.__all__ if f"`{name}`" not in sections[k]]:
                getLogger(__name__).warning(f"api.md lacks {missing} of {module.__name__}.")
            pages = [f"generated/{module.__name__}.{name}" for name in module.__all__]
            sections[k] = link_names(sections[k], module) + toctree(pages, "")
        source[0] = "".join(sections)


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
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", escape_formulas, priority=0)
