"""A simulated parallel-beam CT scanner, a phantom to put in it, and a picture of the result."""

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# Ellipses as (added density, centre x, centre y, half width, half height, degrees turned).
ELLIPSES = (
    (1.0, 0.0, 0.0, 0.74, 0.90, 0),
    (-0.7, 0.0, 0.0, 0.66, 0.82, 0),
    (-0.3, -0.26, 0.08, 0.13, 0.36, 15),
    (-0.3, 0.26, 0.08, 0.11, 0.30, -15),
    (0.3, 0.0, 0.52, 0.20, 0.14, 0),
    (0.5, -0.2, -0.52, 0.08, 0.08, 0),
    (0.3, 0.12, -0.55, 0.14, 0.06, 30),
)


def _pixel_centres(size: int) -> list[NDArray[np.float64]]:
    """x and y of each pixel in C order, in pixels from the middle of the image."""
    axis = np.arange(size) - (size - 1) / 2
    return [grid.ravel() for grid in np.meshgrid(axis, -axis)]


def phantom(size: int) -> NDArray[np.float64]:
    """A (size, size) slice of a head, with densities from 0 to 1."""
    x, y = (2 * centres / size for centres in _pixel_centres(size))
    image = np.zeros(size * size)
    for density, x0, y0, width, height, degrees in ELLIPSES:
        turned = (x - x0 + 1j * (y - y0)) * np.exp(-1j * np.radians(degrees))
        image += density * ((turned.real / width) ** 2 + (turned.imag / height) ** 2 <= 1)
    return image.clip(0, 1).reshape(size, size)


def projection_matrix(size: int, n_angles: int) -> sparse.csr_matrix:
    """One row for each ray that meets the image, angle by angle, and one column for each pixel.

    The detectors are one pixel apart, and each pixel is shared between the two nearest.
    """
    x, y = _pixel_centres(size)
    n_detectors = int(size * np.sqrt(2)) + 3
    pixels = np.tile(np.arange(size * size), 2)
    views = []
    for angle in np.linspace(0, np.pi, n_angles, endpoint=False):
        left, part = np.divmod(x * np.cos(angle) + y * np.sin(angle) + n_detectors // 2 - 0.5, 1)
        detectors = np.concatenate([left, left + 1]).astype(int)
        shares = np.concatenate([1 - part, part])
        views.append(sparse.csr_matrix((shares, (detectors, pixels)), (n_detectors, size * size)))
    matrix = sparse.vstack(views, format="csr")
    # A ray that only grazes a corner measures little but noise.
    return matrix[np.ravel(matrix.sum(axis=1)) > 1]


def draw_slices(truth: NDArray[np.float64], images: dict[str, NDArray[np.float64]]) -> plt.Figure:
    """The phantom, and beside it each reconstruction under its title, with its error."""
    images = {"The phantom": truth.ravel(), **images}
    figure, axes = plt.subplots(1, len(images), figsize=(3.3 * len(images), 4), layout="compressed")
    figure.get_layout_engine().set(h_pad=0.1)
    for panel, (title, pixels) in zip(axes, images.items(), strict=True):
        error = np.linalg.norm(pixels - truth.ravel()) / np.linalg.norm(truth)
        panel.imshow(pixels.reshape(truth.shape), cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[], xlabel=f"error {error:.1%}" if error else "")
    return figure
