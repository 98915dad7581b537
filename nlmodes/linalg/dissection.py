"""Nested dissection: an order of elimination that keeps a Cholesky factor sparse.

A separator is a set of vertices without which a graph falls in two. Each half is ordered in the
same way, and the separator comes last (George, 1973). Separators are sought by sweeping along
coordinates, which are the vertices' places in space or their distances in the graph.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import kernel

# A part with no more unknowns is one dense block. Smaller blocks cost more calls than they save.
_LEAF_UNKNOWNS = 120
# In a part with fewer vertices, a better separator saves less time than the search for it takes.
_CAREFUL_VERTICES = 600


@dataclass(frozen=True, eq=False)
class Front:
    """Unknowns that are eliminated together, counted in the order of elimination."""

    start: int
    stop: int
    boundary: Array  #: the later unknowns to which they are then coupled, ascending
    children: int  #: how many of the latest unmerged fronts pass their updates to this one


@dataclass(frozen=True, eq=False)
class Dissection:
    """An order of elimination, and its fronts, each after its children."""

    order: Array  #: (n,): the unknown that is eliminated first, second, ...
    fronts: list[Front]

    @property
    def entries(self) -> int:
        """How many numbers the factor holds."""
        return sum((f.stop - f.start) * (f.stop - f.start + len(f.boundary)) for f in self.fronts)

    @property
    def operations(self) -> Array:
        """The floating-point operations of each front."""
        s, b = np.array([(f.stop - f.start, len(f.boundary)) for f in self.fronts], float).T
        return s**3 / 3 + s * b * (s + b)

    @property
    def peak_bytes(self) -> int:
        """The most memory that the factor and the waiting updates can take together."""
        waiting: list[int] = []
        most = 0
        for front in self.fronts:
            most = max(most, sum(waiting) + len(front.boundary) ** 2)
            waiting[len(waiting) - front.children :] = [len(front.boundary) ** 2]
        return 8 * (self.entries + most)


def dissect(graph: sparse.csr_array, sizes: Array, points: Array | None = None) -> Dissection:
    """The order for a symmetric graph whose vertex v stands for sizes[v] consecutive unknowns.

    `points` (vertices, 3) are their places in space, if they have any.
    """
    pattern = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False)
    local = np.full(len(sizes), -1, np.int32)
    pending, parts = [np.arange(len(sizes))], []
    while pending:  # parents come before their children here, so the list is then reversed
        vertices, halves = pending.pop(), []
        if sizes[vertices].sum() > _LEAF_UNKNOWNS:
            local[vertices] = np.arange(len(vertices))
            side = _bisect(graph, pattern, vertices, local, points)
            local[vertices] = -1
            halves = [vertices[side == sign] for sign in (-1, 1) if (side == sign).any()]
            vertices = vertices[side == 0]
        parts.append((vertices, len(halves)))
        pending += halves
    parts.reverse()

    order = np.concatenate([vertices for vertices, _ in parts])
    rank, counts = np.argsort(order), sizes[order]
    offsets = np.concatenate([[0], np.cumsum(counts)])
    fronts: list[Front] = []
    waiting: list[Array] = []
    done = 0
    for vertices, children in parts:
        first, done = done, done + len(vertices)
        starts = graph.indptr[vertices]
        touched = rank[graph.indices[ranges(starts, graph.indptr[vertices + 1] - starts)]]
        touched = np.concatenate([touched, *(waiting.pop() for _ in range(children))])
        waiting.append(later := np.unique(touched[touched >= done]))
        boundary = ranges(offsets[later], counts[later])
        fronts.append(Front(int(offsets[first]), int(offsets[done]), boundary, children))
    return Dissection(ranges((np.cumsum(sizes) - sizes)[order], counts), fronts)


def ranges(starts: Array, counts: Array) -> Array:
    """The runs start, start + 1, ... of these lengths, one after another."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def _bisect(
    graph: sparse.csr_array,
    pattern: tuple[Array, Array],
    vertices: Array,
    local: Array,
    points: Array | None,
) -> Array:
    """For each vertex -1 or 1, its half, or 0 in the separator; all 0 if there is none."""
    n, keys = len(vertices), []
    if points is not None:
        centred = points[vertices] - points[vertices].mean(axis=0)
        keys += [*centred.T, *(centred @ np.linalg.eigh(centred.T @ centred)[1]).T]
    if points is None or n > _CAREFUL_VERTICES:
        # Each search starts as far as it can from the earlier ones.
        found, nearest = [], _distances(*pattern, vertices, local, 0)
        for _ in range(4):
            found.append(_distances(*pattern, vertices, local, int(nearest.argmax())))
            nearest = np.min(found, axis=0)
        keys += [*found[:2], *(found[i] - found[j] for i in range(4) for j in range(i))]
    ranks = np.empty((n, len(keys)), np.int32)
    ranks[np.argsort(keys, axis=1), np.arange(len(keys))[:, None]] = np.arange(n)
    reach, costs = _sweep(*pattern, vertices, local, ranks)
    best, side = np.inf, np.zeros(n, np.int8)
    for key in np.argsort(costs.min(axis=1))[: 3 if n > _CAREFUL_VERTICES else 1]:
        cut = costs[key].argmin()
        if np.isinf(costs[key, cut]):
            break
        trial = np.where(ranks[:, key] > cut, 1, np.where(reach[:, key] > cut, 0, -1))
        if n > _CAREFUL_VERTICES:
            _thin(graph, vertices, local, trial)
        before, inside, after = np.bincount(trial + 1, minlength=3)
        if after and (cost := inside / (before * after)) < best:
            best, side = cost, trial
    return side


def _thin(graph: sparse.csr_array, vertices: Array, local: Array, side: Array) -> None:
    """Swap the separator for the fewest vertices that cover its edges into the second half.

    By Koenig's theorem they follow from a maximum matching of those edges.
    """
    separator = np.flatnonzero(side == 0)
    edges = graph[vertices[separator]].tocoo()
    crossing = (local[edges.col] >= 0) & (side[local[edges.col]] == 1)
    if not crossing.any():
        return
    rows, (beyond, columns) = (
        edges.row[crossing],
        np.unique(local[edges.col[crossing]], return_inverse=True),
    )
    a, b = len(separator), len(beyond)
    across = _digraph(rows, columns, (a, b))
    partner = csgraph.maximum_bipartite_matching(across, perm_type="column")
    matched, single = np.flatnonzero(partner >= 0), np.flatnonzero(partner < 0)
    tails = np.concatenate([rows, a + partner[matched], np.full(len(single), a + b)])
    heads = np.concatenate([a + columns, matched, single])
    paths = _digraph(tails, heads, (a + b + 1, a + b + 1))
    reached = csgraph.breadth_first_order(paths, a + b, return_predecessors=False)[1:]
    side[separator[reached[reached < a]]] = -1
    side[beyond[reached[reached >= a] - a]] = 0


def _digraph(tails: Array, heads: Array, shape: tuple[int, int]) -> sparse.csr_array:
    ends = tails.astype(np.int32), heads.astype(np.int32)  # csgraph takes no wider indices
    return sparse.csr_array((np.ones(len(tails)), ends), shape)


@kernel
def _distances(indptr: Array, indices: Array, vertices: Array, local: Array, source: int) -> Array:
    """Edges from `source` to each vertex of a part. Pieces not joined to it come further out."""
    n = len(vertices)
    distance, queue = np.full(n, -1), np.empty(n, np.int64)
    distance[source], queue[0], length, unseen = 0, source, 1, 0
    for head in range(n):
        if head == length:
            while distance[unseen] >= 0:
                unseen += 1
            distance[unseen], queue[length] = distance[queue[head - 1]] + 1, unseen
            length += 1
        v = queue[head]
        for entry in range(indptr[vertices[v]], indptr[vertices[v] + 1]):
            w = local[indices[entry]]
            if w >= 0 and distance[w] < 0:
                distance[w], queue[length] = distance[v] + 1, w
                length += 1
    return distance


@kernel
def _sweep(
    indptr: Array, indices: Array, vertices: Array, local: Array, ranks: Array
) -> tuple[Array, Array]:
    """For each column of `ranks` (n, keys): the highest rank next to each vertex, and the cost
    (keys, n) of a cut after each rank: its separator over the product of its halves."""
    n, keys = ranks.shape
    reach, costs = ranks.copy(), np.zeros((keys, n))
    for v in range(n):
        for entry in range(indptr[vertices[v]], indptr[vertices[v] + 1]):
            w = local[indices[entry]]
            if w >= 0:
                for key in range(keys):
                    reach[v, key] = max(reach[v, key], ranks[w, key])
        for key in range(keys):
            costs[key, ranks[v, key]] += 1
            costs[key, reach[v, key]] -= 1
    for key in range(keys):
        inside = 0.0
        for cut in range(n):
            inside += costs[key, cut]
            product = (cut + 1 - inside) * (n - cut - 1)
            # Without the 1, the smallest loose piece would always be split off first.
            costs[key, cut] = (inside + 1) / product if product > 0 else np.inf
    return reach, costs
