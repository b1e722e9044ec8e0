"""On any problem, a fit refuses clearly, or tells the truth about how good its model is.

A draw is one problem, fitted in three ways. doc/development.md tells how to run more of them.
A failing draw is printed as a call of `check`, to paste into a test here.
"""

import math
import os
import signal
import traceback
import warnings
from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from tests.support.composite import WITHOUT_A_GAP
from tests.support.draws import (
    DEGREES,
    OWN_PARAMETERS,
    PENALTIES,
    Fit,
    Problem,
    draw,
    draw_with_kernel,
    draw_with_maps,
    draw_with_starts,
)
from tests.support.oracle import ROUNDING, Oracle
from tests.support.oracle_kernels import KernelOracle
from tests.support.oracle_survival import SurvivalOracle
from tests.support.storages import STORAGES

DRAWS = int(os.environ.get("CDLEARN_DRAWS", 550))
SEED = int(os.environ.get("CDLEARN_SEED", 0))
SHARD, N_SHARDS = map(int, os.environ.get("CDLEARN_SHARD", "0/1").split("/"))
# After these seconds of CPU a fit is reported as slow, and judged as it is after SLOW_EPOCHS.
# Zero is no limit.
PATIENCE = float(os.environ.get("CDLEARN_PATIENCE", hasattr(signal, "setitimer")))
SLOW_EPOCHS = 300
# A run that has stalled may count as converged with a gap this far above the estimated rounding.
FLOOR_UNCERTAINTY = 1000
WITH_MAPS = ("ParallelCDGLM", "ParallelCDLogisticRegression", "CompositeCDRegressor")
WITH_KERNELS = ("DualCDRidge", "DualCDSVM", "DualCDSVR")


@contextmanager
def patience():
    def give_up(*_):
        raise TimeoutError

    previous = signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def fitted(problem, fit, is_patient=True):
    """The model, or None if it refused; and the coefficients and intercept of its warm start."""
    X, y, weights = problem.data
    X, start = STORAGES[fit.storage](X), None
    model = problem.entry.cls(**problem.parameters, **fit.settings, warm_start=fit.is_warm)
    if not fit.has_room:
        model.solver_options = {**(model.solver_options or {}), "cache_size": 0}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            if fit.is_warm:
                cap = model.max_iter
                model.set_params(max_iter=2).fit(X, y[::-1]).set_params(max_iter=cap)
                start = coefficients(model)
                caught.clear()
            with nullcontext() if is_patient or not PATIENCE else patience():
                model.fit(X, y, sample_weight=weights)
        except ValueError as error:
            # A refusal is cdlearn's own, not an accident inside NumPy.
            origin = traceback.extract_tb(error.__traceback__)[-1]
            if not (f"cdlearn{os.sep}_" in origin.filename and origin.line.startswith("raise")):
                raise
            is_sound = problem.has_weight and "scale" not in str(error)
            is_sound &= not problem.power or np.any(y if weights is None else y * weights)
            is_sound &= "y is one in every row" not in str(error) or np.average(y, 0, weights) < 1
            # Kernel ridge with an alpha that rounding swamps must factor the whole matrix.
            is_sound &= fit.has_room or "takes a factorisation" not in str(error)
            assert fit.is_capped or not is_sound, f"it takes sound data: {error}"
            return None, None
    assert bool(caught) != model.converged_, "it warns exactly when it has not converged"
    return model, start


def oracle_of(problem):
    kind = SurvivalOracle if problem.entry.is_survival else Oracle
    kind = KernelOracle if problem.kernel else kind
    return kind(problem.entry.cls(**problem.parameters), *problem.data)


def coefficients(model):
    """Those of a kernel model are on the columns of K."""
    coef = model.coef_ if hasattr(model, "coef_") else model.dual_coef_
    return coef.ravel(), np.ravel(model.intercept_)[0]


def check_predictions(problem, oracle, model):
    (u, b), X = coefficients(model), problem.data[0][oracle.rows]
    scores = getattr(model, "decision_function", model.predict)(X)
    errors = np.abs(scores - (oracle.X @ u + b))
    assert (errors <= oracle.blur(u, b)).all(), "it predicts K @ dual_coef_ + intercept_"


def check_gap(oracle, model, value, best):
    w, b = coefficients(model)
    # The terms that form a gap are at least as large as the objective at zero.
    gap, slack = (
        model.dual_gap_,
        oracle.slack(w, b) + ROUNDING * oracle.objective(0 * w, oracle.level),
    )
    assert gap >= 0, "the gap is not negative"
    # Rounding in the dual may cost a gap its last digits, but never its first.
    assert value - best <= gap + slack + min(oracle.gap_floor(w, b), gap / 100), (
        "the gap bounds the error"
    )
    if model.converged_:
        gain = max(oracle.baseline - value, 0)
        allowed = model.tol * min(value - oracle.saturated, gain) + slack
        margin = FLOOR_UNCERTAINTY * (model.stop_reason_ == "rounding")
        assert value - best <= allowed + margin * slack, "convergence means a small error"
        floor = slack + oracle.gap_floor(w, b)
        assert gap <= allowed + margin * floor, "convergence means a small gap"


def check_convergence_without_gap(problem, oracle, model, value, best):
    w, b = coefficients(model)
    if problem.name == "CompositeCDRegressor":
        # Stationarity bounds no error, so only a gross one counts.
        scale = oracle.objective(0 * w, oracle.level) + best
        allowed = max(100 * model.tol, 1e-6) * scale + FLOOR_UNCERTAINTY * oracle.slack(w, b)
        assert value - best <= allowed, "convergence means no gross error"
        return
    unit = max(oracle.unit, oracle.distance(w, b)) if problem.power else oracle.unit
    allowed = 2 * model.tol * unit + FLOOR_UNCERTAINTY * oracle.blur(w, b).max()
    assert oracle.violations(w, b).max() <= allowed, "convergence means stationarity"
    if problem.name == "KaczmarzRegressor":
        size = np.linalg.norm(w) + oracle.unit / (oracle.spreads.max() or np.inf)
        assert oracle.outside_row_space(w) <= max(1e-6, model.tol) * size, "w has the smallest norm"


def check(problem, fit, oracle=None, best=np.inf):
    """Judge a fit, given any objective known to be attained. Returns its outcomes and objective."""
    try:
        model, start = fitted(problem, fit, is_patient=False)
    except TimeoutError:
        capped = replace(fit, settings={"max_iter": SLOW_EPOCHS, **fit.settings})
        outcomes, value = judge(problem, *fitted(problem, capped), oracle, best)
        return [f"slow, then {outcomes[0]}", *outcomes[1:]], value
    return judge(problem, model, start, oracle, best)


def judge(problem, model, start, oracle, best):
    if model is None:
        return ["refused"], np.inf
    oracle, (w, b) = oracle or oracle_of(problem), coefficients(model)
    assert np.isfinite([*w, b]).all(), "the model is finite"
    assert oracle.allows(w), "the constraints hold"
    value, slack = oracle.objective(w, b), oracle.slack(w, b)
    assert abs(model.objective_ - value) <= slack, "objective_ is that of the model"
    if problem.kernel:
        check_predictions(problem, oracle, model)
    outcomes = [f"{'converged' if model.converged_ else 'warned'} ({model.stop_reason_})"]
    best = min(best, oracle.upper_bound) if oracle.is_convex else best
    if not math.isnan(model.dual_gap_):
        check_gap(oracle, model, value, best)
        # These are the fits in which a small error could have gone unseen.
        unseen = max(oracle.upper_bound - value, slack)
        is_exact_fit = value < 1e-8 * oracle.objective(0 * w, oracle.level)
        if model.converged_ and unseen > 1e-4 * value and not is_exact_fit:
            outcomes.append("of those converged, judged to less than 4 digits")
    elif model.converged_:
        check_convergence_without_gap(problem, oracle, model, value, best)
    # A dual model's warm start is not its coefficients.
    if not (model.converged_ or (start and problem.entry.is_dual)):
        first = max(oracle.baseline, oracle.objective(*start) if start else 0)
        assert value <= first + slack, "a fit cut short is no worse than its start"
    return outcomes, value


KINDS = [
    *(pytest.param(name, draw, id=name) for name in OWN_PARAMETERS),
    *(pytest.param(name, draw_with_maps, id=f"{name} with maps") for name in WITH_MAPS),
    *(pytest.param(name, draw_with_kernel, id=f"{name} with a kernel") for name in WITH_KERNELS),
    pytest.param("ParallelCDCox", draw_with_starts, id="ParallelCDCox with starts"),
]


@pytest.mark.parametrize(("name", "draw"), KINDS)
def test_a_fit_refuses_or_tells_the_truth(name, draw, record_property, request):
    counts, failures = Counter(), []
    for number in range(SHARD, math.ceil(DRAWS / len(OWN_PARAMETERS)), N_SHARDS):
        problem, fits = draw(name, number, SEED)
        oracle, best = None, np.inf
        for fit in fits:
            call = f"check({problem}, {fit})"
            try:
                oracle = oracle or (oracle_of(problem) if problem.has_weight else None)
                outcomes, value = check(problem, fit, oracle, best)
                best = min(best, value)
            except Exception as error:
                outcomes = ["FAILED"]
                failures.append(f"{call}  # {type(error).__name__}: {str(error).splitlines()[:1]}")
                print(failures[-1], flush=True)
            fell_short = outcomes[0].startswith(("warned", "refused")) and not fit.is_capped
            if fell_short or outcomes[0].startswith("slow"):
                print(f"{call}  # {outcomes[0]}", flush=True)
            counts.update(f"{'capped' if fit.is_capped else 'uncapped'}: {o}" for o in outcomes)
    record_property("outcomes", (request.node.callspec.id, dict(counts)))
    if failures:
        pytest.fail("\n".join(failures), pytrace=False)
    assert counts["uncapped: converged (tol)"] >= counts.total() // 20, "it does more than refuse"


CONVEX = [
    *((name, {}) for name in OWN_PARAMETERS if name[:3] not in ("Non", "Kac", "Com")),
    *(("ParallelCDGLM", {"family": name}) for name in ("poisson", "gamma", "tweedie")),
    ("ParallelCDGLM", {"family": "huber", "delta": 1.0}),
    ("ParallelCDGLM", {"family": "negative_binomial"}),
    *(("ParallelCDGLM", {"family": "binomial", "link": link}) for link in ("probit", "cloglog")),
    *(("CompositeCDRegressor", {"loss": loss}) for loss in DEGREES),
    *(("CompositeCDRegressor", {"penalty": p}) for p in PENALTIES if p not in WITHOUT_A_GAP),
]


@pytest.mark.parametrize(("n", "p"), [(20, 8), (10, 60)])
@pytest.mark.parametrize(("name", "own"), CONVEX, ids=str)
def test_the_oracle_is_sharp_enough_to_catch_a_gap_that_is_too_small(name, own, n, p):
    problem = Problem(name, n, p, x_scale=1e3, decades=2, weighting="uneven", own=own)
    oracle, (exact, _) = oracle_of(problem), fitted(problem, Fit({"tol": 1e-8}))
    margin = 1e-6 * oracle.objective(np.zeros(p), oracle.level)
    assert abs(oracle.upper_bound - exact.objective_) < margin
    with pytest.raises(AssertionError, match="the gap bounds the error"):
        check_gap(oracle, exact, exact.objective_ + 3 * margin, oracle.upper_bound)


KERNEL_LOSSES = [
    ("DualCDRidge", {}, "Cholesky"),
    *(("DualCDSVM", {"loss": loss}, "LIBSVM") for loss in OWN_PARAMETERS["DualCDSVM"]["loss"]),
    *(
        ("DualCDSVR", {"loss": loss, "epsilon": 0.1}, "LIBSVM")
        for loss in OWN_PARAMETERS["DualCDSVR"]["loss"]
    ),
]


@pytest.mark.parametrize("kernel", ["rbf", "poly", "laplacian", "precomputed", "callable"])
@pytest.mark.parametrize(("name", "own", "peer"), KERNEL_LOSSES, ids=str)
def test_a_kernel_model_reaches_the_optimum_of_each_other_solver(name, own, peer, kernel):
    own = own | {"kernel": kernel, "gamma": "scale", "degree": 2, "coef0": 1.0}
    problem = Problem(name, 30, 4, pattern="twins", weighting="uneven", strength=1.0, own=own)
    oracle, (exact, _) = oracle_of(problem), fitted(problem, Fit({"tol": 1e-9}))
    assert exact.objective_ == pytest.approx(oracle.references["Clarabel"], rel=1e-8)
    # LIBSVM keeps its kernel values in float32.
    assert exact.objective_ == pytest.approx(oracle.references[peer], rel=1e-5)
    with pytest.raises(AssertionError, match="the gap bounds the error"):
        check_gap(oracle, exact, exact.objective_ * (1 + 1e-7), oracle.upper_bound)


def test_the_oracle_sees_a_solution_that_is_not_the_smallest():
    oracle = oracle_of(Problem("KaczmarzRegressor", 5, 30, weighting="uneven"))
    assert oracle.outside_row_space(np.ones(30)) > 1
    assert oracle.outside_row_space(oracle.centred[0]) < 1e-12


def test_an_exact_fit_is_not_optimal_while_a_penalty_pulls_at_it():
    problem = Problem("ParallelCDLasso", 2, 5, seed=1, own={"penalty_weights": "with zeros"})
    # The unpenalised features alone can fit two rows.
    assert fitted(problem, Fit({"solver": "plain"}, has_room=False))[0].objective_ < 1e-20


SOME_FREE = {"penalty_weights": "with zeros"}
BOXED = {"l1_ratio": 1.0, "class_weight": {1: 5.0}, "bounds": (-0.1, 0.3)}
MISLEADING = {
    "a Gram matrix that is concave by rounding": (
        Problem("ParallelCDLasso", 12, 373, 483, pattern="suppressor", noise=5.0,
                weighting="extreme", strength=0.01, own=SOME_FREE),
        Fit({"tol": 0.01}, storage="csr"),
    ),
    "a step along a flat loss": (
        Problem("ParallelCDLogisticRegression", 12, 349, 472, pattern="repeats", offset=3.0,
                weighting="with zeros", own=SOME_FREE | BOXED),
        Fit({"solver": "accelerated", "max_iter": 8}, storage="coo"),
    ),
    "a gradient whose noise exceeds the penalty": (
        Problem("ParallelCDMultiTaskLasso", 8, 183, 947, pattern="suppressor", x_scale=1e12,
                offset=1e4, noise=0.0, strength=1e-6, fit_intercept=False, own={"l1_ratio": 0.5}),
        Fit({}, storage="fortran"),
    ),
    "a gap below a high floor, and above what tol allows": (
        Problem("ParallelCDMultiTaskLasso", 8, 232, 167, pattern="constant column", density=0.5,
                y_scale=0.001, y_outlier=1e3, x_outlier=1e6, fit_intercept=False,
                own={"l1_ratio": 1.0}),
        Fit({"tol": 1e-8}, storage="strided"),
    ),
    "a dual bound that is all rounding": (
        Problem("TVRegression", 6, 3, 17, density=0.5, x_outlier=1e6, weighting="with zeros",
                strength=0.001, own={"l1_ratio": 0.0, "structure": "mask"}),
        Fit({"solver": "primal_dual", "max_iter": 30}, storage="fortran", has_room=False),
    ),
    "a long step that does not descend": (
        Problem("ParallelCDGLM", 12, 378, 604, density=0.5, dtype="float32", y_scale=1e3, decades=6,
                noise=5.0, x_outlier=1e3, weighting="uneven", strength=0.3,
                own={"family": "huber", "delta": 1.0}),
        Fit({"solver": "psca", "max_iter": 30, "relaxation": 1.9, "sampling": "shuffle",
             "solver_options": {"damping": 0.3}}, storage="csc", is_warm=True),
    ),
    "a row of no account with a huge curvature": (
        Problem("ParallelCDGLM", 13, 817, 702, pattern="integers", y_scale=0.001, decades=16,
                weighting="extreme", strength=30.0, fit_intercept=False,
                own={"family": "poisson", "l1_ratio": 0.01}),
        Fit({"tol": 0.01}, storage="fortran"),
    ),
    "deviations of sparse columns beside a heavy row": (
        Problem("ParallelCDMultiTaskLasso", 10, 12, 284, pattern="constant column", density=0.5,
                dtype="float32", x_scale=0.001, y_scale=1e12, noise=5.0, weighting="one heavy",
                strength=1.0, fit_intercept=False, own={"l1_ratio": 0.5, "standardize": True}),
        Fit({}, storage="csc"),
    ),
    "unpenalised columns that differ only by rounding": (
        Problem("ParallelCDCox", 16, 7, 310, pattern="repeats", dtype="float32", x_scale=1e-12,
                decades=6, strength=30.0, own=SOME_FREE | {"ties": "efron", "l1_ratio": 0.99}),
        Fit({"solver": "plain", "max_iter": 2}, storage="strided"),
    ),
    "noise that hides a part of a group": (
        Problem("ParallelCDGroupLasso", 14, 371, 627, density=0.5, decades=16, offset=1e4,
                noise=5.0, x_outlier=1e6, strength=0.001, fit_intercept=False,
                own={"l1_ratio": 0.5, "structure": "groups"}),
        Fit({}, storage="strided"),
    ),
    "noise that hides the pull of a faint ridge term": (
        Problem("ParallelCDGLM", 14, 100, 647, pattern="integers", x_scale=1e12, decades=2,
                x_outlier=1e6, weighting="extreme", strength=0.3, fit_intercept=False,
                own={"family": "huber", "power": 1.01, "delta": 0.05, "l1_ratio": 0.0,
                     "penalty_weights": "uneven"}),
        Fit({}, storage="fortran", has_room=False),
    ),
    "a smooth penalty, whose gap is tight": (
        Problem("ParallelCDMultiTaskLasso", 15, 975, 882, strength=0.01, fit_intercept=False,
                own={"l1_ratio": 0.0, "penalty_weights": "uneven"}),
        Fit({"tol": 1e-8}, storage="fortran"),
    ),
    "unpenalised columns that one huge count makes collinear": (
        Problem("ParallelCDGLM", 15, 71, 333, pattern="correlated", dtype="float32", y_scale=1e3,
                offset=1e4, y_outlier=1e9, strength=30.0, fit_intercept=False,
                own=SOME_FREE | {"family": "tweedie", "power": 1.01, "l1_ratio": 0.0}),
        Fit({"tol": 0.01}, storage="csc"),
    ),
    "unpenalised columns that one huge row makes collinear": (
        Problem("ParallelCDElasticNet", 10, 64, 735, noise=5.0, x_outlier=1e6, strength=30.0,
                own=SOME_FREE | {"l1_ratio": 0.0}),
        Fit({"tol": 0.01}, storage="csr_int64_indices"),
    ),
    "a heavy row that centring leaves empty in a kernel's space": (
        Problem("DualCDRidge", 210, 10, 686, pattern="repeats", noise=5.0, weighting="one heavy",
                strength=1e-6, own={"kernel": "laplacian", "gamma": 1e10}),
        Fit({"max_iter": 30, "sampling": "cyclic"}),
    ),
    "a huge row, beside which kernel ridge's alpha looks like rounding": (
        Problem("DualCDRidge", 4, 2, 780, pattern="twins", noise=0.0, x_outlier=1e6,
                own={"kernel": "callable"}),
        Fit({"tol": 1e-8}),
    ),
    "a kernel so small that its products are lost in the residuals": (
        Problem("DualCDRidge", 44, 10, 423, pattern="constant column", density=0.5, dtype="float32",
                x_scale=1e3, y_scale=1e12, noise=0.0, strength=1.0, fit_intercept=False,
                own={"kernel": "poly", "gamma": 1e-10, "degree": 3, "coef0": 0.0}),
        Fit({}, has_room=False),
    ),
    "a huge row, whose rounding is not that of the kernel's other rows": (
        Problem("DualCDSVM", 69, 1, 824, pattern="twins", noise=5.0, x_outlier=1e6, strength=1.0,
                own={"kernel": "callable"}),
        Fit({"tol": 1e-9, "max_iter": 8}),
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", MISLEADING)
def test_rounding_misleads_neither_the_steps_nor_the_gap(case):
    problem, fit = MISLEADING[case]
    outcomes, _ = judge(problem, *fitted(problem, fit), None, np.inf)
    assert outcomes[0].startswith(("converged", "warned"))


MAPPED = {
    "a huge row, whose tail hides a distant minimum": Problem(
        "ParallelCDLogisticRegression", 7, 7, 406, pattern="suppressor", noise=0.0, x_outlier=1e6,
        own={"penalty_matrix": "graph", "constraints": "monotone"}),
    "Huber's loss with few rows inside its threshold": Problem(
        "ParallelCDGLM", 20, 2, 604, pattern="constant column", density=0.15, x_scale=1e12,
        y_scale=1e3, noise=5.0, strength=1e-6,
        own={"family": "huber", "delta": 0.05, "l1_ratio": 0.5, "penalty_matrix": "differences"}),
    "a penalty that is minute beside a heavy row": Problem(
        "ParallelCDGLM", 8, 55, 906, density=0.5, weighting="one heavy", fit_intercept=False,
        own={"family": "poisson", "penalty_matrix": "graph"}),
}  # fmt: skip


@pytest.mark.parametrize("case", MAPPED)
def test_a_hard_problem_with_maps_converges(case):
    problem = MAPPED[case]
    assert judge(problem, *fitted(problem, Fit({})), None, np.inf)[0][0].startswith("converged")


def test_a_published_method_passes_the_estimated_floor_while_its_gap_falls_fast():
    own = {"family": "gamma", "l1_ratio": 0.01, "penalty_weights": "with zeros"}
    problem = Problem(
        "ParallelCDGLM", 4, 112, seed=504, pattern="repeats", density=0.15, x_scale=1e-3,
        y_scale=1e12, decades=6, x_outlier=1e6, weighting="one heavy", strength=1e-3, own=own,
    )  # fmt: skip
    method = {"solver": "accelerated", "solver_options": {"restart": None}}
    fit = Fit({**method, "tol": 1e-9, "max_iter": 30}, "csr_int64_indices", is_warm=True)
    _, best = judge(problem, *fitted(problem, Fit({})), None, np.inf)
    outcomes, _ = judge(problem, *fitted(problem, fit), None, best)
    assert outcomes[0].startswith("converged")


def test_a_slow_fit_is_reported_and_judged(monkeypatch):
    monkeypatch.setattr(f"{__name__}.patience", Mock(side_effect=TimeoutError))
    monkeypatch.setattr(f"{__name__}.PATIENCE", 1)
    problem = Problem("ParallelCDLasso", 20, 8)
    assert check(problem, Fit({}))[0] == ["slow, then converged (tol)"]
    with pytest.raises(AssertionError, match="the gap bounds the error"):
        check(problem, Fit({}), best=0.0)


# Sweeps and conjugate gradients crawl on these supports, which far outnumber the rows.
WIDE_COUNTS = Problem(
    "ParallelCDGLM", 7, 316, seed=268, pattern="suppressor", y_scale=1e12, weighting="with zeros",
    strength=0.01, fit_intercept=False,
    own={"family": "poisson", "l1_ratio": 0.01, "penalty_weights": None},
)  # fmt: skip
WIDE_DRAWS = [("ParallelCDLasso", 130), ("ParallelCDMultiTaskLasso", 675),
              ("ParallelCDCox", 563), ("ParallelCDCox", 603), ("ParallelCDCox", 704)]  # fmt: skip


@pytest.mark.parametrize(
    ("problem", "fits"), [(WIDE_COUNTS, [Fit({}, "csc")]), *(draw(*each) for each in WIDE_DRAWS)]
)
def test_a_wide_support_is_thinned_in_few_epochs(problem, fits):
    fit = fits[0]
    capped = replace(fit, settings={**fit.settings, "max_iter": 2000})
    assert judge(problem, *fitted(problem, capped), None, np.inf)[0][0].startswith("converged")
