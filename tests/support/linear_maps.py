"""Penalty matrices and constraints on p coefficients, whose likely size is `unit`."""

import numpy as np
from scipy.optimize import LinearConstraint


def differences(p, order=1):
    return np.diff(np.eye(p), min(order, p - 1), axis=0)


def graph(p, rng):
    """More edges than nodes, with cycles, repeats and empty rows."""
    tails, heads = rng.integers(p, size=(2, 2 * p))
    return np.eye(p)[tails] - np.eye(p)[heads]


MATRICES = {
    "differences": lambda p, rng: differences(p),
    "trend": lambda p, rng: differences(p, 3),
    "sparse and fused": lambda p, rng: np.vstack([np.eye(p), differences(p)]),
    "graph": graph,
    "uneven rows": lambda p, rng: (
        rng.normal(size=(p + 2, p)) * 10 ** rng.uniform(-3, 3, (p + 2, 1))
    ),
}


def monotone(p, unit, rng):
    constraint = LinearConstraint(np.diff(np.eye(p), axis=0, append=np.eye(p)[-1:]), 0, np.inf)
    constraint.repair = np.maximum.accumulate
    return constraint


def polytope(p, unit, rng):
    """Slabs around a point and an equation through it, each twice, in rows of uneven size."""
    inside, rows = 0.3 * unit * rng.normal(size=p) / p**0.5, rng.normal(size=(2 + p // 2, p))
    widths = 0.3 * unit * rng.uniform(0.1, 1, len(rows)) * (np.arange(len(rows)) > 0)

    def repair(w):
        move = w - inside
        move -= rows[0] * (rows[0] @ move) / (rows[0] @ rows[0])
        return inside + move / max(1, np.max(np.abs(rows[1:] @ move) / widths[1:]))

    sizes = 2.0 ** rng.integers(-20, 20, 2 * len(rows))
    lower, upper = (sizes * np.tile(rows @ inside + side * widths, 2) for side in (-1, 1))
    constraint = LinearConstraint(sizes[:, None] * np.vstack([rows, rows]), lower, upper)
    constraint.repair = repair
    return constraint


CONSTRAINTS = {"monotone": monotone, "polytope": polytope}
