"""From a symmetric pattern to a `Multifrontal`, by nested dissection (George 1973)."""

import itertools
from typing import NamedTuple

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse import csgraph

from jaxfish.aliases import from_numpy
from jaxfish.inference.hessian.colouring import colouring
from jaxfish.inference.hessian.frontal import Level, Multifrontal
from jaxfish.inference.hessian.patterns import Pattern, entry_pairs

_MOVE = 40  # the multiplications that take as long as moving one number from child to parent
_CALL = 100_000  # and as long as the calls to LAPACK for one front


class Front(NamedTuple):
    pivots: np.ndarray
    boundary: np.ndarray


class Tree(NamedTuple):
    levels: list[list[Front]]  # from the root down

    @property
    def stored(self) -> int:
        return sum(n * p * (p + b) for n, p, b in map(_padded, self.levels))

    @property
    def work(self) -> float:
        shapes = map(_padded, self.levels)
        return float(sum(n * ((p + _MOVE) * (p + b) ** 2 + _CALL) for n, p, b in shapes))


def dissect(pattern: Pattern, hubs: np.ndarray) -> Tree:
    """Halve every part for as long as that saves work. The `hubs` go straight to the root."""
    effects = np.arange(pattern.shape[0])
    best = Tree([[Front(effects, effects[:0])]])
    while True:
        separators, parts = [], []
        for leaf in best.levels[-1]:
            inside = np.setdiff1d(leaf.pivots, hubs)
            halves = [inside[half] for half in _halves(pattern[inside][:, inside])]
            separator = np.setdiff1d(leaf.pivots, np.concatenate(halves))
            separators.append(Front(separator, leaf.boundary))
            parts += [Front(half, np.setdiff1d(pattern[half].indices, half)) for half in halves]
        deeper = Tree([*best.levels[:-1], separators, parts])
        if deeper.work >= best.work:
            return best
        best = deeper


def _halves(graph: Pattern) -> list[np.ndarray]:
    """Two sets of about one size, with no link between them and few effects left over."""
    size = graph.shape[0]
    links = Pattern(sparse.triu(graph, 1) + sparse.tril(graph, -1))
    side = np.arange(size) >= size // 2
    if links.nnz:
        adjacency = pymetis.CSRAdjacency(links.indptr.astype(int), links.indices.astype(int))
        side = np.array(pymetis.part_graph(2, adjacency, options=pymetis.Options(ncuts=4))[1], bool)
    left, right = np.flatnonzero(~side), np.flatnonzero(side)
    cut = links[left][:, right]
    if not cut.nnz:
        return [left, right]

    # König's theorem gives the fewest effects that cover the cut, from a largest matching.
    partner = csgraph.maximum_bipartite_matching(cut, "column")
    unmatched = reached = partner < 0
    while True:
        covering = cut.T @ reached
        grown = unmatched | covering[partner]
        if (grown == reached).all():
            return [left[reached], right[~covering]]
        reached = grown


def multifrontal(pattern: Pattern, tree: Tree, hubs: np.ndarray) -> Multifrontal:
    """`pattern` is symmetric, with a full diagonal."""
    size, fronts = pattern.shape[0], tree.levels[::-1]
    pivots = [_table([f.pivots for f in level], _padded(level)[1], size) for level in fronts]
    edges = [_table([f.boundary for f in level], _padded(level)[2], size) for level in fronts]
    rows = [np.hstack(pair) for pair in zip(pivots, edges, strict=True)]
    position = np.argsort(np.concatenate([each.ravel() for each in pivots]), kind="stable")[:size]
    starts = np.cumsum([0, *(each.size for each in pivots)])

    # An entry belongs to the front in which the earlier of its two effects is a pivot.
    early, late = entry_pairs(pattern)
    early, late = np.where(position[early] > position[late], (late, early), (early, late))
    levels = []
    for depth, (start, end) in enumerate(itertools.pairwise(starts)):
        count, height = pivots[depth].shape[1], rows[depth].shape[1]
        (own,) = np.nonzero((start <= position[early]) & (position[early] < end))
        front, column = np.divmod(position[early[own]] - start, count)
        row = _find(rows[depth], front, late[own], size)
        padded_front, padding = np.nonzero(pivots[depth] == size)
        front, row = np.append(front, padded_front), np.append(row, padding)

        in_parent, in_child = np.zeros_like(edges[depth]), np.zeros((0, height), int)
        if depth + 1 < len(rows):
            parents = np.arange(len(in_parent))[:, None] // 2
            in_parent = _find(rows[depth + 1], parents, edges[depth], size)
        if depth:
            children = np.arange(len(edges[depth - 1]))[:, None]
            in_child = _find(edges[depth - 1], children, rows[depth].repeat(2, 0), size)
        entries = np.append(own, np.full(len(padding), len(early)))
        places = (front * height + row) * count + np.append(column, padding)
        indices = (pivots[depth], in_parent, in_child, entries, places)
        levels.append(from_numpy(Level, *(each.astype(np.int32) for each in indices)))

    stored = np.concatenate([level.entries for level in levels])
    return from_numpy(
        Multifrontal,
        **colouring(pattern, hubs),
        levels=tuple(levels),
        position=position,
        entry_position=np.argsort(stored, kind="stable")[: len(early)],
    )


def _padded(level: list[Front]) -> tuple[int, int, int]:
    """The number of fronts, and the room that each has for pivots and for its boundary."""
    pivots, boundary = (max(map(len, each)) for each in zip(*level, strict=True))
    return len(level), max(pivots, 1), boundary + 1


def _table(rows: list[np.ndarray], width: int, padding: int) -> np.ndarray:
    return np.array([np.append(row, np.full(width - len(row), padding)) for row in rows])


def _find(table: np.ndarray, rows: np.ndarray, effects: np.ndarray, padding: int) -> np.ndarray:
    """The column of each effect in its row of the table; the last for padding, or if absent."""
    keys = (np.arange(len(table))[:, None] * (padding + 1) + table).ravel()
    wanted, order = rows * (padding + 1) + effects, np.argsort(keys)
    found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    present = (keys[found] == wanted) & (effects != padding)
    return np.where(present, found % table.shape[1], table.shape[1] - 1)
