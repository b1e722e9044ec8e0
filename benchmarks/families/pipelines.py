"""Tuning a tf-idf pipeline: five folds, 20 values and the refit, against ``GridSearchCV``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.feature_extraction.text import TfidfTransformer, TfidfVectorizer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from benchmarks import datasets, generated
from benchmarks.families.cross_validation import assign_folds, splits
from benchmarks.family import (
    NO_LIMIT,
    OURS,
    Case,
    Dataset,
    Entrant,
    Family,
    Loader,
    Options,
    Problem,
    Vector,
    construct,
)

# C for an L2 penalty and for an L1 penalty. Each range holds the best value.
GRIDS = {0: np.geomspace(1e-2, 1e2, 20), 1: np.geomspace(1e-1, 1e2, 20)}


def _short_documents(folder: Path | None) -> Dataset:
    return Dataset(*generated.word_counts(5000, 20_000, 150), real=False)


def _as_texts(counts: Any, y: Vector) -> tuple[Any, Vector]:
    words = [np.repeat(row.indices, row.data.astype(int)) for row in counts]
    return np.array([" ".join(f"word{k}" for k in each) for each in words], dtype=object), y


def _case(name: str, loader: Loader, l1_ratio: int, **rules: Any) -> Case:
    def load(folder: Path | None) -> Problem:
        data = loader(folder)
        return Problem(data, {"l1_ratio": l1_ratio, "folds": assign_folds(data.y)})

    return Case(f"{name}/binomial-L{2 - l1_ratio}", load, rules=rules)


def _pipeline(X: Any, library: str, **parameters: Any) -> Pipeline:
    model = construct(f"{library}.linear_model.LogisticRegression", C=1.0, **parameters)
    return Pipeline(
        [("tfidf", TfidfVectorizer() if X.ndim == 1 else TfidfTransformer()), ("model", model)]
    )


def _fit_ours(X: Any, y: Vector, *, l1_ratio: int, folds: Any, tol: float) -> Vector:
    pipeline = _pipeline(X, "cdlearn", l1_ratio=l1_ratio, tol=tol)
    shared = {"cv": splits(folds), "scoring": "neg_log_loss"}
    search = construct("cdlearn.PathCV", estimator=pipeline, values=GRIDS[l1_ratio], **shared)
    return -search.fit(X, y).cv_results_["mean_test_score"]


def _fit_sklearn(
    X: Any, y: Vector, *, l1_ratio: int, folds: Any, n_threads: int, **options: Any
) -> Vector:
    pipeline = _pipeline(
        X, "sklearn", l1_ratio=l1_ratio, max_iter=NO_LIMIT, random_state=0, **options
    )
    shared = {"cv": splits(folds), "scoring": "neg_log_loss", "n_jobs": n_threads}
    search = GridSearchCV(pipeline, {"model__C": GRIDS[l1_ratio]}, **shared)
    return -search.fit(X, y).cv_results_["mean_test_score"]


def _solvers(problem: Problem) -> list[Options]:
    # LIBLINEAR penalises its intercept, less so the larger its constant feature is.
    liblinear = {"solver": "liblinear", "intercept_scaling": 10}
    if problem.parameters["l1_ratio"]:
        return [liblinear, {"solver": "saga"}]
    return [{"solver": "newton-cg"}, {"solver": "lbfgs"}, liblinear]


ENTRANTS = [
    Entrant(OURS, _fit_ours, digits=3),
    Entrant("scikit-learn", _fit_sklearn, options=_solvers, digits=4, threads="argument"),
]
PIPELINES = Family(
    name="pipelines",
    cases=[
        _case(
            "texts", _short_documents, 0, entrants=[replace(e, prepare=_as_texts) for e in ENTRANTS]
        ),
        _case("reuters", datasets.reuters_word_counts, 0),
        _case("reuters", datasets.reuters_word_counts, 1, referee_digits=5),
    ],
    objective=lambda problem, losses: losses.tolist(),
    accuracy=1e-2,
    entrants=ENTRANTS,
    target=(10, 10),
    referee="scikit-learn",
)
