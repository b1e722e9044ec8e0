"""Coefficients and scores against the strength of the penalty."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from .._base.fields import with_fields
from .._input.parameters import check_integer
from .._selection.following import as_arrays
from .._selection.path_cv import PathCV
from .._selection.paths import follow_path
from .._selection.routing import final_step
from .._types import Data, Floats
from .display import MARK, PLAIN, Display, coef_names, fitted_part, one_model, spelled_out


@with_fields
class CoefficientPathDisplay(Display):
    """Each coefficient against the strength of the penalty.

    Parameters
    ----------
    values : array-like of shape (n_values,)
    coefs : array-like of shape (n_features, n_values)
        The first two results of `fit_path` or `lasso_path`, or of `PathCV.path_`, for one target.
    parameter : str, default="alpha"
        The name of what `values` holds.
    feature_names : array-like of shape (n_features,), default=None
        None names the features x0, x1 and so on.
    chosen : float, default=None
        A value to mark with a line.

    Attributes
    ----------
    lines_ : list of matplotlib Line2D
        One for each feature that is ever non-zero, those that reach furthest first.
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    """

    values: Data
    coefs: Data
    _: KW_ONLY
    parameter: str = "alpha"
    feature_names: Data = None
    chosen: float | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Data,
        y: Data,
        *,
        values: Data = 30,
        sample_weight: Data = None,
        index: int | None = None,
        offset: Data = None,
        strata: Data = None,
        **plot_options: Any,
    ) -> CoefficientPathDisplay:
        """Fit a copy of the estimator at each value, with warm starts, and draw the path.

        Parameters
        ----------
        estimator : estimator
            What `fit_path` takes. It is left as it is.
        X, y
            As for its `fit`.
        values : int or array-like, default=30
            As for `fit_path`.
        sample_weight : array-like of shape (n_samples,), default=None
        index : int, default=None
            The row of `coef_`, if there are several targets or classes.
        offset, strata : array-like of shape (n_samples,), default=None
            For an estimator whose `fit` takes them.
        **plot_options
            Passed to `plot`.

        Returns
        -------
        CoefficientPathDisplay
        """
        fit_params = {"sample_weight": sample_weight, "offset": offset, "strata": strata}
        model, parameter, values, points = follow_path(estimator, X, y, values, None, fit_params)
        coefs = [one_model(as_arrays([point])[0][..., 0], index) for point in points]
        return cls._of(model, coef_names(model), values, coefs, parameter).plot(**plot_options)

    @classmethod
    def from_search(
        cls, estimator: Any, *, index: int | None = None, **plot_options: Any
    ) -> CoefficientPathDisplay:
        """Draw the `path_` of a fitted search, and mark its choice.

        Parameters
        ----------
        estimator : estimator
            A `PathCV`, or a pipeline that ends in one.
        index : int, default=None
            The row of `coef_`, if there are several targets or classes.
        **plot_options
            Passed to `plot`.

        Returns
        -------
        CoefficientPathDisplay
        """
        if not isinstance(search := final_step(estimator), PathCV):
            raise ValueError(f"{type(search).__name__} holds no path. Call from_estimator.")
        values, path, _ = search.path_
        parameter = next(iter(search.best_params_))
        coefs = [one_model(path[..., k], index) for k in range(len(values))]
        model = final_step(search.best_estimator_)
        display = cls._of(model, coef_names(estimator), values, coefs, parameter)
        display.chosen = search.best_params_[parameter]
        return display.plot(**plot_options)

    @classmethod
    def _of(
        cls, model: Any, names: Data, values: Floats, points: list[Floats], parameter: str
    ) -> CoefficientPathDisplay:
        """An offset's column is left out, since its coefficient is not fitted."""
        coefs = np.transpose(points)
        if (offset := getattr(model, "_offset_index", None)) is not None:
            names = [f"x{j}" for j in range(len(coefs))] if names is None else names
            coefs, names = np.delete(coefs, offset, axis=0), np.delete(names, offset)
        return cls(values, coefs, parameter=parameter, feature_names=names)

    def plot(
        self, ax: Any = None, *, n_named: int = 10, **line_options: Any
    ) -> CoefficientPathDisplay:
        """Draw the path.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            None makes a new figure.
        n_named : int, default=10
            How many features get a colour and an entry in the legend. The rest are grey.
        **line_options
            Passed to matplotlib's `plot`.

        Returns
        -------
        self
        """
        n_named = check_integer(n_named, "n_named", 0)
        values, coefs = _as_axis(self.values), np.asarray(self.coefs)
        if coefs.ndim != 2 or coefs.shape[1] != len(values):
            raise ValueError(
                f"coefs must have shape (n_features, {len(values)}); got {coefs.shape}."
            )
        names = None if self.feature_names is None else list(self.feature_names)
        if names is not None and len(names) != len(coefs):
            raise ValueError(f"feature_names has {len(names)} names for {len(coefs)} features.")
        order, reach = np.argsort(values), np.abs(coefs).max(axis=1)
        ax, self.lines_, options = self._take_axes(ax), [], spelled_out(line_options)
        for rank, j in enumerate(np.argsort(-reach, kind="stable")[: np.count_nonzero(reach)]):
            style: dict[str, Any] = {"color": "0.75", "linewidth": 0.7, "zorder": 1}
            if rank < n_named:
                style = {"label": f"x{j}" if names is None else str(names[j])}
            self.lines_ += ax.plot(values[order], coefs[j, order], **(style | options))
        _draw_parameter_axis(ax, self.parameter, values, self.chosen)
        ax.set_ylabel("coefficient")
        if named := self.lines_[:n_named]:
            place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
            legend = ax.legend(named, [""] * len(named), **place)
            # Set only now, or matplotlib would parse a name with "$" and drop one with a first "_".
            for text, line in zip(legend.get_texts(), named, strict=True):
                text.set(text=line.get_label(), **PLAIN)
        return self


@with_fields
class CrossValidationDisplay(Display):
    """The mean score over the folds, within one standard error, against a parameter.

    Parameters
    ----------
    values : array-like of shape (n_values,)
    scores : array-like of shape (n_values, n_folds)
    parameter : str, default="alpha"
        The name of what `values` holds.
    score_name : str, default="score"
        The name of what `scores` holds.
    chosen : float, default=None
        A value to mark with a line.

    Attributes
    ----------
    line_ : matplotlib Line2D
    band_ : matplotlib PolyCollection
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    """

    values: Data
    scores: Data
    _: KW_ONLY
    parameter: str = "alpha"
    score_name: str = "score"
    chosen: float | None = None

    @classmethod
    def from_estimator(cls, estimator: Any, **plot_options: Any) -> CrossValidationDisplay:
        """Draw the scores of a fitted search, and mark its choice.

        Parameters
        ----------
        estimator : estimator
            `ParallelCDLassoCV`, `ParallelCDElasticNetCV` (drawn at its `l1_ratio_`), `PathCV`
            (at its choice of `param_grid` and `relax`), a `GridSearchCV` of one parameter and
            one score, or a pipeline that ends in one.
        **plot_options
            Passed to `plot`.

        Returns
        -------
        CrossValidationDisplay
        """
        while isinstance(estimator, Pipeline):
            estimator = estimator[-1]
        if hasattr(estimator, "mse_path_"):
            return cls._of_error_path(estimator).plot(**plot_options)
        search = fitted_part(estimator, "cv_results_", "a cross-validated estimator")
        return cls._of_search(search).plot(**plot_options)

    @classmethod
    def _of_error_path(cls, model: Any) -> CrossValidationDisplay:
        ratios = np.atleast_1d(getattr(model, "l1_ratio", 1))
        best = int(np.argmax(ratios == getattr(model, "l1_ratio_", 1)))
        alphas = np.atleast_2d(model.alphas_)
        errors = np.reshape(model.mse_path_, (len(ratios), alphas.shape[1], -1))
        # Alphas that the user gave are shared by all ratios.
        values = alphas[min(best, len(alphas) - 1)]
        return cls(values, errors[best], score_name="mean squared error", chosen=model.alpha_)

    @classmethod
    def _of_search(cls, search: Any) -> CrossValidationDisplay:
        results = search.cv_results_
        keys = sorted({key for candidate in results["params"] for key in candidate})
        rows = list(range(len(results["params"])))
        if isinstance(search, PathCV):
            # The path's own parameter comes first. The others are held at their best.
            keys, others = [*search.best_params_][:1], repr([*search.best_params_.items()][1:])
            rows = [k for k in rows if repr([*results["params"][k].items()][1:]) == others]
        if len(keys) != 1 or "split0_test_score" not in results:
            raise ValueError(f"The search must have one score and one parameter; it has {keys}.")
        folds = [key for key in results if key.startswith("split") and key.endswith("_test_score")]
        scoring = getattr(search, "scoring_", getattr(search, "scoring", None))
        return cls(
            [results["params"][k][keys[0]] for k in rows],
            np.column_stack([results[fold] for fold in folds])[rows],
            parameter=keys[0],
            score_name=scoring if isinstance(scoring, str) else "score",
            chosen=search.best_params_[keys[0]],
        )

    def plot(
        self, ax: Any = None, *, name: str | None = None, **line_options: Any
    ) -> CrossValidationDisplay:
        """Draw the curve. Several searches can share one `ax`.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            None makes a new figure.
        name : str, default=None
            The curve's entry in the legend.
        **line_options
            Passed to matplotlib's `plot`.

        Returns
        -------
        self
        """
        values, scores = _as_axis(self.values), np.asarray(self.scores)
        if scores.ndim != 2 or len(scores) != len(values):
            raise ValueError(
                f"scores must have shape ({len(values)}, n_folds); got {scores.shape}."
            )
        order = np.argsort(values)
        values, mean = values[order], scores.mean(axis=1)[order]
        error = scores.std(axis=1)[order] / math.sqrt(max(scores.shape[1] - 1, 1))

        ax = self._take_axes(ax)
        (self.line_,) = ax.plot(values, mean, **{"label": name, **line_options})
        color = self.line_.get_color()
        self.band_ = ax.fill_between(
            values, mean - error, mean + error, color=color, alpha=0.2, linewidth=0
        )
        _draw_parameter_axis(ax, self.parameter, values, self.chosen, color=color)
        ax.set_ylabel(self.score_name)
        if name is not None:
            ax.legend()
        return self


def _as_axis(values: Data) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or array.ndim != 1 or array.size == 0:
        raise ValueError(f"The parameter's values must be a list of numbers; got {values!r}.")
    return array.astype(np.float64)


def _draw_parameter_axis(
    ax: Any, parameter: str, values: Floats, chosen: float | None, **style: Any
) -> None:
    ax.set(xlabel=parameter, xscale="log" if values.min() > 0 else "linear")
    if chosen is not None:
        ax.axvline(chosen, **{**MARK, **style})
