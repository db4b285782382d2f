import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mimo_bench import Detection, Detector, Problem, Scenario
from mimo_bench.link.link import block_size
from mimo_bench.link.receiver import Receiver
from mimo_bench.plugin.contract import has_real_form
from mimo_bench.scenario.scenario import antenna_form, antenna_symbols
from mimo_bench_detectors.mmse import Mmse
from tests.support import link_of

LINK = link_of(n=20, m=30, modulation="qpsk")


@settings(max_examples=30)
@given(st.integers(0, 300), st.integers(1, 130))
def test_a_trial_does_not_depend_on_how_many_are_drawn(trial, more):
    block = LINK.draw(trial)
    alone = LINK.problem(block, block.rows(range(trial, trial + 1)), 10.0)
    every = [problem for problem, _ in LINK.batches(10.0, trial + more)]
    for name in ("H", "y", "seeds"):
        stacked = np.concatenate([getattr(problem, name) for problem in every])
        assert np.array_equal(stacked[trial], getattr(alone, name)[0])


@given(st.integers(0, 10**6))
def test_a_batch_never_leaves_its_block(trial):
    end, size = LINK.batch_end(trial), block_size(LINK.scenario)
    assert trial < end
    assert trial // size == (end - 1) // size
    assert LINK.batch_end(end - 1) == end


def test_blocks_and_seeds_differ():
    blocks = [LINK.draw(0), LINK.draw(10**6), dataclasses.replace(LINK, seed=1).draw(0)]
    for name in ("H", "noise", "seeds"):
        values = np.concatenate([getattr(block, name).reshape(64, -1)[:, 0] for block in blocks])
        assert len(set(values)) == len(values)


def test_snr_points_share_channel_symbols_and_unit_noise():
    (low, sent), (high, again) = (next(LINK.batches(snr, 8)) for snr in (0.0, 20.0))
    signal = np.einsum("bmn,bn->bm", low.H, low.levels[sent])
    assert np.array_equal(low.H, high.H)
    assert np.array_equal(sent, again)
    assert np.allclose(low.y - signal, 10 * (high.y - signal))


@pytest.mark.parametrize("csi_error", [0, 0.2])
@pytest.mark.parametrize(
    ("modulation", "channel"), [("bpsk", "gaussian"), ("bpsk", "rayleigh"), ("16qam", "gaussian")]
)
def test_powers_follow_the_snr_definition(modulation, channel, csi_error):
    link = link_of(n=4, m=6, modulation=modulation, channel=channel, csi_error=csi_error)
    problem, sent = next(link.batches(10.0, 2048))
    H, y = antenna_form(problem.H, problem.y, problem.scenario)
    u = antenna_symbols(problem.levels[sent], modulation == "16qam")
    noise = y - np.einsum("bmn,bn->bm", H, u)
    is_complex = (modulation, channel) != ("bpsk", "gaussian")
    assert np.iscomplexobj(H) == is_complex
    assert np.mean(np.abs(H) ** 2) == pytest.approx((1 + csi_error) / 4, rel=0.03)
    assert np.mean(np.abs(u) ** 2) == pytest.approx(1, rel=0.03)
    assert abs(np.mean(u)) < 0.05
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(0.1 + csi_error, rel=0.06)
    assert problem.noise_var == pytest.approx((0.1 + csi_error) / (1 + is_complex))
    assert problem.scenario.iid == (csi_error == 0)


def test_a_detector_cannot_reach_shared_arrays_or_the_seed():
    block = LINK.draw(0)
    problem = LINK.problem(block, slice(0, 4), 10.0)
    for array in (problem.complex_H, problem.y, problem.levels, problem.seeds):
        assert not array.flags.writeable
        assert array.base is None
    assert not problem.H.flags.writeable
    assert not np.shares_memory(problem.H, block.real_H)
    names = {field.name for cls in (Problem, Scenario) for field in dataclasses.fields(cls)}
    assert not names & {"seed", "sent"}


@pytest.mark.parametrize("gain", [1e-6, 100])
def test_the_csi_error_is_relative_to_an_unscaled_files_power(gain):
    H = np.random.default_rng(0).standard_normal((50, 6, 4)) * np.sqrt(gain / 4)
    exact, estimated = (
        next(link_of(channel=H, channel_norm="none", csi_error=ratio).batches(10.0, 1000))[0]
        for ratio in (0, 0.1)
    )
    power = np.mean(exact.H**2)
    assert np.mean((estimated.H - exact.H) ** 2) == pytest.approx(0.1 * power, rel=0.03)
    assert estimated.noise_var - exact.noise_var == pytest.approx(0.1 * 4 * power)


@pytest.mark.parametrize("modulation", ["bpsk", "16qam"])
def test_the_real_form_is_built_only_when_it_is_read(modulation):
    link = link_of(n=3, m=4, modulation=modulation, channel="rayleigh")
    problem, _ = next(link.batches(10.0, 9))
    H = problem.complex_H
    assert (problem.is_held_complex, has_real_form(problem)) == (True, False)
    assert np.array_equal(problem.y, np.hstack([problem.complex_y.real, problem.complex_y.imag]))
    whole = np.block([[H.real, -H.imag], [H.imag, H.real]])
    assert np.array_equal(problem.H, whole[:, :, : link.scenario.shape[1]])
    doubled = dataclasses.replace(pickle.loads(pickle.dumps(problem)), H=2 * problem.H)
    assert not doubled.is_held_complex
    assert np.array_equal(doubled.complex_H, 2 * H)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 5), (6, 4)])
def test_mmse_reads_the_complex_form_alone_and_gives_the_same_digits(n, m):
    link = link_of(n=n, m=m, modulation="16qam")
    problem = link.problem(link.draw(0), slice(0, 19), 10.0, {"soft"})
    held = Mmse().detect(problem)
    assert not has_real_form(problem)
    real = Mmse().detect(dataclasses.replace(problem))
    assert np.array_equal(held.soft, real.soft)
    assert np.array_equal(held.llr, real.llr)


def test_a_detector_that_reads_the_real_form_is_not_timed_on_building_it():
    built = []

    class Reader(Detector):
        def detect(self, problem):
            built.append(has_real_form(problem))
            return Detection(np.einsum("bmn,bm->bn", problem.H, problem.y))

    receiver, block = Receiver(LINK, Reader()), LINK.draw(0)
    receiver.warm_up(block, 0, 10.0, frozenset())
    receiver.detect(block, range(8), 10.0)
    assert built == [False, True]
