"""The setting in which the manual's `>>>` examples run."""

from importlib.util import find_spec

import pytest
from matplotlib import pyplot as plt

collect_ignore = ["conf.py"] if find_spec("sklearn.callback") else ["conf.py", "fitted-models.md"]
collect_ignore += [] if find_spec("onnxruntime") else ["shipping.md"]


@pytest.fixture(autouse=True)
def leave_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")
