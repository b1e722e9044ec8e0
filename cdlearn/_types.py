"""The array types used in annotations, and the limits of rounding that all solvers share."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from typing_extensions import Self as Self
else:
    Self = Any  # typing has it from Python 3.11

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
# Whatever scikit-learn takes as data: an array, a sparse matrix, a list or a data frame.
Data: TypeAlias = Any

EPSILON = float(np.finfo(np.float64).eps)
# The error of a residual, as a share of the terms that are summed to form it.
ROUNDING = 4 * EPSILON
# The relative error of a sum of products in float32.
SINGLE_ROUNDING = 1e-6
# Within these factors of one, numbers can be squared and summed in float64, and in float32.
LARGEST, SINGLE_LARGEST = 1e100, 1e12
# A bound on rounding is a worst case, so it hides only what is less than this many times larger.
VISIBLE = 100
# Less than this share of an objective is as good as none: a model that leaves so little fits all
# but exactly, and rounding that is so small hides nothing.
NEGLIGIBLE = 1e-6
# From this share of a penalty's slopes, the rounding of a correlation shows in the gap.
VISIBLE_NOISE = 1e-8
# A cosine between a column and the residual that is so small hides at most 1e-4 of the objective,
# unless columns agree to more than ten digits.
NEGLIGIBLE_COSINE = 1e-12
# Coefficients cancel each other if the terms of Xw are this many times their sum.
CANCELLATION = 1e3
# The share of the error that must go before it counts as progress.
LEAST_PROGRESS = 0.01
# A run has stalled after this many certificates without a record, if each stands for many epochs.
PATIENCE = 12
# Down an exponential tail, each of Newton's steps moves a score by about one, and so by more than
# this.
TAIL_STEP = 0.5
