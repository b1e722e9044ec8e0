"""A drop-in's warning speaks of the estimator that the user made."""

import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning

from cdlearn import PathCV
from cdlearn.linear_model import HuberRegressor, LogisticRegression, TweedieRegressor
from cdlearn.svm import SVR

X, y = load_breast_cancer(return_X_y=True)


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
