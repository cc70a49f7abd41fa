"""A slot's allocations as the API's JSON. In Python this would take as long as the rest of the slot."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from blindbeam.mac.nr.mcs import NOT_SENT
from blindbeam.mac.slot.context import Slot
from blindbeam.mac.slot.grants import ALLOCATION, GRANT
from blindbeam.mac.tables import Table
from blindbeam.numerics.jit import leaf, step
from blindbeam.numerics.types import Integers

Text = NDArray[np.uint8]

_NUMBER, _NAME = 128, 192  # In a template, this plus a column stands for its number, or the name in that row.
_LONGEST = 64
_COMMA = ord(",")


def as_texts(names: Sequence[str | bytes], longest: int = _LONGEST) -> Text:
    """A row for each, which a zero ends. No id needs escaping."""
    return np.array(names, f"S{longest + 1}").view(np.uint8).reshape(len(names), longest + 1)


def _template(text: str, row: np.dtype[np.void]) -> bytes:
    """`#column` is a number of the row, and `@column` a name."""

    def mark(found: re.Match[str]) -> str:
        return chr((_NUMBER if found[1] == "#" else _NAME) + (row.names or ()).index(found[2]))

    return re.sub(r"([#@])(\w+)", mark, text).encode("latin-1")


def _numbers(*columns: str) -> str:
    return "".join(f'"{name}":#{name},' for name in columns)


_GRANT_HEAD = '{"user_id":"@user",' + _numbers(
    "harq", "transmission", "mcs", "layers", "tb_bits", "dci_mcs", "rv", "ndi"
)
_COMMON_HEAD = "{" + _numbers("mcs", "layers", "tb_bits")
_PORTS = '"dmrs_ports":[#port]', '"dmrs_ports":[#port,#second_port]'
_PART = np.dtype([("user", "<i8"), ("flow", "<i8"), ("bytes", "<i8")])
_OPEN, _ALLOCATION, _NO_COMMON, _COMMON, _, _SHARE, _SHARED_FLOWS, _SHARED_FLOW = range(8)
_AFTER_COMMON, _GRANT, _, _FLOW, _AFTER_GRANT, _AFTER_ALLOCATION, _CLOSE = range(8, 15)
_TEMPLATES = as_texts(
    [
        b"[",
        _template("{" + _numbers("first_rb", "num_rbs", "beams") + '"common":', ALLOCATION),
        b'null,"grants":[',
        *(_template(_COMMON_HEAD + ports + ',"shares":{', ALLOCATION) for ports in _PORTS),
        _template('"@user":#share,', GRANT),
        b'},"flows":{',
        _template('"@user":{"@flow":#bytes},', _PART),
        b'}},"grants":[',
        *(_template(_GRANT_HEAD + ports + ',"flows":{', GRANT) for ports in _PORTS),
        _template('"@flow":#bytes,', _PART),
        b"}},",
        b"]},",
        b"]",
    ],
    200,
)
_ROOM = 1536  # for an allocation, or for a grant with its flows and its share
_CLOSERS = ord("]"), ord("}")


def room_for(allocations: int, grants: int) -> Text:
    return np.empty(_ROOM * (1 + allocations + grants), np.uint8)


@step
def encode(slot: Slot, allocations: Table, grants: Table, names: Text, out: Text) -> int:
    """Returns the length of the text. `names` are the users', and then the flows'."""
    part = np.empty(3, np.int64)
    of_allocations, of_grants, first = allocations.view(np.int64), grants.view(np.int64), 0
    at, width, users = _write(out, 0, _OPEN, part, names), grants.itemsize // 8, len(slot.ues)
    for a, allocation in enumerate(allocations):
        row, own = of_allocations[a * allocations.itemsize // 8 :], range(first, first + allocation["grants"])
        at, first = _write(out, at, _ALLOCATION, row, names), own.stop
        if allocation["mcs"] != NOT_SENT:
            at = _write(out, at, _COMMON + allocation["layers"] - 1, row, names)
            for g in own:
                if grants[g]["share"]:
                    at = _write(out, at, _SHARE, of_grants[g * width :], names)
            at = _write(out, at, _SHARED_FLOWS, row, names)
            for grant in grants[own.start : own.stop]:
                if grant["share"]:
                    flow = slot.ues[grant["user"]]["first_flow"] + slot.tbs[grant["tb"]]["share_flow"]
                    part[0], part[1], part[2] = grant["user"], users + flow, grant["share"] // 8
                    at = _write(out, at, _SHARED_FLOW, part, names)
        at = _write(out, at, _NO_COMMON if allocation["mcs"] == NOT_SENT else _AFTER_COMMON, row, names)
        for g in own:
            at = _write(out, at, _GRANT + grants[g]["layers"] - 1, of_grants[g * width :], names)
            ue, sizes = slot.ues[grants[g]["user"]], slot.tbs[grants[g]["tb"]]["flow_bytes"]
            for j in range(ue["flows"]):
                if sizes[j]:
                    part[1], part[2] = users + ue["first_flow"] + j, sizes[j]
                    at = _write(out, at, _FLOW, part, names)
            at = _write(out, at, _AFTER_GRANT, row, names)
        at = _write(out, at, _AFTER_ALLOCATION, row, names)
    return _write(out, at, _CLOSE, part, names)


@leaf
def _write(out: Text, at: int, template: int, row: Integers, names: Text) -> int:
    """Fill in a template at this place, and return the next. A closing bracket replaces a comma before it."""
    if _TEMPLATES[template, 0] in _CLOSERS and out[at - 1] == _COMMA:
        at -= 1
    for mark in _TEMPLATES[template]:
        if mark == 0:
            break
        if mark < _NUMBER:
            out[at], at = mark, at + 1
        elif mark < _NAME:
            number, digits, bound = row[mark - _NUMBER], 1, 10
            while bound <= number:
                digits, bound = digits + 1, bound * 10
            for place in range(at + digits - 1, at - 1, -1):
                out[place], number = 48 + number % 10, number // 10
            at += digits
        else:
            for letter in names[row[mark - _NAME]]:
                if letter == 0:
                    break
                out[at], at = letter, at + 1
    return at
