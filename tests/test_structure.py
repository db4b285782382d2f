"""The rules of docs/reference/architecture.md."""

import ast
import functools
import graphlib
import re

import mimo_bench
from tests.support import ROOT


@functools.cache
def import_statements(path):
    nodes = ast.walk(ast.parse(path.read_text("utf-8")))
    return [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]


def imports(path):
    """(module, name) pairs, those inside functions too."""
    for node in import_statements(path):
        if isinstance(node, ast.ImportFrom):
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)


def test_a_stage_imports_only_the_stages_before_it():
    order = [
        "scenario",
        "plugin",
        "files",
        "link",
        "tally",
        "store",
        "operations",
        "estimators",
        "run",
        "plan",
        "report",
        "suites",
        "api",
        "authoring",
        "cli",
    ]
    shared = ["errors", "experiment_file", "parameters", "values", "version"]
    for place, stage in enumerate(order):
        for path in (ROOT / "mimo_bench" / stage).rglob("*.py"):
            used = {
                module.split(".")[1]
                for module, _ in imports(path)
                if module.startswith("mimo_bench.")
            }
            assert used <= {*shared, *order[: place + 1]}, path


def test_no_import_cycle():
    files = {
        ".".join(path.relative_to(base).with_suffix("").parts): path
        for base in (ROOT, ROOT / "plugins")
        for path in base.glob("mimo_bench*/**/*.py")
    }
    graph = {
        name: {each for module, item in imports(path) for each in (module, f"{module}.{item}")}
        for name, path in files.items()
    }
    assert set(files) <= set(graphlib.TopologicalSorter(graph).static_order())


def test_plugins_use_the_public_names_alone():
    for path in (ROOT / "plugins").rglob("*.py"):
        for module, name in imports(path):
            assert not module.startswith("mimo_bench."), path
            assert module != "mimo_bench" or name in (None, *mimo_bench.__all__), path


def test_the_host_imports_no_plugin():
    for path in (ROOT / "mimo_bench").rglob("*.py"):
        assert not any(re.match(r"mimo_bench_", module) for module, _ in imports(path)), path


def test_the_scheduler_and_the_workers_know_no_estimator_and_no_code():
    for path in (ROOT / "mimo_bench/run").glob("*.py"):
        assert not re.findall(
            r"(?i)splitting|population|codeword|\bcoded\b|decod|\.code\b", path.read_text("utf-8")
        ), path
