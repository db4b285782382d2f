import re

from mypy import api

from tests.support import ROOT

PROGRAM = """\
from mimo_bench.plan.plan import Plan


def mistakes(plan: Plan) -> None:
    plan.parameters.max_trails
    len(plan.parameters.max_trials)
    plan.series[0].key.snr
    plan.workers = 2
    print(plan.parameters.seed + 1)
"""


def test_mypy_rejects_a_mistyped_setting(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    (tmp_path / "mistakes.py").write_text(PROGRAM)
    report, *_ = api.run([str(tmp_path / "mistakes.py")])
    assert re.findall(r":(\d+): error", report) == ["5", "6", "7", "8"]
