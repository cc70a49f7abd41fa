"""The entry to 2D-NOMP: one sounding (8) in, its paths and their covariance out."""

import math

import numpy as np

from blindbeam.numerics.jit import kernel
from blindbeam.numerics.sinusoids import make_grid, make_samples
from blindbeam.numerics.types import Complexes, Reals
from blindbeam.phy.cell import Cell
from blindbeam.phy.paths import PathEstimate
from blindbeam.phy.sounding import Sounding
from blindbeam.phy.uplink.detection import median_noise
from blindbeam.phy.uplink.fit import make_fit
from blindbeam.phy.uplink.masks import survey
from blindbeam.phy.uplink.pursuit import pursue
from blindbeam.phy.uplink.report import blank_estimate, report, units_of
from blindbeam.phy.uplink.request import Request, request_of, samples_by_pair
from blindbeam.phy.uplink.tracking import LastPaths, resume

_LOWEST, _HIGHEST = 1e-50, 1e50  # amplitudes whose fourth powers a float64 still holds
_SOUND, _OUT_OF_RANGE, _TOO_FEW_PILOTS = range(3)
_NO_PLACES = np.zeros((0, 3))


def extract_paths(sounding: Sounding, cell: Cell) -> PathEstimate:
    """Find the propagation paths in one uplink sounding by 2D-NOMP.

    Returns:
        The paths, strongest first, and their covariance; none if only noise was seen.

    Raises:
        ValueError: The sounding does not fit the cell, or holds nothing that could be a channel.
    """
    samples = samples_by_pair(sounding, cell)
    values, verdict = _extract(samples, request_of(sounding, cell), _NO_PLACES, 0.0, True)
    if verdict == _SOUND:
        return PathEstimate(values)
    if len(broken := np.argwhere(~np.isfinite(sounding.samples))):
        raise ValueError(
            f"the sounding holds NaN or infinity, first at pilot {broken[0, 0]}, antenna {broken[0, -1]}"
        )
    if verdict == _OUT_OF_RANGE:
        raise ValueError(f"the sounding's level, with and without gain_db, must be {_LOWEST} to {_HIGHEST}")
    if np.count_nonzero(samples.any(axis=(1, 2))) == 1:
        raise ValueError("all pilots but one are zero, so no delay can be told; send at least two")
    raise ValueError(
        "the ports and polarisations have no element, or fewer than two pilots, in common that are not "
        "zero; send all of them on the same pilots, or one port alone"
    )


def track_paths(
    sounding: Sounding, cell: Cell, last: LastPaths, *, may_move: bool = True
) -> PathEstimate | None:
    """As `extract_paths`, but from the user's last paths. None if they no longer explain its sounding.

    Args:
        may_move: If not, they must do so as they stand, and the answer is quick either way.
    """
    values, _ = _extract(
        samples_by_pair(sounding, cell), request_of(sounding, cell), last.places, last.tolerated, may_move
    )
    return estimate if last.led_to(estimate := PathEstimate(values)) else None


@kernel
def _extract(
    samples: Complexes, request: Request, places: Reals, tolerated: float, may_move: bool
) -> tuple[Reals, int]:
    """The values of a `PathEstimate` for samples [M, Q, C R], and whether the sounding could be used."""
    masks, array = survey(samples, request.array.polarizations), request.array
    units, amplitude = units_of(request, masks), masks.amplitude
    in_range = min(amplitude, units.level) > _LOWEST and max(amplitude, units.level) < _HIGHEST
    if not in_range or len(masks.pilots) < 2:
        verdict = _SOUND if amplitude == 0 else _TOO_FEW_PILOTS if in_range else _OUT_OF_RANGE
        return blank_estimate(request, units, samples.shape[1], 0), verdict

    grid = make_grid(masks.pilots, masks.elements, array.rows, units.squint)
    y = make_samples(grid, samples, masks.first, masks.stride, masks.pairs, 1 / amplitude)
    capacity = request.max_paths  # and paths that are too late take places before they are left out
    capacity = capacity if math.isinf(request.max_delay_s) else max(capacity, min(2 * capacity, 64))
    fit = make_fit(grid, y, masks.measured_pairs, max(min(capacity, int(grid.measured) // 4), 1))
    given = min(request.noise_variance / amplitude**2, 1e6) if request.noise_variance >= 0 else -1.0
    median = median_noise(grid, y, masks.a_measured_pair) if given < 0 else 0.0
    tracked = resume(grid, y, fit, places, units, max(given, median)) if len(places) else 0
    if len(places) and not tracked:
        return blank_estimate(request, units, samples.shape[1], 0), _SOUND
    count, noise, residual = pursue(
        grid, y, fit, tracked, tolerated, may_move, given, median, request.false_alarm_rate, request.eta > 0
    )
    return report(grid, fit, count, noise, residual, request, units), _SOUND
