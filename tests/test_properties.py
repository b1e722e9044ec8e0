"""On any problem, a fit refuses clearly, or tells the truth about how good its model is.

A draw is one problem, fitted in several ways. CDLEARN_DRAWS sets how many there are in all, and
pytest's --hypothesis-show-statistics tells how the fits ended.
"""

import math
import os
import traceback
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, event, given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from tests.support.draws import OWN_PARAMETERS, Fit, Problem, fits, problems
from tests.support.oracle import Oracle
from tests.support.storages import STORAGES

DRAWS = int(os.environ.get("CDLEARN_DRAWS", 600))
FITS_A_DRAW = 3
# A run that has stalled may count as converged this far above the estimated rounding.
FLOOR_UNCERTAINTY = 1000


def fitted(problem, fit):
    """The model, or None if it refused. Any warning but that of non-convergence is an error."""
    X, y, weights = problem.data
    X = STORAGES[fit.storage](X)
    model = problem.entry.cls(**problem.parameters, **fit.settings, warm_start=fit.is_warm)
    cramped = patch("cdlearn._data.design.Source.gram_capacity", 0)
    with warnings.catch_warnings(record=True) as caught, nullcontext() if fit.has_room else cramped:
        warnings.simplefilter("error")
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            if fit.is_warm:
                model.set_params(max_iter=2).fit(X, y[::-1]).set_params(**fit.settings)
                caught.clear()
            model.fit(X, y, sample_weight=weights)
        except ValueError as error:
            # A refusal is cdlearn's own, not an accident inside NumPy.
            origin = traceback.extract_tb(error.__traceback__)[-1]
            if not (f"cdlearn{os.sep}_" in origin.filename and origin.line.startswith("raise")):
                raise
            return None
    assert bool(caught) != model.converged_, "it warns exactly when it has not converged"
    return model


def check_gap(oracle, model, value, slack):
    gap = model.dual_gap_
    assert gap >= 0, "the gap is not negative"
    assert value - oracle.upper_bound <= gap + slack, "the gap bounds the error"
    if model.converged_:
        floor = FLOOR_UNCERTAINTY * slack * (model.stop_reason_ == "rounding")
        assert gap <= model.tol * model.objective_ + floor, "convergence means a small gap"


def check_stationarity(oracle, model, w, b):
    if model.converged_:
        allowed = 2 * model.tol * oracle.unit + FLOOR_UNCERTAINTY * oracle.blur(w, b)
        assert oracle.violations(w, b).max() <= allowed, "convergence means stationarity"


def check(problem, ways):
    oracle = None
    for fit in ways:
        model = fitted(problem, fit)
        event("a fit refused" if model is None else f"a fit stopped by {model.stop_reason_}")
        if model is None:
            continue
        oracle = oracle or Oracle(problem)
        w, b = model.coef_.ravel(), np.ravel(model.intercept_)[0]
        assert np.isfinite([*w, b]).all(), "the model is finite"
        assert not (problem.own.get("positive") and w.min() < 0), "positive=True holds"
        value, slack = oracle.objective(w, b), oracle.slack(w, b)
        assert abs(model.objective_ - value) <= slack, "objective_ is that of the model"
        if math.isnan(model.dual_gap_):
            check_stationarity(oracle, model, w, b)
        else:
            check_gap(oracle, model, value, slack + oracle.gap_floor(w, b))
            if oracle.upper_bound > value + slack + 1e-6 * oracle.empty_objective:
                event("Clarabel was too rough to judge a fit")
        if problem.name == "KaczmarzRegressor" and model.converged_:
            size = np.linalg.norm(w) + oracle.unit / (oracle.spreads.max() or np.inf)
            allowed = max(1e-6, model.tol) * size
            assert oracle.outside_row_space(w) <= allowed, "w has the smallest norm"


@pytest.mark.parametrize("name", OWN_PARAMETERS)
def test_a_fit_refuses_or_tells_the_truth(name):
    @settings(
        max_examples=math.ceil(DRAWS / len(OWN_PARAMETERS)),
        phases=[Phase.generate, Phase.shrink],
        suppress_health_check=list(HealthCheck),
    )
    @given(problem=problems(name), ways=st.tuples(*[fits(name)] * FITS_A_DRAW))
    def run(problem, ways):
        check(problem, ways)

    run()


@pytest.mark.parametrize(
    "name", [name for name in OWN_PARAMETERS if name[:3] not in ("Non", "Kac")]
)
def test_the_oracle_is_sharp_enough_to_catch_a_gap_that_is_too_small(name):
    problem = Problem(name, 20, 8, pattern="correlated", x_scale=1e3, weighting="uneven")
    oracle = Oracle(problem)
    exact = fitted(problem, Fit({"tol": 1e-9}))
    assert oracle.upper_bound == pytest.approx(exact.objective_, rel=1e-6)
    with pytest.raises(AssertionError, match="the gap bounds the error"):
        check_gap(oracle, exact, 1.001 * exact.objective_, slack=0)


def test_an_exact_fit_is_not_optimal_while_a_penalty_pulls_at_it():
    problem = Problem("ParallelCDLasso", 2, 5, seed=1, own={"penalty_weights": "with zeros"})
    # The unpenalised features alone can fit two rows.
    assert fitted(problem, Fit({"solver": "plain"}, has_room=False)).objective_ < 1e-20
