"""The models that `PathCV` keeps in place of the data: the best, and those along its path."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._base.bases import BaseEstimator
from .._base.offsets import stand_in
from .._input.parameters import check_option, check_real
from .._types import Floats
from .following import Point, as_arrays
from .pipelines import assembled, transformers
from .routing import final_step
from .search import Search, tuned_name
from .supports import drop_certificate, n_within, relaxed, warn_of_no_refit
from .tuning import Outcome

RULES = ("best", "1se")
# What a drop-in reports of its fit.
REPORTS = ("n_iter_", "dual_gap_", "eps_")

Model = TypeVar("Model", bound=BaseEstimator)


class KeptModels(Generic[Model]):
    """The part of `PathCV` that follows the choice."""

    estimator: Model
    rule: str
    best_params_: dict[str, Any]
    cv_results_: dict[str, Any]

    def _keep_models(self, outcome: Outcome, columns: dict[str, int]) -> None:
        """Set `best_estimator_`, and what `path_` and `estimator_at` need in place of the data."""
        trial, plan, search = outcome.best, outcome.plan, outcome.candidate.search
        choices = {rule: trial.at(column) for rule, column in columns.items()}
        gamma, points = choices[self.rule][1], plan.path or []
        if trial.gammas is not None:
            points = plan.points(trial.values, gamma)
        as_given = [k for k in np.argsort(trial.order) if points and points[k]]
        values, best = trial.values[as_given], _fitted(outcome, *choices[self.rule])
        # A rule needs a model of its own only if its choice is not on the path.
        self._rule_values: dict[str, float] = {}
        self._rule_models: dict[str, Any] = {}
        for rule, (value, blend) in choices.items():
            if (value, blend) == choices[self.rule]:
                self._rule_models[rule] = best
            elif value in values and blend == gamma:
                self._rule_values[rule] = value
            else:
                self._rule_models[rule] = _fitted(outcome, value, blend)
        self._points = [tuple(points[k]) for k in as_given]
        self._values, self._reports = values, _reports(search, best)
        self.best_estimator_: Model = assembled(self.estimator, outcome.candidate.steps, best)

    def estimator_at(self, value: float | str) -> Model:
        """A fitted copy of the estimator at another value. It needs no data, and keeps none.

        Parameters
        ----------
        value : float, "best" or "1se"
            One of the values in `path_`, or a rule. A kernel model takes only the rules.

        Returns
        -------
        estimator
            At the chosen setting of `param_grid`. A number has the chosen blend of `relax`, and
            a rule its own. A model from `path_` may lack the report of a fit, such as `dual_gap_`.
        """
        check_is_fitted(self, "best_estimator_")
        if not hasattr(self, "_rule_models"):
            raise ValueError("This search was saved before it had estimator_at. Fit it again.")
        if not isinstance(value, str):
            final = self._on_path(check_real(value, "value"))
        elif check_option(value, "value", RULES) in self._rule_models:
            final = self._rule_models[value]
        elif value in self._rule_values:
            final = self._on_path(self._rule_values[value])
        else:
            raise ValueError("'1se' needs at least two folds, for a standard error.")
        steps = transformers(self.best_estimator_)
        return copy.deepcopy(assembled(self.best_estimator_, steps, final))

    def _on_path(self, value: float) -> Any:
        """The final step, with the coefficients of this point of the path."""
        known = "there is none"
        if self._points:
            k = int(np.argmin(np.abs(self._values - value)))
            if math.isclose(self._values[k], value, rel_tol=1e-6):
                best = final_step(self.best_estimator_)
                return _at_point(best, self._reports, float(self._values[k]), self._points[k])
            known = f"the nearest value is {self._values[k]:.8g}"
        raise ValueError(
            f"{value!r} is not on path_: {known}. The search keeps no data, so fit a clone of "
            "best_estimator_ with that value, or ask for 'best' or '1se'."
        )

    @property
    def path_(self) -> tuple[Floats, Floats, Floats]:
        """The models on all rows. They are kept sparse, and the arrays are made at each reading."""
        check_is_fitted(self, "best_estimator_")
        if not hasattr(self, "_points"):
            raise AttributeError("This search was saved before it had a path_. Fit it again.")
        if not self._points:
            raise AttributeError(
                "This search has no path_. A kernel model has no coef_, SVC and its kin keep their "
                "rows, and a relaxed model needs a refit. See cv_results_."
            )
        # A search saved before `param_grid` has one parameter, and no other record of its values.
        every = self.cv_results_[f"param_{next(iter(self.best_params_))}"]
        return getattr(self, "_values", every), *as_arrays(self._points)

    def _upgrade_rules(self) -> None:
        """One dict used to hold the values, the models, and None for the best model."""
        if (old := vars(self).get("_by_rule")) and not hasattr(self, "_rule_models"):
            best = final_step(self.best_estimator_)
            self._rule_values = {rule: at for rule, at in old.items() if isinstance(at, float)}
            self._rule_models = {rule: old[rule] or best for rule in old.keys() - self._rule_values}


def _fitted(outcome: Outcome, value: float, gamma: float) -> Any:
    """The final step of the best candidate, fitted to all rows."""
    search, plan = outcome.candidate.search, outcome.plan
    arguments, per_row = (search.X, search.y, search.weights), search.data.per_row
    model = clone(search.given).set_params(**{search.name: value})
    model.fit(*arguments, **per_row)
    point = None
    if gamma < 1 and search.drop_in is not None:
        [point] = plan.points(np.array([value]), gamma)
        if point is None:
            warn_of_no_refit(search.name, value)
        else:
            drop_certificate(model)
    elif gamma < 1:
        model = relaxed(model, gamma, *arguments, **per_row)
    limit = plan.max_features
    if limit is not None and not n_within(search.model, [point or search.point_of(model)], limit):
        # Within `tol`, a fit from zero may select a feature that the path did not.
        k = int(np.argmax(outcome.best.values == value))
        point = plan.points(outcome.best.values[: k + 1], gamma)[-1] or point
    return model if point is None else _at_point(model, (), value, point)


def _reports(search: Search, fitted: Any) -> list[str]:
    """The attributes that hold only at this model's value, beside its coefficients."""
    if search.drop_in is not None:
        return list(REPORTS)
    return sorted(vars(fitted).keys() - vars(search.model).keys() - {"coef_", "intercept_"})


def _at_point(fitted: Any, stale: Collection[str], value: float, point: tuple) -> Any:
    """A copy with the model of a `Point`, in the same shapes and types."""
    model, (coefs, intercepts) = stand_in(fitted, **{tuned_name(fitted): value}), as_arrays([point])
    for name in stale:
        vars(model).pop(name, None)
    vars(model).update(Point(*point).attributes or {})
    coefs = coefs.reshape(fitted.coef_.shape).astype(fitted.coef_.dtype)
    model.coef_ = sparse.csr_matrix(coefs) if sparse.issparse(fitted.coef_) else coefs
    if hasattr(fitted, "intercept_"):
        like = np.asarray(fitted.intercept_)
        model.intercept_ = np.resize(intercepts, like.shape).astype(like.dtype)[()]
    return model
