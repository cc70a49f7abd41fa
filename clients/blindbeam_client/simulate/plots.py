"""The pictures of a run: rates, paths and beams."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from blindbeam_client.arrays import Complex, Real
from blindbeam_client.channels.site import SPEED_OF_LIGHT_M_S
from blindbeam_client.channels.truth import Rays
from blindbeam_client.client import Client
from blindbeam_client.scoring import Interval
from blindbeam_client.simulate.methods import PERFECT
from blindbeam_client.simulate.results import Results
from blindbeam_client.simulate.soundings import Sounded, sound_draw
from blindbeam_client.simulate.trial import Designer
from blindbeam_client.style import COLOURS, MARKERS, Axes, figure

RATE_LABEL = "Sum spectral efficiency (bit/s/Hz)"
SNR_LABEL = "Transmit SNR (dB)"

_OVERSAMPLING = 4
_FLOOR_DB = -40.0
_BEAMS_SHOWN = 4
_RAYS_SHOWN = 20
_EXTRACTED: dict[str, Any] = {"marker": "x", "s": 30, "color": COLOURS[1], "label": "extracted"}


def draw_curve(axes: Axes, x: Any, points: list[Interval], label: str, **style: Any) -> None:
    """A line through means, with their confidence intervals as bars."""
    half_widths = np.nan_to_num([point.half_width for point in points])
    axes.errorbar(x, [point.mean for point in points], half_widths, label=label, elinewidth=0.8, **style)


def draw_rates(axes: Axes, results: Results, styles: Mapping[str, dict[str, Any]]) -> None:
    """Each method's rate against SNR."""
    snrs_db = results.experiment.snrs_db
    for name in results.experiment.names:
        draw_curve(axes, snrs_db, [results.rate(name, snr) for snr in snrs_db], name, **styles[name])
    axes.set(xlabel=SNR_LABEL, ylabel=RATE_LABEL)
    axes.set_ylim(bottom=0)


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
    has_rows = experiment.channels.site.panel.rows > 1
    with sound_draw(client, experiment, 0) as sounded:
        designer = Designer(experiment, sounded)
        served = designer.served(name)
        beams = designer.design(name, snr_db)[0] if served else None
    with figure(path, size_in=(10, 7.5) if has_rows else (13, 4)) as canvas:
        rates, paths, patterns, *more = canvas.subplots(*((2, 2) if has_rows else (1, 3))).flat
        draw_rates(rates, results, {name: _line_style(name, i) for i, name in enumerate(experiment.names)})
        rates.set_title(f"Means of {experiment.draws} draws, 95% intervals")
        rates.legend(loc="upper left")
        _draw_paths(paths, sounded, experiment.cell_fields().get("min_delay_s"))
        patterns.set_title(f"Beams of {name} at {snr_db:g} dB\nDots mark each user's paths", parse_math=False)
        if beams is not None:
            _draw_beams(patterns, sounded, served, beams[len(beams) // 2])
        for axes in more:
            _draw_directions(axes, sounded)


def _steering(count: int, spacing_m: float, frequency_hz: float, angles_deg: Real) -> Complex:
    """The response of a line of elements, [angles, count]."""
    spacing = spacing_m * frequency_hz / SPEED_OF_LIGHT_M_S
    return np.asarray(np.exp(-2j * np.pi * spacing * np.outer(np.sin(np.radians(angles_deg)), range(count))))


def _draw_rays(axes: Axes, rays: Rays, ordinates: Real) -> None:
    """Ring the first user's strongest rays, each the larger the stronger it is."""
    strengths = np.linalg.norm(rays.ul_gains[0], axis=(1, 2))
    shown = np.argsort(-strengths)[: min(_RAYS_SHOWN, np.count_nonzero(strengths))]
    label = "true" if len(shown) == np.count_nonzero(strengths) else f"true, the {len(shown)} strongest"
    sizes = 30 + 120 * strengths[shown] / strengths.max()
    angles_deg = _degrees(rays.horizontal[0, shown])
    axes.scatter(angles_deg, ordinates[shown], sizes, facecolors="none", edgecolors=COLOURS[0], label=label)


def _degrees(sines: Real) -> Real:
    return np.asarray(np.degrees(np.arcsin(np.clip(sines, -1, 1))))


def _draw_paths(axes: Axes, sounded: Sounded, min_delay_s: float | None) -> None:
    """The first user's sounding on the angle-delay map, with the power of all its ports and rows."""
    site, found = sounded.draw.site, sounded.results[0]
    sounding = site.panel.arrange(sounded.series[0].samples[0])
    window_us = 1e6 / site.pilot_spacing_hz
    start_us = -window_us / 8 if min_delay_s is None else 1e6 * min_delay_s
    pilots = np.arange(len(sounding))
    bins = _OVERSAMPLING * site.pilots
    taper = np.hanning(len(pilots) + 2)[1:-1] * np.exp(2j * np.pi * pilots * start_us / window_us)
    angles_deg = np.linspace(-90, 90, 361)
    steering = _steering(site.panel.columns, site.element_spacing_m, site.ul_carrier_hz, angles_deg)
    by_angle = np.einsum("m,mpqcr,ac->pqrma", taper, sounding, steering.conj(), optimize=True)
    lines = by_angle.reshape(-1, *by_angle.shape[-2:])
    power = np.sum([np.abs(np.fft.ifft(line, bins, axis=0)) ** 2 for line in lines], axis=0)
    level_db = 10 * np.log10(power / power.max() + 1e-12)
    extent = (-90.25, 90.25, start_us - window_us / bins / 2, start_us + window_us - window_us / bins / 2)
    image = axes.imshow(level_db, origin="lower", aspect="auto", extent=extent, vmin=_FLOOR_DB, cmap="Greys")
    axes.figure.colorbar(image, ax=axes, label="dB")
    if isinstance(sounded.draw, Rays):
        _draw_rays(axes, sounded.draw, 1e6 * sounded.draw.delays_s[0])
    axes.scatter(found.angles_deg, 1e6 * found.delays_s, **_EXTRACTED)
    axes.set(xlabel="Angle (degrees)", ylabel="Delay (µs)", title="The first user's sounding and paths")
    axes.grid(False)
    axes.legend(frameon=True)


def _draw_directions(axes: Axes, sounded: Sounded) -> None:
    """The first user's paths in angle and elevation."""
    if isinstance(sounded.draw, Rays):
        _draw_rays(axes, sounded.draw, _degrees(sounded.draw.vertical[0]))
    axes.scatter(sounded.results[0].angles_deg, sounded.results[0].elevations_deg, **_EXTRACTED)
    axes.set(xlabel="Angle (degrees)", ylabel="Elevation (degrees)", xlim=(-90, 90), ylim=(-90, 90))
    axes.set_title("The first user's paths, seen from the panel")
    axes.legend(frameon=True)


def _draw_beams(axes: Axes, sounded: Sounded, served: list[int], beams: Complex) -> None:
    """The common beam and the strongest private ones, against the level of one element at full power.

    A beam's layers and polarisations add in power, and each angle is shown at its strongest elevation.
    """
    site, angles_deg = sounded.draw.site, np.linspace(-90, 90, 721)
    columns_m = site.dl_element_spacing_m or site.element_spacing_m
    across = _steering(site.panel.columns, columns_m, site.dl_carrier_hz, angles_deg)
    up = _steering(site.panel.rows, site.row_spacing_m, site.dl_carrier_hz, angles_deg[::20])
    fields = np.einsum("klqcr,ac,er->akelq", site.panel.arrange(beams), across, up, optimize=True)
    level_db = 10 * np.log10(np.sum(np.abs(fields) ** 2, axis=(-2, -1)).max(axis=-1) + 1e-18)
    top_db = level_db.max()
    if beams[0].any():
        axes.plot(angles_deg, level_db[:, 0], "k--", lw=1, label="common")
    strongest = np.argsort(-np.linalg.norm(beams[1:], axis=(1, 2)))[:_BEAMS_SHOWN]
    for colour, row in zip(COLOURS, sorted(strongest), strict=False):
        found = sounded.results[served[row]]
        axes.plot(angles_deg, level_db[:, row + 1], color=colour, lw=1, label=found.user_id)
        sizes = 40 * np.abs(found.gains) / max(np.abs(found.gains).max(initial=0), 1e-300)
        axes.scatter(found.angles_deg, np.full(len(sizes), top_db + 2), sizes, color=colour, linewidths=0)
    axes.set(
        xlabel="Angle (degrees)", ylabel="Array gain (dB)", xlim=(-90, 90), ylim=(top_db - 35, top_db + 9)
    )
    axes.legend(ncols=_BEAMS_SHOWN + 1, loc="upper center", columnspacing=1, handlelength=1.4)
