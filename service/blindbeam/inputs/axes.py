"""Working out which axis of an array is the pilots, the antennas, the users and the UE's ports."""

import functools
from itertools import permutations
from typing import NamedTuple

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs.limits import MAX_PILOTS, MAX_SAMPLES, MIN_PILOTS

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
_MAX_UE_PORTS = 8
_ONE_SYMBOL = "send one symbol, or their mean, such as H(:, symbol, :, port) from nrChannelEstimate"

_Shape = tuple[int, ...]
_Roles = tuple[str, ...]


class Layout(NamedTuple):
    """`array[picks].transpose(order)` is [pilots, antennas], after an axis of users if there are several."""

    picks: tuple[int | slice, ...]
    order: tuple[int, ...]
    warnings: tuple[str, ...]


@functools.lru_cache(maxsize=256)
def layout_of(shape: _Shape, antennas: int, users: int, axes: str | None, port: int | None) -> Layout:
    """Find the one way in which a complex array of this shape holds the soundings of `users` users."""
    wanted = ("user", "pilot", "antenna")[users == 1 :]
    warnings: tuple[str, ...] = ()
    if axes is None:
        roles, warnings = _infer(shape, wanted, antennas, users, port)
    else:
        roles = _parse(shape, axes)
    _check(shape, dict(zip(roles, shape, strict=True)), antennas, users, port)
    picks = tuple(slice(None) if role in wanted else (port or 0) if role == "port" else 0 for role in roles)
    kept = [role for role in roles if role in wanted]
    return Layout(picks, tuple(kept.index(role) for role in wanted), warnings)


def _with_unit_axes(shape: _Shape, roles: _Roles) -> _Roles:
    """Extend the roles of the axes longer than 1 to all axes."""
    remaining = iter(roles)
    return tuple(next(remaining) if length > 1 else "" for length in shape)


def _parse(shape: _Shape, axes: str) -> _Roles:
    words = [word.lower() for word in axes.replace(",", " ").split()]
    if words[-1:] == ["iq"]:  # the pairs are one complex number by now
        words.pop()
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


def _infer(
    shape: _Shape, wanted: _Roles, antennas: int, users: int, port: int | None
) -> tuple[_Roles, tuple[str, ...]]:
    lengths = [length for length in shape if length > 1]
    usual = (*wanted, "port") if port is not None and len(lengths) > len(wanted) else wanted
    layout = f"[{', '.join(f'{role}s' for role in wanted)}]"
    if len(lengths) > len(usual):
        raise Invalid(
            f"the array has shape {list(shape)}, with more axes than {layout}. For several OFDM symbols, "
            f"{_ONE_SYMBOL}; for several UE ports, choose one with `port`; "
            "for several users, POST /soundings with their user_ids"
        )

    def fits(role: str, length: int) -> bool:
        if role == "port":
            return length <= _MAX_UE_PORTS
        return role == "pilot" or length == (users if role == "user" else antennas)

    orders = permutations(usual) if len(lengths) == len(usual) else ()
    possible = [roles for roles in orders if all(map(fits, roles, lengths))]
    possible = [roles for roles in possible if lengths[roles.index("pilot")] >= MIN_PILOTS] or possible[:1]
    if not possible:
        raise Invalid(
            f"the array has shape {list(shape)}; send {layout} with the cell's {antennas} antennas"
            + (f" and the {users} users of user_ids" if users > 1 else "")
            + (", or name its axes with `axes`" if len(usual) > len(wanted) else "")
        )
    if len(possible) == 1:
        return _with_unit_axes(shape, possible[0]), ()
    choices = " or ".join(f"axes={','.join(roles)}" for roles in possible)
    if list(shape) != lengths or possible[0] != wanted:
        raise Invalid(f"the order of the axes in shape {list(shape)} is ambiguous; send {choices}")
    return wanted, (f"shape {list(shape)} fits more than one order and was read as {layout}; send {choices}",)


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
    if port is None and ports > 1:
        raise Invalid(f"{has} {ports} UE ports; choose one with `port`, 0 to {ports - 1}")
    if port is not None and not 0 <= port < ports:
        raise Invalid(f"port is {port}, but {has} {ports} UE port(s), counted from 0")
    pilots = lengths["pilot"]
    if pilots * antennas > MAX_SAMPLES:
        raise TooLarge(f"{has} {pilots * antennas} samples a sounding; send at most {MAX_SAMPLES}")
    if not MIN_PILOTS <= pilots <= MAX_PILOTS:
        raise Invalid(f"{has} {pilots} pilots; send {MIN_PILOTS} to {MAX_PILOTS}")
