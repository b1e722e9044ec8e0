"""The parts of the docstrings that all estimators share."""

from __future__ import annotations

import textwrap
from typing import TypeVar

Class = TypeVar("Class", bound=type)

SOLVER = """\
solver : {"auto", "plain", "accelerated", "async", "partitioned", "psca"}, default="auto"
    "auto" uses all that makes a fit fast. The others are the papers' methods as published:
    parallel random block forward-backward, its accelerated form with restart, lock-free
    threads, threads that merge after each epoch, and successive convex approximation."""

SEARCH = """\
eps : float in (0, 1], default=None
    The last alpha of an automatic grid, over the first. None goes on while the held-out error
    may still fall, and stops once it has clearly turned up.
alphas : int or array-like, default=100
    The size of a geometric grid that starts where the model is just empty, or the values. If
    `eps` is None, a count is how many values span a factor of 1,000.
cv : int, splitter or iterable, default=None
    None is five folds. None or a count shuffles the rows by `random_state`. For ordered or
    grouped rows, pass a splitter.
positive : bool, default=False
    Whether to keep the coefficients non-negative.
%(penalty_weights)s
%(bounds)s
%(standardize)s"""

PENALTY_WEIGHTS = """\
penalty_weights : array-like of shape (n_features,) or dict, default=None
    The non-negative factors p_j on the features' penalties, used as given. Zero leaves a
    feature unpenalised, and infinity excludes it. A dict or Series goes by name: a level's
    ("zone_20"), or a column's, which covers its levels."""

BOUNDS = """\
bounds : (lower, upper) or dict, default=None
    Limits on the coefficients as they are returned. Each is a number, an array of shape
    (n_features,), or a dict or Series by column or level. None or an infinity sets no limit.
    One dict may instead hold a pair for each name."""

STANDARDIZE = """\
standardize : bool, default=False
    Whether to penalise each coefficient as if its column had unit variance (weighted, with
    divisor n_samples). `coef_` stays in the units of X, which is not copied. A constant
    column gets zero, unless it has no penalty and there is no intercept."""

OFFSET_COLUMN = """\
offset_column : int or str, default=None
    The index or name of a column of X that is the offset. Unlike the argument `offset`, it
    passes through every pipeline, splitter and scorer. Its `coef_` is 1, whatever the settings
    of the penalty say of that column, so do not let a transformer scale it."""

PRUNE = """\
prune : float, default=None
    With a number, each output's coefficients of at most that size are dropped as it finishes.
    `coef_` is then a CSR matrix with a row for each output, and no dual variables are kept. The
    intercepts and the certificate are those before pruning. Zero changes no prediction."""

KERNEL = """\
kernel : {"linear", "rbf", "poly", "laplacian", "precomputed"} or callable, default="linear"
    Any but "linear" fits the model in a kernel's feature space: ``exp(-gamma * |x - z|**2)``,
    ``(gamma * x @ z + coef0)**degree`` or ``exp(-gamma * |x - z|_1)``. Under "precomputed", X is
    the kernel between its rows and the training rows. A callable takes two matrices of rows and
    returns that matrix. The kernel must be positive semi-definite. With one, `solver` is "auto"
    or "plain", and any setting of the sweeps runs Salzo and Villa's iteration on its matrix.
gamma : "scale", "auto" or float, default="scale"
    "scale" is ``1 / (n_features * X.var())``, with each row counted by its sample weight.
    "auto" is ``1 / n_features``.
degree : int, default=3
coef0 : float, default=0.0
    Both are for "poly" alone, and neither may be negative."""

KERNEL_ATTRIBUTES = """\
support_vectors_ : ndarray or sparse matrix of shape (n_support, n_features)
    With a kernel that is not precomputed, a copy of the rows in `support_`. There is then no
    `coef_`: the scores are ``K(X, training rows) @ dual_coef_.T + intercept_``.
gamma_ : float
    The value of `gamma`, for a kernel that has one."""

GENERAL_PENALTY = """\
l1_ratio : float in [0, 1], default=1.0
    The penalty is ``alpha * sum(p_j * (l1_ratio * |w_j| + (1 - l1_ratio) * w_j**2 / 2))``.
    With `groups`, each group's Euclidean norm stands for ``|w_j|``. (In
    `ParallelCDGroupLasso`, `l1_ratio` instead mixes in the Lasso's penalty.)
penalty : {"elasticnet", "l1", "mcp", "scad"}, default="elasticnet"
    MCP and SCAD replace ``alpha * l1_ratio * |w_j|`` by a curve that starts with that slope
    and levels off, as in `NonconvexCDRegressor`. The fit then ends at a stationary point,
    with no duality gap. "l1" is the default model by the name that ``SelectFromModel`` knows.
concavity : float, default=None
    Above 1 for MCP and above 2 for SCAD; None takes 3 and 3.7.
groups : array-like of shape (n_features,), dict or "columns", default=None
    A label for each coefficient; a dict or Series goes by name. "columns" groups the levels of
    each categorical column. A group's features are selected together. It excludes `bounds`.
%(penalty_weights)s
    With `groups` there is one for each group, by its label or in the labels' sorted order. By
    default those are the square roots of the sizes.
%(bounds)s
%(standardize)s"""

LINEAR_MAPS = """\
constraints : scipy.optimize.LinearConstraint or list, default=None
    Limits ``lb <= A @ coef_ <= ub``, which hold to rounding. A may be sparse, and its rows may be
    redundant. Its columns are the coefficients, in the order of `coef_`. If no coefficients meet
    the limits, `fit` raises a ValueError.
penalty_matrix : array-like or sparse matrix of shape (n_rows, n_features), default=None
    A matrix D. The penalty's L1 term becomes that of ``D @ w``, so differences give the fused
    lasso, whose fused coefficients are exactly equal. A data frame goes by name."""

COMMON_PARAMETERS = """\
fit_intercept : bool, default=True
    Whether to fit an intercept. It is exact and never penalised.
drop_first : bool, default=False
    Whether the first level of each categorical column of a data frame has no coefficient, and
    so is the baseline for the others.
handle_unknown : {"error", "ignore"}, default="error"
    What a level that `fit` never saw does later: raise a ValueError, or count as zero.
sampling : str or array-like, default="auto"
    How coordinates are drawn: "cyclic", "shuffle", "uniform", "importance" (in proportion
    to their squared norms), "independent" (a coin for each), or one positive weight for
    each coordinate.
batch_size : int or "auto", default="auto"
    How many coordinates are updated from the same point. Large batches run on several
    threads.
step_rule : {"auto", "eso", "eso_global", "descent", "full", "max"}, default="auto"
    The bound on curvature that sets the steps. "auto" takes "eso" where the sampling
    permits it and "descent" elsewhere.
relaxation : float in (0, 2) or "auto", default="auto"
    A factor on the steps.
monotone : bool, default=False
    Whether to reject a batch that would worsen the objective being descended.
solver_options : dict, default=None
    Settings that only one solver has. A key that the solver does not use is an error.
    Every solver takes "cache_size", the megabytes for Gram matrices and their factors: by
    default 512, or a quarter of X if that is more.
tol : float, default=1e-4
    Stop once `dual_gap_` is within `tol` times the smaller of `objective_` and its gain
    over zero coefficients, so that what no model can explain does not loosen the rule.
    Where no gap exists, stop once ``stationarity_ <= tol``. A fit also stops at the limit
    of rounding, and warns if that hides the gain. Coefficients may be good only to about
    ``sqrt(tol)``. This is not scikit-learn's `tol`.
max_iter : int, default=100_000
    The most epochs. A pass over a working set, or a direct solve, counts as one. A fit
    that this cuts short returns its best iterate.
warm_start : bool, default=False
    Whether to start from the previous fit, if its shape suits the data.
n_jobs : int, default=None
    Threads in one fit. None takes the cores that the process may use, within the limits
    of OMP_NUM_THREADS, threadpoolctl and joblib; -1 takes all. Small problems use one.
random_state : int, RandomState or None, default=0
    Seeds the random samplings.
verbose : int, default=0
    If positive, draw a progress bar with the latest certificate."""

COMMON_ATTRIBUTES = """\
objective_ : float
    The objective of the fitted model, summed over targets or classes.
dual_gap_ : float
    A bound on how far `objective_` is above the minimum. NaN where no gap exists.
stationarity_ : float
    A scale-free measure of optimality where no gap exists, and otherwise NaN.
converged_ : bool
    Whether `stop_reason_` is "tol" or "rounding". If not, the fit has warned, unless a
    callback stopped it.
stop_reason_ : {"tol", "rounding", "max_iter", "stalled", "callback"}
n_iter_ : int
    Epochs run, for the target or class that took most.
history_ : dict of ndarray
    "epoch", "seconds", "objective" and "gap" at up to 1,000 points of the run.
methods_ : tuple of str
    The methods that moved the model, in order, such as "working_sets" and "newton".
solver_, sampling_, batch_size_, relaxation_, n_threads_
    What the fit ran with.
n_features_in_ : int
feature_names_in_ : ndarray of str
    Present if X had column names.
coef_names_ : ndarray of str
    A name for each coefficient, if X had column names or categories. A level's is
    "column_level". The levels count as features in the shapes of `coef_` and of settings."""


def public(cls: Class) -> Class:
    """Complete a class's docstring, and give it the import path that saved models record."""
    cls.__module__ = "cdlearn"
    if cls.__doc__:
        first, _, rest = cls.__doc__.partition("\n")
        text = f"{first}\n{textwrap.dedent(rest)}"
        text = text.replace("%(solver)s", SOLVER).replace("%(search)s", SEARCH)
        text = text.replace("%(general_penalty)s", GENERAL_PENALTY)
        text = text.replace("%(linear_maps)s", LINEAR_MAPS)
        text = text.replace("%(kernel)s", KERNEL)
        text = text.replace("%(kernel_attributes)s", KERNEL_ATTRIBUTES)
        text = text.replace("%(penalty_weights)s", PENALTY_WEIGHTS)
        text = text.replace("%(bounds)s", BOUNDS).replace("%(standardize)s", STANDARDIZE)
        text = text.replace("%(offset_column)s", OFFSET_COLUMN).replace("%(prune)s", PRUNE)
        text = text.replace("%(common_parameters)s", COMMON_PARAMETERS)
        cls.__doc__ = text.replace("%(common_attributes)s", COMMON_ATTRIBUTES)
    return cls
