"""K-best and sphere search in their plain forms, for any constellation, real or complex.

With the columns of `H` in some order, `Q R` the factors of `H` stacked on `√diag(d)`, and `z` the
matching part of `Qᴴ y`, for every vector `x` of points

    ‖y − H x‖² = Σ_t ( |z − R x|_t² + d_t (peak − |x_t|²) ) + constant

`peak` is the greatest `|point|²`. `R` is upper triangular, so term t depends on `x_t, …, x_n`
alone, and no term is negative. Both searches therefore decide `x_n` first, and the cost of a path
bounds the cost of all its completions. `d = 0` gives the textbook tree. `d = σ²/E`, with `E` the
constellation's variance, gives the unbiased MMSE tree, which exists also when m < n.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimo_bench import Problem
from mimo_bench_detectors.algebra.arrays import Array, Indices
from mimo_bench_detectors.algebra.gaussian import GaussianPosterior, floored_noise
from mimo_bench_detectors.algebra.pivoted_cholesky import TIE, eliminate
from mimo_bench_detectors.cost import System, cholesky
from mimo_bench_detectors.jit import kernel
from mimo_bench_detectors.search.quadratic import LEAST_SHIFT, Found

Numbers = NDArray[Any]  # float64 on a real tree, complex128 on a complex one

_SHORT_SEARCH = 20_000  # nodes, after which K-best looks for a smaller sphere
_RESTART_LIST = 256


@dataclass(frozen=True, eq=False)
class Tree:
    """The trees of a batch. A path holds one index into `points` for each level.

    Attributes:
        R: (batch, n, n).
        z, d: (batch, n).
        order: (batch, n) the column of `H` at each level.
        points: the constellation less `centre`, or its levels on the real tree of QAM.
        centre: the constellation's mean, whose share of `y` has been subtracted, or else 0.
    """

    R: Numbers
    z: Numbers
    d: Array
    order: Indices
    points: Numbers
    centre: complex

    @property
    def terms(self) -> tuple[Numbers, Numbers, Array, Numbers, Array]:
        """The kernels' arguments. The last is `peak − |point|²`."""
        energy = np.abs(self.points) ** 2
        return self.R, self.z, self.d, self.points, energy.max() - energy

    def of_trials(self, trials: NDArray[np.intp]) -> "Tree":
        R, z, d = self.R[trials], self.z[trials], self.d[trials]
        return replace(self, R=R, z=z, d=d, order=self.order[trials])

    def real_form(self, paths: Indices) -> Array:
        """`u` (batch, columns), given one path for each trial."""
        points = self.points + self.centre
        x = np.empty(paths.shape, points.dtype)
        np.put_along_axis(x, self.order, points[paths], axis=1)
        return np.hstack([x.real, x.imag]) if points.imag.any() else x.real


class Shape(NamedTuple):
    """The shape of a tree, and the real multiplications of the functions here that work on it.

    Attributes:
        system: the real form of the matrix whose columns are the levels.
        size: the children of a node.
        parts: 2 on a complex tree, else 1.
    """

    system: System
    size: int
    parts: int

    @classmethod
    def of(cls, problem: Problem, is_complex: bool) -> "Shape":
        as_complex = is_complex and not System.of(problem).is_complex
        size = len(problem.levels if len(problem.levels) and not is_complex else problem.points)
        return cls(System.of(problem, as_complex=as_complex), size, 2 if is_complex else 1)

    @property
    def n(self) -> int:
        return self.system.columns // self.parts

    @property
    def children(self) -> int:
        """Pricing a node's children, given its residual."""
        return self.size * (self.parts**2 + self.parts + 1)

    @property
    def qr_tree(self) -> float:
        return self.system.norms + self._qr(self.system.rows // self.parts)

    @property
    def mmse_tree(self) -> float:
        system, rows = self.system, self.system.rows // self.parts
        covariance = system.gram + system.factor + system.inverse + system.columns**2 / system.parts
        order = self.parts**2 * cholesky(self.n)
        return covariance + order + system.norms + self._qr(rows + self.n)

    def k_best(self, k: int) -> int:
        total, alive = 0, 1
        for decided in range(self.n):
            total += alive * (self.parts**2 * decided + self.children)
            alive = min(k, alive * self.size)
        return total

    def _qr(self, rows: int) -> float:
        long, short = max(rows, self.n + 1), min(rows, self.n + 1)
        return self.parts**2 * (long * short**2 - short**3 / 3)


def qr_tree(problem: Problem, is_complex: bool, *, sort: bool) -> Tree:
    """The textbook tree: `d = 0`, with the columns sorted by falling norm or as they come."""
    H, y, points = _arrays(problem, is_complex)
    # The two real columns of a QAM symbol get exactly one norm, so that the real part comes first.
    norms = _squared_norms(problem)
    norms = np.tile(norms, H.shape[2] // norms.shape[1])
    order = np.argsort(-norms if sort else np.zeros(norms.shape), axis=1, kind="stable")
    return _factored(H, y, np.zeros(norms.shape), order, points, 0.0)


def mmse_tree(problem: Problem, is_complex: bool, *, for_sphere: bool = False) -> Tree:
    """The unbiased MMSE tree, in the V-BLAST order.

    `for_sphere` lowers `d`, and with it the share of the radius that the `d` terms take up.
    """
    H, y, points = _arrays(problem, is_complex)
    n, centre = H.shape[2], points.mean()
    as_complex = is_complex and problem.H.shape[2] == n
    S = GaussianPosterior(problem, as_complex=as_complex).joint()[1]
    order = _least_variance_last(S[:, :n, :n] + 1j * S[:, n:, :n] if is_complex else S)

    norms, energy = _squared_norms(problem), np.abs(points - centre) ** 2
    norms = np.tile(norms, n // norms.shape[1])
    noise_var = floored_noise(problem, norms) * (2 if is_complex else 1)
    d = np.broadcast_to(noise_var / energy.mean(), norms.shape)
    if for_sphere:
        d = np.minimum(noise_var / energy.max(), norms) + _least_shift(norms)
    return _factored(H, y - centre * H.sum(axis=2), d, order, points - centre, centre)


def k_best(tree: Tree, k: int) -> Indices:
    """(batch, n) the cheapest full path, when only the `k` cheapest survive each level."""
    return _listed(tree, k, 1, None)[0][:, 0]


def k_best_list(tree: Tree, k: int, priors: Array | None = None) -> tuple[Indices, Array]:
    """All the `k` full paths (batch, k, n) that survive, and their costs. The tree must have k.

    `priors` (batch, n, points) is a further cost of each point at each level.
    """
    return _listed(tree, k, k, priors)


def _listed(tree: Tree, k: int, length: int, priors: Array | None) -> tuple[Indices, Array]:
    batch, n = tree.z.shape
    lists, costs = np.empty((batch, length, n), np.int64), np.empty((batch, length))
    _k_best(*tree.terms, int(k), np.empty((0, 0, 0)) if priors is None else priors, lists, costs)
    return lists, costs


def tie_widths(problem: Problem, tree: Tree) -> Array:
    """(batch,) costs closer than this count as equal."""
    n, peak = tree.z.shape[1], np.abs(tree.points).max() ** 2
    return 2 * n * peak * _least_shift(_squared_norms(problem))[:, 0]


def closest(problem: Problem, budget: int) -> Found:
    """Minimise `‖y − H u‖` in at most `budget` nodes a trial."""
    is_complex = bool(problem.points.imag.any())
    tree, shape = mmse_tree(problem, is_complex, for_sphere=True), Shape.of(problem, is_complex)
    paths, short, ties = k_best(tree, 1), min(budget, _SHORT_SEARCH), tie_widths(problem, tree)
    nodes, ended, terms = _sphere(*tree.terms, ties, short, paths, paths.copy())
    weights = np.array([shape.parts**2, shape.children], float)
    first_radius = shape.n * (shape.parts**2 * (shape.n + 1) + 2 * shape.parts + 2)
    operations = terms @ weights + (shape.mmse_tree + shape.k_best(1) + first_radius)
    if budget > short and not ended.all():
        hard = np.flatnonzero(~ended)
        rest, best = tree.of_trials(hard), paths[hard]
        rivals = k_best(rest, _RESTART_LIST)
        more, ended[hard], terms = _sphere(*rest.terms, ties[hard], budget - short, best, rivals)
        paths[hard], nodes[hard] = best, short + more
        operations[hard] += terms @ weights + shape.k_best(_RESTART_LIST) + first_radius
    return Found(tree.real_form(paths), nodes, ended, operations)


def _arrays(problem: Problem, is_complex: bool) -> tuple[Numbers, Numbers, Numbers]:
    """`H`, `y` and the values that one level can take."""
    if is_complex:
        return problem.complex_H, problem.complex_y, problem.points
    return problem.H, problem.y, problem.levels if len(problem.levels) else problem.points.real


def _squared_norms(problem: Problem) -> Array:
    """(batch, antennas) the squared norm of each antenna's column."""
    H = problem.H[:, :, : problem.scenario.n] if problem.scenario else problem.H
    return np.einsum("bmn,bmn->bn", H, H)


def _least_shift(norms: Array) -> Array:
    """(batch, 1) a `d` too small to matter, which keeps `y` out of the terms of zero columns."""
    scale = norms.mean(axis=1, keepdims=True)
    return LEAST_SHIFT * np.where(scale > 0, scale, 1)


def _factored(
    H: Numbers, y: Numbers, d: Array, order: Indices, points: Numbers, centre: complex
) -> Tree:
    """One QR factorisation of `[[H, y], [√diag(d), 0]]` gives both `R` and `z`."""
    batch, m, n = H.shape
    d = np.take_along_axis(d, order, axis=1)
    stacked = np.zeros((batch, m + n, n + 1), H.dtype)
    stacked[:, :m, :n], stacked[:, :m, n] = np.take_along_axis(H, order[:, None], axis=2), y
    stacked[:, m + np.arange(n), np.arange(n)] = np.sqrt(d)
    factor = np.asarray(np.linalg.qr(stacked, mode="r"))
    return Tree(factor[:, :n, :n].copy(), factor[:, :n, n].copy(), d, order, points.copy(), centre)


@kernel
def _least_variance_last(covariances: Numbers) -> Indices:
    """From the last level down, the entry of least variance given those that are decided."""
    batch, n, _ = covariances.shape
    orders, order = np.empty((batch, n), np.int64), np.empty(n, np.int64)
    rows, variance = np.empty((n, n), covariances.dtype), np.empty(n)
    for trial in range(batch):
        S = covariances[trial]
        for i in range(n):
            order[i], variance[i] = i, S[i, i].real
        for k in range(n):
            place = k
            for j in range(k + 1, n):
                if variance[order[j]] < TIE * variance[order[place]]:
                    place = j
            i = order[place]
            variance[i] = max(variance[i], 1e-15 * S[i, i].real)  # it is rounding error below this
            eliminate(S, order, k, place, rows, variance)
            orders[trial, n - 1 - k] = i
    return orders


@kernel
def _residual(R: Numbers, z: Numbers, points: Numbers, path: Indices, t: int) -> Any:
    """`(z − R x)_t`, without the part of `x_t`."""
    total = z[t]
    for j in range(t + 1, len(z)):
        total -= R[t, j] * points[path[j]]
    return total


@kernel
def square(value: complex) -> float:
    return value.real**2 + value.imag**2


@kernel
def _k_best(
    R: Numbers,
    z: Numbers,
    d: Array,
    points: Numbers,
    deficit: Array,
    k: int,
    priors: Array,
    lists: Indices,
    list_costs: Array,
) -> None:
    """Write the `k` surviving paths of each trial, or the cheapest if there is room for one only.

    `priors` may be empty.
    """
    (batch, length, n), size = lists.shape, len(points)
    paths, new_paths = np.empty((k, n), np.int64), np.empty((k, n), np.int64)
    costs, heap, children = np.empty(k), np.empty(k), np.empty(k, np.int64)
    for trial in range(batch):
        count, costs[0], own_R, own_z = 1, 0.0, R[trial], z[trial]
        for t in range(n - 1, -1, -1):
            kept, diagonal, shift = min(k, count * size), R[trial, t, t], d[trial, t]
            for place in range(kept):
                heap[place], children[place] = np.inf, 0
            for parent in range(count):
                residual = _residual(own_R, own_z, points, paths[parent], t)
                for p in range(size):
                    cost = costs[parent] + square(residual - diagonal * points[p])
                    cost += shift * deficit[p]
                    if len(priors):
                        cost += priors[trial, t, p]
                    if cost < heap[0]:
                        _replace_greatest(heap, children, kept, cost, parent * size + p)
            for place in range(kept):
                parent, p = divmod(children[place], size)
                costs[place], new_paths[place, t] = heap[place], p
                for j in range(t + 1, n):
                    new_paths[place, j] = paths[parent, j]
            paths, new_paths, count = new_paths, paths, kept
        first = 0
        for place in range(count if length == 1 else 0):
            first = place if costs[place] < costs[first] else first
        for place in range(length):
            list_costs[trial, place] = costs[first + place]
            for t in range(n):
                lists[trial, place, t] = paths[first + place, t]


@kernel
def _replace_greatest(heap: Array, items: Indices, count: int, value: float, item: int) -> None:
    """Replace the root of a max-heap of `count` values, and restore the heap's order."""
    place = 0
    while 2 * place + 1 < count:
        left, right = 2 * place + 1, min(2 * place + 2, count - 1)
        child = right if heap[right] > heap[left] else left
        if heap[child] <= value:
            break
        heap[place], items[place] = heap[child], items[child]
        place = child
    heap[place], items[place] = value, item


@kernel
def _sphere(
    R: Numbers,
    z: Numbers,
    d: Array,
    points: Numbers,
    deficit: Array,
    ties: Array,
    budget: int,
    best: Indices,
    rivals: Indices,
) -> tuple[Indices, NDArray[np.bool_], Indices]:
    """Depth-first search, cheapest child first. Overwrites `best` with the cheapest paths found.

    The first radius is the cost of the better of `best` and `rivals`. A path must beat the radius
    by more than `ties` (batch,). Returns the nodes visited; which searches ran to their end; and
    (batch, 2) the terms of the residuals, and the nodes whose children were priced.
    """
    batch, n = z.shape
    nodes, ended = np.zeros(batch, np.int64), np.empty(batch, np.bool_)
    path, terms = np.empty(n, np.int64), np.empty((batch, 2), np.int64)
    # A stack of unvisited nodes. Each level's children lie together, the cheapest on top.
    costs = np.empty(n * len(points))
    levels, choices = np.empty(len(costs), np.int64), np.empty(len(costs), np.int64)
    for b in range(batch):
        R_b, z_b, d_b = R[b], z[b], d[b]
        radius = _cost(R_b, z_b, d_b, points, deficit, best[b])
        rival = _cost(R_b, z_b, d_b, points, deficit, rivals[b])
        if rival < radius:
            for j in range(n):
                best[b, j] = rivals[b, j]
        radius = min(radius, rival) - ties[b]
        t, cost, waiting, summed, opened = n, 0.0, 0, 0, 0
        while True:
            if t == 0:
                radius = cost - ties[b]
                for j in range(n):
                    best[b, j] = path[j]
            else:
                summed, opened = summed + n - t, opened + 1
                t, first = t - 1, waiting
                residual = _residual(R_b, z_b, points, path, t)
                for p in range(len(points)):
                    child = cost + square(residual - R_b[t, t] * points[p]) + d_b[t] * deficit[p]
                    if child < radius:
                        place = waiting
                        while place > first and costs[place - 1] < child:
                            costs[place], choices[place] = costs[place - 1], choices[place - 1]
                            place -= 1
                        costs[place], choices[place], levels[waiting] = child, p, t
                        waiting += 1
            while waiting > 0 and costs[waiting - 1] >= radius:
                waiting -= 1
            if waiting == 0 or nodes[b] >= budget:
                break
            nodes[b] += 1
            waiting -= 1
            t, cost = levels[waiting], costs[waiting]
            path[t] = choices[waiting]
        ended[b], terms[b, 0], terms[b, 1] = waiting == 0, summed, opened
    return nodes, ended, terms


@kernel
def _cost(
    R: Numbers, z: Numbers, d: Array, points: Numbers, deficit: Array, path: Indices
) -> float:
    total = 0.0
    for t in range(len(z)):
        residual = _residual(R, z, points, path, t) - R[t, t] * points[path[t]]
        total += square(residual) + d[t] * deficit[path[t]]
    return total
