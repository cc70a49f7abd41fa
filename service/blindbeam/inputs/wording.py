"""Indices as the warnings name them."""

from collections.abc import Iterable

_LISTED_RUNS = 8


def runs(indices: Iterable[int]) -> str:
    """Sorted indices as text, such as "0-3, 64"."""
    found: list[list[int]] = []
    for index in indices:
        if found and found[-1][1] == index - 1:
            found[-1][1] = index
        else:
            found.append([index, index])
    listed = (f"{first}-{last}" if last > first else f"{first}" for first, last in found[:_LISTED_RUNS])
    return ", ".join(listed) + (" and more" if len(found) > _LISTED_RUNS else "")
