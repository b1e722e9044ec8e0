"""What each of scikit-learn's classes minimises, from a fitted model's public attributes.

Each function takes the model, X in float64, and y.
"""

from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse, special
from sklearn.covariance import empirical_covariance
from sklearn.metrics import mean_pinball_loss, mean_tweedie_deviance
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.utils import gen_batches


def strength(model: Any) -> float:
    """Return alpha, as given or as the model's own search chose it. C counts as its inverse."""
    end = "_" * type(model).__name__.endswith("CV")
    if hasattr(model, f"C{end}") and not hasattr(model, f"alpha{end}"):
        return 1 / float(np.ravel(getattr(model, f"C{end}"))[0])
    return float(np.ravel(getattr(model, f"alpha{end}", 0.0))[0])


def _coef(model: Any) -> Any:
    return np.asarray(model.coef_, float)


def _scores(model: Any, X: Any) -> Any:
    return X @ _coef(model).T + np.asarray(model.intercept_, float)


def _signs(model: Any, y: Any) -> Any:
    signs = np.where(y[:, None] == model.classes_, 1.0, -1.0)
    return signs[:, 1:] if len(model.classes_) == 2 else signs


def _squares(values: Any) -> float:
    return float(np.sum(np.square(values, dtype=float)))


def elastic_net(model: Any, X: Any, y: Any) -> float:
    """Half the mean squared error, and the norms of each feature's coefficients."""
    norms = np.linalg.norm(np.atleast_2d(_coef(model)), axis=0)
    share = getattr(model, "l1_ratio", 1.0)
    penalty = share * norms.sum() + (1 - share) * _squares(norms) / 2
    return _squares(y - _scores(model, X)) / (2 * len(y)) + strength(model) * penalty


def ridge(model: Any, X: Any, y: Any) -> float:
    """Least squares, with labels as +-1."""
    targets = _signs(model, y) if hasattr(model, "classes_") else y
    errors = targets - _scores(model, X).reshape(targets.shape)
    # A model that interpolates has an objective of pure rounding, which is not worth comparing.
    floor = 1e-9 * _squares(targets)
    return max(_squares(errors) + strength(model) * _squares(model.coef_), floor)


def logistic(model: Any, X: Any, y: Any) -> float:
    """The binary or multinomial loss, with an L2 penalty."""
    scores = _scores(model, X)
    if scores.shape[1] == 1:
        scores = np.c_[np.zeros(len(y)), scores]
    losses = special.logsumexp(scores, axis=1) - scores[y[:, None] == model.classes_]
    return losses.sum() + strength(model) * _squares(model.coef_) / 2


def deviance(model: Any, X: Any, y: Any) -> float:
    """Half the mean deviance, with an L2 penalty."""
    power = {"PoissonRegressor": 1, "GammaRegressor": 2}.get(type(model).__name__, 0)
    means = np.exp(_scores(model, X)) if power else _scores(model, X)
    return (mean_tweedie_deviance(y, means, power=power) + model.alpha * _squares(model.coef_)) / 2


def huber(model: Any, X: Any, y: Any) -> float:
    """Huber's loss with its scale."""
    scale = float(model.scale_)
    losses = 1 + 2 * special.huber(model.epsilon, (y - _scores(model, X)) / scale)
    return scale * losses.sum() + model.alpha * _squares(model.coef_)


def quantile(model: Any, X: Any, y: Any) -> float:
    """The mean pinball loss, with an L1 penalty."""
    loss = mean_pinball_loss(y, _scores(model, X), alpha=model.quantile)
    return loss + model.alpha * np.abs(_coef(model)).sum()


def liblinear(model: Any, X: Any, y: Any) -> float:
    """The squared hinge or the absolute error. The intercept is penalised."""
    if hasattr(model, "classes_"):
        loss = _squares(np.maximum(1 - _signs(model, y) * _scores(model, X), 0))
    else:
        loss = np.abs(y - _scores(model, X)).sum()
    return model.C * loss + (_squares(model.coef_) + _squares(model.intercept_)) / 2


def _expansion(model: Any, X: Any, weights: Any) -> Any:
    """Return K(X, support vectors) @ weights, for the Gaussian kernel at gamma="scale"."""
    variance = X.multiply(X).mean() - X.mean() ** 2 if sparse.issparse(X) else X.var()
    gamma, vectors = 1 / (X.shape[1] * variance), X[model.support_]
    batches = gen_batches(X.shape[0], 1000)
    return np.concatenate([rbf_kernel(X[rows], vectors, gamma) @ weights for rows in batches])


def _dual_coef(model: Any) -> Any:
    return sparse.csr_matrix(model.dual_coef_, dtype=float).toarray()


def svr(model: Any, X: Any, y: Any) -> float:
    """The primal objective."""
    weights = _dual_coef(model)[0]
    fitted = _expansion(model, X, weights)
    losses = np.maximum(np.abs(y - fitted - model.intercept_) - model.epsilon, 0)
    return model.C * losses.sum() + weights @ fitted[model.support_] / 2


def svc(model: Any, X: Any, y: Any) -> float:
    """The sum of the primal objectives of all pairs of classes."""
    labels, dual = np.searchsorted(model.classes_, y), _dual_coef(model)
    owners = labels[model.support_]
    pairs = list(combinations(range(len(model.classes_)), 2))
    weights = np.array([dual[j - 1] * (owners == i) + dual[i] * (owners == j) for i, j in pairs]).T
    signs = np.array([1.0 * (labels == i) - (labels == j) for i, j in pairs]).T
    signs *= -1 if len(pairs) == 1 else 1
    fitted = _expansion(model, X, weights)
    losses = np.maximum(np.abs(signs) - signs * (fitted + model.intercept_), 0)
    return model.C * losses.sum() + np.sum(weights * fitted[model.support_]) / 2


def kernel_ridge(model: Any, X: Any, y: Any) -> float:
    """Ridge without an intercept, since the default kernel is linear."""
    coef = X.T @ np.asarray(model.dual_coef_, float)
    return _squares(y - X @ coef) + model.alpha * _squares(coef)


def graphical(model: Any, X: Any, y: Any) -> float:
    """The penalised negative log-likelihood."""
    precision = np.asarray(model.precision_, float)
    penalty = strength(model) * (np.abs(precision).sum() - np.trace(precision))
    return np.sum(empirical_covariance(X) * precision) - np.linalg.slogdet(precision)[1] + penalty
