"""The loss and the penalty in doc/architecture.md, compiled outside the package, fit models."""

import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

from cdlearn import PathCV

toml = import_module("tomllib" if sys.version_info >= (3, 11) else "tomli")

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "doc/architecture.md").read_text()
FILES = {name: code for code, name in re.findall(r"```\w+\n(# (\w+\.pyx?)\n.*?)```", PAGE, re.S)}
N, P, LEVEL, KNEE, ALPHA = 40, 160, 0.8, 0.2, 0.06
GROUPS, FOLDS = np.arange(P) // 4, KFold(2)


def lay_out_as_installed(folder):
    """The packages, with no file for Cython but those that pyproject.toml puts in a wheel."""
    settings = toml.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    paths = list(ROOT.glob("cdlearn/**/__init__.py"))
    for package, patterns in settings["package-data"].items():
        paths += [
            p for pattern in patterns for p in ROOT.joinpath(*package.split(".")).glob(pattern)
        ]
    for path in paths:
        (copy := folder / path.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)


@pytest.fixture(scope="module")
def classes(tmp_path_factory):
    folder, installed = tmp_path_factory.mktemp("extension"), tmp_path_factory.mktemp("installed")
    lay_out_as_installed(installed)
    for name, code in FILES.items():
        (folder / name).write_text(code)
    # Without `site`, an editable install cannot lead Cython to the checkout.
    libraries = [path for path in sys.path if path.endswith("-packages")]
    search_path = os.pathsep.join([str(installed), *libraries])
    command = re.search(r"^cythonize (.*)", PAGE, re.M)[1].split()
    program = "import setuptools, Cython.Build.Cythonize as cythonize; cythonize.main()"
    result = subprocess.run(
        [sys.executable, "-S", "-c", program, "-j", "0", *command],
        cwd=folder,
        env={**os.environ, "CFLAGS": "-O0 -g0", "PYTHONPATH": search_path},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        return {**vars(import_module("expectile_model")), **vars(import_module("berhu_model"))}


def expectile(y, eta):
    return LEVEL * cp.sum_squares(cp.pos(y - eta)) + (1 - LEVEL) * cp.sum_squares(cp.pos(eta - y))


def squared(y, eta):
    return cp.sum_squares(y - eta) / 2


def logistic(y, eta):
    return cp.sum(cp.logistic(-cp.multiply(y, eta)))


def elastic_net(w):
    return 0.7 * cp.norm1(w) + 0.3 * cp.sum_squares(w) / 2


def group_norms(w):
    return 2 * cp.sum(cp.norm(cp.reshape(w, (P // 4, 4), order="C"), axis=1))


def berhu(w):
    return cp.norm1(w) + cp.sum_squares(cp.pos(cp.abs(w) - KNEE)) / (2 * KNEE)


class Case(NamedTuple):
    name: str
    params: dict[str, Any]
    loss: Any
    penalty: Any

    def set_up(self, classes, **params):
        model = classes[self.name](ALPHA, **self.params, **params)
        rng = np.random.default_rng(0)
        X = rng.standard_normal((N, P)) + 0.5 * rng.standard_normal((N, 1))
        y = X[:, :4] @ [2, -1.5, 1, 0.5] + 1 + 0.5 * rng.standard_normal(N)
        return model, X, np.sign(y) if is_classifier(model) else y

    def objective(self, X, y, alpha, w, b):
        return self.loss(y, X @ w + b) / len(y) + alpha * self.penalty(w)

    def optimum(self, X, y, alpha):
        """Clarabel's objective, coefficients and intercept."""
        w, b = cp.Variable(P), cp.Variable()
        problem = cp.Problem(cp.Minimize(self.objective(X, y, alpha, w, b)))
        # With its usual, longer steps, Clarabel fails at some alphas.
        return problem.solve(cp.CLARABEL, max_step_fraction=0.9), w.value, b.value


CONVEX = pytest.mark.parametrize(
    "case",
    [
        Case("ExpectileRegressor", {"level": LEVEL, "l1_ratio": 0.7}, expectile, elastic_net),
        Case("ExpectileRegressor", {"level": LEVEL, "groups": GROUPS}, expectile, group_norms),
        Case("BerhuRegressor", {"knee": KNEE}, squared, berhu),
        Case("BerhuClassifier", {"knee": KNEE}, logistic, berhu),
    ],
    ids=lambda case: f"{case.loss.__name__}-{case.penalty.__name__}",
)


def test_each_file_has_under_40_lines():
    assert len(FILES) == 4
    assert max(len(code.splitlines()) for code in FILES.values()) < 40


@CONVEX
@pytest.mark.parametrize("layout", [np.asarray, sparse.csc_matrix])
def test_working_sets_reach_the_optimum(classes, case, layout):
    model, X, y = case.set_up(classes, tol=1e-9)
    model.fit(layout(X), y)
    assert model.converged_ and "working_sets" in model.methods_
    assert np.abs(model.coef_).max() > KNEE
    assert model.objective_ == pytest.approx(case.optimum(X, y, ALPHA)[0], rel=1e-6)


@CONVEX
def test_the_gap_bounds_the_error_of_an_unfinished_fit(classes, case):
    model, X, y = case.set_up(classes, tol=1e-12)
    least = case.optimum(X, y, ALPHA)[0]
    for max_iter in (1, 2, 4):
        with pytest.warns(ConvergenceWarning):
            model.set_params(max_iter=max_iter).fit(X, y)
        reached = case.objective(X, y, ALPHA, model.coef_.ravel(), model.intercept_).value
        assert model.objective_ == pytest.approx(reached)
        assert 1e-6 < reached - least <= model.dual_gap_ < reached


@CONVEX
def test_the_path_and_the_folds_are_optimal(classes, case):
    model, X, y = case.set_up(classes, tol=1e-10)
    search = PathCV(model, values=5, cv=FOLDS, scoring="neg_deviance").fit(X, y)
    alphas, coefs, intercepts = search.path_
    assert np.abs(coefs[:, 0]).max() < 1e-9
    assert model.set_params(alpha=0.99 * alphas[0]).fit(X, y).coef_.any()
    for alpha, w, b in zip(alphas, coefs.T, intercepts, strict=True):
        reached = case.objective(X, y, alpha, w, b).value
        assert reached == pytest.approx(case.optimum(X, y, alpha)[0], rel=1e-6)
    for k, (train, test) in enumerate(FOLDS.split(X)):
        _, w, b = case.optimum(X[train], y[train], alphas[2])
        deviance = 2 * case.loss(y[test], X[test] @ w + b).value / len(test)
        assert -search.cv_results_[f"split{k}_test_score"][2] == pytest.approx(deviance, rel=2e-3)


def test_the_new_loss_is_stationary_along_a_path_of_mcp(classes):
    case = Case("ExpectileRegressor", {"level": LEVEL, "penalty": "mcp"}, None, None)
    model, X, y = case.set_up(classes, tol=1e-10)
    search = PathCV(model, values=[0.8, 0.4, 0.2, 0.1], cv=FOLDS).fit(X, y)
    alphas, coefs, intercepts = search.path_
    assert "working_sets" in search.best_estimator_.methods_ and coefs[:4, -1].any()
    for alpha, w, b in zip(alphas, coefs.T, intercepts, strict=True):
        residual = y - X @ w - b
        slopes = 2 * np.where(residual > 0, LEVEL, 1 - LEVEL) * residual / N
        correlations, thresholds = slopes @ X, np.maximum(alpha - np.abs(w) / 3, 0)
        expected = np.where(w == 0, correlations.clip(-alpha, alpha), np.sign(w) * thresholds)
        np.testing.assert_allclose([slopes.sum(), *correlations], [0, *expected], atol=1e-7)
