"""The command-line options that the benchmarks share."""

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path


def make_parser(command: str, description: str | None) -> ArgumentParser:
    """Return a parser that knows `--data`."""
    parser = ArgumentParser(prog=f"python -m {command}", description=description)
    parser.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="folder of real data sets; those that it lacks are generated",
    )
    return parser


def positive_int(text: str) -> int:
    """Parse a count."""
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)
