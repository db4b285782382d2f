"""Independent Gaussian entries, and no fading at all."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mimo_bench import Channel, InputError

Shape = tuple[int, int, int]
Matrices = NDArray[Any]  # real or complex


def white(rng: np.random.Generator, shape: Shape, is_complex: bool) -> Matrices:
    """Independent N(0, 1) or CN(0, 1) entries."""
    if not is_complex:
        return rng.standard_normal(shape)
    parts = rng.standard_normal((*shape, 2))
    parts *= np.sqrt(0.5)
    return parts.view(np.complex128)[..., 0]


@dataclass(frozen=True)
class Gaussian(Channel):
    """I.i.d. Gaussian entries: real for BPSK and PAM, complex for QAM."""

    name = "gaussian"

    def draw(self, rng: np.random.Generator, shape: Shape, is_complex: bool) -> Matrices:
        return white(rng, shape, is_complex)

    @property
    def iid(self) -> bool:
        return True


@dataclass(frozen=True)
class Rayleigh(Gaussian):
    """I.i.d. complex Gaussian entries, for every alphabet."""

    name = "rayleigh"

    def draw(self, rng: np.random.Generator, shape: Shape, is_complex: bool) -> Matrices:
        return white(rng, shape, True)


@dataclass(frozen=True)
class Awgn(Channel):
    """No fading and no interference: H is the identity, so m = n."""

    name = "awgn"
    always_square = True

    def draw(self, rng: np.random.Generator, shape: Shape, is_complex: bool) -> Matrices:
        _, m, n = shape
        if m != n:
            raise InputError(f"awgn needs m = n, not m = {m} and n = {n}; give --n alone")
        return np.broadcast_to(np.sqrt(n) * np.eye(n), shape)
