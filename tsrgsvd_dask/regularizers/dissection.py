"""Nested dissection of a sparse symmetric pattern: an order for Cholesky, and a forecast of its fill.

A region is cut at the middle level of a breadth-first search from its far end. All regions of one depth
are cut at once, so the interpreter's share does not grow with their number.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..dense.arrays import Array

#: A region this small is not cut. Its block of the factor is dense, which BLAS more than repays.
_LEAF = 96
#: A forecast follows only a sample of the regions while they hold more vertices than this.
_SAMPLE = 3_000


class Depth(NamedTuple):
    """The regions of one depth, each of which stands for ``weight`` regions.

    ``region`` numbers them for each of the ``vertices``, and ``own`` marks those that are eliminated at
    this depth. ``parent`` holds each region's number at the depth above.
    """

    vertices: Array
    region: Array
    own: Array
    parent: Array
    weight: float


def elimination_tree(K: csr_array) -> list[tuple[Array, int]]:
    """The vertices of each front and its number of children, children first."""
    fronts: list[Array] = [np.zeros(0, int)]
    children: list[list[int]] = [[]]
    above = 0
    for depth in _depths(K, sample=False):
        region, first = depth.region[depth.own], len(fronts)
        ordered = depth.vertices[depth.own][np.argsort(region, kind="stable")]
        fronts += np.split(ordered, np.cumsum(np.bincount(region))[:-1])
        for number, parent in enumerate(depth.parent.tolist()):
            children[above + parent].append(first + number)
            children.append([])
        above = first
    order, pending = [], list(children[0])
    while pending:
        order.append(pending.pop())
        pending += children[order[-1]]
    return [(fronts[front], len(children[front])) for front in reversed(order)]


def front_sizes(K: csr_array) -> tuple[Array, Array, Array]:
    """For a sample of the fronts: their own vertices, their boundaries, and how many each stands for."""
    pattern = csr_array((np.ones(K.nnz, bool), K.indices, K.indptr), shape=K.shape)
    sizes = []
    for depth in _depths(K, sample=True):
        count, whole = len(depth.parent), np.bincount(depth.region)
        members = csr_array((np.ones(whole.sum(), bool), (depth.region, depth.vertices)), (count, K.shape[0]))
        boundary = np.maximum(np.diff((members @ pattern).indptr) - whole, 0)
        sizes.append([np.bincount(depth.region, depth.own), boundary, np.full(count, depth.weight)])
    own, boundary, weight = np.hstack(sizes)
    return own, boundary, weight


def _depths(K: csr_array, sample: bool) -> Iterator[Depth]:
    graph = csr_array((np.ones(K.nnz), K.indices, K.indptr), shape=K.shape)
    vertices, above, weight = np.arange(K.shape[0]), np.zeros(K.shape[0], int), 1.0
    while len(vertices):
        region, parent, large = _regions(graph, above)
        own = ~large[region] | _separators(graph, region, large)
        yield Depth(vertices, region, own, parent, weight)
        rest = ~own
        if sample and np.count_nonzero(rest) > _SAMPLE and np.count_nonzero(large) > 1:
            # Golden-ratio steps pick about half of the regions, with no pattern that a grid could share.
            chosen = rest & ((np.cumsum(large) * 0.618 % 1 < 0.5)[region])
            weight, rest = weight * np.count_nonzero(rest) / np.count_nonzero(chosen), chosen
        keep = np.flatnonzero(rest)
        graph, vertices, above = graph[keep][:, keep], vertices[keep], region[keep]


def _regions(graph: csr_array, above: Array) -> tuple[Array, Array, Array]:
    """The connected parts, with small siblings packed together; each one's parent; and which to cut."""
    count, part = connected_components(graph, connection="strong")
    size, parent = np.bincount(part), np.zeros(count, int)
    parent[part] = above
    order = np.lexsort((size, parent))
    size, parent = size[order], parent[order]
    before = np.cumsum(size) - size
    bins = (before - before[np.searchsorted(parent, parent)]) // _LEAF
    starts = (size > _LEAF) | (np.diff(parent, prepend=-1) != 0) | (np.diff(bins, prepend=-1) != 0)
    number = np.empty(count, int)
    number[order] = np.cumsum(starts) - 1
    return number[part], parent[starts], size[starts] > _LEAF


def _separators(graph: csr_array, region: Array, large: Array) -> Array:
    """In each large region, the vertices as far from its end as the median one."""
    ends = np.zeros(len(large), np.int32)
    ends[region] = np.arange(len(region))
    order, _ = _search(graph, ends[large])
    ends[region[order]] = order
    order, previous = _search(graph, ends[large])
    # Pointer doubling turns predecessors into distances.
    root = len(region)
    previous[previous < 0] = root
    distance = (np.arange(root + 1) < root).astype(np.int32)
    while len(order) and previous[order[-1]] != root:
        distance, previous = distance + distance[previous], previous[previous]
    by_region, size = order[np.argsort(region[order], kind="stable")], np.bincount(region)[large]
    middle = np.full(len(large), -1)
    middle[large] = distance[by_region[np.cumsum(size) - (size + 1) // 2]]
    return np.asarray(distance[:root] == middle[region])


def _search(graph: csr_array, sources: Array) -> tuple[Array, Array]:
    """Breadth-first order and predecessors from all sources at once, through one more vertex."""
    n, indices = graph.shape[0], np.concatenate([graph.indices, sources], dtype=np.int32)
    starts = np.append(graph.indptr, len(indices)).astype(np.int32)
    order, previous = breadth_first_order(
        csr_array((np.ones(len(indices)), indices, starts), (n + 1,) * 2), n
    )
    return order[1:], previous
