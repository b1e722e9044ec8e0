"""Speed, threading and memory benchmarks, and the papers' experiments.

doc/benchmarks.md gives the method and the commands.
"""

import os
import sys
from pathlib import Path

RESULTS = Path(__file__).parent / "results"

# These pin OpenBLAS to old kernels, which would slow the peers that lean on it. They
# must go before NumPy loads, and only under `python -m benchmarks...`, not in tests.
if sys.argv[0] == "-m":
    os.environ.pop("OPENBLAS_CORETYPE", None)
    os.environ.pop("OPENBLAS_L2_SIZE", None)
