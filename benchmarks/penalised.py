"""A smooth loss with an elastic net or group penalty: the problem that most families share."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse, special

from benchmarks.family import Case, Dataset, Loader, Model, Problem, Vector, by_columns

TWEEDIE_POWER = 1.5


@dataclass(frozen=True)
class Spec:
    """The mean loss + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2), with an intercept.

    Attributes
    ----------
    loss : "gaussian" (separately for each column of y), "multitask" (a feature's coefficients
        form a group), "binomial" (labels +-1), "multinomial" (labels from 0), "poisson", "gamma",
        "tweedie", or "cox" (columns time and event; Breslow's ties; no intercept).
    top : where a path down to alpha starts. With an L1 term, the model is just empty there.
    group_size : neighbouring columns share a Euclidean norm, weighted by the root of their number.
    """

    loss: str
    alpha: float
    top: float
    l1_ratio: float = 1.0
    group_size: int = 1
    positive: bool = False
    weights: Vector | None = None

    def path(self, n_alphas: int) -> Vector:
        """Return a geometric path from just below the top down to alpha."""
        if n_alphas == 1:
            return np.array([self.alpha])
        return np.geomspace(self.top, self.alpha, n_alphas + 1)[1:]


def alpha_max(X: Any, y: Vector) -> float:
    """Return the smallest alpha at which the Lasso with an intercept is empty."""
    return float(np.abs(X.T @ (y - y.mean(axis=0))).max() / len(y))


def _at_risk(time: Vector, values: Vector) -> Vector:
    """Sum `values`, for each row, over the rows whose time is no earlier."""
    _, level = np.unique(time, return_inverse=True)
    return np.cumsum(np.bincount(level, values)[::-1])[::-1][level]


def row_losses(loss: str, y: Vector, eta: Vector) -> Vector:
    """Return each row's loss: half its deviance, or its term of Cox's partial likelihood."""
    if loss in ("gaussian", "multitask"):
        return np.reshape((y - eta) ** 2, (len(y), -1)).sum(axis=1) / 2
    if loss == "binomial":
        return np.logaddexp(0, -y * eta)
    if loss == "multinomial":
        return special.logsumexp(eta, axis=1) - eta[np.arange(len(y)), y.astype(int)]
    if loss == "poisson":
        return special.xlogy(y, y) - y * eta - y + np.exp(eta)
    if loss == "gamma":
        return eta - np.log(y) + y * np.exp(-eta) - 1
    if loss == "tweedie":
        a, b = 1 - TWEEDIE_POWER, 2 - TWEEDIE_POWER
        return y**b / (a * b) - y * np.exp(a * eta) / a + np.exp(b * eta) / b
    eta = eta - eta.max()
    return y[:, 1] * (np.log(_at_risk(y[:, 0], np.exp(eta))) - eta)


def _null_residual(loss: str, y: Vector, weights: Vector | None) -> Vector:
    """Return minus each row's derivative at the model that has only an intercept."""
    if loss == "cox":
        time, event = y.T
        return event - _at_risk(-time, event / _at_risk(time, np.ones(len(y))))
    if loss == "binomial":
        y = 1.0 * (y > 0)
    elif loss == "multinomial":
        y = 1.0 * (y[:, None] == np.unique(y))
    mean = np.average(y, axis=0, weights=weights)
    return (y - mean) * mean ** (1 - {"gamma": 2, "tweedie": TWEEDIE_POWER}.get(loss, 1))


def _group_norms(spec: Spec, coef: Vector) -> Vector:
    """Return the norms of the groups of `coef`, which has a row for each feature."""
    size = coef.shape[1] if spec.loss == "multitask" else spec.group_size
    return np.linalg.norm(coef.reshape(-1, size), axis=1)


def objective(problem: Problem, model: Model) -> float:
    """Return the penalised mean loss; infinity if the model breaks a constraint."""
    spec, (X, y) = problem.parameters["spec"], problem.data[:2]
    coef = np.asarray(model[0], dtype=float)
    coef = coef.T if coef.size > X.shape[1] else coef.ravel()
    if spec.positive and coef.min() < 0:
        return np.inf
    losses = row_losses(spec.loss, y, X @ coef + np.ravel(model[1]))
    l1 = spec.group_size**0.5 * _group_norms(spec, coef).sum()
    penalty = spec.l1_ratio * l1 + (1 - spec.l1_ratio) * np.sum(coef**2) / 2
    return float(np.average(losses, weights=spec.weights) + spec.alpha * penalty)


def specify(data: Dataset, loss: str, divisor: float, **settings: Any) -> Spec:
    """Return the problem at the smallest alpha that gives an empty model, over `divisor`."""
    spec = Spec(loss, 0.0, 0.0, weights=data.weights, **settings)
    residual = _null_residual(loss, data.y, data.weights)
    if data.weights is not None:
        residual = residual * data.weights / data.weights.mean()
    steepest = _group_norms(spec, data.X.T @ residual).max() / len(residual)
    top = float(steepest / spec.group_size**0.5 / spec.l1_ratio)
    return replace(spec, alpha=top / divisor, top=top)


def case_name(loader: Loader, loss: str, strength: str, l1_ratio: float = 1) -> str:
    """Return a name such as leukemia/binomial-100-l1_ratio=0.2."""
    parts = [loss * (loss != "gaussian"), strength, f"l1_ratio={l1_ratio:g}" * (l1_ratio != 1)]
    return f"{loader.__name__}/{'-'.join(filter(None, parts))}"


def l1_case(
    loader: Loader,
    divisor: int,
    loss: str = "gaussian",
    favourite: str = "glmnet",
    csr: bool = False,
    **settings: Any,
) -> Case:
    """Return the case at alpha_max / divisor, stored by columns unless `csr`."""

    def load(folder: Path | None) -> Problem:
        data, size = loader(folder), settings.get("group_size", 1)
        X = data.X[:, : data.X.shape[1] // size * size] if size > 1 else data.X
        data = data._replace(X=sparse.csr_matrix(X) if csr else by_columns(X))
        return Problem(data, {"spec": specify(data, loss, divisor, **settings)}, keeps_layout=csr)

    name = case_name(loader, loss, f"{divisor}{'-csr' * csr}", settings.get("l1_ratio", 1))
    return Case(name, load, favourite=favourite)


def l2_case(
    loader: Loader,
    strength: float,
    layout: Any,
    loss: str = "gaussian",
    favourite: str = "scikit-learn",
    **settings: Any,
) -> Case:
    """Return the case with strength |w|^2 / 2 beside the summed loss: ridge's alpha, or 1 / C."""

    def load(folder: Path | None) -> Problem:
        data = loader(folder)
        alpha = strength / len(data.y)
        spec = Spec(loss, alpha, 1000 * alpha, l1_ratio=0.0, **settings)
        return Problem(data._replace(X=layout(data.X)), {"spec": spec})

    kind = f"L2={strength:g}" if strength else "positive" if settings.get("positive") else "L2=0"
    return Case(case_name(loader, loss, kind), load, favourite=favourite)
