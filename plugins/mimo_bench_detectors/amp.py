"""Approximate message passing."""

from dataclasses import dataclass

import numpy as np

from mimo_bench import Detection, Detector, Prediction, Problem, Scenario
from mimo_bench_detectors import predictions
from mimo_bench_detectors.algebra.arrays import Array, Indices, apply, read_only
from mimo_bench_detectors.algebra.gaussian import floored_noise
from mimo_bench_detectors.algebra.lanes import WIDTH, zeros
from mimo_bench_detectors.algebra.options import check_schedule
from mimo_bench_detectors.cost import System
from mimo_bench_detectors.denoiser import llr_cost, llr_if_wanted, moments, moments_cost
from mimo_bench_detectors.jit import kernel


@kernel
def _iterate(
    H: Array,
    y: Array,
    c: Array,
    noise_var: Array,
    levels: Array,
    max_iter: int,
    damping: float,
    settled: float,
    x: Array,
    v: Array,
    s: Array,
    path: Array,
    counts: Indices,
    last_move: Array,
    last_precision: Array,
) -> None:
    """The iteration that `Amp` states, for each trial until it settles or reaches `max_iter`.

    Iteration k writes its `z` to row k of `path`, or to the last row if `path` is shorter.
    """
    batch, m, n = H.shape
    means, variances = zeros(-(-n // WIDTH)), zeros(-(-n // WIDTH))  # first z and its precision
    for b in range(batch):
        for k in range(max_iter):
            row = min(k, path.shape[1] - 1)
            V = 0.0
            for j in range(n):
                V += c[b, j] * v[b, j]
            V /= m
            path[b, row] = 0.0
            precision = 1 / (noise_var[b, 0] + V)
            # Both products use a row of H while it is in the cache.
            for i in range(m):
                residual = y[b, i] + V * s[b, i]
                for j in range(n):
                    residual -= H[b, i, j] * x[b, j]
                s[b, i] = residual * precision
                for j in range(n):
                    path[b, row, j] += H[b, i, j] * residual
            for j in range(n):
                z = x[b, j] + (path[b, row, j] / c[b, j] if c[b, j] > 0 else 0.0)
                path[b, row, j], means[j], variances[j] = z, z, c[b, j] * precision
            moments(means, variances, levels, means, variances)
            move = 0.0
            for j in range(n):
                move += (means[j] - x[b, j]) ** 2
            for j in range(n):
                mean, variance = means[j], variances[j]
                x[b, j] += (1 - damping) * (mean - x[b, j])
                v[b, j] += (1 - damping) * (variance - v[b, j])
            counts[b], last_move[b], last_precision[b] = k + 1, move, precision
            if move < settled:
                break


@dataclass(frozen=True)
class Amp(Detector):
    """Approximate message passing, damped, with the constellation as prior.

    With `c_j = ‖H_j‖²` and `E` the mean square of the levels, start from `x = 0`, `v = E`, `s = 0`:

        V = Σ_j c_j v_j / M                      the interference that is left
        s = (y - H x + V s) / (σ² + V)           the residual, with the Onsager term
        z_j = x_j + (σ² + V) (Hᵀs)_j / c_j
        x_j, v_j = mean and variance of a level, given z_j = level + N(0, (σ² + V) / c_j)

    The answer is the last `z`, and the LLRs are those of the last line's model. The method assumes
    independent entries in `H`, and often oscillates otherwise. A trial that reaches `max_iter` is
    flagged: `diverged` if `x` explains `y` worse than 0 does, else `unconverged`. `H` is
    (batch, M, N), `y` (batch, M) and `u` (batch, N).

    Source: Jeon, Ghods, Maleki and Studer, "Optimality of large MIMO detection via approximate
    message passing", ISIT 2015, here with each column's own norm.

    Attributes:
        max_iter: the most iterations.
        damping: the share of the old `x` and `v` that an update keeps.
        tol: stop when the undamped update of `x` has a root mean square below `tol √E`.
    """

    name = "amp"
    algorithm_version = 1
    by_default = False

    max_iter: int = 100
    damping: float = 0.5
    tol: float = 1e-4

    def __post_init__(self) -> None:
        check_schedule(self.max_iter, self.damping)
        if not 0 <= self.tol < 1:
            raise ValueError(f"tol={self.tol} is out of range: give 0 or more, but below 1")

    def detect(self, problem: Problem) -> Detection:
        H, y, levels = read_only(problem.H), read_only(problem.y), read_only(problem.levels)
        batch, m, n = H.shape
        energy = float(np.mean(levels**2))
        c = np.einsum("bmn,bmn->bn", H, H)
        noise_var = floored_noise(problem, c)
        x, v, s = np.zeros((batch, n)), np.full((batch, n), energy), np.zeros((batch, m))
        path = np.empty((batch, self.max_iter if problem.wants_iterates else 1, n))
        counts, last_move, precision = np.empty(batch, np.int64), np.empty(batch), np.empty(batch)
        settled = self.tol**2 * energy * n
        options = int(self.max_iter), float(self.damping), settled
        _iterate(H, y, c, noise_var, levels, *options, x, v, s, path, counts, last_move, precision)

        capped = ~(last_move < settled)
        misfit = y - apply(H, x)
        worse = np.einsum("bm,bm->b", misfit, misfit) > np.einsum("bm,bm->b", y, y)
        iterates = None
        if problem.wants_iterates:
            iterates = [rows[:count] for rows, count in zip(path, counts, strict=True)]
        z = path[np.arange(batch), np.minimum(counts, path.shape[1]) - 1]
        step = 2 * m * n + 2 * m + 6 * n + moments_cost(problem)
        return Detection(
            soft=z,
            llr=llr_if_wanted(problem, z, c * precision[:, None]),
            iterations=counts,
            iterates=iterates,
            flags={"diverged": capped & worse, "unconverged": capped & ~worse},
            operations=counts * step + (System.of(problem).norms + llr_cost(problem)),
        )

    def predict(self, scenario: Scenario, iterations: int = 0) -> Prediction | str:
        return predictions.amp_as_configured(scenario, self.max_iter, self.damping, self.tol)
