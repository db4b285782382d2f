"""What several of the host's tests share."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from mimo_bench import Detection, Detector
from mimo_bench.parameters import Parameters
from mimo_bench.plan.scenarios import Scenarios
from mimo_bench.plugin.registry import Registry

ROOT = Path(__file__).parents[1]
COUNTS = ("label", "n", "m", "snr_db", "status", "trials", "bit_errors", "symbol_errors")


@dataclass(frozen=True)
class Noisy(Detector):
    """A matched filter with noise of its own. Two salts make two equally good detectors."""

    name = "noisy"
    salt: int = 0

    def detect(self, problem):
        soft = np.einsum("bmn,bm->bn", problem.H, problem.y)
        shape = (self.salt + 1, soft.shape[1])
        noise = [problem.rng(trial).standard_normal(shape)[-1] for trial in range(len(soft))]
        return Detection(soft + 0.3 * np.array(noise))


def counts(rows):
    keys = (*COUNTS, "vector_errors", "p_err_ci", "iterations_mean", "flags")
    return [{key: row[key] for key in keys} for row in rows]


def link_of(**flags):
    (link,) = Scenarios(Parameters(**flags), Registry()).links
    return link


def start(*words, **options):
    """The command line in a process group of its own."""
    command = [sys.executable, "-m", "mimo_bench", *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, start_new_session=True, **pipes | options)


def finish(*words, timeout=600, **options):
    process = start(*words, **options)
    out, err = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def install(project, target):
    """Install a package, without its dependencies, where only PYTHONPATH will find it."""
    flags = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *flags, project], check=True)


def path_with(folder):
    """The environment variable with which a child process finds what is installed in `folder`."""
    paths = [str(folder), os.environ.get("PYTHONPATH")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
