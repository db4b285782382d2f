"""Writes trials for a detector outside Python: those that are scored, or training data."""

import json
import os
import re
from pathlib import Path

import numpy as np

from mimo_bench.api.sample import training_sample
from mimo_bench.errors import InputError
from mimo_bench.files.channels import ChannelStack
from mimo_bench.files.variables import MOST_ENTRIES
from mimo_bench.link.link import Link
from mimo_bench.parameters import DEFAULT_TRIALS, Parameters
from mimo_bench.plan.scenarios import Scenarios
from mimo_bench.plugin.contract import antenna_arrays
from mimo_bench.plugin.registry import Registry
from mimo_bench.plugin.sources import is_bundled
from mimo_bench.scenario.constellation import bit_rows
from mimo_bench.values import Array, Json

Arrays = dict[str, Array]

FORMAT = 2
# What release 0.1.0 knows. An export that needs nothing else is written in its format, 1.
_FIRST_FLAGS = {"n", "m", "snr", "modulation", "csi_error", "seed", "channel"}
_FIRST_FLAGS |= {"channel_var", "channel_axes", "channel_norm"}
_FIRST_MODULATIONS = ("bpsk", "4pam", "qpsk", "16qam", "64qam", "256qam")
_FIRST_MODELS = ("gaussian", "rayleigh", "kronecker", "rician")
_FIRST_FILES = (".npy", ".npz", ".mat", ".h5", ".hdf5")


def export(
    path: Path, experiment: Parameters, *, symbols: bool, training: bool, overwrite: bool
) -> dict[str, tuple[int, ...]]:
    """Write `H`, `y` and what goes with them; return each array's shape."""
    is_matlab = path.suffix.lower() == ".mat"
    if not is_matlab and path.suffix.lower() != ".npz":
        raise InputError(f"cannot export to {path}; end the name in .npz or .mat")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or add --force to replace it")
    if training and experiment.code is not None:
        raise InputError("training data is uncoded; leave --code out")
    count = experiment.trials or DEFAULT_TRIALS
    scenarios = Scenarios(experiment, Registry(experiment.plugins))
    _check_size("H", count * max(each.m * each.n for each in scenarios.sizes))
    link = scenarios.only_link(
        "an export has one size and one channel; give a list only for the SNR"
    )
    snrs = scenarios.snrs(link.ebn0_offset)
    flags = scenarios.parameters_of(0, scenarios.records[0][0]) or {}
    flags["snr"] = snrs if len(snrs) > 1 else snrs[0]
    origin: Json = {"format": FORMAT, "trials": count, "flags": flags}

    if training:
        arrays = vars(training_sample(experiment, count, "complex", is_range=False)).copy()
        origin["training"] = True
    else:
        arrays = _scored_arrays(link, snrs, count, symbols)
        if _suits_first_format(flags, link):
            origin["format"] = 1
    if is_matlab:  # trials and SNRs go last, and a matrix stays m x n
        arrays = {k: np.moveaxis(v, 0, -1) if k == "H" else v.T for k, v in arrays.items()}
    constellation = link.scenario.constellation
    arrays["constellation"] = constellation.points
    arrays["labels"] = bit_rows(constellation.bits)[constellation.labels]
    for name in arrays.keys() & {"labels", "bits", "message"}:  # 1 - 2 * bits is wrong if unsigned
        arrays[name] = arrays[name].astype(np.float64 if is_matlab else np.int8)
    arrays["mimo_bench"] = np.frombuffer(json.dumps(origin).encode(), np.uint8)
    _write(path, arrays, is_matlab)
    return {name: array.shape for name, array in arrays.items()}


def _check_size(name: str, entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise InputError(f"{name} would have over {MOST_ENTRIES:,} entries; export fewer --trials")


def _scored_arrays(link: Link, snrs: list[float], count: int, with_labels: bool) -> Arrays:
    scenario = link.scenario
    _check_size("H", count * link.uses * scenario.m * scenario.n)
    _check_size("y", count * link.uses * scenario.m * len(snrs))
    received, labels = scored_trials(link, snrs, count)
    del received["seeds"]
    H = received.pop("H")
    by_snr = received | {"snr_db": np.array(snrs)}
    if len(snrs) == 1:
        by_snr = {name: array[0, ...] for name, array in by_snr.items()}
    return {"H": H, **by_snr, **(labels if with_labels else {}), **link.layout}


def scored_trials(
    link: Link, snrs: list[float], count: int, with_channels: bool = True
) -> tuple[Arrays, Arrays]:
    """What a detector gets of the first `count` trials, and what was sent. Only `y` and
    `noise_var` have a first axis of SNRs."""
    parts, labels, variances = [], [], {}
    for block, trials in link.blocks(count):
        H, y = None, []
        for snr_db in snrs:
            problem = link.problem(block, block.rows(trials), snr_db)
            known, received = antenna_arrays(problem)
            if H is not None and not np.array_equal(H, known):
                raise InputError(
                    "the receiver's H depends on the SNR here; export one SNR at a time"
                )
            H, variances[snr_db] = known, problem.noise_var * (1 + link.scenario.complex_channel)
            y.append(received)
        parts.append({"y": np.stack(y, axis=1), "seeds": block.seeds[block.rows(trials)]})
        parts[-1] |= {"H": known} if with_channels else {}
        labels.append(block.labels(trials))
    joined = _joined(parts)
    noise_var = np.array([*variances.values()])
    return joined | {"y": joined["y"].swapaxes(0, 1), "noise_var": noise_var}, _joined(labels)


def _joined(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}


def _suits_first_format(flags: Json, link: Link) -> bool:
    """Whether release 0.1.0 would draw the same trials from `flags`."""
    if isinstance(link.channel, ChannelStack):
        axes = flags.get("channel_axes", "")
        knows_channel = (
            Path(flags["channel"]).suffix.lower() in _FIRST_FILES
            and len(set(axes)) == len(axes)
            and not re.search("[,{]", flags.get("channel_var", ""))
            and link.error_power == link.csi_error
        )
    else:
        is_plugin = not is_bundled(type(link.channel).__module__)
        knows_channel = is_plugin or link.channel.name in _FIRST_MODELS
    knows_flags = flags.keys() <= _FIRST_FLAGS and not isinstance(flags["snr"], list)
    return knows_channel and knows_flags and flags["modulation"] in _FIRST_MODULATIONS


def _write(path: Path, arrays: Arrays, is_matlab: bool) -> None:
    from scipy.io import savemat

    draft = path.with_name(f".{path.name}.{os.getpid()}")  # so that a full disk leaves no half
    try:
        with draft.open("wb") as file:
            if is_matlab:
                savemat(file, arrays, oned_as="column")
            else:
                np.savez(file, **arrays)  # type: ignore[arg-type]
        draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from error
    finally:
        if draft.exists():
            draft.unlink()
