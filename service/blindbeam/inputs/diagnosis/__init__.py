"""Finding out whether a well-formed sounding means something else than it was read as.

A sounding that a few separate paths explain is left alone. Any other may be a rich channel or a misread, and
the paths cannot tell which. But however rich, a channel is smooth from pilot to pilot, is the same kind of
wave all along the array, and has white noise. Each check measures one of these in a pass over the samples,
and only on a suspicion does it look for the explanation that fits, if need be by extracting the paths again.
"""

from typing import NamedTuple

from blindbeam.inputs.diagnosis import colour, geometry, order, outliers, ports, squint, straightening
from blindbeam.inputs.diagnosis.case import Case
from blindbeam.inputs.limits import MIN_PILOTS
from blindbeam.inputs.upload import Reading
from blindbeam.phy import Cell, PathEstimate, Sounding

_CHECKS = colour.check, straightening.check, outliers.check, order.check, geometry.check, squint.check


class Diagnosis(NamedTuple):
    """The estimate to keep, what its sender should know, and whether its delays are the channel's."""

    estimate: PathEstimate
    warnings: list[str]
    has_true_delays: bool = True


def diagnose(reading: Reading, sounding: Sounding, cell: Cell, estimate: PathEstimate) -> Diagnosis:
    """Run every check.

    The estimate changes only where the samples themselves can be mended. What needs a field of the request
    or of the cell is named and left to the sender.
    """
    case = Case(sounding, cell, estimate, reading.places)
    warnings: list[str] = []
    has_true_delays = True
    for check in _CHECKS:
        if case.live_pilots >= MIN_PILOTS and (finding := check(case)):
            warnings.append(finding.warning)
            if finding.mended is None:  # the paths are not the channel's, and tell nothing more
                return Diagnosis(case.estimate, warnings, has_true_delays=False)
            case, has_true_delays = finding.mended, has_true_delays and check is not straightening.check
    if reading.guessed_ports and len(case.estimate) > 1 and case.live_pilots >= MIN_PILOTS:
        warnings += ports.doubts(case)
    return Diagnosis(case.estimate, warnings, has_true_delays)
