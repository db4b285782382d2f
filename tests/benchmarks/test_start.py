"""How long a short run takes, and what compiling adds to the first one. Both use every core."""

import os
import subprocess
import sys
from itertools import count

import pytest

# An installed package has its bytecode on disk.
ENVIRONMENT = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
COMPARE = ("-m", "mimo_bench", "compare")
SHORT, FIRST = (pytest.mark.benchmark(group=name) for name in ("a short run", "the default run"))


def python(*words, **variables):
    done = subprocess.run(
        [sys.executable, *words], env=ENVIRONMENT | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


@SHORT
def test_imports(benchmark):
    words = "-c", "import numba, scipy.linalg, scipy.special"
    benchmark.pedantic(python, words, rounds=9, warmup_rounds=1)


@SHORT
def test_ten_trials(benchmark):
    benchmark.extra_info["beside"] = {"test_imports": 1 / 3}
    messages = benchmark.pedantic(python, (*COMPARE, "--trials", "10"), rounds=9, warmup_rounds=1)
    assert "compiling" not in messages


@FIRST
def test_warm_default_run(benchmark):
    python(*COMPARE, "--trials", "10")
    assert "compiling" not in benchmark.pedantic(python, COMPARE, rounds=2)


@FIRST
def test_first_default_run(benchmark, tmp_path):
    benchmark.extra_info["beside"] = {"test_warm_default_run": 1 / 1.5}
    empty = (str(tmp_path / str(number)) for number in count())
    messages = benchmark.pedantic(lambda: python(*COMPARE, NUMBA_CACHE_DIR=next(empty)), rounds=2)
    assert "compiling" in messages
