"""Where a cross-validation sends the extra arguments of its `fit` and `score`."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.utils.metadata_routing import process_routing

from .._input.containers import refuse_masked
from .._types import Data

METHODS = {"estimator": "fit", "splitter": "split", "scorer": "score"}


def route(search: Any, caller: str, y: Data, params: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The arguments for the "estimator", the "splitter" and the "scorer".

    Unless metadata routing is on, groups go to the splitter and weights to the other two.
    """
    params = {name: value for name, value in params.items() if value is not None}
    for name, value in {"y": y, **params}.items():
        refuse_masked(value, name)
    known = ["sample_weight", "groups"] if caller == "fit" else ["sample_weight"]
    if params and get_config()["enable_metadata_routing"]:
        found = process_routing(search, caller, **params)
        routed = {name: dict(found.get(name, {}).get(call, {})) for name, call in METHODS.items()}
    elif unknown := sorted(params.keys() - known):
        raise ValueError(
            f"{type(search).__name__}.{caller} takes only {' and '.join(known)}, not {unknown}, "
            "unless metadata routing is on: sklearn.set_config(enable_metadata_routing=True)."
        )
    else:
        groups = {"groups": params.pop("groups")} if "groups" in params else {}
        routed = {"estimator": params, "splitter": groups, "scorer": params}
    for arguments in routed.values():
        # Metrics take no scalar weight.
        if isinstance(weight := arguments.get("sample_weight"), Real):
            arguments["sample_weight"] = np.full(np.shape(y)[:1], weight)
    return routed
