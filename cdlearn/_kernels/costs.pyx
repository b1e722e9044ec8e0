"""The unit costs, and the numbers by which the kernels choose among their methods.

`python -m benchmarks.unit_costs` measures the costs of reading, of multiplying and of a call. The
other numbers are followed by a family of benchmarks that depends on them.
"""

# Nanoseconds on one core. Only their ratios matter.

# Reading a stored value in a pass over X. A sparse one is a multiply-add through an index.
DENSE_ENTRY = 0.4
SPARSE_ENTRY = 1.5
# A multiply-add in a blocked matrix product.
PRODUCT = 0.05
# Gathering an entry of a matrix, and storing it in another.
GRAM_ENTRY = 4.0
# Visiting a vector, beyond reading its entries. At 18, a path on IMDB takes 29% more epochs.
VECTOR_VISIT = 15.0
# Evaluating the log loss on one row, and a softmax on one score.
LOSS_ROW = 5.0
SCORE = 3.0
# Reaching a kernel from Python, and wrapping its result.
PYTHON_CALL = 10_000

# Working sets.

# A set grows faster once this share of it is non-zero (large_supports).
SATURATED = 0.7
# On a path it takes in extra blocks, as many as this share of the support (path).
LOOKAHEAD = 0.2
# From this many rows for each sparse column, it holds them all (glm_families).
TALL = 100
# While many blocks have yet to join it, a round cuts the error only by this factor (lasso).
LOOSE_ROUND = 0.07
# A strength above this share of the last is near enough to extrapolate from (cross_validation).
GRADUAL = 0.8

# The course of a solve.

# A step on an inexact model is to cut the error by a factor between these (large_supports).
TIGHTEST_STEP, LOOSEST_STEP = 0.02, 0.2
# It is lengthened if the first share of its slope is left, until only the second is (l2_logistic).
STEEP, LEVEL = 0.15, 0.03
# The sweeps that correlated columns are expected to take, until more is known (lasso).
DENSE_SWEEPS = 20
# A Newton step by conjugate gradients is reckoned at this many passes (large_supports), or at the
# second number if each output has its block of the Hessian as a preconditioner (glm_families).
KRYLOV_SWEEPS = 40
BLOCK_ITERATIONS = 10
# A product with several outputs is this many times as quick as reading each singly (glm_families).
PRODUCT_GAIN = 3

# Gram matrices.

# A sketch has at least this many rows for each column (lasso).
SKETCH_ROWS = 6
# It needs no more than this many if the Hessian will change. A sparse one has just so many
# (large_jobs).
AMPLE_ROWS = 300
SPARSE_SKETCH_ROWS = 60
# Rows are sampled in runs, which come from memory together: this many, over the columns (lasso).
RUN_ENTRIES = 8192
# With more columns than this, the products cost far more than reading the rows (l2_logistic).
MANY_COLUMNS = 256
# A thread that sums a matrix of its own has at least so many positions for each vector
# (large_jobs).
POSITIONS_FOR_A_VECTOR = 16
# Listing sparse columns by rows costs several Gram matrices, so it waits for this many (path).
WORTH_KEEPING = 5

# Sweeps.

# The fewest entries that a thread reads in a round, and in a sweep for each of the residual's
# (svm, ridge).
LANE_WORK = 50_000
SWEEP_WORK = 3
# Sparse rows with this many entries are drawn singly, and not with their neighbours (svm).
LONG_ROW = 128

# Python cannot see C variables, so it gets copies.
globals().update(
    DENSE_ENTRY=DENSE_ENTRY, SPARSE_ENTRY=SPARSE_ENTRY, PRODUCT=PRODUCT, GRAM_ENTRY=GRAM_ENTRY,
    VECTOR_VISIT=VECTOR_VISIT, LOSS_ROW=LOSS_ROW, SCORE=SCORE, PYTHON_CALL=PYTHON_CALL,
    LINE=LINE, SHARED_CACHE=SHARED_CACHE, NEAR_CACHE=NEAR_CACHE, LOOSE_ROUND=LOOSE_ROUND,
)
