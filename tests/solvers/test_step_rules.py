"""The step rules' matrix inequalities, by enumeration of every batch."""

import itertools

import numpy as np
import pytest

from cdlearn._solvers.sweeps.blocks import Singles
from cdlearn._solvers.sweeps.sampling import Sampling
from cdlearn._solvers.sweeps.step_rules import smoothness
from tests.support.data import random_weights
from tests.support.designs import design_and_matrix
from tests.support.laws import exact_law
from tests.support.storages import LAYOUTS

SIZE = 5
SAMPLINGS = {name: name for name in ("cyclic", "shuffle", "uniform", "independent", "importance")}
SAMPLINGS["array"] = np.array([0.6, 0.25, 0.1, 0.04, 0.01])


def matrices():
    """Random ones, and those on which the bounds are attained or centring is most harmful."""
    rng = np.random.default_rng(0)
    yield np.ones((SIZE, SIZE))
    yield np.eye(SIZE)
    yield np.eye(SIZE)[[0, 1, 0, 1, 0]]
    yield np.outer([50, 0, 0, 0, 1], np.ones(SIZE))
    for density in (0.3, 0.5, 0.9):
        yield (rng.standard_normal((SIZE, SIZE)) + 2 * density) * (
            rng.random((SIZE, SIZE)) < density
        )


def assert_dominated(matrix, diagonal):
    assert np.linalg.eigvalsh(np.diag(diagonal) - matrix).min() >= -1e-10 * (1 + diagonal.max())


@pytest.mark.parametrize("layout", ["c", "csc"])
@pytest.mark.parametrize("side", ["columns", "rows"])
@pytest.mark.parametrize("is_centred", [False, True])
@pytest.mark.parametrize("weights", [None, random_weights(SIZE) ** 3], ids=["equal", "weighted"])
@pytest.mark.parametrize("name", SAMPLINGS)
def test_every_rule_bounds_the_curvature(layout, side, is_centred, weights, name):
    for X, batch_size in itertools.product(matrices(), [1, 2, 3]):
        design, A, metric = design_and_matrix(LAYOUTS[layout](X), side, weights, is_centred)
        gram, sampling = (
            (A * metric) @ A.T,
            Sampling.of(SAMPLINGS[name], batch_size, design.squared_norms),
        )
        law = exact_law(name, SIZE, batch_size, sampling.probabilities)
        members = np.array([[i in batch for i in range(SIZE)] for batch in law], dtype=float)
        together = members[:, :, None] * members[:, None, :]

        assert_dominated(gram, smoothness("full", Singles(design), sampling))
        assert_dominated(together * gram, smoothness("descent", Singles(design), sampling))
        if sampling.is_memoryless:
            chance = np.tensordot(list(law.values()), together, 1)
            for rule in ("eso", "eso_global"):
                assert_dominated(
                    chance * gram, np.diag(chance) * smoothness(rule, Singles(design), sampling)
                )
        if sampling.largest_batch == 1:
            assert_dominated(together * gram, smoothness("max", Singles(design), sampling))


@pytest.mark.parametrize("rule", ["eso", "eso_global", "descent", "full"])
@pytest.mark.parametrize(
    ("X", "in_a_batch", "in_all"), [(np.eye(SIZE), 1, 1), (np.ones((1, SIZE)), 3, SIZE)]
)
def test_the_bounds_are_attained_by_disjoint_and_by_equal_vectors(rule, X, in_a_batch, in_all):
    design, _, _ = design_and_matrix(X, "columns", None, False)
    nu = smoothness(rule, Singles(design), Sampling.of("uniform", 3, design.squared_norms))
    np.testing.assert_allclose(nu, in_all if rule == "full" else in_a_batch)
