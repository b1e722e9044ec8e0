"""Predict survival from gene expression with a sparse Cox model, and draw the results.

Usage: survival.py [picture.png] [data.npz]

The file holds X (patients by genes), time, and event (true if the death was seen). Without one,
the data is generated.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import train_test_split

from cdlearn import ParallelCDCox, PathCV
from cdlearn.plotting import CoefficientPathDisplay, CrossValidationDisplay

N_PATIENTS, N_PATHWAYS, GENES_EACH = 300, 100, 20


def generate() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Genes move together in pathways, and three pathways set the hazard."""
    rng = np.random.default_rng(0)
    pathways = rng.standard_normal((N_PATIENTS, N_PATHWAYS))
    X = pathways.repeat(GENES_EACH, axis=1)
    X += rng.standard_normal(X.shape)
    death = rng.exponential(5 * np.exp(-pathways[:, :3] @ [0.9, -0.7, 0.5]))
    last_visit = rng.uniform(1, 12, N_PATIENTS)
    return X, np.minimum(death, last_visit), death <= last_visit


def kaplan_meier(y: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The observed share that survives each time."""
    deaths, counts = np.unique(y[y[:, 1] == 1, 0], return_counts=True)
    at_risk = (y[:, :1] >= deaths).sum(axis=0)
    return np.cumprod([1, *(1 - counts / at_risk)])[np.searchsorted(deaths, times, "right")]


def main(path: str = "survival.png", source: str | None = None) -> None:
    X, time, event = map(np.load(source).get, ("X", "time", "event")) if source else generate()
    y = np.column_stack([time, event])
    X, X_test, y, y_test = train_test_split(X, y, test_size=0.3, stratify=event, random_state=0)

    # The ridge term lets correlated genes share their weight.
    cox = ParallelCDCox(l1_ratio=0.5, ties="efron", standardize=True)
    search = PathCV(cox, values=np.geomspace(1.2, 0.06, 20), scoring="neg_deviance").fit(X, y)
    model, alpha = search.best_estimator_, search.best_params_["alpha"]
    print(f"alpha={alpha:.3g} keeps {np.count_nonzero(model.coef_)} of {X.shape[1]} genes")
    print(f"Concordance {model.score(X_test, y_test):.2f} on {len(y_test)} held-out patients")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(16, 4.5), layout="constrained")
    CrossValidationDisplay.from_estimator(search, ax=left)
    left.set_title("Cross-validated partial likelihood")
    alphas, coefs, _ = search.path_
    CoefficientPathDisplay(alphas, coefs, chosen=alpha).plot(middle, n_named=6)
    middle.set_title("Log hazard ratios")

    times = np.linspace(0, np.quantile(time, 0.9), 200)
    curves = model.predict_survival_function(X_test, times)
    is_high = model.predict(X_test) > np.median(model.predict(X))
    for name, rows in {"low risk": ~is_high, "high risk": is_high}.items():
        if rows.any():
            [line] = right.plot(times, curves[rows].mean(axis=0), label=f"{name}, predicted")
            observed = kaplan_meier(y_test[rows], times)
            right.step(times, observed, ":", color=line.get_color(), label=f"{name}, observed")
    right.set(title="Held-out patients", xlabel="years", ylabel="share alive", ylim=(0, 1))
    right.legend()
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
