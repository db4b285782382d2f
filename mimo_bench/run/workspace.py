"""A job as a worker holds it: its plugins unpacked, and the files that they have opened."""

import contextlib
import socket
import time
from collections import defaultdict

from mimo_bench.errors import DetectorError
from mimo_bench.link.link import Link, sampler_mark
from mimo_bench.link.receiver import Receiver
from mimo_bench.plugin import data_files
from mimo_bench.plugin.contract import Detector
from mimo_bench.plugin.packing import PackedPlugin, other_code
from mimo_bench.plugin.sources import installed_digest, is_bundled
from mimo_bench.run.job import Job, SeriesKey
from mimo_bench.run.stopwatch import Stopwatch


class Workspace:
    def __init__(self, job: Job, watch: Stopwatch) -> None:
        self.job, self.watch = job, watch
        self._began = time.time()
        self._links: dict[int, Link] = {}
        self._plugins: dict[int, object] = {}  # by the id of their packed form
        self._receivers: dict[tuple[int, int], Receiver] = {}
        # The files opened for the present step, and those read by each module as it loaded.
        self._opened: dict[str, bool] = {}
        self._read_at_load: dict[str, dict[str, data_files.DataFile]] = defaultdict(dict)

    def begin(self, step: int) -> None:
        self.watch.at(step)
        self._opened = {}

    def files(self, key: SeriesKey) -> dict[str, data_files.DataFile]:
        """Those that the series' plugins read as they loaded, or opened since the step began."""
        found: dict[str, data_files.DataFile] = {}
        for each in self._packed(key):
            found |= self._read_at_load[each.module]
        return found | data_files.describe(self._opened, self._began)

    def recording(self, key: SeriesKey) -> contextlib.AbstractContextManager[None]:
        """While this is in force, the files that the series' plugins open are noted."""
        return self._recording(*self._packed(key))

    def receiver(self, key: SeriesKey) -> Receiver:
        if (pair := (key.detector, key.link)) not in self._receivers:
            link, detector = self.link(key), self._shared(self.job.detectors[key.detector])
            assert isinstance(detector, Detector)
            self._receivers[pair] = Receiver(link, detector)
        return self._receivers[pair]

    def link(self, key: SeriesKey) -> Link:
        job = self.job
        if not self._links:
            if installed_digest("mimo_bench") != job.host:
                raise other_code(f"mimo-bench, on {socket.gethostname()},")
            if sampler_mark() != job.sampler:
                raise DetectorError("a worker's NumPy draws other instances; install the same one")
        if key.link not in self._links:
            link = job.links[key.link].open(lambda index: self._shared(job.link_plugins[index]))
            assert isinstance(link, Link)
            self._links[key.link] = link
        return self._links[key.link]

    def open(self, packed: PackedPlugin) -> object:
        """A copy of the plugin that no other step uses."""
        outer, self._opened = self._opened, {}
        try:
            with self._recording(packed):
                plugin = packed.open()
            self._read_at_load[packed.module] |= data_files.describe(self._opened, self._began)
        finally:
            self._opened = outer
        packed.restore_data(plugin)
        return plugin

    def _shared(self, packed: PackedPlugin) -> object:
        if id(packed) not in self._plugins:
            self._plugins[id(packed)] = self.open(packed)
        return self._plugins[id(packed)]

    def _packed(self, key: SeriesKey) -> list[PackedPlugin]:
        of_link = (self.job.link_plugins[index] for index in self.job.links[key.link].plugins)
        return [self.job.detectors[key.detector], *of_link]

    def _recording(self, *packed: PackedPlugin) -> contextlib.AbstractContextManager[None]:
        if all(is_bundled(each.module) for each in packed):
            return contextlib.nullcontext()
        return data_files.recording(self._opened)
