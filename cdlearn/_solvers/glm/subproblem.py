"""Minimisation over a working set, by whichever means its sizes and its progress favour.

Sweeps over the data, with extrapolation, cost least for each epoch's progress on sparse or
weakly correlated vectors. Where many epochs are forecast, the Gram matrix makes them cheap
and opens the way to Newton's method. For long dense vectors a sketch of it does as well.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.data.storage import from_gram
from ..._kernels.linalg.active_set import newton
from ..._kernels.penalties.penalty import ElasticNet, Penalty
from ..._types import Floats
from .. import costs
from ..sweeps.sweeper import Sweeper
from .extrapolation import Anderson, GramAnderson
from .head import HeadAndTail, head_of
from .support_newton import newton_on_support

# The epochs that a subproblem is assumed to need before any has been run.
DENSE_EPOCHS, SPARSE_EPOCHS = 20, 4
# A sketch is tried if the Gram matrix would cost more epochs than this.
SKETCH_EPOCHS = 6
# Newton's method is always run if it costs less than this: it ends on the exact minimum.
FREE_NEWTON = 1e6
# Up to these, estimating costs or sweeping takes longer than Newton's method: entries, vectors.
TINY, NEWTON_AT_ONCE = 4000, 40
# A Gram matrix of this size is swept in short bursts, whose ends are extrapolated.
WORTH_EXTRAPOLATING, BURST = 300, 3
FIRST_SWEEPS, FEWEST_FOR_A_HEAD = 8, 500


class Subproblem:
    """min |Ax - b|**2 / 2 + h(x) over the vectors of a design, with x changed in place.

    `residual` is that of x, as a sweep maintains it, and `gradient` is its gradient, if
    that is at hand. Both are used up. `sweeper` makes the sweeps, which always run if the
    user has steered them.
    """

    def __init__(
        self,
        design: Design,
        penalty: Penalty,
        sweeper: Callable[[], Sweeper],
        is_steered: bool,
        x: Floats,
        residual: Floats,
        gradient: Floats | None,
    ) -> None:
        self._design, self._penalty, self._make_sweeper = design, penalty, sweeper
        self._needs_sweeps = is_steered or not isinstance(penalty, ElasticNet)
        self._x, self._residual, self._known_gradient = x, residual, gradient
        self.n_epochs = 0

    @cached_property
    def _sweeper(self) -> Sweeper:
        return self._make_sweeper()

    @property
    def _gradient(self) -> Floats:
        if self._known_gradient is None:
            self._known_gradient = self._design.gradient(self._residual)
        return self._known_gradient

    def minimise(
        self, enough_movement: float, max_epochs: int, needed: Callable[[], float] | None = None
    ) -> None:
        """Go on until an epoch moves no more than this, or the minimum is reached.

        `needed` measures by what factor the violations of x must still shrink. Sweeps on the
        data ask it now and then, and stop early if they have come that far.
        """
        self._enough, self._max_epochs, self._needed = enough_movement, max_epochs, needed
        design = self._design
        if len(design) <= min(TINY // design.length, NEWTON_AT_ONCE, design.source.gram_capacity):
            self._solve_gram(design.gram(), self._x, self._gradient, 0.0)
            return
        epoch_cost, sample = costs.epoch(design), design.source.sample
        gram_epochs = costs.gram(design) / epoch_cost
        is_curved = not isinstance(self._penalty, ElasticNet)
        if is_curved and design.is_dense and design.length < len(design) and gram_epochs < math.inf:
            self._solve_wide()
            return
        if SKETCH_EPOCHS < gram_epochs < math.inf and sample is not None:
            if not design.n_cached() and self._step_by_sketch(len(sample)):
                return
        elif gram_epochs > (DENSE_EPOCHS if design.is_dense else SPARSE_EPOCHS):
            if self._sweep_data(gram_epochs):
                return
            self._known_gradient = None
        spent = (gram_epochs + self.n_epochs) * epoch_cost
        self._solve_gram(design.gram(), self._x, self._gradient, spent)

    def minimise_by_gram(self, gram: Floats, enough_movement: float, max_epochs: int) -> None:
        """The same, with the Gram matrix at hand."""
        self._enough, self._max_epochs = enough_movement, max_epochs
        self._solve_gram(gram, self._x, self._gradient, 0.0)

    def _sweep_data(self, gram_epochs: float) -> bool:
        """Sweep to the end and return True, or until the Gram matrix looks cheaper."""
        design = self._design
        anderson = Anderson(self._penalty, self._x, self._residual, design)
        movements, enough, next_look = [], self._enough, 2
        epoch: Callable[[], float] = partial(
            self._sweeper.run, design.vectors, self._x, self._residual
        )
        if self._has_head():
            epoch = HeadAndTail(design, self._penalty, self._x, self._residual).run
        while True:
            movements.append(epoch())
            self.n_epochs += 1
            if self._needed and self.n_epochs == next_look and movements[-1] > enough:
                enough = max(self._enough, self._needed() ** 2 * movements[-1])
                next_look += min(2 * next_look, 12)
            if movements[-1] <= enough or self.n_epochs >= self._max_epochs:
                return True
            if self.n_epochs > 3 and _epochs_to_go(movements, enough) > gram_epochs:
                return False
            anderson.step()

    def _has_head(self) -> bool:
        """Whether a path has cached the Gram matrix of the longest vectors. One fit would lose."""
        design = self._design
        if design.is_dense or self._needs_sweeps or len(design) < FEWEST_FOR_A_HEAD:
            return False
        return (head := head_of(design)).n_cached() == len(head)

    def _step_by_sketch(self, sample_size: int) -> bool:
        """Newton steps with the exact gradient and a sketched Hessian; False if they are poor."""
        design, x = self._design, self._x
        sketch = design.sketched_gram()
        movement = math.inf
        while True:
            proposal, predicted = x.copy(), self._gradient.copy()
            self._solve_gram(sketch, proposal, predicted, costs.epoch(design))
            step = proposal - x
            shift = design.residual(design.combine(step))
            curvature = design.inner(shift, shift)
            slope = inner(self._gradient, step) + self._penalty.total_change(x, proposal)
            if slope + curvature / 2 > slope / 8:
                return self.n_epochs >= self._max_epochs
            x[:] = proposal
            self._residual += shift
            # The sketch's error in the gradient, by the variance of a sample mean.
            share = np.count_nonzero(x) / sample_size
            if share * curvature <= self._enough or self.n_epochs >= self._max_epochs:
                return True
            self._known_gradient = None
            if curvature > movement / 4:
                return False
            movement = curvature

    def _solve_wide(self) -> None:
        """Sweep the data, which is smaller than its Gram matrix, between Newton steps."""
        design, x, spent = self._design, self._x, 0.0
        while self.n_epochs < self._max_epochs:
            n_sweeps = min(FIRST_SWEEPS, self._max_epochs - self.n_epochs)
            self.n_epochs += n_sweeps
            if self._sweeper.run(design.vectors, x, self._residual, n_sweeps) <= self._enough:
                return
            spent += n_sweeps * costs.epoch(design)
            if spent > costs.factor(int(np.count_nonzero(x))) and self.n_epochs < self._max_epochs:
                before, gradient = x.copy(), design.gradient(self._residual)
                newton_on_support(self._wide_gram, self._penalty, x, gradient, design.n_threads)
                self._residual += design.displacement(x - before)
                spent, self.n_epochs = 0.0, self.n_epochs + 1

    @cached_property
    def _wide_gram(self) -> Floats:
        return self._design.gram()

    def _solve_gram(self, gram: Floats, x: Floats, gradient: Floats, spent: float) -> None:
        """Sweep the matrix until that has cost as much as Newton's method, then run that."""
        if len(x) <= NEWTON_AT_ONCE and not self._needs_sweeps:
            self.n_epochs += 1
            if newton(gram, self._penalty, x, gradient, FREE_NEWTON):
                return
        vectors, n_sweeps, anderson = from_gram(gram), FIRST_SWEEPS, None
        if not isinstance(self._penalty, ElasticNet):
            # Their Newton steps run in Python, and are wasted until the support has settled.
            n_sweeps *= 2
        if len(x) >= WORTH_EXTRAPOLATING:
            anderson, n_sweeps = GramAnderson(self._penalty, x, gradient, self._design, gram), BURST
        while self.n_epochs < self._max_epochs:
            n_sweeps = min(n_sweeps, self._max_epochs - self.n_epochs)
            movement = self._sweeper.run(vectors, x, gradient, n_sweeps)
            self.n_epochs += n_sweeps
            n_free = int(np.count_nonzero(x))
            spent += costs.PYTHON_CALL + n_sweeps * costs.gram_epoch(len(x), n_free)
            allowance = spent + FREE_NEWTON
            is_due = allowance >= costs.newton(len(x), n_free) and self.n_epochs < self._max_epochs
            if is_due and isinstance(self._penalty, ElasticNet):
                self.n_epochs += 1
                if newton(gram, self._penalty, x, gradient, 50 * allowance):
                    return
            elif movement <= self._enough:
                return
            elif is_due:
                self.n_epochs += 1
                newton_on_support(gram, self._penalty, x, gradient, self._design.n_threads)
                spent, n_sweeps = 0, BURST
            if anderson is None:
                n_sweeps += n_sweeps // 2
            else:
                anderson.step()


def _epochs_to_go(movements: list[float], enough: float) -> float:
    """A forecast from the rate over the later half of the run, and at least a third of it."""
    half = len(movements) // 2
    rate = math.log(movements[-half - 1] / movements[-1]) / half
    distance = math.log(movements[-1]) - math.log(max(enough, 1e-300))
    return max(distance / max(rate, 1e-3), len(movements) / 3)
