"""Whether the rows of Dask collections can be paired by position.

A Dask array's operations define the place of every row. A data frame's do not: after a merge or
a shuffle the order depends on timing, and on a query plan that is made anew for each selection
of columns. So the tasks that come from a data frame are compared with a list of those that are
known to keep the order. Any other task must be one that all the collections share, since it then
runs once for them all.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dask.core import get_dependencies
from dask.delayed import Delayed
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import Alias, Task

PERSIST_FIRST = (
    "Call persist() on the whole data frame, or write it to a file and read that, before taking "
    "X, y and the weights from it."
)

# Steps that change, add or drop values and rows, but never move one row past another.
ELEMENTWISE = """
    add sub mul truediv floordiv mod pow neg pos abs and_ or_ xor inv eq ne lt le gt ge
    add_prefix add_suffix apply assign astype between clip copy eval fillna getattr isin isna map
    mask notnull rename_axis replace reset_index round to_frame to_numeric to_timedelta where
    _categorize_block _return_input _to_string_dtype CaseWhen ColumnsSetter ConcatIndexed
    ConcatUnindexed Drop FunctionMap GetDummies MethodOperator PropertyMap RenameFrame
    RenameSeries ToDatetime _DeepCopy drop_by_shallow_copy"""
FILTERS = "dropna getitem loc query"
# They cut, join or convert partitions, or pass values between neighbouring ones.
PARTITIONING = """
    concatenate from-dask-array fromdelayed rechunk-merge rechunk-split repartition-split
    repartitiondivisions repartitionsize repartitiontofewer repartitiontomore stackpartition
    split-repartitionsize split-repartitiontomore createoverlappingpartitions fillna_check
    overlap"""
# Statistics of whole columns, as in (X - X.mean()) / X.std(). Dask's quantiles are not among them:
# they depend on the partitions, so two plans could filter different rows by one.
REDUCTIONS = (
    "Reduction ArrayReduction count-tree max-tree min-tree sum-tree var-tree mean_aggregate"
)
KEEPS_ORDER = frozenset(f"{ELEMENTWISE} {FILTERS} {PARTITIONING} {REDUCTIONS}".split())
# What Dask itself runs through map_partitions: .values, rolling windows, statistics of a row.
MAPPED_BY_DASK = frozenset(("values", "_overlap_chunk", "sum", "mean", "min", "max"))


class Lineage(NamedTuple):
    """The keys of the tasks that decide the order of a collection's rows.

    `mapped` run a function of the user's on each partition. `reordering` are the last tasks that
    may move rows in any other way, and `sources` are those and the tasks that read the data.
    """

    mapped: set
    reordering: set
    sources: set

    def matches(self, other: Lineage) -> bool:
        # A function that makes X alone from y's frame is the user's own account of X's rows.
        is_one_sided = self.mapped <= other.mapped or other.mapped <= self.mapped
        has_one_source = not self.sources.isdisjoint(other.sources)
        is_mapped_alike = self.mapped == other.mapped or (is_one_sided and has_one_source)
        return is_mapped_alike and self.reordering == other.reordering


def lineage_of(parts: list[Delayed]) -> Lineage:
    """Follow these partitions back through their graphs. Data in memory has no partitions."""
    graphs = {id(part.dask): part.dask for part in parts}.values()
    layers = {
        name: (layer, g.dependencies[name]) for g in graphs for name, layer in g.layers.items()
    }
    graph = {key: task for layer, _ in layers.values() for key, task in layer.items()}
    # A data frame's tasks always come as one layer that depends on no other.
    from_frames = {
        key
        for layer, dependencies in layers.values()
        if isinstance(layer, MaterializedLayer) and not dependencies
        for key in layer
    }

    lineage, seen = Lineage(set(), set(), set()), set()
    waiting = [part.key for part in parts]
    while waiting:
        if (key := waiting.pop()) in seen:
            continue
        seen.add(key)
        inputs = get_dependencies(graph, key) - {key} if key in graph else set()
        kinds = set(_kinds(key, graph[key], bool(inputs))) if key in from_frames else set()
        if "mapped" in kinds:
            lineage.mapped.add(key)
        if "reordering" in kinds:
            lineage.reordering.add(key)
            inputs = set()
        if not inputs:
            lineage.sources.add(key)
        waiting.extend(inputs)
    return lineage


def _kinds(key: Any, task: Any, has_inputs: bool) -> Iterator[str]:
    """Yield "mapped" or "reordering" for each step of a task that may not keep the order."""
    if isinstance(task, Task) and task.args and _is_graph(fused := task.args[0]):
        for inner_key, step in fused.items():
            yield from _kinds(inner_key, step, bool(step.dependencies))
        return
    function = task[0] if type(task) is tuple and task else getattr(task, "func", None)
    if not has_inputs or isinstance(task, Alias) or isinstance(function, str):
        return
    name = re.sub(r"-[0-9a-f]{32}$", "", str(key[0] if isinstance(key, tuple) else key))
    # These go on with the name of another step.
    name = re.sub(r"^overlap-(append|prepend).*", "overlap", name)
    qualified_name = getattr(function, "__qualname__", "")
    if name in ("operation", "chunk"):
        # Many kinds of step have these names. Their classes tell them apart.
        name = qualified_name.partition(".")[0]
    if qualified_name == "apply_and_enforce":
        if name not in MAPPED_BY_DASK:
            yield "mapped"
    elif name not in KEEPS_ORDER and not isinstance(function, np.ufunc):
        yield "reordering"


def _is_graph(argument: Any) -> bool:
    return isinstance(argument, dict) and any(isinstance(v, Task) for v in argument.values())
