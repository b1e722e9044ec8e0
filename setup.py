"""Compile the kernels. doc/development.md lists the CDLEARN_ variables that steer this."""

import os
import shlex
import sys
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError, PlatformError

KERNELS = Path("cdlearn/_kernels")
# Cython's memoryview support is compiled once, here, and not into every kernel.
SHARED = "cdlearn._kernels._cython"
# The loop fails to link if the runtime is older than the compiler.
OPENMP_PROBE = """#include <omp.h>
int main(void) {
    int i, limits[2];
#pragma omp parallel for schedule(dynamic)
    for (i = 0; i < 2; i++) limits[i] = omp_get_max_threads();
    return limits[0] + limits[1] > _OPENMP;
}
"""
# Homebrew keeps libomp off the compiler's paths.
HOMEBREW_LIBOMP = ["/opt/homebrew/opt/libomp", "/usr/local/opt/libomp"]
SANITIZERS = ["-fsanitize=address,undefined"]
# Python's own flags make signed overflow wrap, which would hide it from the sanitizer.
UNTUNED = ["-O1", "-g1", "-fno-omit-frame-pointer", "-fno-wrapv", "-fstrict-overflow"]
# gcc guesses wrongly at unset variables in Cython's output. The first flag is for clang, which
# does not know the second.
QUIET = ["-Wno-unknown-warning-option", "-Wno-maybe-uninitialized"]


def switch(name: str) -> bool | None:
    value = os.environ.get(name, "")
    if value not in ("", "0", "1"):
        sys.exit(f"{name} must be 0 or 1, not {value!r}.")
    return value == "1" if value else None


def flags_in(name: str) -> list[str]:
    return shlex.split(os.environ.get(name, ""))


OPENMP = switch("CDLEARN_OPENMP")
PORTABLE = switch("CDLEARN_PORTABLE")
SANITIZE = bool(switch("CDLEARN_SANITIZE"))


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
        tuning += flags_in("CDLEARN_CFLAGS")
        macros = [("CDLEARN_PORTABLE", None)] if PORTABLE else []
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
        if OPENMP is False:
            return [], []
        candidates = [(["/openmp"], [])] if is_msvc else [(["-fopenmp"], ["-fopenmp"])]
        if sys.platform == "darwin":
            apple = ["-Xpreprocessor", "-fopenmp"]
            candidates.append((apple, ["-lomp"]))
            for home in HOMEBREW_LIBOMP:
                candidates.append(([*apple, f"-I{home}/include"], [f"-L{home}/lib", "-lomp"]))
        for compile_flags, link_flags in candidates:
            # setuptools gives LDFLAGS to extensions, but not to programs.
            if self._links(compile_flags, [*([] if is_msvc else flags_in("LDFLAGS")), *link_flags]):
                return compile_flags, link_flags
        if OPENMP:
            raise PlatformError(
                "CDLEARN_OPENMP=1, but this compiler cannot link a program with OpenMP. "
                "Install its OpenMP runtime (on macOS, `brew install libomp`)."
            )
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


def kernels() -> list[Extension]:
    return cythonize(
        [
            Extension("*", [str(KERNELS / "**" / "*.pyx")], include_dirs=[str(KERNELS)]),
            Extension(SHARED, [str(KERNELS / "_cython.c")]),
        ],
        shared_utility_qualified_name=SHARED,
        nthreads=min(os.cpu_count() or 1, 8),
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
    )


# Cython's worker processes may import this file.
if __name__ == "__main__":
    setup(cmdclass={"build_ext": BuildKernels}, ext_modules=kernels())
