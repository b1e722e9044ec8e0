"""The user's mask or graph, checked and turned into grouped edges."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._data.kinds import as_scipy
from .._kernels.penalties.edges import Edges
from .._types import SINGLE_ROUNDING, Data, Mask
from .containers import as_array
from .frames import is_pandas
from .per_feature import Names, aligned_columns
from .per_row import narrowed
from .sparse_matrices import read_sparse


def read_mask(mask: Data, n_features: int) -> Mask:
    """A mask with one True cell for each feature. None stands for a chain."""
    if mask is None:
        return np.ones(n_features, dtype=bool)
    if sparse.issparse(mask):
        raise ValueError("mask must be a dense boolean array; pass an adjacency matrix as graph.")
    cells = np.atleast_1d(narrowed(as_array(mask, "mask")))
    if cells.dtype != bool:
        if cells.dtype.kind not in "iuf" or not np.isin(cells, (0, 1)).all():
            raise ValueError(
                "mask must be an array of booleans, or of zeros and ones; got other values, "
                f"of type {cells.dtype}. For a full grid, pass numpy.ones(shape, dtype=bool)."
            )
        cells = cells != 0
    if (n_cells := np.count_nonzero(cells)) != n_features:
        raise ValueError(
            f"mask has {n_cells} True cells, but X has {n_features} features: the True cells, in "
            "C order, must be the columns of X."
        )
    return cells


def grid_edges(mask: Mask, isotropic: bool) -> Edges:
    """Join each cell to the next along each axis; isotropic groups are the edges of one cell."""
    mask = np.atleast_1d(mask.squeeze())
    n_nodes = int(np.count_nonzero(mask))
    _require_few_edges(n_nodes * mask.ndim)
    node = np.full(mask.shape, -1, dtype=np.int32)
    node[mask] = np.arange(n_nodes)
    neighbours = np.empty((n_nodes, mask.ndim), dtype=np.int32)
    for axis in range(mask.ndim):
        following = np.roll(node, -1, axis)
        following.swapaxes(0, axis)[-1] = -1
        neighbours[:, axis] = following[mask]
    is_edge = neighbours >= 0
    heads, counts = neighbours[is_edge], is_edge.sum(axis=1)
    bounds = np.append(0, np.cumsum(counts[counts > 0])) if isotropic else np.arange(len(heads) + 1)
    tails = np.repeat(np.arange(n_nodes), counts)
    return Edges(n_nodes, tails, heads, bounds, np.ones(len(bounds) - 1))


def graph_edges(graph: Data, n_features: int, names: Names = None) -> Edges:
    """The edges above the diagonal of a symmetric adjacency matrix, each a group of its own."""
    axes = graph.axes if is_pandas(graph) and graph.ndim == 2 else ()
    if not sparse.issparse(graph):
        graph = narrowed(as_array(graph, "graph"))
    # A pandas frame is read by name, along one axis and then the other.
    for labels in axes:
        graph = aligned_columns(graph.T, list(labels), "graph", names)
    if graph.dtype.kind not in "biuf":
        raise ValueError(f"graph must be a matrix of real numbers; got type {graph.dtype}.")
    if graph.shape != (n_features, n_features):
        raise ValueError(
            f"graph has shape {graph.shape}, but X has {n_features} features: it needs a row and "
            "a column for each."
        )
    if not sparse.issparse(graph):
        graph = sparse.csr_matrix(graph.astype(np.float64))
    try:
        matrix = as_scipy(*read_sparse(graph, by_columns=False, n_threads=1)).astype(np.float64)
    except ValueError as error:
        raise ValueError(f"graph is not a sound sparse matrix: {error}") from error
    upper, lower = sparse.triu(matrix, 1, "csr"), sparse.triu(matrix.T, 1, "csr")
    for half in (upper, lower):
        if not np.isfinite(half.data).all():
            raise ValueError("graph contains NaN or infinity.")
        if half.data.min(initial=0) < 0:
            raise ValueError(f"graph must not have negative weights; got {half.data.min()}.")
    # Weights that were computed, perhaps in float32, are symmetric only up to rounding.
    if (abs(upper - lower) - SINGLE_ROUNDING * upper).max() > 0:
        raise ValueError("graph must be symmetric. Pass graph.maximum(graph.T), for example.")
    upper.eliminate_zeros()
    upper.sort_indices()
    _require_few_edges(upper.nnz)
    tails = np.repeat(np.arange(n_features), np.diff(upper.indptr))
    return Edges(n_features, tails, upper.indices, np.arange(upper.nnz + 1), upper.data)


def _require_few_edges(n_edges: int) -> None:
    """The kernels number the two ends of every edge in 32 bits."""
    if n_edges > (most := np.iinfo(np.int32).max // 2):
        raise ValueError(f"The structure has {n_edges} edges; at most {most} are supported.")
