"""Where a cross-validation sends the extra arguments of its `fit`."""

from __future__ import annotations

from typing import Any

from sklearn import get_config
from sklearn.utils.metadata_routing import process_routing

METHODS = {"estimator": "fit", "splitter": "split", "scorer": "score"}


def route(search: Any, params: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The arguments for the "estimator", the "splitter" and the "scorer".

    Unless metadata routing is on, groups go to the splitter and weights to the other two.
    """
    params = {name: value for name, value in params.items() if value is not None}
    if params and get_config()["enable_metadata_routing"]:
        routed = process_routing(search, "fit", **params)
        return {
            name: dict(routed.get(name, {}).get(method, {})) for name, method in METHODS.items()
        }
    if unknown := sorted(params.keys() - {"groups", "sample_weight"}):
        raise ValueError(
            f"{type(search).__name__}.fit takes only sample_weight and groups, not {unknown}, "
            "unless metadata routing is on: sklearn.set_config(enable_metadata_routing=True)."
        )
    groups = {"groups": params.pop("groups")} if "groups" in params else {}
    return {"estimator": params, "splitter": groups, "scorer": params}
