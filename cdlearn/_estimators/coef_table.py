"""`coef_table`: which models and data have a valid table, and the frame that holds it."""

from __future__ import annotations

import warnings
from typing import Any, NoReturn

import numpy as np
from scipy import special
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._base.offsets import stand_in
from .._base.outputs import dense_rows
from .._data.dataset import Dataset
from .._data.group_shifts import shifted_within
from .._forking import importing
from .._input.gate import read_for_scores
from .._input.parameters import check_option, check_real
from .._input.per_feature import Names, because_of
from .._input.per_row import read_row_labels
from .._solvers.glm.problem import Problem
from .._solvers.glm.separation import separating_features
from .._solvers.inference.basis import ModelMatrix
from .._solvers.inference.estimates import Estimates, NoMaximumError, predictor
from .._solvers.inference.likelihoods import Likelihood, RiskSets
from .._types import Data, Floats, Indices, Mask
from .penalty_parameters import GeneralPenalty

# With fewer clusters, intervals are clearly too short.
FEW_CLUSTERS = 30
# On the training data, the objective is `objective_` to within this share of it.
SAME_OBJECTIVE = 1e-6

INSTEAD = (
    "Fit a model with alpha=0 and no bounds or constraints. If a penalised fit chose its columns, "
    "fit it on other rows than those that made the choice."
)
OTHER_DATA = (
    "coef_table needs the data that fit was given, with the same sample_weight, offset and "
    "parameters, but {}. For a table of other data, fit on those first."
)
DOCSTRING = """The coefficients with their standard errors, tests and confidence intervals.

The model must have no penalty (``alpha=0``), bounds or constraints. The table is that of the exact
optimum, so its coefficients may differ from `coef_` by what `tol` allows. It needs pandas.

Parameters
----------
X, y, sample_weight, offset{}
    Those that `fit` was given. As in R, a row is one observation whatever its weight.
cov : {{"model", "robust", "cluster"}}, default="model"
    "model" trusts the model's variance. "robust" assumes only that rows are independent, and
    "cluster" only that clusters are.
clusters : array-like of shape (n_samples,), default=None
    For "cluster": each row's label.
level : float in (0, 1), default=0.95
    The confidence level of the intervals.

Returns
-------
pandas.DataFrame
    A row for each coefficient, after the intercept if there is one, with the columns `coef`, `se`,
    `z`, `p_value`, `lower` and `upper`. A column that is a combination of earlier ones has NaN, and
    the other rows are those of the model without it.
"""


class TabulatedModel(GeneralPenalty):
    """A model whose loss is a likelihood. Subclasses implement `_likelihood`."""

    def _likelihood(self, loss: Any, cov: str) -> Likelihood:
        """That of the model's loss. It refuses the settings for which `cov` would be false."""
        raise NotImplementedError

    def _shifted(self, data: Dataset, loss: Any) -> Dataset:
        """The data, less any shifts that the loss ignores and that would cost digits."""
        return data

    def coef_table(
        self,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        offset: Data = None,
        *,
        cov: str = "model",
        clusters: Data = None,
        level: float = 0.95,
    ) -> Any:
        return _table(self, X, y, sample_weight, {"offset": offset}, cov, clusters, level)

    coef_table.__doc__ = DOCSTRING.format("")


class TabulatedCox(GeneralPenalty):
    """Cox's model, whose table also takes strata."""

    def _likelihood(self, loss: Any, cov: str) -> Likelihood:
        return RiskSets(loss)

    def _shifted(self, data: Dataset, loss: Any) -> Dataset:
        return shifted_within(data, loss.groups)

    def coef_table(
        self,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        offset: Data = None,
        strata: Data = None,
        *,
        cov: str = "model",
        clusters: Data = None,
        level: float = 0.95,
    ) -> Any:
        per_row = {"offset": offset, "strata": strata}
        return _table(self, X, y, sample_weight, per_row, cov, clusters, level)

    coef_table.__doc__ = DOCSTRING.format(", strata")


class SearchWithoutTable:
    """A search, which has the method only to say why there is no table."""

    def coef_table(self, *arguments: Any, **options: Any) -> NoReturn:
        """Raise a ValueError: standard errors are false for a model that a search chose."""
        raise ValueError(
            f"{type(self).__name__} chose a penalised model by looking at y, so standard errors "
            f"and p-values would be false. {INSTEAD}"
        )


def _table(
    model: Any,
    X: Data,
    y: Data,
    sample_weight: Data,
    per_row: dict[str, Data],
    cov: str,
    clusters: Data,
    level: float,
) -> Any:
    check_is_fitted(model, "coef_")
    pandas = _import_pandas()
    check_option(cov, "cov", ("model", "robust", "cluster"))
    level = check_real(level, "level", 0, 1, strict=True)
    coef = _only_row(model)
    data, problem, is_free = _read_again(model, X, y, sample_weight, per_row)
    likelihood = model._likelihood(problem.loss, cov)
    codes = _read_clusters(clusters, cov, data)

    names = list(getattr(model, "coef_names_", [f"x{j}" for j in range(len(coef))]))
    wanted = np.append(model.fit_intercept, is_free)
    try:
        estimates = _estimate(model, data, problem, likelihood, np.where(is_free, coef, 0), wanted)
    except NoMaximumError:
        raise ValueError(_separated(problem, coef, data.column_names or names)) from None
    if not model.converged_:
        message = "The fit did not converge. The table is that of the optimum, and not of coef_."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)

    if cov == "model":
        mean_weight = 1.0 if data.sample_weight is None else float(data.sample_weight.mean())
        errors = estimates.model_errors(mean_weight)
    else:
        errors = estimates.sandwich_errors(codes)
    coefs = np.where(wanted, estimates.coefs, np.append(0, coef))
    coefs[0] += problem.level
    is_student = cov == "model" and estimates.pearson is not None
    columns = _wald(coefs, errors, level, estimates.n_spare if is_student else None)
    table = pandas.DataFrame(columns, index=["intercept", *names])
    return table if model.fit_intercept else table.iloc[1:].copy()


def _import_pandas() -> Any:
    try:
        with importing:
            import pandas
    except ImportError as error:
        raise ImportError("coef_table returns a pandas frame: run `pip install pandas`.") from error
    return pandas


def _only_row(model: Any) -> Floats:
    rows = dense_rows(model.coef_.reshape(-1, model.coef_.shape[-1]))
    if len(rows) > 1:
        raise ValueError(
            f"coef_table is for one vector of coefficients, but coef_ has {len(rows)}. Fit each "
            "target or label on its own. For several classes, fit each with a reference class on "
            "the rows of those two: that estimates the multinomial model's log-odds between them."
        )
    return rows[0]


def _read_again(
    model: Any, X: Data, y: Data, sample_weight: Data, per_row: dict[str, Data]
) -> tuple[Dataset, Problem, Mask]:
    """The data and the problem as `fit` had them, and which coefficients it was free to choose."""
    read_for_scores(model, X)
    # Reading notes what it finds on the estimator.
    reader = stand_in(model)
    data, y = reader._read(X, y, sample_weight)
    if data.n_features != model.coef_.shape[-1] or _levels_differ(model, reader):
        raise ValueError(OTHER_DATA.format("X has other levels, or has them in another order"))
    layout = reader._layout(data)
    _refuse_shrinkage(model, bool(model.alpha and layout.weights.any()))
    # The table holds about four times as many p x p matrices as a fit does.
    if data.n_features > (most := data.columns.source.gram_capacity // 2):
        raise ValueError(
            f"coef_table takes at most {most:,} coefficients within the cache budget, and this "
            f"model has {data.n_features:,}. Drop columns, or raise solver_options['cache_size']."
        )
    given = {name: values for name, values in per_row.items() if values is not None}
    data.per_row = reader._read_per_row(data.n_samples, given)
    problem, *others = reader._problems(data, model.alpha, y)
    if others:
        raise ValueError(OTHER_DATA.format("y has more targets or classes"))
    is_free = np.ones(data.n_features, bool) if layout.held is None else ~layout.held
    return data, problem, is_free


def _levels_differ(model: Any, reader: Any) -> bool:
    if not (hasattr(model, "coef_names_") and hasattr(reader, "coef_names_")):
        return False
    return not np.array_equal(model.coef_names_, reader.coef_names_)


def _refuse_shrinkage(model: Any, is_penalised: bool) -> None:
    settings = {
        f"a penalty (alpha={model.alpha:g})": is_penalised,
        "bounds": model.bounds is not None,
        "constraints": getattr(model, "constraints", None) is not None,
        "prune above 0": model.prune,
    }
    if setting := next((name for name, is_set in settings.items() if is_set), None):
        raise ValueError(
            f"This model has {setting}, which biases its coefficients, so standard errors and "
            f"p-values would be false. {INSTEAD}"
        )


def _read_clusters(clusters: Data, cov: str, data: Dataset) -> Indices | None:
    if clusters is None:
        if cov == "cluster":
            raise ValueError("cov='cluster' needs clusters: a label for each row.")
        return None
    if cov != "cluster":
        raise ValueError(f"clusters has no effect with cov={cov!r}. Pass cov='cluster'.")
    labels = read_row_labels(clusters, "clusters", data.n_samples)
    codes = np.unique(labels, return_inverse=True)[1]
    if (n_clusters := np.count_nonzero(np.bincount(codes, data.weights))) < 2:
        raise ValueError("Clustered errors need several clusters, but all the weight is in one.")
    if n_clusters < FEW_CLUSTERS:
        message = f"With only {n_clusters} clusters, the errors and p-values tend to be too small."
        warnings.warn(message, UserWarning, stacklevel=4)
    return codes


def _estimate(
    model: Any, data: Dataset, problem: Problem, likelihood: Likelihood, coef: Floats, wanted: Mask
) -> Estimates:
    """Go on from the fitted model, once its objective has shown that these are its data."""
    matrix = ModelMatrix(model._shifted(data, problem.loss))
    offset = 0.0 if problem.offset is None else problem.offset
    intercept = np.ravel(model.intercept_)[0] - problem.level + coef @ matrix.shift
    fitted = np.append(intercept if model.fit_intercept else 0.0, coef)
    eta, constant = predictor(matrix, fitted, offset), getattr(problem.loss, "saturated", 0.0)
    found, nearby = (
        (problem.loss.at(factor * eta)[0] + constant) / data.n_samples
        for factor in (1, 1 + SAME_OBJECTIVE)
    )
    # The second term is for a perfect fit, whose objective is all rounding error.
    slack = SAME_OBJECTIVE * abs(found) + abs(nearby - found)
    if not abs(found - model.objective_) <= slack < np.inf:
        objectives = f"the objective is {found:.7g} on these and was {model.objective_:.7g} in fit"
        raise ValueError(OTHER_DATA.format(objectives))
    return Estimates(likelihood, matrix, wanted, predictor(matrix, fitted, 0.0), offset)


def _separated(problem: Problem, coef: Floats, names: Names) -> str:
    found = separating_features(problem, coef)
    blame = because_of([] if found is None else found.tolist(), names)
    return (
        f"The likelihood has no maximum{blame}, so no standard error is valid. Some rows (a class, "
        "or rows with no counts or events) are separated from the rest. Merge such levels with "
        "others, or drop those columns."
    )


def _wald(coefs: Floats, errors: Floats, level: float, df: int | None) -> dict[str, Floats]:
    """Tests and intervals from Student's law with `df` degrees of freedom, or the normal law."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = coefs / errors
    if df is None:
        tails, quantile = special.ndtr(-np.abs(z)), special.ndtri((1 + level) / 2)
    else:
        tails, quantile = special.stdtr(df, -np.abs(z)), special.stdtrit(df, (1 + level) / 2)
    limits = {"lower": coefs - quantile * errors, "upper": coefs + quantile * errors}
    return {"coef": coefs, "se": errors, "z": z, "p_value": 2 * tails, **limits}
