"""The slower cases of tests/run/test_compiling.py."""

import os

from tests.support import finish

KERNEL = """
import numba
from numba.extending import overload

def two(): ...

@overload(two)
def compile_two():
    print("compiled it")
    time.sleep(3)  # so that the other worker needs it meanwhile
    return lambda: 2

@numba.njit(cache=True)
def double(x):
    return two() * x
"""


def test_a_kernel_is_compiled_once_for_all_workers_and_runs(plugin, tmp_path):
    # Two detectors share it, so both workers reach it at the same moment.
    path = plugin("soft = double(soft)", tail=KERNEL)
    words = "compare -d mine -d mine:gain=2 --n 4 --workers 2 --plugin".split()  # noqa: SIM905
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (finish(*words, path, env=environment) for _ in range(2))
    assert (first.returncode, first.stderr.count("compiled it")) == (0, 1)
    assert (second.returncode, second.stderr) == (0, "")
    assert [file.suffix for file in tmp_path.glob("cache/*/*")] == [".nbc"]
