"""MATLAB's level 5 files (`save -v6` and `-v7`). SciPy trusts the file, so only `child.py` calls this."""

import io
import math
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from scipy.io.matlab import loadmat, varmats_from_mat, whosmat

from blindbeam.inputs.limits import MAX_BODY_SAMPLES, MAX_DEPTH, Array, check_claim
from blindbeam.inputs.variables import NUMERIC_CLASSES, Variable, choose, joined, kind_of, listed, offers

_Entry = tuple[Variable, Any]
_OVERSIZED = "too large"


def read_mat5(data: bytes, wanted: str | None) -> Array:
    """The sounding in the file, with its axes as MATLAB shows them."""
    files = listed(varmats_from_mat(io.BytesIO(data)))
    found = [_top_level(name, file) for name, file in files]
    if not offers([variable for variable, _ in found], wanted):
        inside = (
            _members(name, loadmat(file)[name], 0)
            for (name, file), (variable, _) in zip(files, found, strict=True)
            if variable.kind in ("struct", "cell") and (wanted is None or wanted.startswith(name))
        )
        found = listed(chain(found, chain.from_iterable(inside)))
    variables = [variable for variable, _ in found]
    for variable in variables:
        if variable.kind == _OVERSIZED and not offers(variables, wanted):
            check_claim(variable.shape, is_complex=False, what=variable.title)
    return joined([found[index][1] for index in choose(variables, wanted)])


def _top_level(name: str, file: io.BytesIO) -> _Entry:
    """A variable from a file of its own. It is inflated only if it is an array of a size that may be read."""
    try:
        ((name, shape, matlab_class),) = whosmat(file)
    except TypeError:  # An object, such as nrCarrierConfig, has no shape.
        return Variable(name, (), "object"), None
    if not matlab_class.startswith(NUMERIC_CLASSES):
        return Variable(name, shape, matlab_class), None
    if math.prod(shape) > 2 * MAX_BODY_SAMPLES:
        return Variable(name, shape, _OVERSIZED), None
    array = loadmat(file)[name]
    if array.dtype.kind in "iu":  # MATLAB stores whole numbers in the narrowest type, whatever their class.
        array = array.astype(matlab_class)
    return Variable(name, shape, kind_of(array.dtype)), array


def _members(name: str, container: Array, depth: int) -> Iterator[_Entry]:
    """All that a struct or cell holds, named as in MATLAB: `srs.H`, `runs(2).H`, `c{1}`."""
    for number, item in enumerate(container.ravel(order="F"), 1):
        owner = f"{name}({number})" if container.size > 1 else name
        fields = {f"{owner}.{field}": item[field] for field in container.dtype.names or ()}
        for member, value in (fields or {f"{name}{{{number}}}": item}).items():
            if type(value) is not np.ndarray:
                yield Variable(member, (), "not a plain array"), None
            elif not value.dtype.hasobject:
                yield Variable(member, value.shape, kind_of(value.dtype)), value
            else:
                yield Variable(member, value.shape, "struct" if value.dtype.names else "cell"), None
                if depth + 1 < MAX_DEPTH:
                    yield from _members(member, value, depth + 1)
