"""The measurement of `--ml-bound`: trials on which maximum likelihood must err.

If any vector fits `y` better than the sent one, ML does not decide on the sent one. A local search
from the sent vector looks for such a vector, and each detector's decision may be one. The share of
trials where one is found is a lower bound on ML's vector error rate.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from mimo_bench.link.link import Detected
from mimo_bench.plugin.contract import Problem, antenna_arrays
from mimo_bench.scenario.constellation import Constellation, nearest, symbol_values
from mimo_bench.scenario.scenario import antenna_symbols
from mimo_bench.tally.error_rates import by_channel
from mimo_bench.tally.statistics import over_channels, over_trials
from mimo_bench.tally.tally import Counts, Moments, Totals
from mimo_bench.values import Array, Json, Reals

_TIE = 1e-10  # squared residuals within this share of ‖H‖² times the peak energy are equal
_STARTS, _DEPTH = 4, 6
_NEIGHBOURS = 8  # of each sent point, which the search may change it to

_latest: tuple[Problem, Reals] | None = None


def measure_ml_bound(batch: Detected) -> Json:
    global _latest
    problem = batch.problem
    assert problem.scenario is not None
    constellation = problem.scenario.constellation
    sent = symbol_values(constellation, batch.sent)
    # The detectors of a scenario take each batch in turn, and can share one search.
    if _latest is None or not _are_same(_latest[0], problem):
        _latest = problem, _best_gain(problem, constellation, sent)
    tie = _TIE * np.einsum("bmn,bmn->b", problem.H, problem.H)
    tie *= np.abs(constellation.points).max() ** 2
    decided = symbol_values(constellation, nearest(constellation, batch.answer.soft))
    gain = _misfit(problem, sent) - _misfit(problem, decided)
    return {
        "ml_errors": (np.maximum(gain, _latest[1]) > tie).astype(np.int64),
        "search_failures": int(np.count_nonzero(gain < -tie)),
        "ml_bound_trials": len(sent),
    }


def _are_same(a: Problem, b: Problem) -> bool:
    return a.scenario == b.scenario and np.array_equal(a.y, b.y) and np.array_equal(a.H, b.H)


def _misfit(problem: Problem, u: Reals) -> Reals:
    residual = problem.y - (problem.H @ u[..., None])[..., 0]
    return np.asarray(np.einsum("bm,bm->b", residual, residual))


def _best_gain(problem: Problem, constellation: Constellation, sent: Reals) -> Reals:
    """(batch,) the most by which a vector near the sent one lowers `‖y − H u‖²`.

    With `z = Hᴴ(y − H u)`, adding `d` to symbol j gains `2 Re(d* z_j) − |d|² ‖h_j‖²`. Each of the
    `_STARTS` best single changes begins a chain. A chain makes the best change to a symbol that it
    has not changed yet, even at a loss, `_DEPTH` times (the move of Kernighan and Lin, 1970).
    """
    H, y = antenna_arrays(problem)
    u = antenna_symbols(sent, constellation.is_complex)
    batch, n = u.shape
    d = _changes(constellation, u)
    cost = np.abs(d) ** 2 * np.einsum("bmn,bmn->bn", H.conj(), H).real[..., None]
    trials, chains = np.ogrid[:batch, : min(_STARTS, n)]
    residual = np.repeat((y - (H @ u[..., None])[..., 0])[:, None], chains.size, axis=1)
    used = np.zeros((batch, chains.size, n), bool)
    gained, best = np.zeros(used.shape[:2]), np.zeros(batch)
    for step in range(min(_DEPTH, n)):
        conjugate_z = residual.conj() @ H
        gains = 2 * (d[:, None] * conjugate_z[..., None]).real - cost[:, None]
        by_symbol = np.where(used, -np.inf, gains.max(axis=3))
        j = by_symbol.argmax(axis=2) if step else np.argsort(-by_symbol[:, 0])[:, : chains.size]
        change = d[trials, j, gains[trials, chains, j].argmax(axis=2)]
        residual -= change[..., None] * H[trials, :, j]
        gained += by_symbol[trials, chains, j]
        used[trials, chains, j] = True
        best = np.maximum(best, gained.max(axis=1))
    return best


def _changes(constellation: Constellation, u: Array) -> Array:
    """(batch, n, neighbours) from each symbol to the points nearest to it."""
    values, places = np.unique(u, return_inverse=True)
    changes = constellation.points - values[:, None]
    order = np.argsort(np.abs(changes), axis=1, kind="stable")[:, 1 : 1 + _NEIGHBOURS]
    return np.take_along_axis(changes, order, axis=1)[places.reshape(u.shape)]


def report_search_failures(totals: Totals) -> Json:
    """Null unless every trial was measured: a store may hold some that were run without."""
    tally = totals.tally
    is_whole = totals.is_valid and tally.total("ml_bound_trials") == tally.trials
    return {"search_failures": tally.total("search_failures") if is_whole else None}


def lower_bound(marks: Iterable[Counts], channels: int | None) -> Json | None:
    """The `ml_bound` of a row, from consecutive arrays that mark the trials on which ML errs."""
    trials = errors = 0

    def counted() -> Iterator[Counts]:
        nonlocal trials, errors
        for each in marks:
            trials, errors = trials + len(each), errors + int(each.sum())
            yield each[None]

    wrong, uses = by_channel(counted(), channels or 1)
    if channels is not None and 1 < channels < trials:
        interval = over_channels(wrong[0], uses)
    else:
        interval = over_trials(Moments(errors, errors, 1), errors, trials, 1)
    return {
        "trials": trials,
        "vector_errors": errors,
        "ver": errors / trials,
        "ver_ci": [*interval],
    }
