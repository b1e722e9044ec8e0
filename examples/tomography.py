"""Reconstruct a CT slice from its projections with Kaczmarz's method, and draw the result.

Each ray gives one linear equation in the pixels. Usage: tomography.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from _scanner import phantom, projection_matrix

from cdlearn import KaczmarzRegressor

SIZE, N_ANGLES, N_BATCHES = 96, 240, 4


def main(path: str) -> None:
    truth, rays = phantom(SIZE), projection_matrix(SIZE, N_ANGLES)
    measured = rays @ truth.ravel()
    images = {"The phantom": truth.ravel()}

    # The rays arrive as the scanner turns, and each is used once.
    stream = KaczmarzRegressor(fit_intercept=False)
    for count, batch in enumerate(np.array_split(np.arange(len(measured)), N_BATCHES), start=1):
        stream.partial_fit(rays[batch], measured[batch])
        if count in (N_BATCHES // 2, N_BATCHES):
            images[f"partial_fit, first {180 * count // N_BATCHES} degrees"] = stream.coef_

    model = KaczmarzRegressor(fit_intercept=False).fit(rays, measured)
    images[f"fit, {model.n_iter_} epochs"] = model.coef_

    figure, axes = plt.subplots(1, len(images), figsize=(13, 4), layout="constrained")
    figure.suptitle(f"{rays.shape[0]:,} rays from {N_ANGLES} angles through {SIZE} x {SIZE} pixels")
    for panel, (title, pixels) in zip(axes, images.items(), strict=True):
        error = np.linalg.norm(pixels - truth.ravel()) / np.linalg.norm(truth)
        panel.imshow(pixels.reshape(SIZE, SIZE), cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[], xlabel=f"error {error:.1%}" if error else "")
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "tomography.png")
