"""The unit costs, in nanoseconds on one core. Only their ratios matter.

`python -m benchmarks.unit_costs` measures those of reading and multiplying, and of a call.
"""

from .work cimport VISIT

# Reading a stored value in a pass over X. A sparse one is a multiply-add through an index.
DENSE_ENTRY = 0.4
SPARSE_ENTRY = 1.5
# A multiply-add in a blocked matrix product.
PRODUCT = 0.05
# Gathering an entry of a matrix, and storing it in another.
GRAM_ENTRY = 4.0
# Visiting a vector, beyond reading its entries.
VECTOR_VISIT = VISIT * SPARSE_ENTRY
# Evaluating the log loss on one row, and a softmax on one score.
LOSS_ROW = 5.0
SCORE = 3.0
# Reaching a kernel from Python, and wrapping its result.
PYTHON_CALL = 10_000

# Python cannot see C variables, so it gets copies.
globals().update(
    DENSE_ENTRY=DENSE_ENTRY, SPARSE_ENTRY=SPARSE_ENTRY, PRODUCT=PRODUCT, GRAM_ENTRY=GRAM_ENTRY,
    VECTOR_VISIT=VECTOR_VISIT, LOSS_ROW=LOSS_ROW, SCORE=SCORE, PYTHON_CALL=PYTHON_CALL, LINE=LINE,
    SHARED_CACHE=SHARED_CACHE, NEAR_CACHE=NEAR_CACHE,
)
