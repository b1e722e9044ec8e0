"""Hundreds of classes, targets or labels, fitted at once."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from joblib import parallel_config
from scipy import linalg, sparse

from benchmarks import datasets, generated, penalised
from benchmarks.families import svm
from benchmarks.family import (
    NO_LIMIT,
    OURS,
    Case,
    Dataset,
    Entrant,
    Family,
    Loader,
    Model,
    Options,
    Problem,
    Vector,
    by_rows,
    construct,
    estimator,
)
from benchmarks.peers import scikit, specialists
from benchmarks.peers.ours import CDLEARN
from benchmarks.penalised import Spec

MOST_COEFFICIENTS_FOR_CHOLESKY = 6000
RIDGE_ALPHAS = np.geomspace(1e-1, 1e5, 20)
JUDGED_TARGETS = slice(None, None, 25)
PRUNE = 1e-3


def _multinomial_case(loader: Loader, favourite: str = "scikit-learn") -> Case:
    return penalised.l2_case(loader, 1, by_rows, "multinomial", favourite)


def _multinomial_options(problem: Problem) -> list[Options]:
    X, y = problem.data[:2]
    is_small = X.shape[1] * (y.max() + 1) <= MOST_COEFFICIENTS_FOR_CHOLESKY
    solvers = ["newton-cg", "lbfgs", *["newton-cholesky"] * bool(is_small), "saga"]
    return [{"solver": solver} for solver in solvers]


def _fit_intel(X: Any, y: Vector, *, spec: Spec, **options: Any) -> Model:
    return specialists.fit_intel(X, y, C=1 / (spec.alpha * len(y)), **options)


def _voxels(folder: Path | None) -> Problem:
    """Targets that differ in their noise, and so in their best alpha."""
    X, Y = generated.tasks(2000, 800, 5000)
    rng = np.random.default_rng(2)
    Y += Y.std() * rng.lognormal(0, 1, Y.shape[1]) * rng.standard_normal(Y.shape)
    return Problem(Dataset(X.astype(np.float32), Y.astype(np.float32), real=False))


def ridge_error(problem: Problem, search: tuple[Vector, Vector, Vector, bool]) -> float:
    """Return the relative excess of the final objectives, plus that of the leave-one-out errors.

    `search` has each target's alpha, coefficients and intercept, and whether the alphas were chosen
    by leaving one out. If not, any alpha passes. Only some targets are judged, to save time.
    """
    alphas, coef, intercept = (np.asarray(part[JUDGED_TARGETS], float) for part in search[:3])
    X, Y = problem.data.X.astype(float), problem.data.y[:, JUDGED_TARGETS].astype(float)
    reached = np.sum((Y - X @ coef.T - intercept) ** 2) + alphas @ np.sum(coef**2, axis=1)
    X, Y = X - X.mean(axis=0), Y - Y.mean(axis=0)
    spectrum, V = linalg.eigh(X.T @ X)
    Z = X @ V
    products = Z.T @ Y
    least = np.sum(Y**2) - np.sum(products**2 / (spectrum[:, None] + alphas))

    def held_out(alpha: Any) -> Vector:
        inverse = 1 / (spectrum[:, None] + alpha)
        leverage = 1 / len(X) + Z**2 @ inverse
        return np.sum(((Y - Z @ (inverse * products)) / (1 - leverage)) ** 2, axis=0)

    best = np.min([held_out(alpha) for alpha in RIDGE_ALPHAS], axis=0)
    return float(reached / least - 1 + search[3] * np.mean(held_out(alphas) / best - 1))


def _fit_ridge(path: str, X: Any, y: Vector, *, tol: float, **options: Any) -> Any:
    search = construct(path, alphas=RIDGE_ALPHAS, alpha_per_target=True, **options).fit(X, y)
    return search.alpha_, search.coef_, search.intercept_, True


def _fit_himalaya(X: Any, y: Vector, *, tol: float) -> Any:
    """It has no shortcut for leaving one out, so it gets its default of five folds."""
    from himalaya.ridge import RidgeCV

    search = RidgeCV(RIDGE_ALPHAS, fit_intercept=True).fit(X, y)
    return search.best_alphas_, search.coef_.T, search.intercept_, False


def _direct(problem: Problem) -> list[Options]:
    return [{"tol": 0}]


RIDGE_RULES = {
    "objective": ridge_error,
    "accuracy": 1e-6,
    "entrants": [
        Entrant(OURS, partial(_fit_ridge, "cdlearn.DualCDRidgeCV"), options=_direct),
        Entrant(
            "scikit-learn",
            partial(_fit_ridge, "sklearn.linear_model.RidgeCV"),
            options=lambda problem: [{"gcv_mode": mode, "tol": 0} for mode in ("auto", "svd")],
            threads="pools",
        ),
        Entrant("himalaya", _fit_himalaya, options=_direct, threads="pools"),
    ],
}


def _fit_shares(X: Any, y: Vector, *, spec: Spec, n_threads: int, **options: Any) -> Model:
    """scikit-learn fits targets in turn, so each thread takes a share, unless BLAS has the work."""
    if options["precompute"]:  # it forms a Gram matrix only of dense X
        X, n_threads = X.toarray(), 1
    fit = partial(scikit.SCIKIT_LEARN.fit, X, spec=spec, positive=spec.positive, **options)
    with ThreadPoolExecutor(n_threads) as pool:
        coef, intercept = zip(*pool.map(fit, np.array_split(y, n_threads, axis=1)), strict=True)
    return np.vstack(coef), np.hstack(intercept)


def _share_options(problem: Problem) -> list[Options]:
    return [{"precompute": True, "selection": "cyclic"}, *scikit.descent_options(problem)]


WORD_RULES = {
    "accuracy": 1e-6,
    "entrants": [
        CDLEARN,
        replace(scikit.SCIKIT_LEARN, fit=_fit_shares, options=_share_options, threads="argument"),
    ],
}


def _sparse_labels(X: Any, y: Vector) -> tuple[Any, Any]:
    return X, sparse.csr_matrix(y)


def _fit_one_vs_rest(X: Any, y: Any, *, n_threads: int, **options: Any) -> Model:
    from sklearn.multiclass import OneVsRestClassifier
    from sklearn.svm import LinearSVC

    single = LinearSVC(fit_intercept=False, max_iter=NO_LIMIT, random_state=0, **options)
    with parallel_config("threading"):  # it releases the GIL, and no process has to start
        models = OneVsRestClassifier(single, n_jobs=n_threads).fit(X, y).estimators_
    return np.vstack([model.coef_ for model in models]), 0.0


def _fit_libmultilabel(
    X: Any, y: Any, *, loss: str, C: float, dual: bool, tol: float, n_threads: int
) -> Model:
    from libmultilabel.linear import train_1vsrest

    flags = f"-s {3 if loss == 'hinge' else 1 if dual else 2} -c {C!r} -e {tol!r}"
    with patch("psutil.cpu_count", return_value=n_threads):  # it has no setting for its threads
        return np.asarray(train_1vsrest(y, X, options=flags, verbose=False).weights).T, 0.0


_ONE_VS_REST = replace(svm.SVM.entrants[2], fit=_fit_one_vs_rest, digits=1, threads="argument")
_LIBMULTILABEL = replace(
    _ONE_VS_REST,
    name="LibMultiLabel",
    fit=_fit_libmultilabel,
    package="libmultilabel",
    prepare=_sparse_labels,
)
CLASS_RULES = {"objective": svm.objective, "entrants": [*svm.SVM.entrants[:2], _ONE_VS_REST]}
LABEL_RULES = {
    "objective": svm.objective,
    "entrants": [
        Entrant(
            OURS,
            estimator("cdlearn.DualCDSVM", fit_intercept=False, prune=PRUNE),
            prepare=_sparse_labels,
        ),
        _LIBMULTILABEL,
        _ONE_VS_REST,
    ],
}

MANY_OUTPUTS = Family(
    name="many_outputs",
    cases=[
        _multinomial_case(datasets.embeddings(20_000, 384, 100)),
        _multinomial_case(datasets.embeddings(10_000, 128, 500)),
        _multinomial_case(datasets.reuters_clusters(20)),
        _multinomial_case(datasets.fashion_relu),
        _multinomial_case(datasets.embeddings(2000, 10, 200)),
        Case("ar2000x800/5000_alphas", _voxels, lambda error, best: error, rules=RIDGE_RULES),
        replace(
            penalised.l1_case(datasets.reuters_words, 100, l1_ratio=0.5, positive=True),
            rules=WORD_RULES,
        ),
        replace(
            svm.svm_case(datasets.reuters_clusters(100), "squared_hinge", 1), rules=CLASS_RULES
        ),
        replace(svm.svm_case(datasets.reuters_labels, "squared_hinge", 1), rules=LABEL_RULES),
    ],
    objective=penalised.objective,
    accuracy=1e-4,
    entrants=[
        CDLEARN,
        replace(scikit.SCIKIT_LEARN, options=_multinomial_options),
        replace(specialists.INTEL, fit=_fit_intel),
    ],
    target=(4, 1.5),
)
