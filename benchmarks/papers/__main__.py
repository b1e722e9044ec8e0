"""Reproduce the papers' experiments, as curves and as tables of epochs."""

from argparse import ArgumentParser
from importlib import import_module
from pkgutil import iter_modules

from benchmarks import papers
from benchmarks.cli import positive_int


def main() -> None:
    """Run the papers that the command line names, or all."""
    names = [m.name for m in iter_modules(papers.__path__) if not m.name.startswith("_")]
    modules = {name: import_module(f"{papers.__name__}.{name}") for name in names}
    known = [name for name, module in modules.items() if hasattr(module, "reproduce")]
    parser = ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("--paper", action="append", choices=known, help="may be repeated")
    parser.add_argument("--runs", type=positive_int, default=9, help="runs behind a median")
    arguments = parser.parse_args()
    for name in arguments.paper or known:
        modules[name].reproduce(arguments.runs)


if __name__ == "__main__":
    main()
