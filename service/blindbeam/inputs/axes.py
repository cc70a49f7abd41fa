"""Working out which axis of an array is the pilots, the antennas, the users and the UE's ports."""

import functools
from itertools import permutations
from typing import NamedTuple

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs.limits import MAX_PILOTS, MAX_PORTS, MAX_SAMPLES, MIN_PILOTS

_Shape = tuple[int, ...]
_Roles = tuple[str, ...]

_NAMES = {
    "pilot": "pilot",
    "subcarrier": "pilot",
    "prg": "pilot",
    "antenna": "antenna",
    "user": "user",
    "port": "port",
    "symbol": "symbol",
    "batch": "batch",
}
_ORDER = ("user", "pilot", "port", "antenna")
# Tools keep their axes of length 1, so the number of axes and the antennas' place give the tool away.
_TOOLS: dict[_Roles, str] = {
    ("pilot", "symbol", "antenna", "port"): "nrChannelEstimate",
    ("receiver", "antenna", "user", "port", "symbol", "pilot"): "Sionna RT",
    ("batch", "receiver", "antenna", "user", "port", "symbol", "pilot"): "Sionna",
}
_LONGEST_PORT_AXIS = 8
_ONE_SYMBOL = "send one symbol, or their mean, such as H(:, symbol, :, :) from nrChannelEstimate"


class Layout(NamedTuple):
    """`array[picks].transpose(order)` is [users, pilots, ports, antennas], less users or ports if only one.

    Attributes:
        guessed_ports: The axis that nothing but its length marks as the ports, if there is one.
    """

    picks: tuple[int | slice, ...]
    order: tuple[int, ...]
    warnings: tuple[str, ...]
    guessed_ports: int | None


@functools.lru_cache(maxsize=256)
def layout_of(shape: _Shape, antennas: int, users: int, axes: str | None, port: int | None) -> Layout:
    """Find the one way in which a complex array of this shape holds the soundings of `users` users."""
    roles, warnings = _infer(shape, antennas, users, port) if axes is None else (_parse(shape, axes), ())
    lengths = dict(zip(roles, shape, strict=True))
    _check(shape, lengths, antennas, users, port)
    several = {"user": users > 1, "port": port is None and lengths.get("port", 1) > 1}
    wanted = [role for role in _ORDER if several.get(role, True)]
    picks = tuple(slice(None) if role in wanted else (port or 0) if role == "port" else 0 for role in roles)
    kept = [role for role in roles if role in wanted]
    guessed = roles.index("port") if axes is None and several["port"] and not _tool_of(roles) else None
    if guessed is not None and shape[guessed] == 3:
        warnings += (
            f"the axis of 3 in shape {list(shape)} was read as the user's ports, though users sound 1, 2 or "
            "4. For three users, POST /soundings; for OFDM symbols, send one; for ports, say so in `axes`",
        )
    if axes is None and len(shape) >= 6 and (roles[-5], *roles[-2:]) == ("antenna", "pilot", ""):
        warnings += (
            f"shape {list(shape)} is that of Sionna's path gains `a`, whose last axes are paths and time, "
            "but was read as a frequency response; send that response, or name the axes with `axes`",
        )
    return Layout(picks, tuple(kept.index(role) for role in wanted), warnings, guessed)


def axis_names(axes: str) -> list[str]:
    """The words of `axes`, as they were sent."""
    return axes.lower().replace(",", " ").split()


def _with_unit_axes(shape: _Shape, roles: _Roles) -> _Roles:
    """Extend the roles of the axes longer than 1 to all axes."""
    remaining = iter(roles)
    return tuple(next(remaining) if length > 1 else "" for length in shape)


def _parse(shape: _Shape, axes: str) -> _Roles:
    words = axis_names(axes)
    for end in (-1, 0):
        if words and words[end] == "iq":  # the pairs are one complex number by now
            del words[end]
            break
    for word in words:
        if word.removesuffix("s") not in _NAMES:
            raise Invalid(f"axes has the unknown name {word[:32]!r}; use {', '.join(_NAMES)}")
    roles = tuple(_NAMES[word.removesuffix("s")] for word in words)
    if len(set(roles)) < len(roles) or not {"pilot", "antenna"} <= set(roles):
        raise Invalid("axes must name pilot and antenna, and no axis twice, such as axes=antenna,pilot")
    if len(roles) == sum(length > 1 for length in shape):
        return _with_unit_axes(shape, roles)
    if len(roles) != len(shape):
        raise Invalid(
            f"axes names {len(roles)} axes but the array has shape {list(shape)}; "
            "name every axis, or every axis longer than 1"
        )
    return roles


def _infer(shape: _Shape, antennas: int, users: int, port: int | None) -> tuple[_Roles, tuple[str, ...]]:
    lengths = [length for length in shape if length > 1]
    has_ports = len(lengths) > 2 + (users > 1)
    usual = tuple(role for role in _ORDER if {"user": users > 1, "port": has_ports}.get(role, True))
    layout = f"[{', '.join(f'{role}s' for role in usual)}]"

    def fits(role: str, length: int) -> bool:
        if role == "port":
            return length <= _LONGEST_PORT_AXIS
        return role == "pilot" or length == (users if role == "user" else antennas)

    orders = permutations(usual) if len(lengths) == len(usual) else ()
    possible = [roles for roles in orders if all(map(fits, roles, lengths))]
    possible = [roles for roles in possible if lengths[roles.index("pilot")] >= MIN_PILOTS] or possible[:1]
    if not possible:
        raise Invalid(_misfit(shape, layout, antennas, users, has_ports))
    if has_ports and port is None:
        possible = _with_likely_ports(shape, possible, usual)
    if len(possible) == 1:
        return _with_unit_axes(shape, possible[0]), ()
    choices = " or ".join(f"axes={','.join(roles)}" for roles in possible)
    if list(shape) != lengths or possible[0] != usual or (has_ports and port is not None):
        raise Invalid(f"the order of the axes in shape {list(shape)} is ambiguous; send {choices}")
    return usual, (f"shape {list(shape)} fits more than one order and was read as {layout}; send {choices}",)


def _misfit(shape: _Shape, layout: str, antennas: int, users: int, has_ports: bool) -> str:
    text = f"the array has shape {list(shape)}; send {layout} with the cell's {antennas} antennas"
    if users > 1:
        text += f" and the {users} users of user_ids"
    if has_ports:
        text += (
            f" and at most {MAX_PORTS} ports, or name its axes with `axes`. For several OFDM symbols, "
            f"{_ONE_SYMBOL}; for several users, POST /soundings with their user_ids; "
            "a panel's columns, rows and polarisations go on one axis, in the cell's `array.order`"
        )
    return text


def _tool_of(roles: _Roles, *, but_for: str = "") -> _Roles | None:
    """The layout of the tool that has these roles in these places."""
    for tool in _TOOLS:
        if len(tool) == len(roles) and all(a in ("", but_for, b) for a, b in zip(roles, tool, strict=True)):
            return tool
    return None


def _with_likely_ports(shape: _Shape, possible: list[_Roles], usual: _Roles) -> list[_Roles]:
    """Narrow down the readings, and refuse one whose ports lie where a known tool keeps something else."""
    possible = [
        roles for roles in possible if shape[_with_unit_axes(shape, roles).index("port")] <= MAX_PORTS
    ] or possible[:1]
    known = [roles for roles in possible if _tool_of(_with_unit_axes(shape, roles))]
    if known:
        antennas_at = known[0].index("antenna")
        square = any(roles.index("pilot") == antennas_at for roles in possible)
        return possible if square else known
    for roles in possible:
        full = _with_unit_axes(shape, roles)
        if tool := _tool_of(full, but_for="port"):
            at = full.index("port")
            advice = {"symbol": _ONE_SYMBOL, "user": "POST /soundings with their user_ids"}
            raise Invalid(
                f"shape {list(shape)} is that of {_TOOLS[tool]}, whose axis of {shape[at]} is the "
                f"{tool[at]} axis; {advice.get(tool[at], 'send one of them')}. "
                f"If they are the user's ports, send axes={','.join(roles)}"
            )
    # As many users as ports are no reason to doubt the documented order: the samples tell if it is wrong.
    swapped = tuple({"user": "port", "port": "user"}.get(role, role) for role in usual)
    return [roles for roles in possible if roles != swapped] if usual in possible else possible


def _check(shape: _Shape, lengths: dict[str, int], antennas: int, users: int, port: int | None) -> None:
    has = f"the array of shape {list(shape)} has"
    if lengths["antenna"] != antennas:
        raise Invalid(f"{has} {lengths['antenna']} antennas, but the cell has {antennas}")
    if lengths.get("symbol", 1) > 1:
        raise Invalid(f"{has} {lengths['symbol']} symbols; {_ONE_SYMBOL}")
    if lengths.get("batch", 1) > 1:
        raise Invalid(f"{has} a batch of {lengths['batch']}; send one example, or name that axis user")
    if lengths.get("user", 1) != users:
        raise Invalid(
            f"{has} {lengths.get('user', 1)} user(s), not {users}; POST /soundings with an id for each"
        )
    ports = lengths.get("port", 1)
    if port is None and ports > MAX_PORTS:
        raise Invalid(
            f"{has} {ports} UE ports; send at most {MAX_PORTS}, or choose one with `port`, 0 to {ports - 1}. "
            "If that axis is OFDM symbols or users, send one of them"
        )
    if port is not None and not 0 <= port < ports:
        raise Invalid(f"port is {port}, but {has} {ports} UE port(s), counted from 0")
    pilots = lengths["pilot"]
    if (samples := pilots * antennas * (ports if port is None else 1)) > MAX_SAMPLES:
        raise TooLarge(f"{has} {samples} samples a sounding; send at most {MAX_SAMPLES}")
    if not MIN_PILOTS <= pilots <= MAX_PILOTS:
        raise Invalid(f"{has} {pilots} pilots; send {MIN_PILOTS} to {MAX_PILOTS}")
