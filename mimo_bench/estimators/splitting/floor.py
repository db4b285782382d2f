"""The search for an error floor: importance sampling, with unusual instances made common.

An instance is made unusual in one way at a time. Most ways take a group of its normal numbers, such
as one entry, a column of the channel or all the noise, and make its length far larger or smaller
than usual. The chance of such a length is drawn evenly on a logarithmic scale, so a floor of any
height is met. The last way favours some points of the constellation.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv

from mimo_bench.estimators.splitting.instances import Instances, Population
from mimo_bench.scenario.constellation import indices_of_points
from mimo_bench.values import Reals

_ORDINARY = 0.25  # the share of the instances that are left as they are
_UNUSUAL = 0.01  # the largest chance of a length that is made common
_STRENGTHS = np.array([0.4, 0.7, 0.9, 0.99])  # how often a symbol is taken from the favoured points


@dataclass(frozen=True)
class _Lengths:
    """`groups` is (groups, entries): places among the normal numbers of an instance. With
    `of_sum`, the length is that of a group's part along (1, ..., 1)."""

    groups: NDArray[np.intp]
    rarest: float
    of_sum: bool = False

    def _parts(self, entries: Reals) -> Reals:
        return (
            entries.sum(-1, keepdims=True) / math.sqrt(entries.shape[-1])
            if self.of_sum
            else entries
        )

    def alter(self, rng: np.random.Generator, normals: Reals) -> Reals:
        count = len(normals)
        places = np.arange(count)[:, None], self.groups[rng.integers(len(self.groups), size=count)]
        parts = self._parts(normals[places])
        chance = np.exp(rng.uniform(math.log(self.rarest), math.log(_UNUSUAL), (count, 1)))
        half, is_large = parts.shape[1] / 2, rng.random((count, 1)) < 0.5
        length = np.empty((count, 1))
        length[is_large] = np.sqrt(2 * gammainccinv(half, chance[is_large]))
        length[~is_large] = np.sqrt(2 * gammaincinv(half, chance[~is_large]))
        wanted = parts * (length / np.linalg.norm(parts, axis=1, keepdims=True))
        change = (wanted - parts) / math.sqrt(self.groups.shape[1])
        normals[places] = normals[places] + change if self.of_sum else wanted
        return normals

    def density(self, normals: Reals) -> Reals:
        """Of each instance under this way, over that under plain sampling."""
        parts = self._parts(normals[:, self.groups])
        half, squares = parts.shape[2] / 2, np.einsum("bge,bge->bg", parts, parts) / 2
        ratios = np.zeros(squares.shape)
        for tail, inverse in ((gammainc, gammaincinv), (gammaincc, gammainccinv)):
            # Rounding may put a length just past an end. Counting it in can only lower a weight.
            low, high = sorted(inverse(half, [0.999 * self.rarest, 1.001 * _UNUSUAL]))
            is_drawn = (low < squares) & (squares < high)
            ratios[is_drawn] = 0.5 / tail(half, squares[is_drawn])
        return np.asarray(ratios.mean(axis=1) / math.log(_UNUSUAL / self.rarest))


class FloorSearch:
    """`rarest` is the least chance of what it makes common."""

    def __init__(self, instances: Instances, rarest: float) -> None:
        self._instances, scenario = instances, instances.scenario
        rarest, start, self._ways = min(rarest, _UNUSUAL / 100), 0, list[_Lengths]()
        for shape in (*instances.shapes, (1 + scenario.complex_channel, scenario.m)):
            places = np.arange(start, start := start + math.prod(shape)).reshape(shape)
            self._ways += [_Lengths(groups, rarest) for groups in _groupings(places)]
            self._ways.append(_Lengths(places.reshape(1, -1), rarest, of_sum=True))
        self._indices, points = indices_of_points(scenario.constellation)
        energy = np.abs(points).round(9)
        sets = [energy == energy.max(), energy == energy.min()]
        sets += [side > 1e-9 for side in (points.real, -points.real, points.imag, -points.imag)]
        sets += list(np.eye(len(points), dtype=bool)) if len(points) <= 256 else []
        self._favoured = np.unique([each for each in sets if each.any()], axis=0)
        # A way with many groups gets more of the trials. The symbols' way comes last.
        groups = [*(len(way.groups) for way in self._ways), len(self._favoured)]
        shares = np.minimum(np.sqrt(groups), 6)
        self._shares = np.append((1 - _ORDINARY) * shares / shares.sum(), _ORDINARY)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Population, Reals]:
        """Instances, and the weights with which a mean over them is unbiased."""
        instances, scenario = self._instances, self._instances.scenario
        normals = rng.standard_normal((count, instances.dimensions + scenario.shape[0]))
        points = rng.integers(len(self._indices), size=(count, scenario.n))
        chosen = rng.choice(len(self._shares), count, p=self._shares)
        for number, way in enumerate(self._ways):
            normals[chosen == number] = way.alter(rng, normals[chosen == number])
        trials = np.flatnonzero(chosen == len(self._ways))
        sets = rng.integers(len(self._favoured), size=len(trials))
        for number, favoured in enumerate(self._favoured):
            shape = (len(own := trials[sets == number]), scenario.n)
            is_taken = rng.random(shape) < rng.choice(_STRENGTHS, (len(own), 1))
            points[own] = np.where(
                is_taken, rng.choice(np.flatnonzero(favoured), shape), points[own]
            )
        densities = [way.density(normals) for way in self._ways]
        densities += [self._symbol_density(points), np.ones(count)]
        z, noise = np.split(normals, [instances.dimensions], axis=1)
        population = instances.channels(z) | {
            "w": noise,
            "sent": self._indices[points].mT.reshape(count, -1),
            "seeds": rng.bit_generator.random_raw(count),
        }
        population.pop("basis", None)  # so that a spike is on one antenna
        return population, 1 / (self._shares @ np.array(densities))

    def _symbol_density(self, points: NDArray[np.int64]) -> Reals:
        hits = self._favoured[:, points].sum(axis=2)[:, None]  # (sets, 1, instances)
        strength, share = _STRENGTHS[:, None], self._favoured.mean(axis=1)[:, None, None]
        logs = hits * np.log1p(strength / share - strength)
        logs += (points.shape[1] - hits) * np.log1p(-strength)
        return np.asarray(np.exp(np.minimum(logs, 600)).mean(axis=(0, 1)))


def _groupings(places: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
    """All together, one by one, and the slices along each axis, such as rows and columns."""
    yield places.reshape(1, -1)
    if places.size > 1:
        yield places.reshape(-1, 1)
    for axis, length in enumerate(places.shape):
        if 1 < length < places.size:
            yield np.moveaxis(places, axis, 0).reshape(length, -1)
