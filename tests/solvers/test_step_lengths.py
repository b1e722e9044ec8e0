"""Steps on a loss's quadratic model are shortened only when the loss needs that."""

from tests.support.draws import Fit, Problem
from tests.test_properties import check


def test_rounding_does_not_refuse_the_last_small_steps():
    own = {"l1_ratio": 0.0, "positive": False, "isotropic": True, "structure": "graph",
           "class_weight": None}  # fmt: skip
    problem = Problem(
        "TVClassifier", 19, 4, 147, pattern="repeats", dtype="float32", x_scale=1e-3, y_scale=1e12,
        noise=5.0, x_outlier=1e3, weighting="with zeros", strength=1.0, own=own,
    )  # fmt: skip
    check(problem, Fit({"tol": 1e-8}, has_room=False))
