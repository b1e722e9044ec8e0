"""What counts as progress, on made-up certificates."""

import math

import pytest

from cdlearn._solvers.certificate import Certificate
from cdlearn._solvers.monitor import Monitor
from cdlearn._solvers.settings import Choices, Settings


def ending(certificate_at):
    monitor = Monitor(Settings(None, None, None, None, False, 1e-4, 5000, 0, {}), patience=20)
    while not monitor.stops_at(certificate_at(monitor.n_epochs)):
        monitor.spend(1, "sweeps")
    solution = monitor.solution(None, Choices("cyclic", 1, 1.0))
    return solution.stop_reason, solution.n_epochs


@pytest.mark.parametrize(
    "certificate_at",
    [
        lambda k: Certificate(1.0, 0.1 - 1e-9 * k, 0.0),
        lambda k: Certificate(1.0 - 1e-9 * k, 0.1, 0.0),
        lambda k: Certificate(1.0 - 1e-12 * k, math.nan, 0.0, 0.1 - 1e-9 * k),
    ],
    ids=["gap", "objective", "stationarity"],
)
def test_creeping_is_a_stall(certificate_at):
    assert ending(certificate_at) == ("stalled", 21)


def test_small_steps_that_add_up_are_progress():
    assert ending(lambda k: Certificate(1.0, 0.1 * 0.998**k, 0.0))[0] == "tol"


def test_a_falling_objective_is_progress_under_a_gap_that_says_nothing():
    assert ending(lambda k: Certificate(1 - 2e-5 * k, 1 - 2e-5 * k, 0.0))[0] == "max_iter"
