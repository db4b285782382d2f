"""The example package `oampnet`, and the manual's examples that need PyTorch."""

import itertools
import json
import os
import re
import shlex
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import mimo_bench
from tests.support import ROOT, counts, finish, install, path_with
from tests.test_docs import blocks

pytest.importorskip("torch")

PAGE, EVIDENCE = ROOT / "docs/how-to/learned.md", ROOT / "docs/evidence/detectors.md"
SMALL = "--n 3,4 --m 4 --modulation 16qam --snr 15,20 --format json"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    install(ROOT / "plugins/mimo-bench-oampnet", folder)
    return folder


@pytest.fixture(scope="module")
def oampnet(site):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(site)
        yield import_module("mimo_bench_oampnet").OampNet


@pytest.fixture
def run(site, tmp_path):
    """Runs a command where the package is installed, and returns its output."""

    def invoke(line):
        done = finish(*shlex.split(line), cwd=tmp_path, env=os.environ | path_with(site))
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return invoke


def commands(page, mark):
    text = "".join(text for language, text in blocks(page) if language == "sh")
    lines = text.replace("\\\n", " ").splitlines()
    return re.findall(f"^mimo-bench (.*{mark}.*)", "\n".join(lines), re.M)


def test_the_manuals_command_beats_oamp_and_does_not_train_twice(run):
    (command,) = commands(EVIDENCE, "oampnet")
    rows = json.loads(run(f"{command} --format json"))["results"]
    ours = [row for row in rows if row["label"] == "oampnet"]
    assert [row["paired"]["verdict"] for row in ours] == ["better"] * 3
    assert {row["iterations_mean"] for row in rows if row["status"] == "ok"} == {10}
    printed = re.findall(r"^\| \d+ dB \| (\S+) ", EVIDENCE.read_text("utf-8"), re.M)
    assert [row["p_err"] for row in ours] == pytest.approx(list(map(float, printed)), rel=0.1)

    more = f"{command} --format json --trials 21000 --baseline oamp:divergence_free=false"
    again = [row for row in json.loads(run(more))["results"] if row["label"] == "oampnet"]
    assert [row["paired"]["verdict"] for row in again] == ["better"] * 3
    assert not any(row["training"]["is_stored"] for row in ours)
    stored = [row["training"] | {"is_stored": True} for row in ours]
    assert [row["training"] for row in again] == stored


def test_the_manuals_script_trains_a_network_that_conforms(run, tmp_path):
    (script,) = (text for _, text in blocks(PAGE) if text.startswith("# net.py"))
    (tmp_path / "net.py").write_text(script, "utf-8")
    subprocess.run([sys.executable, "net.py"], cwd=tmp_path, check=True)
    check, compare = commands(PAGE, "net.py")
    run(check)
    ours, zf = json.loads(run(f"{compare} --format json"))["results"][:2]
    assert ours["p_err"] == pytest.approx(zf["p_err"], rel=0.1)  # it can only learn the slicer


def test_it_conforms(run):
    assert re.search(r"LLRs +passed", run("check oampnet:steps=50"))


def test_workers_change_no_count(run):
    one, two = (
        json.loads(run(f"compare -d oampnet:steps=20 {SMALL} --workers {workers}"))["results"]
        for workers in (1, 2)
    )
    assert counts(one) == counts(two)
    assert [row["training"]["digest"] for row in one] == [row["training"]["digest"] for row in two]


def test_other_commands_do_not_import_pytorch(site):
    code = (
        "import sys, mimo_bench\n"
        "(row,) = mimo_bench.compare('oampnet', n=400)\n"
        "print(row['status'], 'torch' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | path_with(site))
    assert output.split() == [b"skipped", b"False"]


def test_untrained_it_is_the_bundled_oamp(oampnet):
    both = [oampnet(steps=0), "oamp:divergence_free=false"]
    ours, theirs = mimo_bench.compare(both, n=4, m=6, modulation="16qam", snr=14, trials=3000)
    assert ours["bit_errors"] == theirs["bit_errors"] > 1000


def by_the_formulas(H, y, sigma2, levels, weights):
    """The last r and τ² of one trial, with every matrix written out."""
    (m, n), x = H.shape, np.zeros(H.shape[1])
    for gamma, theta, phi, xi in weights:
        v2 = max((np.sum((y - H @ x) ** 2) - m * sigma2) / np.sum(H**2), 1e-9)
        W = v2 * H.T @ np.linalg.inv(v2 * H @ H.T + sigma2 * np.eye(m))
        W *= n / np.trace(W @ H)
        r = x + gamma * W @ (y - H @ x)
        C = np.eye(n) - theta * W @ H
        tau2 = (np.trace(C @ C.T) * v2 + theta**2 * sigma2 * np.trace(W @ W.T)) / n
        log_p = -((r[:, None] - levels) ** 2) / (2 * tau2)
        x = phi * (np.exp(log_p - logsumexp(log_p, 1, keepdims=True)) @ levels - xi * r)
    return r, tau2


SHUFFLED = mimo_bench.Constellation(
    "shuffled",
    [complex(*each) for each in itertools.product([-3, -1, 1, 3], repeat=2)],
    np.random.default_rng(0).permutation(16),
)


@settings(max_examples=40)
@given(
    st.integers(1, 5),
    st.integers(1, 5),
    st.sampled_from(["bpsk", "4pam", "qpsk", "64qam", SHUFFLED]),
    st.integers(0, 99),
)
def test_estimates_and_llrs_follow_the_formulas(oampnet, n, m, modulation, seed):
    weights = np.random.default_rng(seed).normal([1, 1, 1, 0], 0.2, (3, 4))
    batch = mimo_bench.sample(1, n=n, m=m, modulation=modulation, snr=10, seed=seed, form="real")
    named = {"modulation": "shuffled", "constellation": SHUFFLED}
    given = named if modulation is SHUFFLED else {"modulation": modulation}
    scenario = mimo_bench.Scenario(n=n, m=m, snr_db=10, **given)
    arrays = batch.H, batch.y, scenario.noise_var, scenario.levels
    problem = mimo_bench.Problem(*arrays, scenario=scenario, wants_llr=True)
    detection = oampnet(layers=3, weights=weights.tolist()).detect(problem)

    r, tau2 = by_the_formulas(batch.H[0], batch.y[0], *arrays[2:], weights)
    np.testing.assert_allclose(detection.soft[0], r, rtol=1e-6, atol=1e-8)
    constellation = scenario.constellation
    z = r[:n] + 1j * r[n:] if constellation.is_complex else r
    log_p = -(np.abs(z[:, None] - constellation.points) ** 2) / (2 * tau2)
    for j in range(constellation.bits):
        one = np.array([f"{k:0{constellation.bits}b}"[j] == "1" for k in constellation.labels])
        llr = logsumexp(log_p[:, ~one], 1) - logsumexp(log_p[:, one], 1)
        np.testing.assert_allclose(detection.llr[0, :, j], llr, rtol=1e-6, atol=1e-6)
