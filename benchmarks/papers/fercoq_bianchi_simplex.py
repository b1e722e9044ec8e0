"""The coordinate primal-dual method under a constraint that does not separate: the simplex.

After Fercoq and Bianchi, "A Coordinate Descent Primal-Dual Algorithm with Large Step Size and
Possibly Non Separable Functions". With no term h(Mx), the full method is projected gradient.
"""

import numpy as np

from benchmarks.papers.comparison import Run, fit_quietly, median_run, report
from benchmarks.papers.vu_condat import STEP_MARGIN, Array
from cdlearn import CompositeCDRegressor

ACCURACY = 1e-6  # the objective's relative excess over the optimum
N_ROWS, N_FEATURES, MOST_EPOCHS = 100, 200, 20_000
CORRELATIONS = (0, 0.5, 0.9)
SAMPLINGS = ("uniform", "shuffle")


def mixture(correlation: float) -> tuple[Array, Array]:
    """Return equally correlated Gaussian columns, and a noisy average of ten of them."""
    rng = np.random.RandomState(0)
    X = np.sqrt(1 - correlation) * rng.standard_normal((N_ROWS, N_FEATURES))
    X += np.sqrt(correlation) * rng.standard_normal((N_ROWS, 1))
    return X, X[:, :10].mean(axis=1) + 0.1 * rng.standard_normal(N_ROWS)


def project(v: Array) -> Array:
    """Return the nearest point of the simplex."""
    thresholds = (np.sort(v)[::-1].cumsum() - 1) / np.arange(1, len(v) + 1)
    return np.maximum(v - thresholds.max(), 0)


def full_method(X: Array, y: Array, optimum: float) -> Run:
    """Run projected gradient with nearly the longest step that converges."""
    step, w, errors = 2 * STEP_MARGIN / np.linalg.norm(X, 2) ** 2, project(np.zeros(X.shape[1])), []
    for _ in range(MOST_EPOCHS + 1):
        residual = y - X @ w
        errors.append(np.mean(residual**2) / 2 / optimum - 1)
        if errors[-1] <= ACCURACY:
            break
        w = project(w + step * residual @ X)
    return Run.until(ACCURACY, np.arange(len(errors)), errors)


def contest(correlation: float, runs: int) -> list[Run]:
    """Return each sampling's median run, and the full method's."""
    X, y = mixture(correlation)
    model = CompositeCDRegressor(penalty="simplex", fit_intercept=False, tol=0).fit(X, y)
    optimum, gradient = model.objective_, (X @ model.coef_ - y) @ X / len(y)
    # Frank and Wolfe's gap checks the optimum.
    np.testing.assert_array_less(gradient @ model.coef_ - gradient.min(), ACCURACY * optimum / 10)
    model.set_params(solver="primal_dual", tol=ACCURACY, max_iter=MOST_EPOCHS)

    def run(sampling: str, seed: int) -> Run:
        history = fit_quietly(model.set_params(sampling=sampling, random_state=seed), X, y).history_
        return Run.until(ACCURACY, history["epoch"], history["objective"] / optimum - 1)

    medians = [median_run([run(sampling, seed) for seed in range(runs)]) for sampling in SAMPLINGS]
    return [*medians, full_method(X, y, optimum)]


def reproduce(runs: int) -> None:
    """Print the table and draw the median runs."""
    ours = {f"correlation {c}": contest(c, runs) for c in CORRELATIONS}
    title = "Fercoq and Bianchi, least squares on the simplex"
    report("fercoq_bianchi_simplex", title, [*SAMPLINGS, "full"], ours)
