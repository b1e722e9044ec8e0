"""adelie, which needs NumPy 1 and so an environment of its own."""

from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.family import NO_LIMIT, Entrant, Model, Options, Problem, Vector, in_columns
from benchmarks.penalised import Spec


def solve_path(X: Any, glm: Any, alphas: Vector, n_threads: int, tol: float, **options: Any) -> Any:
    """Return adelie's state after a whole path."""
    import adelie

    view = adelie.matrix.sparse if sparse.issparse(X) else adelie.matrix.dense
    return adelie.grpnet(
        view(X, n_threads=n_threads),
        glm,
        lmda_path=alphas,
        tol=tol,
        irls_tol=tol,
        max_iters=100 * NO_LIMIT,
        n_threads=n_threads,
        early_exit=False,
        progress_bar=False,
        **options,
    )


def fit_path(X: Any, y: Vector, **options: Any) -> Any:
    """Return the Lasso's coefficients with no intercept, a column for each alpha."""
    from adelie import glm

    return solve_path(X, glm.gaussian(y), intercept=False, **options).betas.T


def fit(X: Any, y: Vector, *, spec: Spec, n_alphas: int, **options: Any) -> Model:
    """Fit by a short path down to alpha."""
    from adelie import glm

    alphas, n_features = spec.path(n_alphas), X.shape[1]
    if spec.loss == "cox":
        time, event = np.ascontiguousarray(y.T)
        loss = glm.cox(np.zeros(len(y)), time + 1, event, tie_method="breslow")
        options["intercept"] = False
    elif spec.loss == "multitask":  # its loss is a mean over the tasks
        loss, alphas = glm.multigaussian(np.ascontiguousarray(y)), alphas / y.shape[1]
        options["penalty"] = np.ones(n_features)
    else:
        weights = None if spec.weights is None else spec.weights / spec.weights.sum()
        loss = getattr(glm, spec.loss)(
            1.0 * (y > 0) if spec.loss == "binomial" else y, weights=weights
        )
    if spec.group_size > 1:
        options["groups"] = np.arange(0, n_features, spec.group_size)
    state = solve_path(X, loss, alphas, alpha=spec.l1_ratio, **options)
    return state.betas[-1].toarray().reshape(n_features, -1).T, state.intercepts[-1]


def _options(problem: Problem) -> list[Options]:
    spec = problem.parameters["spec"]
    is_single = problem.data.y.ndim == 1 and spec.loss in ("gaussian", "binomial", "poisson")
    if not (spec.l1_ratio and (is_single or spec.loss in ("cox", "multitask"))):
        return []
    # Its Cox model can diverge along a short path.
    return [{"n_alphas": n_alphas} for n_alphas in [50] * (spec.loss == "cox") + [7, 3, 1, 20]]


ADELIE = Entrant("adelie", fit, options=_options, layout=in_columns, digits=8, threads="argument")
