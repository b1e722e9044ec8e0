"""The as-typed benchmark's problems, and the objectives by which it judges both libraries."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks.as_typed.__main__ import find
from benchmarks.as_typed.draws import draw
from benchmarks.as_typed.models import MODELS
from cdlearn._adapters.names import HOMES


def test_every_drop_in_is_raced():
    assert {name: f"cdlearn.{model.module}" for name, model in MODELS.items()} == HOMES


def test_a_seed_fixes_the_problems_and_five_draws_have_every_container():
    draws = [draw("Lasso", 1, index, 0.05) for index in range(5)]
    assert np.array_equal(draws[0].y, draw("Lasso", 1, 0, 0.05).y)
    assert sum(sparse.issparse(each.X) for each in draws) == 2
    assert sum(hasattr(each.X, "columns") for each in draws) == 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", [name for name in MODELS if not name.endswith("CV") and "Graphical" not in name]
)
def test_scikit_learns_solution_minimises_the_objective(name):
    rng, model = np.random.default_rng(0), MODELS[name]
    X = rng.standard_normal((80, 4))
    y = 4 * X[:, :3] + rng.standard_normal((80, 3))
    targets = {"tasks": y, "real": y[:, 0], "classes": y.argmax(axis=1)}
    y = targets.get(model.target, np.ceil(np.exp(y[:, 0] / 4)))
    fitted = find("sklearn", name)()
    tight = {"tol": 1e-9, "max_iter": 100_000, "random_state": 0}
    tight |= {"alpha": 0.05} if name == "QuantileRegressor" else {}
    fitted.set_params(**{key: tight[key] for key in tight.keys() & fitted.get_params().keys()})
    least = model.objective(fitted.fit(X, y), X, y)
    attribute = "dual_coef_" if hasattr(fitted, "dual_coef_") else "coef_"
    best = getattr(fitted, attribute)
    for factor in 0.99, 1.01:
        setattr(fitted, attribute, factor * best)
        assert model.objective(fitted, X, y) > least
