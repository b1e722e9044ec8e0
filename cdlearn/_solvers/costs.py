"""Rough costs of the ways to solve a subproblem, in nanoseconds on one core.

They are estimates from sizes, never readings of a clock, so that fits are repeatable.
They rest on the unit costs in `_kernels/costs.pyx`, which the compiled driver reads too.
"""

from __future__ import annotations

import math

from .._data.design import Design
from .._kernels.costs import DENSE_ENTRY, GRAM_ENTRY, LOSS_ROW, PRODUCT, PYTHON_CALL, SCORE
from .._kernels.costs import SPARSE_ENTRY as SPARSE_ENTRY
from .._kernels.costs import VECTOR_VISIT as VISIT  # noqa: F401

# Stored values below which a fit is mostly overhead, and a second thread costs more than it saves.
SMALL_PROBLEM = 200_000
# Entries of a temporary array, where work is done in blocks to save memory.
BLOCK_ENTRIES = 2**20
# Updating the dual variables on the edges of one node, in a sweep for total variation.
VARIATION_NODE = 60.0
# The same in an iteration on all nodes at once, which reads them in order.
FULL_NODE = 6.0
# The Python calls of one certificate and of setting up the sweeps that follow it.
VARIATION_ROUND = 20 * PYTHON_CALL
# The steps that Newton's method is assumed to need for total variation.
VARIATION_STEPS = 40
# Past this many entries of X and the edges, a jump to a random node waits for memory. So this many
# neighbours are shuffled as one, which takes up to a third more epochs (total_variation, scans).
# The edges of a node take about as much room as NODE_ENTRIES.
CACHED_ENTRIES, NODE_ENTRIES, NEIGHBOURS = 10_000_000, 20, 4
# Newton steps by conjugate gradients are inexact, so it takes several to match one from a factor.
# Second come the usual iterations of those steps together (svm).
INEXACT_STEPS, USUAL_ITERATIONS = 3, 90
# Up to this many entries, calling a kernel takes longer than a product, and BLAS starts no threads.
FEW_ENTRIES = 4096
# The same for the multiplications in a product of two matrices.
FEW_PRODUCTS = 2**18
# Nanoseconds that are worth spending to get every digit. This one is a choice.
NEGLIGIBLE_TIME = 1.5e7
# The same for each model that the compiled driver solves, shared out over the points of a path.
EXACTNESS = 1e5
# Nanoseconds for the eigenvectors of a matrix, over its size cubed.
EIGENVECTORS = 0.2
# The passes over X that iterating on least squares needs at best, with set-up and a certificate.
FEWEST_PASSES = 16
# Sweeps for least squares whose end is more epochs off than this give way to conjugate gradients.
# The `ridge` benchmarks need up to 35.
LONGEST_SWEEPS = 100
# The products with X.T @ X that cost as much as eliminating a one-hot factor.
ELIMINATION_PRODUCTS = 64
# The iterations of L-BFGS that whitening correlated features saves, for each time that it is done.
SAVED_ITERATIONS = 100
# The least cost of such an iteration that outweighs its calls from Python. With few classes on
# dense X it is higher by a factor, since the driver can afford a Gram matrix for each class.
LEAST_BLOCK_ITERATION, FEW_CLASSES, FEW_CLASSES_FACTOR = 25 * PYTHON_CALL, 12, 4
# The same for a drop-in, which stops early; and the coefficients from which it wins on any rows.
LEAST_EARLY_ITERATION, LEAST_EARLY_COEFFICIENTS = 1.6 * PYTHON_CALL, 250
# The least cost of a pass over X at which L-BFGS for one output outweighs its calls from Python.
LEAST_QUASI_NEWTON_SCAN = 10 * PYTHON_CALL
# The same for a drop-in, which stops early; and the features from which it wins on any rows.
LEAST_EARLY_SCAN, LEAST_EARLY_FEATURES = 4 * PYTHON_CALL, 50
# A pass over dense X that gives both the loss and its gradient, as a share of `scan`.
FUSED_SHARE = 0.6
# The steps on a float32 copy of X that repay making it.
ROUNDING_STEPS = 20
# The solves with a factor of the Hessian before it is replaced.
HESSIAN_SOLVES = 20
# The driver's Newton steps on wide X; and its cost in steps of L-BFGS, at best and at worst.
WIDE_STEPS, LEAST_DRIVER_STEPS, MOST_DRIVER_STEPS = 6, 120, 1000
# The arrays with an entry for each row and class that the driver holds.
DRIVER_ARRAYS = 12
# A multinomial preconditioner lasts until iterations have cost this share of it. It couples up to
# so many classes, past which time would not be linear in them. Fashion-MNIST needs both.
RENEWAL_SHARE, MOST_COUPLED_CLASSES = 1 / 3, 32
# The calls from Python that it takes to check an SVM's rows and choose among them.
CHECK_CALLS = 15
# The share of Newton's cost that an SVM's sweeps spend before a forecast of their end is believed.
# At one, the squared hinge on Fashion-MNIST is 45% slower.
TRIAL_SHARE = 0.15
# These four trade Dask's rounds against its bytes, which `benchmarks.distributed` counts.
# The rounds that L-BFGS gets before Newton's method, and CoCoA+ before conjugate gradients.
TRIAL_ROUNDS = 40
# The epochs that each partition runs in a round of CoCoA+.
LOCAL_EPOCHS = 2
# The Hessian of more coefficients than this takes more time and bytes than dozens of gradients.
COSTLY_SET = 1500
# A Gram matrix that preconditions L-BFGS may be as large as this many models.
GRAM_IN_MODELS = 100
# The fewest coordinates in a working set, and its size as a multiple of the support. With the dense
# size, `glm_families` is up to 50% slower on sparse X; with the sparse growth, so is `group`.
SMALLEST_DENSE_SET, DENSE_GROWTH = 100, 1.5
SMALLEST_SPARSE_SET, SPARSE_GROWTH = 500, 2.0
# The driver's passes over X in a single fit of `lasso`. Each further point of a path adds two.
PASSES = 6


def epoch(design: Design) -> float:
    """A pass over the vectors."""
    return PYTHON_CALL + design.source.entry_cost * design.n_entries


def scan(design: Design) -> float:
    """A product with the whole matrix, in the layout in which it is stored."""
    return PYTHON_CALL + design.source.entry_cost * design.source.stored.n_stored


def direct_solve(design: Design) -> float:
    """Forming and factoring the whole Gram matrix, with no transposed copy of X."""
    size, source = len(design), design.source
    if size > source.gram_capacity:
        return math.inf
    return factor(size) + (0 if design.n_cached() == size else source.whole_gram_cost(size))


def gram(design: Design) -> float:
    """Their Gram matrix: infinite if it does not fit the cache."""
    size = len(design)
    if size > design.source.gram_capacity:
        return math.inf
    n_pairs = (size**2 - design.n_cached() ** 2) / 2
    return design.source.pair_cost * n_pairs * design.n_entries / (size or 1) + GRAM_ENTRY * size**2


def gram_epoch(size: int, n_free: int) -> float:
    """A sweep over a Gram matrix."""
    return DENSE_ENTRY * n_free * size


def factor(size: int) -> float:
    """Gathering a matrix, and solving with it once."""
    return 10 * PYTHON_CALL + GRAM_ENTRY * size**2 + PRODUCT * size**3 / 3


def eigenvectors(size: int) -> float:
    """Those of a symmetric matrix. LAPACK is far from its full speed on a small one.

    On any but the smallest, the threads of BLAS meet for each column. That takes long if a core is
    busy, and afterwards they spin and hold up our own.
    """
    meetings = 20 * PYTHON_CALL * size * (size**2 > FEW_ENTRIES)
    return (EIGENVECTORS * size + 25 * GRAM_ENTRY) * size**2 + meetings


def size_worth_a_scan(design: Design) -> int:
    """How many dense vectors have a Gram matrix, or a sketch, as costly as a pass over all."""
    # The driver sums some rows for each vector, and a thousand more, if there are many more.
    length = min(design.length, 12 * min(len(design), design.source.gram_capacity) + 1000)
    return int(math.sqrt(scan(design) / (PRODUCT * length / 2 + 4 * GRAM_ENTRY)))


def summed_products(one_pass: float, size: int, share: float) -> float:
    """Summing the outer products of a share of some rows, given the cost of a pass over all."""
    return one_pass * (1 + PRODUCT / DENSE_ENTRY * size * share / 2)


def updated_products(one_pass: float, size: int) -> float:
    """The same where earlier steps have formed all but about a twelfth of the sum."""
    return summed_products(one_pass, size, 1 / 12)


def krylov_iteration(product: float, size: int) -> float:
    """An iteration of conjugate gradients from Python, given the cost of its product."""
    return product + 3 * PYTHON_CALL + GRAM_ENTRY * size


def step_on_rows(design: Design, n_rows: int) -> float:
    """A Newton step on so many of these rows, by a factor or by conjugate gradients."""
    one_pass, size = epoch(design) * n_rows / len(design), min(n_rows, design.length)
    direct = factor(size) + updated_products(one_pass, size)
    iterative = min(USUAL_ITERATIONS, 2 * size + 10) * krylov_iteration(one_pass, design.length)
    return min(direct, iterative) if size <= design.source.gram_capacity else iterative


def block_iteration(design: Design, n_outputs: int) -> float:
    """Two products of X with a float32 block, and the softmax between them."""
    return scan(design) * (1 + n_outputs / 25) + SCORE * design.length * n_outputs


def repays_block_products(design: Design, n_outputs: int, is_ridge: bool, n_early: int) -> bool:
    """Whether a multinomial model is large enough for iterations in Python to beat the driver.

    `n_early` counts the points of its path, if they may stop at a flat gradient.
    """
    iteration, n_scores = block_iteration(design, n_outputs), design.length * n_outputs
    if not is_ridge:
        # The driver skips zeros, so it loses only where its arrays of scores are the burden.
        is_many = n_outputs > FEW_CLASSES and SCORE * n_scores > LEAST_BLOCK_ITERATION
        outweighs_x = DRIVER_ARRAYS * n_scores > design.source.stored.n_stored
        # A block is padded to 16 classes, which very few cannot repay.
        is_full = n_outputs >= FEW_CLASSES / 2
        return is_many or (outweighs_x and is_full and iteration > LEAST_BLOCK_ITERATION)
    if n_early:
        # A path reaches weak penalties, which take more iterations.
        is_long = iteration > LEAST_EARLY_ITERATION * (1 if n_early == 1 else 4)
        return is_long or len(design) * n_outputs >= LEAST_EARLY_COEFFICIENTS
    if design.source.has_matrix_products and n_outputs <= FEW_CLASSES:
        is_whitened = whitening(design) < SAVED_ITERATIONS * iteration
        return is_whitened and iteration > FEW_CLASSES_FACTOR * LEAST_BLOCK_ITERATION
    return iteration > LEAST_BLOCK_ITERATION


def repays_early_steps(design: Design, is_single: bool) -> bool:
    """Whether L-BFGS for one output beats the driver, if it may stop at a flat gradient."""
    if len(design) >= LEAST_EARLY_FEATURES:
        return True
    return scan(design) >= LEAST_EARLY_SCAN * (1 if is_single else 4)


def rivals_in_steps(design: Design, n_rows: float) -> tuple[float, float]:
    """The steps of L-BFGS for one output that cost as much as its Hessian, and as the driver.

    On dense X, the Hessian is summed over only so many rows, and in float32.
    """
    n, size, source = design.length, len(design), design.source
    step = scan(design) * (1 if source.has_gaps else FUSED_SHARE) + LOSS_ROW * n + 4 * PYTHON_CALL
    if not source.has_matrix_products:
        return direct_solve(design) / step + 1, LEAST_DRIVER_STEPS
    if size <= min(2 * n, source.gram_capacity):
        hessian = source.whole_gram_cost(size) * min(n_rows / n, 1) / 2 + factor(size) / 2
        return (hessian + HESSIAN_SOLVES * gram_epoch(size, size)) / step + 1, MOST_DRIVER_STEPS
    by_rows = PRODUCT * n**2 * size / 2 + WIDE_STEPS * factor(n)
    # So many steps of L-BFGS read X in float32, in half the time.
    return math.inf, min(2 * by_rows / step + LEAST_DRIVER_STEPS, MOST_DRIVER_STEPS)


def whitening(design: Design) -> float:
    """The whole Gram matrix, and its eigenvectors."""
    return direct_solve(design) + EIGENVECTORS * len(design) ** 3
