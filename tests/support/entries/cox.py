"""Cox's model."""

import numpy as np

import cdlearn

from .. import objectives
from ..data import dense
from ..entry import BAD_ALPHA, BAD_L1_RATIO, BAD_PENALTY_WEIGHTS, Entry
from ..survival import PartialLikelihood


class SurvivalEntry(Entry):
    is_survival = True

    def target(self, y):
        """A larger y makes an earlier time. Some are censored, tied or out of order."""
        ranks = np.argsort(np.argsort(-y, kind="stable"))
        ranks[::7] = ranks[::7][::-1].copy()
        return np.c_[ranks * 12 // len(y), np.arange(len(y)) % 4 != 3].astype(float)

    def objective_of(self, model, X, y, sample_weight=None):
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
        return self.objective(model, dense(X), y, model.coef_, 0, weights)


def partial_likelihood(model, X, y, w, b, weights):
    truth = PartialLikelihood(y, weights / weights.mean(), ties=model.ties)
    return truth.value(X @ w) / len(X)


ENTRIES = [
    SurvivalEntry(
        cdlearn.ParallelCDCox,
        objectives.penalised(partial_likelihood, objectives.elastic_net_penalty),
        params={"alpha": 0.03},
        solvers=("auto", "plain"),
        bad_params=BAD_ALPHA + BAD_L1_RATIO + BAD_PENALTY_WEIGHTS + (("ties", "exact"),),
    )
]
