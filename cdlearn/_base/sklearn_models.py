"""Fitted scikit-learn estimators that predict as ours do.

Only their public attributes are set. One that also needs private state is first fitted to two rows.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse, special, stats
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import (
    ElasticNet,
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    TweedieRegressor,
)
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import LabelBinarizer, OneHotEncoder
from sklearn.svm import LinearSVC

from .._data.kernel import Kernel
from .._input.encoding import Encoding, encoding_of
from .._types import Floats

# skl2onnx needs dense coefficients. Pruned ones stay sparse if that would take over a gigabyte.
MOST_DENSE = 2**27
# Of the links that no scikit-learn estimator has, the function and its inverse.
LINKS = {
    "probit": (special.ndtri, special.ndtr),
    "cloglog": (stats.gumbel_l.ppf, stats.gumbel_l.cdf),
}
TWO_ROWS = np.zeros((2, 1))


def equivalent(model: Any, intercept: Floats) -> Any:
    """An estimator with the model's coefficients, after any transformer that those need."""
    names = getattr(model, "feature_names_in_", None)
    has_kernel = getattr(model, "_kernel_fields", None) is not None
    coef, steps = _own_copy(model.dual_coef_ if has_kernel else model.coef_), []
    if (encoding := encoding_of(model)) is not None:
        encoder, coef = _encoder(encoding, names, model.handle_unknown, coef)
        steps.append(encoder)
    elif has_kernel and not model._kernel.is_precomputed:
        duals = _dense(coef.reshape(-1, coef.shape[-1])[:, model.support_])
        steps.append(_kernel_scores(model._kernel, model.support_vectors_, duals, names))
        coef = np.eye(len(duals)) if coef.ndim == 2 else np.ones(1)
    build = _classifier if is_classifier(model) else _regressor
    final = build(model, coef, intercept, None if steps else names)
    return make_pipeline(*steps, final) if steps else final


def kernel_ridge(model: Any, rows: Any, duals: Floats) -> KernelRidge:
    """The drop-in's namesake. Under "chi2", scikit-learn's has no default for gamma."""
    twin, names = KernelRidge(**model.get_params()), getattr(model, "feature_names_in_", None)
    twin.gamma = 1 / model.n_features_in_ if model.gamma is None else model.gamma
    rows = rows.astype(np.float64)
    return _fitted(twin, model.n_features_in_, names, X_fit_=rows, dual_coef_=duals.copy())


def _fitted(estimator: Any, n_features: int, names: Any, **attributes: Any) -> Any:
    vars(estimator).update(attributes, n_features_in_=n_features)
    if names is not None:
        estimator.feature_names_in_ = names.copy()
    return estimator


def _own_copy(coef: Any) -> Any:
    if sparse.issparse(coef) and math.prod(coef.shape) > MOST_DENSE:
        return sparse.csr_matrix(coef, copy=True)
    return coef.toarray() if sparse.issparse(coef) else np.array(coef, order="C")


def _dense(values: Any) -> Floats:
    return values.toarray() if sparse.issparse(values) else values


def _regressor(model: Any, coef: Any, intercept: Floats, names: Any) -> Any:
    n_features, link, power = coef.shape[-1], model._link, model._variance_power
    if sparse.issparse(getattr(model, "coef_", None)) and coef.shape[0] == 1:
        # A pruned `coef_` has two axes even for one target.
        coef = _dense(coef).ravel()
    linear = {"coef_": coef, "intercept_": intercept[()]}
    if link == "identity" and not power:
        # LinearRegression cannot multiply sparse rows by sparse coefficients.
        kind = ElasticNet if sparse.issparse(coef) else LinearRegression
        return _fitted(kind(), n_features, names, **linear)
    if coef.ndim == 2:
        # scikit-learn's GLMs have one target.
        pairs = zip(coef, np.resize(intercept, len(coef)), strict=True)
        parts = [_regressor(model, row, np.array(level), names) for row, level in pairs]
        return _fitted(MultiOutputRegressor(clone(parts[0])), n_features, names, estimators_=parts)
    if link in ("identity", "log"):
        # The power matters only to `score`. The negative binomial family has none.
        named = {None: PoissonRegressor, 1: PoissonRegressor, 2: GammaRegressor}
        is_named = link == "log" and power in named
        glm = named[power]() if is_named else TweedieRegressor(power=power, link=link)
        return _fitted(glm.fit(TWO_ROWS, [1.0, 1.0]), n_features, names, **linear)
    if link == "logit":
        # One logistic unit is the only regressor with this link that converts to ONNX.
        return _fitted(
            MLPRegressor((1,), activation="logistic"),
            n_features,
            names,
            coefs_=[coef[:, None], np.ones((1, 1))],
            intercepts_=[intercept.reshape(1), np.zeros(1)],
            n_layers_=3,
            n_outputs_=1,
            out_activation_="identity",
        )
    function, inverse = LINKS[link]
    outer = TransformedTargetRegressor(func=function, inverse_func=inverse)
    outer.fit(TWO_ROWS, [0.5, 0.5])
    inner = _fitted(LinearRegression(), n_features, names, **linear)
    return _fitted(outer, n_features, names, regressor_=inner)


def _classifier(model: Any, coef: Any, intercept: Floats, names: Any) -> Any:
    # A ridge classifier of two classes has one axis.
    coef = coef.reshape(-1, coef.shape[-1])
    (n_models, n_features), classes = coef.shape, model.classes_.copy()
    intercept, label_format = np.resize(intercept, n_models), getattr(model, "_label_format", None)
    is_logistic = hasattr(model, "predict_proba")
    is_pairwise = getattr(model, "_is_pairwise", False)

    def linear(kind: type, rows: slice, classes: Any, names: Any) -> Any:
        attributes = {"coef_": coef[rows], "intercept_": intercept[rows], "classes_": classes}
        return _fitted(kind(), n_features, names, **attributes)

    is_normalised = is_logistic and n_models > 1 and not getattr(model, "_is_multinomial", True)
    if not (is_pairwise or label_format or is_normalised):
        return linear(LogisticRegression if is_logistic else LinearSVC, slice(None), classes, names)
    # An SVM's parts are logistic too: skl2onnx misreads the output of a LinearSVC inside these.
    kind, inner_names = LogisticRegression, None if is_pairwise else names
    if is_pairwise:
        outer, attributes = OneVsOneClassifier(kind()), {"pairwise_indices_": None}
    else:
        y = classes
        if label_format:
            y = np.eye(2, n_models, dtype=int)
            y = y if label_format[0] == "ndarray" else sparse.csr_matrix(y)
        binarizer = LabelBinarizer(sparse_output=True).fit(y)
        outer, attributes = OneVsRestClassifier(kind()), {"label_binarizer_": binarizer}
    parts = [linear(kind, slice(k, k + 1), np.arange(2), inner_names) for k in range(n_models)]
    return _fitted(outer, n_features, names, estimators_=parts, classes_=classes, **attributes)


def _encoder(encoding: Encoding, names: Any, handle_unknown: str, coef: Any) -> tuple[Any, Any]:
    """A transformer of the frame, and the coefficients of the columns that it gives."""
    import pandas as pd

    labels = list(range(len(encoding.names)) if names is None else names)
    example, numeric, level_places = {}, [], []
    encoders: list[tuple] = []
    numeric_places: list[int] = []
    for label, levels, span in zip(labels, encoding.levels, encoding.spans, strict=True):
        example[label] = [0.0 if levels is None else levels[0]]
        if levels is None:
            numeric.append(label)
            numeric_places += span
            continue
        # A dropped level takes the zero that is put after the last coefficient.
        places = dict(zip(levels, [-1] * encoding.drop_first + list(span), strict=True))
        # OneHotEncoder wants numbers in rising order.
        levels = levels if any(isinstance(level, str) for level in levels) else sorted(levels)
        level_places += [places[level] for level in levels]
        encoder = OneHotEncoder(categories=[list(levels)], handle_unknown=handle_unknown)
        encoders.append((f"levels{len(encoders)}", encoder, [label]))
    parts = [("numbers", "passthrough", numeric)] * bool(numeric) + encoders
    transformer = ColumnTransformer(parts, verbose_feature_names_out=False)
    if sparse.issparse(coef):
        padded = sparse.hstack([coef, sparse.csr_matrix((coef.shape[0], 1))], format="csr")
        return transformer.fit(pd.DataFrame(example)), padded[:, numeric_places + level_places]
    padded = np.insert(coef, coef.shape[-1], 0, axis=-1)
    return transformer.fit(pd.DataFrame(example)), padded[..., numeric_places + level_places]


def _kernel_scores(kernel: Kernel, rows: Any, duals: Floats, names: Any) -> Any:
    """A transformer to K(X, rows) @ duals.T. SVC and SVR keep their models in private state."""
    if callable(kernel.function):
        raise ValueError(
            "scikit-learn's transformers cannot call a kernel on blocks of rows. Fit with "
            "kernel='precomputed', and give the model that to_sklearn returns the kernel's values."
        )
    if not rows.shape[0]:
        # Nystroem needs a row even where the model is its intercept.
        rows, duals = np.zeros((1, rows.shape[1])), np.zeros((len(duals), 1))
    parameters = {"gamma": kernel.gamma, "degree": kernel.degree, "coef0": kernel.coef0}
    transformer = Nystroem(kernel.function, n_components=len(duals), **parameters)
    rows = rows.astype(np.float64)
    return _fitted(transformer, rows.shape[1], names, components_=rows, normalization_=duals)
