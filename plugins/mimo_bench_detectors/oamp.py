"""Orthogonal approximate message passing."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mimo_bench import Detection, Detector, Prediction, Problem, Scenario
from mimo_bench_detectors import predictions
from mimo_bench_detectors.algebra.arrays import Array, apply, correlate
from mimo_bench_detectors.algebra.gaussian import LEAST_GAIN, floored_noise
from mimo_bench_detectors.algebra.normal import normal_matrix
from mimo_bench_detectors.algebra.options import check_schedule, has_complex_symbols
from mimo_bench_detectors.cost import System
from mimo_bench_detectors.denoiser import (
    decisions_differ,
    llr_cost,
    llr_if_wanted,
    moments_cost,
    posterior_moments,
)
from mimo_bench_detectors.theory import alphabet, scalar

# The range of σ² / v², relative to the largest ‖H_j‖². Below it a channel without full column rank
# has no Cholesky factor. Above it the filter is the matched one, and rounding would spoil its gain.
_LEAST_SHIFT, _MOST_SHIFT = 1e-12, 1e6
# With more columns, one reduction to tridiagonal form is faster than ten Cholesky factors.
_MOST_CHOLESKY_COLUMNS = 96


@dataclass(frozen=True)
class Oamp(Detector):
    """Orthogonal AMP: an LMMSE filter and a denoiser in turn.

    The filter is de-correlated and the denoiser divergence-free. Start from `s = 0` and repeat

        v² = (‖y - H s‖² - M σ²) / tr(HᵀH), kept positive      the error variance of s
        W = (HᵀH + σ²/v² · I)⁻¹ Hᵀ,  g = tr(W H) / N
        r = s + W (y - H s) / g,  τ² = v² (1/g - 1)            the error variance of r
        x_j, w_j = mean and variance of a level, given r_j = level + N(0, τ²)
        s = (x - d r) / (1 - d),  d = mean(w) / τ²             d is the divergence of x in r

    The answer is the last `r`, and the LLRs are those of `r = level + N(0, τ²)`. A trial whose
    decisions still changed in the last iteration is flagged `unconverged`. `H` is (batch, M, N),
    `y` (batch, M) and `u` (batch, N).

    Source: Ma and Ping, "Orthogonal AMP", IEEE Access 5, 2017. The denoiser's mean squared error
    is estimated in each trial, by `mean(w)`.

    Attributes:
        max_iter: the number of iterations. All of them run.
        divergence_free: false sets `s = x`. That is the OAMP which He, Wen, Jin and Li unfold in
            "Model-driven deep learning for MIMO detection", IEEE Trans. Signal Process. 68, 2020.
    """

    name = "oamp"
    by_default = False
    algorithm_version = 1

    max_iter: int = 10
    divergence_free: bool = True

    def __post_init__(self) -> None:
        check_schedule(self.max_iter, damping=0)

    def detect(self, problem: Problem) -> Detection:
        steps = deque(self._iterate(problem), maxlen=None if problem.wants_iterates else 2)
        path, tau2 = [r for r, _ in steps], steps[-1][1]
        return Detection(
            soft=path[-1],
            llr=llr_if_wanted(problem, path[-1], 1 / tau2),
            iterations=np.full(len(problem.H), self.max_iter),
            iterates=np.stack(path, axis=1) if problem.wants_iterates else None,
            flags={"unconverged": decisions_differ(path[-2:][0], path[-1], problem.levels)},
            operations=self._operations(problem),
        )

    def _operations(self, problem: Problem) -> float:
        system = System.of(problem)
        m, n, _ = system
        if n <= _MOST_CHOLESKY_COLUMNS:
            once, solve = 0.0, system.factor + system.inverse_diagonal + system.solve
        else:
            once, solve = 2 * n**3 / (3 * system.parts), 2 * n**2 + 6 * n
        step = 2 * system.matched + m + n + solve
        update = moments_cost(problem) + (2 * n if self.divergence_free else 0)
        iterations = self.max_iter * step + (self.max_iter - 1) * update
        return system.gram + once + iterations + llr_cost(problem)

    def _iterate(self, problem: Problem) -> Iterator[tuple[Array, Array]]:
        """Each iteration's `r` (batch, n) and `τ²` (batch, 1)."""
        H, y = problem.H, problem.y
        batch, m, n = H.shape
        gram = _CholeskyGram(problem) if n <= _MOST_CHOLESKY_COLUMNS else _TridiagonalGram(H)
        sigma2 = floored_noise(problem, gram.diagonal)
        # A channel of zeros has no scale of its own, and any will do.
        norms = np.where(gram.diagonal.any(axis=1, keepdims=True), gram.diagonal, 1.0)
        trace, unit = np.einsum("bn->b", norms)[:, None], sigma2 / norms.max(axis=1, keepdims=True)

        s = np.zeros((batch, n))
        for k in range(1, self.max_iter + 1):
            residual = y - apply(H, s)
            v2 = (np.einsum("bm,bm->b", residual, residual)[:, None] - m * sigma2) / trace
            v2 = np.clip(v2, unit / _MOST_SHIFT, unit / _LEAST_SHIFT)
            step, loss = gram.solve(sigma2 / v2, correlate(H, residual))
            g = np.maximum(1 - loss, LEAST_GAIN)
            r, tau2 = s + step / g, v2 * loss / g
            yield r, tau2
            if k == self.max_iter:
                break
            s, w = posterior_moments(r, np.broadcast_to(1 / tau2, r.shape), problem.levels)
            if self.divergence_free:
                d = np.einsum("bn->b", w)[:, None] / (n * tau2)
                d[d == 1] = 0  # the formula has no value there
                s = (s - d * r) / (1 - d)

    def predict(self, scenario: Scenario, iterations: int = 0) -> Prediction | str:
        if not self.divergence_free and self.max_iter > 1:
            return "its state evolution needs the divergence-free denoiser"
        return _predict(scenario, self.max_iter, iterations)


class _CholeskyGram:
    """`HᵀH` of small systems, factored afresh for each shift."""

    def __init__(self, problem: Problem) -> None:
        self._normal = normal_matrix(problem.H, has_complex_symbols(problem.scenario))
        self.diagonal = self._normal.diagonal

    def solve(self, shift: Array, b: Array) -> tuple[Array, Array]:
        """`A⁻¹ b` (batch, n) and `1 - g = shift · tr(A⁻¹) / n`, for `A = HᵀH + shift · I`."""
        self._normal.factor(np.broadcast_to(shift, b.shape))
        x, diagonal = self._normal.solve(b), self._normal.inverse_diagonal()
        return x, shift * np.einsum("bn->b", diagonal)[:, None] / b.shape[1]


class _TridiagonalGram:
    """`HᵀH = Q T Qᵀ` with `T` tridiagonal. A shift changes `T` alone, so a solve costs O(n²)."""

    def __init__(self, H: Array) -> None:
        self.diagonal = np.einsum("bmn,bmn->bn", H, H)
        self._forms, eigenvalues = [], []
        for A in H:
            packed, main, side, scales, _ = lapack.dsytrd(
                (A.T @ A).T, lower=True, lwork=32 * A.shape[1], overwrite_a=True
            )
            # Q leaves the first entry alone. On the others it is stored as a QR factor's Q is.
            self._forms.append((np.asfortranarray(packed[1:, :-1]), scales, main, side))
            eigenvalues.append(lapack.dsterf(main, side)[0])
        self._eigenvalues = np.maximum(eigenvalues, 0)

    def solve(self, shift: Array, b: Array) -> tuple[Array, Array]:
        """As `_CholeskyGram.solve`."""
        out = b.copy()
        for x, added, (reflectors, scales, main, side) in zip(out, shift, self._forms, strict=True):
            x[1:] = lapack.dormqr("L", "T", reflectors, scales, x[1:], lwork=1)[0]
            x[:] = lapack.dgtsv(side, main + added, side, x)[3]
            x[1:] = lapack.dormqr("L", "N", reflectors, scales, x[1:], lwork=1)[0]
        return out, np.mean(shift / (self._eigenvalues + shift), axis=1, keepdims=True)


@predictions.or_reason
def _predict(scenario: Scenario, max_iter: int, iterations: int) -> Prediction:
    """Ma and Ping's state evolution, for an i.i.d. channel.

    From `v² = 1`, repeat

        α τ² = σ² + v² τ² / (v² + τ²)         unbiased MMSE, for symbols of variance v²
        1 / v² = 1 / mmse(τ) - 1 / τ²         mmse is the posterior mean's squared error
    """
    alpha, sigma2, order = predictions.model_of(scenario)
    taus = [scalar.mmse(alpha, sigma2)]
    for _ in range(max_iter - 1):
        error = alphabet.posterior_mean_error(order, taus[-1])
        v2 = max(error / (1 - error / taus[-1] ** 2), 1e-16 * min(sigma2, 1))
        taus.append(math.sqrt(v2) * scalar.mmse(alpha, sigma2 / v2))
        if math.isclose(taus[-1], taus[-2], rel_tol=1e-12):
            break
    shown = (taus + taus[-1:] * max_iter)[: min(iterations, max_iter)]
    return Prediction(
        p_err=alphabet.bit_error_rate(order, taus[-1]),
        iterations=max_iter,
        per_iteration=[
            {
                "k": k + 1,
                "p_err": alphabet.bit_error_rate(order, tau),
                # The errors of two iterates have the later one's variance as their covariance.
                "s": (1 + tau**2) / math.hypot(1, shown[k - 1]) if k else 0.0,
                "d2": 1 + tau**2,
                "d1": 1.0,
            }
            for k, tau in enumerate(shown)
        ],
    )
