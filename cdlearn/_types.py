"""Names for the array types used in annotations."""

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
