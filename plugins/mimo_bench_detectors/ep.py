"""Expectation propagation."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import numpy as np

from mimo_bench import Detection, Detector, Prediction, Problem, Scenario
from mimo_bench_detectors import predictions
from mimo_bench_detectors.algebra import panel_arithmetic as panels
from mimo_bench_detectors.algebra.arrays import Array, read_only
from mimo_bench_detectors.algebra.gaussian import LEAST_GAIN, GaussianPosterior
from mimo_bench_detectors.algebra.interleaved import InterleavedNormalMatrix, groups_of
from mimo_bench_detectors.algebra.lanes import WIDTH, empty, load, splat, store, zeros
from mimo_bench_detectors.algebra.options import Variant, check_choice, check_schedule
from mimo_bench_detectors.algebra.panel_layout import Layout, gather, scatter
from mimo_bench_detectors.cost import System
from mimo_bench_detectors.denoiser import (
    decisions_differ,
    llr_cost,
    llr_if_wanted,
    moments,
    moments_cost,
    posterior_moments,
)
from mimo_bench_detectors.jit import exact_kernel, kernel

# Floors on a symbol's variance. The tuned one, a share of 1/p, lets a wrong symbol still be undone.
_LEAST_VARIANCE = 0.01
_TEXTBOOK_LEAST_VARIANCE = 1e-12


def _default_damping(options: Mapping[str, object]) -> float:
    return 0.9 if options.get("variant") == "textbook" else 0.93


@dataclass(frozen=True)
class ExpectationPropagation(Detector):
    """Expectation propagation: MMSE with a prior refitted per symbol.

    Each entry of `u` has a Gaussian prior `exp(γ u - Λ u² / 2)`, at first `γ = 0` and `Λ = Λ_0`.
    `E` is the mean square of the levels. Iteration k is, per entry,

        Σ = (HᵀH / σ² + diag(Λ))⁻¹,  μ = Σ (Hᵀy / σ² + γ)
        p = 1 / Σ_jj - Λ,  z = (μ / Σ_jj - γ) / p       the posterior without the entry's own prior
        x, v = mean and variance of a level, given z = level + N(0, 1/p)
        Λ' = 1 / v - p,  γ' = x (Λ' + p) - p z
        γ, Λ = β (γ, Λ) + (1 - β) (γ', Λ')

    The answer is the last `z`, and the LLRs are those of `z = level + N(0, 1/p)`. A trial whose
    decisions still changed in the last iteration is flagged `unconverged`. `H` is (batch, M, N),
    `y` (batch, M) and `u` (batch, N).

                      textbook                 tuned
        Λ_0           1 / E                    1 / (2E)
        least v       1e-12                    0.01 / p
        a low Λ'      below 0: no update       below Λ_0: raised to it
        β             damping                  damping ** k

    With priors, the first Gaussians have their means and variances, `x` and `v` weigh the levels by
    them, and the LLRs are extrinsic. Those of the other bits of the entry count.

    Skipping an update leaves an old prior on the symbols that are most in doubt, so the textbook
    variant stays above the large-n prediction. docs/evidence/tuning.md has the other's tuning.

    Source: Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, "Expectation propagation detection
    for high-order high-dimensional MIMO systems", IEEE Trans. Commun. 62(8), 2014.

    Attributes:
        max_iter: the number of iterations. All of them run.
        damping: the share of the old `γ` and `Λ` that the first update keeps: 0.93 by default,
            and 0.9 for the textbook variant.
        variant: `tuned` or `textbook`, as in the table.
    """

    name = "ep"
    algorithm_version = 1
    by_default = False
    turbo_feedback = "extrinsic"

    max_iter: int = 10
    damping: float = field(default=None, metadata={"default": _default_damping})  # type: ignore[assignment]
    _: KW_ONLY
    variant: Variant = "tuned"

    def __post_init__(self) -> None:
        if self.damping is None:
            object.__setattr__(self, "damping", _default_damping(vars(self)))
        check_schedule(self.max_iter, self.damping)
        check_choice("variant", self.variant, Variant)

    def detect(self, problem: Problem) -> Detection:
        is_textbook = self.variant == "textbook"
        posterior = GaussianPosterior(problem, refits=True)
        denoiser = _Denoiser(problem) if problem.prior_llr is None else _WithPriors(problem)
        widening = 1 if is_textbook else 2
        betas = [self.damping if is_textbook else self.damping**k for k in range(1, self.max_iter)]
        rule = _Rule(
            is_textbook, widening, 1 / (widening * posterior.energy), np.array(betas, float)
        )
        normal, matched, noise_var = posterior.equations
        # The last values of z, and the last p.
        kept = self.max_iter if problem.wants_iterates else min(self.max_iter, 2)
        path, p = np.empty((kept, *matched.shape)), np.empty(matched.shape)
        if isinstance(normal, InterleavedNormalMatrix) and problem.prior_llr is None:
            b, noise, levels = map(read_only, (matched, noise_var, problem.levels))
            _iterate_in_lanes(normal.layout, normal.triangles, b, noise, levels, rule, path, p)
        else:
            _iterate(posterior, denoiser, rule, path, p)
        z = path[-1]
        return Detection(
            soft=z,
            llr=denoiser.llr(z, p),
            iterations=np.full(len(z), self.max_iter),
            iterates=path.swapaxes(0, 1) if problem.wants_iterates else None,
            flags={"unconverged": decisions_differ(path[-2:][0], z, problem.levels)},
            operations=self._operations(problem, denoiser),
        )

    def _operations(self, problem: Problem, denoiser: "_Denoiser") -> float:
        """After the first iteration, the two parts of a complex symbol have their own priors."""
        first = System.of(problem)
        later, n = first._replace(is_complex=False), first.columns
        update = denoiser.moments_cost + (7 if self.variant == "textbook" else 8) * n
        step = update + later.factor + later.solve + later.inverse_diagonal + 6 * n
        if problem.prior_llr is not None:  # they do from the start
            first = later
        start = System.of(problem).gram + first.factor + first.matched + first.solve
        start += first.inverse_diagonal + 6 * n
        return start + (self.max_iter - 1) * step + denoiser.other_cost

    def report_notes(self, scenario: Scenario) -> list[str]:
        if self.variant == "textbook":
            return []
        return ["is mimo-bench's variant; the published one is ep:variant=textbook"]

    def predict(self, scenario: Scenario, iterations: int = 0) -> Prediction | str:
        if self.variant == "textbook":
            return "the theory does not cover the updates that the textbook variant skips"
        return predictions.ep_as_configured(scenario, self.max_iter, self.damping)


class _Rule(NamedTuple):
    """The first variance is `widening` times the prior's. `betas` has β for each update."""

    is_textbook: bool
    widening: int
    Lambda_0: float
    betas: Array


def _iterate(
    posterior: GaussianPosterior, denoiser: "_Denoiser", rule: _Rule, path: Array, last_p: Array
) -> None:
    """Write the last `len(path)` values of `z` to `path`."""
    gamma, Lambda = denoiser.start(posterior, rule)
    for k in range(len(rule.betas) + 1):
        posterior.set_prior(gamma, Lambda)
        z, p = posterior.marginals()
        _remove_prior(*_flat(z, p, gamma, Lambda))
        if (row := len(path) - 1 - (len(rule.betas) - k)) >= 0:
            path[row] = z
        if k < len(rule.betas):
            x, v = denoiser.moments(z, p)
            _refit(rule, k, *_flat(x, v, z, p, gamma, Lambda))
    last_p[:] = p


@kernel
def _iterate_in_lanes(
    layout: Layout,
    triangles: Array,
    matched: Array,
    noise_var: Array,
    levels: Array,
    rule: _Rule,
    path: Array,
    last_p: Array,
) -> None:
    """`_iterate` for small systems without priors. Each group stays in the cache throughout."""
    n, size, triangle = layout.n, layout.vector_size, layout.triangle_size
    L, U = empty(triangle), empty(triangle)
    b, shift, z, p = zeros(size), zeros(size), empty(size), empty(size)
    gamma, Lambda, x, v = empty(n), empty(n), empty(n), empty(n)
    for group in range(groups_of(matched)):
        gather(matched, group, layout.vector, b)
        gather(noise_var, group, layout.vector[:1], x)
        noise = load(x, 0)
        for j in range(n):
            store(gamma, j, splat(0.0))
            store(Lambda, j, splat(rule.Lambda_0))
        for k in range(len(rule.betas) + 1):
            for j in range(n):
                store(shift, j, noise * load(Lambda, j))
                store(x, j, noise * load(gamma, j))
            for j in range(size):
                store(z, j, load(b, j) + load(x, j) if j < n else splat(0.0))
            panels.factor(layout, triangles[group * triangle * WIDTH :], shift, L, U)
            panels.solve(layout, U, z, p)
            for j in range(n):
                store(p, j, noise * load(p, j))
            _remove_prior(z, p, gamma, Lambda)
            row = len(path) - 1 - (len(rule.betas) - k)
            if row >= 0:
                scatter(z, group, layout.vector, path[row])
            if k < len(rule.betas):
                moments(z, p, levels, x, v)
                _refit(rule, k, x, v, z, p, gamma, Lambda)
        scatter(p, group, layout.vector, last_p)


def _flat(*arrays: Array) -> list[Array]:
    """Views of C-contiguous arrays, through which a kernel can write."""
    return [each.ravel() for each in arrays]


@exact_kernel
def _remove_prior(mu: Array, Sigma: Array, gamma: Array, Lambda: Array) -> None:
    """Replace `μ` by `z`, and `Σ_jj` by `p`."""
    for j in range(len(gamma)):
        p = max(1 / Sigma[j] - Lambda[j], LEAST_GAIN * Lambda[j])
        mu[j], Sigma[j] = (mu[j] / Sigma[j] - gamma[j]) / p, p


@exact_kernel
def _refit(
    rule: _Rule, k: int, x: Array, v: Array, z: Array, p: Array, gamma: Array, Lambda: Array
) -> None:
    """Update `γ` and `Λ` after iteration k, counted from 0."""
    is_textbook, Lambda_0, beta = rule.is_textbook, rule.Lambda_0, rule.betas[k]
    for j in range(len(x)):
        least = _TEXTBOOK_LEAST_VARIANCE if is_textbook else _LEAST_VARIANCE / p[j]
        new_Lambda = 1 / max(v[j], least) - p[j]
        new_Lambda = new_Lambda if is_textbook else max(new_Lambda, Lambda_0)
        new_gamma = x[j] * (new_Lambda + p[j]) - p[j] * z[j]
        kept = beta if new_Lambda > 0 else 1.0
        gamma[j] = kept * gamma[j] + (1 - kept) * new_gamma
        Lambda[j] = kept * Lambda[j] + (1 - kept) * new_Lambda


class _Denoiser:
    """The posterior of each entry, seen in Gaussian noise, if all its levels are equally likely."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.moments_cost, self.other_cost = moments_cost(problem), llr_cost(problem)

    def start(self, posterior: GaussianPosterior, rule: _Rule) -> tuple[Array, Array]:
        """The first `γ` and `Λ`."""
        shape = posterior.equations.matched.shape
        return np.zeros(shape), np.full(shape, rule.Lambda_0)

    def moments(self, z: Array, p: Array) -> tuple[Array, Array]:
        return posterior_moments(z, p, self.problem.levels)

    def llr(self, z: Array, p: Array) -> Array | None:
        return llr_if_wanted(self.problem, z, p)


class _WithPriors(_Denoiser):
    def __init__(self, problem: Problem) -> None:
        from mimo_bench_detectors.priors import Priors

        self.problem = problem
        self.priors = priors = Priors(problem)
        self.moments_cost = priors.given_cost + priors.moments_cost
        self.other_cost = self.moments_cost + priors.extrinsic_cost + 2 * System.of(problem).columns

    def start(self, posterior: GaussianPosterior, rule: _Rule) -> tuple[Array, Array]:
        from mimo_bench_detectors.priors import prior_precision

        x, v = self.priors.moments(self.priors.logs)
        Lambda = prior_precision(posterior, rule.widening * v)
        return Lambda * x, Lambda

    def moments(self, z: Array, p: Array) -> tuple[Array, Array]:
        if np.iscomplexobj(self.priors.labelling.values):  # a bit depends on both parts
            return self.priors.moments(self.priors.given(z, p))
        return posterior_moments(z, p, self.problem.levels, self.priors.logs)

    def llr(self, z: Array, p: Array) -> Array:
        return self.priors.extrinsic(self.priors.given(z, p))


_TextbookDefaults = ExpectationPropagation  # the name in pickles of earlier releases
