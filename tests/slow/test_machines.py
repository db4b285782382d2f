"""Machines unlike this one: Windows's folders, code pages and processes, and other libraries."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import threadpoolctl

from tests.support import ROOT, counts, finish, install, path_with

pytestmark = pytest.mark.usefixtures("here")

FEWER_TRIALS = {"suite": ["--quick"], "compare": ["--max-trials", "20"]}
NO_FORK = """
import multiprocessing, os, signal
from multiprocessing import context
multiprocessing.set_start_method("spawn")
del context._concrete_contexts["fork"], context._concrete_contexts["forkserver"]
del os.fork, os.forkpty, signal.pthread_sigmask
"""


def test_the_readmes_commands_run_with_a_non_ascii_folder_a_legacy_code_page_and_no_fork(tmp_path):
    home = tmp_path / "Müller"
    for folder in ("Temp", "site"):
        (home / folder).mkdir(parents=True)
    (home / "site/sitecustomize.py").write_text(NO_FORK)
    environment = os.environ | path_with(home / "site") | {"PYTHONIOENCODING": "cp1252"}
    environment |= dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(home / "Temp"))
    # A file that is opened without an encoding would be read in that code page too.
    environment |= {"PYTHONWARNDEFAULTENCODING": "1"}
    check = "import os; assert not hasattr(os, 'fork')"
    subprocess.run([sys.executable, "-c", check], env=environment, check=True)

    shell = re.findall(r"^```sh\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.M | re.S)
    tables = 0
    for line in "".join(shell).replace("\\\n", " ").splitlines():
        program, *words = shlex.split(line, comments=True) or [""]
        if words[:2] == ["install", "-e"]:
            install(home / words[2], home / "site")
        elif program == "mimo-bench":
            words += FEWER_TRIALS.get(words[0], [])
            done = finish(*words, cwd=home, env=environment, encoding="cp1252", timeout=3600)
            assert done.returncode == 0, (line, done.stderr)
            assert not re.search(r"Traceback|\\u[0-9a-f]{4}", done.stdout + done.stderr), line
            assert not re.search(r"mimo_bench\S*: EncodingWarning", done.stderr), done.stderr
            tables += "-" * 40 in done.stdout
    assert tables >= 3
    assert (home / "ber.png").exists()
    assert list((home / "Temp").iterdir()) == []


def rows(text, *more, **variables):
    words = f"compare {text} --format json --workers 1".split()
    done = finish(*words, *more, env=os.environ | variables)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["results"]


def test_disabling_the_jit_changes_no_bundled_result_and_leaves_a_plugins_kernel_plain(plugin):
    tail = "\nimport numba\nIS_PLAIN = not hasattr(numba.njit(lambda: 1), 'py_func')"
    mine = plugin("return Detection(soft, iterations=int(IS_PLAIN))", tail=tail)
    link = "--n 4 --m 4 --modulation qpsk --snr 3 --trials 99"
    uncoded, coded = f"-d mmse,ep,ml,clup,mine {link}", f"-d mmse {link} --code ldpc:k=100,n=200"
    disabled = {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": "cache"}
    *plain, ours = rows(uncoded, "--plugin", mine, **disabled)
    *compiled, other = rows(uncoded, "--plugin", mine)
    assert counts(plain) == counts(compiled)
    assert (ours["iterations_mean"], other["iterations_mean"]) == (1, 0)
    assert counts(rows(coded, **disabled)) == counts(rows(coded))


@pytest.mark.parametrize("name", ["_cache_file", "_nrt"])
def test_a_private_name_that_numba_changes_changes_no_result(tmp_path, name):
    copy = shutil.copytree(Path(numba.__file__).parent, tmp_path / "other/numba")
    renamed = 0
    for file in copy.rglob("*.py"):
        text, count = re.subn(rf"\b{name}\b", "_renamed", file.read_text("utf-8"))
        if count:
            file.write_text(text, "utf-8")
            renamed += count
    assert renamed
    words = "-d mmse --n 4 --m 4 --trials 99"
    changed = rows(words, **path_with(copy.parent), NUMBA_CACHE_DIR="cache")
    assert counts(changed) == counts(rows(words))


WIDE_BLAS = """
import ctypes, sys, numba.extending, numpy as np
wide = ctypes.CDLL(sys.argv[1])
address = lambda _, name: ctypes.cast(getattr(wide, f"scipy_{name}_64_"), ctypes.c_void_p).value
numba.extending.get_cython_function_address = address
from mimo_bench_detectors.convex import blas
rows, R = np.random.default_rng(0).standard_normal((5, 9)), np.zeros((5, 5))
assert blas.extend_cholesky(R, rows[:3], 0, 0.0) and blas.extend_cholesky(R, rows, 3, 0.0)
assert np.allclose(np.triu(R), np.linalg.cholesky(rows @ rows.T).T)
assert not blas.extend_cholesky(R, 0 * rows, 0, 0.0)
"""


def test_the_kernels_work_with_a_blas_of_64_bit_integers():
    paths = [each["filepath"] for each in threadpoolctl.threadpool_info()]
    if not (wide := [path for path in paths if "scipy_openblas64_" in path]):
        pytest.skip(f"NumPy {np.__version__} here does not bring one")
    subprocess.run([sys.executable, "-c", WIDE_BLAS, wide[0]], check=True)
