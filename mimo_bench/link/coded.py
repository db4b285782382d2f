"""The coded link: a trial is a codeword, and what is scored is the decoder's answer."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from mimo_bench.errors import DetectorError, InputError, printable, warn
from mimo_bench.link.link import (
    CHANNEL,
    NOISE,
    SYMBOLS,
    Block,
    Detected,
    Link,
    Streams,
    Timer,
    block_size,
)
from mimo_bench.plugin.answer import Answer
from mimo_bench.plugin.contract import Code, Problem, read_only
from mimo_bench.scenario.constellation import from_bits
from mimo_bench.values import Array

_MOST_CODEWORDS = 256
_MOST_ENTRIES = 2**27  # of one codeword's channels in real form: 1 GiB


@dataclass(frozen=True, eq=False, kw_only=True)
class Codewords(Block):
    message: NDArray[np.uint8]  # (trials, k) the information bits

    def labels(self, trials: range) -> dict[str, Array]:
        own = slice(trials.start - self.first, trials.stop - self.first)
        return super().labels(trials) | {"message": self.message[own]}


@dataclass(frozen=True, eq=False, kw_only=True)
class Decoded(Detected):
    unit = "codeword"

    wrong_bits: NDArray[np.int64]  # of each codeword's message

    @property
    def trials(self) -> int:
        return len(self.wrong_bits)


@dataclass(frozen=True, eq=False)
class CodedLink(Link):
    metrics = (*Link.metrics, "bler")
    wants_llr = True

    code: Code
    coherence: int

    def __post_init__(self) -> None:
        if (entries := self.uses * math.prod(self.scenario.shape)) > _MOST_ENTRIES:
            raise InputError(
                f"the channels of one codeword have {entries:,} entries, and {_MOST_ENTRIES:,} is "
                "the limit; choose a shorter code or fewer receive antennas"
            )

    @property
    def plugins(self) -> list[object]:
        return [*super().plugins, self.code]

    @property
    def uses(self) -> int:
        return self.code.n // super().bits

    @property
    def bits(self) -> int:
        return self.code.k

    @property
    def sent_bits(self) -> int:
        return self.code.n

    @property
    def ebn0_offset(self) -> float:
        """Eb is the energy of an information bit, which a code spreads over more sent bits."""
        return super().ebn0_offset + 10 * math.log10(self.code.n / self.code.k)

    @property
    def has_theory(self) -> bool:
        return False

    @property
    def layout(self) -> dict[str, Array]:
        return {"uses": np.array(float(self.uses))}

    @cached_property
    def block_trials(self) -> int:
        return block_size(self.scenario, self.uses, _MOST_CODEWORDS)

    def _draw(self, streams: Streams, first: int, seeds: NDArray[np.uint64]) -> Block:
        """Each codeword starts on a channel of its own, so codewords are independent."""
        size, code, constellation = self.block_trials, self.code, self.scenario.constellation
        message = streams(SYMBOLS).integers(2, size=(size, code.k), dtype=np.uint8)
        words = np.asarray(code.encode(read_only(message), constellation.bits))
        if not _are_bits(words, (size, code.n)):
            raise InputError(f"the code {code.name} must encode to 0s and 1s, {code.n} a codeword")
        sent = from_bits(constellation, words.astype(np.uint8).reshape(len(seeds), -1))
        per_word = -(-self.uses // self.coherence)
        within = np.arange(self.uses) // self.coherence
        channel_of_use = np.add.outer(np.arange(size) * per_word, within).ravel()
        H = self.channels(streams(CHANNEL), size * per_word)
        block = self.transmit(
            H if self.coherence == 1 else H[channel_of_use],
            sent,
            streams(NOISE).standard_normal((len(seeds), self.scenario.shape[0])),
            seeds,
            self.impaired.draw(streams, channel_of_use),
        )
        return Codewords(**vars(replace(block, first=first, uses=self.uses)), message=message)

    def warm_up(self) -> None:
        self.code.decode(np.ones((1, self.code.n)), self.scenario.constellation.bits)

    def detected(
        self,
        block: Block,
        trials: range,
        problem: Problem,
        detect: Callable[[Problem], Answer],
        timer: Timer,
    ) -> Decoded:
        assert isinstance(block, Codewords)
        code, constellation, answer = self.code, self.scenario.constellation, detect(problem)
        llr = answer.llr_or_signs(constellation, hard_llr(code.k / code.n))
        with timer("decoder_seconds"):
            decoded = np.asarray(code.decode(llr.reshape(-1, code.n), constellation.bits))
        message = block.message[trials.start - block.first :][: len(trials)]
        if not _are_bits(decoded, message.shape):
            raise DetectorError(
                f"the decoder of {code.name} must return 0s and 1s of shape {message.shape}"
            )
        wrong = np.count_nonzero(message != decoded, axis=1).astype(np.int64)
        answer = replace(answer, iterates=None)  # those of single uses say nothing of a codeword
        return Decoded(problem, answer, block.sent[block.rows(trials)], wrong_bits=wrong)


def codes_for(code: Code, antennas: set[int], bits: int) -> dict[int, Code]:
    """The code as it fits each number of transmit antennas, with `bits` to a symbol."""
    k, n = getattr(code, "k", None), getattr(code, "n", None)
    if not (isinstance(k, Integral) and isinstance(n, Integral) and 1 <= int(k) <= int(n)):
        raise InputError("a code must have whole numbers k and n, with 1 <= k <= n")
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            # The default method checks what a code's own has returned.
            codes = {n: Code.for_link(code.for_link(n * bits), n * bits) for n in antennas}
    except ValueError as error:
        if len(antennas) > 1:  # advice must suit every size of the sweep
            codes_for(code, {math.lcm(*antennas)}, bits)
        raise InputError(f"{code.name}: {printable(str(error))}") from error
    for message in dict.fromkeys(str(each.message) for each in caught):
        warn(message)
    return codes


def _are_bits(array: Array, shape: tuple[int, ...]) -> bool:
    return array.shape == shape and bool(((array == 0) | (array == 1)).all())


@functools.cache
def hard_llr(rate: float) -> float:
    """The size of the LLR that stands for a hard decision, for a code of this rate.

    It is log((1 − p) / p) for the binary symmetric channel whose capacity is the rate. Near that
    error rate p, decoding passes from failure to success, and the size matters most.
    """
    low, high = 1e-6, 0.5
    for _ in range(50):
        p = (low + high) / 2
        capacity = 1 + p * math.log2(p) + (1 - p) * math.log2(1 - p)
        low, high = (p, high) if capacity > rate else (low, p)
    return math.log((1 - p) / p)
