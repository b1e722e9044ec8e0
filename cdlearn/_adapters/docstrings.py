"""Each parameter is described once, and a docstring lists those of its own signature."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TypeVar

Public = TypeVar("Public", bound=Callable)

NO_EFFECT = "Checked, and has no effect on the model."
PARAMETERS = {
    "X": ("array-like or sparse matrix of shape (n_samples, n_features)", "Never changed."),
    "Xy": ("array-like", "Has no effect on the model."),
    "alpha": ("float", "The strength of the penalty."),
    "alphas": ("int or array-like", "The size of an automatic grid, or the values."),
    "check_input": ("bool", "Input is always checked."),
    "class_weight": ('dict or "balanced"', "A factor on the weights of each class's rows."),
    "coef_init": ("array-like", "Where the first fit starts."),
    "copy_X": ("bool", "X is never written, whatever this is."),
    "cv": ("int, splitter or iterable", "The folds."),
    "dual": ("bool", NO_EFFECT),
    "eps": ("float", "The last alpha of an automatic grid, over the first."),
    "fit_intercept": ("bool", "Whether to fit an intercept. It is never penalised."),
    "intercept_scaling": ("float", NO_EFFECT),
    "l1_ratio": ("float", "The share of the penalty that is L1, from 0 to 1."),
    "max_iter": ("int", "The fit may take ``max_iter * min(max_iter, 100)`` epochs."),
    "n_alphas": ("int", "The older way to give `alphas` as a count."),
    "n_jobs": ("int", "Threads. None takes the cores that the process may use."),
    "params": ("dict", "`tol`, `max_iter`, `selection`, `random_state` and `sample_weight`."),
    "penalty": ('{"l1", "l2", "elasticnet", None}', "The older way to give `l1_ratio`."),
    "positive": ("bool", "Whether to keep the coefficients non-negative."),
    "precompute": ("bool or array-like", NO_EFFECT),
    "random_state": ("int or RandomState", "The seed. None is 0, so that a fit repeats."),
    "return_n_iter": ("bool", "Whether to return the iterations too."),
    "selection": ('{"cyclic", "random"}', NO_EFFECT),
    "solver": ("str", f"One of scikit-learn's. {NO_EFFECT}"),
    "tol": ("float", "It sets the accuracy, so that the objective is as good as scikit-learn's."),
    "verbose": ("int or bool", "Whether to draw a progress bar."),
    "warm_start": ("bool", "Whether to start from `coef_`."),
    "y": ("array-like", "The target."),
}


def public(**own: tuple[str, str]) -> Callable[[Public], Public]:
    """Fill in a docstring's parameters, and set the import path that saved models record."""

    def complete(adapter: Public) -> Public:
        entries = []
        for name, parameter in inspect.signature(adapter).parameters.items():
            kind, meaning = own.get(name) or PARAMETERS[name]
            stars = "**" * (parameter.kind == parameter.VAR_KEYWORD)
            default = f", default={parameter.default!r}" * (parameter.default != parameter.empty)
            entries.append(f"{stars}{name} : {kind}{default}\n    {meaning}")
        section = "\n".join(["Parameters", "----------", *entries])
        adapter.__doc__ = inspect.cleandoc(adapter.__doc__ or "").replace("%(parameters)s", section)
        adapter.__module__ = adapter.__module__.partition("._")[0]
        return adapter

    return complete
