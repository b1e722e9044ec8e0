"""A problem along a falling sequence of strengths. A single fit is a path of one point."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from ..._kernels.fit.driver import Ending
from ..._kernels.losses.softmax import Softmax
from ..._kernels.penalties.penalty import ElasticNet
from ..._kernels.stopping import Stopping
from ..._types import Floats, Indices
from .. import costs
from ..certificate import Certificate
from ..monitor import Solution
from ..settings import Choices, Settings, refuse
from ..sweeps.blocks import in_blocks
from ..sweeps.sweeper import choose
from .multinomial import Multinomial
from .multinomial_ridge import MultinomialRidge
from .multinomial_sparse import MultinomialSparse
from .problem import Problem
from .sweeping import Published, Steering

# A nonconvex model is approached from the strength that leaves it empty. Each stage's strength is
# at least this share of the one before, unless that would take too many stages.
STAGE_RATIO, MOST_STAGES = 0.5, 16
STAGE_TOL, STAGE_EPOCHS = 0.05, 200
# The columns of a table of points. The first five are those of a certificate.
OBJECTIVE, GAP, ENDING, EPOCHS, CLOCK, N_NONZERO, INTERCEPTS = 0, 1, *range(5, 10)
# Plain integers: NumPy probes an enum's attributes, and would swallow a Ctrl-C that came just then.
PASSED, CAPPED, CALLBACK = map(int, (Ending.PASSED, Ending.CAPPED, Ending.CALLBACK))
NO_ROWS = np.empty(0, dtype=np.intp)


@dataclass(frozen=True)
class Segment:
    """Consecutive points of a path, as the tables that `Driver.follow` describes."""

    path: Path | MultinomialPath
    strengths: Floats
    rows: Indices
    table: Floats
    entries: Floats
    history: Floats

    def __len__(self) -> int:
        return len(self.table)

    @property
    def held_out(self) -> Floats:
        """The held-out rows' predictor without its offset, by point, output and row."""
        problem = self.path.problem
        scores = self.table[:, INTERCEPTS + problem.loss.n_outputs :]
        scores = scores.reshape(len(self), problem.loss.n_outputs, -1) + np.c_[problem.level]
        return scores if problem.offset is None else scores - problem.offset[self.rows]

    def model(self, k: int) -> tuple[Floats, Any]:
        """Point k's coefficients, and its intercept on centred X and y."""
        problem, counts = self.path.problem, self.table[: k + 1, N_NONZERO]
        places, values = self.entries[int(counts[:-1].sum()) : int(counts.sum())].T
        w = np.zeros(len(problem.design) * problem.loss.n_outputs)
        w[places.astype(np.intp)] = values
        return problem.model(w, self.table[k, INTERCEPTS : INTERCEPTS + problem.loss.n_outputs])

    def nonzeros(self) -> tuple[Indices, Indices, Floats]:
        """The point, the coordinate and the value of each non-zero coefficient."""
        points = np.repeat(np.arange(len(self)), self.table[:, N_NONZERO].astype(np.intp))
        return points, self.entries[:, 0].astype(np.intp), self.entries[:, 1]

    def doubtful_points(self, is_last: bool) -> list[int]:
        """Those that may not have met tol. An empty model is doubted only if it ends the path."""
        objective, gap, floor, _, baseline, ending = self.table[:, : ENDING + 1].T
        scale = np.where(np.isnan(gap), 1, np.minimum(objective, baseline - objective))
        is_empty = self.table[:, N_NONZERO] == 0
        is_empty[-1] &= not is_last
        is_rounded = ~(floor <= self.path.settings.tol * scale) & ~is_empty
        return np.flatnonzero((ending != PASSED) | is_rounded).tolist()

    def solution(self, k: int) -> Solution:
        """Only the last point has a history of more than its end."""
        row, path = self.table[k], self.path
        is_last = k == len(self) - 1
        history = self.history if is_last else row[None, [EPOCHS, CLOCK, OBJECTIVE, GAP]]
        history[-1, 0] = n_epochs = int(row[EPOCHS])
        certificate, reason = Certificate(*row[:ENDING].tolist()), "callback"
        if row[ENDING] != CALLBACK:
            reason = Stopping(path.settings.tol).final_reason(certificate, row[ENDING] == CAPPED)
        coef, intercept = self.model(k)
        return Solution(
            coef, certificate, reason, n_epochs, history, path.choices, path.methods, intercept
        )


class Path:
    """Solves at each strength in turn, from a `guess` at the first one's coefficients.

    `gram` is what `Problem.whole_gram` gave. The compiled driver does all the work.
    """

    def __init__(
        self,
        problem: Problem,
        strengths: Floats,
        settings: Settings,
        guess: Floats | None = None,
        gram: Floats | None = None,
    ) -> None:
        self.problem, self.settings, self._strengths = problem, settings, strengths
        self.choices, steering = Choices("cyclic", 1, 1.0), None
        self.methods: tuple[str, ...] = ()
        if not settings.is_automatic and problem.loss.n_outputs > 1:
            _refuse_sweeps(settings, "its outputs are coupled")
        if settings.solver == "auto" and settings.steers_sweeps:
            # Extrapolation needs each sweep to be the same map.
            blocks = in_blocks(problem.design, problem.penalty, True)
            self.choices = choose(settings, blocks, "cyclic")
            steering = Steering(problem, settings, self.choices)
        problem.penalty.strength = strengths[0]
        compiled = problem.compile(len(strengths), gram if settings.is_automatic else None)
        self.driver, self._done, self._spent = problem.driver(compiled, steering), 0, 0
        problem.start(compiled, guess)
        if guess is None and not problem.penalty.is_convex:
            self._approach()

    def advance(self, count: int, held_out: Indices = NO_ROWS) -> Segment:
        """Solve at the next `count` strengths, or as many as are left."""
        first, self._done = self._done, min(self._done + count, len(self._strengths))
        settings, self._spent = replace(self.settings, epochs_spent=self._spent), 0
        return self._follow(self._strengths, first, self._done, settings, held_out)

    def close(self) -> None:
        """Free the driver's vectors, which would otherwise be held beside those of the model."""
        del self.driver

    def _approach(self) -> None:
        """Rough stages, which may use half of the epochs."""
        strength, cap = self._strengths[0], self.settings.max_iter // 2
        if not 0 < strength < (top := self.driver.emptying_strength()) < math.inf:
            return
        n_stages = min(math.ceil(math.log(strength / top, STAGE_RATIO)), MOST_STAGES)
        stages = np.geomspace(top, strength, n_stages + 1)[1:-1]
        self.driver.is_thorough = False
        for k in range(len(stages)):
            if (budget := min(cap - self._spent, STAGE_EPOCHS)) < 1:
                break
            rough = replace(self.settings, tol=STAGE_TOL, max_iter=budget, observer=None)
            self._spent += int(self._follow(stages, k, k + 1, rough, NO_ROWS).table[0, EPOCHS])
        self.driver.is_thorough = True

    def _follow(
        self, strengths: Floats, first: int, last: int, settings: Settings, held_out: Indices
    ) -> Segment:
        driver, problem = self.driver, self.problem
        if settings.solver != "auto":
            for strength in strengths[first:last]:
                problem.penalty.strength = strength
                solution = Published(problem, driver, settings).solve()
                self.choices, self.methods = solution.choices, solution.methods
                ending = ENDINGS.get(solution.stop_reason, Ending.PASSED)
                driver.adopt(vars(solution.certificate), ending, solution.n_epochs, held_out)
                settings = replace(settings, epochs_spent=0)
            table, entries, _ = driver.results(held_out)
            return Segment(self, strengths[first:last], held_out, table, entries, solution.history)

        def observer(epoch: int, measures: dict[str, float], is_last: bool) -> bool:
            assert settings.observer is not None
            return settings.observer(epoch, Certificate(**measures), snapshot, is_last)

        def snapshot() -> tuple[Floats, Any]:
            return problem.model(*driver.problem.model())

        driver.follow(
            strengths, first, last, settings.tol, settings.max_iter, settings.epochs_spent,
            held_out, settings.observer and observer,
        )  # fmt: skip
        self.methods = driver.problem.workspace.methods
        return Segment(self, strengths[first:last], held_out, *driver.results(held_out))


class MultinomialPath:
    """A `Path` on matrix products. A point that they cannot finish is left to the driver."""

    choices = Choices("cyclic", 1, 1.0)

    def __init__(
        self,
        solver: Multinomial,
        problem: Problem,
        strengths: Floats,
        settings: Settings,
        guess: Floats | None,
    ) -> None:
        self.problem, self.settings, self._strengths = problem, settings, strengths
        self._solver, self._guess = solver, guess
        self.methods: tuple[str, ...] = ()

    def advance(self, count: int, held_out: Indices = NO_ROWS) -> Segment:
        """Solve at the next `count` strengths, or as many as are left."""
        strengths, self._strengths = self._strengths[:count], self._strengths[count:]
        tables, entries, histories = zip(
            *(self._point(s, held_out) for s in strengths), strict=True
        )
        return Segment(
            self, strengths, held_out, np.vstack(tables), np.vstack(entries), histories[-1]
        )

    def _point(self, strength: float, held_out: Indices) -> tuple[Floats, Floats, Floats]:
        """Its part of each table of a `Segment`."""
        settings, history = self.settings, np.empty((0, 4))
        if self._solver.suits(strength):
            outcome, reason, history = self._solver.solve(strength, self._guess, settings, held_out)
            epochs, clock = history[-1, :2]
            self._guess, w = None, outcome.model[:-1].ravel()
            if epochs:
                self._note((self._solver.method,))
            if reason != "stalled":
                places, ending = np.flatnonzero(w), ENDINGS.get(reason, Ending.PASSED)
                head = *astuple(outcome.certificate)[:ENDING], int(ending), max(epochs, 1), clock
                row = np.hstack([head, len(places), outcome.model[-1], outcome.held_out.ravel()])
                return row, np.column_stack([places, w[places]]), history
            self._guess, history = outcome.model[:-1].T, history[:-1]
            settings = replace(settings, max_iter=settings.max_iter - int(epochs))
        path = Path(self.problem, np.array([strength]), settings, self._guess)
        point, spent = path.advance(1, held_out), self.settings.max_iter - settings.max_iter
        point.table[:, EPOCHS] += spent
        point.history[:, 0] += spent
        self._guess = point.model(0)[0]
        self._note(path.methods)
        return point.table, point.entries, np.vstack([history, point.history])

    def _note(self, methods: tuple[str, ...]) -> None:
        self.methods = tuple(dict.fromkeys(self.methods + methods))


def _multinomial_solver(problem: Problem) -> Multinomial | None:
    """One on matrix products, if it takes this penalty and would repay its calls from Python."""
    penalty, design = problem.penalty, problem.design
    if not (isinstance(problem.loss, Softmax) and penalty.is_convex and design.ids is None):
        return None
    if penalty.has_constraints or len(penalty.unpenalised()) or len(penalty.weights) < len(design):
        return None
    is_ridge = isinstance(penalty, ElasticNet) and not penalty.l1
    if not costs.repays_block_products(design, problem.loss.n_outputs, is_ridge):
        return None
    return MultinomialRidge(problem) if is_ridge else MultinomialSparse(problem)


def open_path(
    problem: Problem,
    strengths: Floats,
    settings: Settings,
    guess: Floats | None = None,
    gram: Floats | None = None,
) -> Path | MultinomialPath:
    """The kind of path that suits the problem."""
    if settings.is_automatic and (solver := _multinomial_solver(problem)):
        return MultinomialPath(solver, problem, strengths, settings, guess)
    return Path(problem, strengths, settings, guess, gram)


ENDINGS = {"max_iter": Ending.CAPPED, "stalled": Ending.STALLED, "callback": Ending.CALLBACK}


def _refuse_sweeps(settings: Settings, reason: str) -> None:
    setting = "the settings of sweeps" if settings.solver == "auto" else "this model"
    refuse(settings, setting, f"{reason}. Leave solver and the settings of sweeps at 'auto'")


def solve(
    problem: Problem, guess: Floats | None, settings: Settings, gram: Floats | None = None
) -> Solution:
    """The solution at the penalty's own strength."""
    strengths = np.array([problem.penalty.strength])
    path = open_path(problem, strengths, settings, guess, gram)
    point = path.advance(1)
    if isinstance(path, Path):
        path.close()
    return point.solution(0)


def emptying_strength(problem: Problem) -> float:
    """The least strength at which all penalised coefficients are zero."""
    if isinstance(solver := _multinomial_solver(problem), MultinomialSparse) and solver.suits(1):
        return solver.emptying_strength()
    strength = problem.driver(problem.compile()).emptying_strength()
    # At the threshold itself a nonconvex jump ties with staying, so leave room for rounding.
    return strength * (1 if problem.penalty.is_convex else 1 + 1e-12)
