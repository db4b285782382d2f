"""`bg`, `rate`, and how a code fits a link."""

import itertools
import re
from dataclasses import dataclass, replace

import numpy as np
import pytest

from mimo_bench import Code, InputError
from mimo_bench.parameters import Parameters
from mimo_bench.plan.scenarios import Scenarios
from mimo_bench.plugin.registry import Registry
from mimo_bench_codes import Ldpc
from mimo_bench_codes.lengths import implied_graph
from tests.codes.links import random_bits

REGISTRY = Registry()


def records(code, n=4, modulation="64qam", **flags):
    given = Parameters(code=code, n=n, m=4, modulation=modulation, **flags)
    return [each for of_link in Scenarios(given, REGISTRY).records for each in of_link]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("spec", "label"),
    [
        ("k=1024,n=2064", "k=1024,n=2064"),
        ("k=1024,rate=1/2", "k=1024,n=2040"),
        ("k=1030,rate=0.95", "k=1030,n=1104"),
        ("k=1024,rate=0.5,bg=1", "k=1024,n=2040,bg=1"),
        # Both sides of each limit of clause 7.2.2. The payload is k - 16.
        ("k=308,rate=0.8", "k=308,n=384,bg=2"),
        ("k=309,rate=0.8", "k=309,n=384"),
        ("k=1024,rate=0.67", "k=1024,n=1536"),
        ("k=1024,rate=0.671", "k=1024,n=1536,bg=1"),
        ("k=1032,rate=0.67", "k=1032,n=1536,bg=2"),
        ("k=3840,rate=0.303", "k=3840,n=12672,bg=2"),
        ("k=3841,rate=0.303", "k=3841,n=12672"),
        ("k=4000,rate=0.2501", "k=4000,n=15984"),
        ("k=4000,rate=0.2,bg=1", "k=4000,n=19992,bg=1"),
    ],
)
def test_the_label_names_the_code_that_is_sent(spec, label):
    (record,) = records(f"ldpc:{spec}")
    assert record.parameters["code"] == f"ldpc:{label}"
    assert records(f"ldpc:{label}") == [record]


def test_each_size_of_a_sweep_has_its_own_length_and_ebn0():
    found = records("ldpc:k=1030,rate=0.5", [1, 3, 4], ebn0=5)
    assert [(each.sent_bits, each.uses) for each in found] == [(2058, 343), (2052, 114), (2064, 86)]
    for each in found:
        assert each.snr_db == pytest.approx(5 + 10 * np.log10(1030 / each.uses / 4))


def test_k_and_n_keep_their_graph_but_warn_where_the_standard_may_differ():
    with pytest.warns(UserWarning, match="uses base graph 1.* add bg=1 or bg=2") as caught:
        records("ldpc:k=3840,n=12672", [2, 4])
    assert len(caught) == 1
    bits = random_bits(np.random.default_rng(0), 1, 3840)
    plain, one, two = (Ldpc(3840, 12672, bg=bg).encode(bits, 2) for bg in (None, 1, 2))
    assert np.array_equal(plain, one)
    assert not np.array_equal(plain, two)


def test_the_standards_graph_loses_fewer_blocks():
    rng, variance = np.random.default_rng(0), 10**0.17
    bits = random_bits(rng, 300, 3840)
    noise = variance**0.5 * rng.standard_normal((300, 12672))
    plain, standard = (
        (code.decode(2 * (1 - 2.0 * code.encode(bits, 1) + noise) / variance, 1) != bits).any(1)
        for code in (Ldpc(3840, 12672), Ldpc(3840, rate=0.303).for_link(24))
    )
    assert plain.sum() - standard.sum() > 3 * np.sum(plain != standard) ** 0.5  # a sign test


def test_no_allocation_gets_another_graph_than_the_standards_without_a_warning():
    """A payload is the bits at the target rate, rounded down by 2 % or up by as much as 5 %."""
    rates = np.array([120, 251, 308, 490, 616, 658, 666, 679, 682.5, 711, 719, 772, 948]) / 1024
    for payload, rate, rounding in itertools.product(range(24, 3825, 8), rates, (0.98, 1, 1.05)):
        standard = 2 if payload <= 292 or rate <= 0.67 else 1
        assert implied_graph(payload + 16, round(payload / rounding / rate)) in (standard, None)


@pytest.mark.parametrize("decoder", ["layered", "flooding"])
@pytest.mark.parametrize(("k", "rate", "bg"), [(12, 0.3, 1), (100, 0.9, 1), (3840, 0.95, 2)])
def test_a_graph_that_only_bg_reaches_decodes(k, rate, bg, decoder):
    code = Ldpc(k, rate=rate, bg=bg, decoder=decoder)
    bits = random_bits(np.random.default_rng(0), 2, k)
    assert np.array_equal(code.decode(9 - 18.0 * code.encode(bits, 1), 1), bits)


def test_a_rate_that_the_link_cannot_come_near_is_named():
    with pytest.warns(UserWarning, match=r"nearest to 0.9 is 0.625 \(n=48\)"):
        records("ldpc:k=30,rate=0.9")


def test_n_and_rate_exclude_each_other():
    with pytest.raises(InputError, match="leave n out, or give bg=1"):
        records("ldpc:k=1024,n=2048,rate=0.75")
    assert replace(Ldpc(1024, rate=0.75), iterations=5).n == 1365


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("n", "modulation"), [(4, "64qam"), ([3, 4], "qpsk"), (7, "256qam")])
@pytest.mark.parametrize(
    "spec",
    [
        *(f"k={k},n={n}" for k, n in [(1030, 1080), (1030, 1085), (132, 140), (5, 0), (9000, 99)]),
        *("k=3841,n=15363", "k=4000,n=16000", "k=100,n=200000", "k=200,n=211,bg=1"),
        *("k=4000,n=8000,bg=2", "k=4000,rate=0.2", "k=9000,rate=0", "k=1030,rate=75"),
    ],
)
def test_advice_leads_to_a_command_that_runs(spec, n, modulation):
    def advice(spec):
        try:
            records(f"ldpc:{spec}", n, modulation)
        except InputError as error:
            return re.findall(r"k=\d+,[\w=.,]*\w", str(error)) or pytest.fail(str(error))
        return []

    first, *others = advice(spec)
    assert advice(first) == []
    for other in others:  # a length that was offered before the link was known may not fill it
        assert not any(map(advice, advice(other)))


@dataclass(frozen=True)
class Plain(Code):
    name = "plain"
    k: int = 20
    n: int = 25
    encode = decode = None


def test_a_code_that_knows_no_link_gets_a_length_for_the_whole_sweep():
    with pytest.raises(InputError, match=r"nearest length that does is n=24$"):
        records(Plain(), [3, 4], "qpsk")
    assert [each.uses for each in records(Plain(n=24), [3, 4], "qpsk")] == [4, 3]
