"""Pictures of fitted models, in the manner of scikit-learn's Display classes.

`from_estimator` gathers the numbers and draws them; `plot` draws them again. A display keeps its
axes in `ax_` and its figure in `figure_`. matplotlib is imported only to draw.
"""

from ._displays.coef_table import CoefficientTableDisplay
from ._displays.convergence import ConvergenceDisplay
from ._displays.tuning import CoefficientPathDisplay, CrossValidationDisplay
from ._displays.weight_map import WeightMapDisplay

__all__ = [
    "CoefficientPathDisplay",
    "CoefficientTableDisplay",
    "ConvergenceDisplay",
    "CrossValidationDisplay",
    "WeightMapDisplay",
]
