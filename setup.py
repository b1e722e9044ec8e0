"""Compile the kernels.

CDLEARN_OPENMP=0 builds without threads, and CDLEARN_PORTABLE=1 without the AVX loops.
CDLEARN_SANITIZE=1 adds bounds checks and sanitizers, for `make sanitize`.
"""

import os
import sys
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNELS = Path("cdlearn/_kernels")
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"
SANITIZE = os.environ.get("CDLEARN_SANITIZE") == "1"
SANITIZERS = ["-fsanitize=address,undefined"]
# Python's own flags make signed overflow wrap, which would hide it from the sanitizer.
UNTUNED = ["-O1", "-g1", "-fno-omit-frame-pointer", "-fno-wrapv", "-fstrict-overflow"]
# gcc guesses wrongly at unset variables in Cython's output. The first flag is for clang, which
# does not know the second.
QUIET = ["-Wno-unknown-warning-option", "-Wno-maybe-uninitialized"]


class BuildKernels(build_ext):
    """Add the flags that this compiler understands."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extensions(self) -> None:
        is_msvc = self.compiler.compiler_type == "msvc"
        tuning = ["/O2"] if is_msvc else ["-O3", "-g0", "-fno-math-errno"]
        compile_flags, link_flags = self._openmp_flags(is_msvc)
        if SANITIZE:
            tuning, link_flags = [*UNTUNED, *SANITIZERS], [*link_flags, *SANITIZERS]
        macros = [("CDLEARN_PORTABLE", None)] if os.environ.get("CDLEARN_PORTABLE") == "1" else []
        record = self._record(repr((tuning, compile_flags, link_flags, macros)))
        for extension in self.extensions:
            extension.define_macros = macros
            extension.depends = [*extension.depends, *map(str, KERNELS.glob("*.h")), str(record)]
            extension.extra_compile_args = [*tuning, *compile_flags, *([] if is_msvc else QUIET)]
            extension.extra_link_args = link_flags
        super().build_extensions()

    def _record(self, flags: str) -> Path:
        """A file as new as the last change of flags: setuptools rebuilds by file times alone."""
        record = Path(self.build_temp, "flags.txt")
        if not record.exists() or record.read_text() != flags:
            record.parent.mkdir(parents=True, exist_ok=True)
            record.write_text(flags)
        return record

    def _openmp_flags(self, is_msvc: bool) -> tuple[list[str], list[str]]:
        if os.environ.get("CDLEARN_OPENMP") == "0":
            return [], []
        candidates = [(["/openmp"], [])] if is_msvc else [(["-fopenmp"], ["-fopenmp"])]
        if sys.platform == "darwin":
            candidates.append((["-Xpreprocessor", "-fopenmp"], ["-lomp"]))
        for flags in candidates:
            if self._links(*flags):
                return flags
        self.warn("this compiler has no OpenMP: cdlearn will run on one thread")
        return [], []

    def _links(self, compile_flags: list[str], link_flags: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(OPENMP_PROBE)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=compile_flags)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=link_flags)
            except (CompileError, LinkError):
                return False
        return True


# Cython's memoryview support is compiled once, here, and not into every kernel.
SHARED = "cdlearn._kernels._cython"

setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=cythonize(
        [
            Extension("*", [str(KERNELS / "**" / "*.pyx")], include_dirs=[str(KERNELS)]),
            Extension(SHARED, [str(KERNELS / "_cython.c")]),
        ],
        shared_utility_qualified_name=SHARED,
        # Cython goes by file times alone, so C with bounds checks is kept apart.
        build_dir="build/checked" if SANITIZE else None,
        compiler_directives={
            "language_level": 3,
            "boundscheck": SANITIZE,
            "wraparound": False,
            "initializedcheck": SANITIZE,
            "cdivision": True,
            "cpow": True,
            "auto_pickle": False,
        },
    ),
)
