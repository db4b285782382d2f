"""Shows a run's progress on standard error: live on a terminal, and now and then in a log."""

import contextlib
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from importlib.util import find_spec

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from mimo_bench.report.rows import decibels
from mimo_bench.report.sections import scientific
from mimo_bench.run.series_run import SeriesRun
from mimo_bench.run.supervisor import busy_workers

_MOST_LINES = 12
_REDRAW_SECONDS = 0.5
_LOG_SECONDS = 60
_PATIENCE_SECONDS = 90
_COMPILING = "compiling kernels; later runs load them from disk"


@contextlib.contextmanager
def progress_display(enabled: bool) -> Iterator[Callable[[list[SeriesRun] | str, int], None]]:
    """Yields a function to call often, with the series or what is being done before they start,
    and the number of workers."""
    console = Console(stderr=True)
    has_widgets = console.is_jupyter and find_spec("ipywidgets") is not None
    is_live = enabled and (has_widgets if console.is_jupyter else console.is_terminal)
    live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
    began = time.monotonic()
    has_told = False
    due = began if is_live else began + _LOG_SECONDS

    def show(runs: list[SeriesRun] | str, workers: int) -> None:
        nonlocal due, has_told
        now = time.monotonic()
        compiles = enabled and any(each.is_compiling for each in busy_workers())
        if compiles and not is_live and not has_told:
            console.print(Text(_COMPILING))
            has_told = True
        if not enabled or now < due:
            return
        due = now + (_REDRAW_SECONDS if is_live else _LOG_SECONDS)
        share, status = _status(runs, workers, now - began)
        running = [] if isinstance(runs, str) else [run for run in runs if run.is_running]
        tables = [_estimates(running)] if running else []
        if is_live:
            bar = Table.grid(padding=(0, 1))
            bar.add_row(ProgressBar(1, share, width=24), Text(status))
            notes = [Text(_COMPILING)] if compiles else []
            live.update(Group(bar, *notes, *tables), refresh=True)
        else:
            console.print(Text(status), *tables)

    with live if is_live else contextlib.nullcontext():
        yield show


def _status(runs: list[SeriesRun] | str, workers: int, elapsed: float) -> tuple[float, str]:
    clock = timedelta(seconds=round(elapsed))
    if not workers:
        return 0.0, f"{clock}, waiting for workers"
    if isinstance(runs, str):
        return 0.0, f"{clock}, {runs}"
    waiting = [run.series.detector.label for run in runs if run.is_running and not run.tally.trials]
    if waiting:
        return 0.0, f"{clock}, {_why_waiting(waiting)}"
    if not any(run.is_running for run in runs):
        return 1.0, f"{clock}, trials done, computing predictions or counts"
    started = [run for run in runs if run.tally.trials]
    spent = sum(run.cost * run.tally.trials for run in started)
    left = sum(run.cost * max(run.expected_trials - run.tally.trials, 0) for run in started)
    share = spent / (spent + left) if spent else 1.0
    hedge = "at least" if any(run.may_take_longer for run in runs) else "about"
    remaining = timedelta(seconds=round(min(left / workers, 1e12)))
    return share, f"{share:.0%} in {clock}, {hedge} {remaining} left"


def _why_waiting(labels: list[str]) -> str:
    """A detector is suspected of hanging only once a single call of a plugin has lasted long."""
    busy = busy_workers()
    longest = max((each.plugin_seconds for each in busy), default=0.0)
    first, *others = dict.fromkeys(labels)
    who = f"{first} and {len(others)} more" if others else first
    if longest > _PATIENCE_SECONDS:
        return f"nothing yet from {who} (if {'one' if others else 'it'} hangs, use --timeout)"
    if any(each.is_compiling for each in busy):
        return "compiling"
    return f"nothing yet from {who}" if longest else "starting"


def _estimates(running: list[SeriesRun]) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    table.add_column("running", no_wrap=True, max_width=28)
    for run in running[:_MOST_LINES]:
        scenario = run.series.scenario
        figures = run.estimator.progress(run.tally, scenario)
        for name in ("n", "dB", *figures) if run is running[0] else ():
            table.add_column(name, justify="right", no_wrap=True)
        cells = (str(v) if isinstance(v, int) else scientific(v or None) for v in figures.values())
        table.add_row(
            Text(run.series.detector.label), str(scenario.n), decibels(scenario.snr_db), *cells
        )
    if len(running) > _MOST_LINES:
        table.add_row(f"and {len(running) - _MOST_LINES} more")
    return table
