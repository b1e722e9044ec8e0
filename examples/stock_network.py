"""Which stocks move together directly, from fewer days of returns than there are stocks.

Usage: stock_network.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag
from sklearn.preprocessing import scale

from cdlearn.covariance import GraphicalLassoCV

N_SECTORS, SECTOR_SIZE, N_DAYS = 6, 15, 80


def main(picture: str = "stock_network.png") -> None:
    # In each sector the firms form a chain of suppliers, and only neighbours are linked.
    links = block_diag(*[np.eye(SECTOR_SIZE, k=1)] * N_SECTORS)
    precision = np.eye(len(links)) - 0.48 * (links + links.T)
    noise = np.random.default_rng(0).normal(size=(len(links), N_DAYS))
    returns = scale(np.linalg.solve(np.linalg.cholesky(precision).T, noise).T)

    model = GraphicalLassoCV().fit(returns)
    deviations = np.sqrt(model.precision_.diagonal())
    partial = np.eye(len(links)) - model.precision_ / np.outer(deviations, deviations)
    strong = np.triu(np.abs(partial) > 0.1)
    print(f"alpha {model.alpha_:.2f}, duality gap {model.dual_gap_:.1e}")
    print(f"{strong.sum()} strong links, with {links[strong].sum():.0f} of {links.sum():.0f} true")

    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    panels = {
        "Correlations": np.corrcoef(returns.T) - np.eye(len(links)),
        "Estimated partial correlations": partial,
        "True partial correlations": np.eye(len(links)) - precision,
    }
    for ax, (title, matrix) in zip(axes, panels.items(), strict=True):
        image = ax.imshow(matrix, cmap="RdBu_r", vmin=-0.8, vmax=0.8)
        ax.set(title=title, xlabel="Stock")
    figure.colorbar(image, ax=axes, shrink=0.8)
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
