"""Every explicit setting acts, or is refused with a reason."""

import inspect
import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from tests.support.data import correlated_problem

SAMPLINGS = ["cyclic", "shuffle", "uniform", "importance", "independent", "array"]
COMMON_DEFAULTS = {
    "solver": "auto",
    "sampling": "auto",
    "batch_size": "auto",
    "step_rule": "auto",
    "relaxation": "auto",
    "monotone": False,
    "solver_options": None,
    "tol": 1e-4,
    "fit_intercept": True,
    "warm_start": False,
    "verbose": 0,
    "n_jobs": None,
    "random_state": 0,
}


def test_common_parameters_are_keywords_with_common_defaults(entry):
    parameters = inspect.signature(entry.cls).parameters
    defaults = {**COMMON_DEFAULTS, "fit_intercept": not entry.is_survival}
    assert {name: parameters[name].default for name in defaults} == defaults
    assert {parameters[name].kind for name in COMMON_DEFAULTS} == {inspect.Parameter.KEYWORD_ONLY}


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize(("relaxation", "monotone"), [(0.7, False), (1.5, True)])
def test_one_grid_fits_every_estimator(entry, sampling, relaxation, monotone):
    X, y = entry.problem(density=0.6)
    relaxation = min(relaxation, entry.most_relaxation)
    choice = np.linspace(1, 3, entry.n_coordinates(X)) if sampling == "array" else sampling
    model = entry.make(sampling=choice, relaxation=relaxation, monotone=monotone).fit(X, y)
    entry.assert_same_model(model, entry.make().fit(X, y))
    assert model.relaxation_ == relaxation
    if sampling == "array":
        np.testing.assert_allclose(model.sampling_, choice / choice.sum())
    else:
        assert model.sampling_ == sampling


def first_epoch(entry, **params):
    """The model after one epoch, before any solver has left the sweep for something else."""
    X, y = entry.problem(60, 150, source=correlated_problem)
    X[np.random.default_rng(0).random(X.shape) < np.linspace(0.3, 0.95, 150)] = 0
    # Dense columns are always centred for a survival model, which leaves no zeros to count.
    X = sparse.csc_matrix(X) if entry.is_survival else X
    # One damped epoch often leaves the SVR worse than zero, which is then returned as the best.
    n_epochs = 6 if (entry.name, params["solver"]) == ("DualCDSVR", "psca") else 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return entry.make(max_iter=n_epochs, **params).fit(X, y).coef_


def is_refused(entry, solver, settings):
    """Whether this solver has no way to obey these settings."""
    sampling, has_rule = settings.get("sampling"), "step_rule" in settings
    is_batch = settings.get("batch_size", 1) > 1 or sampling == "independent"
    relaxation, monotone = settings.get("relaxation", 1), settings.get("monotone", False)
    has_momentum_trouble = relaxation > 1 or monotone or sampling in ("cyclic", "shuffle")
    match solver:
        case "accelerated":
            return has_momentum_trouble or sampling == "importance"
        case "async" | "partitioned":
            return is_batch or monotone
        case "psca":
            return has_rule
        case "forward_backward" | "douglas_rachford":
            return has_momentum_trouble or is_batch or has_rule
    return relaxation > entry.most_relaxation


BATCHED = {"sampling": "uniform", "batch_size": 4, "fit_intercept": False}


@pytest.mark.parametrize(
    ("common", "name", "values"),
    [
        ({}, "sampling", SAMPLINGS[:-1]),
        ({"sampling": "uniform"}, "batch_size", [1, 3, 8]),
        (BATCHED, "step_rule", ["eso", "eso_global", "descent", "full"]),
        ({"sampling": "uniform", "batch_size": 1}, "step_rule", ["eso", "max"]),
        ({}, "relaxation", [0.5, 1, 1.5]),
        ({"sampling": "uniform"}, "random_state", [0, 1, np.random.RandomState(0)]),
    ],
    ids=["sampling", "batch_size", "batch_rules", "serial_rules", "relaxation", "random_state"],
)
def test_a_setting_changes_the_iterates_or_is_refused(entry, solver, common, name, values):
    iterates = []
    for value in values:
        settings = {**common, name: value}
        if is_refused(entry, solver, settings):
            with pytest.raises(ValueError, match=f"refuses .*({'|'.join(settings)}).*: \\w+"):
                first_epoch(entry, solver=solver, **settings)
        else:
            iterates.append(first_epoch(entry, solver=solver, **settings).tobytes())
    assert len(set(iterates)) == len(iterates)


def test_monotone_descends_or_is_refused(entry, solver):
    model = entry.make(solver=solver, monotone=True, tol=1e-3)
    if is_refused(entry, solver, {"monotone": True}):
        with pytest.raises(ValueError, match="refuses monotone=True: "):
            model.fit(*entry.problem())
    else:
        history = model.fit(*entry.problem()).history_
        assert model.converged_
        # A dual method descends the dual objective, so its primal one may rise.
        assert entry.is_dual or (np.diff(history["objective"]) <= 1e-12).all()


@pytest.mark.parametrize(
    "params",
    [
        {"step_rule": "eso", "sampling": "cyclic", "batch_size": 2},
        {"step_rule": "eso_global", "sampling": "shuffle", "batch_size": 2},
        {"step_rule": "max", "sampling": "uniform", "batch_size": 2},
        {"step_rule": "max", "sampling": "independent", "batch_size": 1},
    ],
)
def test_an_unsafe_step_rule_is_refused(entry, solver, params):
    with pytest.raises(ValueError, match=r"step_rule|sampling|batch_size"):
        entry.make(solver=solver, **params).fit(*entry.problem())


def test_batch_size_is_clipped_to_the_coordinates(entry):
    X, y = entry.problem()
    model = entry.make(batch_size=10**30).fit(X, y)
    assert model.batch_size_ == entry.n_coordinates(X)
    entry.assert_same_model(model, entry.make().fit(X, y))


def test_a_huge_cap_is_no_cap(entry, solver):
    assert entry.make(solver=solver, max_iter=10**30).fit(*entry.problem()).converged_


def test_numpy_scalars_are_as_good_as_pythons(entry):
    X, y = entry.problem()
    scalars = {
        "max_iter": np.int32(100_000),
        "relaxation": np.float32(0.75),
        "tol": np.float32(2**-20),
        "monotone": np.True_,
        "verbose": np.False_,
        "n_jobs": np.int8(-1),
        "random_state": np.uint32(7),
    }
    model = entry.make(**scalars).fit(X, y)
    expected = entry.make(**{name: value.item() for name, value in scalars.items()}).fit(X, y)
    np.testing.assert_array_equal(model.coef_, expected.coef_)


def test_the_papers_method_defaults_to_one_coordinate_and_no_relaxation(entry):
    model = entry.make(solver=entry.solvers[1], tol=0.1).fit(*entry.problem())
    assert (model.batch_size_, model.relaxation_) == (1, 1)


@pytest.mark.parametrize("verbose", [0, 1])
def test_a_bar_is_drawn_only_when_asked_for(entry, solver, verbose, capsys):
    entry.make(solver=solver, tol=1e-3, verbose=verbose).fit(*entry.problem())
    printed = capsys.readouterr()
    assert "objective" in printed.err if verbose else printed == ("", "")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_seed_repeats_byte_for_byte(entry, solver):
    X, y = entry.problem(source=correlated_problem)
    params = {"solver": solver, "tol": 1e-2, "max_iter": 200, "sampling": "uniform"}
    first, second = (entry.make(random_state=5, **params).fit(X, y) for _ in range(2))
    assert first.coef_.tobytes() == second.coef_.tobytes()
    assert (first.n_iter_, first.objective_) == (second.n_iter_, second.objective_)
