"""The paper's figure: the error rate against SNR, theory as lines and simulation as points."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import mimo_bench
from mimo_bench_paper.measure import Row, RunOptions, ok_rows
from mimo_bench_paper.printed import ALPHA, N

_ML_SIZE = 100  # small enough for the search to certify its answer quickly at every SNR shown
_THEORY_SNRS, _SIMULATED_SNRS = "8:14:0.1", "10:13:1"
_ENOUGH_ERRORS = 60  # vectors with errors, after which a point stops early


class Style(NamedTuple):
    """Dashes and markers tell the curves apart; colour only helps. No dashes means no theory."""

    label: str
    dashes: str | tuple[int, tuple[int, ...]]
    marker: str
    colour: str


_STYLES = {
    "polytope": Style("polytope relaxation", ":", "s", "#555555"),
    "clup-plt:r_sc=1.1": Style("CLuP, $r_{sc}$ = 1.1", "--", "^", "#0072b2"),
    "clup-plt:r_sc=1.3": Style("CLuP, $r_{sc}$ = 1.3", "-.", "o", "#d55e00"),
    "clup-plt:r_sc=1.5": Style("CLuP, $r_{sc}$ = 1.5", (0, (7, 2)), "D", "#007a5a"),
    "clup-anneal": Style("CLuP by annealing (mimo-bench's variant)", "", "v", "#aa3377"),
    "ml": Style(f"ML (estimate; points at n = {_ML_SIZE})", "-", "*", "#000000"),
}


class Curve(NamedTuple):
    style: Style
    theory: list[tuple[float, float]]
    simulated: Sequence[Row]


def curves(options: RunOptions) -> list[Curve]:
    """Predict and simulate every curve. All detectors of one size meet the same instances."""

    def simulate(specs: list[str], n: int) -> list[Row]:
        results = mimo_bench.compare(
            specs,
            n=n,
            alpha=ALPHA,
            snr=_SIMULATED_SNRS,
            min_errors=_ENOUGH_ERRORS,
            max_trials=options.trials,
            seed=options.seed,
            workers=options.workers,
            progress=True,
        )
        return ok_rows(results)

    large = [spec for spec in _STYLES if spec != "ml"]
    rows = simulate(large, N)
    points = {spec: [row for row in rows if _spec(row) == spec] for spec in large}
    # A point with an uncertified trial would not be ML's error rate.
    points["ml"] = [
        row for row in simulate(["ml"], _ML_SIZE) if not row["flags"].get("uncertified")
    ]
    return [
        Curve(style, _theory(spec) if style.dashes else [], points[spec])
        for spec, style in _STYLES.items()
    ]


def _spec(row: Row) -> str:
    r_sc = row["options"].get("r_sc")
    return f"{row['detector']}:r_sc={r_sc}" if r_sc else row["detector"]


def _theory(spec: str) -> list[tuple[float, float]]:
    """(SNR, p_err) along a line. CLuP's is its limit, and starts where that exists."""
    is_clup = spec.startswith("clup")
    spec += ",max_iter=1" if is_clup else ""  # the limit comes without following the path to it
    rows = ok_rows(mimo_bench.predict([spec], alpha=ALPHA, snr=_THEORY_SNRS, iterations=0))
    key = "limit" if is_clup else "predicted"
    return [(row["snr_db"], row[key]["p_err"]) for row in rows if row[key]]


def draw(all_curves: Sequence[Curve], path: Path) -> None:
    figure = Figure(figsize=(7, 5.2), layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel=r"SNR $1/\sigma^2$ (dB)", ylabel="$p_{err}$")
    handles = []
    for style, theory, simulated in all_curves:
        line: dict[str, Any] = {"color": style.colour, "linestyle": style.dashes, "linewidth": 1.4}
        size = 8 if style.marker == "*" else 7
        point: dict[str, Any] = {
            "color": style.colour,
            "marker": style.marker,
            "ms": size,
            "mfc": "none",
        }
        axes.plot(*zip(*theory, strict=True), **line)
        for row in simulated:
            _draw_point(axes, row, point)
        handles.append(Line2D([], [], label=style.label, **line | point))
    axes.set_title(
        rf"$\alpha$ = {ALPHA}. Lines: theory for $n \to \infty$. "
        f"Points: simulation at n = {N}, 95 % intervals.\n"
        "CLuP starts from the polytope; its lines end where its low-error limit does.\n"
        "A point with an arrow is an upper bound: no error was seen.",
        fontsize=9,
    )
    axes.set_ylim(bottom=1e-6)  # or the wide intervals of a short run squash the lines
    axes.grid(color="0.88")
    axes.legend(handles=handles, loc="lower left", handlelength=4.5, fontsize=9)
    figure.savefig(path, dpi=150)


def _draw_point(axes: Axes, row: Row, look: dict[str, Any]) -> None:
    low, high = row["p_err_ci"]
    p_err = row["p_err"] or high
    bars = [[p_err - low], [high - p_err]] if row["p_err"] else [[0.4 * high], [0]]
    axes.errorbar(
        [row["snr_db"]], [p_err], bars, uplims=not row["p_err"], capsize=2, lw=0.8, **look
    )
