"""Random problems and ways to fit them. A printed draw can be pasted back into Python."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

from .registry import REGISTRY
from .storages import LAYOUTS

ENTRIES = {entry.name: entry for entry in REGISTRY}


def choice(*values):
    """Shrinks towards the first value."""
    return st.sampled_from(values)


_RATIO, _FLAG = choice(0.5, 0.0, 1.0, 0.01, 0.99), choice(False, False, True)
_WEIGHTS, _CLASSES = choice(None, "uneven", "with zeros"), choice(None, None, {1: 5.0})
_TV = {
    "l1_ratio": _RATIO,
    "positive": _FLAG,
    "isotropic": choice(True, False),
    "structure": choice(None, "mask", "graph"),
}
OWN_PARAMETERS = {
    "ParallelCDLasso": {"positive": _FLAG, "penalty_weights": _WEIGHTS},
    "ParallelCDElasticNet": {"l1_ratio": _RATIO, "positive": _FLAG, "penalty_weights": _WEIGHTS},
    "ParallelCDGroupLasso": {
        "l1_ratio": choice(0.0, 0.5, 0.99),
        "structure": choice("groups", "groups", None),
        "penalty_weights": _WEIGHTS,
    },
    "ParallelCDLogisticRegression": {
        "l1_ratio": _RATIO,
        "penalty_weights": _WEIGHTS,
        "class_weight": _CLASSES,
    },
    "NonconvexCDRegressor": {
        "penalty": choice("mcp", "scad"),
        "concavity": choice(None, 2.01, 50),
        "penalty_weights": _WEIGHTS,
    },
    "DualCDRidge": {},
    "DualCDSVM": {"loss": choice("hinge", "squared_hinge"), "class_weight": _CLASSES},
    "KaczmarzRegressor": {},
    "TVRegression": _TV,
    "TVClassifier": {**_TV, "class_weight": _CLASSES},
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
    if kind == "with zeros":
        return rng.integers(3, size=size).astype(float)
    return 10 ** rng.uniform(-1, 1, size) if kind == "uneven" else 10 ** rng.uniform(-8, 8, size)


@dataclass(frozen=True)
class Problem:
    """A recipe for data and a model. `strength` is the penalty, in the data's own units."""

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
    weighting: str | None = None
    strength: float = 0.1
    fit_intercept: bool = True
    own: dict = field(default_factory=dict)

    @property
    def entry(self):
        return ENTRIES[self.name]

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
        y = X[:, :3] @ np.array([2, -1, 0.5])[:p] + self.noise * (1 + rng.standard_normal(n))
        if self.entry.is_classifier:
            y = np.where(y > np.median(y), 1.0, -1.0)
            y[[0, -1]] = -1, 1
        else:
            y *= self.y_scale
        X[:, ::2] += self.offset
        X *= self.x_scale * 10 ** (self.decades * rng.uniform(-0.5, 0.5, p))
        return X.astype(self.dtype), y, _weights(self.weighting, n, rng)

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
            upper = np.triu(rng.lognormal(size=(p, p)) * (rng.random((p, p)) < 0.3), 1)
            own["graph"] = sparse.csr_matrix(upper + upper.T)
        if "penalty_weights" in own:
            own["penalty_weights"] = _weights(own["penalty_weights"], n_terms, rng)
        if self.name == "DualCDSVM":
            own["C"] = 1 / (max(self.strength, 1e-6) * self.x_scale**2)
        elif self.name == "DualCDRidge":
            own["alpha"] = self.strength * self.x_scale**2
        elif self.name != "KaczmarzRegressor":
            y_scale = 1 if self.entry.is_classifier else self.y_scale
            own["alpha"] = self.strength * self.x_scale * y_scale
        return {**own, "fit_intercept": self.fit_intercept}


@dataclass(frozen=True)
class Fit:
    """A way to solve a problem. Without room for factors, "auto" treats it as a large one."""

    settings: dict
    storage: str = "c"
    has_room: bool = True
    is_warm: bool = False


def problems(name):
    own = st.fixed_dictionaries(OWN_PARAMETERS[name])
    scales = choice(1.0, 1.0, 1.0, 1e-3, 1e3, 1e-12, 1e12)
    return st.builds(
        Problem,
        name=st.just(name),
        n=st.integers(1 + ENTRIES[name].is_classifier, 20),
        p=st.integers(1, 12),
        seed=st.integers(0, 999),
        pattern=choice("gaussian", "correlated", "integers", "repeats", "constant column"),
        density=choice(1.0, 0.5, 0.15),
        dtype=choice("float64", "float32"),
        x_scale=scales,
        y_scale=scales,
        decades=choice(0, 0, 2, 6),
        offset=choice(0.0, 0.0, 0.0, 3.0, 1e4),
        noise=choice(0.3, 0.0, 5.0),
        weighting=choice(None, None, "uneven", "with zeros", "extreme"),
        strength=choice(0.1, 1.0, 0.01, 1e-3, 1e-6, 30.0, 0.0),
        fit_intercept=choice(True, False),
        own=own,
    )


_STORAGE = choice(*LAYOUTS, *LAYOUTS, "strided", "coo", "csr_int64_indices", "csc_unsorted_halves")
_STOP = choice(*({"tol": t, "max_iter": k} for t in (1e-4, 1e-1, 1e-9, 0) for k in (60, 25, 2)))
_CHANGES = st.lists(choice(*SWEEP_SETTINGS), max_size=2)


@st.composite
def fits(draw, name):
    solver = draw(choice("auto", *ENTRIES[name].solvers))
    settings = {"solver": solver, **draw(_STOP)}
    for change in draw(_CHANGES):
        settings |= change
    if solver in SOLVER_OPTIONS and (options := draw(choice(None, *SOLVER_OPTIONS[solver]))):
        settings["solver_options"] = options
    return Fit(settings, draw(_STORAGE), not draw(_FLAG), draw(_FLAG))
