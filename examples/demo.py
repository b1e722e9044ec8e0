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
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, Lasso, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import cdlearn


@dataclass(frozen=True)
class Comparison:
    """Two estimators of one model. `objective` takes either, fitted, with its X and y."""

    ours: BaseEstimator
    theirs: BaseEstimator
    objective: Callable[[Any, np.ndarray, np.ndarray], float]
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
        cdlearn.KaczmarzRegressor(),
        LinearRegression(),
        squared_error_objective,
        "fit_intercept",
        [True, False],
        degree=2,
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
    print(f"{'':34}{'seconds':>12}{'best ' + name:>12}{'objective':>14}{'test score':>12}")

    for estimator in (comparison.ours, comparison.theirs):
        steps = [("expand", clone(expand)), ("scale", StandardScaler()), ("model", estimator)]
        search = GridSearchCV(Pipeline(steps), {key: comparison.values}, error_score="raise")
        started = time.perf_counter()
        search.fit(X_train, y_train)
        seconds = time.perf_counter() - started

        loaded = save_and_load(search.best_estimator_)
        np.testing.assert_array_equal(loaded.predict(X_test), search.predict(X_test))
        objective = comparison.objective(loaded[-1], loaded[:-1].transform(X_train), y_train)
        label = f"{type(estimator).__module__.partition('.')[0]} {type(estimator).__name__}"
        print(
            f"{label:34}{seconds:12.2f}{search.best_params_[key]:12g}{objective:14.4f}"
            f"{loaded.score(X_test, y_test):12.3f}"
        )


def main() -> None:
    print("Pipeline: polynomial features, scaling, model. Times are of the whole grid search.")
    for comparison in COMPARISONS:
        run(comparison)
    print("\nEach model was saved with joblib and loaded again, and predicted the same.")


if __name__ == "__main__":
    main()
