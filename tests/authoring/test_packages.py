import pytest

import mimo_bench


@pytest.mark.parametrize("flag", ["", "--learned"])
def test_a_scaffolded_plugin_conforms(cli, tmp_path, monkeypatch, flag):
    """tests/slow installs it, and runs its own tests."""
    monkeypatch.chdir(tmp_path)
    assert cli("new-plugin my-idea", flag).status == 0
    mimo_bench.assert_conforms("my-idea", plugins="my-idea/mimo_bench_my_idea/__init__.py")


@pytest.mark.parametrize(
    ("name", "cause"),
    [("zf", "taken"), ("detectors", "taken"), ("../up", "no plugin name"), ("here", "exists")],
)
def test_names_that_would_do_harm_are_refused(refused, tmp_path, monkeypatch, name, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "here").mkdir()
    assert cause in refused("new-plugin", name)
    assert [path.name for path in tmp_path.rglob("*")] == ["here"]
