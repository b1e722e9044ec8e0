"""Separate three spirals and fit a chirp with a Gaussian kernel, and draw the results.

Usage: kernels.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap

from cdlearn import DualCDRidge, DualCDSVM, DualCDSVR, PathCV

N_POINTS, NOISE = 300, 0.15
COLOURS = ListedColormap(["tab:blue", "tab:orange", "tab:green"])


def spirals(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    arm, radius = np.arange(N_POINTS) % 3, np.sqrt(rng.uniform(0.02, 1, N_POINTS))
    angle = 2 * np.pi * arm / 3 + 5 * radius + rng.normal(0, 0.3, N_POINTS)
    return radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]), arm


def draw_classes(panel: plt.Axes, rng: np.random.Generator) -> None:
    X, y = spirals(rng)
    search = PathCV(DualCDSVM(kernel="rbf", gamma=4, multi_class="ovo"), values=12).fit(X, y)
    model = search.best_estimator_
    grid = np.meshgrid(*[np.linspace(-1.1, 1.1, 300)] * 2)
    classes = model.predict(np.column_stack([axis.ravel() for axis in grid]))
    panel.pcolormesh(*grid, classes.reshape(grid[0].shape), cmap=COLOURS, alpha=0.2)
    panel.scatter(*X.T, c=y, cmap=COLOURS, s=12)
    label = f"{len(model.support_)} support vectors"
    panel.scatter(*model.support_vectors_.T, s=45, c="none", edgecolors="0.2", label=label)
    accuracy = model.score(*spirals(rng))
    panel.set(title=f"DualCDSVM, C={model.C:.2g}: {accuracy:.0%} right on new points", aspect=1)


def draw_curves(panel: plt.Axes, rng: np.random.Generator) -> None:
    X, grid = rng.uniform(0, 1, (N_POINTS, 1)), np.linspace(0, 1, 400)[:, None]
    y = np.sin(15 * X[:, 0] ** 2) + rng.normal(0, NOISE, N_POINTS)
    # A faulty sensor reads too high now and then, which pulls least squares upwards.
    y[::12] += rng.uniform(1.5, 3, len(y[::12]))
    truth = np.sin(15 * grid[:, 0] ** 2)
    panel.plot(X, y, ".", color="0.65")
    panel.plot(grid, truth, "k--", linewidth=1, label="truth")
    for model in DualCDRidge(), DualCDSVR(epsilon=NOISE):
        search = PathCV(model.set_params(kernel="rbf", gamma=60), values=12).fit(X, y)
        curve = search.predict(grid)
        error = np.abs(curve - truth).mean()
        panel.plot(grid, curve, label=f"{type(model).__name__}: mean error {error:.2f}")
    panel.set(title="A chirp with outliers", xlabel="x", ylabel="y")


def main(path: str) -> None:
    rng = np.random.default_rng(0)
    figure, panels = plt.subplots(1, 2, figsize=(12, 5), width_ratios=(2, 3), layout="constrained")
    draw_classes(panels[0], rng)
    draw_curves(panels[1], rng)
    for panel, place in zip(panels, ("upper left", "lower left"), strict=True):
        panel.legend(loc=place)
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "kernels.png")
