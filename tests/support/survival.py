"""Survival data, and Cox's model straight from its definition."""

import numpy as np
from scipy.special import logsumexp


def survival_problem(n=60, p=6, seed=0, n_times=12):
    """X, and y as the columns (time, event), with ties and a time of zero."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) * (rng.random((n, p)) < 0.7)
    times = rng.exponential(np.exp(-X[:, :3] @ np.array([1, -0.7, 0.4])[:p]))
    return X, np.c_[times.argsort().argsort() * n_times // n, rng.random(n) < 0.7].astype(float)


def with_starts(y, seed=0):
    """(start, stop, event), where a third of the rows are at risk from the first."""
    rng = np.random.default_rng(seed)
    starts = np.floor(y[:, 0] * rng.random(len(y))) - (y[:, 0] == 0)
    return np.c_[np.where(rng.random(len(y)) < 1 / 3, -1, starts), y]


def terms(y, weights, strata, ties):
    """The partial likelihood's terms: each one's mass, and a row of its factors on exp(eta)."""
    starts, (times, events) = y[:, 0] if y.shape[1] == 3 else -np.inf, y.T[-2:]
    masses, factors = [], []
    for stratum in np.unique(strata):
        is_event = (strata == stratum) & (events * weights > 0)
        for time in np.unique(times[is_event]):
            tied, at_risk = is_event & (times == time), (strata == stratum) & (times >= time)
            at_risk &= starts < time
            count = tied.sum() if ties == "efron" else 1
            for k in range(count):
                masses.append(weights[tied].sum() / count)
                factors.append(weights * (at_risk - k / count * tied))
    return np.array(masses), np.array(factors)


class PartialLikelihood:
    """Minus the log partial likelihood as a function of eta, in O(n**2)."""

    def __init__(self, y, weights=None, strata=None, ties="breslow"):
        weights = np.ones(len(y)) if weights is None else weights
        strata = np.zeros(len(y)) if strata is None else np.asarray(strata)
        self.masses, self.factors = terms(y, weights, strata, ties)
        self.observed = weights * y[:, -1]
        with np.errstate(divide="ignore"):
            self.logs = np.log(self.factors)

    def value(self, eta):
        return self.masses @ logsumexp(eta + self.logs, axis=1) - self.observed @ eta

    def shares(self, eta):
        return np.exp(eta + self.logs - logsumexp(eta + self.logs, axis=1, keepdims=True))

    def gradient(self, eta):
        return self.masses @ self.shares(eta) - self.observed

    def hessian(self, eta):
        shares = self.shares(eta)
        return np.diag(self.masses @ shares) - shares.T * self.masses @ shares
