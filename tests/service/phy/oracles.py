"""Channels, derivatives and rates from their definitions, to hold the kernels against."""

import numpy as np

from blindbeam.phy import Cell, Panel

LIGHT = 299_792_458.0
PAPER = Cell(pilot_spacing_hz=400e3, min_delay_s=0.0)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def channel(cell, paths, offsets_hz):
    """[frequencies, antennas] for rows of (delay, sine, Re gain, Im gain)."""
    f, n = np.atleast_1d(offsets_hz)[:, None], np.arange(cell.antennas)
    return sum(
        complex(real, imag)
        * np.exp(-2j * np.pi * f * delay)
        * np.exp(-2j * np.pi * n * cell.spacing_m * sine * (cell.ul_carrier_hz + f) / LIGHT)
        for delay, sine, real, imag in paths
    )


def pilots_hz(cell, pilots=128):
    return (np.arange(pilots) - pilots // 2) * cell.pilot_spacing_hz


def downlink(cell, paths, rb):
    return channel(cell, paths, cell.block_frequency_hz(rb) - cell.ul_carrier_hz)[0]


def as_rows(estimate):
    return np.column_stack([estimate.delays_s, estimate.sines, estimate.gains.real, estimate.gains.imag])


def draw_paths(rng, cell, count):
    """Paths of unit power in all, each in its own part of the delay window, strongest first."""
    window = 1 / cell.pilot_spacing_hz
    delays = (rng.permutation(count) + rng.uniform(0.2, 0.8, count)) / count * window
    gains = 0.8 ** np.arange(count) * np.exp(2j * np.pi * rng.random(count))
    gains /= np.linalg.norm(gains)
    delays += cell.window_start_s(cell.pilot_spacing_hz)
    return np.column_stack([delays, rng.uniform(-0.8, 0.8, count), gains.real, gains.imag])


def jacobian(function, point, steps):
    """Central differences, with the parameters on the last axis."""
    moves = np.diag(steps.ravel()).reshape(-1, *point.shape)
    return np.stack([(function(point + d) - function(point - d)) / (2 * d.sum()) for d in moves], axis=-1)


def sum_rate(h, beams, snr_db):
    """What users with these channel rows decode: the least common rate plus the private rates."""
    heard = abs(h @ beams.T) ** 2 * 10 ** (snr_db / 10)
    private = 1 + heard[:, 1:].sum(axis=1)
    return (
        np.log2(1 + heard[:, 0] / private).min()
        + np.log2(private / (private - heard[:, 1:].diagonal())).sum()
    )


def panel_channel(cell, places, gains, frequencies_hz, downlink=False):
    """[frequencies, ports, antennas] for rows of (delay, sine, sine of elevation) and gains [L, ports, P]."""
    panel, f = cell.panel, np.atleast_1d(frequencies_hz)[:, None, None, None]
    stretch = (cell.dl_element_spacing_m or cell.spacing_m) / cell.spacing_m if downlink else 1
    at = f if cell.beam_squint else cell.dl_carrier_hz if downlink else cell.ul_carrier_hz
    c, r = np.arange(panel.columns)[:, None, None], np.arange(panel.rows)[:, None]
    metres = c * cell.spacing_m * places[:, 1] + r * (panel.row_spacing_m or cell.spacing_m) * places[:, 2]
    waves = np.exp(-2j * np.pi * ((f - cell.ul_carrier_hz) * places[:, 0] + stretch * metres * at / LIGHT))
    names = {"polarization": "p", "column": "c", "row": "r"}
    order = "".join(names[word] for word in panel.order.split(","))
    return np.einsum(f"fcrl,lup->fu{order}", waves, gains).reshape(len(f), gains.shape[1], -1)


def panel_uplink(cell, places, gains, pilots=96):
    return panel_channel(cell, places, gains, cell.ul_carrier_hz + pilots_hz(cell, pilots))


def panel_downlink(cell, places, gains, rb=25):
    return panel_channel(cell, places, gains, cell.block_frequency_hz(rb), downlink=True)[0]


def panel_cell(columns=8, rows=2, polarizations=2, order="polarization,column,row", **fields):
    panel = Panel(columns=columns, rows=rows, polarizations=polarizations, row_spacing_m=0.112, order=order)
    bands = {"ul_carrier_hz": 1.95e9, "dl_carrier_hz": 2.14e9, "pilot_spacing_hz": 120e3}
    return Cell(array=panel, element_spacing_m=0.07, **(bands | fields))


def draw_panel_paths(rng, cell, count, ports):
    """As `draw_paths`, with a mean power of 1 in each pair of a port and a polarisation."""
    places = np.column_stack([draw_paths(rng, cell, count)[:, :2], rng.uniform(-0.4, 0.4, count)])
    places[:, 1:] *= [cell.panel.columns > 1, cell.panel.rows > 1]
    gains = gaussian(rng, count, ports, cell.panel.polarizations)
    gains *= (0.8 ** np.arange(count) / np.linalg.norm(gains, axis=(1, 2)))[:, None, None]
    return places, gains / np.sqrt(np.mean(np.sum(abs(gains) ** 2, axis=0)))


def as_places(estimate):
    return np.column_stack([estimate.delays_s, estimate.sines, np.sin(np.radians(estimate.elevations_deg))])


def log_det_rate(channels, beams, snr_db):
    """The sum rate of users with channels [ports, N] each, for beams [K + 1, layers, N]."""
    common, private = [], 0.0
    for k, h in enumerate(channels):
        heard = [h @ w.T @ w.conj() @ h.conj().T * 10 ** (snr_db / 10) for w in beams]
        rest = np.eye(len(h)) + sum(heard[1:])
        bits = [np.linalg.slogdet(c)[1] / np.log(2) for c in (rest + heard[0], rest, rest - heard[1 + k])]
        common, private = [*common, bits[0] - bits[1]], private + bits[1] - bits[2]
    return min(common) + private
