"""Change one import: the same programs with scikit-learn's classes and with cdlearn's.

Each program tunes a pipeline on data that scikit-learn ships, saves it and loads it again. To show
another estimator, add a `Comparison` to `COMPARISONS`.
"""

import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler


@dataclass(frozen=True)
class Comparison:
    """A class that both libraries have. `objective` takes either one, fitted, with its X and y."""

    module: str
    name: str
    objective: Callable[[Any, np.ndarray, np.ndarray], float]
    parameter: str
    values: Sequence[float]
    settings: dict[str, Any] = field(default_factory=dict)
    load: Callable[..., Any] = load_diabetes
    degree: int = 3


def elastic_net_objective(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    w, ratio = model.coef_, model.l1_ratio
    penalty = ratio * np.abs(w).sum() + (1 - ratio) * (w @ w) / 2
    return np.mean((y - model.predict(X)) ** 2) / 2 + model.alpha * penalty


def squared_error_objective(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    penalty = model.alpha * (model.coef_ @ model.coef_)
    return np.sum((y - model.predict(X)) ** 2) + penalty


def hinge_objective(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    margins = np.where(y == model.classes_[1], 1, -1) * model.decision_function(X)
    return np.sum(model.coef_**2) / 2 + model.C * np.maximum(1 - margins, 0).sum()


def logistic_objective(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    loss = log_loss(y, model.predict_proba(X), normalize=False)
    return np.sum(model.coef_**2) / 2 + model.C * loss


ALPHAS, CS = [10, 3, 1, 0.3, 0.1], [0.01, 0.1, 1, 10]
# At its default, scikit-learn would stop short on these correlated features.
PATIENT = {"max_iter": 100_000}
COMPARISONS = [
    Comparison("linear_model", "Lasso", elastic_net_objective, "alpha", ALPHAS, PATIENT),
    Comparison("linear_model", "ElasticNet", elastic_net_objective, "alpha", ALPHAS, PATIENT),
    Comparison("linear_model", "Ridge", squared_error_objective, "alpha", [3000, 300, 30]),
    Comparison(
        "linear_model", "LogisticRegression", logistic_objective, "C", CS, PATIENT, load_digits, 1
    ),
    Comparison("svm", "SVC", hinge_objective, "C", CS, {"kernel": "linear"}, load_breast_cancer, 1),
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
    print(f"{'':52}{'seconds':>8}{'best ' + name:>12}{'objective':>14}{'test score':>12}")

    for library in ("sklearn", "cdlearn"):
        module = f"{library}.{comparison.module}"
        estimator = getattr(import_module(module), comparison.name)(**comparison.settings)
        steps = [("expand", clone(expand)), ("scale", StandardScaler()), ("model", estimator)]
        search = GridSearchCV(Pipeline(steps), {key: comparison.values}, error_score="raise")
        started = time.perf_counter()
        search.fit(X_train, y_train)
        seconds = time.perf_counter() - started

        loaded = save_and_load(search.best_estimator_)
        np.testing.assert_array_equal(loaded.predict(X_test), search.predict(X_test))
        objective = comparison.objective(loaded[-1], loaded[:-1].transform(X_train), y_train)
        label = f"from {module} import {comparison.name}"
        print(
            f"{label:52}{seconds:8.2f}{search.best_params_[key]!s:>12}{objective:14.4f}"
            f"{loaded.score(X_test, y_test):12.3f}"
        )


def main() -> None:
    print("Each pair of lines runs the same program. Only the import differs.")
    print("Pipeline: polynomial features, scaling, model. Times are of the whole grid search.")
    for comparison in COMPARISONS:
        run(comparison)
    print("\nEach model was saved with joblib and loaded again, and predicted the same.")


if __name__ == "__main__":
    main()
