"""The search of one hard trial: find a good vector, fit a bound to it, tune the bound, search."""

from dataclasses import replace

import numpy as np

from mimo_bench_detectors.algebra.arrays import Array
from mimo_bench_detectors.cost import spend
from mimo_bench_detectors.jit import kernel
from mimo_bench_detectors.search import beam, branching, semidefinite
from mimo_bench_detectors.search.bound import Bound
from mimo_bench_detectors.search.quadratic import nearest, objective, tie_width
from mimo_bench_detectors.search.sphere import search
from mimo_bench_detectors.search.tuning import Tuner

PLAIN_WORK = 400_000  # nodes times n: past it, fitting a bound to the trial is faster

_RANK = 8
_SWEEPS = 24
_TABU_STEPS = 4  # per entry
_MOST_STEPS = 120
_SPLIT_STEP = 48
_K_BEST_STEPS = (0, 4, 12, 30, 70)  # the tuning steps before which K-best looks for an anchor
_K_BEST_NODES = 2_000_000  # the most in one K-best search, which holds them all in memory


def search_hard_trial(
    G: Array, b: Array, top: float, guesses: Array, budget: int
) -> tuple[Array, int, bool]:
    """The best vector found in `budget` nodes, the nodes visited, and whether it is the optimum.

    The answer is no worse than any row of `guesses`.
    """
    rng = np.random.default_rng(0)  # the optimum does not depend on it, so trials share the seed
    bound, spent = _first_bound(G, b, top, guesses, rng), 0
    while True:
        bound, better, nodes, size = _tune(bound, budget // 2 - spent, budget - spent, rng)
        spent += nodes
        if better is None:
            break
        bound = _first_bound(G, b, top, better[None], rng)
    if branching.may_help(bound, size, budget - spent):
        best, nodes, ended = branching.search_by_branching(G, b, bound, budget - spent, rng)
        return best, spent + nodes, ended
    best = bound.anchor.copy()
    nodes, ended = search(*bound.terms, tie_width(len(b), top), budget - spent, best)
    return bound.by_entry(best), spent + nodes, ended


def bound_with_headroom(
    G: Array, b: Array, top: float, optimum: Array, headroom: float, budget: int
) -> tuple[Bound, int]:
    """A bound tuned for the vectors within `headroom` of the optimum, and the nodes that took."""
    rng = np.random.default_rng(0)
    bound = replace(_first_bound(G, b, top, optimum[None], rng), headroom=headroom)
    bound, _, spent, _ = _tune(bound, budget // 2, budget, rng)
    return bound, spent


def compile_kernels() -> None:
    """Run each kernel once, since an easy trial reaches few of them."""
    rng = np.random.default_rng(0)
    bound = _first_bound(np.eye(2), np.ones(2), 1.0, np.ones((1, 2)), rng)
    Tuner(bound).step(beam.sample_tree(bound, 2, 2, rng))


def _first_bound(G: Array, b: Array, top: float, guesses: Array, rng: np.random.Generator) -> Bound:
    """The relaxation's shift, anchored at the best vector that tabu search finds."""
    n = len(b)
    V = semidefinite.random_vectors(_RANK, n, rng)
    d = semidefinite.sweep(G, b, V, top, _SWEEPS)
    starts = [*guesses, nearest(V[0], top)]
    ends = np.array([_tabu(G, G @ u - b, u, top, _TABU_STEPS * n) for u in starts])
    spend(len(starts) * (1 + 4 * _TABU_STEPS) * n**2)
    values = objective(G, b, ends)
    # The relaxation's own shift leaves a singular matrix, which would not prune the top levels.
    gap = values.min() - semidefinite.relaxed_objective(G, b, V)
    margin = max(0.3 * gap / (n * top**2), 0.01 * np.abs(d).mean())
    return Bound.shifted(G, b, ends[values.argmin()], top, d, margin).reordered()[0]


def _tune(
    bound: Bound, allowance: int, budget: int, rng: np.random.Generator
) -> tuple[Bound, Array | None, int, float]:
    """Tune while a step saves more than it costs, or while the tree would overrun `budget`.

    Returns:
        The bound; a vector that beats its anchor, if one turned up, which ends the tuning; the
        nodes visited, at most `allowance`; and the tree's estimated size, or 0 if none was sampled.
    """
    n = len(bound.d)
    width, samples = max(2 * n, 128), max(n, 128)
    step_cost = 20_000 + 6 * n**2  # the nodes that could be searched in the time of a step
    tuner, spent, sizes, size = Tuner(bound), 0, [], 0.0
    for step in range(_MOST_STEPS):
        if spent + n * width > allowance:
            break
        sample = beam.sample_tree(tuner.bound, width, samples, rng)
        spent += sample.nodes
        sizes.append(sample.size)
        size = max(sizes[-4:])  # a single estimate is usually too low
        # Step k shrinks the tree by a share of about 2 / (k + 4).
        if size < min(step_cost * (step + 4) / 2, (budget - spent) / 4):
            break
        # By now tuning has little left to gain, and splitting needs the nodes more.
        is_far_off = step >= _SPLIT_STEP and min(sizes[-4:]) > 2 * budget and not bound.headroom
        if is_far_off and branching.may_help(bound, size, budget - spent):
            break
        # Tuning cannot shrink the radius that a poor anchor leaves, so look for a better one.
        effort = min(size / 100, step_cost * (step + 4), (allowance - spent) / 8, _K_BEST_NODES)
        if step in _K_BEST_STEPS and effort >= n and not bound.headroom:
            better, nodes = beam.k_best(tuner.bound, int(effort / n))
            spent += nodes
            if better is not None:
                return tuner.bound, better, spent, size
        tuner.step(sample)
    return tuner.bound, None, spent, size


@kernel
def _tabu(G: Array, slope: Array, start: Array, top: float, steps: int) -> Array:
    """Tabu search: the best vector on a walk from `start`, where `slope = G start − b`.

    Each step moves one entry to a neighbouring level: the best such move, uphill if need be, among
    the entries that have not moved lately.
    """
    n = len(start)
    u, best, tabu_until = start.copy(), start.copy(), np.zeros(n)
    height = lowest = 0.0
    for step in range(steps):
        least, chosen, move = np.inf, 0, 0.0
        for i in range(n):
            delta = -2.0 if u[i] == top or (slope[i] > 0 and u[i] > -top) else 2.0
            rise = delta * (2 * slope[i] + delta * G[i, i])
            if rise < least and (tabu_until[i] <= step or height + rise < lowest - 1e-9):
                least, chosen, move = rise, i, delta
        if move == 0:
            continue
        u[chosen] += move
        height += least
        tabu_until[chosen] = step + 3 + (step * 7) % 11  # varied, to break cycles
        for i in range(n):
            slope[i] += move * G[chosen, i]
        if height < lowest:
            lowest = height
            for i in range(n):
                best[i] = u[i]
    return best
