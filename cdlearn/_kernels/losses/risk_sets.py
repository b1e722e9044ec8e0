"""The risk sets of (start, stop] rows, as a graph that sums them without a subtraction.

A row is at risk at a range of the event times. Adding its risk to a running sum, and taking it
out later, would leave only rounding error behind a row of huge risk. So each range is cut into at
most four pieces, each of which reaches the edge of an aligned run of times, as in a disjoint
sparse table. The pieces of one run are nested, and a running sum over them only grows.

The full table has log(times) levels. Here it covers only whole chunks of times, so that the graph
has at most five edges for each row, and fewer than twenty for each time.
"""

from __future__ import annotations

import numpy as np

from ..._types import Floats, Indices

CHUNK = 16


class RiskSets:
    """Edges, in an order in which a node's sum is complete before it is passed on.

    The first nodes are the rows. Each time of an event, by stratum and then falling time, has a
    node in `survivors`, one in `deaths` for the rows whose event it is, and one in `totals` for
    both. The first edges lead from `event_rows` to `deaths`, and the last from `survivors` and then
    from `deaths` to `totals`. The events of time k are event_rows[bounds[k]:bounds[k + 1]].
    `groups` numbers from 1 the sets of rows that shared risk sets connect. A row in none has 0.
    """

    def __init__(
        self, starts: Floats, stops: Floats, events: Floats, strata: Indices, weights: Floats
    ) -> None:
        self.n_nodes, rows = len(stops), np.flatnonzero(weights > 0)
        self._sources: list[Indices] = []
        self._targets: list[Indices] = []
        is_event = events[rows] != 0
        times, ranks = np.unique(-np.array([stops[rows], starts[rows]]), return_inverse=True)
        stop_keys, start_keys = ranks.reshape(2, -1) + strata[rows] * len(times)
        keys, counts = np.unique(stop_keys[is_event], return_counts=True)
        first, last = np.searchsorted(keys, stop_keys), np.searchsorted(keys, start_keys) - 1
        self.event_rows = rows[is_event][np.argsort(first[is_event], kind="stable")]
        self.bounds = np.append(0, np.cumsum(counts))
        self.survivors, self.deaths, self.totals = (self._new(len(keys)) for _ in range(3))
        self._link(self.event_rows, np.repeat(self.deaths, counts))
        self.groups = np.zeros(len(stops), dtype=np.intp)
        self.groups[rows] = _groups(first, last, len(keys))
        first += is_event
        survives = first <= last
        self._cover_by_chunks(rows[survives], first[survives], last[survives], self.survivors)
        self._link(self.survivors, self.totals)
        self._link(self.deaths, self.totals)

    def edges(self) -> tuple[Indices, Indices]:
        """Each edge's source and target."""
        return np.concatenate(self._sources), np.concatenate(self._targets)

    def _new(self, count: int) -> Indices:
        self.n_nodes += count
        return np.arange(self.n_nodes - count, self.n_nodes)

    def _link(self, sources: Indices, targets: Indices) -> None:
        self._sources.append(sources)
        self._targets.append(targets)

    def _cover_by_chunks(self, rows: Indices, first: Indices, last: Indices, to: Indices) -> None:
        """As `_cover`. A range that leaves its chunk has two ends, and whole chunks between."""
        is_short = first // CHUNK == last // CHUNK
        self._cover(rows[is_short], first[is_short], last[is_short], to)
        rows, first, last = rows[~is_short], first[~is_short], last[~is_short]
        self._run_to_edge(rows, first, CHUNK, 1, to)
        self._run_to_edge(rows, last, CHUNK, -1, to)
        first, last = first // CHUNK + 1, last // CHUNK - 1
        if (is_long := first <= last).any():
            chunks = self._new(len(to) // CHUNK)
            self._cover(rows[is_long], first[is_long], last[is_long], chunks)
            self._link(np.repeat(chunks, CHUNK), to[: len(chunks) * CHUNK])

    def _cover(self, rows: Indices, first: Indices, last: Indices, to: Indices) -> None:
        """Give each row one path to each of to[first:last + 1]."""
        # The highest bit in which its ends differ cuts a range between two runs of one width.
        widths = (1 << np.frexp(first ^ last)[1].astype(np.intp)) // 2
        self._link(rows[widths == 0], to[first[widths == 0]])
        for width in np.unique(widths[widths > 0]):
            own = np.flatnonzero(widths == width)
            self._run_to_edge(rows[own], first[own], width, 1, to)
            self._run_to_edge(rows[own], last[own], width, -1, to)

    def _run_to_edge(self, rows: Indices, at: Indices, width: int, step: int, to: Indices) -> None:
        """Likewise from to[at], by steps of 1 or -1, to the edge of its run of this width."""
        runs = np.arange(-(-len(to) // width) * width).reshape(-1, width)[:, ::step]
        is_entry = np.bincount(at, minlength=runs.size) > 0
        # Each place where rows enter has a node, which holds them and all that entered before.
        entries, nodes = runs[is_entry[runs]], np.full(runs.size, -1)
        nodes[entries] = chain = self._new(len(entries))
        self._link(rows, nodes[at])
        is_same_run = entries[:-1] // width == entries[1:] // width
        self._link(chain[:-1][is_same_run], chain[1:][is_same_run])
        latest = np.maximum.accumulate(nodes[runs], axis=1)
        self._link(latest[latest >= 0], to[runs[latest >= 0]])


def _groups(first: Indices, last: Indices, n_times: int) -> Indices:
    """Given each row's range of times. A group begins at a time that no earlier range reaches."""
    reach = np.arange(n_times + 1)
    np.maximum.at(reach, first, last)
    begins = np.append(True, np.maximum.accumulate(reach)[:-1] <= np.arange(n_times))
    return np.where(first <= last, np.cumsum(begins)[first], 0)
