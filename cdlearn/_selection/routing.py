"""Where a cross-validation sends the extra arguments of its `fit` and `score`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

from .._input.containers import is_dask, refuse_masked
from .._input.gate import read_offset, read_sample_weight
from .._input.per_row import read_row_labels
from .._types import Data

METHODS = {"estimator": "fit", "splitter": "split", "scorer": "score"}
READERS: dict[str, Callable[[Data, int], Data]] = {
    "sample_weight": read_sample_weight,
    "offset": read_offset,
    "strata": lambda strata, n: read_row_labels(strata, "strata", n),
    "groups": lambda groups, n: read_row_labels(groups, "groups", n),
}


def final_step(estimator: Any) -> Any:
    """The end of a pipeline, or else the estimator itself."""
    is_pipeline = isinstance(estimator, Pipeline) and estimator.steps
    return estimator.steps[-1][1] if is_pipeline else estimator


def per_row_names(method: Callable) -> list[str]:
    """Those of the arguments with an entry for each row, beside the weights, that it names."""
    return [name for name in ("offset", "strata") if name in inspect.signature(method).parameters]


def splitter_routing(self: Any) -> MetadataRouter:
    """Weights are the estimator's own, and any metadata may go to the splitter."""
    router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
    to_split = MethodMapping().add(caller="fit", callee="split")
    return router.add(splitter=self.cv, method_mapping=to_split)


def for_splitter(search: Any, y: Data, weights: Data, params: dict[str, Any]) -> dict[str, Any]:
    """The splitter's arguments, in a search whose weights are its own unless requested too."""
    is_routed = get_config()["enable_metadata_routing"]
    if is_routed and get_routing_for_object(search.cv).consumes("split", ["sample_weight"]):
        params = {**params, "sample_weight": weights}
    return route(search, "fit", y, params)["splitter"]


def route(search: Any, caller: str, y: Data, params: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The arguments for the "estimator", the "splitter", the "scorer" and the "transformers".

    Of a pipeline, the estimator is the final step. Unless metadata routing is on, groups go to the
    splitter, `step__name` to that step and the rest to the estimator. The scorer then gets the
    weights, and what else it names.
    """
    params = {name: value for name, value in params.items() if value is not None}
    for name, value in {"y": y, **params}.items():
        refuse_masked(value, name)
    estimator: Any = getattr(search, "estimator", None)
    per_row = [] if estimator is None else per_row_names(final_step(estimator).fit)
    steps = [name for name, _ in estimator.steps] if isinstance(estimator, Pipeline) else []
    by_step = {key for key in params if caller == "fit" and key.partition("__")[0] in steps}
    to_transformers: dict[str, Any] = {}
    known = ["sample_weight", *per_row, *["groups"] * (caller == "fit")]
    if params and get_config()["enable_metadata_routing"]:
        found = process_routing(search, caller, **params)
        routed = {name: dict(found.get(name, {}).get(call, {})) for name, call in METHODS.items()}
        if steps and routed["estimator"]:
            to_transformers = routed["estimator"]
            for_steps = process_routing(estimator, "fit", **to_transformers)
            routed["estimator"] = dict(for_steps[steps[-1]]["fit"])
        if getattr(search, "_names_own_loss", False):
            # The loss takes what the estimator's `fit` does.
            routed["scorer"] = {k: v for k, v in routed["estimator"].items() if k in known}
        elif caller == "score":
            routed["estimator"] = dict(found.get("estimator", {}).get("predict", {}))
    elif unknown := sorted(params.keys() - known - by_step):
        raise ValueError(
            f"{type(search).__name__}.{caller} takes only {' and '.join(known)}, not {unknown}, "
            "unless metadata routing is on: sklearn.set_config(enable_metadata_routing=True)."
        )
    else:
        groups = {"groups": params.pop("groups")} if "groups" in params else {}
        to_transformers = {key: params.pop(key) for key in by_step}
        to_final = _for_final_step(to_transformers, steps, ["sample_weight", *per_row], params)
        # As in GridSearchCV, weights that are addressed to a step do not weigh the scores.
        params |= {key: to_final.pop(key) for key in to_final.keys() & per_row}
        taken = ["sample_weight", *(search._scored_arguments() if per_row else ())]
        scored = {name: value for name, value in params.items() if name in taken}
        routed = {"estimator": params | to_final, "splitter": groups, "scorer": scored}
    routed = {part: _checked(arguments, y) for part, arguments in routed.items()}
    return {**routed, "transformers": to_transformers}


def _for_final_step(
    by_step: dict[str, Any], steps: list[str], known: list[str], plain: dict[str, Any]
) -> dict[str, Any]:
    """Those arguments that are addressed to a pipeline's last step, under their own names."""
    parts = ((*key.partition("__"), value) for key, value in by_step.items())
    found = {name: value for step, _, name, value in parts if step == steps[-1]}
    if unknown := sorted(found.keys() - known):
        raise ValueError(f"The step {steps[-1]!r} takes only {' and '.join(known)}, not {unknown}.")
    if twice := sorted(found.keys() & plain.keys()):
        raise ValueError(f"{twice[0]} was given twice: also as {steps[-1]}__{twice[0]}. Drop one.")
    return found


def _checked(arguments: dict[str, Any], y: Data) -> dict[str, Any]:
    """As plain arrays: metrics and splitters take fewer forms than an estimator does."""
    if not arguments or y is None or is_dask(y):
        return arguments
    n = y.shape[0] if hasattr(y, "shape") else len(np.asarray(y, dtype=object))
    return {name: READERS[name](v, n) if name in READERS else v for name, v in arguments.items()}
