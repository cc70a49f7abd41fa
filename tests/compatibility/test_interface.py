"""A program written against a release keeps working. Names may be added, and limits widened."""

import json
import math
from pathlib import Path

import pytest

from tests.compatibility.interface import LOWER_BOUNDS, UPPER_BOUNDS, interface

RELEASES = {
    path.parent.name: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*/interface.json")
}
RELEASED = RELEASES["first_release"]


def breaks(released, current):
    """Every way in which a caller of the released interface could fail on the current one."""
    found = [f"{name} is gone" for name in released.keys() - current.keys()]
    for name, now in current.items():
        is_answer = " > answer > " in name
        if name not in released:
            if now.get("required") and not is_answer and name.rpartition(" > ")[0] in released:
                found.append(f"{name} is new and required")
            continue
        then = released[name]
        for key in then.keys() | now.keys():
            if not keeps(key, then.get(key), now.get(key), is_answer):
                found.append(f"{name}: {key} was {then.get(key)} and is {now.get(key)}")
    return sorted(found)


def keeps(key, then, now, is_answer):
    if key == "required":
        return bool(now) >= bool(then) if is_answer else bool(now) <= bool(then)
    if key in LOWER_BOUNDS:
        return (-math.inf if now is None else now) <= (-math.inf if then is None else then)
    if key in UPPER_BOUNDS:
        return (math.inf if now is None else now) >= (math.inf if then is None else then)
    if key in ("types", "enum", "bases"):
        return now is None or (then is not None and set(then) <= set(now))
    return then is None or then == now


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_everything_that_was_released_is_still_there(release):
    assert breaks(RELEASES[release], json.loads(json.dumps(interface()))) == []


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("GET /precoder > query > snr_db", {"default": 25}, "default was 20"),
        ("GET /precoder > query > method", {"enum": ["rsma"]}, "enum was"),
        ("GET /precoder > query > users", {"required": True}, "required was"),
        ("GET /precoder > query > key", {"required": True}, "new and required"),
        ("GET /precoder > answer > 200 > application/json > rb", {"required": None}, "required was"),
        ("PUT /cells/{cell_id} > application/json > antennas", {"maximum": 128}, "maximum was 256"),
        ("settings > cell > max_paths", None, "is gone"),
        ("blindbeam-sim > run > --users", None, "is gone"),
        ("blindbeam.phy > precode > arguments > method", {"position": 3}, "position was 2"),
        ("blindbeam_client > Client > precoder", None, "is gone"),
    ],
)
def test_each_kind_of_break_is_noticed(name, change, words):
    changed = {key: fact for key, fact in RELEASED.items() if key != name}
    if change:
        changed[name] = RELEASED.get(name, {}) | change
    (found,) = breaks(RELEASED, changed)
    assert words in found
