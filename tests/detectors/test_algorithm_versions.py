"""Stores resume a series by its detector's algorithm version, so that version must be truthful."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest

from mimo_bench import Detection
from mimo_bench_detectors import mimo_detectors
from mimo_bench_detectors.kbest import KBest
from mimo_bench_detectors.zf import ZeroForcing
from tests.detectors.algorithm_versions import PINS, add_missing, agrees, digests, identity

COMMAND = "python -m tests.detectors.algorithm_versions"
bundled = pytest.mark.parametrize("cls", mimo_detectors(), ids=lambda cls: cls.name)


@bundled
def test_declares_its_own_version(cls):
    assert type(vars(cls).get("algorithm_version")) is int


@bundled
def test_decides_as_its_version_was_pinned(cls):
    pinned, found = json.loads(PINS.read_text("utf-8")).get(identity(cls), {}), digests(cls)
    changed = [case for case in pinned if not agrees(found.get(case), pinned[case])]
    assert not changed, f"{cls.name} decides otherwise: raise its algorithm_version, run {COMMAND}"
    assert found, f"{cls.name} declines every scenario: add one that it accepts"
    assert found.keys() == pinned.keys(), f"{identity(cls)} lacks pins: run {COMMAND}"


def test_rounding_does_not_order_the_two_parts_of_a_symbol():
    plain, jittered = digests(KBest), digests(KBest, jitter=1e-13)
    assert [case for case in plain if not agrees(jittered[case], plain[case])] == []


@dataclass(frozen=True)
class Shrunk(ZeroForcing):
    def detect(self, problem):
        return Detection(0.99 * super().detect(problem).soft)


@dataclass(frozen=True)
class Flagging(ZeroForcing):
    def detect(self, problem):
        return Detection(super().detect(problem).soft, flags={"odd": problem.y[:, 0] > 0})


@pytest.mark.parametrize(
    "edit",
    [np.negative, np.fliplr, lambda llr: 1.0001 * llr, lambda llr: None],
    ids=["sign", "order", "scale", "absent"],
)
def test_an_edit_to_the_llrs_alone_is_seen(edit):
    @dataclass(frozen=True)
    class Edited(ZeroForcing):
        def detect(self, problem):
            detection = super().detect(problem)
            return replace(detection, llr=edit(detection.llr)) if problem.wants_llr else detection

    pinned, found = digests(ZeroForcing), digests(Edited)
    changed = [case for case in pinned if not agrees(found.get(case), pinned[case])]
    assert changed == [case for case in pinned if case.endswith("; llr")] != []


@pytest.mark.parametrize("edited", [Shrunk, Flagging])
def test_a_small_edit_is_seen_and_only_a_new_version_is_pinned(edited, tmp_path, monkeypatch):
    path = tmp_path / "pins.json"
    assert add_missing([ZeroForcing], path)
    before = json.loads(path.read_text())
    assert digests(edited) != before[identity(edited)]
    assert add_missing([edited], path) == []
    monkeypatch.setattr(edited, "algorithm_version", 99)
    assert add_missing([edited], path)
    assert json.loads(path.read_text()) == before | {"zf, version 99": digests(edited)}
