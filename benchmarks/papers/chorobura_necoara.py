"""Coordinate descent on four smoothings of least squares with a penalty that does not separate.

Sections 6.1 and 6.2 of Chorobura and Necoara, "Coordinate descent methods beyond smoothness and
separability". The paper leaves out some settings of its experiments, so ours are stand-ins. It
stops on the gradient of the smoothing, which no estimator shows: Table 2 uses their internals.
"""

import time
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.family import Vector
from benchmarks.figures import panels
from benchmarks.papers import proximal_gradient
from benchmarks.papers.comparison import Run, add_legend, median_run, run_to_tol
from benchmarks.tables import markdown_table, publish, verdict
from cdlearn import CompositeCDRegressor
from cdlearn._solvers.composite.nesterov import Nesterov
from cdlearn._solvers.composite.problem import CompositeProblem
from cdlearn._solvers.composite.smoothed_descent import ENVELOPES, Descent
from cdlearn._solvers.settings import Settings

STRENGTHS = (1, 0.5, 0.1)
SMALL_GRADIENT, NESTEROV_GAMMA = 0.1, 1e-3
N_ROWS = 50
# The paper's epochs at each strength: plain, and accelerated.
TABLE_2 = {
    "forward_backward": ((802, 160), (1204, 99), (227, 104)),
    "douglas_rachford": ((1510, 215), (2336, 204), (453, 162)),
    "nesterov": ((12734, 653), (10985, 449), (440, 151)),
    "moreau": ((874, 119), (1265, 108), (244, 68)),
}
SOLVERS = [*TABLE_2, "primal_dual", "proximal_gradient"]
VARIANTS = {
    "plain": {"accelerated": False},
    "accelerated": {"restart": None},
    "restarted": {},
}
# The variants of the solvers that are not smoothings.
OTHERS = {"primal_dual": ["plain"], "proximal_gradient": ["plain", "accelerated"]}
STYLES = {"plain": ":", "accelerated": "--"}
WIDTHS = {"forward_backward": 4.5, "douglas_rachford": 2.7}
TOL, MOST_EPOCHS, MOST_SMOOTHED_EPOCHS = 1e-4, 20_000, 100_000


def norm_problem(n_rows: int, seed: int) -> tuple[Any, Vector, Vector]:
    """Return a wide, sparse Gaussian matrix, and a Gaussian target and start."""
    rng, shape = np.random.RandomState(seed), (n_rows, 2 * n_rows)
    B = rng.standard_normal(shape) * (rng.uniform(size=shape) < 0.1)
    return sparse.csc_matrix(B), rng.standard_normal(n_rows), rng.standard_normal(2 * n_rows)


def variation_problem(size: int) -> tuple[Any, Vector]:
    """Return a square matrix of half rank, with one dominant direction, and a target."""
    rng, half = np.random.RandomState(0), size // 2
    rotation = np.linalg.qr(rng.standard_normal((size, size)))[0]
    spectrum = np.concatenate([[100], rng.uniform(0, 1, half - 1), np.zeros(half)])
    return np.sqrt(spectrum)[:, None] * rotation, rng.standard_normal(size)


def problem_of(model: Any, X: Any, y: Vector) -> tuple[CompositeProblem, Settings]:
    """Return what the model, which has no intercept, would hand to its solver."""
    data, _ = model._read(X, y, None)
    loss, term = model._read_loss(data), model._read_term(data)[0]
    return CompositeProblem(data.columns, y, loss, term, False), model._settings(data)


def run_baseline(model: Any, X: Any, y: Vector, accelerated: bool) -> Run:
    """Run proximal gradient on the model's problem, with the same gap, taken as often."""
    problem, epochs, errors = problem_of(model, X, y)[0], [0], []
    parts = problem.design.gram(), X.T @ y, problem.term.proximal
    iterates = proximal_gradient.iterates(*parts, accelerated)
    x = next(iterates)
    while True:
        certificate = problem.examine(x).certificate
        errors.append(certificate.gap / certificate.objective)
        if errors[-1] <= model.tol or epochs[-1] >= model.max_iter:
            return Run.until(model.tol, epochs, errors)
        count = min(max(10, epochs[-1] // 16), model.max_iter - epochs[-1])
        *_, x = islice(iterates, count)
        epochs.append(epochs[-1] + count)


def run_to_small_gradient(
    n_rows: int, solver: str, strength: float, variant: str, seed: int
) -> Run:
    """Minimise |Bx - c|**2 / 2 + strength * |x| under the paper's fixed smoothing."""
    B, c, start = norm_problem(n_rows, seed)
    model = CompositeCDRegressor(
        strength / n_rows,
        penalty="l2_norm",
        fit_intercept=False,
        solver=solver,
        solver_options=VARIANTS[variant],
        # The paper's counts match steps of half the length that this envelope allows.
        relaxation=0.5 if solver == "douglas_rachford" else 1,
        random_state=seed,
    )
    problem, settings = problem_of(model, B, c)
    if solver == "nesterov":
        smoothing = Nesterov(problem, NESTEROV_GAMMA / strength * problem.typical_squared_norm)
    else:
        smoothing = ENVELOPES[solver](problem, 0.5)
    descent, epochs, norms = Descent(smoothing, start, settings), [0], []
    while True:
        norms.append(np.linalg.norm(smoothing.kernel.gradient(descent.state)))
        if norms[-1] <= SMALL_GRADIENT or epochs[-1] >= MOST_SMOOTHED_EPOCHS:
            return Run.until(SMALL_GRADIENT, epochs, norms)
        epochs.append(epochs[-1] + descent.run(1 + epochs[-1] // 100))


def draw(axis: Any, run: Run, solver: str, variant: str) -> str:
    """Plot a run in its solver's colour, which is returned, and its variant's style."""
    colour, label = f"C{SOLVERS.index(solver)}", f"{solver} {variant}"
    axis.loglog(run.epoch[1:], run.error[1:], STYLES[variant], color=colour, label=label)
    return colour


def table_2(runs: int, axes: list[Any]) -> str:
    """Draw the median runs, and return their epochs beside the paper's."""
    rows, is_accelerated = [], True
    for solver, published in TABLE_2.items():
        rows.append([solver])
        for axis, strength, counts in zip(axes, STRENGTHS, published, strict=True):
            pair = []
            for variant, count in zip(("plain", "accelerated"), counts, strict=True):
                case = N_ROWS, solver, strength, variant
                pair.append(median_run([run_to_small_gradient(*case, k) for k in range(runs)]))
                colour = draw(axis, pair[-1], solver, variant)
                axis.plot(count, SMALL_GRADIENT, "x", color=colour)
            rows[-1].append("{} / {} ({} / {})".format(*pair, *counts))
            is_accelerated &= pair[1].cost < pair[0].cost
            axis.set(title=f"strength {strength}", xlabel="epochs")
    axes[0].set_ylabel("norm of the smoothing's gradient")
    table = markdown_table(["solver", *(f"strength {s}" for s in STRENGTHS)], rows)
    return f"{table}\n\nAccelerated beats plain in every cell: {verdict(is_accelerated)}."


def to_true_gap(axes: list[Any], X: Any, y: Vector, solvers: list[str], **params: Any) -> str:
    """Draw the duality gaps, a panel for each variant, and return a table of epochs and times."""
    rows, params = [], {**params, "fit_intercept": False, "tol": TOL, "max_iter": MOST_EPOCHS}
    panel = dict(zip(VARIANTS, axes, strict=True))
    for solver in solvers:
        for variant in OTHERS.get(solver, VARIANTS):
            model, started = CompositeCDRegressor(n_jobs=1, **params), time.process_time()
            if solver == "proximal_gradient":
                run = run_baseline(model, X, y, variant == "accelerated")
            else:
                options = VARIANTS[variant] if solver in TABLE_2 else None
                run = run_to_tol(model.set_params(solver=solver, solver_options=options), X, y)
            rows.append([f"{solver} {variant}", str(run), f"{time.process_time() - started:.3f}"])
            # The envelopes nearly coincide, so each is drawn narrower than the one beneath it.
            colour, curve = f"C{SOLVERS.index(solver)}", (run.epoch[1:], run.error[1:])
            panel[variant].loglog(*curve, colour, label=solver, lw=WIDTHS.get(solver, 1.2))
    for variant, axis in panel.items():
        axis.sharex(axes[0])
        axis.set(title=f"{params['penalty']}, {variant}", xlabel="epochs", ylim=(TOL, 2))
    axes[0].set_ylabel("gap / objective")
    axes[0].set_xlim(10, max(line.get_xdata()[-1] for axis in axes for line in axis.lines))
    return markdown_table([params["penalty"], "epochs", "processor seconds"], rows)


def reproduce(runs: int) -> None:
    """Print and draw Table 2, and the way to a true gap."""
    with panels("chorobura_necoara", "Chorobura and Necoara (crosses: the paper)", 3) as axes:
        table = table_2(runs, axes)
        add_legend(axes, 4)
    with panels("chorobura_necoara_gap", "The smoothings, to a true duality gap", 6, 3) as axes:
        B, c, _ = norm_problem(N_ROWS, 0)
        solvers = [solver for solver in SOLVERS if solver != "primal_dual"]
        norm = to_true_gap(axes[:3], B, c, solvers, alpha=1 / N_ROWS, penalty="l2_norm")
        variation = to_true_gap(
            axes[3:], *variation_problem(100), SOLVERS, alpha=1e-3, penalty="tv"
        )
        add_legend(axes)
    publish(
        "chorobura_necoara",
        "## Chorobura and Necoara: median epochs, plain / accelerated (the paper's Table 2)",
        table,
        f"## Sections 6.1 and 6.2, to a gap of {TOL:g}",
        norm,
        variation,
    )
