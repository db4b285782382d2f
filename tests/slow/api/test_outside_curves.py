import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.api.test_outside_curves import curve
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_the_matlab_example_draws_the_curve_of_mmse(cli):
    example = ["--path", ROOT / "examples/matlab", "--eval", "draw_curve"]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(
        ["octave", "--no-init-file", "--no-history", *example],
        env=os.environ | {"PATH": path},
        check=True,
    )
    assert Path("curve.png").read_bytes().startswith(b"\x89PNG")
    mine = curve(cli("report curve.db --format json").rows, "my-mmse")
    rows = cli("score trials.mat mine.mat --llr --soft -d mmse --workers 1 --format json").rows
    assert len(mine) == 5
    assert mine == curve(rows, "mine") == curve(rows, "mmse")
    assert all(0.8 < scale < 1.25 for scale in curve(rows, "mine", "llr_scale").values())
