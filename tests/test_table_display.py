"""What the plot of a table draws is read back from the axes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

from cdlearn import ParallelCDGLM, ParallelCDLasso
from cdlearn.plotting import CoefficientTableDisplay
from tests.support.data import base_problem

X, y = base_problem()
X = pd.DataFrame(X[:, [0, 1, 1]], columns=[r"$\frac$ paid", "age", "again"])


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("exponentiate", [False, True])
def test_dots_and_lines_are_the_rows_from_the_top_down(exponentiate):
    model, params = ParallelCDGLM(alpha=0).fit(X, y), {"cov": "robust", "level": 0.8}
    display = CoefficientTableDisplay.from_estimator(
        model, X, y, table_params=params, exponentiate=exponentiate, c="red"
    )
    display.figure_.canvas.draw()
    table, ax = model.coef_table(X, y, **params)[1:], display.ax_
    table = np.exp(table) if exponentiate else table
    assert_allclose(display.points_.get_xydata(), np.column_stack([table.coef, range(3)]))
    lines = np.array(display.intervals_.get_segments()[:2])
    assert_allclose(lines[..., 0], table[["lower", "upper"]][:2])
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == [r"$\frac$ paid", "age", "again (not estimated)"]
    assert ax.yaxis_inverted()
    assert ax.get_xscale() == ("log" if exponentiate else "linear")
    assert_allclose(display.intervals_.get_color(), [[1, 0, 0, 1]])


def test_the_intercept_is_drawn_on_request_and_given_axes_keep_their_size():
    table = ParallelCDGLM(alpha=0).fit(X, y).coef_table(X, y)
    figure, ax = plt.subplots(figsize=(3, 7))
    display = CoefficientTableDisplay(table).plot(ax, intercept=True)
    assert_allclose(display.points_.get_xdata(), table.coef)
    assert figure.get_figheight() == 7


def test_what_has_no_table_is_refused():
    with pytest.raises(ValueError, match="has no coef_table"):
        CoefficientTableDisplay.from_estimator(ParallelCDLasso().fit(X, y), X, y)
    with pytest.raises(ValueError, match="a frame from coef_table"):
        CoefficientTableDisplay(X).plot()
    with pytest.raises(ValueError, match="no rows"):
        CoefficientTableDisplay(pd.DataFrame(columns=["coef", "lower", "upper"])).plot()
