"""The users' side of feedback: estimate the downlink from pilots, and report on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from blindbeam_client.arrays import Complex, Real
from blindbeam_client.baselines.etype2 import EType2
from blindbeam_client.baselines.type1 import Type1

_WIDEBAND_CQI_BITS = 4
_SUBBAND_CQI_BITS = 2


Codebook = Type1 | EType2


@dataclass(frozen=True, eq=False)
class Report:
    """All that the base station learns from a user, on each of the codebook's T stretches of the band.

    The powers stand for the CQI and the RSRP. They are not quantised, and each layer has its own.

    Attributes:
        directions: [T, rank, ports], the precoders that the indices give, each of norm 1.
        layer_powers: [T, rank], what the user would receive along each.
        powers: [T], the squared norm of its channel.
        bits: Those of the PMI, the rank and the CQI.
    """

    directions: Complex
    layer_powers: Real
    powers: Real
    bits: int


def make_report(codebook: Codebook, channels: Complex, rank: int) -> Report:
    """What a user reports who takes its channels for these, [blocks, antennas, ports]."""
    pmi: Any = codebook.select(channels, rank)  # of this codebook's own kind
    starts = codebook.starts
    widths = np.diff(starts, append=codebook.blocks)
    directions = codebook.precoders(pmi) * np.sqrt(rank)
    heard = channels @ np.repeat(directions, widths, axis=0).swapaxes(1, 2)
    layer_powers = np.add.reduceat(np.sum(np.abs(heard) ** 2, axis=1), starts) / widths[:, None]
    powers = np.add.reduceat(np.sum(np.abs(channels) ** 2, axis=(1, 2)), starts) / widths
    subbands = len(range(0, codebook.blocks, codebook.width)) if codebook.width < codebook.blocks else 0
    cqi_bits = _WIDEBAND_CQI_BITS + _SUBBAND_CQI_BITS * subbands
    return Report(directions, layer_powers, powers, codebook.bits(pmi) + codebook.rank_bits(rank) + cqi_bits)


def spanned_share(codebook: Codebook, report: Report, channels: Complex) -> float:
    """How much of the power of channels [blocks, antennas, ports] lies in the span of a report."""
    bases = np.linalg.qr(report.directions.swapaxes(1, 2))[0]
    inside = channels @ np.repeat(bases, np.diff(codebook.starts, append=codebook.blocks), axis=0)
    return float(np.sum(np.abs(inside) ** 2) / np.sum(np.abs(channels) ** 2))


def denoised(pilots: Complex, noise_variance: float) -> Complex:
    """Wiener-filter evenly spaced pilots [F, ...] by the power that each delay has over all other axes."""
    if not noise_variance:
        return pilots
    taps = np.fft.ifft(pilots, axis=0, norm="ortho")
    powers = np.mean(np.abs(taps) ** 2, axis=tuple(range(1, taps.ndim)), keepdims=True)
    gains = np.maximum(1 - noise_variance / powers, 1e-3)  # never nothing, so that there is a direction
    return np.fft.fft(taps * gains, axis=0, norm="ortho")


def time_correlation(earlier: Complex, later: Complex) -> float:
    """How alike two channels are, 0 to 1, whatever their common phase."""
    return float(abs(np.vdot(earlier, later)) / (np.linalg.norm(earlier) * np.linalg.norm(later) or 1.0))
