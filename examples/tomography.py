"""Reconstruct a CT slice from its projections with Kaczmarz's method, and draw the result.

Each ray gives one linear equation in the pixels. Usage: tomography.py [picture.png]
"""

import sys

import numpy as np
from _scanner import draw_slices, phantom, projection_matrix

from cdlearn import KaczmarzRegressor

SIZE, N_ANGLES, N_BATCHES = 96, 240, 4


def main(path: str = "tomography.png") -> None:
    truth, rays = phantom(SIZE), projection_matrix(SIZE, N_ANGLES)
    measured = rays @ truth.ravel()
    images = {}

    # The rays arrive as the scanner turns, and each is used once.
    stream = KaczmarzRegressor(fit_intercept=False)
    for count, batch in enumerate(np.array_split(np.arange(len(measured)), N_BATCHES), start=1):
        stream.partial_fit(rays[batch], measured[batch])
        if count in (N_BATCHES // 2, N_BATCHES):
            images[f"partial_fit, first {180 * count // N_BATCHES} degrees"] = stream.coef_

    model = KaczmarzRegressor(fit_intercept=False).fit(rays, measured)
    images[f"fit, {model.n_iter_} epochs"] = model.coef_

    figure = draw_slices(truth, images)
    figure.suptitle(f"{rays.shape[0]:,} rays from {N_ANGLES} angles through {SIZE} x {SIZE} pixels")
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
