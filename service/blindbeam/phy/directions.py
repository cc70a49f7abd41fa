"""Ours: what can be said of a path when its phase is not trusted. Both ends of the link use this.

That is its direction, how far that is spread, and its power in each polarisation.
"""

from blindbeam.phy import layout
from blindbeam.phy.array import Geometry
from blindbeam.phy.layout import ELEVATION, ETA, GIVEN_ETA, SINE, Paths
from blindbeam.phy.numerics.jit import leaf

NOISE_FLOOR = 1e-4  # of the sounding's power: people send noise-free channels
CLUSTER_NOISE = 0.02  # the noise that a cluster's misfit is as bad as

_CLUSTERED = 0.7  # the judged reciprocity under which a path is taken for part of a cluster
_CLUSTER_SPREAD = 0.002  # the variance of a sine within a cluster, in squared resolution cells
_POLARIZATION_KEPT = 0.5  # where eta is unknown


@leaf
def covariance_scale(paths: Paths) -> float:
    """How much too sure the Fisher matrix is. It counts only noise, but a cluster's atoms err without any."""
    header = paths.header
    if header[GIVEN_ETA] < 0:
        for i in range(len(paths.rows)):
            if paths.rows[i, ETA] < _CLUSTERED:
                counted = (header[layout.NOISE] + header[layout.UNEXPLAINED]) / header[layout.POWER]
                return float(max(CLUSTER_NOISE / max(counted, NOISE_FLOOR), 1.0))
    return 1.0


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
def polarization_kept(paths: Paths) -> float:
    """The share of a path's power that keeps its polarisation downlink; the rest is unpolarised."""
    if paths.polarizations == 1:
        return 1.0
    eta = paths.header[GIVEN_ETA]
    return float(eta**2 if eta >= 0 else _POLARIZATION_KEPT)
