"""Powell's example: without convexity, coordinate descent in a fixed order can circle for ever.

    f(x) = -x1 x2 - x2 x3 - x1 x3 + sum(max(|x_i| - 1, 0)**2)

Minimising each coordinate exactly, in turn, approaches six corners of a cube, none of them
stationary. A random order leaves them, and f falls without bound. Usage: powell.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

START, N_UPDATES = (-1.1, 1.05, -1.025), 30


def objective(x: np.ndarray) -> float:
    return (x @ x - x.sum() ** 2) / 2 + np.sum(np.maximum(np.abs(x) - 1, 0) ** 2)


def descend(order: np.ndarray) -> np.ndarray:
    """The point after each exact minimisation over one coordinate."""
    points = [np.array(START)]
    for i in order:
        x = points[-1].copy()
        others = x.sum() - x[i]
        x[i] = np.sign(others) * (1 + abs(others) / 2)
        points.append(x)
    return np.array(points)


def main(path: str = "powell.png") -> None:
    cyclic = descend(np.arange(N_UPDATES) % 3)
    random = descend(np.random.default_rng(0).integers(3, size=N_UPDATES))

    figure = plt.figure(figsize=(10, 4), layout="constrained")
    cube, values = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
    cube.plot(*cyclic.T, "o-")
    cube.set(title="The cyclic order's iterates", xticks=[-1, 1], yticks=[-1, 1], zticks=[-1, 1])
    for name, points in {"cyclic": cyclic, "random": random}.items():
        values.plot([objective(x) for x in points], label=name)
        print(f"The {name} order ends at {points[-1].round(2)}.")
    values.set(xlabel="updates", ylabel="f(x)", yscale="symlog")
    values.legend()
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
