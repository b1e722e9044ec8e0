"""Compiled loops. They hold no GIL and trust their input."""

import importlib
import os

# GNU OpenMP's threads spin for milliseconds before they sleep. If another process has taken
# a core, they spin on the core that the thread they wait for needs, and a fit can take a
# hundred times longer. The runtime reads this variable once, when it is loaded.
_SPINS = "4000"


def _load_openmp() -> None:
    is_ours_to_choose = not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & os.environ.keys()
    if is_ours_to_choose:
        os.environ["GOMP_SPINCOUNT"] = _SPINS
    try:
        importlib.import_module(".threads", __name__)
    finally:
        if is_ours_to_choose:
            del os.environ["GOMP_SPINCOUNT"]


_load_openmp()
