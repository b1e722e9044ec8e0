"""Where a cross-validation sends the extra arguments of its `fit` and `score`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import get_config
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
    """The arguments for the "estimator", the "splitter" and the "scorer".

    Unless metadata routing is on, groups go to the splitter and the rest to the estimator. The
    scorer then gets the weights, and what else it names.
    """
    params = {name: value for name, value in params.items() if value is not None}
    for name, value in {"y": y, **params}.items():
        refuse_masked(value, name)
    per_row = per_row_names(search.estimator.fit) if hasattr(search, "estimator") else []
    known = ["sample_weight", *per_row, *["groups"] * (caller == "fit")]
    if params and get_config()["enable_metadata_routing"]:
        found = process_routing(search, caller, **params)
        routed = {name: dict(found.get(name, {}).get(call, {})) for name, call in METHODS.items()}
        if getattr(search, "_names_own_loss", False):
            # The loss takes what the estimator's `fit` does.
            routed["scorer"] = {k: v for k, v in routed["estimator"].items() if k in known}
        elif caller == "score":
            routed["estimator"] = dict(found.get("estimator", {}).get("predict", {}))
    elif unknown := sorted(params.keys() - known):
        raise ValueError(
            f"{type(search).__name__}.{caller} takes only {' and '.join(known)}, not {unknown}, "
            "unless metadata routing is on: sklearn.set_config(enable_metadata_routing=True)."
        )
    else:
        groups = {"groups": params.pop("groups")} if "groups" in params else {}
        taken = ["sample_weight", *(search._scored_arguments() if per_row else ())]
        scored = {name: value for name, value in params.items() if name in taken}
        routed = {"estimator": params, "splitter": groups, "scorer": scored}
    return {part: _checked(arguments, y) for part, arguments in routed.items()}


def _checked(arguments: dict[str, Any], y: Data) -> dict[str, Any]:
    """As plain arrays: metrics and splitters take fewer forms than an estimator does."""
    if not arguments or y is None or is_dask(y):
        return arguments
    n = y.shape[0] if hasattr(y, "shape") else len(np.asarray(y, dtype=object))
    return {name: READERS[name](v, n) if name in READERS else v for name, v in arguments.items()}
