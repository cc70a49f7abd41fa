"""Which coded bits a transmission carries: 3GPP TS 38.212, 5.4.2.1 and 7.2.2.

A set of places in the circular buffer is a mask, with a bit for each `_PARTS`th of the buffer.
"""

from typing import Any

from blindbeam.numerics.jit import leaf

_PARTS = 62
_STARTS = 0, 16, 31, 53  # k0 by redundancy version; to a part, the two base graphs have the same
_ORDER = 0, 2, 3, 1


@leaf
def carried(tb_bits: int, mcs: Any, elements: float, rv: int) -> int:
    """The places that so many data elements carry, of a transport block that was first sent at this MCS."""
    code_rate = mcs["rate"] / mcs["order"]
    graph_2 = tb_bits <= 292 or (tb_bits <= 3824 and code_rate <= 0.67) or code_rate <= 0.25
    length = round(_PARTS * elements * mcs["order"] / (tb_bits * (5 if graph_2 else 3)))
    start, mask = _STARTS[rv], 0
    for part in range(start, start + min(max(length, 1), _PARTS)):
        mask |= 1 << part % _PARTS
    return mask


@leaf
def best_rv(tb_bits: int, mcs: Any, elements: float, heard: int, turn: int) -> int:
    """The redundancy version with most places not yet `heard`. Equals take turns in the usual order."""
    best, most = 0, -1
    for later in range(4):
        rv = _ORDER[(turn + later) % 4]
        new, count = carried(tb_bits, mcs, elements, rv) & ~heard, 0
        while new:
            new, count = new & (new - 1), count + 1
        if count > most:
            best, most = rv, count
    return best
