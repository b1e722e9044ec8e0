"""Tune, save and load cdlearn's estimators beside their scikit-learn counterparts.

Each runs in the same pipeline and grid search, on data that scikit-learn ships, at its own
default tolerance. To show another estimator, add a `Comparison` to `COMPARISONS`.
"""

import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.linear_model import ElasticNet, Lasso, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import SVC

import cdlearn


@dataclass(frozen=True)
class Comparison:
    """Two estimators of one model. `objective` takes either, fitted, with its X and y.

    Where scikit-learn lacks the model, `theirs` is the nearest that it has, and there is no
    `objective` to compare.
    """

    ours: BaseEstimator
    theirs: BaseEstimator
    objective: Callable[[Any, np.ndarray, np.ndarray], float] | None
    parameter: str
    values: Sequence[float]
    load: Callable[..., Any] = load_diabetes
    degree: int = 3


def elastic_net_objective(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    w, ratio = model.coef_, model.l1_ratio
    penalty = ratio * np.abs(w).sum() + (1 - ratio) * (w @ w) / 2
    return np.mean((y - model.predict(X)) ** 2) / 2 + model.alpha * penalty


def squared_error_objective(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    penalty = getattr(model, "alpha", 0) * (model.coef_ @ model.coef_)
    return np.sum((y - model.predict(X)) ** 2) + penalty


def hinge_objective(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    margins = np.where(y == model.classes_[1], 1, -1) * model.decision_function(X)
    return np.sum(model.coef_**2) / 2 + model.C * np.maximum(1 - margins, 0).sum()


def load_threes_and_eights(return_X_y: bool) -> tuple[np.ndarray, np.ndarray]:
    X, digit = load_digits(return_X_y=return_X_y)
    is_kept = np.isin(digit, (3, 8))
    return X[is_kept], digit[is_kept]


COMPARISONS = [
    Comparison(
        cdlearn.ParallelCDLasso(),
        Lasso(max_iter=100_000),
        elastic_net_objective,
        "alpha",
        [10, 3, 1, 0.3, 0.1],
    ),
    Comparison(
        cdlearn.ParallelCDElasticNet(l1_ratio=0.9),
        ElasticNet(l1_ratio=0.9, max_iter=100_000),
        elastic_net_objective,
        "alpha",
        [10, 3, 1, 0.3, 0.1],
    ),
    Comparison(
        cdlearn.DualCDRidge(), Ridge(), squared_error_objective, "alpha", [3000, 1000, 300, 100, 30]
    ),
    Comparison(
        cdlearn.DualCDSVM(),
        SVC(kernel="linear"),
        hinge_objective,
        "C",
        [0.01, 0.1, 1, 10],
        load_breast_cancer,
        degree=1,
    ),
    Comparison(
        cdlearn.KaczmarzRegressor(),
        LinearRegression(),
        squared_error_objective,
        "fit_intercept",
        [True, False],
        degree=2,
    ),
    Comparison(
        cdlearn.TVRegression(mask=np.ones((8, 8), dtype=bool)),
        Lasso(max_iter=100_000),
        None,
        "alpha",
        [0.1, 0.03, 0.01, 0.003],
        load_threes_and_eights,
        degree=1,
    ),
]


def save_and_load(model: Pipeline) -> Pipeline:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.joblib")
        joblib.dump(model, path)
        return joblib.load(path)


def run(comparison: Comparison) -> None:
    X, y = comparison.load(return_X_y=True)
    X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
    expand = PolynomialFeatures(comparison.degree, include_bias=False).fit(X_train)
    name, key = comparison.parameter, f"model__{comparison.parameter}"
    print(
        f"\n{comparison.load.__name__}: {len(X_train)} rows, {expand.n_output_features_} features; "
        f"5-fold search over {name} in {comparison.values}"
    )
    print(f"{'':34}{'seconds':>12}{'best ' + name:>20}{'objective':>14}{'test score':>12}")

    for estimator in (comparison.ours, comparison.theirs):
        steps = [("expand", clone(expand)), ("scale", StandardScaler()), ("model", estimator)]
        search = GridSearchCV(Pipeline(steps), {key: comparison.values}, error_score="raise")
        started = time.perf_counter()
        search.fit(X_train, y_train)
        seconds = time.perf_counter() - started

        loaded = save_and_load(search.best_estimator_)
        np.testing.assert_array_equal(loaded.predict(X_test), search.predict(X_test))
        objective = "-"
        if comparison.objective is not None:
            features = loaded[:-1].transform(X_train)
            objective = f"{comparison.objective(loaded[-1], features, y_train):.4f}"
        label = f"{type(estimator).__module__.partition('.')[0]} {type(estimator).__name__}"
        print(
            f"{label:34}{seconds:12.2f}{search.best_params_[key]!s:>20}{objective:>14}"
            f"{loaded.score(X_test, y_test):12.3f}"
        )
    if comparison.objective is None:
        print("scikit-learn lacks this model, so only the scores can be compared.")


def main() -> None:
    print("Pipeline: polynomial features, scaling, model. Times are of the whole grid search.")
    for comparison in COMPARISONS:
        run(comparison)
    print("\nEach model was saved with joblib and loaded again, and predicted the same.")


if __name__ == "__main__":
    main()
