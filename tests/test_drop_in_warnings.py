"""A drop-in's errors and warnings speak of the estimator that the user made."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import is_classifier
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning

from cdlearn import DualCDRidge, PathCV, linear_model, svm
from cdlearn.kernel_ridge import KernelRidge
from cdlearn.linear_model import HuberRegressor, LogisticRegression, TweedieRegressor
from cdlearn.svm import SVR

X, y = load_breast_cancer(return_X_y=True)
CLASSES = [KernelRidge] + [
    getattr(module, name)
    for module in (linear_model, svm)
    for name in module.__all__
    if name[0].isupper()
]


@pytest.mark.parametrize(
    "model",
    [
        HuberRegressor(max_iter=2, tol=1e-6),
        TweedieRegressor(power=3, alpha=1e-6, max_iter=1, tol=1e-6),
        LogisticRegression(max_iter=2, tol=1e-6),
        SVR(C=100, gamma=1e-4, max_iter=1, tol=1e-6),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_shortfall_gives_the_users_class_and_limits(model):
    opening = "Solver terminated early: " * isinstance(model, SVR)
    message = f"{type(model).__name__} stopped at max_iter={model.max_iter} with .*tol=1e-06 asks"
    with pytest.warns(ConvergenceWarning, match=f"^{opening}{message}"):
        model.fit(X, y + 1)


def test_a_search_names_no_private_class():
    with pytest.warns(ConvergenceWarning) as caught:
        PathCV(HuberRegressor(max_iter=1), values=2, cv=2).fit(X, y)
    shortfalls = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    assert {message.split()[0] for message in shortfalls} == {"HuberRegressor"}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", CLASSES)
def test_bad_input_is_blamed_on_the_users_class(kind):
    rows, target = np.random.default_rng(0).normal(size=(20, 2)), np.arange(20) % 2 + 1.0
    target = np.column_stack([target, -target]) if "Multi" in kind.__name__ else target
    holed, frame = np.where(rows > 1, np.nan, rows), pd.DataFrame(rows, columns=["a", "b"])
    model = kind().fit(rows, target)
    calls = [
        lambda: kind().fit(holed, target),
        lambda: kind().fit(holed, target, np.ones(20)),
        lambda: kind().fit(rows[:, :0], target),
        lambda: model.predict(holed),
        lambda: model.predict(rows[:, :1]),
    ]
    if is_classifier(model) and "Ridge" not in kind.__name__:
        calls.append(lambda: kind().fit(rows, np.ones(20)))
    # A search may speak as the model that it tunes.
    name = rf"\b{kind.__name__.removesuffix('CV')}(CV)?\b"
    for call in calls:
        with pytest.raises(ValueError, match=name):
            call()
    with pytest.raises(ValueError, match=r"^(?!.*(CD|Liblinear|Primal|Joint|_[A-Z]))"):
        kind().fit(rows, None)
    with pytest.warns(UserWarning, match=f"but {name} was fitted without feature names"):
        model.predict(frame)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "fit",
    [
        lambda **limits: linear_model.ElasticNetCV(alphas=3, cv=2, **limits).fit(X, y),
        lambda **limits: linear_model.MultiTaskLassoCV(cv=2, **limits).fit(X, X[:, :2] ** 2),
        lambda **limits: linear_model.LogisticRegressionCV(alphas=2, cv=2, **limits).fit(X, y),
        lambda **limits: linear_model.enet_path(X, y, alphas=[1e-6], **limits),
        lambda **limits: linear_model.lasso_path(X, X[:, :2] ** 2, alphas=[1e-6], **limits),
        lambda **limits: PathCV(LogisticRegression(**limits), values=[1e-3], cv=2).fit(X, y),
        lambda **limits: PathCV(HuberRegressor(**limits), values=[1e-3], cv=2).fit(X, y),
        lambda **limits: PathCV(SVR(gamma=1e-4, **limits), values=[100], cv=2).fit(X, y),
    ],
)
def test_a_path_gives_the_users_limits(fit):
    with pytest.warns(ConvergenceWarning) as caught:
        fit(max_iter=2, tol=1e-6)
    for message in (str(each.message) for each in caught if each.category is ConvergenceWarning):
        assert "max_iter=2" in message
        assert "tol=1e-06" in message


def test_no_advice_names_a_limit_that_the_class_lacks(monkeypatch):
    monkeypatch.setattr(
        KernelRidge, "_native_on", lambda *_: DualCDRidge(solver="plain", max_iter=1)
    )
    with pytest.warns(ConvergenceWarning, match="^KernelRidge stopped.*cdlearn's own estimator"):
        KernelRidge().fit(X, y)
