"""Checks on hyperparameters. Every refusal is a ValueError that names the parameter."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Collection, Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._solvers.settings import Settings
from .._solvers.sweeps.sampling import NAMES as SAMPLINGS
from .._types import EPSILON, Floats
from .containers import refuse_masked
from .per_feature import Names, feature_names, in_order

STEP_RULES = ("eso", "eso_global", "descent", "full", "max")


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _is_flag(value: object) -> bool:
    return isinstance(value, bool | np.bool_)


def _is_number(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _is_finite(value: Any) -> bool:
    """False too of an integer that no float can hold."""
    return abs(value) <= sys.float_info.max if isinstance(value, int) else math.isfinite(value)


def check_real(
    value: Any, name: str, low: float = 0, high: float = math.inf, *, strict: bool = False
) -> float:
    """A finite number between low and high, which `strict` excludes."""
    is_inside = _is_number(value, Real) and (low < value < high if strict else low <= value <= high)
    if not (is_inside and _is_finite(value)):
        if high == math.inf:
            wanted = f"{'>' if strict else '>='} {low}"
        else:
            wanted = f"in ({low}, {high})" if strict else f"in [{low}, {high}]"
        raise ValueError(f"{name} must be a finite number {wanted}; got {value!r}.")
    return float(value)


def check_integer(value: Any, name: str, low: int) -> int:
    if not _is_number(value, Integral) or value < low:
        raise ValueError(f"{name} must be an integer >= {low}; got {value!r}.")
    return int(value)


def check_flag(value: Any, name: str) -> bool:
    if not _is_flag(value):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_option(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def refuse_unused(estimator: Any, name: str, needs: str) -> None:
    """Call it where the option that `needs` spells out, such as "loss='quantile'", is not chosen.

    A value other than the default would then do nothing.
    """
    value, default = getattr(estimator, name), getattr(type(estimator), name)
    if value is not default and not (isinstance(value, Real | str | np.bool_) and value == default):
        raise ValueError(
            f"{name}={value!r} has no effect without {needs}. Choose that, or leave {name} at its "
            f"default, {default!r}."
        )


def check_weights(
    values: Any,
    name: str,
    size: int,
    item: str,
    is_signed: bool = False,
    may_be_infinite: bool = False,
) -> Floats:
    """A float64 copy of one weight for each item. By default it is finite and not negative."""
    refuse_masked(values, name)
    try:
        if (given := np.asarray(values)).dtype.kind in "cmM":
            raise TypeError(f"values of type {given.dtype} are not supported")
        weights = given.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}.") from error
    if weights.shape == (size, 1):
        weights = weights.ravel()
    if weights.shape != (size,):
        raise ValueError(
            f"{name} must have one entry for each {item}, shape ({size},); "
            f"got shape {weights.shape}."
        )
    if np.isnan(weights).any() if may_be_infinite else not np.isfinite(weights).all():
        raise ValueError(f"{name} contains NaN{'' if may_be_infinite else ' or infinity'}.")
    if not is_signed and weights.min() < 0:
        raise ValueError(f"{name} must not be negative; got {weights.min()}.")
    return weights


def check_verbose(verbose: Any) -> int:
    return check_integer(int(verbose) if _is_flag(verbose) else verbose, "verbose", 0)


def check_n_jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and (not _is_number(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
    return n_jobs


def check_cache_size(options: Any) -> int | None:
    """The bytes that solver_options allows for the cache, or None if it does not say."""
    if not isinstance(options, Mapping) or "cache_size" not in options:
        return None
    megabytes = check_real(options["cache_size"], "solver_options['cache_size']")
    return int(min(megabytes * 2**20, sys.maxsize))


def check_settings(
    estimator: Any,
    n_coordinates: int,
    coordinate: str,
    option_keys: Collection[str],
    names: Names = None,
) -> Settings:
    """The parameters that steer a solver, on so many coordinates, which may have `names`."""
    if coordinate == "feature" and names is None:
        names = feature_names(estimator, None)
    batch_size, step_rule = estimator.batch_size, estimator.step_rule
    relaxation = estimator.relaxation
    check_option(step_rule, "step_rule", ("auto", *STEP_RULES))
    return Settings(
        sampling=_check_sampling(estimator.sampling, n_coordinates, coordinate, names),
        batch_size=None if _is_auto(batch_size) else check_integer(batch_size, "batch_size", 1),
        step_rule=None if _is_auto(step_rule) else step_rule,
        relaxation=(
            None
            if _is_auto(relaxation)
            else check_real(relaxation, "relaxation", 0, 2, strict=True)
        ),
        monotone=check_flag(estimator.monotone, "monotone"),
        tol=check_real(estimator.tol, "tol"),
        max_iter=min(check_integer(estimator.max_iter, "max_iter", 1), sys.maxsize),
        seed=_seed(estimator.random_state),
        options=_check_options(estimator.solver_options, estimator.solver, option_keys),
        solver=estimator.solver,
        gradient_tol=getattr(estimator, "_gradient_tol", 0.0),
        least_rounds=getattr(estimator, "_least_rounds", 0),
    )


def _check_sampling(
    sampling: Any, n_coordinates: int, coordinate: str, names: Names
) -> str | Floats | None:
    if isinstance(sampling, str) or not (hasattr(sampling, "__len__") or np.ndim(sampling)):
        check_option(sampling, "sampling", ("auto", *SAMPLINGS))
        return None if sampling == "auto" else sampling
    if coordinate != "sample":
        sampling = in_order(sampling, "sampling", names, 1.0, coordinate)
    weights = check_weights(sampling, "sampling", n_coordinates, coordinate)
    # A draw has 53 bits, so a smaller share than this is as good as none.
    if weights.min() <= EPSILON * weights.max():
        raise ValueError(f"sampling must be positive: a {coordinate} never drawn is never fitted.")
    weights /= weights.max()
    return weights / weights.sum()


def _check_period(value: Any, name: str) -> int | None:
    return None if value is None or value is False else check_integer(value, name, 1)


_OPTION_CHECKS: Mapping[str, Callable[[Any, str], Any]] = {
    "dual_step": partial(check_real, low=1e-12, high=1e12),
    "duplicate": check_flag,
    "restart": _check_period,
    "strong_convexity": partial(check_real, high=1),
    "n_parts": partial(check_integer, low=1),
    "step": partial(check_option, options=("line_search", "constant", "diminishing")),
    "damping": partial(check_real, low=1e-12, high=1),
    "decay": partial(check_real, high=1, strict=True),
    "surrogate": partial(check_option, options=("best_response", "linear")),
    "proximal": partial(check_real, high=1e12),
    "accelerated": check_flag,
    "smoothing": partial(check_real, strict=True),
}


def _check_options(options: Any, solver: str, keys: Collection[str]) -> Mapping[str, Any]:
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise ValueError(f"solver_options must be a dict or None; got {options!r}.")
    # Every solver takes this key, and reads it from the data's `Source`.
    options = {key: value for key, value in options.items() if key != "cache_size"}
    if unknown := [key for key in options if key not in keys]:
        accepted = ", ".join(map(repr, [*keys, "cache_size"]))
        raise ValueError(
            f"solver_options has {unknown}, which solver={solver!r} does not use; "
            f"it takes {accepted}."
        )
    return {key: _OPTION_CHECKS[key](options[key], f"solver_options[{key!r}]") for key in options}


def _seed(random_state: Any) -> int:
    # An integer is used as it is: seeding a RandomState would take a tenth of a small fit.
    if _is_number(random_state, Integral) and 0 <= random_state < 2**32:
        return int(random_state)
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise ValueError(
            "random_state must be None, an integer in [0, 2**32) or a RandomState; "
            f"got {random_state!r}."
        ) from error
