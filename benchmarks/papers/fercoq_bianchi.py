"""The coordinate primal-dual method against the full one, on total variation and the SVM.

After Fercoq and Bianchi, "A Coordinate Descent Primal-Dual Algorithm with Large Step Size and
Possibly Non Separable Functions".
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import ndimage
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

from benchmarks.papers import vu_condat
from benchmarks.papers.comparison import Run, median_run, report, run_to_tol
from benchmarks.papers.vu_condat import Array, SupportVectors, TotalVariation
from cdlearn import DualCDSVM, TVRegression

ACCURACY = 1e-6  # the gap: for total variation over the objective at 0, else over the objective
MOST_EPOCHS = 20_000
DUAL_STEP_FACTORS = (1, 3, 0.3, 0.1)

SVM_METHODS = {"duplicated": {"sampling": "uniform"}, "shuffled": {"sampling": "shuffle"}}
TV_METHODS = {
    **SVM_METHODS,
    "single copy": {"sampling": "uniform", "solver_options": {"duplicate": False}},
    "global step": {"sampling": "uniform"},
}
TV_MINIMA = {  # by blur, isotropic, l1_ratio, and share of the largest alpha
    (0, True, 0.5, 0.05): 4.441368,
    (1.5, True, 0.5, 0.05): 24.983672,
    (1.5, False, 0.5, 0.05): 26.034229,
    (1.5, True, 0, 0.05): 22.270345,
    (1.5, True, 0.5, 0.005): 2.990218,
    (3, True, 0.5, 0.005): 3.367504,
}
SVM_MINIMA = {  # by data and C
    ("Gaussian", 0.01): 2.294426,
    ("Gaussian", 0.1): 20.642632,
    ("Gaussian", 1): 106.998455,
    ("Gaussian", 10): 454.268696,
    ("shifted", 1): 106.998455,
    ("breast cancer", 1): 26.525455,
}
DISC = np.sum((np.indices((16, 16)) - 7.5) ** 2, axis=0) <= 64


def blurred_images(blur: float) -> tuple[Array, Array]:
    """Return 100 standardised pictures on the disc, and a centred response to two patches."""
    rng = np.random.RandomState(0)
    pictures = ndimage.gaussian_filter(rng.standard_normal((100, *DISC.shape)), (0, blur, blur))
    X, truth = scale(pictures[:, DISC]), np.zeros(DISC.shape)
    truth[3:7, 4:9], truth[9:13, 7:12] = 1, -1
    y = X @ truth[DISC] + rng.standard_normal(len(X))
    return X, y - y.mean()


def two_classes(name: str) -> tuple[Array, Array]:
    """Return X, which is centred unless "shifted", and labels of +-1."""
    if name == "breast cancer":
        X, labels = load_breast_cancer(return_X_y=True)
        return scale(X), 2.0 * labels - 1
    rng = np.random.RandomState(0)
    X = rng.standard_normal((300, 50)) / np.sqrt(50)
    y = np.sign(X @ rng.standard_normal(50) + 0.5 + 0.3 * rng.standard_normal(300))
    return X - X.mean(axis=0) + (2 / np.sqrt(50) if name == "shifted" else 0), y


def _global_step(X: Array) -> AbstractContextManager:
    """Step by the global Lipschitz constant, as earlier methods did. No `step_rule` does."""
    curvature = np.full(X.shape[1], np.linalg.norm(X, 2) ** 2)
    return patch("cdlearn._solvers.sweeps.primal_dual.smoothness", return_value=curvature)


def _contest(
    model: Any,
    problem: TotalVariation | SupportVectors,
    minimum: float,
    methods: Mapping[str, Mapping[str, Any]],
    runs: int,
) -> list[Run]:
    """Return each coordinate method's median run, and the full method's best."""
    X, y = problem.X, problem.y
    reached = clone(model).set_params(tol=1e-8).fit(X, y).objective_
    np.testing.assert_allclose(reached, minimum, atol=1e-6, rtol=1e-8)
    model.set_params(solver="primal_dual", max_iter=MOST_EPOCHS)
    row = []
    for name, method in methods.items():
        models = [clone(model).set_params(**method, random_state=seed) for seed in range(runs)]
        with _global_step(X) if name == "global step" else nullcontext():
            row.append(median_run([run_to_tol(each, X, y) for each in models]))
    full: list[Run] = []
    for factor in DUAL_STEP_FACTORS:
        to_beat = min((run.n_epochs for run in full), default=MOST_EPOCHS)
        full.append(vu_condat.solve(problem, factor, model.tol, to_beat))
    return [*row, min(full, key=lambda run: run.cost)]


def reproduce(runs: int) -> None:
    """Print both tables and draw the median runs."""
    ours = {}
    for (blur, isotropic, l1_ratio, share), minimum in TV_MINIMA.items():
        X, y = blurred_images(blur)
        alpha = share * np.abs(X.T @ y).max() / len(y)
        tol = ACCURACY * np.mean(y**2) / 2 / minimum
        model = TVRegression(
            alpha, l1_ratio=l1_ratio, mask=DISC, isotropic=isotropic, fit_intercept=False, tol=tol
        )
        problem = TotalVariation(X, y, alpha * l1_ratio, alpha * (1 - l1_ratio), DISC, isotropic)
        title = f"blur {blur}, l1_ratio {l1_ratio}, share {share}" + (
            "" if isotropic else ", anisotropic"
        )
        ours[title] = _contest(model, problem, minimum, TV_METHODS, runs)
    report("fercoq_bianchi_tv", "Fercoq and Bianchi, total variation", [*TV_METHODS, "full"], ours)

    ours = {}
    for (name, C), minimum in SVM_MINIMA.items():
        model, problem = DualCDSVM(C, tol=ACCURACY), SupportVectors(*two_classes(name), C)
        ours[f"{name}, C={C}"] = _contest(model, problem, minimum, SVM_METHODS, runs)
    report("fercoq_bianchi_svm", "Fercoq and Bianchi, SVM", [*SVM_METHODS, "full"], ours)
