"""From an experiment's parameters to its scenarios, and the sources of their instances."""

import contextlib
import itertools
import math
import os
import warnings
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mimo_bench import parameters, values
from mimo_bench.errors import InputError, one_line, printable
from mimo_bench.files.channels import ChannelStack, read_channels
from mimo_bench.instances.source import Source, draw_channels, sampler_mark
from mimo_bench.parameters import Parameters, checked_values
from mimo_bench.plugin.contract import Channel, Code
from mimo_bench.plugin.fingerprint import fingerprint
from mimo_bench.plugin.options import configure, label_of, split_spec, sweep
from mimo_bench.plugin.registry import BUNDLED, NameTable, Registry
from mimo_bench.scenario.bound import matched_filter_bound
from mimo_bench.scenario.constellation import identity_of
from mimo_bench.scenario.scenario import Scenario, ebn0_offset
from mimo_bench.store.series import ScenarioRecord

_MOST_SERIES = 20_000


class ChosenChannel(NamedTuple):
    """`label` shows a swept option at its default too. A file has no code, so it is bundled."""

    channel: Channel | ChannelStack
    label: str
    is_bundled: bool


class Scenarios:
    """Every scenario that an experiment asks for. `detectors` is how many will run in each.

    Attributes:
        sizes: one scenario per size, at 0 dB, without what a channel adds to it.
    """

    def __init__(self, experiment: Parameters, registry: Registry, detectors: int = 1) -> None:
        self._given = given = checked_values(experiment)
        constellation = registry.constellation(given.modulation)
        self.channels = _channels(given, registry, constellation.is_complex)
        self.code, code_is_bundled = _code(given.code, registry)
        self._code_id = "" if code_is_bundled else f" code {fingerprint(self.code)}"
        self.is_bundled = code_is_bundled and all(each.is_bundled for each in self.channels)
        lists = {name: getattr(given, name) for name in parameters.SOURCE_PARAMETERS}
        lists = {name: each if isinstance(each, list) else [each] for name, each in lists.items()}
        sizes = _sizes(given, self.channels[0].channel)
        count = len(sizes) * len(given.snr or given.ebn0 or [0]) * detectors
        count *= len(self.channels) * math.prod(map(len, lists.values()))
        if count > _MOST_SERIES:
            raise InputError(
                f"{count:,} results were asked for, and {_MOST_SERIES:,} is the limit; "
                "split the sweep up"
            )
        antennas = {n for n, _ in sizes}
        self._codes = _fitted(self.code, antennas, constellation.bits) if self.code else {}
        self.sizes = [
            Scenario(
                n=n, m=m, snr_db=0.0, modulation=constellation.name, constellation=constellation
            )
            for n, m in sizes
        ]
        options = [
            dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values())
        ]
        # A channel, the values of the `SOURCE_PARAMETERS` and a size, for each source.
        labels = {n: label_of(code, ("k", "n")) for n, code in self._codes.items()}
        self._combinations = [
            (channel, each | {"code": labels.get(size.n)}, size)
            for channel, each, size in itertools.product(self.channels, options, self.sizes)
        ]

    @property
    def file_bytes(self) -> int:
        """The size of a channel file's matrices, which every worker holds."""
        stack = self.channels[0].channel
        if not isinstance(stack, ChannelStack):
            return 0
        return stack.matrices.nbytes + (0 if stack.training is None else stack.training.nbytes)

    @cached_property
    def sources(self) -> list[Source]:
        """This draws a matrix, so check first that the sizes fit in memory."""
        smallest = min(self.sizes, key=lambda each: each.m * each.n)
        is_complex = {id(each): is_complex_channel(each, smallest) for each in self.channels}
        sources = []
        for chosen, options, size in self._combinations:
            channel = chosen.channel
            if chosen.is_bundled and isinstance(channel, Channel):  # it may refuse this size
                draw_channels(channel, np.random.default_rng(0), 0, size)
            declared = map(parameters.PARAMETERS.__getitem__, options)
            is_plain = all(
                each.keeps_iid or options[each.name] == each.default for each in declared
            )
            iid = bool(isinstance(channel, Channel) and channel.iid and is_plain)
            scenario = replace(size, complex_channel=is_complex[id(chosen)], iid=iid)
            arguments = options | {"seed": self._given.seed, "code": self._codes.get(size.n)}
            sources.append(Source(scenario, channel, **arguments))
        return sources

    def _ebn0_offset(self, scenario: Scenario) -> float:
        """Eb is the energy of an information bit, which a code spreads over more sent bits."""
        code = self._codes.get(scenario.n)
        spread = 10 * math.log10(code.n / code.k) if code else 0.0
        return ebn0_offset(scenario) + spread

    def snrs(self, scenario: Scenario) -> list[float]:
        """The SNRs in dB for this size, given as such or as Eb/N0."""
        if self._given.ebn0 is not None:
            return [each - self._ebn0_offset(scenario) for each in self._given.ebn0]
        return self._given.snr or [parameters.DEFAULT_SNR]

    @cached_property
    def records(self) -> list[tuple[int, ScenarioRecord]]:
        """Each scenario, after the index of its source."""
        ids = {id(each): _channel_id(each) for each in self.channels}
        found = []
        for index, source in enumerate(self.sources):
            chosen, options, _ = self._combinations[index]
            # Stores of format 1 may hold trials whose CSI error ignored a file's gain. Keep apart.
            is_scaled = source.error_power != source.csi_error
            channel_id = ids[id(chosen)] + " relative" * is_scaled + self._code_id
            for snr_db in self.snrs(source.scenario):
                found.append(
                    (index, self._record(source, snr_db, chosen.label, channel_id, options))
                )
        return found

    def only(self, command: str) -> tuple[Source, ScenarioRecord]:
        if len(self._combinations) > 1 or len(self.records) > 1:
            raise InputError(f"{command} takes one size and one SNR; give a single value for each")
        return self.sources[0], self.records[0][1]

    def parameters_of(self, record: ScenarioRecord) -> dict[str, Any] | None:
        """The parameters that give exactly this scenario; None if a part was made in Python."""
        given = self._given
        is_text = isinstance(given.modulation, str) and isinstance(given.code, str | None)
        if not is_text or not isinstance(given.channel, str | os.PathLike):
            return None
        file = record.channel_count and str(values.path("--channel", given.channel).resolve())
        exact = {
            "n": record.n,
            "m": record.m,
            "alpha": None,
            "snr": record.snr_db,
            "ebn0": None,
            "modulation": record.modulation,
            "channel": file or record.channel,
            "seed": record.seed,
        }
        found = {}
        for name in parameters.INSTANCE_PARAMETERS:
            value = exact.get(name, record.parameters.get(name, getattr(given, name)))
            if value is not None and (
                name in exact or value != parameters.PARAMETERS[name].default
            ):
                found[name] = value
        return found

    def _record(
        self, source: Source, snr_db: float, label: str, channel_id: str, options: dict[str, Any]
    ) -> ScenarioRecord:
        scenario, channel = source.at(snr_db), source.channel
        stack = channel if isinstance(channel, ChannelStack) else None
        fading, gain = isinstance(channel, Channel) and channel.iid, stack.gain if stack else 1.0
        return ScenarioRecord(
            n=scenario.n,
            m=scenario.m,
            snr_db=snr_db,
            ebn0_db=round(snr_db + self._ebn0_offset(scenario), 10),
            modulation=scenario.modulation,
            constellation=identity_of(scenario.constellation),
            bits=source.code.k if source.code else scenario.n * scenario.constellation.bits,
            uses=source.uses,
            sent_bits=source.code.n if source.code else None,
            complex_channel=scenario.complex_channel,
            channel=label,
            channel_id=channel_id,
            channel_count=len(stack.matrices) if stack else None,
            channel_note=stack.note if stack else None,
            parameters=options,
            seed=self._given.seed,
            mf_bound=None if self.code else matched_filter_bound(scenario, fading, gain),
        )


def is_complex_channel(chosen: ChosenChannel, size: Scenario) -> bool:
    if isinstance(chosen.channel, ChannelStack):
        return bool(np.iscomplexobj(chosen.channel.matrices))
    try:
        return bool(
            np.iscomplexobj(draw_channels(chosen.channel, np.random.default_rng(0), 1, size))
        )
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the channel {chosen.label} failed: {one_line(error)}") from error


def _channel_id(chosen: ChosenChannel) -> str:
    channel = chosen.channel
    if isinstance(channel, ChannelStack):
        return f"{channel.digest} {sampler_mark()}"
    # What the bundled models draw is the same in every release.
    return f"{label_of(channel) if chosen.is_bundled else fingerprint(channel)} {sampler_mark()}"


def _sizes(given: Any, channel: Channel | ChannelStack) -> list[tuple[int, int]]:
    """Every (n, m) asked for. From a ratio, m is `round(alpha * n)`."""
    if isinstance(channel, ChannelStack):
        _, m, n = channel.matrices.shape
        if any(round(alpha * n) != m for alpha in given.alpha or ()):
            raise InputError(f"the channels are {m} x {n}, unlike --alpha; leave it out")
        return [(n, m)]
    columns = given.n or parameters.DEFAULT_N
    if given.m is not None:
        return [(n, m) for n in columns for m in given.m]
    ratios = given.alpha or [1 if channel.always_square else parameters.DEFAULT_ALPHA]
    sizes = list(dict.fromkeys((n, round(alpha * n)) for n in columns for alpha in ratios))
    for n, m in sizes:
        if m < 1:
            raise InputError(f"--alpha leaves no receive antenna at n = {n}; raise it")
    return sizes


def _channels(given: Any, registry: Registry, is_complex: bool) -> list[ChosenChannel]:
    choice = given.channel
    is_array = isinstance(choice, np.ndarray)
    if is_array or (not isinstance(choice, Channel) and _is_file(choice, registry)):
        if len(given.m or ()) > 1 or len(given.n or ()) > 1:
            raise InputError("channels from a file have one size; give one --n and --m, or none")
        source = choice if is_array else values.path("--channel", choice)
        size = (given.m and given.m[0], given.n and given.n[0])
        variable, norm = None if is_array else given.channel_var, given.channel_norm or "mean"
        stack = read_channels(
            source, variable, given.channel_axes, norm, size, given.channel_skip_zero, is_complex
        )
        stack = stack if given.channel_train is None else stack.split(given.channel_train)
        return [ChosenChannel(stack, "array" if is_array else source.name, True)]

    for name in parameters.FILE_PARAMETERS:
        if getattr(given, name):
            raise InputError(f"{parameters.flag_of(name)} is for a file; give --channel FILE")
    if isinstance(choice, Channel):
        return [ChosenChannel(choice, label_of(choice), False)]
    models, swept, is_bundled = _configured(choice, registry.channels, registry)
    return [ChosenChannel(each, label_of(each, swept), is_bundled) for each in models]


def _configured(
    spec: str, table: NameTable, registry: Registry
) -> tuple[list[Any], list[str], bool]:
    """Channel models or codes, the options that they differ in, and whether they are bundled."""
    name, options = split_spec(spec)
    try:
        cls, origin = table.find(name)
        combinations, swept = sweep(cls, options)
        return [configure(cls, each) for each in combinations], swept, origin.name == BUNDLED
    except InputError as error:
        raise registry.with_load_failures(error) from None
    except RuntimeError as error:
        raise InputError(f"the {table.kind} {name} {error}") from error


def _code(choice: object, registry: Registry) -> tuple[Any, bool]:
    """The code, if any, and whether it is bundled."""
    if choice is None:
        return None, True
    if not isinstance(choice, str | Code):
        raise InputError("code must be text such as 'ldpc:k=1024,n=2048', or a Code")
    code, is_bundled = choice, False
    if isinstance(choice, str):
        (code, *others), _, is_bundled = _configured(choice, registry.codes, registry)
        if others:
            raise InputError("--code takes one code; run each on its own, with one --store")
    k, n = getattr(code, "k", None), getattr(code, "n", None)
    if not (isinstance(k, Integral) and isinstance(n, Integral) and 1 <= int(k) <= int(n)):
        raise InputError("a code must have whole numbers k and n, with 1 <= k <= n")
    return code, is_bundled


def _fitted(code: Code, antennas: set[int], bits: int) -> dict[int, Code]:
    """The code for each number of transmit antennas."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            # The default method checks what a code's own has returned.
            codes = {n: Code.for_link(code.for_link(n * bits), n * bits) for n in antennas}
    except ValueError as error:
        if len(antennas) > 1:  # advice must suit every size of the sweep
            _fitted(code, {math.lcm(*antennas)}, bits)
        raise InputError(f"{code.name}: {printable(str(error))}") from error
    for message in dict.fromkeys(str(each.message) for each in caught):
        parameters.warn(message)
    return codes


def _is_file(choice: object, registry: Registry) -> bool:
    if not isinstance(choice, str):
        if isinstance(choice, os.PathLike):
            return True
        raise InputError("channel must be a model's name, a Channel, a path or a NumPy array")
    name = choice.partition(":")[0].strip().lower()
    if name in registry.channels.offers:
        return False
    with contextlib.suppress(OSError, ValueError):
        if Path(choice).exists():
            return True
    return any(mark in name for mark in "./\\") or choice[1:3] in (":\\", ":/")
