"""How large a preconditioner kernel ridge should build. Costs are in nanoseconds on one core."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..._data.kernel_design import KernelDesign
from ..costs import DENSE_ENTRY, GRAM_ENTRY, NEGLIGIBLE_TIME, PRODUCT, PYTHON_CALL
from .inverses import CLUSTER_SHARE

# For each entry of K: the matrix, and the triangle in which it is factored.
FACTOR_BYTES = 12
# A preconditioner's entries for each row of K, over its size.
WIDTH = 1 + CLUSTER_SHARE
# The smallest preconditioner, and the factor between the sizes that are compared.
SMALLEST_SIZE, SIZE_STEP = 48, 1.25
# The trace of K over alpha at which the forecast of iterations was fitted (kernel_ridge), and the
# factor on that forecast each time that it proves too low.
USUAL_CONDITION, HARDER = 1e5, 3


def spare_bytes(design: KernelDesign, size: int) -> int:
    """What a preconditioner leaves of the budget. Its size is len(design) for a whole factor."""
    n = len(design)
    # The low-rank part and the blocks, and up to three square matrices while they are made.
    n_entries = size * (WIDTH * n + 3 * size)
    return design.free_bytes - int(FACTOR_BYTES * n**2 if size == n else 8 * n_entries)


def plans(
    design: KernelDesign, ridge: float, n_targets: int, tol: float, rough: bool
) -> Iterator[tuple[int, float]]:
    """Ever larger sizes of preconditioner, each with the iterations to try before the next."""
    n, entry = len(design), design.entry_cost(rough)
    condition = 1 + float(design.squared_norms.sum()) / ridge
    hardness = min(max(condition / USUAL_CONDITION, 1 / 30), 1000) ** (1 / 3)
    digits = -math.log10(min(max(tol, 1e-20), 0.1))
    # Many vectors share the reading of a matrix, and then cost their multiplications.
    reading = DENSE_ENTRY + PRODUCT * n_targets

    def calls(size: int) -> float:
        """One from Python for each cluster."""
        return PYTHON_CALL * n / (CLUSTER_SHARE * size)

    def setup(size: int) -> float:
        if size == n:
            return n**2 * (design.entry_cost() / 2 + GRAM_ENTRY + PRODUCT * n / 6)
        return n * size * (WIDTH * entry + PRODUCT * size) + 20 * calls(size)

    def iteration(size: int) -> float:
        # The cache holds a triangle of K in float32, or as much of it as fits.
        kept = max(min(spare_bytes(design, size), design.kept_bytes), 0) / 4 * rough
        products = max(n**2 / 2 - kept, 0) * entry + n * (n / 2 + 3 * size) * reading
        return products + 3 * calls(size) + 10 * PYTHON_CALL * n_targets

    def forecast(size: int) -> float:
        return hardness * digits * math.sqrt(n / size)

    def total(size: int) -> float:
        if size == n:
            # Every digit is worth a little time.
            return setup(n) + n**2 * reading - NEGLIGIBLE_TIME
        return setup(size) + n**2 / 2 * entry + forecast(size) * iteration(size)

    sizes = _sizes(design)
    size = min(sizes, key=total)
    while larger := [each for each in sizes if each > size]:
        expected = forecast(size)
        hardness *= HARDER
        following = min([each for each in larger if each >= 2 * size] or larger[-1:], key=total)
        yield size, max(2 * expected, setup(following) / iteration(size))
        size = following
    yield size, math.inf


def _sizes(design: KernelDesign) -> list[int]:
    """Those that fit the budget, in rising order. There is always one."""
    n = len(design)
    size = min(n / 4, (math.sqrt((WIDTH * n) ** 2 + 1.5 * design.free_bytes) - WIDTH * n) / 6)
    sizes = [max(int(size), 1)]
    while (size := size / SIZE_STEP) >= SMALLEST_SIZE:
        sizes.insert(0, int(size))
    return sizes + [n] * (spare_bytes(design, n) >= 0)
