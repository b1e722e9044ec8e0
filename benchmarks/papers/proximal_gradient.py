"""The baselines of Chorobura and Necoara: proximal gradient, plain and accelerated.

The second is the FISTA of Beck and Teboulle, "A Fast Iterative Shrinkage-Thresholding Algorithm
for Linear Inverse Problems". Both move all coordinates at once, by a step of 1 / L.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.family import Vector


def iterates(
    gram: Vector, linear: Vector, prox: Callable[[Vector, float], Vector], accelerated: bool
) -> Iterator[Vector]:
    """Yield zero, and then each iterate for x @ gram @ x / 2 - linear @ x + penalty(x)."""
    step, t = 1 / np.linalg.eigvalsh(gram)[-1], 1.0
    x = ahead = np.zeros(len(linear))
    while True:
        yield x
        x, last = prox(ahead - step * (gram @ ahead - linear), step), x
        following = (1 + math.sqrt(1 + 4 * t * t)) / 2 if accelerated else 1.0
        ahead, t = x + (t - 1) / following * (x - last), following
