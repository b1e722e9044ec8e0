"""Recover a pattern of weights from noisy images, with total variation and with the Lasso.

Neighbouring pixels are correlated, so the Lasso picks a few from each region, where total
variation finds the regions. Usage: weight_map.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.model_selection import GridSearchCV

from cdlearn import ParallelCDLasso, TVRegression
from cdlearn.plotting import WeightMapDisplay

SIZE, N_TRAIN, N_TEST, NOISE = 32, 200, 1000, 0.2


def make_images() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """X, y, a round mask, and the true weights on it."""
    rng = np.random.default_rng(0)
    row, column = np.indices((SIZE, SIZE)) / (SIZE - 1)
    mask = np.hypot(row - 0.5, column - 0.5) <= 0.51
    disc = np.hypot(row - 0.32, column - 0.36) < 0.16
    bar = (abs(row - 0.7) < 0.08) & (abs(column - 0.58) < 0.22)
    truth = np.where(mask, 1.0 * disc - bar, np.nan)
    X = gaussian_filter(rng.standard_normal((N_TRAIN + N_TEST, SIZE, SIZE)), (0, 1, 1))[:, mask]
    signal = X @ truth[mask]
    return X, signal + NOISE * signal.std() * rng.standard_normal(len(X)), mask, truth


def main(path: str = "weight_map.png") -> None:
    X, y, mask, truth = make_images()
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.4), layout="constrained")
    figure.suptitle(f"Weights of {mask.sum()} pixels, from {N_TRAIN} images")
    scale = {"vmax": 2, "colorbar": False}
    display = WeightMapDisplay(truth).plot(axes[0], **scale)
    axes[0].set_title("The truth")

    models = ParallelCDLasso(), TVRegression(l1_ratio=0.2, mask=mask)
    for ax, model in zip(axes[1:], models, strict=True):
        search = GridSearchCV(model, {"alpha": [0.1, 0.03, 0.01, 0.003]}, cv=3)
        score = search.fit(X[:N_TRAIN], y[:N_TRAIN]).score(X[N_TRAIN:], y[N_TRAIN:])
        WeightMapDisplay.from_estimator(search, mask=mask, ax=ax, **scale)
        ax.set(title=type(model).__name__, xlabel=f"held-out $R^2$ {score:.2f}")
    figure.colorbar(display.artist_, ax=axes, label="weight", extend="both")
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
