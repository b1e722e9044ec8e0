"""Coordinate descent on four smoothings of least squares with a penalty that does not separate.

Sections 6.1 and 6.2 of Chorobura and Necoara, "Coordinate descent methods beyond smoothness and
separability". The paper leaves out some settings of its experiments, so ours are stand-ins. It
stops on the gradient of the smoothing, which no estimator shows: Table 2 uses their internals.
"""

import math
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from benchmarks.family import Vector
from benchmarks.figures import panels
from benchmarks.tables import markdown_table, publish, verdict
from cdlearn import CompositeCDRegressor
from cdlearn._solvers.composite.nesterov import Nesterov
from cdlearn._solvers.composite.problem import CompositeProblem
from cdlearn._solvers.composite.smoothed_descent import ENVELOPES, Descent

N_ROWS, N_FEATURES = 50, 100
STRENGTHS = (1, 0.5, 0.1)
SMALL_GRADIENT, NESTEROV_GAMMA = 0.1, 1e-3
# The paper's epochs at each strength: plain, and accelerated.
TABLE_2 = {
    "moreau": ((874, 119), (1265, 108), (244, 68)),
    "forward_backward": ((802, 160), (1204, 99), (227, 104)),
    "douglas_rachford": ((1510, 215), (2336, 204), (453, 162)),
    "nesterov": ((12734, 653), (10985, 449), (440, 151)),
}
VARIANTS = {
    "plain": {"accelerated": False},
    "accelerated": {"restart": None},
    "restarted": {},
}
TOL, MOST_EPOCHS = 1e-4, 20_000


def norm_problem(seed: int) -> tuple[Any, Vector, Vector]:
    """Return a wide, sparse Gaussian matrix, and a Gaussian target and start."""
    rng, shape = np.random.RandomState(seed), (N_ROWS, N_FEATURES)
    B = rng.standard_normal(shape) * (rng.uniform(size=shape) < 0.1)
    return sparse.csc_matrix(B), rng.standard_normal(N_ROWS), rng.standard_normal(N_FEATURES)


def variation_problem() -> tuple[Any, Vector]:
    """Return a square matrix of half rank, with one dominant direction, and a target."""
    rng, half = np.random.RandomState(0), N_FEATURES // 2
    rotation = np.linalg.qr(rng.standard_normal((N_FEATURES, N_FEATURES)))[0]
    spectrum = np.concatenate([[100], rng.uniform(0, 1, half - 1), np.zeros(half)])
    return np.sqrt(spectrum)[:, None] * rotation, rng.standard_normal(N_FEATURES)


def epochs_to_small_gradient(solver: str, strength: float, variant: str, seed: int) -> int:
    """Minimise |Bx - c|**2 / 2 + strength * |x| under the paper's fixed smoothing."""
    B, c, start = norm_problem(seed)
    model = CompositeCDRegressor(
        strength / N_ROWS,
        penalty="l2_norm",
        fit_intercept=False,
        solver=solver,
        solver_options=VARIANTS[variant],
        # The paper's counts match steps of half the length that this envelope allows.
        relaxation=0.5 if solver == "douglas_rachford" else 1,
        random_state=seed,
    )
    data, _ = model._read(B, c, None)
    loss, term = model._read_loss(data), model._read_term(data)[0]
    problem = CompositeProblem(data.columns, c, loss, term, fit_intercept=False)
    if solver == "nesterov":
        smoothing = Nesterov(problem, NESTEROV_GAMMA / strength * problem.typical_norm)
    else:
        smoothing = ENVELOPES[solver](problem, 0.5)
    descent, n_epochs = Descent(smoothing, start, model._settings(data)), 0
    while np.linalg.norm(smoothing.kernel.gradient(descent.state)) > SMALL_GRADIENT:
        n_epochs += descent.run(1 + n_epochs // 100)
    return n_epochs


def table_2(runs: int) -> str:
    """Return our median epochs beside the paper's, and whether its orderings hold."""
    ours = np.zeros((len(TABLE_2), len(STRENGTHS), 2), dtype=int)
    for row, column, kind in np.ndindex(ours.shape):
        case = [*TABLE_2][row], STRENGTHS[column], [*VARIANTS][kind]
        ours[row, column, kind] = np.median(
            [epochs_to_small_gradient(*case, k) for k in range(runs)]
        )
    rows = [
        [solver, *("{} / {} ({} / {})".format(*a, *b) for a, b in zip(row, theirs, strict=True))]
        for (solver, theirs), row in zip(TABLE_2.items(), ours, strict=True)
    ]
    plain, accelerated = ours[..., 0], ours[..., 1]
    orderings = {
        "Accelerated beats plain in every cell": accelerated < plain,
        "Plain Moreau and forward-backward beat the other two": plain[:2].max(0) < plain[2:].min(0),
        "Nesterov's is slowest at the two larger strengths": ours[3, :2] > ours[:3, :2].max(0),
    }
    table = markdown_table(["solver", *(f"strength {s}" for s in STRENGTHS)], rows)
    return "\n\n".join([table, *(f"{k}: {verdict(v.all())}." for k, v in orderings.items())])


def fits(X: Any, y: Vector, solvers: list[str], **params: Any) -> Iterator[tuple[str, Any, float]]:
    """Yield the label, the fitted model and the seconds of each solver and variant."""
    for solver in solvers:
        for variant, options in VARIANTS.items() if solver in TABLE_2 else [("", None)]:
            model = CompositeCDRegressor(solver=solver, solver_options=options, **params)
            model.set_params(fit_intercept=False, tol=TOL, max_iter=MOST_EPOCHS, n_jobs=1)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                started = time.process_time()
                model.fit(X, y)
            yield f"{solver} {variant}".strip(), model, time.process_time() - started


def fista(B: Any, c: Vector, strength: float, goal: float) -> tuple[int, float]:
    """Return the passes and seconds in which accelerated proximal gradient reaches an objective."""
    started, B = time.process_time(), B.toarray()
    step, x, y, t = np.linalg.norm(B, 2) ** -2, np.zeros(B.shape[1]), np.zeros(B.shape[1]), 1.0
    for n_passes in range(MOST_EPOCHS):
        if np.sum((B @ x - c) ** 2) / 2 + strength * np.linalg.norm(x) <= goal:
            return n_passes, time.process_time() - started
        v, next_t = y - step * (B @ y - c) @ B, (1 + math.sqrt(1 + 4 * t * t)) / 2
        new = v * max(0, 1 - step * strength / np.linalg.norm(v))
        x, y, t = new, new + (t - 1) / next_t * (new - x), next_t
    raise RuntimeError(f"FISTA did not reach {goal} in {MOST_EPOCHS} passes.")


def race(axis: Any, title: str, results: list[tuple[str, Any, float]]) -> list[list[str]]:
    """Draw the gaps against time, and return a row of a table for each fit."""
    for label, model, _ in results:
        history = model.history_
        style = ":" if "plain" in label else "--" if "accelerated" in label else "-"
        colour = f"C{[*TABLE_2, 'auto', 'primal_dual'].index(model.solver)}"
        gaps = history["gap"] / history["objective"]
        axis.loglog(history["seconds"], gaps, style, color=colour, label=label)
    axis.set(title=title, xlabel="seconds", ylabel="gap / objective", ylim=(TOL / 3, 2))
    axis.legend(loc="lower left", fontsize="x-small")
    return [
        [label, f"{'' if model.converged_ else 'over '}{model.n_iter_}", f"{1000 * seconds:.0f}"]
        for label, model, seconds in results
    ]


def reproduce(runs: int) -> None:
    """Print Table 2, and race the solvers to a certified accuracy on both problems."""
    B, c, _ = norm_problem(0)
    # The first fit only warms up.
    _, *norm = fits(B, c, ["auto", "auto", *TABLE_2], alpha=1 / N_ROWS, penalty="l2_norm")
    best = N_ROWS * min(model.objective_ for _, model, _ in norm)
    n_passes, seconds = fista(B, c, 1, best * (1 + TOL))
    solvers = ["auto", "primal_dual", "forward_backward", "douglas_rachford", "nesterov"]
    variation = list(fits(*variation_problem(), solvers, alpha=0.1 / N_FEATURES, penalty="tv"))
    with panels("chorobura_necoara", "Chorobura and Necoara", 2, columns=2) as axes:
        first, second = race(axes[0], "Euclidean norm", norm), race(axes[1], "TV", variation)
    first.append(["FISTA in NumPy, told the minimum", str(n_passes), f"{1000 * seconds:.0f}"])
    header = ["solver", "epochs", "ms"]
    publish(
        "chorobura_necoara",
        f"## Chorobura and Necoara: median epochs of {runs} runs, plain / accelerated (Table 2)",
        table_2(runs),
        f"## The same problem at strength 1, to a gap of {TOL:g}",
        markdown_table(header, first),
        f"## Total variation (section 6.2), to a gap of {TOL:g}",
        markdown_table(header, second),
    )
