"""Claim frequency with exposure, from a data frame of categories.

Usage: claim_frequency.py [picture.png] [policies.csv]

The file has the columns "claims" and "exposure", and any others are taken as categories.
Without one, the policies are generated.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import OneHotEncoder

from cdlearn import ParallelCDGLM, PathCV
from cdlearn.plotting import CoefficientPathDisplay, CrossValidationDisplay


def generated_policies(n: int = 40_000) -> pd.DataFrame:
    """Young drivers, sports cars and three of the regions claim more. Colour does not matter."""
    rng = np.random.default_rng(0)
    policies = pd.DataFrame(
        {
            "age": rng.choice(["18-24", "25-39", "40-64", "65+"], n, p=[0.1, 0.3, 0.45, 0.15]),
            "body": rng.choice(["hatchback", "saloon", "estate", "van", "sports"], n),
            "region": rng.integers(30, size=n),
            "colour": rng.choice(["black", "blue", "grey", "red", "white"], n),
            "exposure": rng.uniform(0.05, 1, n),
        }
    )
    risk = 0.7 * (policies.age == "18-24") + 0.5 * (policies.body == "sports")
    risk += 0.4 * (policies.region < 3)
    return policies.assign(claims=rng.poisson(0.12 * policies.exposure * np.exp(risk)))


def main(picture: str = "claim_frequency.png", file: str | None = None) -> None:
    policies = generated_policies() if file is None else pd.read_csv(file)
    train, test = train_test_split(policies[policies.exposure > 0], random_state=0)
    factors = policies.columns.drop(["claims", "exposure"])
    # The penalty settles the levels' redundancy, so none is dropped. X stays sparse.
    encoder = OneHotEncoder(handle_unknown="ignore").fit(train[factors])
    names = encoder.get_feature_names_out()

    search = PathCV(ParallelCDGLM(family="poisson"), scoring="neg_deviance")
    search.fit(encoder.transform(train[factors]), train.claims, offset=np.log(train.exposure))

    X, offset = encoder.transform(test[factors]), np.log(test.exposure)
    expected = search.predict(X, offset=offset).sum()
    print(f"Held-out policies: {expected:.0f} claims expected, {test.claims.sum()} seen")
    print(f"Mean deviance {-search.score(X, test.claims, offset=offset):.4f}")
    print(f"Base frequency {np.exp(search.intercept_):.3f} a year. The largest factors on it:")
    for j in np.argsort(-np.abs(search.coef_))[:6]:
        print(f"  {names[j]:20} {np.exp(search.coef_[j]):.2f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
    CrossValidationDisplay.from_estimator(search, ax=left)
    values, coefs, _ = search.path_
    chosen = search.best_params_["alpha"]
    CoefficientPathDisplay(values, coefs, feature_names=names, chosen=chosen).plot(right, n_named=6)
    figure.savefig(picture, dpi=120)


if __name__ == "__main__":
    main(*sys.argv[1:])
