"""Every call in the tables of doc/papers.md runs, and reaches the default solver's minimum."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from sklearn.base import clone, is_classifier
from sklearn.covariance import graphical_lasso

import cdlearn
from cdlearn import covariance, penalties

N_FEATURES, TOL = 6, 1e-3
DIFFERENCES = np.diff(np.eye(N_FEATURES), axis=0)
# What the page's calls may name.
NAMES = vars(cdlearn) | {
    "covariance": covariance,
    "penalties": penalties,
    "alpha": 0.1,
    "tau": 3,
    "delta": 1.5,
    "sigma": 0.01,
    "gamma": 0.5,
    "theta": 1e-3,
    "factor": 0.8,
    "threads": 2,
    "n_features": N_FEATURES,
    "probabilities": np.arange(1, 7) / 21,
    "groups": np.arange(N_FEATURES) // 2,
    "mask": np.ones((2, 3), bool),
    "A": DIFFERENCES[:2],
    "b": np.ones(2),
    "D": DIFFERENCES,
    "limits": LinearConstraint(DIFFERENCES[:2], lb=0),
}
METHOD = ("solver", "solver_options", "sampling", "batch_size", "step_rule", "relaxation")


def calls():
    """Each span of code in a table. Bare arguments are set on the first call of their section."""
    page = (Path(__file__).parents[1] / "doc/papers.md").read_text(encoding="utf-8")
    for section in page.partition("\n## Experiments")[0].split("\n## ")[1:]:
        table = "".join(line for line in section.splitlines() if line.startswith("|"))
        for span in re.findall("`(.+?)`", table):
            head = re.search("`(.+?)`", section)[1]
            yield f"{head}.set_params({span})" if re.match(r"\w+=", span) else span


@pytest.mark.parametrize("call", dict.fromkeys(calls()))
def test_each_row_runs(call):
    model, rng = eval(call, dict(NAMES)), np.random.default_rng(0)
    X = rng.standard_normal((30, N_FEATURES))
    y = np.exp(X @ np.linspace(-0.3, 0.6, N_FEATURES))
    if isinstance(model, covariance.GraphicalLasso):
        expected = graphical_lasso(np.cov(X.T, bias=True), model.alpha)[1]
        np.testing.assert_allclose(model.fit(X).precision_, expected, atol=1e-2)
        return
    y = y > 1 if is_classifier(model) else y
    defaults = {key: type(model)().get_params()[key] for key in (*METHOD, "monotone")}
    best = clone(model).set_params(**defaults, tol=1e-8).fit(X, y)
    model.set_params(tol=TOL, random_state=0).fit(X, y)
    assert model.objective_ == pytest.approx(best.objective_, rel=2 * TOL)
    assert model.solver == "auto" or model.solver in model.methods_
