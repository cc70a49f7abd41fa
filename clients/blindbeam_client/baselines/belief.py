"""The base station's side of feedback: from a report to the mean and covariance of the channel now."""

import functools
from collections.abc import Sequence

import numpy as np

from blindbeam_client.arrays import Complex, Integers, Real
from blindbeam_client.baselines.covariance import unpolarised
from blindbeam_client.baselines.ports import Ports
from blindbeam_client.baselines.reports import Report

_NEIGHBOUR_CORRELATION = 0.9
_UNPOLARISED = 0.5
_SOUNDED = 0.7
_LEAST_MISSED = 1e-3


def believed_channel(
    reports: Sequence[Report],
    ports: Ports,
    units: Integers,
    antennas: int,
    correlation: float,
    sounded: Complex | None = None,
) -> tuple[Complex, Complex]:
    """The mean [B, antennas, N] of a user's channel on these stretches, and each row's covariance [B, N, N].

    When it was measured, the channel was the report, scaled by its powers, plus the power that the report
    misses. That lies outside the report's span, and is taken to come from near the directions which the user
    reported anywhere in the band. Since then, all but `correlation` of the channel has been drawn anew from
    its covariance over the band.

    Args:
        reports: Newest first. The older ones only add to the covariance.
        sounded: The downlink's covariance as the soundings tell it, to blend with that of the reports.
    """
    report = reports[0]
    rows = np.concatenate(
        [np.sqrt(each.layer_powers)[..., None] * each.directions.conj() for each in reports]
    )
    flat = rows.reshape(-1, ports.count)
    band = flat.conj().T @ flat / len(rows)
    nearby = near(band, ports)

    missed = np.maximum(report.powers - report.layer_powers.sum(axis=1), _LEAST_MISSED * report.powers)
    basis = np.linalg.qr(report.directions[units].swapaxes(1, 2))[0]
    outside = np.eye(ports.count) - basis @ basis.conj().swapaxes(1, 2)
    anew = unpolarised(band, _UNPOLARISED) + missed.mean() * nearby
    if sounded is not None:
        nearby = (1 - _SOUNDED) * nearby + _SOUNDED * _unit_trace(sounded)
        anew = (1 - _SOUNDED) * anew + _SOUNDED * anew.trace().real * _unit_trace(sounded)
    then = missed[units, None, None] * _unit_trace(outside @ nearby @ outside)
    means = np.zeros((len(units), antennas, ports.count), np.complex128)
    means[:, : rows.shape[1]] = correlation * rows[units]
    return means, (correlation**2 * then + (1 - correlation**2) * anew) / antennas


def near(covariance: Complex, ports: Ports) -> Complex:
    """Where the power is taken to lie that reports with this covariance miss. Its trace is 1."""
    return _unit_trace(unpolarised(covariance) * _taper(ports))


@functools.cache
def _taper(ports: Ports) -> Real:
    """Multiplying a covariance by this, entry by entry, spreads each direction over its neighbours."""
    first, second = np.divmod(np.arange(ports.count) % ports.elements, ports.n2)
    return np.asarray(_NEIGHBOUR_CORRELATION ** (abs(first - first[:, None]) + abs(second - second[:, None])))


def _unit_trace(matrices: Complex) -> Complex:
    traces = np.trace(matrices, axis1=-2, axis2=-1).real[..., None, None]
    return np.asarray(matrices / np.maximum(traces, 1e-300))
