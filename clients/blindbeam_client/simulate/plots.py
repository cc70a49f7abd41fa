"""The pictures of a run: rates, paths and beams."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from blindbeam_client.arrays import Complex, Real
from blindbeam_client.channels.model import SPEED_OF_LIGHT_M_S
from blindbeam_client.client import Client
from blindbeam_client.scoring import Interval
from blindbeam_client.simulate.methods import PERFECT
from blindbeam_client.simulate.results import Results
from blindbeam_client.simulate.trial import Designer, Sounded, sound_draw
from blindbeam_client.style import COLOURS, MARKERS, figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RATE_LABEL = "Sum spectral efficiency (bit/s/Hz)"
SNR_LABEL = "Transmit SNR (dB)"

_OVERSAMPLING = 4
_FLOOR_DB = -40.0
_BEAMS_SHOWN = 4


def draw_curve(axes: "Axes", x: Any, points: list[Interval], label: str, **style: Any) -> None:
    """A line through means, with their confidence intervals as bars."""
    half_widths = np.nan_to_num([point.half_width for point in points])
    axes.errorbar(x, [point.mean for point in points], half_widths, label=label, elinewidth=0.8, **style)


def _line_style(name: str, index: int) -> dict[str, Any]:
    """The look of the method in position `index`. Neighbours often coincide, and must both show."""
    if name == PERFECT:
        return {"color": "black", "linestyle": ":", "marker": "."}
    look = {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}
    return look | ({"linestyle": (0, (3, 4))} if index % 2 else {"markersize": 9, "markerfacecolor": "none"})


def plot_run(path: Path, client: Client, results: Results) -> None:
    """Draw the rates of a run beside the paths and beams of its first draw."""
    experiment = results.experiment
    name, snr_db = experiment.names[0], max(experiment.snrs_db)
    cell: dict[str, Any] = {**experiment.channels.cell_fields(), **experiment.cell}
    with sound_draw(client, experiment, 0) as sounded:
        beams = Designer(experiment, sounded).design(name, snr_db)[0] if sounded.detected else None
    with figure(path, size_in=(13, 4)) as canvas:
        rates, paths, patterns = canvas.subplots(1, 3)
        for index, method in enumerate(experiment.names):
            points = [results.rate(method, snr) for snr in experiment.snrs_db]
            draw_curve(rates, experiment.snrs_db, points, method, **_line_style(method, index))
        rates.set(
            xlabel=SNR_LABEL, ylabel=RATE_LABEL, title=f"Means of {experiment.draws} draws, 95% intervals"
        )
        rates.set_ylim(bottom=0)
        rates.legend()
        _draw_paths(paths, sounded, cell)
        patterns.set_title(f"Beams of {name} at {snr_db:g} dB; dots mark each user's paths")
        if beams is not None:
            _draw_beams(patterns, sounded, beams, cell)


def _steering(cell: dict[str, Any], frequency_hz: float, angles_deg: Real) -> Complex:
    """The array's response, [angles, N]."""
    spacing = cell["element_spacing_m"] * frequency_hz / SPEED_OF_LIGHT_M_S
    cycles = spacing * np.outer(np.sin(np.radians(angles_deg)), np.arange(cell["antennas"]))
    return np.asarray(np.exp(-2j * np.pi * cycles))


def _draw_paths(axes: "Axes", sounded: Sounded, cell: dict[str, Any]) -> None:
    """The first user's sounding on the angle-delay map."""
    sounding, found, truth = sounded.soundings[0], sounded.results[0], sounded.draw.paths
    window_us = 1e6 / cell["pilot_spacing_hz"]
    start_us = 1e6 * cell["min_delay_s"] if cell.get("min_delay_s") is not None else -window_us / 8
    pilots = np.arange(len(sounding))
    bins = _OVERSAMPLING * len(pilots)
    taper = np.hanning(len(pilots) + 2)[1:-1] * np.exp(2j * np.pi * pilots * start_us / window_us)
    angles_deg = np.linspace(-90, 90, 361)
    by_angle = (taper[:, None] * sounding) @ _steering(cell, cell["ul_carrier_hz"], angles_deg).conj().T
    power = np.abs(np.fft.ifft(by_angle, bins, axis=0)) ** 2
    level_db = 10 * np.log10(power / power.max() + 1e-12)
    extent = (-90.25, 90.25, start_us - window_us / bins / 2, start_us + window_us - window_us / bins / 2)
    image = axes.imshow(level_db, origin="lower", aspect="auto", extent=extent, vmin=_FLOOR_DB, cmap="Greys")
    axes.figure.colorbar(image, ax=axes, label="dB")
    if truth is not None:
        true_deg = np.degrees(np.arcsin(truth.sines[0]))
        axes.plot(true_deg, 1e6 * truth.delays_s[0], "o", ms=10, mfc="none", mew=1.3, label="true")
    axes.plot(found.angles_deg, 1e6 * found.delays_s, "x", ms=6, mew=1.3, color=COLOURS[1], label="extracted")
    axes.set(xlabel="Angle (degrees)", ylabel="Delay (µs)", title="The first user's sounding and paths")
    axes.grid(False)
    axes.legend(frameon=True)


def _draw_beams(axes: "Axes", sounded: Sounded, beams: Complex, cell: dict[str, Any]) -> None:
    """The common beam and the strongest private ones, against the level of one element at full power."""
    angles_deg = np.linspace(-90, 90, 721)
    level_db = 20 * np.log10(np.abs(_steering(cell, cell["dl_carrier_hz"], angles_deg) @ beams.T) + 1e-9)
    top_db = level_db.max()
    if beams[0].any():
        axes.plot(angles_deg, level_db[:, 0], "k--", lw=1, label="common")
    strongest = np.argsort(-np.linalg.norm(beams[1:], axis=1))[:_BEAMS_SHOWN]
    for colour, row in zip(COLOURS, sorted(strongest), strict=False):
        found = sounded.results[sounded.detected[row]]
        axes.plot(angles_deg, level_db[:, row + 1], color=colour, lw=1, label=found.user_id)
        sizes = 40 * np.abs(found.gains / found.gains[0])
        axes.scatter(found.angles_deg, np.full(len(sizes), top_db + 2), sizes, color=colour, linewidths=0)
    axes.set(
        xlabel="Angle (degrees)", ylabel="Array gain (dB)", xlim=(-90, 90), ylim=(top_db - 35, top_db + 9)
    )
    axes.legend(ncols=_BEAMS_SHOWN + 1, loc="upper center", columnspacing=1, handlelength=1.4)
