"""Real packages, installed apart from the project and found through their entry points alone."""

import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT, finish, install, path_with


def test_the_example_package(refused, tmp_path):
    install(ROOT / "plugins/mimo-bench-las", tmp_path)
    assert "unknown detector" in refused("compare -d las")
    there = {"env": os.environ | path_with(tmp_path), "cwd": tmp_path.parent}
    assert finish("check", "las", **there).returncode == 0
    flags = ["--n", 16, "--m", 16, "--snr", 10, "--baseline", "mmse", "--format", "json"]
    las, _ = json.loads(finish("compare", "-d", "las,mmse", *flags, **there).stdout)["results"]
    assert las["origin"] == "mimo-bench-las 0.1.0"
    assert las["paired"]["verdict"] == "better"


@pytest.mark.parametrize("flag", ["", "--learned"])
def test_a_scaffolded_plugin_installs_and_passes_its_tests_and_benchmark(
    cli, tmp_path, monkeypatch, flag
):
    monkeypatch.chdir(tmp_path)
    assert "pip install -e ./my-idea" in cli("new-plugin My-Idea", flag).out
    install(tmp_path / "my-idea", tmp_path / "site")
    command = [sys.executable, "-m", "pytest", "tests", "benchmarks", "--benchmark-json=times.json"]
    done = subprocess.run(
        [*command, "-k", "not test_speed or (4x4 and (my-idea or zf))"],
        cwd=tmp_path / "my-idea",
        env={k: v for k, v in os.environ.items() if "XDIST" not in k}
        | path_with(tmp_path / "site"),
        capture_output=True,
        text=True,
    )
    assert ("def fit" in (tmp_path / "site/mimo_bench_my_idea/__init__.py").read_text()) == bool(
        flag
    )
    assert "4 passed" in done.stdout, done.stdout
    zf, mine = json.loads((tmp_path / "my-idea/times.json").read_text())["benchmarks"]
    assert zf["group"] == mine["group"]
    assert mine["extra_info"]["origin"] == "mimo-bench-my-idea 0.1.0"
    assert 0 < mine["extra_info"]["p_err"] < zf["extra_info"]["p_err"]
