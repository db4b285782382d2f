"""A scenario as far as a detector may know it, and the real form of its arrays."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from mimo_bench.scenario.constellation import Constellation, find_constellation
from mimo_bench.values import Array, Reals

_SHORT_ROWS = 32


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """One size, SNR, constellation and kind of channel, for `y = H u + noise`.

    `H` has entries of variance 1/n, symbols have unit mean energy and the noise has variance
    `10 ** (-snr_db / 10)`, so the SNR is the mean SNR per receive antenna.

    Attributes:
        n: the number of transmit antennas.
        m: the number of receive antennas.
        snr_db: the SNR in decibels.
        modulation: the name of the constellation.
        complex_channel: `H` and the noise are complex. Always so for a complex constellation.
        iid: `H` is i.i.d. zero-mean Gaussian and the receiver knows it exactly.
        asymptotic: a prediction is wanted for n → ∞; `n` and `m` only give the ratio.
        constellation: the points and labels. Give it only if `modulation` is not a bundled one.

    Example:
        >>> Scenario(n=4, m=8, snr_db=10, modulation="qpsk").shape
        (16, 8)
    """

    n: int
    m: int
    snr_db: float
    modulation: str = "bpsk"
    complex_channel: bool = False
    iid: bool = True
    asymptotic: bool = False
    constellation: Constellation = field(default=None, repr=False)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.constellation is None or self.constellation.name != self.modulation:
            object.__setattr__(self, "constellation", find_constellation(self.modulation))
        if self.constellation.is_complex:
            object.__setattr__(self, "complex_channel", True)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of `H` in real form. A real constellation keeps its n columns."""
        return self.m * (1 + self.complex_channel), self.n * (1 + self.constellation.is_complex)

    @property
    def levels(self) -> Reals:
        """The values of one real dimension, ascending. Empty for PSK and the like."""
        return self.constellation.levels

    @property
    def noise_var(self) -> float:
        """The variance of the noise per real dimension."""
        return 10 ** (-self.snr_db / 10) / (2 if self.complex_channel else 1)


def ebn0_offset(scenario: Scenario) -> float:
    """Eb/N0 minus SNR, in dB. Eb is a bit's energy at all receive antennas together.

    A real channel's noise has the variance N0 / 2, and a complex channel's has N0.
    """
    bits = scenario.n * scenario.constellation.bits
    return 10 * math.log10(scenario.m / bits / (1 if scenario.complex_channel else 2))


def antenna_channel(H: Array, scenario: Scenario, gain: float = 1.0) -> Array:
    """`gain * H`, (batch, m, n), as a new array of doubles, complex where the scenario is."""
    H = np.ascontiguousarray(H, np.complex128 if scenario.complex_channel else np.float64)
    return np.multiply(H.view(np.float64), gain).view(H.dtype)


def real_channel(H: Array, scenario: Scenario) -> Reals:
    """`H`, (batch, m, n), as a new array in real form."""
    m, n = scenario.m, scenario.n
    if scenario.constellation.is_complex and n <= _SHORT_ROWS:
        # NumPy is slow to fill many short rows, but quick to gather them.
        parts = np.empty((3, *H.shape))
        parts[0], parts[1] = H.real, H.imag
        np.negative(parts[1], out=parts[2])
        rows = parts.reshape(-1, n).take(_half_rows(len(H), m), axis=0, mode="clip")
        return rows.reshape(len(H), *scenario.shape)
    real = np.empty((len(H), *scenario.shape))
    real[:, :m, :n] = H.real
    if scenario.complex_channel:
        real[:, m:, :n] = H.imag
    if real.shape[2] > n:
        np.negative(real[:, m:, :n], out=real[:, :m, n:])
        real[:, m:, n:] = real[:, :m, :n]
    return real


@functools.lru_cache(2)
def _half_rows(count: int, m: int) -> NDArray[np.intp]:
    """Each half of each row of `[[Re, -Im], [Im, Re]]`, as a row of the stacked Re, Im and -Im."""
    real, imaginary, negated = np.arange(3 * count * m).reshape(3, count, m)
    return np.stack([np.stack([real, negated], 2), np.stack([imaginary, real], 2)], 1).ravel()


def real_symbols(x: Array, is_complex: bool) -> Reals:
    """Vectors along the last axis as `[Re, Im]`, or their real part alone."""
    parts = [x.real, x.imag] if is_complex else [x.real]
    return np.concatenate(parts, axis=-1, dtype=np.float64)


def antenna_symbols(x: Reals, is_complex: bool) -> Array:
    """The inverse of `real_symbols`."""
    if not is_complex:
        return x
    n = x.shape[-1] // 2
    symbols = np.empty((*x.shape[:-1], n), np.complex128)
    symbols.real, symbols.imag = x[..., :n], x[..., n:]
    return symbols


def antenna_form(H: Reals, y: Reals, scenario: Scenario | None) -> tuple[Array, Array]:
    """A batch in real form as new arrays of shapes (batch, m, n) and (batch, m)."""
    if scenario is None or not scenario.complex_channel:
        return H.copy(), y.copy()
    m, n = scenario.m, scenario.n
    return H[:, :m, :n] + 1j * H[:, m:, :n], antenna_symbols(y, True)
