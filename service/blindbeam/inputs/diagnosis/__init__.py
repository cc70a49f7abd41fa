"""Finding out whether a well-formed sounding means something else than it was read as.

A sounding that a few separate paths explain is left alone. Any other may be a rich channel or a misread, and
the paths cannot tell which. But however rich, a channel is smooth from pilot to pilot, is the same kind of
wave all along the array, and has white noise. Each check measures one of these in a pass over the samples,
and only on a suspicion does it look for the explanation that fits, if need be by extracting the paths again.
"""

import numpy as np

from blindbeam.inputs.diagnosis import colour, delays, geometry, order, outliers, ports, squint, straightening
from blindbeam.inputs.diagnosis.case import Case
from blindbeam.inputs.diagnosis.precheck import A_DELAY, A_PLACE, A_REMAINDER, AN_ANGLE
from blindbeam.inputs.limits import MIN_PILOTS, Array
from blindbeam.phy import Cell, PathEstimate, Sounding
from blindbeam.phy.startup import any_estimate

# In the order of asking, each with what two paths must share for it to be worth asking.
_CHECKS = (
    (A_REMAINDER, colour.check),
    (AN_ANGLE, straightening.check),
    (AN_ANGLE, outliers.check),
    (AN_ANGLE, order.check),
    (A_DELAY, geometry.check),
    (A_PLACE, squint.check),
)


def diagnose(
    sounding: Sounding, cell: Cell, estimate: PathEstimate, places: Array | None, guessed_ports: bool
) -> tuple[PathEstimate, list[str]]:
    """The estimate to keep, and what its sender should know.

    The estimate changes only where the samples themselves can be mended. What needs a field of the request
    or of the cell is named and left to the sender.

    Args:
        places: As in `Reading`, and so is `guessed_ports`.
    """
    case = Case(sounding, cell, estimate, places)
    warnings, has_true_delays = [], True
    for sign, check in _CHECKS:
        if case.shared & sign and (finding := check(case)):
            warnings.append(finding.warning)
            if finding.mended is None:  # the paths are not the channel's, and tell nothing more
                return case.estimate, warnings
            case, has_true_delays = finding.mended, has_true_delays and check is not straightening.check
    if guessed_ports and len(case.estimate) > 1 and case.live_pilots >= MIN_PILOTS:
        warnings += ports.doubts(case)
    return case.estimate, warnings + (delays.path_warnings(case.estimate, cell) if has_true_delays else [])


def warm_up() -> None:
    """Compile the checks' kernels, or load them from the cache on disk."""
    cell = Cell(antennas=4)
    sounding = Sounding(np.ones((MIN_PILOTS, 4), np.complex128))
    case = Case(sounding, cell, any_estimate(), None)
    order.check(case)
    geometry.check(case)
    ports.compare_ports(case.taps.values, case.taps.weights, 0, case.lines[0], 1, 0, 0.0)
