"""A problem along a falling sequence of strengths. A single fit is a path of one point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.losses.softmax import Softmax
from ..._kernels.stopping import REASONS, name_of
from ..._kernels.sweeps.multi_task import meets
from ..._types import Floats, Indices
from .. import costs
from ..certificate import Certificate
from ..monitor import Solution
from ..settings import Choices, Settings, refuse
from ..sweeps.blocks import in_blocks
from ..sweeps.sweeper import choose
from .multi_task import MultiTask, open_multi_task, scores_on
from .multinomial import Multinomial
from .multinomial_ridge import MultinomialRidge
from .multinomial_sparse import MultinomialSparse
from .problem import Problem
from .quasi_newton import QuasiNewton
from .sweeping import Published, Steering

# A nonconvex model is approached from the strength that leaves it empty. Each stage's strength is
# at least the first share of the one before, and it is solved to the second.
STAGE_RATIO, STAGE_TOL = 0.5, 0.05
NO_ROWS = np.empty(0, dtype=np.intp)


class Points(NamedTuple):
    """Solutions along a path, as arrays of floats. `reasons` are places in `REASONS`."""

    reasons: Floats
    n_epochs: Floats
    clocks: Floats
    n_nonzero: Floats
    # A row for each point. `held_out` is the predictor on some rows, one output after another.
    certificates: Floats
    intercepts: Floats
    held_out: Floats
    # The coordinate and the value of each non-zero coefficient, one point after another.
    places: Floats
    values: Floats


def _joined(parts: Sequence[Points]) -> Points:
    return Points(*map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]


@dataclass(frozen=True)
class Segment:
    """Consecutive points of a path, with the held-out `rows`, and the last point's history."""

    path: Path | ProductPath | MultiTaskPath
    strengths: Floats
    rows: Indices
    points: Points
    history: Floats

    def __len__(self) -> int:
        return len(self.strengths)

    @property
    def held_out(self) -> Floats:
        """The held-out rows' predictor without its offset, by point, output and row."""
        problem = self.path.problem
        scores = self.points.held_out.reshape(len(self), problem.loss.n_outputs, -1)
        scores = scores + np.c_[problem.level]
        return scores if problem.offset is None else scores - problem.offset[self.rows]

    @property
    def gaps(self) -> Floats:
        _objectives, gaps, *_ = self.points.certificates.T
        return gaps

    def model(self, k: int) -> tuple[Floats, Any]:
        """Point k's coefficients, and its intercept on centred X and y."""
        problem, points = self.path.problem, self.points
        own = slice(first := int(points.n_nonzero[:k].sum()), first + int(points.n_nonzero[k]))
        w = np.zeros(len(problem.design) * problem.loss.n_outputs)
        w[points.places[own].astype(np.intp)] = points.values[own]
        return problem.model(w, points.intercepts[k])

    def nonzeros(self) -> tuple[Indices, Indices, Floats]:
        """The point, the coordinate and the value of each non-zero coefficient."""
        owners = np.repeat(np.arange(len(self)), self.points.n_nonzero.astype(np.intp))
        return owners, self.points.places.astype(np.intp), self.points.values

    def doubtful_points(self, is_last: bool) -> list[int]:
        """Those that may not have met tol. An empty model is doubted only if it ends the path."""
        reasons, is_empty = self.points.reasons, self.points.n_nonzero == 0
        is_empty[-1] &= not is_last
        is_excused = is_empty & (reasons == REASONS.index("rounding"))
        return np.flatnonzero((reasons != REASONS.index("tol")) & ~is_excused).tolist()

    def solution(self, k: int) -> Solution:
        """Only the last point has a history of more than its end."""
        points, path = self.points, self.path
        certificate = Certificate(*points.certificates[k].tolist())
        reason, n_epochs = name_of(int(points.reasons[k])), int(points.n_epochs[k])
        history = self.history
        if k < len(self) - 1:
            history = np.array([[0, points.clocks[k], certificate.objective, certificate.gap]])
        history[-1, 0] = n_epochs
        coef, intercept = self.model(k)
        return Solution(
            coef, certificate, reason, n_epochs, history, path.choices, path.methods, intercept
        )


class Path:
    """Solves at each strength in turn, from a `guess` at the first one's coefficients.

    `gram` is what `Problem.whole_gram` gave, and the guess has `spent` some of the epochs. The
    compiled driver does all the work.
    """

    def __init__(
        self,
        problem: Problem,
        strengths: Floats,
        settings: Settings,
        guess: Floats | None = None,
        gram: Floats | None = None,
        spent: int = 0,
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
        self.driver, self._done, self._spent = problem.driver(compiled, steering), 0, spent
        self.driver.least_rounds = settings.least_rounds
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
        if not 0 < strength < (top := self.driver.certifier.emptying_strength()) < math.inf:
            return
        n_stages = math.ceil((math.log(strength) - math.log(top)) / math.log(STAGE_RATIO))
        stages = np.geomspace(top, strength, n_stages + 1)[1:-1]
        self.driver.certifier.is_thorough = False
        for k in range(len(stages)):
            if (budget := cap - self._spent) < 1:
                break
            rough = replace(self.settings, tol=STAGE_TOL, max_iter=budget, observer=None)
            self._spent += int(self._follow(stages, k, k + 1, rough, NO_ROWS).points.n_epochs[0])
        self.driver.certifier.is_thorough = True

    def _follow(
        self, strengths: Floats, first: int, last: int, settings: Settings, held_out: Indices
    ) -> Segment:
        driver, problem, recorder = self.driver, self.problem, self.driver.recorder
        if settings.solver != "auto":
            for strength in strengths[first:last]:
                problem.penalty.strength = strength
                solution = Published(problem, driver, settings).solve()
                self.choices, self.methods = solution.choices, solution.methods
                reason = REASONS.index(solution.stop_reason)
                recorder.add_point(solution.certificate, reason, solution.n_epochs, held_out)
                settings = replace(settings, epochs_spent=0)
            points = Points(*recorder.take_points())
            return Segment(self, strengths[first:last], held_out, points, solution.history)

        def observer(epoch: int, measures: dict[str, float], is_last: bool) -> bool:
            assert settings.observer is not None
            return settings.observer(epoch, Certificate(**measures), snapshot, is_last)

        def snapshot() -> tuple[Floats, Any]:
            return problem.model(*driver.problem.model())

        tol = settings.tol
        if settings.gradient_tol and problem.is_ridge:
            ridge = float(strengths[first] * problem.penalty.curvatures().max())
            if ridge > 0 and (objective := driver.problem.objective()) > 0:
                tol = settings.flat_tol(problem.design.length, ridge, objective)
        driver.follow(
            strengths, first, last, tol, settings.max_iter, settings.epochs_spent,
            held_out, settings.observer and observer,
        )  # fmt: skip
        self.methods = driver.problem.workspace.methods
        points = Points(*recorder.take_points())
        return Segment(self, strengths[first:last], held_out, points, recorder.take_history())


class ProductPath:
    """A `Path` on products with all of X. A point that they cannot finish is left to the driver."""

    choices = Choices("cyclic", 1, 1.0)

    def __init__(
        self,
        solver: Multinomial | QuasiNewton,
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
        parts, histories = zip(*(self._point(s, held_out) for s in strengths), strict=True)
        return Segment(self, strengths, held_out, _joined(parts), histories[-1])

    def _point(self, strength: float, held_out: Indices) -> tuple[Points, Floats]:
        """The solution at one strength, and its history."""
        settings, history = self.settings, np.empty((0, 4))
        if self._solver.suits(strength):
            outcome, reason, history = self._solver.solve(strength, self._guess, settings, held_out)
            epochs, clock = history[-1, :2]
            self._guess, w = None, outcome.model[:-1].ravel()
            if epochs:
                self._note((self._solver.method,))
            if reason != "stalled":
                places = np.flatnonzero(w)
                ending = REASONS.index(reason), max(epochs, 1), clock, len(places)
                rows = (
                    [*vars(outcome.certificate).values()],
                    outcome.model[-1],
                    outcome.held_out.ravel(),
                )
                fields = (np.array([field], dtype=float) for field in (*ending, *rows))
                return Points._make([*fields, places, w[places]]), history
            self._guess, history = outcome.model[:-1].T, history[:-1]
            settings = replace(settings, max_iter=settings.max_iter - int(epochs))
        path = Path(self.problem, np.array([strength]), settings, self._guess)
        point, spent = path.advance(1, held_out), self.settings.max_iter - settings.max_iter
        path.close()
        point.points.n_epochs[:] += spent
        point.history[:, 0] += spent
        self._guess = point.model(0)[0]
        self._note(path.methods)
        return point.points, np.vstack([history, point.history])

    def _note(self, methods: tuple[str, ...]) -> None:
        self.methods = tuple(dict.fromkeys(self.methods + methods))


class MultiTaskPath:
    """A `Path` on matrix products. From where its sweeps fall short, the driver goes on."""

    choices = Choices("cyclic", 1, 1.0)

    def __init__(
        self, solver: MultiTask, problem: Problem, strengths: Floats, settings: Settings
    ) -> None:
        self.problem, self.settings, self._strengths = problem, settings, strengths
        self._solver, self._rest = solver, list[Path]()

    @property
    def methods(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(sum((p.methods for p in self._rest), self._solver.methods)))

    def advance(self, count: int, held_out: Indices = NO_ROWS) -> Segment:
        """Solve at the next `count` strengths, or as many as are left."""
        strengths, parts = self._strengths[:count], []
        left, most = len(strengths), costs.BLOCK_ENTRIES // self.problem.penalty.edges[-1] + 1
        while left and not self._rest:
            points, history = self._sweep(min(left, most), held_out)
            parts.append(points)
            left -= len(points.reasons)
        if left:
            rest = self._rest[0].advance(left, held_out)
            parts.append(rest.points)
            history, self._strengths = rest.history, self._strengths[left:]
        return Segment(self, strengths, held_out, _joined(parts), history)

    def _sweep(self, count: int, held_out: Indices) -> tuple[Points, Floats]:
        """Those of the next points that sweeps can finish, and the last one's history."""
        problem, settings, n = self.problem, self.settings, self.problem.loss.n_rows
        coefs, rows = self._solver.follow(self._strengths[:count], settings.tol, settings.max_iter)
        history = np.array([*self._solver.history[:-1], rows[-1, :4]]) / (1, 1, n, n)
        if not meets(vars(Certificate(*rows[-1, 2:].tolist())), settings.tol):
            left = self._strengths[len(rows) - 1 :]
            self._rest.append(Path(problem, left, settings, coefs[-1].T, spent=int(rows[-1, 0])))
            coefs, rows = coefs[:-1], rows[:-1]
        count, size, n_targets = coefs.shape
        self._strengths, w = self._strengths[count:], coefs.reshape(count, size * n_targets)
        scores = scores_on(problem.design, coefs.transpose(0, 2, 1).reshape(-1, size), held_out)
        is_used = w != 0
        places = np.broadcast_to(np.arange(w.shape[1], dtype=float), w.shape)[is_used]
        points = Points(
            np.full(count, REASONS.index("tol")), np.maximum(rows[:, 0], 1), rows[:, 1],
            np.count_nonzero(is_used, axis=1), rows[:, 2:] / n,
            -np.einsum("sjt,j->st", coefs, problem.means),
            scores.reshape(count, n_targets * len(held_out)), places, w[is_used],
        )  # fmt: skip
        return points, history


def _multinomial_solver(problem: Problem, n_early: int = 0) -> Multinomial | None:
    """One on matrix products, if it takes this penalty and would repay its calls from Python."""
    penalty, design = problem.penalty, problem.design
    if not (isinstance(problem.loss, Softmax) and penalty.is_convex and design.ids is None):
        return None
    if penalty.has_constraints or len(penalty.unpenalised()) or len(penalty.weights) < len(design):
        return None
    is_ridge = problem.is_ridge
    if not costs.repays_block_products(design, problem.loss.n_outputs, is_ridge, n_early):
        return None
    return MultinomialRidge(problem) if is_ridge else MultinomialSparse(problem)


def open_path(
    problem: Problem,
    strengths: Floats,
    settings: Settings,
    guess: Floats | None = None,
    gram: Floats | None = None,
) -> Path | ProductPath | MultiTaskPath:
    """The kind of path that suits the problem."""
    n_early = len(strengths) if settings.gradient_tol else 0
    if settings.is_automatic and (solver := _multinomial_solver(problem, n_early)):
        return ProductPath(solver, problem, strengths, settings, guess)
    is_single = guess is None and len(strengths) == 1
    if settings.is_automatic and gram is None and QuasiNewton.takes(problem, settings, is_single):
        return ProductPath(QuasiNewton(problem, settings), problem, strengths, settings, guess)
    is_plain = settings.is_automatic and settings.observer is None and strengths[-1] > 0
    if is_plain and (tasks := open_multi_task(problem, len(strengths), guess)):
        return MultiTaskPath(tasks, problem, strengths, settings)
    return Path(problem, strengths, settings, guess, gram)


def _refuse_sweeps(settings: Settings, reason: str) -> None:
    setting = "the settings of sweeps" if settings.solver == "auto" else "this model"
    refuse(settings, setting, f"{reason}. Leave solver and the settings of sweeps at 'auto'")


def solve(
    problem: Problem, guess: Floats | None, settings: Settings, gram: Floats | None = None
) -> Solution:
    """The solution at the penalty's own strength."""
    path = open_path(problem, np.array([problem.penalty.strength]), settings, guess, gram)
    point = path.advance(1)
    if isinstance(path, Path):
        path.close()
    return point.solution(0)


def emptying_strength(problem: Problem) -> float:
    """The least strength at which all penalised coefficients are zero."""
    if isinstance(solver := _multinomial_solver(problem), MultinomialSparse) and solver.suits(1):
        return solver.emptying_strength()
    strength = problem.driver(problem.compile()).certifier.emptying_strength()
    # At the threshold itself a nonconvex jump ties with staying, so leave room for rounding.
    return strength * (1 if problem.penalty.is_convex else 1 + 1e-12)
