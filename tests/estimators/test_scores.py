"""Predictions on data large enough to be checked and multiplied in one pass."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from cdlearn.linear_model import Lasso

CONTAINERS = [
    np.ascontiguousarray,
    np.asfortranarray,
    sparse.csr_matrix,
    sparse.csc_array,
    pd.DataFrame,
]


def fitted(n_targets, dtype):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 20)).astype(dtype)
    model = Lasso(0.5).fit(X, 3 * X[:, :n_targets].squeeze() + 1)
    assert not model.coef_[..., -1].any()
    return model, X


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_targets", [1, 3])
def test_scores_equal_the_matrix_product(container, dtype, n_targets):
    model, X = fitted(n_targets, dtype)
    expected, scores = X @ model.coef_.T + model.intercept_, model.predict(container(X))
    assert (scores.dtype, scores.shape) == (expected.dtype, expected.shape)
    assert_allclose(scores, expected, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("n_targets", [1, 3])
def test_a_bad_value_is_refused_even_in_an_unused_column(container, value, n_targets):
    model, X = fitted(n_targets, np.float64)
    X[-1, -1] = value
    with pytest.raises(ValueError, match=r"NaN|infinit"):
        model.predict(container(X))


def test_reordered_names_are_refused():
    _, X = fitted(1, np.float64)
    frame = pd.DataFrame(X).add_prefix("x")
    with pytest.raises(ValueError, match="same order"):
        Lasso().fit(frame, X[:, 0]).predict(frame.iloc[:, ::-1])
