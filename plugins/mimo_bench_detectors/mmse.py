"""Linear MMSE detection."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from mimo_bench import Detection, Detector, Prediction, Problem, Scenario
from mimo_bench_detectors import predictions
from mimo_bench_detectors.algebra.arrays import Array
from mimo_bench_detectors.algebra.gaussian import LEAST_GAIN, GaussianPosterior
from mimo_bench_detectors.algebra.options import is_real_on_complex
from mimo_bench_detectors.cost import System
from mimo_bench_detectors.jit import exact_kernel


@dataclass(frozen=True)
class Mmse(Detector):
    """Linear minimum mean-square error filter, with its bias removed.

        W = (HᵀH + σ²/E · I)⁻¹ Hᵀ        E is the constellation's variance per real dimension
        u_j = (W y)_j / (W H)_jj

    The filter shrinks its estimates toward 0, and the division undoes that. A constellation's mean,
    if it has one, is subtracted first and added back at the end. `H` is (batch, M, N), `y`
    (batch, M) and `u` (batch, N).

    The LLRs take the unbiased `u_j` for the symbol plus Gaussian noise, whose variance is that of
    the filtered noise and interference: `E (1 / (W H)_jj - 1)`. They do not depend on `biased`.

    Source: Tse and Viswanath, "Fundamentals of Wireless Communication", 2005, chapter 8.

    Attributes:
        biased: leave out the division. That costs errors unless all points have one magnitude.
        widely_linear: for real symbols on a complex channel, use the knowledge that `u` is real.
            If false, apply the complex filter and keep the real part, as textbooks do.
    """

    name = "mmse"
    algorithm_version = 1
    by_default = False
    needs_levels = False

    _: KW_ONLY
    biased: bool = False
    widely_linear: bool = True

    def detect(self, problem: Problem) -> Detection:
        as_complex = self._as_complex(problem.scenario)
        posterior = GaussianPosterior(problem, as_complex=as_complex)
        system = System.of(problem, as_complex=as_complex)
        centre = posterior.prior_mean
        columns = problem.H.shape[2] if as_complex else len(centre)
        if self.biased and not problem.wants_llr:
            return Detection(soft=posterior.mean()[:, :columns], operations=system.least_squares)
        mean, variance = posterior.marginals()
        u, gain = np.empty((2, *mean.shape))
        _unbias(mean, variance, centre, posterior.energy, u, gain)
        soft = (mean if self.biased else u)[:, :columns]
        operations = system.least_squares + system.inverse_diagonal + 2 * columns
        if not problem.wants_llr:
            return Detection(soft=soft, operations=operations)
        from mimo_bench_detectors import llr

        precision = gain / variance
        operations += columns + llr.estimate_cost(problem)
        if u.shape[1] > columns:  # that precision counts imaginary parts that were never sent
            u, precision = llr.filter_output(problem, posterior.filter()[:, :columns])
            operations += system.factor + columns * system.matched + llr.filter_cost(problem)
        llrs = llr.from_estimate(problem, u, precision)
        return Detection(soft=soft, llr=llrs, operations=operations)

    def predict(self, scenario: Scenario, iterations: int = 0) -> Prediction | str:
        if not len(scenario.levels):
            return "the theory covers PAM and square QAM only"
        return predictions.mmse(scenario, self.biased, self._as_complex(scenario))

    def report_notes(self, scenario: Scenario) -> list[str]:
        if self.widely_linear and is_real_on_complex(scenario):
            return ["is widely linear; the textbook one is mmse:widely_linear=false"]
        return []

    def _as_complex(self, scenario: Scenario | None) -> bool:
        return not self.widely_linear and is_real_on_complex(scenario)


@exact_kernel
def _unbias(
    mean: Array, variance: Array, centre: Array, energy: float, u: Array, gain: Array
) -> None:
    """Write `u`, and the diagonal of `W H` to `gain`."""
    for trial in range(len(u)):
        for j in range(len(centre)):
            gain[trial, j] = own = max(1 - variance[trial, j] / energy, LEAST_GAIN)
            u[trial, j] = centre[j] + (mean[trial, j] - centre[j]) / own
