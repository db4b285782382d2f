import multiprocessing
import subprocess
import sys

import pytest

from tests.api.test_scripts import SCRIPT, zf_errors


def test_a_script_needs_no_main_guard_and_resumes_its_own_detector(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    for source in (
        {"args": [sys.executable, "script.py"]},
        {"args": sys.executable, "input": SCRIPT},
    ):
        done = subprocess.run(**source, cwd=tmp_path, capture_output=True, text=True, timeout=300)
        assert (done.returncode, done.stdout, done.stderr) == (0, "top level\n2 ok ok\n", "")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_disturbs_neither_parent_nor_child():
    expected = zf_errors(1)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(zf_errors, [1]).get(120) == expected
    assert zf_errors(1) == expected
