"""Choosing the sounding among the variables of a .npz, .mat or HDF5 file."""

from collections.abc import Sequence
from typing import NamedTuple

from blindbeam.errors import Invalid
from blindbeam.inputs.limits import MIN_PILOTS

_LISTED = 20


class Variable(NamedTuple):
    """What a file's directory says of one variable. `kind` is "complex", "real", or what else it is."""

    name: str
    shape: tuple[int, ...]
    kind: str

    def __str__(self) -> str:
        return f"{self.name[:64]!r} ({self.kind}{f' {list(self.shape[:12])}' if self.shape else ''})"


def choose(variables: Sequence[Variable], wanted: str | None) -> int:
    """The index of the variable called `wanted`; else of the one complex array, or one of I/Q pairs."""
    if wanted is not None:
        found = [i for i, variable in enumerate(variables) if variable.name == wanted]
        if not found:
            raise Invalid(f"the file has no variable {wanted[:64]!r}; it holds {_listing(variables)}")
        if variables[found[0]].kind not in ("complex", "real"):
            raise Invalid(f"the variable {variables[found[0]]} is not a plain numeric array")
    else:
        arrays = [(i, v) for i, v in enumerate(variables) if max(v.shape, default=1) > 1]
        found = [i for i, v in arrays if v.kind == "complex"] or [
            i for i, v in arrays if v.kind == "real" and _may_be_pairs(v.shape)
        ]
    if len(found) > 1:
        raise Invalid(
            f"the file holds several arrays that could be the sounding: "
            f"{_listing([variables[i] for i in found])}; choose one with `variable`"
        )
    if not found:
        lost = any(v.kind == "real" and max(v.shape, default=1) >= MIN_PILOTS for v in variables)
        raise Invalid(
            f"the file has no complex array; it holds {_listing(variables)}"
            + ("; the imaginary part has probably been lost or saved apart" if lost else "")
        )
    return found[0]


def _may_be_pairs(shape: tuple[int, ...]) -> bool:
    lengths = [length for length in shape if length > 1]
    return len(lengths) >= 3 and lengths[-1] == 2


def _listing(variables: Sequence[Variable]) -> str:
    more = f" and {len(variables) - _LISTED} more" if len(variables) > _LISTED else ""
    return (", ".join(map(str, variables[:_LISTED])) or "nothing") + more
