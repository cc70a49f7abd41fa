"""The tables and plots of the `feedback` study. Gains are blindbeam's, on paired draws."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from blindbeam_client.baselines.etype2 import COMBINATIONS
from blindbeam_client.scoring import Interval, mean_interval, percent_gain
from blindbeam_client.simulate.methods import PERFECT
from blindbeam_client.simulate.plots import SNR_LABEL, draw_curve
from blindbeam_client.simulate.results import Results
from blindbeam_client.studies.report import Report
from blindbeam_client.style import COLOURS, MARKERS, Axes, Figure
from blindbeam_client.terminal import new_table

SNR_DB = 25.0
OURS, SDMA, TYPE1, ETYPE2 = "blindbeam", "no common stream", "Type I", "eType II"
COVARIANCE, RESAMPLED = "covariance", "resampled"
POOLED, HYBRID = "eType II, 4 reports", "eType II with resampled"

Point: TypeAlias = Mapping[str, Results]  # by method
Sweep: TypeAlias = Mapping[str, Mapping[Any, Point]]  # by file, then by the value that is swept

_LINEUP = (OURS, ETYPE2, TYPE1, RESAMPLED, COVARIANCE)
HELPED = (OURS, ETYPE2, POOLED, HYBRID, PERFECT)
_FEEDBACK = (ETYPE2, TYPE1)
_STYLES: Mapping[str, dict[str, Any]] = {
    name: {"color": COLOURS[index], "marker": MARKERS[index]} for index, name in enumerate(_LINEUP)
}
_GROSS: dict[str, Any] = {"linestyle": "--", "linewidth": 0.9}
_ONE_LAYER: dict[str, Any] = {"linestyle": ":", "markerfacecolor": "none"}
_NET_AND_GROSS = "Solid lines are net of downlink pilots, dashed ones gross"
_BETTER_RANK = "Gains are over each codebook's better rank"
_HEADLINE_KM_H = (3, 30)
_NET, _RATE_LABEL = "net_sum_rate", "Sum rate (bit/s/Hz)"


def combination(number: int) -> str:
    """The name of eType II with this paramCombination."""
    return ETYPE2 if number == 6 else f"{ETYPE2}, combination {number}"


def one_layer(name: str) -> str:
    """The name of a method that is held to one layer a user."""
    return f"{name}, 1 layer"


def headline(speeds: Sweep, names: Sequence[str] = _LINEUP) -> Report:
    """Methods at walking and at driving speed, net of pilots."""
    cases = {f"{file}, {v} km/h": points[v] for file, points in speeds.items() for v in _HEADLINE_KM_H}
    title = "Net of downlink pilots, bit/s/Hz (blindbeam's gain, %)"
    table = new_table("method", "bits a report", *cases, title=title)
    for name in names:
        sizes = np.nan_to_num([_bits(point, name) for point in cases.values() if name in point])
        cells = (_headline_cell(point, name) for point in cases.values())
        table.add_row(name, "-" if name == PERFECT else f"{sizes.mean():.0f}", *cells)

    def draw(canvas: Figure) -> None:
        axes = canvas.subplots()
        for index, name in enumerate(names):
            rates = [_rate(point, name).mean if name in point else np.nan for point in cases.values()]
            places = [case + 0.17 * (index - 2) for case in range(len(cases))]
            bars = axes.bar(places, rates, 0.16, label=name)
            axes.bar_label(bars, fmt="%.1f", size=7)
        axes.set_xticks(range(len(cases)), list(cases), parse_math=False)
        axes.set(ylabel=f"{_RATE_LABEL}, net of downlink pilots")
        axes.grid(False, axis="x")
        canvas.legend(loc="outside upper center", ncols=len(names), handlelength=1)

    return Report(tables=[table], draw=draw, size_in=(max(6.5, 1 + 1.7 * len(cases)), 3.6))


def curves(sweep: Sweep, label: str, title: str, linear_up_to: float | None = None) -> Report:
    """Rates and gains against one setting, whose axis turns logarithmic at `linear_up_to`."""
    columns = (f"over {name}" for name in _FEEDBACK)
    table = new_table(
        label, *_LINEUP, *columns, title=f"Gross bit/s/Hz and blindbeam's net gain in %, {title}"
    )
    for file, points in sweep.items():
        for x, point in points.items():
            rates = (f"{_rate(point, name, 'sum_rate').mean:.1f}" for name in _LINEUP)
            table.add_row(f"{file}, {x:g}", *rates, *(f"{_gain(point, name):+.1f}" for name in _FEEDBACK))

    def draw(canvas: Figure) -> None:
        for points, above, below in _panels(canvas, sweep):
            xs = list(points)
            for name in _LINEUP:
                _draw_method(above, below, xs, [(point, name) for point in points.values()], name)
            if linear_up_to:
                below.set_xscale("symlog", linthresh=linear_up_to, linscale=0.5)
            below.set_xticks(xs, [f"{x:g}" for x in xs])
            below.set(xlabel=label)
            below.minorticks_off()
        _finish(canvas, f"Rate {title}")

    return Report(tables=[table], draw=draw, size_in=_size_in(sweep))


def by_snr(sweep: Sweep) -> Report:
    """Net rates against the downlink's SNR, and gains over each codebook at its better rank."""
    names = [each for name in (OURS, *_FEEDBACK) for each in (name, one_layer(name))]
    runs = {file: point[OURS] for file, points in sweep.items() for point in points.values()}

    def rate(file: str, name: str, snr_db: float) -> Interval:
        return mean_interval(runs[file].samples(name, snr_db, _NET))

    def gain(file: str, over: str, snr_db: float) -> Interval:
        better = max((over, one_layer(over)), key=lambda name: rate(file, name, snr_db).mean)
        return percent_gain(runs[file].samples(OURS, snr_db), runs[file].samples(better, snr_db, _NET))

    title = "Net bit/s/Hz by the downlink's SNR, and blindbeam's gain in % over each codebook's better rank"
    table = new_table("SNR", *names, *(f"over {name}" for name in _FEEDBACK), title=title)
    for file, results in runs.items():
        for db in results.experiment.snrs_db:
            rates = (f"{rate(file, name, db).mean:.1f}" for name in names)
            table.add_row(f"{file}, {db:g} dB", *rates, *(f"{gain(file, n, db):+.1f}" for n in _FEEDBACK))

    def draw(canvas: Figure) -> None:
        for (file, results), (_, above, below) in zip(runs.items(), _panels(canvas, sweep), strict=True):
            snrs_db = results.experiment.snrs_db
            for name in (OURS, *_FEEDBACK):
                for shown, look in ((name, {}), (one_layer(name), _ONE_LAYER)):
                    rates = [rate(file, shown, db).mean for db in snrs_db]
                    above.plot(snrs_db, rates, label=shown, **_STYLES[name], **look)
            for name in _FEEDBACK:
                draw_curve(below, snrs_db, [gain(file, name, db) for db in snrs_db], name, **_STYLES[name])
            below.set(xlabel="Downlink SNR (dB)", xticks=snrs_db)
        _finish(canvas, "Rate by the downlink's SNR, net of pilots", _BETTER_RANK, columns=3)

    return Report(tables=[table], draw=draw, size_in=_size_in(sweep))


def bits(sweep: Sweep) -> Report:
    """Rates and gains against the length of a report."""
    columns = ("bits", "power spanned", "gross", "net", "blindbeam's net gain, %")
    table = new_table("codebook", *columns, title="By the length of a report, in bit/s/Hz")
    names = {combination(number): f"{ETYPE2} {number}" for number in COMBINATIONS}
    for file, points in sweep.items():
        (point,) = points.values()
        for name, short in ({TYPE1: TYPE1} | names).items():
            spanned = point[name].samples(name, SNR_DB, "spanned_share").mean()
            rates = (f"{_rate(point, name, metric).mean:.1f}" for metric in ("sum_rate", _NET))
            table.add_row(
                f"{file}, {short}",
                f"{_bits(point, name):.0f}",
                f"{spanned:.2f}",
                *rates,
                f"{_gain(point, name):+.1f}",
            )

    def draw(canvas: Figure) -> None:
        for points, above, below in _panels(canvas, sweep):
            (point,) = points.values()
            by_length = sorted((_bits(point, combination(number)), number) for number in COMBINATIONS)
            for name in _LINEUP:
                if name == ETYPE2:
                    xs, shown = [x for x, _ in by_length], [combination(number) for _, number in by_length]
                else:
                    xs, shown = [_bits(point, name) if name == TYPE1 else 0], [name]
                _draw_method(above, below, xs, [(point, each) for each in shown], name)
            above.axhline(_rate(point, OURS).mean, color=_STYLES[OURS]["color"], linewidth=0.6)
            for x, number in by_length:
                rate = _rate(point, combination(number), "sum_rate").mean
                above.annotate(
                    str(number), (x, rate), (0, 4), textcoords="offset points", ha="center", size=7
                )
            above.margins(y=0.1)
            below.set(xlabel="Bits a report, with rank and CQI")
        _finish(canvas, "Rate by feedback bits; eType II's combinations are numbered")

    return Report(tables=[table], draw=draw, size_in=_size_in(sweep))


def common_stream(sweep: Sweep) -> Report:
    """The gain of rate splitting over the same design without a common stream."""
    gains = {
        file: {
            f"{users} users, {antennas} antenna{'s' * (antennas > 1)}": {
                snr_db: point[OURS].gain(OURS, SDMA, snr_db) for snr_db in point[OURS].experiment.snrs_db
            }
            for (users, antennas), point in points.items()
        }
        for file, points in sweep.items()
    }
    lines = {f"{file}, {case}": line for file, cases in gains.items() for case, line in cases.items()}
    snrs_db = list(next(iter(lines.values())))
    table = new_table(
        "case", *(f"{db:g} dB" for db in snrs_db), title="Gain of a common stream on the panel, %"
    )
    for case, line in lines.items():
        table.add_row(case, *(f"{gain:+.1f}" for gain in line.values()))

    def draw(canvas: Figure) -> None:
        panels = canvas.subplots(1, len(gains), sharey=True, squeeze=False)[0]
        for axes, (file, cases) in zip(panels, gains.items(), strict=True):
            for marker, (case, line) in zip(MARKERS, cases.items(), strict=False):
                draw_curve(axes, snrs_db, list(line.values()), case, marker=marker)
            axes.axhline(0, color="black", linewidth=0.8)
            axes.set(xlabel=SNR_LABEL, xticks=snrs_db)
            axes.set_title(file, parse_math=False)
        panels[0].set_ylabel("Gain of a common stream (%)")
        panels[0].legend(loc="upper left")

    return Report(tables=[table], draw=draw, size_in=(_size_in(sweep)[0], 3.4))


def _headline_cell(point: Point, name: str) -> str:
    if name not in point:
        return "-"
    return f"{_rate(point, name).mean:.1f}" + (
        "" if name in (OURS, PERFECT) else f" ({_gain(point, name):+.1f})"
    )


def _rate(point: Point, name: str, metric: str = _NET) -> Interval:
    return mean_interval(point[name].samples(name, SNR_DB, metric))


def _gain(point: Point, over: str, metric: str = _NET) -> Interval:
    return percent_gain(point[OURS].samples(OURS, SNR_DB), point[over].samples(over, SNR_DB, metric))


def _bits(point: Point, name: str) -> float:
    return float(point[name].samples(name, SNR_DB, "feedback_bits").mean())


def _size_in(sweep: Sweep) -> tuple[float, float]:
    return max(6.5, 1 + 3.4 * len(sweep)), 6.0


def _panels(canvas: Figure, sweep: Sweep) -> Iterator[tuple[Mapping[Any, Point], Axes, Axes]]:
    """For each file, its points, and axes for its rates and its gains."""
    grid = canvas.subplots(2, len(sweep), sharex="col", sharey="row", squeeze=False)
    grid[0, 0].set_ylabel(_RATE_LABEL)
    grid[1, 0].set_ylabel("blindbeam's gain (%)")
    for (file, points), (above, below) in zip(sweep.items(), grid.T, strict=True):
        above.set_title(file, parse_math=False)
        below.axhline(0, color=_STYLES[OURS]["color"], linewidth=0.8)
        yield points, above, below


def _draw_method(
    above: Axes, below: Axes, xs: list[float], shown: list[tuple[Point, str]], name: str
) -> None:
    style = _STYLES[name]
    above.plot(xs, [_rate(*each).mean for each in shown], label=name, **style)
    if name != OURS:
        draw_curve(below, xs, [_gain(*each) for each in shown], name, **style)
    if name in _FEEDBACK:
        gross: dict[str, Any] = _GROSS | {"color": style["color"], "marker": "_" if len(xs) == 1 else ""}
        above.plot(xs, [_rate(*each, "sum_rate").mean for each in shown], **gross)
        below.plot(xs, [_gain(*each, "sum_rate").mean for each in shown], **gross)


def _finish(canvas: Figure, title: str, key: str = _NET_AND_GROSS, columns: int = len(_LINEUP)) -> None:
    canvas.suptitle(f"{title}\n{key}; bars are 95% intervals", size="medium")
    handles, labels = canvas.axes[0].get_legend_handles_labels()
    canvas.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=2)
