"""What richer two-layer designs would gain over the default, on the same users.

    python benchmarks/richer_designs.py [--channels munich uma FILE...] [--draws 48]

Each design starts from the default's beams, frees every layer to take any weights on the 8x2x2 panel, and
maximises the mean log-det rate over channels drawn from a model (stochastic WMMSE). The setting is that of
panel_rates.py. Figures are gains in percent, with 95% intervals over the draws.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from harness import Row, run_parts
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from blindbeam import phy
from blindbeam.phy import layout
from blindbeam_client.channels.model import SPEED_OF_LIGHT_M_S, add_noise, complex_normal
from blindbeam_client.channels.site import Site
from blindbeam_client.channels.truth import Rays
from blindbeam_client.scoring import log_det_rates, percent_gain
from blindbeam_client.simulate import FileUsers

SNR_DB, BLOCKS, SAMPLES, STEPS = 25.0, [5, 25, 45], 96, 25

Array = NDArray[Any]


def sample_channels(
    site: Site, sines: Array, verticals: Array, gains: Array, kept: Array, rng: np.random.Generator
) -> Array:
    """[SAMPLES, 2, N] of paths [L, 2, 2] with fresh phases. Each keeps that share of its polarisation."""
    columns, rows = np.divmod(np.arange(site.panel.columns * site.panel.rows), site.panel.rows)
    metres = np.outer(sines, columns * site.element_spacing_m) + np.outer(
        verticals, rows * site.row_spacing_m
    )
    atoms = np.exp(-2j * np.pi * metres * site.dl_carrier_hz / SPEED_OF_LIGHT_M_S)
    size, share = np.sqrt(np.mean(abs(gains) ** 2, axis=(1, 2), keepdims=True)), kept[:, None, None]
    drawn = np.sqrt(share) * gains * np.exp(2j * np.pi * rng.random((SAMPLES, len(gains), 1, 1)))
    drawn += np.sqrt(1 - share) * size * complex_normal(rng, drawn.shape)
    return np.reshape(drawn.transpose(0, 2, 3, 1) @ atoms, (SAMPLES, 2, -1))


def from_estimate(site: Site, estimate: phy.PathEstimate, polarized: bool, rng: np.random.Generator) -> Array:
    """Channels from the estimated paths, at the powers that the default gives them."""
    gains, rows = estimate.all_gains, estimate._rows
    gains = gains * np.sqrt(rows[:, layout.MOMENT] / np.mean(abs(gains) ** 2, axis=(1, 2)))[:, None, None]
    verticals = np.sin(np.radians(estimate.elevations_deg))
    return sample_channels(site, estimate.sines, verticals, gains, polarized * rows[:, layout.ETA] ** 2, rng)


def from_rays(rays: Rays, user: int, rng: np.random.Generator) -> Array:
    """Channels from the true rays' directions and powers."""
    gains = rays.ul_gains[user]
    return sample_channels(
        rays.site, rays.horizontal[user], rays.vertical[user], gains, np.zeros(len(gains)), rng
    )


def stochastic_wmmse(channels: Array, beams: Array) -> Array:
    """Private beams [K, 2, N] for sampled channels [K, SAMPLES, 2, N], from these."""
    users, antennas, noise = len(channels), channels.shape[-1], 10 ** (-SNR_DB / 10)
    rows, each = channels.reshape(-1, antennas), np.arange(users)
    for _ in range(STEPS):
        heard = (rows @ beams.reshape(-1, antennas).T).reshape(users, SAMPLES, 2, -1)
        own = heard.reshape(users, SAMPLES, 2, users, 2)[each, :, :, each]
        receivers = np.linalg.solve(heard @ _adjoint(heard) + noise * np.eye(2), own)
        weighted = receivers @ np.linalg.inv(np.eye(2) - _adjoint(receivers) @ own)
        forms = weighted @ _adjoint(receivers)
        system = _adjoint(rows) @ (forms @ channels).reshape(-1, antennas)
        system += noise * np.einsum("ksaa->", forms).real * np.eye(antennas)
        right = _adjoint(channels.reshape(users, -1, antennas)) @ weighted.reshape(users, -1, 2)
        beams = np.linalg.solve(system, np.hstack(list(right))).T.reshape(users, 2, antennas)
        beams /= np.linalg.norm(beams)
    return beams


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def rates_of_draw(source: FileUsers, rng: np.random.Generator) -> dict[str, float]:
    rays, site, fields = source.pick(rng), source.site, source.cell_fields()
    assert isinstance(rays, Rays)
    cell = phy.Cell(**fields)
    found = [phy.extract_paths(phy.Sounding(y), cell) for y in add_noise(rays.uplink(), 10.0, rng)]
    csit = phy.estimate_downlink(found, cell, BLOCKS[1], layers=2)
    default = phy.precode(csit, SNR_DB).beams
    start = default[1:] + 0.004 * complex_normal(rng, default[1:].shape)  # so that any weight can grow
    turned, second = start.copy(), np.linalg.eigh(csit.second_moments)[1][..., -2].conj()
    turned[:, 1, second.shape[1] :] += second * np.linalg.norm(start[:, 1], axis=1, keepdims=True)
    faded, polarized = (
        np.array([from_estimate(site, each, p, rng) for each in found]) for p in (False, True)
    )
    true = np.array([from_rays(rays, user, rng) for user in range(len(found))])
    designs = {
        "an objective that counts fading": (faded, start),
        "and the polarisation of lone paths": (polarized, start),
        "and a second beam to start from": (polarized, turned),
        "fading, on the true ray powers": (true, start),
    }
    beams = {
        name: np.concatenate([0 * start[:1], stochastic_wmmse(*given)]) for name, given in designs.items()
    }
    channels = rays.downlink(BLOCKS).swapaxes(0, 1)
    scored = {name: log_det_rates(channels, each, SNR_DB) for name, each in ({"": default} | beams).items()}
    return {
        name: float(np.mean(common.min(1) + private.sum(1))) for name, (common, private) in scored.items()
    }


def gains(options: argparse.Namespace) -> Iterator[Row]:
    """Gain over the default, %."""
    columns = {}
    for path in options.channels:
        source = FileUsers(path, among=32, array="8x2x2", user_antennas=2)
        draws = [rates_of_draw(source, np.random.default_rng([0, draw])) for draw in range(options.draws)]
        default = [draw.pop("") for draw in draws]
        columns[Path(path).stem] = {
            name: percent_gain([d[name] for d in draws], default) for name in draws[0]
        }
    for name in next(iter(columns.values())):
        yield {"design": name, **{file: f"{column[name]:+.1f}" for file, column in columns.items()}}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--draws", type=int, default=48)
    threadpool_limits(1)
    run_parts(parser, {"gains": gains}, channels=("munich", "uma"))
