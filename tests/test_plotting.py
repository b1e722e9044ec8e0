"""What each display draws is read back from the axes."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from cdlearn import (
    DualCDSVM,
    KaczmarzRegressor,
    ParallelCDElasticNetCV,
    ParallelCDGLM,
    ParallelCDLasso,
    ParallelCDLassoCV,
    PathCV,
    TVRegression,
)
from cdlearn.plotting import (
    CoefficientPathDisplay,
    ConvergenceDisplay,
    CrossValidationDisplay,
    WeightMapDisplay,
)
from tests.support.data import base_problem

X, y = base_problem()
ALPHAS = [0.01, 1.0, 0.1]
MASK = np.array([[1, 1, 0, 1], [0, 1, 1, 1]], dtype=bool)


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def drawn_image(display):
    return display.artist_.get_array().filled(np.nan)


def test_importing_the_displays_leaves_matplotlib_alone():
    code = "import sys, cdlearn.plotting; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="WeightMapDisplay needs matplotlib"):
        WeightMapDisplay([1.0]).plot()


def test_a_pickled_display_names_nothing_private():
    assert b"cdlearn._" not in pickle.dumps(WeightMapDisplay([1.0]))


@pytest.mark.parametrize("display", [ConvergenceDisplay, CrossValidationDisplay, WeightMapDisplay])
def test_an_unfitted_estimator_is_refused(display):
    with pytest.raises(NotFittedError):
        display.from_estimator(make_pipeline(StandardScaler(), ParallelCDLasso()))


@pytest.mark.parametrize("display", [ConvergenceDisplay, CrossValidationDisplay, WeightMapDisplay])
def test_an_estimator_of_another_kind_is_refused(display):
    with pytest.raises(ValueError, match="SVC has no"):
        display.from_estimator(SVC().fit(X, y > 3))


def test_convergence_ends_at_the_models_certificate(entry):
    model = entry.make(tol=1e-3).fit(*entry.problem())
    display = ConvergenceDisplay.from_estimator(model)
    last = model.dual_gap_ / model.objective_ if entry.has_gap else model.objective_
    assert_allclose(display.line_.get_xydata()[-1], [model.n_iter_, last], atol=1e-15)
    assert ("gap" in display.ax_.get_ylabel()) == entry.has_gap
    display.figure_.canvas.draw()


def test_fits_share_axes():
    _, ax = plt.subplots()
    for solver in ("auto", "plain"):
        model = make_pipeline(StandardScaler(), ParallelCDLasso(0.05, solver=solver)).fit(X, y)
        display = ConvergenceDisplay.from_estimator(model, ax=ax, x="seconds", name=solver)
    assert (display.ax_, display.figure_) == (ax, ax.figure)
    assert_array_equal(display.line_.get_xdata(), model[-1].history_["seconds"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["auto", "plain"]


def test_a_gap_of_zero_stays_on_the_logarithmic_axis():
    display = ConvergenceDisplay.from_estimator(ParallelCDLasso().fit(X, 0 * y))
    assert display.line_.get_ydata().min() > 0


def test_a_gap_that_does_not_exist_is_refused():
    with pytest.raises(ValueError, match="no duality gap"):
        ConvergenceDisplay.from_estimator(KaczmarzRegressor().fit(X, y), y="gap")


def test_the_path_is_that_of_separate_fits():
    frame, model = pd.DataFrame(X, columns=list("abcdef")), ParallelCDLasso(tol=1e-14)
    weights = np.arange(len(y))
    display = CoefficientPathDisplay.from_estimator(
        model, frame, y, values=ALPHAS, sample_weight=weights, n_named=2
    )
    expected = [Lasso(alpha, tol=1e-12).fit(X, y, weights).coef_[0] for alpha in sorted(ALPHAS)]
    assert_allclose(display.lines_[0].get_xydata().T, [sorted(ALPHAS), expected], atol=1e-6)
    assert [text.get_text() for text in display.ax_.get_legend().get_texts()] == ["a", "b"]
    assert not hasattr(model, "coef_")


def test_the_svms_path_is_over_C():
    display = CoefficientPathDisplay.from_estimator(DualCDSVM(tol=1e-10), X, y > 3, values=ALPHAS)
    expected = SVC(kernel="linear", C=1, tol=1e-8).fit(X, y > 3).coef_[0]
    assert display.ax_.get_xlabel() == "C"
    assert_allclose(display.coefs[:, -1], expected, atol=1e-4)


def test_an_automatic_path_starts_where_the_model_is_just_empty():
    display = CoefficientPathDisplay.from_estimator(ParallelCDLasso(), X, y, values=5)
    assert display.values[0] == pytest.approx(np.abs(X.T @ (y - y.mean())).max() / len(y))
    assert display.coefs.any(axis=0).tolist() == [False, True, True, True, True]


def test_features_that_stay_at_zero_are_not_drawn():
    display = CoefficientPathDisplay([2, 1], [[0, 1], [0, 0], [-1, -3]]).plot()
    assert [line.get_label() for line in display.lines_] == ["x2", "x0"]


def test_a_path_needs_a_penalty():
    with pytest.raises(ValueError, match="alpha"):
        CoefficientPathDisplay.from_estimator(KaczmarzRegressor(), X, y, values=ALPHAS)


@pytest.mark.parametrize(
    ("display", "message"),
    [
        (CoefficientPathDisplay([1, 2], np.ones((2, 3))), "coefs must have shape"),
        (CoefficientPathDisplay([1], [[1]], feature_names="ab"), "2 names for 1 features"),
        (CrossValidationDisplay([1, 2], np.ones((3, 2))), "scores must have shape"),
        (CrossValidationDisplay(["l1", "l2"], np.ones((2, 2))), "list of numbers"),
        (WeightMapDisplay(np.ones((2, 2, 2, 2))), "at most 3 dimensions"),
    ],
)
def test_bad_numbers_are_refused_before_a_figure_opens(display, message):
    with pytest.raises(ValueError, match=message):
        display.plot()
    assert not plt.get_fignums()


def test_the_band_is_one_standard_error():
    scores = [1.0, 2.0, 6.0]
    display = CrossValidationDisplay([1, 2], [scores, scores]).plot()
    heights = display.band_.get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], [3 - stats.sem(scores), 3 + stats.sem(scores)])


@pytest.mark.parametrize(
    "search",
    [GridSearchCV(ParallelCDLasso(), {"alpha": ALPHAS}), PathCV(ParallelCDLasso(), values=ALPHAS)],
)
def test_a_search_shows_its_mean_scores_and_its_choice(search):
    search.fit(X, y)
    display = CrossValidationDisplay.from_estimator(search)
    means = search.cv_results_["mean_test_score"][np.argsort(ALPHAS)]
    assert_allclose(display.line_.get_xydata().T, [sorted(ALPHAS), means])
    assert display.ax_.lines[-1].get_xdata()[0] == search.best_params_["alpha"]


def test_a_search_of_two_parameters_is_refused():
    search = GridSearchCV(ParallelCDLasso(), {"alpha": [1], "positive": [True]}, cv=2).fit(X, y)
    with pytest.raises(ValueError, match="one parameter"):
        CrossValidationDisplay.from_estimator(search)


@pytest.mark.parametrize("l1_ratio", [0.5, [0.1, 1.0, 0.5]])
@pytest.mark.parametrize("alphas", [{}, {"alphas": ALPHAS}])
def test_an_error_path_is_lowest_at_the_chosen_alpha(l1_ratio, alphas):
    model = ParallelCDElasticNetCV(l1_ratio=l1_ratio, cv=3, tol=1e-10, **alphas).fit(X, y)
    values, errors = CrossValidationDisplay.from_estimator(model).line_.get_data()
    assert values[errors.argmin()] == model.alpha_
    assert errors.min() == pytest.approx(model.mse_path_.mean(axis=-1).min())


def test_a_pipeline_that_ends_in_a_search_shows_its_errors():
    pipeline = make_pipeline(StandardScaler(), ParallelCDLassoCV(alphas=7)).fit(X, y)
    line, model = CrossValidationDisplay.from_estimator(pipeline).line_, pipeline[-1]
    assert_allclose(line.get_xydata()[::-1].T, [model.alphas_, model.mse_path_.mean(axis=1)])


@pytest.mark.parametrize(
    "search",
    [
        GridSearchCV(TVRegression(mask=MASK), {"alpha": ALPHAS}, cv=2),
        PathCV(TVRegression(mask=MASK), values=ALPHAS, cv=2),
    ],
)
def test_a_map_is_the_coefficient_image_inside_the_mask(search):
    display, model = WeightMapDisplay.from_estimator(search.fit(X, y)), search.best_estimator_
    assert_array_equal(drawn_image(display), np.where(MASK, model.coef_image_, np.nan))
    largest = np.abs(model.coef_).max()
    assert display.artist_.get_clim() == (-largest, largest)


def test_any_linear_model_can_be_laid_on_a_mask():
    model = LinearRegression().fit(X, np.column_stack([y, -y]))
    display = WeightMapDisplay.from_estimator(model, mask=MASK, index=1, vmax=5, colorbar=False)
    assert_array_equal(drawn_image(display)[MASK], model.coef_[1])
    assert (display.artist_.get_clim(), display.colorbar_) == ((-5, 5), None)
    for index in (None, 2, -1):
        with pytest.raises(ValueError, match="index"):
            WeightMapDisplay.from_estimator(model, index=index)
    with pytest.raises(ValueError, match="mask has 3 True cells"):
        WeightMapDisplay.from_estimator(model, mask=MASK[:1], index=0)


def test_a_chain_is_a_curve():
    model = TVRegression(0.05).fit(X, y)
    assert_array_equal(WeightMapDisplay.from_estimator(model).artist_.get_ydata(), model.coef_)


def test_a_volume_is_laid_out_in_slices():
    volume = np.arange(18.0).reshape(2, 3, 3)
    sheet = drawn_image(WeightMapDisplay(volume).plot())
    assert_array_equal(np.dstack([sheet[:2, :3], sheet[:2, 4:], sheet[3:, :3]]), volume)
    assert np.isfinite(sheet).sum() == volume.size


def test_matplotlibs_short_names_and_none_are_taken():
    paths = CoefficientPathDisplay([1, 2], np.ones((12, 2))).plot(lw=2, c="k")
    assert {(line.get_linewidth(), line.get_color()) for line in paths.lines_} == {(2, "k")}
    assert WeightMapDisplay(np.eye(3)).plot(vmax=None).artist_.get_clim() == (-1, 1)


def test_feature_names_stay_text():
    names = ["income_$10k_to_$20k", "_hidden", r"50%\^"]
    X = pd.DataFrame(np.eye(3), columns=names)
    display = CoefficientPathDisplay.from_estimator(ParallelCDLasso(), X, [9, -5, 1], values=3)
    display.figure_.canvas.draw()
    texts = [text.get_text() for text in display.ax_.get_legend().get_texts()]
    assert texts == [line.get_label() for line in display.lines_]
    assert set(names[:2]) <= set(texts)


LEVELS = pd.DataFrame({"cost": np.where(X[:, 0] > 0, "$a_b_c$", "low"), "size": X[:, 1]})
LEVEL_NAMES = ["cost_$a_b_c$", "cost_low", "size"]


def test_a_path_names_levels():
    display = CoefficientPathDisplay.from_estimator(ParallelCDLasso(), LEVELS, y, values=3)
    display.figure_.canvas.draw()
    assert list(display.feature_names) == LEVEL_NAMES


@pytest.mark.filterwarnings("ignore:The best")
def test_a_fitted_search_shows_its_path_and_its_choice():
    search = PathCV(ParallelCDLasso(), values=ALPHAS, cv=2).fit(LEVELS, y)
    display = CoefficientPathDisplay.from_search(search)
    assert_array_equal(display.coefs, search.path_[1])
    assert list(display.feature_names) == LEVEL_NAMES
    assert display.ax_.lines[-1].get_xdata()[0] == search.best_params_["alpha"]
    with pytest.raises(ValueError, match="holds no path"):
        CoefficientPathDisplay.from_search(search.best_estimator_)


def test_weights_in_a_line_are_named():
    display = WeightMapDisplay.from_estimator(ParallelCDLasso(0.1).fit(LEVELS, y))
    display.figure_.canvas.draw()
    assert [text.get_text() for text in display.ax_.get_xticklabels()] == LEVEL_NAMES


def test_names_come_through_a_pipeline():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    pipeline = make_pipeline(StandardScaler(), ParallelCDLasso(0.1)).fit(frame, y)
    assert list(WeightMapDisplay.from_estimator(pipeline).feature_names) == list("abcdef")


def test_an_offsets_column_is_no_part_of_a_path():
    model = ParallelCDGLM(offset_column=0)
    display = CoefficientPathDisplay.from_estimator(model, X[:, :3], y, values=ALPHAS)
    assert list(display.feature_names) == ["x1", "x2"]
    assert len(display.coefs) == 2


@pytest.mark.filterwarnings("ignore:The best")
def test_a_search_of_several_settings_is_drawn_at_its_choice():
    pipeline = Pipeline([("scale", StandardScaler()), ("net", ParallelCDGLM())])
    grid = {"net__l1_ratio": [0.5, 1.0]}
    search = PathCV(pipeline, values=ALPHAS, param_grid=grid, relax=[1, 0.5], cv=2)
    results = pd.DataFrame(search.fit(pd.DataFrame(X, columns=list("abcdef")), y).cv_results_)
    for name in "net__l1_ratio", "relax":
        results = results[results[f"param_{name}"] == search.best_params_[name]]
    expected = results.sort_values("param_net__alpha")[["param_net__alpha", "mean_test_score"]]
    line = CrossValidationDisplay.from_estimator(search).line_
    assert_allclose(line.get_xydata(), expected.to_numpy(float))
    assert list(CoefficientPathDisplay.from_search(search).feature_names) == list("abcdef")
