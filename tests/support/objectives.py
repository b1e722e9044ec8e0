"""Each model's objective in NumPy, sharing no code with the package.

An objective takes the estimator, for its parameters; the dense X; one target, as -1 and 1 for a
classifier; that target's coefficients and intercept; and the sample weights as the user gave them.
"""

import numpy as np


def half_mean_square(model, X, y, w, b, weights):
    return np.average((y - X @ w - b) ** 2, weights=weights) / 2


def squares(model, X, y, w, b, weights):
    return weights @ (y - X @ w - b) ** 2


def ridge(model, X, y, w, b, weights):
    return squares(model, X, y, w, b, weights) + model.alpha * w @ w


def elastic_net_penalty(model, w):
    l1_ratio = model.get_params().get("l1_ratio", 1.0)
    scale = 1.0 if model.penalty_weights is None else np.asarray(model.penalty_weights)
    return model.alpha * np.sum(scale * (l1_ratio * np.abs(w) + (1 - l1_ratio) * w**2 / 2))


def elastic_net(model, X, y, w, b, weights):
    return half_mean_square(model, X, y, w, b, weights) + elastic_net_penalty(model, w)


def log_loss(model, X, y, w, b, weights):
    return np.average(np.logaddexp(0, -y * (X @ w + b)), weights=weights)


def penalised(loss, penalty):
    return lambda model, X, y, w, b, weights: loss(model, X, y, w, b, weights) + penalty(model, w)
