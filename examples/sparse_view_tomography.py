"""Reconstruct a CT slice from too few angles, with total variation and with Kaczmarz's method.

Many images fit so few rays. Kaczmarz's method takes the one of smallest norm, which is streaked;
total variation takes one made of flat regions. Usage: sparse_view_tomography.py [picture.png]
"""

import sys

import numpy as np
from _scanner import draw_slices, phantom, projection_matrix

from cdlearn import KaczmarzRegressor, TVRegression

SIZE, N_ANGLES = 48, 12


def main(path: str = "sparse_view_tomography.png") -> None:
    truth, rays = phantom(SIZE), projection_matrix(SIZE, N_ANGLES)
    measured = rays @ truth.ravel()

    grid = np.ones((SIZE, SIZE), dtype=bool)
    models = (
        KaczmarzRegressor(fit_intercept=False),
        TVRegression(2e-4, l1_ratio=0, mask=grid, positive=True, fit_intercept=False, tol=1e-2),
    )
    images = {type(model).__name__: model.fit(rays, measured).coef_ for model in models}

    figure = draw_slices(truth, images)
    figure.suptitle(f"{rays.shape[0]:,} rays from {N_ANGLES} angles through {SIZE} x {SIZE} pixels")
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
