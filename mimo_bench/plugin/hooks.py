"""The hooks that a plugin module may implement."""

from pathlib import Path

import pluggy

from mimo_bench.plugin.contract import Channel, Code, Detector, Impairment
from mimo_bench.plugin.numba_cache import guard_numba_cache
from mimo_bench.scenario.constellation import Constellation

PROJECT = "mimo_bench"  # also the entry-point group

# Every plugin package imports this module first, so its kernels are covered even without a run.
guard_numba_cache(__name__)

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@hookspec
def mimo_detectors() -> list[type[Detector]]:  # type: ignore[empty-body]
    """The detectors that this plugin offers."""


@hookspec
def mimo_channels() -> list[type[Channel]]:  # type: ignore[empty-body]
    """The channel models that this plugin offers."""


@hookspec
def mimo_constellations() -> list[Constellation]:  # type: ignore[empty-body]
    """The constellations that this plugin offers."""


@hookspec
def mimo_codes() -> list[type[Code]]:  # type: ignore[empty-body]
    """The codes that this plugin offers."""


@hookspec
def mimo_impairments() -> list[type[Impairment]]:  # type: ignore[empty-body]
    """The impairments that this plugin offers."""


@hookspec
def mimo_suites() -> list[Path]:  # type: ignore[empty-body]
    """The files of the suites that this plugin offers. A suite has its file's name."""
