"""Ours: what can be said of a path when its phase is not trusted. Both ends of the link use this.

That is its direction, how far that is spread, and its power in each polarisation.
"""

from blindbeam.numerics.jit import leaf
from blindbeam.phy import layout
from blindbeam.phy.array import Geometry
from blindbeam.phy.layout import ELEVATION, ETA, GIVEN_ETA, SINE, Paths

NOISE_FLOOR = (
    1e-4  # of the sounding's power; the least that 2D-NOMP takes, since people send noise-free channels
)

_LEAST_NOISE = 0.04  # of the sounding's power: no sounding is trusted beyond an SNR of 14 dB
_HIDDEN, _STILL_HIDDEN = 6.0, 2.4  # in variances of a lone path's gain; 6 is a path at the detection level
_CLUSTER_SPREAD = 0.002  # the variance of a sine within a cluster, in squared resolution cells
_CLUSTER_POLARIZATION = 0.5  # the share of a cluster's power that keeps its polarisation


@leaf
def covariance_scale(paths: Paths) -> float:
    """How much too sure the Fisher matrix is, where the reciprocity is unknown.

    It counts only noise. But a cluster's atoms err without any, and even a true reflection's phase changes
    across the duplex gap. Without this, a cleaner uplink would give a worse precoder.
    """
    header = paths.header
    if header[GIVEN_ETA] >= 0 or not len(paths.rows):
        return 1.0
    counted = (header[layout.NOISE] + header[layout.UNEXPLAINED]) / header[layout.POWER]
    return float(max(_LEAST_NOISE / max(counted, NOISE_FLOOR), 1.0))


@leaf
def diffuse_power(paths: Paths, pooled: bool) -> float:
    """The power per sample that has no direction: what the paths leave, and paths too weak to be detected.

    A dual-polarised panel is small, and each of its atoms gathers much, so that a weak sounding shows few.
    Of those that one sounding hides, others that are `pooled` with it show more than half.
    """
    hidden = 0.0
    if paths.polarizations > 1 and paths.header[GIVEN_ETA] < 0:
        for i in range(len(paths.rows)):
            variance = paths.extras[i, layout.GAIN_VARIANCE]
            hidden = min(hidden, variance) if i else variance
    return float(paths.header[layout.UNEXPLAINED] + (_STILL_HIDDEN if pooled else _HIDDEN) * hidden)


@leaf
def spread_of(paths: Paths, path: int, scale: float, array: Geometry) -> tuple[float, float]:
    """The variances of the sines of a path's angle and elevation: their errors, and a cluster's own width."""
    first, width = paths.parameters * path, _CLUSTER_SPREAD * (1 - paths.rows[path, ETA] ** 2)
    across, up = 1 / (array.columns * array.across) ** 2, 1 / (array.rows * array.down) ** 2  # squared cells
    error = paths.covariance[first + ELEVATION, first + ELEVATION] if paths.parameters > ELEVATION else 0.0
    return (
        min(scale * paths.covariance[first + SINE, first + SINE] + width * across, across / 4),
        min(scale * error + width * up, up / 4),
    )


@leaf
def polarization_kept(paths: Paths, path: int) -> float:
    """The share of a path's power that keeps its polarisation downlink; the rest is unpolarised."""
    if paths.polarizations == 1:
        return 1.0
    reciprocal = paths.rows[path, ETA] ** 2
    return float(
        reciprocal + (1 - reciprocal) * (_CLUSTER_POLARIZATION if paths.header[GIVEN_ETA] < 0 else 0.0)
    )
