"""The manual's threshold for SelectFromModel keeps the support, whatever the features' units."""

import numpy as np
import pytest
from sklearn.feature_selection import SelectFromModel

from cdlearn import ParallelCDLasso, linear_model
from tests.support.data import DATA, base_problem

THRESHOLD = 1e-30


def test_the_threshold_keeps_every_gene_of_a_fit_on_raw_intensities():
    if not (path := DATA / "leukemia_golub.npz").exists():
        pytest.skip("needs the data sets")
    with np.load(path) as data:
        X, y = data["X"], data["y"]
    model = ParallelCDLasso(0.05, standardize=True, tol=1e-10)
    assert SelectFromModel(model, threshold=THRESHOLD).fit(X, y).get_support().sum() == 47


def test_the_threshold_is_not_rounded_to_zero_in_float32():
    X, y = base_problem()
    selector = SelectFromModel(linear_model.Lasso(0.1), threshold=THRESHOLD)
    assert selector.fit(X.astype(np.float32), y).get_support(indices=True).tolist() == [0, 1, 2]
