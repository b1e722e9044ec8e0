"""A motor tariff with a few bands of age, and a premium that never falls as the malus rises.

Usage: monotone_tariff.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint
from sklearn.preprocessing import OneHotEncoder

from cdlearn import ParallelCDGLM, PathCV

AGES, CLASSES = np.arange(18, 80), np.arange(1, 21)
# The logarithm of each level's true factor on the claim frequency.
AGE_RISK = 0.5 * (AGES < 23) + 0.4 * (AGES < 30) + 0.35 * (AGES >= 70)
CLASS_RISK = 0.3 * (CLASSES > 5) + 0.5 * (CLASSES > 12) + 0.3 * (CLASSES > 17)


def main(picture: str = "monotone_tariff.png") -> None:
    rng, n = np.random.default_rng(0), 40_000
    age, malus = rng.integers(len(AGES), size=n), rng.integers(len(CLASSES), size=n)
    exposure = rng.uniform(0.05, 1, n)
    claims = rng.poisson(0.1 * exposure * np.exp(AGE_RISK[age] + CLASS_RISK[malus]))
    X = OneHotEncoder().fit_transform(np.c_[age, malus])

    # Each row takes a level from the next one of the same factor.
    steps = sparse.block_diag([np.diff(np.eye(len(v)), axis=0) for v in (AGES, CLASSES)], "csr")
    rising = LinearConstraint(steps[len(AGES) - 1 :], lb=0)
    model = ParallelCDGLM(family="poisson", penalty_matrix=steps, constraints=rising)
    tariff = PathCV(model, values=12, cv=3).fit(X, claims, offset=np.log(exposure))
    free = ParallelCDGLM(1e-6, family="poisson", l1_ratio=0).fit(X, claims, offset=np.log(exposure))

    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    factors = ("Age", AGES, AGE_RISK), ("Bonus-malus class", CLASSES, CLASS_RISK)
    fits = zip(*(np.split(fit.coef_, [len(AGES)]) for fit in (tariff, free)), strict=True)
    for ax, (name, levels, truth), (banded, alone) in zip(axes, factors, fits, strict=True):
        print(f"{name}: {len(levels)} levels in {1 + np.count_nonzero(np.diff(banded))} bands")
        ax.plot(levels, np.exp(alone - alone.mean()), ".", color="0.6", label="Each level free")
        ax.step(levels, np.exp(truth - truth.mean()), "k:", where="mid", label="Truth")
        ax.step(levels, np.exp(banded - banded.mean()), where="mid", label="Tariff")
        ax.set(xlabel=name, ylabel="Factor on the claim frequency")
        ax.locator_params(axis="x", integer=True)
    axes[0].legend()
    figure.savefig(picture, dpi=120)


if __name__ == "__main__":
    main(*sys.argv[1:])
