"""The MIMO correlation matrices of 3GPP TS 38.101-4, Annex B.2.3.1, for uniform linear arrays."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from mimo_bench import Channel, InputError
from mimo_bench_channels.gaussian import Matrices, Shape, white

_ALPHA_BETA = {"low": (0, 0), "medium": (0.3, 0.9), "medium-a": (0.3, 0.3874), "high": (0.9, 0.9)}
# By correlation, n and m: the `a` that gives the printed matrix. The standard adds it so that the
# matrix is still positive semi-definite when rounded to four decimals.
_ADJUSTMENT = {
    ("high", 4, 2): 0.00010,
    ("high", 4, 4): 0.00012,
    ("medium", 2, 4): 0.00012,
    ("medium", 4, 4): 0.00012,
}
_ARRAY_SIZES = (1, 2, 4, 8)  # eight as in TS 36.101, Annex B.2.3.1


@dataclass(frozen=True)
class ThreeGpp(Channel):
    """Rayleigh fading with the downlink correlation of 3GPP TS 38.101-4.

    The gNB transmits on n antennas and the UE receives on m. The columns of `H`, stacked, have the
    covariance

        R = (R_gNB ⊗ R_UE + a I) / (1 + a)

    In an array of N antennas, two that are d apart have the correlation `ρ ** (d / (N - 1))²`,
    where `ρ` is α at the gNB and β at the UE. `a` is 0 or about 1e-4. `H` is always complex.

    Attributes:
        correlation: `low` is α = β = 0, `medium` is α = 0.3 and β = 0.9, `medium-a` is α = 0.3 and
            β = 0.3874, and `high` is α = β = 0.9.
    """

    name = "3gpp"
    correlation: Literal["low", "medium", "medium-a", "high"]

    def draw(self, rng: np.random.Generator, shape: Shape, is_complex: bool) -> Matrices:
        if self.iid:
            return white(rng, shape, True)
        count, m, n = shape
        # Cholesky's method can fail here: with eight antennas R is singular up to rounding.
        values, vectors = np.linalg.eigh(self.covariance(n, m))
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        columns: Matrices = white(rng, shape, True).reshape(count, n * m) @ root
        return columns.reshape(count, n, m).transpose(0, 2, 1)

    def covariance(self, n: int, m: int) -> NDArray[np.float64]:
        """`R` (n m, n m), in the order in which the standard prints it."""
        if n not in _ARRAY_SIZES or m not in _ARRAY_SIZES:
            raise InputError(
                f"3gpp defines {self.correlation} correlation for 1, 2, 4 or 8 antennas at each "
                f"end, not n = {n} and m = {m}; choose those sizes, or the channel kronecker"
            )
        alpha, beta = _ALPHA_BETA[self.correlation]
        a = _ADJUSTMENT.get((self.correlation, n, m), 0.0)
        return (np.kron(_one_end(alpha, n), _one_end(beta, m)) + a * np.eye(n * m)) / (1 + a)

    @property
    def iid(self) -> bool:
        return self.correlation == "low"


def _one_end(rho: float, size: int) -> NDArray[np.float64]:
    positions = np.linspace(0, 1, size)
    return np.asarray(rho ** np.subtract.outer(positions, positions) ** 2)
