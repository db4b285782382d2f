"""A line of sight on top of Rayleigh fading."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mimo_bench import Channel
from mimo_bench_channels.gaussian import Matrices, Shape, white


@dataclass(frozen=True)
class Rician(Channel):
    """A line of sight with k times the power of the Rayleigh part.

    `H = √(k / (k + 1)) L + √(1 / (k + 1)) W`, always complex; `k` is a ratio, not decibels. With
    `los=shared`, `L` is all ones: two arrays face each other. With `los=users`, each transmitter
    has its own phase and its own angle, within ±90° of a half-wavelength linear array's broadside.
    """

    name = "rician"
    k: float = 1.0
    los: Literal["shared", "users"] = "shared"

    def __post_init__(self) -> None:
        if not 0 <= self.k <= 1e12:
            raise ValueError("k is a power ratio, not decibels; choose it from 0 to 1e12")

    def draw(self, rng: np.random.Generator, shape: Shape, is_complex: bool) -> Matrices:
        count, m, n = shape
        scattered = white(rng, shape, True)
        sight: Matrices = np.ones(1)
        if self.los == "users":
            angle = rng.uniform(-np.pi / 2, np.pi / 2, (count, 1, n))
            phase = rng.uniform(0, 2 * np.pi, (count, 1, n))
            sight = np.exp(1j * (phase + np.pi * np.arange(m)[:, None] * np.sin(angle)))
        return np.asarray((np.sqrt(self.k) * sight + scattered) / np.sqrt(self.k + 1))

    @property
    def iid(self) -> bool:
        return self.k == 0
