"""Time `fit` and `predict` at the defaults, with scikit-learn's import and with cdlearn's."""

import compileall
import math
import subprocess
import sys
import warnings
from argparse import ArgumentParser
from functools import partial
from importlib import import_module
from statistics import geometric_mean, median
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.as_typed.draws import Draw, draw
from benchmarks.as_typed.models import MODELS
from benchmarks.as_typed.objectives import strength
from benchmarks.as_typed.outcomes import Outcome, save
from benchmarks.cli import positive_int
from benchmarks.report import figure
from benchmarks.tables import markdown_table, publish, verdict
from benchmarks.timing import interleave, take_turn

LIBRARIES = ("cdlearn", "sklearn")
TARGET_MEAN, TARGET_WORST, NOTICEABLE_SECONDS = 3.0, 0.9, 0.01
ROUNDING = {False: 1e-9, True: 1e-6}  # of an objective, by whether the model is in float32
IMPORT = (
    "import time; t = time.perf_counter(); from {} import Lasso; print(time.perf_counter() - t)"
)


def find(library: str, name: str) -> Any:
    """Return a library's class."""
    return getattr(import_module(f"{library}.{MODELS[name].module}"), name)


def job(estimator: Any, X: Any, y: Any) -> Any:
    """Fit and predict. A covariance has no prediction."""
    model = estimator().fit(X, y)
    if y is not None:
        model.predict(X)
    return model


def excess_of(name: str, ours: Any, theirs: Any, problem: Draw) -> float:
    """Return by how much our objective is higher, relatively. Searches meet at our choice."""
    _, X, y = problem
    if not math.isclose(alpha := strength(ours), strength(theirs), rel_tol=1e-12):
        theirs = find("sklearn", name.removesuffix("CV"))()
        theirs.set_params(**{"alpha": alpha} if hasattr(theirs, "alpha") else {"C": 1 / alpha})
        theirs.fit(X, y)
    X = X if sparse.issparse(X) else np.asarray(X, float)
    mine, reference = (MODELS[name].objective(model, X, y) for model in (ours, theirs))
    return float((mine - reference) / abs(reference))


def race(name: str, problem: Draw, rounds: int) -> Outcome | None:
    """Time both libraries in turn. There is no outcome if scikit-learn cannot fit the problem."""
    calls = [partial(job, find(library, name), problem.X, problem.y) for library in LIBRARIES]
    ours = take_turn(calls[0])
    try:
        theirs = take_turn(calls[1])
        excess = excess_of(name, ours.result, theirs.result, problem)
    except FloatingPointError:  # its graphical lasso gives up on ill-conditioned data
        return None
    later = interleave(dict(enumerate(calls)), rounds - 1)
    with threadpool_limits(1):
        serial = take_turn(calls[1]).seconds
    is_worse = not excess <= ROUNDING["float32" in problem.title]
    seconds = min(ours.seconds, later[0]), min(theirs.seconds, later[1])
    return Outcome(name, problem.title, *seconds, serial, excess, is_worse)


def summary(outcomes: list[Outcome], n_failures: int) -> str:
    """Return the headline."""
    ratios = [outcome.ratio for outcome in outcomes]
    cautious = [outcome.cautious_ratio for outcome in outcomes]
    long = [o for o in outcomes if max(o.ours, o.theirs) > NOTICEABLE_SECONDS]
    worst = min(long or outcomes, key=lambda outcome: outcome.ratio)
    is_met = geometric_mean(ratios) >= TARGET_MEAN and worst.ratio >= TARGET_WORST
    return (
        f"On {len(ratios)} problems, cdlearn is **{figure(geometric_mean(ratios))} times** as fast "
        f"in the geometric mean, and **{figure(median(ratios))} times** in the median.\n"
        f"It is slower on {sum(ratio < 1 for ratio in ratios)}, and its objective is worse on "
        f"{sum(outcome.is_worse for outcome in outcomes)}. "
        f"scikit-learn fails on another {n_failures}.\n"
        f"The worst ratio among fits of over {1e3 * NOTICEABLE_SECONDS:.0f} ms is "
        f"**{figure(worst.ratio)}**: `{worst.model}` on {worst.title}.\n"
        f"The target of {TARGET_MEAN:g}x and {TARGET_WORST:g}x is {verdict(is_met).lower()}.\n"
        "If scikit-learn is limited to one thread wherever that is quicker, the mean is "
        f"**{figure(geometric_mean(cautious))}** and the median **{figure(median(cautious))}**."
    )


def class_table(outcomes: list[Outcome]) -> str:
    """Return each class's figures."""
    rows = []
    for name in dict.fromkeys(outcome.model for outcome in outcomes):
        own = [outcome for outcome in outcomes if outcome.model == name]
        ratios = [outcome.ratio for outcome in own]
        figures = [f"{figure(statistic(ratios))}x" for statistic in (geometric_mean, min, max)]
        figures.append(f"{figure(geometric_mean(o.cautious_ratio for o in own))}x")
        rows.append([f"`{name}`", *figures, f"{sum(o.is_worse for o in own)} of {len(own)}"])
    header = ["Class", "Mean", "Worst", "Best", "Mean if limited", "Worse objective"]
    return markdown_table(header, rows)


def fixed_costs(rounds: int) -> str:
    """Return the times to import in a new process, and to fit and predict 100 x 20."""
    # An installer compiles a package's bytecode, which a checkout may lack.
    compileall.compile_dir(import_module("cdlearn").__path__[0], quiet=1)
    commands = [[sys.executable, "-c", IMPORT.format(f"{top}.linear_model")] for top in LIBRARIES]
    imports = [[float(subprocess.check_output(c)) for c in commands] for _ in range(rounds + 1)]
    times = {"`from ....linear_model import Lasso`": np.min(imports, axis=0).tolist()}
    X = np.random.default_rng(0).standard_normal((100, 20))
    y = 3 * X[:, :5].sum(axis=1) + np.random.default_rng(1).standard_normal(100)
    for name, target in ("Lasso", y), ("Ridge", y), ("LogisticRegression", y > 0), ("SVC", y > 0):
        calls = {top: partial(job, find(top, name), X, target) for top in LIBRARIES}
        times[f"`{name}`, 100 x 20"] = list(interleave(calls, rounds).values())
    rows = [
        [title, figure(1e3 * ours), figure(1e3 * theirs), f"{figure(theirs / ours)}x"]
        for title, (ours, theirs) in times.items()
    ]
    return markdown_table(["Fixed cost", "cdlearn ms", "scikit-learn ms", "Ratio"], rows)


def main() -> None:
    """Run the draws. Only a run of all classes at full size is saved."""
    parser = ArgumentParser(prog="python -m benchmarks.as_typed", description=__doc__)
    add = parser.add_argument
    add("--model", action="append", choices=MODELS, metavar="CLASS", help="may be repeated")
    add("--seed", type=int, default=0, help="of the problems")
    add("--draws", type=positive_int, default=6, help="problems for each class")
    add("--rounds", type=positive_int, default=2, help="turns for each library")
    add("--cap", type=float, default=1.0, help="a factor on the limits of size, 0.05 or more")
    arguments = parser.parse_args()
    if not arguments.cap >= 0.05:
        parser.error("--cap must be at least 0.05, or some classes have no problem that fits")
    warnings.simplefilter("ignore")
    names = arguments.model or list(MODELS)
    outcomes = []
    for name in names:
        for index in range(arguments.draws):
            problem = draw(name, arguments.seed, index, arguments.cap)
            if outcome := race(name, problem, arguments.rounds):
                outcomes.append(outcome)
            print(outcome or f"{name:<22}{problem.title}: scikit-learn fails", flush=True)
    if not outcomes:
        parser.error("no problem was fitted by both libraries")
    report = summary(outcomes, len(names) * arguments.draws - len(outcomes)), class_table(outcomes)
    if arguments.model or arguments.cap != 1:
        print("", *report, sep="\n\n")
        return
    title = f"## Seed {arguments.seed}, best of {arguments.rounds} rounds"
    publish("as_typed", title, *report, fixed_costs(arguments.rounds))
    save(outcomes)


if __name__ == "__main__":
    main()
