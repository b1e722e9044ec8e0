"""The cdlearn estimator that a user would choose for a `Spec`."""

from typing import Any

import numpy as np

from benchmarks.family import OURS, Entrant, Model, Vector, fit_estimator
from benchmarks.penalised import TWEEDIE_POWER, Spec


def choose(spec: Spec, shape: tuple[int, int]) -> tuple[str, dict[str, Any]]:
    """Return the name and the parameters of the estimator for a problem whose X has that shape."""
    settings: dict[str, Any] = {"alpha": spec.alpha}
    if spec.group_size > 1:
        settings["groups"] = np.arange(shape[1]) // spec.group_size
    if spec.loss == "gaussian":
        if spec.group_size > 1:
            return "ParallelCDGroupLasso", settings
        if spec.l1_ratio == 1 or (spec.positive and not spec.alpha):
            return "ParallelCDLasso", settings | {"positive": spec.positive}
        if not spec.alpha:
            return "KaczmarzRegressor", {}
        if not spec.l1_ratio:
            return "DualCDRidge", {"alpha": spec.alpha * shape[0]}
    name, extras = {
        "gaussian": ("ParallelCDElasticNet", {"positive": spec.positive}),
        "multitask": ("ParallelCDMultiTaskLasso", {}),
        "binomial": ("ParallelCDLogisticRegression", {}),
        "multinomial": ("ParallelCDLogisticRegression", {"multi_class": "multinomial"}),
        "cox": ("ParallelCDCox", {}),
        "tweedie": ("ParallelCDGLM", {"family": "tweedie", "power": TWEEDIE_POWER}),
    }.get(spec.loss, ("ParallelCDGLM", {"family": spec.loss}))
    return name, settings | extras | {"l1_ratio": spec.l1_ratio}


def _fit(X: Any, y: Vector, *, spec: Spec, **options: Any) -> Model:
    name, settings = choose(spec, X.shape)
    return fit_estimator(f"cdlearn.{name}", X, y, spec.weights, **settings, **options)


CDLEARN = Entrant(OURS, _fit)
