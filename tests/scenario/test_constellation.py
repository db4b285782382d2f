import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from mimo_bench import Constellation, Scenario
from mimo_bench.scenario.bound import matched_filter_bound
from mimo_bench.scenario.constellation import (
    BUNDLED,
    find_constellation,
    is_gray_grid,
    nearest,
    symbol_values,
    wrong_bits,
)
from mimo_bench.scenario.scenario import antenna_symbols, ebn0_offset
from tests.support import link_of

MODULATIONS = {name: find_constellation(name) for name in BUNDLED}
QAM = MODULATIONS["256qam"]


@pytest.mark.parametrize("modulation", MODULATIONS.values(), ids=MODULATIONS)
def test_unit_energy_and_size(modulation):
    points = modulation.points
    assert len(set(points)) == 2**modulation.bits
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)


def test_wrong_bits_counts_the_reflected_code():
    labels = [""]
    for _ in range(4):
        labels = ["0" + each for each in labels] + ["1" + each for each in reversed(labels)]
    expected = [[sum(x != y for x, y in zip(a, b, strict=True)) for b in labels] for a in labels]
    index = np.arange(16, dtype=np.uint8)
    assert wrong_bits(QAM, index[:, None], index).tolist() == expected


@given(st.sampled_from(list(MODULATIONS.values())), st.floats(-3, 3), st.floats(-3, 3))
def test_slicing_finds_the_nearest_point(modulation, real, imaginary):
    soft = np.array([real, imaginary][: 1 + modulation.is_complex])
    sliced = symbol_values(modulation, nearest(modulation, soft))
    distances = np.abs(modulation.points - antenna_symbols(soft, modulation.is_complex))
    assert np.linalg.norm(sliced - soft) <= distances.min() + 1e-14


def test_qam_has_the_labels_of_ts_38_211():
    qam = MODULATIONS["64qam"]
    s = [1 - 2 * (qam.labels.astype(int) >> (5 - i) & 1) for i in range(6)]
    real, imaginary = (s[i] * (4 - s[i + 2] * (2 - s[i + 4])) for i in (0, 1))
    assert np.allclose(qam.points, (real + 1j * imaginary) / np.sqrt(42))


@pytest.mark.parametrize("modulation", MODULATIONS.values(), ids=MODULATIONS)
def test_nearest_neighbours_differ_in_one_bit(modulation):
    points, labels = modulation.points[:256], modulation.labels[:256]
    distances = np.abs(points[:, None] - points) + 9 * np.eye(len(points))
    differing = np.bitwise_count(labels[:, None] ^ labels)
    assert set(differing[distances < distances.min() * 1.001]) == {1}


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("QAM_4", "qpsk"),
        ("QAM16", "16qam"),
        ("8-PSK", "8psk"),
        ("psk 2", "bpsk"),
        ("PAM-4", "4pam"),
    ],
)
def test_usual_spellings(typed, name):
    assert find_constellation(typed).name == name


def test_a_grid_has_levels_whatever_its_scale_order_and_labels():
    qam, order = MODULATIONS["16qam"], np.random.default_rng(0).permutation(16)
    gray = Constellation("a", 7 * qam.points[order], qam.labels[order] ^ 5)
    natural = Constellation("b", qam.points)
    assert (is_gray_grid(gray), is_gray_grid(natural)) == (True, False)
    assert np.array_equal(gray.levels, qam.levels)
    assert np.array_equal(natural.levels, qam.levels)
    assert not len(Constellation("c", [0, 1]).levels)


@pytest.mark.parametrize(
    ("points", "labels", "cause"),
    [
        ([1, 2, 3], None, "power of 2"),
        ([1, 1], None, "the same"),
        ([1, np.nan], None, "finite"),
        ([1, -1], [0, 0], "each pattern"),
        ([1, -1], ["0", "x"], "each pattern"),
        ([1, -1, 2, 3], [[0, 0], [0, 1], [0, 2], [1, 1]], "each pattern"),
    ],
)
def test_a_bad_constellation_is_refused(points, labels, cause):
    with pytest.raises(ValueError, match=cause):
        Constellation("mine", points, labels)


@pytest.mark.parametrize("fading", [False, True])
@pytest.mark.parametrize("name", ["4pam", "16qam"])
def test_the_general_bound_equals_the_closed_form_on_a_grid(name, fading):
    known = MODULATIONS[name]
    # A rotation, or a slight stretch, hides the grid and changes no error rate.
    points = known.points * np.exp(0.3j) if known.is_complex else known.points + 1e-5 * np.eye(4)[3]
    hidden = Constellation("hidden", points, known.labels)
    assert not is_gray_grid(hidden)
    general, closed = (
        Scenario(n=2, m=3, snr_db=9, modulation=each.name, constellation=each)
        for each in (hidden, known)
    )
    assert matched_filter_bound(general, fading) == pytest.approx(
        matched_filter_bound(closed, fading), rel=1e-4
    )


def test_the_large_n_bound_is_the_single_user_rate():
    scenario = Scenario(n=100, m=80, snr_db=9)
    expected = norm.sf(np.sqrt(0.8 * 10**0.9))
    assert matched_filter_bound(scenario, fading=False) == pytest.approx(expected)


@pytest.mark.parametrize("is_complex", [False, True])
def test_bpsk_without_fading_is_the_textbook_function_of_ebn0(is_complex):
    scenario = Scenario(n=4, m=6, snr_db=3, complex_channel=is_complex)
    ebn0 = 10 ** ((3 + ebn0_offset(scenario)) / 10)
    assert matched_filter_bound(scenario, False) == pytest.approx(norm.sf(np.sqrt(2 * ebn0)))


@pytest.mark.parametrize("name", ["bpsk", "4pam", "qpsk", "64qam"])
def test_the_bound_is_what_a_receiver_told_every_other_symbol_gets(name):
    link = link_of(n=3, m=2, modulation=name)
    wrong = []
    for problem, sent in link.batches(8.0, 40_000):
        u = problem.levels[sent]
        noise = problem.y - np.einsum("bmn,bn->bm", problem.H, u)
        column = problem.H[:, :, 0]
        soft = u[:, 0] + np.sum(column * noise, axis=1) / np.sum(column**2, axis=1)
        wrong += wrong_bits(QAM, sent[:, 0], nearest(MODULATIONS[name], soft)).tolist()
    rates = np.array(wrong) / np.log2(len(problem.levels))
    bound = matched_filter_bound(link.at(8.0), fading=True)
    assert abs(rates.mean() - bound) < 4 * rates.std() / np.sqrt(len(rates))
