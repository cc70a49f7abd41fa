"""How an estimate lies in one flat array of doubles. Stores keep that array, so a change is a new format.

    [prefix]  header  rows  covariance  [extras  directions]

The parts in brackets make the *extended* layout. It is used for all but one sounding of one port on one row.
A *pair* is a port of the user's with a polarisation of the array's, the polarisation counting fastest.
"""

from typing import NamedTuple

from blindbeam.numerics.jit import leaf, step
from blindbeam.numerics.types import Reals

# The prefix. MARK is EXTENDED. PARAMETERS is 4, or 5 with the elevation. SOUNDINGS is how many are pooled,
# DIRECTIONS how many rows the older ones left, and DIFFUSE what they left unexplained.
MARK, PORTS, POLARIZATIONS, RECEIVE_ANTENNAS, PARAMETERS, SOUNDINGS, DIRECTIONS, DIFFUSE = range(8)
PREFIX, EXTENDED = 8, -2.0

# The header. Powers are per sample. UNEXPLAINED is the channel's outside the paths; GIVEN_ETA is -1 for
# unknown.
COUNT, POWER, NOISE, UNEXPLAINED, GIVEN_ETA, WINDOW_START_S, WINDOW_S = range(7)
HEADER = 7

# A path's row. The gain is the RMS over the pairs, with the first's phase. ETA and MOMENT are the reciprocity
# and the power that `uplink.clusters` grants it. The covariance is of each path's first four, and ELEVATION.
DELAY_S, SINE, GAIN_REAL, GAIN_IMAG, ETA, MOMENT = range(6)
ROW, ELEVATION = 6, 4

# A path's extras: the sine of its elevation, the variance of one pair's gain if the path's place were known,
# and from PATTERN on each pair's gain over the row's, as real and imaginary parts.
VERTICAL, GAIN_VARIANCE, PATTERN = range(3)

# A direction: two sines, their variances, and the 2 x 2 covariance of one port's gains over the
# polarisations.
ACROSS, UP, ACROSS_VARIANCE, UP_VARIANCE, POWER_0, POWER_1, CROSS_REAL, CROSS_IMAG = range(8)
DIRECTION = 8


class Paths(NamedTuple):
    """The parts of an estimate, as kernels take them. They are views of its array."""

    header: Reals
    rows: Reals  # [L, ROW]
    covariance: Reals  # [parameters L, parameters L]
    extras: Reals  # [L, PATTERN + 2 pairs], or [L, 0]
    directions: Reals  # [any, DIRECTION]
    ports: int
    polarizations: int
    receive_antennas: int
    parameters: int
    soundings: float
    diffuse: float


class Sizes(NamedTuple):
    """Where an estimate's header is, the sizes of its tables, and where it ends."""

    header: int
    paths: int
    parameters: int
    extras: int
    directions: int
    end: int


@leaf
def sizes_at(values: Reals, start: int) -> Sizes:
    """Those of the estimate that begins at `start`."""
    header, parameters, extras, directions = start, 4, 0, 0
    if values[start + MARK] == EXTENDED:
        header, parameters = start + PREFIX, int(values[start + PARAMETERS])
        extras = PATTERN + 2 * int(values[start + PORTS] * values[start + POLARIZATIONS])
        directions = int(values[start + DIRECTIONS])
    count = int(values[header + COUNT])
    end = header + HEADER + count * (ROW + parameters * parameters * count + extras) + DIRECTION * directions
    return Sizes(header, count, parameters, extras, directions, end)


@step
def unpack(values: Reals, start: int) -> tuple[Paths, int]:
    """The estimate that begins at `start`, and where it ends."""
    header, count, parameters, extra, directions, end = sizes_at(values, start)
    rows, at = _table(values, header + HEADER, count, ROW)
    covariance, at = _table(values, at, parameters * count, parameters * count)
    extras, at = _table(values, at, count, extra)
    tables = (
        values[header : header + HEADER],
        rows,
        covariance,
        extras,
        _table(values, at, directions, DIRECTION)[0],
    )
    ports = polarizations = antennas = 1
    soundings, diffuse = 1.0, 0.0
    if extra:
        ports, polarizations = int(values[start + PORTS]), int(values[start + POLARIZATIONS])
        antennas = int(values[start + RECEIVE_ANTENNAS])
        soundings, diffuse = values[start + SOUNDINGS], values[start + DIFFUSE]
    return Paths(*tables, ports, polarizations, antennas, parameters, soundings, diffuse), end


@step
def _table(values: Reals, start: int, rows: int, columns: int) -> tuple[Reals, int]:
    end = start + rows * columns
    return values[start:end].reshape((rows, columns)), end


@leaf
def gain_of(paths: Paths, path: int) -> complex:
    """A path's gain, as in its row."""
    return complex(paths.rows[path, GAIN_REAL], paths.rows[path, GAIN_IMAG])


@leaf
def vertical_of(paths: Paths, path: int) -> float:
    """The sine of a path's elevation."""
    return paths.extras[path, VERTICAL] if paths.extras.shape[1] else 0.0


@leaf
def pattern_of(paths: Paths, path: int, port: int, polarization: int) -> complex:
    """One pair's gain over that in the path's row."""
    if not paths.extras.shape[1]:
        return 1 + 0j
    at = PATTERN + 2 * (port * paths.polarizations + polarization)
    return complex(paths.extras[path, at], paths.extras[path, at + 1])
