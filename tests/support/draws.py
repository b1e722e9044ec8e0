"""Random problems and ways to fit them. A printed draw can be pasted back into Python."""

from dataclasses import MISSING, dataclass, field, fields, replace
from functools import cached_property
from zlib import crc32

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from cdlearn import penalties

from . import linear_maps
from .registry import REGISTRY
from .storages import LAYOUTS
from .survival import with_starts

ENTRIES = {entry.name: entry for entry in REGISTRY}
# Each loss of the composite model, with the power of y that it grows by.
DEGREES = {"squared_error": 2, "absolute_error": 1, "quantile": 1, "chebyshev": 1, "quartic": 4}
# Its penalties, from the number of features and the likely size of a coefficient.
PENALTIES = {
    "l1": lambda p, unit: penalties.L1(),
    "l2": lambda p, unit: penalties.L2(),
    "l2_norm": lambda p, unit: penalties.L2Norm(),
    "power": lambda p, unit: penalties.NormPower(3),
    "groups": lambda p, unit: penalties.GroupNorm(np.arange(p) % (1 + p // 3)),
    "sparse_groups": lambda p, unit: penalties.GroupNorm(np.arange(p) // 4, l1_ratio=0.3),
    "tv": lambda p, unit: penalties.TotalVariation(),
    "sparse_tv": lambda p, unit: penalties.TotalVariation(0.4),
    "simplex": lambda p, unit: penalties.Simplex(2 * unit),
    "l1_ball": lambda p, unit: penalties.L1Ball(1.5 * unit),
    "l2_ball": lambda p, unit: penalties.L2Ball(1.2 * unit),
    "box": lambda p, unit: penalties.Box(-0.1 * unit, 0.3 * unit),
    "orthant": lambda p, unit: penalties.Box(0, np.inf),
    "open_simplex": lambda p, unit: penalties.Box(0, np.inf, total=unit),
    "affine": lambda p, unit: penalties.AffineSet(np.resize([1.0, -2.0, 0.0], p), unit),
}

# A tuple lists the values to draw from.
_RATIO, _FLAG = (0.5, 0.0, 1.0, 0.01, 0.99), (False, False, True)
_WEIGHTS, _CLASSES = (None, "uneven", "with zeros"), (None, None, {1: 5.0})
_TV = {
    "l1_ratio": _RATIO,
    "positive": _FLAG,
    "isotropic": (True, False),
    "structure": (None, "mask", "graph"),
}
FAMILY_PARAMETERS = {
    "link": "binomial",
    "theta": "negative_binomial",
    "power": "tweedie",
    "delta": "huber",
}
OWN_PARAMETERS = {
    "ParallelCDLasso": {"positive": _FLAG, "penalty_weights": _WEIGHTS},
    "ParallelCDElasticNet": {"l1_ratio": _RATIO, "positive": _FLAG, "penalty_weights": _WEIGHTS},
    "ParallelCDGroupLasso": {
        "l1_ratio": (0.0, 0.5, 0.99),
        "structure": ("groups", "groups", None),
        "penalty_weights": _WEIGHTS,
    },
    "ParallelCDLogisticRegression": {
        "l1_ratio": _RATIO,
        "penalty_weights": _WEIGHTS,
        "class_weight": _CLASSES,
        "standardize": _FLAG,
        "bounds": (None, None, (-0.1, 0.3)),
    },
    "ParallelCDMultiTaskLasso": {
        "l1_ratio": _RATIO,
        "penalty_weights": _WEIGHTS,
        "standardize": _FLAG,
    },
    "ParallelCDGLM": {
        "family": (
            *("gaussian", "poisson", "poisson", "gamma", "tweedie", "huber"),
            *("binomial", "binomial", "negative_binomial"),
        ),
        "link": ("logit", "probit", "cloglog"),
        "theta": (1.0, 0.01, 1e4),
        "power": (1.5, 1.01, 1.99),
        "delta": (1.0, 0.05),
        "l1_ratio": _RATIO,
        "penalty_weights": _WEIGHTS,
    },
    "ParallelCDCox": {
        "ties": ("breslow", "efron"),
        "l1_ratio": _RATIO,
        "penalty_weights": _WEIGHTS,
    },
    "NonconvexCDRegressor": {
        "penalty": ("mcp", "scad"),
        "concavity": (None, 2.01, 50),
        "penalty_weights": _WEIGHTS,
    },
    "DualCDRidge": {},
    "DualCDSVM": {"loss": ("hinge", "squared_hinge"), "class_weight": _CLASSES},
    "DualCDSVR": {
        "loss": ("epsilon_insensitive", "squared_epsilon_insensitive"),
        "epsilon": (0.0, 0.1, 1.0),
    },
    "KaczmarzRegressor": {},
    "TVRegression": _TV,
    "TVClassifier": {**_TV, "class_weight": _CLASSES},
    "CompositeCDRegressor": {
        "loss": tuple(DEGREES),
        "penalty": ("l1", "l1", *PENALTIES),
        "quantile": (0.5, 0.8, 0.02),
    },
}
# `gamma` is a name, or a factor on the usual value. At its extremes K is constant or the identity.
KERNELS = {
    "kernel": ("rbf", "rbf", "rbf", "poly", "laplacian", "precomputed", "callable"),
    "gamma": ("scale", "scale", 1.0, 0.1, 10.0, 1e-4, 1e-10, 1e4, 1e10),
    "degree": (2, 3, 1),
    "coef0": (0.0, 1.0),
}
SWEEP_SETTINGS = (
    *({"sampling": name} for name in ("cyclic", "shuffle", "uniform", "importance", "independent")),
    *({"batch_size": size} for size in (2, 3, 100)),
    *({"step_rule": rule} for rule in ("eso", "eso_global", "descent", "full", "max")),
    *({"relaxation": factor} for factor in (0.5, 1.5, 1.9)),
    {"monotone": True},
)
SOLVER_OPTIONS = {
    "accelerated": ({"restart": None}, {"restart": 1}, {"strong_convexity": 0.1}),
    "partitioned": ({"n_parts": 2}, {"n_parts": 5}),
    "psca": ({"damping": 0.3}, {"step": "diminishing"}, {"surrogate": "linear"}, {"proximal": 1}),
    "primal_dual": ({"duplicate": False}, {"dual_step": 0.1}, {"dual_step": 10}),
}


def _weights(kind, size, rng):
    if kind is None:
        return None
    if kind == "one heavy":
        return np.where(np.arange(size) == rng.integers(size), 1e9, 1.0)
    if kind == "with zeros":
        return rng.integers(3, size=size).astype(float)
    return 10 ** rng.uniform(-1, 1, size) if kind == "uneven" else 10 ** rng.uniform(-8, 8, size)


def dot_products(A, B):
    """A callable kernel, whose rank is at most the number of features."""
    products = A @ B.T
    return products.toarray() if sparse.issparse(products) else products


class Recipe:
    def __repr__(self):
        """The fields that are not at their defaults."""
        defaults = self.defaults()
        given = ((f.name, getattr(self, f.name)) for f in fields(self))
        shown = (f"{k}={v!r}" for k, v in given if k not in defaults or v != defaults[k])
        return f"{type(self).__name__}({', '.join(shown)})"

    def defaults(self):
        return {f.name: f.default for f in fields(self) if f.default is not MISSING}


@dataclass(frozen=True, repr=False)
class Problem(Recipe):
    """A recipe for data and a model.

    `strength` is the penalty, in the data's own units. The columns' scales span `decades`.
    An outlier multiplies one value of y, or one value or one row of X.
    """

    name: str
    n: int
    p: int
    seed: int = 0
    pattern: str = "gaussian"
    density: float = 1.0
    dtype: str = "float64"
    x_scale: float = 1.0
    y_scale: float = 1.0
    decades: int = 0
    offset: float = 0.0
    noise: float = 0.3
    y_outlier: float = 1.0
    x_outlier: float = 1.0
    weighting: str | None = None
    strength: float = 0.1
    fit_intercept: bool = True
    has_starts: bool = False
    own: dict = field(default_factory=dict)

    @property
    def entry(self):
        return ENTRIES[self.name]

    @property
    def power(self):
        """That of a Tweedie family, one for others whose y is not negative, or else zero."""
        if self.own.get("family") in ("binomial", "negative_binomial"):
            return 1
        powers = {"poisson": 1, "gamma": 2, "tweedie": self.own.get("power", 1.5)}
        return powers.get(self.own.get("family"), 0)

    @property
    def kernel(self):
        return self.own.get("kernel")

    @property
    def has_weight(self):
        """For survival data, whether an event has."""
        _, y, weights = self.data
        return weights is None or (weights * y[:, -1] if self.entry.is_survival else weights).any()

    @cached_property
    def data(self):
        """X, y and the sample weights. A classifier's labels are -1 and 1."""
        rng, n, p = np.random.default_rng(self.seed), self.n, self.p
        X = rng.standard_normal((n, p))
        if self.pattern == "correlated":
            X += 10 * rng.standard_normal((n, 1))
        elif self.pattern == "integers":
            X = X.round()
        X[rng.random((n, p)) >= self.density] = 0
        if self.pattern == "repeats":
            X = X[rng.integers(n, size=n)][:, rng.integers(p, size=p)]
        elif self.pattern == "constant column":
            X[:, 0] = 1
        elif self.pattern == "twins":
            # The noise gives the two copies of a row different targets, and often opposite labels.
            X[1::2] = X[:-1:2]
        y = X[:, :3] @ np.array([2, -1, 0.5])[:p] + self.noise * (1 + rng.standard_normal(n))
        if self.pattern == "suppressor":
            # The last column says nothing of y, but cancels noise in those that do.
            X[:, :-1][:, :3] += X[:, -1:]
        if self.entry.is_classifier:
            y = np.where(y > np.median(y), 1.0, -1.0)
            y[[0, -1]] = -1, 1
        elif self.entry.is_survival:
            y = self.entry.target(y)
            y = with_starts(y, self.seed) if self.has_starts else y
        else:
            if self.power:
                y = np.exp(y / np.abs(y).max() * 3) if y.any() else y + 1
                y[1:] *= (y[1:] > 0.5) | (self.power == 2)
            y *= self.y_scale
            y[n // 2] *= self.y_outlier
            if self.own.get("family") == "binomial":
                # Shares of a few trials, or of so many that they are rare or all but certain.
                y = (3 * y / (1 + y)).round() / 3 if self.y_scale == 1 else y / (1 + y)
        X[n // 3, slice(None) if self.seed % 2 else 0] *= self.x_outlier
        X[:, ::2] += self.offset
        X *= self.x_scale * 10 ** (self.decades * rng.uniform(-0.5, 0.5, p))
        if self.kernel == "precomputed":
            # In float32 a singular K would be indefinite.
            X = np.exp(-cdist(X, X, "sqeuclidean") * self._gamma(2))
            return X, y, _weights(self.weighting, n, rng)
        return X.astype(self.dtype), y, _weights(self.weighting, n, rng)

    def _gamma(self, power):
        factor = 1.0 if self.own["gamma"] == "scale" else self.own["gamma"]
        return factor / (self.p * self.x_scale**power)

    def _kernel_parameters(self):
        """Those that this kernel takes."""
        if self.kernel in ("precomputed", "callable"):
            return {"kernel": dot_products if self.kernel == "callable" else self.kernel}
        is_laplacian = self.kernel == "laplacian"
        gamma = "scale" if self.own["gamma"] == "scale" else self._gamma(2 - is_laplacian)
        shape = {name: self.own[name] for name in ("degree", "coef0") if self.kernel == "poly"}
        return {"kernel": self.kernel, "gamma": gamma, **shape}

    @cached_property
    def parameters(self):
        """The estimator's parameters that define the objective."""
        rng, own, p = np.random.default_rng(self.seed + 1), dict(self.own), self.p
        structure, n_terms = own.pop("structure", None), p
        if structure == "groups":
            own["groups"] = rng.integers(1 + p // 2, size=p)
            n_terms = len(set(own["groups"]))
        elif structure == "mask":
            own["mask"] = rng.permutation(2 * 2 * (1 + p // 3)).reshape(2, 2, -1) < p
        elif structure == "graph":
            upper = np.triu(rng.lognormal(size=(p, p)) * (rng.random((p, p)) < min(0.3, 3 / p)), 1)
            own["graph"] = sparse.csr_matrix(upper + upper.T)
        if "penalty_weights" in own:
            own["penalty_weights"] = _weights(own["penalty_weights"], n_terms, rng)
        if self.kernel:
            own = {k: v for k, v in own.items() if k not in KERNELS} | self._kernel_parameters()
        # The likely size of an inner product of rows.
        square = self.x_scale**2 if self.kernel in (None, "callable") else 1.0
        if self.name == "DualCDSVM":
            own["C"] = 1 / (max(self.strength, 1e-6) * square)
        elif self.name == "DualCDSVR":
            unit = 1 if own.get("loss", "").startswith("squared") else self.y_scale
            own["C"] = unit / (max(self.strength, 1e-6) * square)
            own["epsilon"] = own.get("epsilon", 0.0) * self.y_scale
        elif self.name == "DualCDRidge":
            own["alpha"] = self.strength * square
        elif self.name == "CompositeCDRegressor":
            unit, name = self.y_scale / self.x_scale, own.get("penalty", "l1")
            own["penalty"], power = PENALTIES[name](p, unit), {"l2": 2, "power": 3}.get(name, 1)
            size = self.y_scale ** DEGREES[own.get("loss", "squared_error")]
            own["alpha"] = self.strength * size / unit**power
            if own.get("loss") != "quantile":
                own.pop("quantile", None)
        elif self.name != "KaczmarzRegressor":
            y_scale = 1 if self.entry.is_classifier or self.entry.is_survival else self.y_scale
            x_scale = 1 if own.get("standardize") else self.x_scale
            own["alpha"] = (
                self.strength * x_scale * y_scale ** (2 - self.power if self.power else 1)
            )
            if own.get("family") in ("binomial", "negative_binomial"):
                own["alpha"] /= max(y_scale, 1)
            for name, family in FAMILY_PARAMETERS.items():
                if own.get("family") != family:
                    own.pop(name, None)
            if "delta" in own:
                own["delta"] *= y_scale
            # The oracle's measure of stationarity knows no upper limit, so these need a gap.
            has_gap = self.strength and own.get("penalty_weights") is None
            if (bounds := own.pop("bounds", None)) and has_gap:
                own["bounds"] = tuple(side * y_scale / self.x_scale for side in bounds)
        unit = (1 if self.entry.is_classifier or self.power else self.y_scale) / self.x_scale
        if kind := own.get("penalty_matrix"):
            own["penalty_matrix"] = linear_maps.MATRICES[kind](p, rng)
        if kind := own.get("constraints"):
            own["constraints"] = linear_maps.CONSTRAINTS[kind](p, unit, rng)
        return {**own, "fit_intercept": self.fit_intercept and not self.entry.is_survival}


@dataclass(frozen=True, repr=False)
class Fit(Recipe):
    """A way to solve a problem. Without room for factors, "auto" treats it as a large one."""

    settings: dict
    storage: str = "c"
    has_room: bool = True
    is_warm: bool = False

    @property
    def is_capped(self):
        return "max_iter" in self.settings


_SCALES = (1.0, 1.0, 1.0, 1.0, 1e-3, 1e3, 1e-12, 1e12)
DATA = {
    "pattern": ("gaussian", "suppressor", "correlated", "integers", "repeats", "constant column"),
    "density": (1.0, 1.0, 0.5, 0.15),
    "dtype": ("float64", "float64", "float32"),
    "x_scale": _SCALES,
    "y_scale": _SCALES,
    "noise": (0.3, 0.3, 0.0, 5.0),
    "weighting": (None, None, "uneven", "with zeros"),
    "strength": (1.0, 0.3, 0.1, 0.1, 0.01, 0.01, 1e-3, 30.0),
    "fit_intercept": (True, True, False),
}
# Most problems get one of these, and some get several.
HARDSHIPS = {
    "decades": (2, 6, 16),
    "offset": (3.0, 1e4),
    "y_outlier": (1e3, 1e9),
    "x_outlier": (1e3, 1e6),
    "weighting": ("extreme", "one heavy"),
    "strength": (1e-6, 0.0),
}
STORAGE = (*LAYOUTS, *LAYOUTS, "strided", "coo", "csr_int64_indices", "csc_unsorted_halves")


def draw(name, number, seed=0):
    """A problem, a fit of it by "auto" that is left to converge, and two that are cut short."""
    rng = np.random.default_rng([crc32(name.encode()), number, seed])

    def pick(*values):
        return values[rng.integers(len(values))]

    def pick_each(choices):
        return {key: pick(*values) for key, values in choices.items()}

    entry, own, data = ENTRIES[name], pick_each(OWN_PARAMETERS[name]), pick_each(DATA)
    for _ in range(pick(0, 1, 1, 1, 2, 3)):
        key = pick(*HARDSHIPS)
        data[key] = pick(*HARDSHIPS[key])
    # Models with penalty weights have working sets, which need hundreds of features.
    shape = pick("small", "small", "wide", *["wide" if "penalty_weights" in own else "small"] * 2)
    rows, columns = (1 + entry.is_classifier, 21), (1, 13)
    if shape == "wide":
        rows, columns = (4, 17), pick((41, 200), (201, 400), (201, 400))
        columns = (600, 1200) if "penalty_weights" in own and rng.random() < 0.1 else columns
    elif rng.random() < 0.1:
        rows = (50, 250)
    n, p, data_seed = (int(rng.integers(*limits)) for limits in (rows, columns, (1000,)))

    def way(settings):
        return Fit(settings, pick(*STORAGE), pick(True, True, False), pick(False, False, True))

    def capped(solver):
        settings = {"solver": solver, "tol": pick(1e-4, 0.1, 1e-9, 0), "max_iter": pick(2, 8, 30)}
        for _ in range(pick(0, 0, 1, 2)):
            settings |= pick(*SWEEP_SETTINGS)
        if options := pick(None, *SOLVER_OPTIONS.get(solver, ())):
            settings["solver_options"] = options
        return way(settings)

    solvers = entry.solvers[1:]
    if "loss" in own and "penalty" in own:
        others = {"squared_error": (*solvers, "nesterov", "moreau"), "quartic": ("relative",)}
        solvers = others.get(own["loss"], ("nesterov",))
    accuracy = pick({}, {}, {}, {"tol": 1e-2}, {"tol": 1e-8})
    free = Fit(accuracy, pick(*STORAGE), has_room=bool(rng.random() < 0.85))
    fits = [free, capped("auto"), capped(pick(*solvers))]
    return Problem(name, n, p, data_seed, **data, own=own), fits


def draw_with_maps(name, number, seed=0):
    """The same with constraints, a penalty matrix or both, and settings that can act on them."""
    problem, (free, capped, paper) = draw(name, number, seed)
    rng = np.random.default_rng([number, seed])
    kinds = [
        (m, c) for m in (None, *linear_maps.MATRICES) for c in (None, *linear_maps.CONSTRAINTS)
    ]
    matrix, constraint = kinds[rng.integers(1, len(kinds))]
    own = {k: v for k, v in problem.own.items() if k != "standardize"}
    own |= {"penalty_matrix": matrix, "constraints": constraint}
    if constraint == "polytope":
        own.pop("bounds", None)
    if matrix and own.get("l1_ratio") == 0:
        own["l1_ratio"] = 1.0
    if "penalty" in own:
        others = ["l1", "l2", "tv", "sparse_tv", *["box"] * (constraint == "monotone")]
        own["penalty"] = "l1" if matrix else str(rng.choice(others))
    fits = [free, replace(capped, settings={k: capped.settings[k] for k in ("tol", "max_iter")})]
    if own.get("loss") == "squared_error":
        settings = {k: v for k, v in paper.settings.items() if k != "solver_options"}
        fits.append(replace(paper, settings=settings | {"solver": "primal_dual"}))
    # Every Newton step is a dense solve, for Clarabel too.
    problem = replace(problem, p=problem.p if problem.p < 60 else 20 + problem.p % 40, own=own)
    _, y, weights = problem.data
    # A class with no weight is refused, since its constant model would ignore the constraints.
    is_one_class = (
        problem.entry.is_classifier and weights is not None and len({*y[weights > 0]}) < 2
    )
    return replace(problem, weighting=None) if is_one_class else problem, fits


def draw_with_starts(name, number, seed=0):
    """The same with (start, stop] rows. The oracle needs a cone for each row of each risk set."""
    problem, fits = draw(name, number, seed + 1)
    return replace(problem, n=min(problem.n, 20 + problem.n % 30), has_starts=True), fits


def draw_with_kernel(name, number, seed=0):
    """The same with a kernel, and sometimes with more rows than a working set has."""
    problem, (*fits, paper) = draw(name, number, seed)
    # Of the papers' methods, only the plain one runs on a Gram matrix.
    settings = {k: v for k, v in paper.settings.items() if k != "solver_options"}
    fits.append(replace(paper, settings=settings | {"solver": "plain"}))
    rng = np.random.default_rng([crc32(name.encode()), number, seed, 1])
    own = problem.own | {key: values[rng.integers(len(values))] for key, values in KERNELS.items()}
    if own["kernel"] == "poly" and own["gamma"] in (1e4, 1e10):
        own["gamma"] = "scale"
    sizes = problem.n, rng.integers(20, 100), rng.integers(300, 700)
    n = int(rng.choice(sizes, p=[0.6, 0.3, 0.1]))
    pattern = "twins" if rng.random() < 0.2 else problem.pattern
    p, strength = problem.p if n == problem.n else 1 + problem.p % 20, max(problem.strength, 1e-6)
    if own["kernel"] == "precomputed":
        fits = [replace(fit, storage=str(rng.choice(["c", "fortran", "strided"]))) for fit in fits]
    return replace(problem, n=n, p=p, pattern=pattern, strength=strength, own=own), fits
