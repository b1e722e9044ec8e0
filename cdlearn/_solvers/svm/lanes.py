"""Linear SVMs by sweeps in one compiled call, where several labels share each pass over X.

The sweeps end with a certificate. A model that it does not settle goes on in `shrinking.py`: one
that sweeps do not suit, one near the limits of rounding, or one with a free intercept.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import Term, along, inner
from ..._kernels.sweeps.shrinking import MOST_MODELS, Sweeps
from ..._types import NEGLIGIBLE, ROUNDING, VISIBLE, Floats
from .. import costs
from ..certificate import Certificate
from ..monitor import Solution
from ..settings import Choices, Settings
from ..sweeps.sampling import Sampling
from .few_rows import MOST_ROWS
from .problem import MarginPoint, SupportVectorDual
from .shrinking import newton_cost, solve_with_shrinking

# Beyond this mean of C |x|**2, in typical targets, sweeps are seldom worth a long trial.
HARDEST_FOR_SWEEPS = 100
# Past this many sparse entries, a single model's sweeps gain from buckets on so many threads.
MOST_IN_ONE_CALL, BUCKET_THREADS = 2_000_000, 4
# Longer dense rows fill the processor's vectors by themselves.
LONGEST_DENSE_ROW = 100
# With this many rows for each feature, Newton's method beats shared sweeps on a squared loss,
# unless the mean of C |x|**2 is at most the second number.
TALL, EASY = 20, 3
# Under a lower max_iter, the epochs are certified as they go, so that the best one is returned.
FEWEST_EPOCHS = 20
# On a hinge, Newton's method also makes about this many calls from Python, at a nanosecond a row.
NEWTON_CALLS = 200


class Swept(NamedTuple):
    """Where the sweeps have left one model. `cost` is in nanoseconds, as estimated."""

    coef: Floats
    intercept: float
    solution: Solution
    is_solved: bool
    cost: float

    def finish(
        self, problem: SupportVectorDual, settings: Settings
    ) -> tuple[Solution, Swept | MarginPoint]:
        swept = self.solution
        if self.is_solved:
            if settings.observer is not None:
                model = self.coef, self.intercept
                settings.observer(swept.n_epochs, swept.certificate, lambda: model, True)
            return swept, self
        settings = replace(settings, epochs_spent=swept.n_epochs)
        solution, point = solve_with_shrinking(problem, swept.x, settings, self.cost)
        methods = tuple(dict.fromkeys(swept.methods + solution.methods))
        return replace(solution, methods=methods), point


def _is_free(settings: Settings) -> bool:
    return settings.is_automatic and settings.max_iter > FEWEST_EPOCHS


def solve_automatically(
    problem: SupportVectorDual, u: Floats, settings: Settings
) -> tuple[Solution, Swept | MarginPoint]:
    """Minimise from u, for a single model."""
    design = problem.design
    is_large = design.n_indexed > MOST_IN_ONE_CALL and design.n_threads >= BUCKET_THREADS
    if is_large or len(u) <= MOST_ROWS or not (problem.constant_square and _is_free(settings)):
        return solve_with_shrinking(problem, u, settings)
    return sweep_together([problem], [u], settings)[0].finish(problem, settings)


def beats_newton(problem: SupportVectorDual) -> bool:
    """Whether shared sweeps are quicker for labels like this one than a fit of each."""
    rows = problem.design
    is_small = rows.n_entries <= costs.SMALL_PROBLEM
    if not rows.n_indexed:
        return is_small and not problem.is_squared
    is_tall = problem.is_squared and len(rows) >= TALL * rows.length and not is_small
    return not is_tall or problem.hardness <= EASY


def rows_to_share(rows: Design, has_intercept: bool, settings: Settings) -> Design | None:
    """The rows as several models would share them, or None if each is better off by itself."""
    is_suited = rows.n_indexed or (rows.length <= LONGEST_DENSE_ROW and not has_intercept)
    # Few rows have an exact method, which would follow the sweeps anyway.
    is_exact = len(rows) <= MOST_ROWS and (has_intercept or settings.tol < NEGLIGIBLE**2)
    if is_exact or not (is_suited and _is_free(settings)):
        return None
    if not has_intercept:
        return rows
    # They are not centred: the intercept makes up for that.
    vectors = rows.vectors.replace(vector_shift=None, position_shift=None)
    squares = along(vectors, None, rows.n_threads, Term.MOMENTS)[:, 1].copy()
    return Design(rows.source.over(vectors, None), squares, None)


def label_groups(n_labels: int) -> list[range]:
    """The labels that share sweeps. The threads have no say in this, nor so in the models."""
    n_groups = math.ceil(n_labels / MOST_MODELS)
    return [
        range(g * n_labels // n_groups, (g + 1) * n_labels // n_groups) for g in range(n_groups)
    ]


def sweep_together(
    problems: Sequence[SupportVectorDual], starts: Sequence[Floats], settings: Settings
) -> list[Swept]:
    """Until each gap meets tol, or the sweeps have cost as much as Newton's method would."""
    first, design, n = problems[0], problems[0].design, len(starts[0])
    one_pass = design.source.entry_cost * design.n_entries + costs.VISIT * n
    if first.is_squared:
        budget = newton_cost(first, n)
    else:
        budget = newton_cost(first, min(n, design.length)) + NEWTON_CALLS * (costs.PYTHON_CALL + n)
    budget *= 1 if first.hardness <= HARDEST_FOR_SWEEPS else costs.TRIAL_SHARE
    # A little within, so that the certificate's own rounding cannot undo the stop.
    tols = 0.99 * settings.tol, 0.99 * settings.gradient_tol
    sweeps = Sweeps(problems, starts, Sampling("shuffle", 1, 1).sampler(settings.seed), *tols)
    sweeps.run(settings.max_iter, budget / one_pass)
    n_epochs, longest = sweeps.n_epochs, math.sqrt(design.squared_norms.max())
    methods = ("shared_sweeps" if len(problems) > 1 else "sweeps",)

    def judged(
        problem: SupportVectorDual,
        u: Floats,
        w: Floats,
        b: float,
        loss: float,
        gap: float,
        is_flat: bool,
    ) -> Swept:
        square = inner(w, w)
        objective = loss + (square + problem.intercept_ridge * b**2) / 2
        noise = longest * math.sqrt(square) + problem.unit + abs(b)
        total = np.abs(u).sum()
        # The last term is for w, a running sum that rounding moves away from A.T @ u.
        floor = ROUNDING * (
            noise * total + objective + ROUNDING * n_epochs * (longest * total) ** 2
        )
        certificate = Certificate(objective, gap, floor, baseline=problem.baseline)
        allowed = certificate.allowed(settings.tol)
        if is_flat:
            allowed = max(certificate.allowed(settings.gradient_tol), settings.tol * objective)
        is_solved = max(gap, VISIBLE * floor) <= allowed and not problem.has_intercept
        history = np.array([[n_epochs, time.perf_counter(), objective, gap]])
        choices = Choices("shuffle", 1, 1.0)
        solution = Solution(u, certificate, "tol", n_epochs, history, choices, methods)
        return Swept(w, b, solution, is_solved, sweeps.n_passes * one_pass)

    return [judged(each, *model) for each, model in zip(problems, sweeps.models(), strict=True)]
