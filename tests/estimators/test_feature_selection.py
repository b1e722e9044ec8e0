"""The manual's threshold for SelectFromModel keeps the support, whatever the features' units."""

import numpy as np
import pandas as pd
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


@pytest.mark.parametrize("prune", [None, 0])
def test_whole_categorical_columns_are_selected(prune):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({name: rng.choice(list("abc"), 90) for name in ("zone", "colour", "body")})
    y = 2.0 * (X.zone == "a") - 3.0 * (X.body == "c")
    model = ParallelCDLasso(0.1, prune=prune)
    selector = SelectFromModel(model, threshold=THRESHOLD, importance_getter="feature_importances_")
    selected = selector.set_output(transform="pandas").fit(X, y).transform(X)
    pd.testing.assert_frame_equal(selected, X[["zone", "body"]])
    norms = np.linalg.norm(ParallelCDLasso(0.1).fit(X, y).coef_.reshape(3, 3), axis=1)
    np.testing.assert_allclose(selector.estimator_.feature_importances_, norms)
