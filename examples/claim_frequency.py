"""Claim frequency with exposure: from a data frame to a tuned tariff, and to a table of errors.

Usage: claim_frequency.py [picture.png] [policies.csv]

The file has the columns "claims" and "exposure", and any others are taken as categories.
Without one, the policies are generated.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split

from cdlearn import ParallelCDGLM, PathCV
from cdlearn.plotting import CoefficientPathDisplay, CoefficientTableDisplay


def generated_policies(n: int = 60_000) -> pd.DataFrame:
    """Young drivers, sports cars and two of the regions claim more. Colour does not matter."""
    rng = np.random.default_rng(0)
    policies = pd.DataFrame(
        {
            "age": rng.choice(["18-24", "25-39", "40-64", "65+"], n, p=[0.1, 0.3, 0.45, 0.15]),
            "body": rng.choice(["hatchback", "saloon", "estate", "van", "sports"], n),
            "region": rng.choice(list("ABCDEFGH"), n),
            "colour": rng.choice(["black", "blue", "grey", "red", "white"], n),
            "exposure": rng.uniform(0.05, 1, n),
        }
    )
    risk = 0.7 * (policies.age == "18-24") + 0.5 * (policies.body == "sports")
    risk += 0.4 * policies.region.isin(["C", "F"])
    return policies.assign(claims=rng.poisson(0.12 * policies.exposure * np.exp(risk)))


def read_policies(file: str) -> pd.DataFrame:
    """Rare levels are merged, since one with no claim has no unpenalised estimate."""
    policies = pd.read_csv(file).query("exposure > 0")
    for name in policies.columns.drop(["claims", "exposure"]):
        levels = policies[name].fillna("missing").astype(str)
        is_common = levels.map(levels.value_counts()) >= 500
        policies[name] = levels.where(is_common, "other").astype("category")
    return policies


def main(picture: str = "claim_frequency.png", file: str | None = None) -> None:
    X = generated_policies() if file is None else read_policies(file)
    y, X["log_exposure"] = X.pop("claims"), np.log(X.pop("exposure"))
    X, X_new, y, y_new = train_test_split(X, y, test_size=0.5, random_state=0)

    # The penalty keeps or drops each column with all its levels.
    model = ParallelCDGLM(family="poisson", offset_column="log_exposure", groups="columns")
    tariff = PathCV(model, random_state=0).fit(X, y)
    print(f"Held out: {tariff.predict(X_new).sum():.0f} claims expected, {y_new.sum()} seen")
    print(f"Base frequency {np.exp(tariff.intercept_):.3f} a year. The largest factors on it:")
    factors = pd.Series(np.exp(tariff.coef_), tariff.coef_names_).drop("log_exposure")
    print(factors.nlargest(4).round(2).to_string())

    # Standard errors need a model with no penalty, and rows that did not choose its columns.
    X_new = X_new.loc[:, tariff.best_estimator_.feature_importances_ > 0]
    plain = ParallelCDGLM(0, family="poisson", offset_column="log_exposure", drop_first=True)
    table = plain.fit(X_new, y_new).coef_table(X_new, y_new).drop("log_exposure")
    print(table.round(3).to_string())

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
    CoefficientPathDisplay.from_search(tariff, ax=left, n_named=4)
    CoefficientTableDisplay(table).plot(right, exponentiate=True)
    figure.savefig(picture, dpi=120)


if __name__ == "__main__":
    main(*sys.argv[1:])
