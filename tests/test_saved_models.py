"""Models saved by earlier versions open whole. The files in tests/saved are never regenerated.

Each holds the fitted model, its X, its predictions, and the names of its attributes.
"""

from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.base import clone

import cdlearn

FILES = sorted(Path(__file__).with_name("saved").glob("*.joblib"))


def test_every_estimator_has_a_saved_model():
    estimators = {name for name in cdlearn.__all__ if name[0].isupper()}
    assert {path.stem.split("-")[0] for path in FILES} == estimators


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_saved_model_predicts_as_it_did_and_can_be_refitted(path):
    saved = joblib.load(path)
    model, X, expected = saved["model"], saved["X"], saved["predictions"]
    assert set(saved["attributes"]) <= vars(model).keys()
    scores = getattr(model, "decision_function", model.predict)
    np.testing.assert_allclose(scores(X), expected, rtol=1e-12)
    assert clone(model).fit(X, saved["y"]).score(X, saved["y"]) > 0.5
