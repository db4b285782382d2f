"""Finds and reads the file of a suite."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

from mimo_bench import values
from mimo_bench.errors import InputError
from mimo_bench.experiment_file import parameters_in, read_toml
from mimo_bench.parameters import Parameters
from mimo_bench.plugin.registry import Registry
from mimo_bench.scenario.scenario import Scenario

_OWN_KEYS = ("description", "version", "reference", "experiments")
_MOST_EXPERIMENTS = 500


class Suite(NamedTuple):
    name: str
    version: int
    description: str
    reference: str | None
    experiments: list[dict[str, Any]]
    path: Path


def find_suite(name: str, registry: Registry) -> Suite:
    """An offered suite, or the file of this name."""
    if name.lower() not in registry.suites.offers and (
        name.endswith(".toml") or os.path.isfile(name)
    ):
        return read_suite(values.path("the suite", name))
    try:
        return read_suite(Path(registry.suites.find(name.lower())[0]))
    except InputError as error:
        raise registry.with_load_failures(error) from None


def offered_suites(registry: Registry) -> list[Suite]:
    return [read_suite(Path(claims[0][0])) for claims in registry.suites.offers.values()]


def read_suite(path: Path) -> Suite:
    """Top-level keys hold for each `[[experiments]]` table, or else are the one experiment."""
    table = read_toml(path)
    own = {key: table.pop(key) for key in _OWN_KEYS if key in table}
    parts, version = own.get("experiments", [{}]), own.get("version", 1)
    if not (isinstance(parts, list) and parts and all(isinstance(each, dict) for each in parts)):
        raise InputError(f"{path}: write each experiment under its own line [[experiments]]")
    if len(parts) > _MOST_EXPERIMENTS:
        raise InputError(
            f"{path} has {len(parts):,} experiments, and {_MOST_EXPERIMENTS} is the limit; "
            "split it up, or sweep with compare --target"
        )
    if not isinstance(version, int) or not isinstance(own.get("reference", ""), str):
        raise InputError(
            f"{path}: version must be a whole number, and reference a detector's label"
        )
    experiments = [parameters_in(path, table, parameters_in(path, part, {})) for part in parts]
    for each in experiments:
        if "target" not in each or not {"snr", "ebn0"} & each.keys():
            raise InputError(
                f"{path}: a suite needs a target, and in snr the SNRs to search, as '0:30:1'"
            )
    if len({(each["target"], each.get("metric"), "code" in each) for each in experiments}) > 1:
        raise InputError(f"{path}: its experiments must share one target and one metric")
    description = str(own.get("description", ""))
    return Suite(path.stem, version, description, own.get("reference"), experiments, path)


def fitting_suite(scenario: Scenario, is_coded: bool, registry: Registry) -> str | None:
    """The name of the suite with an experiment most like this scenario."""

    def distance(experiment: dict[str, Any]) -> float:
        given = Parameters(**experiment)
        if not given.n or not given.m:
            return math.inf
        ratio = abs(math.log(given.m[0] / given.n[0] * scenario.n / scenario.m))
        size = abs(math.log(given.n[0] / scenario.n))
        differences = [
            given.modulation != scenario.modulation,
            (given.code is not None) != is_coded,
        ]
        differences.append((given.channel == "gaussian") != scenario.iid)
        return ratio + size / 4 + 2 * sum(differences)

    found = [
        (distance(e), suite.name) for suite in offered_suites(registry) for e in suite.experiments
    ]
    return min(found)[1] if found else None
