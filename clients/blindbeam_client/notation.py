"""The notation `NAME:key=value:word`, in which flags name methods, schemes, flows and slices."""

from collections.abc import Callable, Mapping
from typing import Any

Readers = Mapping[str, Callable[[str], Any]]
"""By key, what reads its value, or raises ValueError."""


def items(text: str) -> list[str]:
    """Those of a list, which commas or spaces part."""
    return text.replace(",", " ").split()


def parse(text: str, readers: Readers, *, words: bool = True) -> tuple[str, dict[str, Any], list[str]]:
    """The name, the values by key, and the parts without `=`, if such `words` are allowed."""
    name, *parts = (part.strip() for part in text.split(":"))
    values, plain = {}, []
    for part in parts:
        key, equals, value = part.partition("=")
        if words and not equals:
            plain.append(part)
            continue
        try:
            values[key.lower()] = readers[key.lower()](value)
        except (KeyError, ValueError):
            raise ValueError(
                f"{text!r}: {part!r} is not NAME=VALUE with a valid value; the names are {', '.join(readers)}"
            ) from None
    return name, values, plain
