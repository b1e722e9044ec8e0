"""Fit a line through outliers, and bands around noise that grows, and draw the results.

Usage: outliers.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from cdlearn import CompositeCDRegressor

N_POINTS, N_OUTLIERS, SLOPE = 300, 24, 2.0


def main(path: str) -> None:
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, N_POINTS))
    X, line = x[:, None], SLOPE * x + 1
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")

    # A faulty sensor reads far too low on some of the larger values.
    y = line + rng.standard_normal(N_POINTS)
    faulty = rng.choice(np.flatnonzero(x > 6), N_OUTLIERS, replace=False)
    y[faulty] = rng.normal(-10, 2, len(faulty))
    left.plot(x, y, ".", color="0.6")
    for loss in ("squared_error", "absolute_error", "chebyshev"):
        model = CompositeCDRegressor(alpha=1e-3, loss=loss).fit(X, y)
        left.plot(x, model.predict(X), label=f"{loss}: slope {model.coef_[0]:.2f}")
    left.set_title(f"{len(faulty)} outliers among {N_POINTS} points on a slope of {SLOPE:g}")

    y = line + (0.2 + 0.5 * x) * rng.standard_t(3, N_POINTS)
    right.plot(x, y, ".", color="0.6")
    for level in (0.9, 0.5, 0.1):
        fitted = CompositeCDRegressor(1e-3, loss="quantile", quantile=level).fit(X, y).predict(X)
        right.plot(x, fitted, label=f"quantile {level}: {np.mean(y < fitted):.0%} lie below")
    right.set_title("Heavy-tailed noise that grows with x")

    for panel in (left, right):
        panel.set(xlabel="x", ylabel="y")
        panel.legend(loc="upper left")
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "outliers.png")
