"""This checkout beside the last release, on one machine.

The pins in tests/data must hold on every processor, so they leave out runs that follow the last
digit, such as `amp` where it diverges. Those can only be compared with the release itself.
"""

import json
import os
import subprocess
import sys
import zipfile

from tests.support import ROOT

RELEASE = "8426e61"
PROGRAM = """\
import json
import numpy as np
import mimo_bench

rng, found = np.random.RandomState(5), {"file": mimo_bench.__file__}
for m, n, correlation, snr_db in [(16, 16, 0.7, 25), (6, 8, 0, 20), (64, 32, 0, 12), (3, 3, 0, 40)]:
    H = rng.standard_normal((300, m, n, 2)) @ [1, 1j] / np.sqrt(2 * n)
    H = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(range(m), range(m)))) @ H
    x = (2 * rng.randint(4, size=(300, n, 1, 2)) - 3) @ [1, 1j] / np.sqrt(10)
    noise = rng.standard_normal((300, m, 2)) @ [1, 1j] / np.sqrt(2)
    y = (H @ x)[..., 0] + 10 ** (-snr_db / 20) * noise
    for spec in ["amp", "amp:max_iter=200", "oamp", "ep", "mmse", "zf", "kbest", "admm"]:
        symbols = mimo_bench.detect(spec, H, y, 10 ** (-snr_db / 10), "16qam").symbols
        found[f"{spec}, {m}x{n}"] = np.round([symbols.real, symbols.imag], 3).tolist()
print(json.dumps(found))
"""


def decisions(root):
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(root), str(root / "plugins")])}
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=root, env=env)
    found = json.loads(printed)
    assert found.pop("file") == str(root / "mimo_bench" / "__init__.py")
    return found


def test_every_decision_is_the_released_one(tmp_path):
    subprocess.run(["git", "archive", "-o", tmp_path / "old.zip", RELEASE], cwd=ROOT, check=True)
    zipfile.ZipFile(tmp_path / "old.zip").extractall(tmp_path / "old")
    old, new = decisions(tmp_path / "old"), decisions(ROOT)
    assert [case for case in old if old[case] != new[case]] == []
