"""Pins what users rely on. Add to `data/surface.json` when you add; never change or remove."""

import dataclasses
import inspect
import json

import numpy as np
import pytest

import mimo_bench
from mimo_bench import benchmarks
from mimo_bench.cli.root import root
from mimo_bench.plugin import hooks
from mimo_bench.plugin.registry import Registry
from mimo_bench.report.catalogue import catalogue
from tests.support import ROOT, link_of

PINNED = ROOT / "tests/data/surface.json"
DRAWS = [
    {"n": 100, "m": 80},
    {"n": 4, "m": 4, "modulation": "qpsk", "seed": 7},
    {"n": 3, "m": 5, "modulation": "4pam", "channel": "rayleigh", "csi_error": 0.1},
    {"n": 16, "m": 16, "modulation": "256qam", "channel": "kronecker:tx=0.7"},
    {"n": 8, "m": 9, "modulation": "16qam", "channel": "rician:los=users"},
    {"n": 8, "m": 9, "modulation": "64qam", "channel": "rician"},
    {"channel": np.sin(np.arange(600.0)).reshape(50, 4, 3)},
]


def parameters(function):
    found = enumerate(inspect.signature(function).parameters.values())
    return [
        ("*" if p.kind == p.KEYWORD_ONLY else f"{place}:")
        + p.name
        + ("" if p.default is p.empty else f"={p.default!r}")
        for place, p in found
    ]


def python_names():
    names = {"mimo_bench": list(mimo_bench.__all__)}
    for name in mimo_bench.__all__:
        value = getattr(mimo_bench, name)
        if inspect.isfunction(value) or dataclasses.is_dataclass(value):
            names[f"{name}()"] = parameters(value)
        if inspect.isclass(value):
            names[name] = [member for member in vars(value) if not member.startswith("_")]
            for member in names[name]:
                if inspect.isfunction(getattr(value, member)):
                    names[f"{name}.{member}()"] = parameters(getattr(value, member))
    return names


def fields(value, path=""):
    if isinstance(value, list):
        return {path, *(each for item in value for each in fields(item, path))}
    if not isinstance(value, dict) or path.endswith(("options", "flags", "versions")):
        return {path}
    return {path}.union(*(fields(item, f"{path}.{key}") for key, item in value.items()))


def surface():
    detectors = ["zf", "clup-plt:max_iter=2"]
    compared = mimo_bench.compare(
        detectors, n=10, trials=5, correlations=True, baseline="zf", target=0.1
    )
    predicted = mimo_bench.predict(detectors, iterations=2)
    listed = catalogue(Registry())
    return {
        **python_names(),
        "hooks": [name for name in vars(hooks) if name.startswith("mimo_")],
        "mimo_bench.benchmarks": benchmarks.__all__,
        **{
            f"mimo-bench {name}": [each for flag in command.params for each in flag.opts]
            for name, command in root.commands.items()
        },
        **{
            entry["name"]: [f"{key}={value}" for key, value in entry["options"].items()]
            for entry in listed["detectors"] + listed["channels"]
            if entry["origin"].startswith("mimo-bench ")
        },
        "compare json": sorted(fields(compared.to_dict())),
        "predict json": sorted(fields(predicted.to_dict())),
        "list json": sorted(fields(listed)),
        "compare csv": compared.to_text("csv").partition("\n")[0].split(","),
    }


def drawn(flags):
    """Sums that any change to a trial would move, in the first block and a later one."""
    link, sums = link_of(**flags), []
    for trial in (1, 100_000):
        block = link.draw(trial)
        rows = block.rows(range(trial, trial + 1))
        problem = link.problem(block, rows, 10.0)
        arrays = (problem.H, problem.y, block.sent[rows], problem.rng(0).random(2))
        sums += [float(array.ravel() @ np.cos(np.arange(array.size))) for array in arrays]
    return sums


def test_names_arguments_flags_options_and_fields_are_as_pinned():
    pinned = json.loads(PINNED.read_text())
    del pinned["draws"]
    assert {key: set(items) for key, items in surface().items()} == {
        key: set(items) for key, items in pinned.items()
    }


@pytest.mark.parametrize("index", range(len(DRAWS)))
def test_a_seed_draws_the_same_instances_in_every_release(index):
    assert drawn(DRAWS[index]) == pytest.approx(
        json.loads(PINNED.read_text())["draws"][index], 1e-10
    )
