"""Draw the manual's pictures into doc/images.

A name is that of a script in examples/, of a module in benchmarks/papers/, or "plots" for the
code of doc/gallery.md. With no name, all are drawn, which takes some minutes.
"""

import doctest
import os
import runpy
import sys
import tempfile
from argparse import ArgumentParser
from functools import partial
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
WIDTH, N_COLOURS = 1000, 256


def draw_plots() -> None:
    if doctest.testfile(str(ROOT / "doc/gallery.md"), module_relative=False).failed:
        sys.exit("The code of doc/gallery.md failed.")


def draw_example(script: Path) -> None:
    with patch.object(sys, "argv", [str(script)]):
        runpy.run_path(str(script), run_name="__main__")


def draw_experiment(module: Path) -> None:
    with patch("benchmarks.figures.RESULTS", Path.cwd()):
        import_module(f"benchmarks.papers.{module.stem}").reproduce(runs=1)


def keep(picture: Path) -> None:
    """Save it narrower and with a palette, so that it is small enough to commit."""
    with Image.open(picture) as original:
        image = original.convert("RGB")
    image.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
    image = image.quantize(N_COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(ROOT / "doc/images" / picture.name, optimize=True)


def main() -> None:
    jobs = {"plots": draw_plots}
    for pattern, sign, draw in (
        ("examples/[a-z]*.py", "savefig(", draw_example),
        ("benchmarks/papers/[a-z]*.py", "def reproduce(", draw_experiment),
    ):
        paths = [path for path in sorted(ROOT.glob(pattern)) if sign in path.read_text()]
        jobs.update({path.stem: partial(draw, path) for path in paths})
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(jobs))
    names = parser.parse_args().names or list(jobs)
    if unknown := [name for name in names if name not in jobs]:
        parser.error(f"there is no picture of {', '.join(unknown)}")

    sys.path[:0] = [str(ROOT), str(ROOT / "examples")]
    plt.switch_backend("agg")
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            try:
                jobs[name]()
            finally:
                os.chdir(ROOT)
            for picture in Path(folder).glob("*.png"):
                keep(picture)
        plt.close("all")


if __name__ == "__main__":
    main()
