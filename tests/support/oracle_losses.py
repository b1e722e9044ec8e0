"""The oracle's losses: sums over the rows of a cost times a function of the score Xw + b."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, expit

from .families import log_probabilities


@dataclass(frozen=True)
class Loss:
    """A loss gives `rows` and `add_to`, and if it is smooth, `residuals`."""

    y: np.ndarray
    costs: np.ndarray

    @property
    def origin(self):
        """What `add_to` gets is the scores less this."""
        return self.y

    def rows(self, scores):
        """Each row's loss, before its cost."""
        raise NotImplementedError

    def add_to(self, program, x):
        """Add the loss to a `cones.Program`, whose variables x are the scores less `origin`."""
        raise NotImplementedError

    def total(self, rows):
        return rows @ self.costs

    def best_constant(self, scores):
        """The best intercept to add, from ever finer grids."""
        low, high = (self.origin - scores).min() - self.reach, (self.origin - scores).max()
        high += self.reach
        steps = np.linspace(0, 1, 17)
        for _ in range(22):
            grid = low + (high - low) * steps
            best = np.argmin(self.total(self.rows(scores + grid[:, None])))
            low, high = grid[max(best - 1, 0)], grid[min(best + 1, 16)]
        return grid[best]

    # How far beyond the origins the best intercept may lie.
    reach = 0
    # The likely size of a row's second derivative.
    curvature = 1


class Squares(Loss):
    def rows(self, scores):
        return (self.y - scores) ** 2

    def residuals(self, scores):
        """Minus the derivative of each row's loss, up to a common factor."""
        return self.y - scores

    def best_constant(self, scores):
        return self.costs @ (self.y - scores) / self.costs.sum()

    def add_to(self, program, x):
        program.add_squares(self.costs, x)


@dataclass(frozen=True)
class Pinball(Loss):
    quantile: float = 0.5

    def rows(self, scores):
        return (self.y - scores) * (self.quantile - (self.y < scores))

    def add_to(self, program, x):
        t, i = program.variables(program.units[x], self.costs), np.arange(len(x))
        for slope in self.quantile, self.quantile - 1:
            program.require_nonnegative(len(x), 0, (i, t, 1), (i, x, slope))


@dataclass(frozen=True)
class Tube(Loss):
    epsilon: float = 0.0
    power: int = 1

    def rows(self, scores):
        return np.maximum(np.abs(self.y - scores) - self.epsilon, 0) ** self.power

    def add_to(self, program, x):
        costs = (self.costs, 0) if self.power == 1 else (0, self.costs)
        t, i = program.variables(program.units[x], *costs), np.arange(len(x))
        program.require_nonnegative(len(x), 0, (i, t, 1))
        for sign in 1, -1:
            program.require_nonnegative(len(x), self.epsilon, (i, t, 1), (i, x, sign))


class Chebyshev(Loss):
    def rows(self, scores):
        return np.abs(self.y - scores)

    def total(self, rows):
        return rows.max(axis=-1)

    def add_to(self, program, x):
        t, i = program.variables(program.units[x].max(), 1), np.arange(len(x))
        for sign in 1, -1:
            program.require_nonnegative(len(x), 0, (i, t, 1), (i, x, sign))


class Quartic(Loss):
    def rows(self, scores):
        return (self.y - scores) ** 4

    def add_to(self, program, x):
        """(x / unit)**2 <= t where |(2 x / unit, t - 1)| <= t + 1."""
        n, units = len(x), program.units[x]
        t, i = program.variables(np.ones(n), quadratic=self.costs * units**4), 3 * np.arange(n)
        terms = (i, t, 1), (i + 1, x, 2 / units), (i + 2, t, 1)
        program.require_norms([3] * n, np.tile([1, 0, -1], n), *terms)


@dataclass(frozen=True)
class Huber(Loss):
    delta: float = 1.0

    def rows(self, scores):
        slopes = self.residuals(scores)
        return slopes * (self.y - scores - slopes / 2)

    def residuals(self, scores):
        return (self.y - scores).clip(-self.delta, self.delta)

    def add_to(self, program, x):
        """The least of u**2 / 2 + delta * |x - u|."""
        units, i = program.units[x], np.arange(len(x))
        u = program.variables(np.minimum(units, self.delta), quadratic=self.costs / 2)
        t = program.variables(units, self.costs * self.delta)
        for sign in 1, -1:
            program.require_nonnegative(len(x), 0, (i, t, 1), (i, x, sign), (i, u, -sign))


@dataclass(frozen=True)
class LogLink(Loss):
    """Half the Tweedie deviance, for a power from one to two, of the mean exp(score)."""

    power: float = 1.0
    reach = 60

    @property
    def origin(self):
        return np.full_like(self.y, np.log(self.costs @ self.y or 1))

    def rows(self, scores):
        def integral(exponent, t):
            return np.expm1(exponent * t) / exponent if exponent else t

        a, b = 1 - self.power, 2 - self.power
        t = scores - np.log(np.where(self.y > 0, self.y, 1))
        # The Poisson and gamma losses each have a linear tail, which must not be cut.
        t = t.clip(-5000 if a else -np.inf, 5000 if b else np.inf)
        at_zero = np.exp(b * t) / (b or 1)
        return np.where(self.y > 0, self.y**b * (integral(b, t) - integral(a, t)), at_zero)

    def residuals(self, scores):
        return (self.y - np.exp(scores)) * np.exp((1 - self.power) * scores)

    @property
    def curvature(self):
        return np.exp((2 - self.power) * self.origin[0])

    def add_to(self, program, x):
        """Up to a constant, it is a sum of two terms factor * exp(exponent * x) / exponent."""
        mean, n = np.exp(self.origin), len(x)
        for exponent, factors in (2 - self.power, mean), (1 - self.power, -self.y):
            costs = self.costs * factors * mean ** (1 - self.power)
            t = program.variables(np.ones(n), costs / (exponent or 1))
            if exponent:
                program.require_exponentials([(x, exponent)], 0, (t, 1))
            else:
                program.require_zero(n, 0, (np.arange(n), t, 1), (np.arange(n), x, -1))


@dataclass(frozen=True)
class Trials(Loss):
    """Half the binomial deviance or, given theta, the negative binomial's.

    Probit and cloglog have no cones, so `add_to` adds the quadratic model at the scores `around`.
    """

    link: str = "logit"
    theta: float | None = None
    around: np.ndarray | None = None
    reach = 60

    @property
    def origin(self):
        return np.full_like(self.y, np.log(self.costs @ self.y or 1) if self.theta else 0)

    def _sides(self, scores):
        """The failures, and the scores as the link takes them."""
        return (self.theta, scores - np.log(self.theta)) if self.theta else (1 - self.y, scores)

    def rows(self, scores):
        failures, eta = self._sides(scores)
        counts = np.array(np.broadcast_arrays(self.y, failures), np.longdouble)
        # The logarithms of each outcome's probability over its share.
        ratios = np.log1p(counts[::-1] / np.where(counts > 0, counts, 1))
        t, u = map(np.add, log_probabilities(self.link, eta), ratios)
        # The expected counts add up to the observed ones. Near a fit, using that saves the digits.
        is_near = (counts > 0).all(axis=0) & (np.maximum(t, u) < 1)
        t, u = (is_near * np.expm1(np.minimum(v, 1)) - v for v in (t, u))
        return counts[0] * t + counts[1] * u

    def _hazards(self, eta):
        """The slopes of log(p) and of -log(1 - p)."""
        if self.link == "logit":
            return expit(-eta), expit(eta)
        if self.link == "probit":
            return [np.sqrt(2 / np.pi) / erfcx(s * np.float64(eta) / np.sqrt(2)) for s in (-1, 1)]
        rate = np.exp(np.clip(eta, -700, 340))
        return np.minimum(rate, 700) / np.expm1(np.minimum(rate, 700)), rate

    def residuals(self, scores):
        failures, eta = self._sides(scores)
        success, failure = self._hazards(eta)
        return self.y * success - failures * failure

    @property
    def curvature(self):
        return self.theta / (1 + self.theta / np.exp(self.origin[0])) if self.theta else 1

    def add_to(self, program, x):
        here, i = self.residuals(self.around), np.arange(len(x))
        bends = (self.residuals(self.around - 1e-4) - self.residuals(self.around + 1e-4)) / 2e-4
        bends = np.maximum(bends, 1e-3 * np.abs(here))
        moves = program.variables(np.ones(len(x)), -self.costs * here, self.costs * bends / 2)
        program.require_zero(len(x), self.origin - self.around, (i, x, 1), (i, moves, -1))


class MarginLoss(Loss):
    """y holds -1 and 1."""

    reach = 60

    @property
    def origin(self):
        return 0 * self.y


class LogLoss(MarginLoss):
    def rows(self, scores):
        return np.logaddexp(0, -self.y * scores)

    def residuals(self, scores):
        return self.y * expit(-self.y * scores)

    def add_to(self, program, x):
        """log(1 + exp(s)) <= t where exp(s - t) <= u and exp(-t) <= 1 - u."""
        t, u = program.variables(np.ones(len(x)), self.costs), program.variables(np.ones(len(x)))
        program.require_exponentials([(x, -self.y), (t, -1)], 0, (u, 1))
        program.require_exponentials([(t, -1)], 1, (u, -1))


@dataclass(frozen=True)
class Hinge(MarginLoss):
    power: int = 1

    def rows(self, scores):
        return np.maximum(1 - self.y * scores, 0) ** self.power

    def add_to(self, program, x):
        costs = (self.costs, 0) if self.power == 1 else (0, self.costs)
        t, i = program.variables(np.ones(len(x)), *costs), np.arange(len(x))
        program.require_nonnegative(len(x), 0, (i, t, 1))
        program.require_nonnegative(len(x), -1, (i, t, 1), (i, x, self.y))


def loss_of(model, y, weights):
    """The loss that a model minimises."""
    name, shares = type(model).__name__, weights / weights.sum()
    if name == "DualCDSVM":
        return Hinge(y, model.C * weights, 1 if model.loss == "hinge" else 2)
    if name == "DualCDSVR":
        return Tube(y, model.C * weights, model.epsilon, 1 + model.loss.startswith("squared"))
    if name in ("DualCDRidge", "KaczmarzRegressor"):
        return Squares(y, weights)
    if name in ("ParallelCDLogisticRegression", "TVClassifier"):
        return LogLoss(y, shares)
    if (family := getattr(model, "family", "gaussian")) == "huber":
        return Huber(y, shares, model.delta)
    if family in ("binomial", "negative_binomial"):
        return Trials(y, shares, model.link, None if family == "binomial" else model.theta)
    if family != "gaussian":
        return LogLink(y, shares, {"poisson": 1, "gamma": 2}.get(family, model.power))
    match getattr(model, "loss", "squared_error"):
        case "squared_error":
            return Squares(y, shares / 2)
        case "absolute_error":
            return Pinball(y, 2 * shares)
        case "quantile":
            return Pinball(y, shares, model.quantile)
        case "chebyshev":
            return Chebyshev(y, shares)
        case "quartic":
            return Quartic(y, shares / 4)
