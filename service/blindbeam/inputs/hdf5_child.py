"""The process that `hdf5.py` starts: it reads a file's bytes, and writes a verdict and its payload."""

import contextlib
import io
import math
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

if __name__ == "__main__":
    # Reach the sibling modules without the packages' own imports, which load Numba.
    for _name, _folder in zip(("blindbeam.inputs", "blindbeam"), Path(__file__).parents, strict=False):
        sys.modules[_name] = types.ModuleType(_name)
        sys.modules[_name].__path__ = [str(_folder)]

import h5py
import numpy as np

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs.limits import MAX_BODY_BYTES, MAX_VARIABLES, Array, check_claim
from blindbeam.inputs.parts import from_parts, imaginary_names
from blindbeam.inputs.variables import Variable, choose, joined

_SPARE_MEMORY_BYTES = 8 * MAX_BODY_BYTES
_CPU_LIMIT_S = 20
_MAX_DEPTH = 4
_NUMERIC_CLASSES = ("double", "single", "int", "uint")


def read(data: bytes, wanted: str | None) -> Array:
    """The chosen variable of the file in `data`."""
    with h5py.File(io.BytesIO(data), "r") as root:
        found: list[tuple[Variable, Any]] = []
        for entry in _walk(root, "", 0):
            if len(found) == MAX_VARIABLES:
                raise TooLarge(f"the file holds more than {MAX_VARIABLES} variables; save the sounding alone")
            found.append(entry)
        chosen = choose([variable for variable, _ in found], wanted)
        return joined([_values(*found[index]) for index in chosen])


def _values(variable: Variable, dataset: Any) -> Array:
    what = f"the variable {variable.name[:64]!r}"
    check_claim(variable.shape, is_complex=variable.kind != "real", what=what)
    if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > MAX_BODY_BYTES:
        raise TooLarge(f"{what} is stored in chunks of more than {MAX_BODY_BYTES} bytes")
    array = np.asarray(dataset[()])
    if names := _part_names(array.dtype):
        array = from_parts(array[names[0]], array[names[1]])
    return array.T if _is_column_major(dataset) else array


def _part_names(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The fields of a compound that hold a real and an imaginary part."""
    names = dtype.names or ()
    if len(names) != 2 or dtype.itemsize > 16 or any(dtype[name].kind not in "fi" for name in names):
        return None
    real, imag = names
    return next((pair for pair in ((real, imag), (imag, real)) if pair[1] in imaginary_names(pair[0])), None)


def _walk(group: Any, prefix: str, depth: int) -> Iterator[tuple[Variable, Any]]:
    """Every variable that lies in the file itself. Links are listed but never opened."""
    for key in group:
        name = prefix + str(key)
        if name.startswith("#"):  # MATLAB's own bookkeeping
            continue
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            yield Variable(name, (), "a link, which is not followed"), None
            continue
        if key == "type" and "OCTAVE_NEW_FORMAT" in group.attrs:
            continue
        if key == "value" and "OCTAVE_NEW_FORMAT" in group.attrs:
            name = prefix[:-1]
        node = group[key]
        if isinstance(node, h5py.Dataset):
            shape = tuple(node.shape or ())
            yield Variable(name, shape[::-1] if _is_column_major(node) else shape, _kind(node)), node
        elif isinstance(node, h5py.Group) and depth < _MAX_DEPTH and "MATLAB_sparse" not in node.attrs:
            if "OCTAVE_NEW_FORMAT" not in node.attrs:
                yield Variable(name, (), "struct or group"), None
            yield from _walk(node, name + ".", depth + 1)


def _is_column_major(dataset: Any) -> bool:
    return "MATLAB_class" in dataset.attrs or "OCTAVE_NEW_FORMAT" in dataset.parent.attrs


def _kind(dataset: Any) -> str:
    if dataset.is_virtual or dataset.external:
        return "stored in other files, which are not opened"
    matlab_class = dataset.attrs.get("MATLAB_class", "double")
    matlab_class = matlab_class.decode("latin-1") if isinstance(matlab_class, bytes) else str(matlab_class)
    if not matlab_class.startswith(_NUMERIC_CLASSES):
        return matlab_class[:32]
    if "MATLAB_empty" in dataset.attrs or dataset.shape is None:
        return "empty"
    dtype = dataset.dtype
    if _part_names(dtype):
        return "complex" if dtype.names == ("real", "imag") else "I/Q records"
    if dtype.kind == "c" and dtype.itemsize <= 16:
        return "complex"
    return "real" if dtype.kind in "fiu" and dtype.itemsize <= 8 else "not numeric"


def _limit_resources() -> None:
    """Cap memory where the system can (Linux), and processor time in case the parent dies first."""
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (_CPU_LIMIT_S, _CPU_LIMIT_S))
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + _SPARE_MEMORY_BYTES,) * 2)


def main() -> None:
    _limit_resources()
    wanted = bytes.fromhex(sys.argv[1]).decode() if len(sys.argv) > 1 else None
    payload = io.BytesIO()
    try:
        np.save(payload, read(sys.stdin.buffer.read(), wanted), allow_pickle=False)
        verdict, answer = "array", payload.getvalue()
    except (Invalid, TooLarge) as error:
        verdict, answer = type(error).__name__, str(error).encode(errors="replace")
    except Exception as error:  # h5py maps the library's failures onto most built-in exceptions
        message = f"the HDF5 file is damaged ({str(error)[:150]}); with curl, use --data-binary, not -d"
        verdict, answer = "Invalid", message.encode(errors="replace")
    sys.stdout.buffer.write(verdict.encode() + b"\n" + answer)


if __name__ == "__main__":
    main()
