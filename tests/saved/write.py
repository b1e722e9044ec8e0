"""Save models and signatures of the cdlearn that is imported. Usage: write.py RELEASE [CASE ...]

Run it once for each release, with that release installed. It overwrites nothing. Given patterns of
cases, it saves only those models, and no signatures.
"""

import copy
import inspect
import json
import sys
from fnmatch import fnmatch
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import is_classifier

import cdlearn
from cdlearn import covariance, datasets, kernel_ridge, linear_model, penalties, plotting, svm

FOLDER = Path(__file__).parent


def models():
    """Fitted models, each with its X, its y and the other arguments of its fit."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((45, 6))
    targets = X[:, :3] @ rng.uniform(1, 2, (3, 2)) + 3 + 0.1 * rng.standard_normal((45, 2))
    y, labels = targets[:, 0], np.array(["ash", "elm", "oak"])[X[:, :3].argmax(axis=1)]
    frame = pd.DataFrame(X, columns=list("uvwxyz"))
    mask = np.array([[1, 1, 0, 1], [1, 1, 1, 0]], bool)
    graph = sparse.csr_matrix(np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0))
    zone = pd.Categorical(np.digitize(X[:, 0], [-0.5, 0.5]) * 10, categories=[20, 0, 10])
    coded = frame[["v", "w"]].assign(zone=zone, tree=labels, is_tall=X[:, 0] > 0)
    positive, label_matrix = np.exp(y / 3), (X[:, :3] > 0).astype(int)
    groups, c = [0, 0, 1, 1, 2, 2], cdlearn
    warm = {"warm_start": True, "solver": "plain", "tol": 1e-8}
    cases = {
        "classes": (c.ParallelCDLogisticRegression(class_weight="balanced", **warm), X, labels),
        "warm_classes": (c.DualCDSVM(0.3, **warm), X, labels),
        "tube": (c.DualCDSVR(0.3, epsilon=0.1), X, targets),
        "alphas": (c.DualCDRidgeCV(alpha_per_target=True), X, targets),
        "warm_targets": (c.DualCDRidge(**warm), X, targets),
        "efron": (c.ParallelCDCox(ties="efron"), X, np.c_[np.exp(-y), X[:, 5] < 1]),
        "targets": (c.ParallelCDLasso(0.05, penalty_weights=np.arange(6.0), **warm), X, targets),
        "names": (c.ParallelCDElasticNet(0.05, sampling=np.arange(1.0, 7)), frame, y),
        "groups": (c.ParallelCDGroupLasso(0.05, groups=groups, **warm), X, targets),
        "tasks": (c.ParallelCDMultiTaskLasso(0.05, standardize=True), X, targets),
        "scad": (c.NonconvexCDRegressor(0.05, penalty="scad", **warm), X, y),
        "mask": (c.TVRegression(0.05, mask=mask), X, targets),
        "mask_classes": (c.TVClassifier(mask=mask, isotropic=False), X, labels),
        "graph": (c.TVRegression(0.05, graph=graph), frame, y),
        "ratios": (c.ParallelCDElasticNetCV(l1_ratio=[0.5, 1], alphas=4, cv=2), frame, y),
        "search": (c.PathCV(c.ParallelCDLogisticRegression(), values=4, cv=2), frame, labels),
        "grid": (c.ParallelCDLassoCV(alphas=4), X, y),
        "alphas_given": (c.ParallelCDLassoCV(alphas=[1, 0.1, 0.001, 0.0001]), X, y),
        "huber": (c.ParallelCDGLM(family="huber"), X, targets),
        "tweedie": (c.ParallelCDGLM(family="tweedie", power=1.2, groups=groups), X, np.exp(y / 3)),
        "softmax": (c.ParallelCDLogisticRegression(multi_class="grouped"), frame, labels),
        "robust": (c.PathCV(c.ParallelCDGLM(family="huber"), values=4, cv=2), X, y),
        "margins": (c.PathCV(c.DualCDSVM(), values=3, scoring="f1_macro"), X, labels),
        "kernel_classes": (c.DualCDSVM(kernel="rbf"), frame, labels),
        "kernel_pairs": (c.DualCDSVM(kernel="poly", coef0=1, multi_class="ovo"), X, labels),
        "kernel_tube": (c.DualCDSVR(5, kernel="laplacian", epsilon=0.1), X, targets),
        "kernel_matrix": (c.DualCDRidge(kernel="precomputed"), X @ X.T, y),
        "kernel_search": (c.PathCV(c.DualCDRidge(kernel="rbf"), values=4, cv=2), X, y),
        "kernel_svc": (svm.SVC(), X, labels),
        "kernel_svr": (svm.SVR(C=5), X, y),
        "kernel_ridge": (kernel_ridge.KernelRidge(0.1, kernel="rbf"), X, targets),
        "pairs": (c.DualCDSVM(multi_class="ovo"), X, labels),
        "levels": (c.ParallelCDGLM(family="gamma", drop_first=True), coded, positive),
        "levels_grouped": (c.ParallelCDGroupLasso(0.05, groups="columns"), coded, y),
        "levels_labels": (c.DualCDSVM(prune=0.01, handle_unknown="ignore"), coded, label_matrix),
        "levels_rules": (c.PathCV(c.ParallelCDLasso(), values=[0.4, 0.11, 0.1], cv=3), coded, y),
        "kernel_rules": (c.PathCV(c.DualCDSVR(kernel="rbf"), values=[1.9, 2], cv=3), X, y),
        "kernel_probabilities": (svm.SVC(kernel="linear", probability=True), frame, labels),
        "drop_in_linearsvc": (svm.LinearSVC(), X, labels),
        "drop_in_linearsvr": (svm.LinearSVR(), X, y),
        "network": (covariance.GraphicalLasso(0.1), X, None),
        "network_search": (covariance.GraphicalLassoCV(cv=2), X, None),
    }
    for name in (name for name in linear_model.__all__ if name[0].isupper()):
        model = getattr(linear_model, name)()
        target = labels if is_classifier(model) else targets if "MultiTask" in name else positive
        small = {"alpha": 0.01, "alphas": [1, 0.1], "power": 1.5}
        model.set_params(**{key: small[key] for key in small.keys() & vars(model).keys()})
        cases[f"drop_in_{name.lower()}"] = model, X, target
    for penalty in (
        *(penalties.L1(), penalties.L2(), penalties.L2Norm(), penalties.NormPower(2.5)),
        *(penalties.GroupNorm(groups, l1_ratio=0.2), penalties.TotalVariation(0.3)),
        *(penalties.Simplex(4), penalties.L1Ball(4), penalties.L2Ball(2)),
        *(penalties.Box(-1, 2, total=4), penalties.AffineSet(np.ones(6), 4)),
    ):
        model = c.CompositeCDRegressor(0.01, loss="quantile", quantile=0.6, penalty=penalty)
        cases[type(penalty).__name__] = model, X, y
    for case, (model, given, target) in cases.items():
        yield case, model.fit(given, target), given, target, {}
    counts, outcomes = np.exp(y / 3 + X[:, 4]).round(), np.c_[np.exp(-y), X[:, 5] < 1]
    exposure = {"offset": X[:, 4].copy()}
    for case, model, target, per_row in (
        ("offset", c.ParallelCDGLM(family="poisson"), counts, exposure),
        ("offset", c.ParallelCDLogisticRegression(), y > 3, exposure),
        ("offset", c.PathCV(c.ParallelCDGLM(family="poisson"), values=4), counts, exposure),
        ("strata", c.ParallelCDCox(), outcomes, {**exposure, "strata": labels}),
    ):
        yield case, model.fit(X, target, **per_row), X, target, per_row
    stream = c.KaczmarzRegressor().partial_fit(X[:20], targets[:20])
    yield "stream", stream.partial_fit(X[20:], targets[20:]), X, targets, {}


def record(model, X, y, per_row):
    saved = {"model": model, "attributes": sorted(vars(model)), "X": np.array(X), "y": y}
    saved["columns"] = list(getattr(X, "columns", []))
    if saved["columns"]:
        # Plain values, since pandas does not promise to read its older pickles.
        categorical = X.select_dtypes("category")
        saved["levels"] = {name: X[name].cat.categories.tolist() for name in categorical}
    if not hasattr(model, "predict"):
        return {**saved, "distances": model.mahalanobis(X), "score": model.score(X)}
    offset = {name: per_row[name] for name in per_row.keys() & {"offset"}}
    saved["predictions"] = getattr(model, "decision_function", model.predict)(X, **offset)
    saved["predicted"], saved["per_row"] = model.predict(X, **offset), per_row
    saved["score"] = model.score(X, y, **per_row)
    if hasattr(model, "predict_proba"):
        saved["probabilities"] = model.predict_proba(X, **offset)
    if hasattr(model, "estimator_at"):
        saved["rules"] = {k: model.estimator_at(k).predict(X, **offset) for k in ("best", "1se")}
    if "strata" in per_row:
        saved["curves"] = model.predict_survival_function(X, [0.01, 0.1], **per_row)
    if hasattr(model, "partial_fit"):
        saved["continued"] = copy.deepcopy(model).partial_fit(X[:9] + 1, y[:9]).predict(X)
    return saved


def signatures():
    """For each public function, class and method, its parameters' names, kinds and defaults."""
    found = {}
    for module in (
        cdlearn,
        covariance,
        datasets,
        kernel_ridge,
        linear_model,
        penalties,
        plotting,
        svm,
    ):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}:{name}"
            found[path] = item
            for key, method in inspect.getmembers(item, inspect.isroutine):
                is_public = inspect.isclass(item) and key[0] != "_" and callable(method)
                if is_public and "cdlearn" in method.__module__:
                    found[f"{path}.{key}"] = method
    return {path: str(without_types(inspect.signature(item))) for path, item in found.items()}


def without_types(signature):
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return inspect.Signature(parameters)


if __name__ == "__main__":
    release, *patterns = sys.argv[1:]
    if not patterns:
        with open(FOLDER / f"signatures-{release}.json", "x") as file:
            print(json.dumps(signatures(), indent=0), file=file)
    for case, model, *data in models():
        if patterns and not any(fnmatch(case, pattern) for pattern in patterns):
            continue
        with open(FOLDER / f"{type(model).__name__}-{release}-{case}.joblib", "xb") as file:
            joblib.dump(record(model, *data), file)
