"""A motor tariff with a few bands of age, and a premium that never falls as the malus rises.

Usage: monotone_tariff.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint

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
    X = pd.DataFrame({"age": AGES[age], "malus": CLASSES[malus]}, dtype="category")
    free = ParallelCDGLM(1e-6, family="poisson", l1_ratio=0).fit(X, claims, offset=np.log(exposure))

    # Each row takes a level from the next one of the same factor.
    unit = pd.DataFrame(np.eye(len(free.coef_)), free.coef_names_)
    ages, classes = (unit.filter(like=name, axis=0).diff().dropna() for name in X)
    steps, rising = np.vstack([ages, classes]), LinearConstraint(classes, lb=0)
    model = ParallelCDGLM(family="poisson", penalty_matrix=steps, constraints=rising)
    tariff = PathCV(model, values=12, cv=3, random_state=0).fit(X, claims, offset=np.log(exposure))

    coefs = pd.DataFrame([tariff.coef_, free.coef_], columns=free.coef_names_)
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for ax, name, truth in zip(axes, X, (AGE_RISK, CLASS_RISK), strict=True):
        levels, (banded, alone) = X[name].cat.categories, coefs.filter(like=name).to_numpy()
        print(f"{name}: {len(levels)} levels in {1 + np.count_nonzero(np.diff(banded))} bands")
        ax.plot(levels, np.exp(alone - alone.mean()), ".", color="0.6", label="Each level free")
        ax.step(levels, np.exp(truth - truth.mean()), "k:", where="mid", label="Truth")
        ax.step(levels, np.exp(banded - banded.mean()), where="mid", label="Tariff")
        ax.set(xlabel=name.title(), ylabel="Factor on the claim frequency")
        ax.locator_params(axis="x", integer=True)
    axes[0].legend()
    figure.savefig(picture, dpi=120)


if __name__ == "__main__":
    main(*sys.argv[1:])
