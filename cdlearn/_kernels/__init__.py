"""Compiled loops. They hold no GIL and trust their input."""

import importlib
import os
import sys

from .binding import bound_cores, unbound

# GNU OpenMP's threads spin for milliseconds before they sleep. If another process has taken
# a core, they spin on the core that the thread they wait for needs, and a fit can take a
# hundred times longer. The runtime reads this variable once, when it is loaded.
_SPINS = "4000"


def _load_openmp() -> None:
    if sys.platform == "darwin":
        # Each wheel there has its own copy of LLVM's runtime, and a second copy ends the process
        # unless this is set. scikit-learn sets it too, but may be imported later.
        os.environ.setdefault("KMP_DUPLICATE_LIB_OK", "True")
    is_ours_to_choose = not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & os.environ.keys()
    if is_ours_to_choose:
        os.environ["GOMP_SPINCOUNT"] = _SPINS
    try:
        with unbound():
            importlib.import_module(".threads", __name__)
    finally:
        # There is now one more runtime to ask.
        bound_cores.cache_clear()
        if is_ours_to_choose:
            del os.environ["GOMP_SPINCOUNT"]


_load_openmp()
