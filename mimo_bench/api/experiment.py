"""`Experiment`, and the functions `compare` and `load`, which are short ways to use one."""

import os
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from mimo_bench import values
from mimo_bench.api.detectors import Choices, ChosenDetector, choose_detectors
from mimo_bench.api.runner import Runner
from mimo_bench.api.scenarios import Scenarios
from mimo_bench.errors import InputError, unknown
from mimo_bench.experiment_file import read_experiment
from mimo_bench.parameters import (
    PARAMETERS,
    Parameters,
    Paths,
    argument_names,
    checked_values,
    warn,
    with_argument_names,
)
from mimo_bench.plugin.contract import Channel, Code
from mimo_bench.plugin.options import options_of
from mimo_bench.plugin.registry import Registry
from mimo_bench.report.curves import AXIS_LABELS
from mimo_bench.report.document import document, stored_series
from mimo_bench.report.results import Results, check_figure, draw
from mimo_bench.scenario.constellation import Constellation
from mimo_bench.store.store import Store
from mimo_bench.suites.file import fitting_suite
from mimo_bench.tally.metrics import metrics_of
from mimo_bench.values import Number, Numbers


@dataclass(frozen=True, eq=False)
class Experiment(Parameters):
    """All that a comparison is asked to do. Making one checks its values, and `run` runs it.

    Vary one with `dataclasses.replace`. Bad input raises `InputError`.

    {arguments}

    Example:
        >>> experiment = Experiment(["zf", "mmse"], n=4, m=8, snr="0:10:5", trials=100)
        >>> len(experiment.run())
        6
    """

    @classmethod
    @with_argument_names
    def from_file(cls, path: str | os.PathLike[str], **overrides: Any) -> "Experiment":
        """The experiment in a TOML file, whose keys are the arguments of this class.

        Paths in the file are relative to the file. `overrides` replace its values.
        """
        return cls(**read_experiment(values.path("path", path), overrides))

    @with_argument_names
    def run(self) -> Results:
        """Run it, and draw `plot` if that is given.

        A detector that fails gives a row with the status `failed`. Ctrl-C raises
        `KeyboardInterrupt`, whose attribute `results` holds the results so far.
        """
        check_figure(self)
        results = comparison(self)
        if self.plot is not None:
            try:
                draw(results, self)
            except InputError as error:  # the results are worth more than their plot
                warn(str(error))
        return results


def comparison(experiment: Parameters) -> Results:
    registry = Registry(experiment.plugins)
    chosen = choose_detectors(experiment.detectors, registry)
    scenarios = Scenarios(experiment, registry, len(chosen))
    if experiment.metric == "bler" and experiment.code is None:
        raise InputError("--metric bler needs --code")
    _check_plot_kind(experiment, chosen, scenarios)
    runner = Runner(experiment, chosen, scenarios, registry)
    if not experiment.detectors:
        _warn_if_most_decline(runner, scenarios, registry)
    return runner.run_all()


def _check_plot_kind(
    experiment: Parameters, chosen: list[ChosenDetector], scenarios: Scenarios
) -> None:
    options = [key for each in chosen for key in each.record.options]
    options += [
        key
        for each in scenarios.channels[:1]
        if isinstance(each.channel, Channel)
        for key in options_of(each.channel)
    ]
    known = dict.fromkeys(["auto", "map", *AXIS_LABELS, "coherence", *map(str.lower, options)])
    for name in experiment.plot_kind.split(","):
        if name.strip().replace("-", "_") not in known:
            raise unknown("--plot-kind", name, known)


def _warn_if_most_decline(runner: Runner, scenarios: Scenarios, registry: Registry) -> None:
    """The default detectors are the paper's, and suit few other scenarios."""
    labels = dict.fromkeys(series.detector.label for _, series, _ in runner.planned)
    running = {s.detector.label for _, s, _ in runner.planned if s.status.status != "skipped"}
    if 2 * len(running) < len(labels):
        suite = fitting_suite(scenarios.sources[0].scenario, scenarios.code is not None, registry)
        declining = ", ".join(label for label in labels if label not in running)
        warn(
            f"{declining} decline this scenario; name other detectors with -d"
            + (f", or run: mimo-bench suite {suite}" if suite else "")
        )


def compare(
    detectors: Choices = None,
    *,
    n: Numbers | None = None,
    m: Numbers | None = None,
    alpha: Numbers | None = None,
    snr: Numbers | None = None,
    ebn0: Numbers | None = None,
    modulation: str | Constellation = "bpsk",
    channel: str | os.PathLike[str] | Channel | NDArray[Any] = "gaussian",
    channel_var: str | None = None,
    channel_axes: str | None = None,
    channel_norm: str | None = None,
    channel_skip_zero: bool = False,
    channel_train: Number | None = None,
    csi_error: Numbers = 0.0,
    code: str | Code | None = None,
    coherence: Number = 1,
    seed: Number = 0,
    trials: Number | None = None,
    min_errors: Number | None = None,
    max_trials: Number | None = None,
    max_time: Number | None = None,
    estimator: str = "plain",
    precision: Number | None = None,
    per_iteration: bool = False,
    correlations: bool = False,
    soft: bool = False,
    ml_bound: bool = False,
    baseline: str | None = None,
    target: Number | None = None,
    metric: str | None = None,
    plugins: Paths = (),
    store: str | os.PathLike[str] | None = None,
    workers: Number | None = None,
    scheduler: str | None = None,
    timeout: Number | None = None,
    progress: bool = False,
) -> Results:
    """Run detectors on the same random instances. This is `Experiment(...).run()`.

    {arguments}

    Returns:
        One row for each detector in each scenario. A detector that fails gives a row with the
        status `failed`.

    Raises:
        InputError: for bad input.
        KeyboardInterrupt: on Ctrl-C. Its attribute `results` holds the results so far.

    Example:
        >>> results = compare(["zf", "mmse"], n=4, m=8, modulation="qpsk", snr=[5, 10], trials=100)
        >>> [(row["label"], row["snr_db"]) for row in results][:2]
        [('zf', 5.0), ('mmse', 5.0)]
    """
    return Experiment(**locals()).run()


@with_argument_names
def load(
    store: str | os.PathLike[str],
    detectors: str | Iterable[str] | None = None,
    *,
    per_iteration: bool = False,
    correlations: bool = False,
    soft: bool = False,
    ml_bound: bool = False,
    baseline: str | None = None,
    target: Number | None = None,
    metric: str | None = None,
) -> Results:
    """The results in a store. Nothing is run, and no plugin is needed.

    Args:
        store: the file that a comparison was stored in.
        detectors: keep only these, named as in the report.
        per_iteration, correlations, soft, ml_bound: report these too, where they were measured.
        baseline: pair every detector with this one, trial by trial.
        target: report the SNR needed for this rate.
        metric: what tables, plots, `target` and `baseline` go by: ber, ser, ver, bler or gmi.
    """
    return stored_results(Parameters(**locals()))


def stored_results(experiment: Parameters) -> Results:
    given = checked_values(experiment)
    with Store.reading(given.store, metrics_of(experiment)) as store:
        return Results(document(store, stored_series(store, given.detectors), experiment))


def _document_arguments(target: Any, names: Iterable[str]) -> None:
    """Fill in `{arguments}` in a docstring, from the declarations."""
    lines = ["Args:"]
    for each in map(PARAMETERS.__getitem__, names):
        text = argument_names(each.python_help or each.help)
        text = re.sub(r" +\[(?:compare: )?(.*)]$", r" Default: \1.", text)
        lines += textwrap.wrap(
            f"{each.name}: {text}", 92, initial_indent=" " * 4, subsequent_indent=" " * 8
        )
    lines += [
        "",
        "`n`, `m`, `alpha`, `snr`, `ebn0` and `csi_error` take a number, a list, or text such as",
    ]
    lines += ['"10:14:0.5". Every combination is run.']
    if target.__doc__:  # python -OO removes docstrings
        indent = re.findall(r"( *)\{arguments}", target.__doc__)[0]
        target.__doc__ = target.__doc__.replace("{arguments}", f"\n{indent}".join(lines))


_document_arguments(Experiment, PARAMETERS)
_document_arguments(compare, [name for name in compare.__annotations__ if name != "return"])
