"""Breadth-first walks of the search tree that keep at most `width` nodes at each level."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mimo_bench_detectors.algebra.arrays import Array
from mimo_bench_detectors.cost import spend
from mimo_bench_detectors.jit import kernel, short_loops, subroutine
from mimo_bench_detectors.search.bound import Bound
from mimo_bench_detectors.search.sphere import LEVEL_COST, level_cost

Indices = NDArray[np.uint32]

_FAVOUR = 20.0  # how strongly a random walk prefers cheap nodes


@dataclass(frozen=True)
class TreeSample:
    """The nodes that a random walk drew from a tree, and its estimate of the tree's size.

    Attributes:
        nodes: how many the walk visited.
        size: an unbiased estimate of the nodes in the whole tree, if its radius did not shrink.
        deltas: (samples, n) `δ` of nodes drawn evenly from the whole tree, 0 at their free entries.
        levels: (samples,) their levels. The entries below are free.
    """

    nodes: int
    size: float
    deltas: Array
    levels: Indices


def sample_tree(bound: Bound, width: int, samples: int, rng: np.random.Generator) -> TreeSample:
    """Knuth's estimate of a tree's size, with a beam in place of a single path."""
    _, weight, step, level, link, work = _walk(*bound.terms, width, rng.random(len(bound.d)), False)
    spend(work + 2 * samples)
    passed = np.cumsum(weight)
    drawn = np.searchsorted(passed, (np.arange(samples) + rng.random()) / samples * passed[-1])
    deltas = _trace(step, level, link, drawn)
    return TreeSample(len(weight) - 1, float(passed[-1]), deltas, level[drawn])


def k_best(bound: Bound, width: int) -> tuple[Array | None, int]:
    """A K-best search: a vector that beats the anchor, if it finds one, and the nodes visited."""
    cost, _, step, level, link, work = _walk(*bound.terms, width, np.zeros(len(bound.d)), True)
    spend(work)
    leaves = np.flatnonzero(level == 0)
    if len(leaves) == 0:
        return None, len(cost) - 1
    delta = _trace(step, level, link, leaves[[cost[leaves].argmin()]])[0]
    return bound.by_entry(bound.anchor + delta), len(cost) - 1


@kernel
def _walk(
    R: Array,
    e: Array,
    W: Array,
    d: Array,
    anchor: Array,
    top: float,
    radius: float,
    width: int,
    draws: Array,
    greedy: bool,
) -> tuple[Array, Array, Array, Indices, Indices, int]:
    """Keep each level's cheapest nodes if `greedy`, else some at random, by `draws` (n,) in [0, 1).

    Returns:
        For each node kept, the root first: its cost, how many nodes it stands for, its `δ_k`, its
        level k, and its nearest ancestor that moved off the anchor, or else the root. Last come the
        real multiplications.
    """
    short_loops()
    n, order = len(e), int(top) + 1
    room, most_children = n * width + 1, width * order
    cost, weight, step = np.empty(room), np.empty(room), np.empty(room)
    level, link = np.empty(room, np.uint32), np.empty(room, np.uint32)
    cost[0], weight[0], step[0], level[0], link[0] = 0, 1, 0, n, 0
    child_cost, child_step = np.empty(most_children), np.empty(most_children)
    merit = np.empty(most_children)
    parent = np.empty(most_children, np.uint32)
    first, end, work = 0, 1, 0
    for k in range(n - 1, -1, -1):
        children = 0
        for node in range(first, end):
            residual, coupling, j = e[k], 0.0, np.uint32(node)
            while j != 0:
                residual += R[k, level[j]] * step[j]
                coupling += W[k, level[j]] * step[j]
                j, work = link[j], work + 2
            for index in range(order):
                u = top - 2 * index
                delta = u - anchor[k]
                child = cost[node] + level_cost(residual, coupling, R[k, k], d[k], top, u, delta)
                child_cost[children], child_step[children], parent[children] = child, delta, node
                children += child < radius
        total, work = 0.0, work + (end - first) * order * LEVEL_COST + 6 * children
        for c in range(children):
            # Importance sampling: cheap nodes are few, but have most of the descendants.
            merit[c] = weight[parent[c]] * (1 + _FAVOUR * (1 - child_cost[c] / radius)) ** 4
        for c in range(children):
            total += merit[c]
        cutoff = _cutoff(child_cost[:children], width, radius) if greedy else radius
        first, due = end, draws[k]
        for c in range(children):
            chance = 1.0 * (child_cost[c] < cutoff) if greedy else min(1, merit[c] * width / total)
            due += chance
            if due >= 1 and end < first + width:
                due -= 1
                node = parent[c]
                cost[end], weight[end] = child_cost[c], weight[node] / chance
                level[end], step[end] = k, child_step[c]
                link[end] = node if step[node] != 0 else link[node]
                end += 1
    return cost[:end], weight[:end], step[:end], level[:end], link[:end], work + end


@subroutine
def _cutoff(costs: Array, count: int, ceiling: float) -> float:
    """A value just high enough that `count` costs are below it, or `ceiling`."""
    floor = 0.0
    for _ in range(16):
        middle, below = (floor + ceiling) / 2, 0
        for c in range(len(costs)):
            below += costs[c] < middle
        floor, ceiling = (middle, ceiling) if below < count else (floor, middle)
    return ceiling


@kernel
def _trace(step: Array, level: Indices, link: Indices, nodes: NDArray[np.int64]) -> Array:
    """(nodes, n) the `δ` of each of `nodes`."""
    short_loops()
    deltas = np.zeros((len(nodes), np.int64(level[0])))
    for row, j in enumerate(nodes):
        while j != 0:
            deltas[row, level[j]] = step[j]
            j = link[j]
    return deltas
