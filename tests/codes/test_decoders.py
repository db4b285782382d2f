"""Both decoders. tests/slow has their error rates against the references and each other."""

import hashlib

import numpy as np
import pytest

from mimo_bench_codes import Ldpc
from mimo_bench_codes.layout import layout_of
from tests.codes.links import (
    awgn,
    block_error_rate,
    every_lifting_size,
    fading_16qam,
    random_bits,
    received,
)

both = pytest.mark.parametrize("decoder", ["layered", "flooding"])


def plain_decode(code, llr, rule, filler):
    """One word by the textbook: a list of checks, and `rule` for what the others tell a bit."""
    layout = layout_of(code.k, code.n, code.bg)
    posterior = layout.combine(llr[None])[0]
    posterior[code.k : layout.first_parity] = filler
    checks = layout.checks()
    messages = [np.zeros(places.shape) for places in checks]
    for _ in range(code.iterations):
        seen = posterior if code.decoder == "layered" else posterior.copy()
        for places, old in zip(checks, messages, strict=True):
            incoming = seen[places] - old
            new = np.array([rule(np.delete(incoming, i, axis=0)) for i in range(len(places))])
            posterior[places] += new - old
            old[:] = new
        if not any(((posterior[places] < 0).sum(axis=0) % 2).any() for places in checks):
            break
    return posterior[: code.k] < 0


def tanh_rule(others):
    return 2 * np.arctanh(np.tanh(others / 2).prod(axis=0) * (1 - 2.0**-30))


def offset_min_sum(others):
    size = (np.abs(others).min(axis=0) - 9 / 16).clip(1 / 16, 1014 / 16)
    return np.sign(others).prod(axis=0) * size


@pytest.mark.parametrize("graph", [1, 2])
def test_layered_is_offset_min_sum_at_every_lifting_size(graph):
    """The LLRs need no rounding or scaling, and are too noisy to decode, so any slip shows."""
    rng = np.random.default_rng(graph)
    for _, k in every_lifting_size(graph):
        code = Ldpc(k, k * 7 // 5 if graph == 1 else 2 * k, iterations=3)
        llr = rng.integers(-320, 321, (1, code.n)) / 16
        expected = plain_decode(code, llr[0], offset_min_sum, 2047 / 16)
        np.testing.assert_array_equal(code.decode(llr, 1)[0], expected)


@pytest.mark.parametrize(("k", "n", "ebn0"), [(100, 250, 0), (400, 500, 2), (40, 500, 0)])
def test_flooding_is_the_tanh_rule(k, n, ebn0):
    code = Ldpc(k, n, "flooding", iterations=8)
    bits, llr, _ = received(code, awgn, ebn0, 6, np.random.default_rng(k))
    expected = np.array([plain_decode(code, word, tanh_rule, np.inf) for word in llr])
    np.testing.assert_array_equal(code.decode(llr, 1), expected)
    assert (expected != bits).any()


@both
@pytest.mark.parametrize(
    ("k", "n", "link", "low", "high"),
    [
        (1024, 2048, awgn, 0, 2.5),
        (1024, 2048, fading_16qam, 3, 8),
        (900, 1000, awgn, 2, 5.5),
        (200, 6000, awgn, -2, 3),  # each bit is sent about four times
    ],
)
def test_the_waterfall_lies_where_it_should(decoder, k, n, link, low, high):
    code = Ldpc(k, n, decoder)
    assert block_error_rate(code, link, low, 10, seed=1) >= 0.8
    assert block_error_rate(code, link, high, 30, seed=1) == 0


@both
def test_a_result_does_not_depend_on_the_batch(decoder):
    code = Ldpc(100, 200, decoder)
    bits, llr, _ = received(code, awgn, 0.5, 24, np.random.default_rng(2))
    llr *= np.resize([1, 0.1, 1, 30], (24, 1))
    llr.flags.writeable = False
    together = code.decode(llr, 1)
    assert 0 < (together != bits).any(axis=1).sum() < 24
    np.testing.assert_array_equal(together, [code.decode(word[None], 1)[0] for word in llr])
    np.testing.assert_array_equal(together[::-1], code.decode(llr[::-1], 1))
    assert code.decode(llr[:0], 1).shape == (0, 100)


@pytest.mark.parametrize("size", [0.1, 1, 2, 5, 1e3])
@pytest.mark.parametrize(
    ("k", "n", "flipped"), [(1024, 2048, 0.055), (400, 2000, 0.14), (1400, 1600, 0.002)]
)
def test_layered_corrects_hard_decisions_of_any_size(k, n, flipped, size):
    rng = np.random.default_rng(3)
    code, bits = Ldpc(k, n), random_bits(rng, 50, k)
    hard = code.encode(bits, 1) ^ (rng.random((50, n)) < flipped)
    np.testing.assert_array_equal(code.decode(size * (1 - 2.0 * hard), 1), bits)


@both
@pytest.mark.parametrize(("k", "n"), [(85, 90), (100, 108), (132, 143), (292, 308)])
def test_short_codes_of_high_rate_recover_their_punctured_bits(decoder, k, n):
    code, bits = Ldpc(k, n, decoder), random_bits(np.random.default_rng(k), 10, k)
    np.testing.assert_array_equal(code.decode(5 - 10.0 * code.encode(bits, 1), 1), bits)


@both
def test_large_llrs_do_not_overflow(decoder):
    """All rows are in use, and random parity bits at the end keep the decoder from stopping."""
    rng = np.random.default_rng(4)
    code, bits = Ldpc(4000, 12448, decoder), random_bits(rng, 2, 4000)
    llr = 1e3 - 2e3 * code.encode(bits, 1)
    llr[:, -400:] *= rng.choice([-1, 1], 400)
    with np.errstate(all="raise"):
        np.testing.assert_array_equal(code.decode(llr, 1), bits)


@both
def test_llrs_of_zero_give_the_zero_word(decoder):
    assert not Ldpc(100, 200, decoder).decode(np.zeros((1, 200)), 1).any()


@pytest.mark.parametrize(
    ("decoder", "digest"), [("layered", "46c210817defef6f"), ("flooding", "1263db977240789e")]
)
def test_decisions_never_change(decoder, digest):
    """Stored tallies rely on them. The inputs come from a hash, which no library can change."""
    found, failures = hashlib.sha256(), []
    for k, n, mean in [(1024, 2048, 165), (40, 1000, 42), (500, 600, 295), (3900, 12000, 124)]:
        code = Ldpc(k, n, decoder)
        noise = np.frombuffer(hashlib.shake_128(b"%d" % k).digest(8 * n * 4), np.uint8)
        noise = noise.reshape(8, n, 4)
        bits = noise[:, :k, 0] & 1
        sent = code.encode(bits, 4)
        llr = (mean * (1 - 2.0 * sent) + noise.sum(axis=2) - 510) * (2 * mean / 148**2)
        decided = code.decode(llr * np.resize([1, 1, 0.25, 8], (8, 1)), 4)
        found.update(sent.tobytes() + decided.tobytes())
        failures.extend((decided != bits).any(axis=1))
    assert 8 <= sum(failures) <= 24
    assert found.hexdigest()[:16] == digest
