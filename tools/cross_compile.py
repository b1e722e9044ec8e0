"""Compile the kernels for other platforms, with OpenMP and each platform's own Python headers.

Usage: python tools/cross_compile.py [PLATFORM ...]

It needs `pip install ziglang`, micromamba for the headers, and the C that `make build` leaves
beside the kernels. Nothing is linked or run.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
KERNELS = ROOT / "cdlearn" / "_kernels"
BUILD = ROOT / "build" / "cross"

# Zig has MinGW's headers and not MSVC's. These flags take the branches that MSVC would take,
# and refuse the extensions of C that it lacks.
LIKE_MSVC = [
    *("-DMS_WIN64", "-DCDLEARN_SCALAR", "-include", "basetsd.h"),
    *("-Werror=pointer-arith", "-Werror=vla", "-Werror=gnu", "-Werror=zero-length-array"),
]
FLAGS = {
    "linux-aarch64": ["-target", "aarch64-linux-gnu.2.28"],
    "osx-arm64": ["-target", "aarch64-macos.11.0"],
    "osx-64": ["-target", "x86_64-macos.11.0"],
    "win-64": ["-target", "x86_64-windows-gnu", *LIKE_MSVC],
}
# Cython's output for a prange with a step draws both warnings.
COMMON = ["-O0", "-g0", "-fopenmp", "-Wall", "-Wno-parentheses-equality", "-Wno-absolute-value"]


def folder_of(header: str, package: str, platform: str) -> Path:
    prefix = BUILD / "headers" / f"{package}-{platform}"
    if not prefix.exists():
        create = ["micromamba", "create", "--yes", "--quiet", "--no-deps", "-c", "conda-forge"]
        subprocess.run([*create, "--platform", platform, "-p", prefix, package], check=True)
    return next(prefix.rglob(header)).parent


def count_failures(platform: str, sources: list[Path]) -> int:
    python = folder_of("Python.h", "python=3.11", platform)
    openmp = folder_of("omp.h", "llvm-openmp", "linux-64")  # the same file on every platform
    command = [sys.executable, "-m", "ziglang", "cc", "-c", *COMMON, *FLAGS[platform]]
    command += [f"-I{folder}" for folder in (KERNELS, python, openmp)]

    def fails(source: Path) -> bool:
        target = BUILD / platform / source.relative_to(KERNELS).with_suffix(".o")
        target.parent.mkdir(parents=True, exist_ok=True)
        return subprocess.run([*command, source, "-o", target]).returncode != 0

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        n_failed = sum(pool.map(fails, sources))
    print(f"{platform}: {len(sources) - n_failed} of {len(sources)} kernels compiled")
    return n_failed


def main(platforms: list[str]) -> None:
    if not set(platforms) <= FLAGS.keys():
        sys.exit(f"The platforms are {', '.join(FLAGS)}.")
    sources = [KERNELS / "_cython.c", *(p.with_suffix(".c") for p in KERNELS.rglob("*.pyx"))]
    if not all(source.exists() for source in sources):
        sys.exit("The kernels' C is missing: run `make build` first.")
    if sum(count_failures(platform, sources) for platform in platforms):
        sys.exit(1)


if __name__ == "__main__":
    main(sys.argv[1:] or list(FLAGS))
