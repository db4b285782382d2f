"""Gives each detector that has a `fit` a trained copy for each link, from the store or anew."""

import json
import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from mimo_bench.link.training import fitted
from mimo_bench.plan.plan import Plan, PlannedSeries
from mimo_bench.plugin.answer import is_trainable
from mimo_bench.plugin.contract import Detector
from mimo_bench.plugin.data_files import changed_file
from mimo_bench.plugin.fingerprint import fingerprint
from mimo_bench.plugin.packing import PackedPlugin
from mimo_bench.run.job import SeriesKey
from mimo_bench.run.scheduler import run_steps
from mimo_bench.run.tasks import Failure, Step
from mimo_bench.run.workspace import Workspace
from mimo_bench.store.series import Fit, Status, Training
from mimo_bench.store.store import Store


@dataclass(frozen=True)
class Train(Step):
    """The SNRs of its key are the ends of the range to train on."""

    def time_limit(self, timeout: float | None) -> None:
        return None

    def run(self, workspace: Workspace) -> Fit:
        """The files of the result's `Path` options are kept with it."""
        link = workspace.link(self.key)
        detector = workspace.open(workspace.job.detectors[self.key.detector])  # `fit` may change it
        assert isinstance(detector, Detector)
        began, date = time.perf_counter(), datetime.now(UTC).isoformat(timespec="seconds")
        with workspace.recording(self.key):
            trained, snrs = fitted(detector, link, self.key.snrs)
            seconds = time.perf_counter() - began
            packed, digest = PackedPlugin.pack(trained, with_data=True), fingerprint(trained)
        data = {
            str(path): (known, {str(name): contents for name, contents in files.items()})
            for path, (known, files) in packed.data.items()
        }
        return Fit(Training(digest, seconds, snrs, date), {}, pickle.dumps((packed.pickled, data)))


def with_fits(plan: Plan, store: Store, show: Callable[[str, int], None], is_suite: bool) -> Plan:
    """A comparison takes a stored fit whatever its SNRs, so that a resumed run can add some. A
    suite's rank must not depend on the store, so it takes only a fit made for its own SNRs."""
    users: dict[tuple[int, int], list[PlannedSeries]] = {}
    for each in plan.series:
        detector = plan.detectors[each.detector].detector
        if each.is_ready and detector is not None and is_trainable(detector):
            users.setdefault((each.detector, each.key.link), []).append(each)
    fits: dict[tuple[int, int], Fit | Failure] = {}
    missing: dict[Step, str] = {}
    for pair, own in users.items():
        snrs = sorted(snr for each in own for snr in each.key.snrs)
        key, series = SeriesKey(*pair, (snrs[0], snrs[-1])), own[0].series
        named = {"detector": series.detector.spec, "version": series.detector.version}
        named["module"] = plan.packed[key.detector].module
        suite = {"suite": key.snrs} if is_suite else {}
        identity = json.dumps(named | series.scenario.training_identity | suite)
        stored = None if plan.parameters.retrain else store.fit(identity)
        if stored is None or changed_file([stored.data_files]):
            missing[Train(key, range(0))] = identity
        else:
            fits[pair] = stored

    def tick(workers: int) -> None:
        show(f"training, {len(fits)} of {len(users)} done", workers)

    if missing:
        with plan.pool() as pool:
            for step, result, files in run_steps(pool, missing, tick):
                if isinstance(result, Fit):
                    read = {
                        name: digest for name, (kind, digest) in files.items() if kind == "read"
                    }
                    store.save_fit(missing[step], result := replace(result, data_files=read))
                    store.commit()
                assert isinstance(result, Fit | Failure)
                fits[step.key.detector, step.key.link] = result

    packed, changed = list(plan.packed), dict[PlannedSeries, PlannedSeries]()
    for pair, own in users.items():
        if isinstance(fit := fits[pair], Fit):
            packed.append(_packed(plan.packed[own[0].detector], fit))
        changed |= {each: _using(each, fit, len(packed) - 1) for each in own}
    return replace(plan, packed=tuple(packed), series=tuple(changed.get(s, s) for s in plan.series))


def _using(planned: PlannedSeries, fit: Fit | Failure, index: int) -> PlannedSeries:
    series = planned.series
    if isinstance(fit, Failure):
        status = Status("failed", f"fit: {fit.reason}", traceback=fit.traceback, stopped=None)
        return replace(planned, series=replace(series, status=status))
    detector = replace(series.detector, fit=fit.training.digest)
    series = replace(
        series, detector=detector, status=replace(series.status, training=fit.training)
    )
    return PlannedSeries(planned.detector, planned.key._replace(detector=index), series)


def _packed(untrained: PackedPlugin, fit: Fit) -> PackedPlugin:
    """The trained detector for a job. Its source is that of the untrained one."""
    pickled, data = pickle.loads(fit.pickled)
    files = {
        Path(path): (digest, {Path(name): contents for name, contents in held.items()})
        for path, (digest, held) in data.items()
    }
    return replace(untrained, pickled=pickled, data=files)
