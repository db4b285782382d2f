"""Gaussian entries, correlated at either end."""

from dataclasses import dataclass

import numpy as np

from mimo_bench import Channel
from mimo_bench_channels.gaussian import Matrices, Shape, white


@dataclass(frozen=True)
class Kronecker(Channel):
    """Exponential correlation between neighbouring antennas at either end.

    `E H[i, j] conj(H[k, l]) = rx ** |i - k| * tx ** |j - l|`. The entries are real for a real
    alphabet, unless `complex` is set.
    """

    name = "kronecker"
    tx: float = 0.5
    rx: float = 0.5
    complex: bool = False

    def __post_init__(self) -> None:
        if not (abs(self.tx) <= 1 and abs(self.rx) <= 1):
            raise ValueError("tx and rx are correlations; choose them from -1 to 1")

    def draw(self, rng: np.random.Generator, shape: Shape, is_complex: bool) -> Matrices:
        H = white(rng, shape, is_complex or self.complex)
        _correlate(H.swapaxes(0, 1), self.rx)
        _correlate(H.swapaxes(0, 2), self.tx)
        return H

    @property
    def iid(self) -> bool:
        return self.tx == self.rx == 0


def _correlate(antennas: Matrices, rho: float) -> None:
    """Apply the correlation's Cholesky factor in place: it is a first-order recursion."""
    for index in range(1, len(antennas)):
        antennas[index] = rho * antennas[index - 1] + np.sqrt(1 - rho**2) * antennas[index]
