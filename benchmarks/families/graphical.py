"""The graphical lasso on correlation matrices, against glassoFast and scikit-learn."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import datasets
from benchmarks.family import NO_LIMIT, OURS, Case, Entrant, Family, Loader, Problem, construct
from benchmarks.peers.glmnet import Session
from benchmarks.timing import Timed


def _case(loader: Loader, size: int, alpha: float) -> Case:
    def load(folder: Path | None) -> Problem:
        data = loader(folder)
        most_variable = np.argsort(-data.X.var(axis=0), kind="stable")[:size]
        S = np.corrcoef(data.X[:, most_variable].T)
        return Problem(data._replace(X=(S + S.T) / 2, y=np.zeros(size)), {"alpha": alpha})

    return Case(f"{loader.__name__}_{size}/{alpha}", load)


def objective(problem: Problem, precision: Any) -> float:
    """Return the penalised negative log-likelihood, or infinity if the matrix is indefinite."""
    S = problem.data.X
    values = np.linalg.eigvalsh(precision := np.reshape(precision, S.shape))
    penalty = problem.parameters["alpha"] * (np.abs(precision).sum() - np.trace(precision))
    return np.sum(S * precision) + penalty - np.log(values).sum() if values[0] > 0 else np.inf


def _fit_ours(S: Any, y: Any, **parameters: Any) -> Any:
    path = "cdlearn.covariance.GraphicalLasso"
    return construct(path, covariance="precomputed", **parameters).fit(S).precision_


def _fit_sklearn(S: Any, y: Any, *, alpha: float, tol: float) -> Any:
    settings = {"covariance": "precomputed", "tol": tol, "enet_tol": tol, "max_iter": NO_LIMIT}
    return construct("sklearn.covariance.GraphicalLasso", alpha=alpha, **settings).fit(S).precision_


def _fit_glasso_fast(session: Session, y: Any, *, alpha: float, tol: float) -> Timed:
    session.run(f"rho <- {alpha} * (1 - diag(nrow(X)))")
    return session.timed(f"timed(glassoFast::glassoFast(X, rho, thr = {tol}), function(f) f$wi)")


GRAPHICAL_LASSO = Family(
    name="graphical_lasso",
    cases=[
        _case(datasets.riboflavin, 500, 0.3),
        _case(datasets.leukemia, 1000, 0.5),
        _case(datasets.mice, 400, 0.2),
        _case(datasets.lymphoma, 300, 0.15),
        _case(datasets.autoregressive(1000, 300, 0.9), 300, 0.1),
    ],
    objective=objective,
    accuracy=1e-6,
    entrants=[
        Entrant(OURS, _fit_ours, digits=3),
        Entrant(
            "glassoFast",
            _fit_glasso_fast,
            prepare=partial(Session.with_data, package="glassoFast"),
            digits=4,
        ),
        Entrant("scikit-learn", _fit_sklearn, digits=3, threads="pools"),
    ],
    target=(2, 1),
)
