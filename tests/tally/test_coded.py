"""The host's side of a coded run, with a repetition code, whose error rates have closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest

import mimo_bench
from mimo_bench import Code, as_detector
from mimo_bench.link.coded import hard_llr
from mimo_bench.scenario.constellation import label_bits
from tests.support import link_of


@dataclass(frozen=True)
class Repetition(Code):
    name = "repetition"
    k: int = 8
    n: int = 24

    def encode(self, bits, bits_per_symbol):
        return np.tile(bits, self.n // self.k)

    def decode(self, llr, bits_per_symbol):
        return llr.reshape(len(llr), -1, self.k).sum(axis=1) < 0


@as_detector(batched=True, llr=True)
def exact(H, y, noise_var, constellation, labels):
    """True LLRs for a diagonal channel."""
    gains = np.einsum("bii->bi", H)[..., None]
    scale = noise_var * (1 if np.iscomplexobj(y) else 2)
    logs = -(np.abs(y[..., None] - gains * constellation) ** 2) / scale
    zero, one = (np.where(bit == labels.T, logs[:, :, None], -np.inf) for bit in (0, 1))
    return np.logaddexp.reduce(zero, axis=3) - np.logaddexp.reduce(one, axis=3)


@as_detector(batched=True)
def hard(H, y):
    return y


AWGN = {"n": 2, "channel": "awgn", "modulation": "qpsk", "code": Repetition()}


@pytest.mark.parametrize("modulation", ["bpsk", "8psk", "64qam"])
@pytest.mark.parametrize(("coherence", "channels"), [(1, 24), (5, 5), (99, 1)])
def test_code_bits_fill_the_uses_in_order_and_uses_share_channels(modulation, coherence, channels):
    bits = {"bpsk": 1, "8psk": 3, "64qam": 6}[modulation]
    code = Repetition(16 * bits, 48 * bits)
    link = link_of(n=2, m=3, modulation=modulation, code=code, coherence=coherence, csi_error=0.1)
    block = link.draw(0)
    sent = label_bits(link.scenario.constellation, block.sent).reshape(len(block.trials), -1)
    assert np.array_equal(sent, np.tile(block.message, 3))
    known = link.problem(block, slice(None), 10.0).H
    assert len(set(known[:24, 0, 0])) == channels
    assert len(set(known[:, 0, 0])) == channels * len(block.trials)


def test_infinite_llrs_are_clipped_and_nan_is_refused():
    @as_detector(batched=True, llr=True)
    def certain(H, y, spoil=1.0):
        return np.where(y > 0, np.inf, -np.inf) * (spoil or np.nan)

    flags = {"n": 2, "channel": "awgn", "code": Repetition(), "snr": 0, "trials": 500}
    sure, plain, spoiled = mimo_bench.compare([certain, hard, certain(spoil=0)], **flags)
    assert sure["block_errors"] == plain["block_errors"] > 0
    assert "NaN among its LLRs" in spoiled["reason"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--code ldcp", "did you mean 'ldpc'"),
        (
            "--code ldpc:k=1024,n=2048 --n 3 --modulation 16qam",
            "nearest code is k=1024,n=2052",
        ),
        ("--coherence 4", "give --code too"),
        ("--code ldpc --ml-bound", "for uncoded runs"),
    ],
)
def test_bad_input(refused, flags, cause):
    assert cause in refused("compare -d mmse", flags)


def test_the_llr_of_a_hard_decision():
    assert hard_llr(0.5) == pytest.approx(np.log(0.889972 / 0.110028), rel=1e-4)


def test_a_codeword_whose_channels_are_too_large_is_refused(refused):
    flags = "compare -d mrc --n 4 --m 20000 --modulation qpsk --code ldpc:k=8448,n=16896"
    assert "choose a shorter code" in refused(flags)
