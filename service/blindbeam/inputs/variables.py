"""Choosing the sounding among the variables of a .npz, .mat or HDF5 file."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs.limits import MAX_VARIABLES, MIN_PILOTS, Array, check_claim
from blindbeam.inputs.parts import from_parts, has_parts_first, has_parts_last, imaginary_names, part_names

T = TypeVar("T")

NUMERIC_KINDS = ("complex", "I/Q records", "real")
NUMERIC_CLASSES = ("double", "single", "int", "uint")
"""How the names of MATLAB's numeric classes begin."""

_LISTED = 20
_DELAYS = re.compile(r"(^|\.)(taus?|toa|(path_?)?delays?)(_n?s)?$", re.IGNORECASE)
_GAINS = re.compile(r"(^|\.)(a|alphas?|cir|coeff\w*|(path_?)?gains?)(_?re(al)?)?$", re.IGNORECASE)

_Choice = tuple[int, ...]


class Variable(NamedTuple):
    """What a file's directory says of one variable. `kind` is in `NUMERIC_KINDS`, or what else it is."""

    name: str
    shape: tuple[int, ...]
    kind: str

    @property
    def title(self) -> str:
        return f"the variable {self.name[:64]!r}"

    def __str__(self) -> str:
        return f"{self.name[:64]!r} ({self.kind}{f' {list(self.shape[:12])}' if self.shape else ''})"


def kind_of(dtype: np.dtype[Any]) -> str:
    """The kind of a variable that holds this type."""
    if part_names(dtype):
        return "complex" if dtype.names == ("real", "imag") else "I/Q records"
    if dtype.kind == "c" and dtype.itemsize <= 16:
        return "complex"
    return "real" if dtype.kind in "fiu" and dtype.itemsize <= 8 else "not numeric"


def listed(entries: Iterable[T]) -> list[T]:
    """A file's entries, unless there are too many."""
    found = list(islice(entries, MAX_VARIABLES + 1))
    if len(found) > MAX_VARIABLES:
        raise TooLarge(f"the file holds more than {MAX_VARIABLES} variables; save the sounding alone")
    return found


def choose(variables: Sequence[Variable], wanted: str | None) -> _Choice:
    """The index of the sounding, or those of its real and imaginary parts.

    It is the variable called `wanted`, or lies in the struct or group of that name. Without a name, it is
    the one array of the likeliest kind.
    """
    found = _candidates(variables, wanted)
    delays = [variable for variable in variables if variable.kind == "real" and _DELAYS.search(variable.name)]
    responses = [choice for choice in found if not _delays_of(variables[choice[0]], delays)]
    if found and not responses:
        gains = variables[found[0][0]]
        raise Invalid(
            f"the file holds path gains {gains} and their delays {_delays_of(gains, delays)}, not a "
            "frequency response. Convert them: H[pilot, antenna] is the sum over paths of "
            "a * exp(-2j pi f tau), with f from the carrier. In Sionna that is "
            "cir_to_ofdm_channel(f, a, tau), and in Sionna RT paths.cfr(f)"
        )
    if len(responses) > 1:
        raise Invalid(
            f"the file holds several arrays that could be the sounding: "
            f"{_listing([variables[choice[0]] for choice in responses])}; choose one with `variable`"
        )
    if not responses:
        raise Invalid(_why_none(variables, wanted))
    first = variables[responses[0][0]]
    check_claim(first.shape, is_complex=first.kind != "real" or len(responses[0]) == 2, what=first.title)
    return responses[0]


def offers(variables: Sequence[Variable], wanted: str | None) -> bool:
    """Whether any of these variables could be the sounding."""
    return bool(_candidates(variables, wanted))


def joined(arrays: Sequence[Array]) -> Array:
    """The array that the variables of a choice make."""
    return arrays[0] if len(arrays) == 1 else from_parts(*arrays)


def _candidates(variables: Sequence[Variable], wanted: str | None) -> list[_Choice]:
    arrays = {
        i: v for i, v in enumerate(variables) if v.kind in NUMERIC_KINDS and max(v.shape, default=1) > 1
    }
    reals = {v.name: i for i, v in arrays.items() if v.kind == "real"}
    apart: list[_Choice] = [
        (i, reals[other])
        for name, i in reals.items()
        for other in sorted(imaginary_names(name) & reals.keys())
        if variables[i].shape == variables[reals[other]].shape and sum(n > 1 for n in variables[i].shape) > 1
    ]
    if wanted is not None:
        if named := [i for i, v in enumerate(variables) if v.name == wanted and v.kind in NUMERIC_KINDS]:
            whole = has_parts_last(variables[named[0]].shape)
            return [pair for pair in apart if named[0] in pair and not whole][:1] or [(i,) for i in named]
        inside = tuple(wanted + mark for mark in ".({")
        arrays = {i: v for i, v in arrays.items() if v.name.startswith(inside)}
        apart = [pair for pair in apart if pair[0] in arrays or _is_stem(wanted, variables[pair[0]].name)]
    parts = {i for pair in apart for i in pair}
    whole_reals = {i: v.shape for i, v in arrays.items() if v.kind == "real" and i not in parts}
    return (
        [(i,) for i, v in arrays.items() if v.kind == "complex"]
        or [(i,) for i, shape in whole_reals.items() if has_parts_last(shape)]
        or [
            *((i,) for i, v in arrays.items() if v.kind == "I/Q records"),
            *((i,) for i, shape in whole_reals.items() if has_parts_first(shape)),
            *apart,
        ]
    )


def _is_stem(stem: str, real_name: str) -> bool:
    ending = real_name[len(stem) :].lstrip("_").lower()
    return real_name.startswith(stem) and ending in ("real", "re", "r", "i")


def _delays_of(gains: Variable, delays: Sequence[Variable]) -> Variable | None:
    """The delays that make this array the gains of paths: by its name, or by Sionna's shapes."""
    for variable in delays[:_LISTED]:
        paths = [length for length in variable.shape if length > 1][-1:]
        by_name = _GAINS.search(gains.name) and set(paths) <= set(gains.shape)
        by_shape = len(gains.shape) > len(variable.shape) > 2 and gains.shape[-2] == variable.shape[-1] > 1
        if by_name or by_shape:
            return variable
    return None


def _why_none(variables: Sequence[Variable], wanted: str | None) -> str:
    if wanted is not None:
        for variable in variables:
            if variable.name == wanted:
                return f"the variable {variable} is not a plain numeric array, and holds no complex one"
        return f"the file has no variable {wanted[:64]!r}; it holds {_listing(variables)}"
    lost = any(v.kind == "real" and max(v.shape, default=1) >= MIN_PILOTS for v in variables)
    advice = (
        "; the imaginary part has probably been lost. Parts saved apart need names like H_real and H_imag"
    )
    return f"the file has no complex array; it holds {_listing(variables)}" + (advice if lost else "")


def _listing(variables: Sequence[Variable]) -> str:
    more = f" and {len(variables) - _LISTED} more" if len(variables) > _LISTED else ""
    return (", ".join(map(str, variables[:_LISTED])) or "nothing") + more
