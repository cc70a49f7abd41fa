"""The named arrays of a .npz or .mat file, and the checks that both kinds of channel file share."""

import contextlib
import io
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

SHIPPED = {
    "sample": "munich_n1_sample.npz",
    "munich": "munich_rays.npz",
    "uma": "uma_rays.npz",
    "dense-urban": "dense_urban.npz",
    "dense-urban-v19.2": "dense_urban_v19_2.npz",
}

_MOST_IN_SINGLE, _MOST_IN_DOUBLE = 1e36, 1e100

Variables: TypeAlias = dict[str, NDArray[Any]]


class ChannelFileError(ValueError):
    """A channel file cannot be read or written; the message names the file and the cause."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Contents:
    """What both kinds of file hold."""

    ul_carrier_hz: float
    dl_carrier_hz: float
    path_gain_db: NDArray[np.float64] | None = None  # per user, the level that was taken out of both bands
    los: NDArray[np.bool_] | None = None  # per user, whether the array is in line of sight
    notice: str | None = None  # credit and licence terms, which travel with the data
    spec_version: str | None = None  # of the TR 38.901 tables behind the channels, if the file states it
    left_out: int = 0  # how many users of the file were all zero, and are not here


def titled(name: str, spec_version: str | None) -> str:
    """How a report names a file: with its tables, if it states them."""
    return f"{name} (TR 38.901 V{spec_version})" if spec_version else name


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn what goes wrong in the block into a `ChannelFileError` that names the file."""
    try:
        yield
    except OSError as error:
        raise ChannelFileError(f"{path}: {error.strerror or error}") from error
    except ValueError as error:
        raise ChannelFileError(f"{path}: {error}") from error.__cause__


def read_variables(path: str | os.PathLike[str], wanted: Collection[str]) -> Variables:
    """The variables of a file, or of one that `SHIPPED` names. Those not wanted may come back empty."""
    if os.fspath(path) in SHIPPED:
        data = (resources.files(__package__) / "data" / SHIPPED[os.fspath(path)]).read_bytes()
    else:
        data = Path(path).read_bytes()
    if data.startswith(b"PK"):
        kind, reader = ".npz", _read_npz
    elif data[512:516] == b"\x89HDF":
        kind, reader = "v7.3 .mat", _read_mat73
    elif data[126:128] in (b"IM", b"MI"):
        kind, reader = ".mat", _read_mat5
    else:
        raise ChannelFileError(
            "not a .npz or .mat file; write it with numpy.savez, or with save -v7 in MATLAB or Octave"
        )
    try:
        return reader(io.BytesIO(data), {"format_version", *wanted})
    except Exception as error:  # zipfile, zlib, SciPy and h5py share no error class for damaged files
        raise ChannelFileError(f"cannot be read as {kind}: {error}") from error


def write_variables(
    path: str | os.PathLike[str], values: Mapping[str, Any], check: Callable[[Variables], object]
) -> None:
    """Write values that pass their reader's check, as .npz or MATLAB v5 .mat by the name's ending."""
    variables: dict[str, Any] = as_variables(values)
    with naming(path):
        check(variables)
    target, data = Path(path), io.BytesIO()
    if target.suffix.lower() == ".npz":
        np.savez_compressed(data, **variables)
    elif target.suffix.lower() == ".mat":
        import scipy.io

        scipy.io.savemat(data, variables, do_compression=True)
    else:
        raise ChannelFileError(f"{path}: the name must end in .npz or .mat")
    target.write_bytes(data.getvalue())


def as_variables(values: Mapping[str, Any]) -> Variables:
    """Those of the values that are not None, as arrays."""
    return {name: np.asarray(value) for name, value in values.items() if value is not None}


def require(variables: Variables, names: Collection[str], newest_version: int) -> None:
    """Refuse a file of a later version, or one that lacks a variable."""
    version = scalar(variables, "format_version") if "format_version" in variables else newest_version
    if version not in range(1, newest_version + 1):
        raise ChannelFileError(
            f"format_version is {version:g}, and this release reads up to {newest_version}; upgrade blindbeam"
        )
    if missing := [name for name in names if name not in variables]:
        raise ChannelFileError(f"lacks {', '.join(missing)}; it holds {', '.join(variables) or 'nothing'}")


def scalar(variables: Variables, name: str) -> float:
    """One positive number."""
    array = variables[name]
    if array.size != 1 or array.dtype.kind not in "iuf" or not 0 < array.item() < np.inf:
        found = repr(array.item()) if array.size == 1 else f"an array of shape {array.shape}"
        raise ChannelFileError(f"{name} must be one positive number, not {found}")
    return float(array.item())


def text(variables: Variables, name: str, separator: str = "\n") -> str | None:
    """A variable's lines of text, or None if it is absent or holds something else."""
    if name not in variables or variables[name].dtype.kind not in "US":
        return None
    lines = variables[name].ravel().tolist()
    return separator.join(
        line.decode(errors="replace") if isinstance(line, bytes) else line for line in lines
    )


def finite(variables: Variables, name: str, *, is_complex: bool) -> NDArray[Any]:
    """An array of complex, or of real, numbers without NaN or infinity."""
    array = variables[name]
    if is_complex and array.dtype.kind != "c":
        raise ChannelFileError(f"{name} must be complex, not {array.dtype}; was its imaginary part lost?")
    if not is_complex and array.dtype.kind not in "iuf":
        raise ChannelFileError(f"{name} must be real, not {array.dtype}")
    if not (good := np.isfinite(array)).all():
        raise ChannelFileError(f"{name}{np.argwhere(~good)[0].tolist()} is NaN or infinite")
    return array


def with_rank(array: NDArray[Any], rank: int) -> NDArray[Any]:
    """The array with the trailing axes of length 1 that MATLAB drops."""
    return array.reshape(array.shape + (1,) * (rank - array.ndim))


def contents(variables: Variables, kept: NDArray[np.bool_], *per_user: str) -> dict[str, Any]:
    """The fields of `Contents` for the users who are kept, and some more that have a value for each."""
    found: dict[str, Any] = {name: text(variables, name) for name in ("notice", "spec_version")}
    found["left_out"] = int(np.sum(~kept))
    for name in ("ul_carrier_hz", "dl_carrier_hz"):
        found[name] = scalar(variables, name)
        if found[name] < 1e6:
            raise ChannelFileError(f"{name} is {found[name]:g}; give it in Hz")
    for name in (name for name in ("path_gain_db", "los", *per_user) if name in variables):
        array = variables[name]
        if array.size != len(kept) or array.dtype.kind not in "biuf":
            raise ChannelFileError(
                f"{name} must hold one real value per user, {len(kept)}, "
                f"not {array.dtype} of shape {array.shape}"
            )
        found[name] = array.ravel()[kept].astype(bool if name == "los" else np.float64)
    return found


def reachable(bands: Variables) -> NDArray[np.bool_]:
    """Which users, on the first axis, are not all zero in any band. Refuses levels that would overflow."""
    peaks = {name: _peaks(band) for name, band in bands.items()}
    kept = np.all(list(peaks.values()), axis=0)
    for name, by_user in peaks.items():
        most = _MOST_IN_SINGLE if bands[name].dtype == np.complex64 else _MOST_IN_DOUBLE
        if (absurd := np.flatnonzero((by_user > most) | (kept & (by_user < 1 / most)))).size:
            raise ChannelFileError(
                f"{name} of user {absurd[0]} peaks at {by_user[absurd[0]]:.0e}, too far from 1; "
                f"scale it to between {1 / most:g} and {most:g}"
            )
    if not kept.any():
        raise ChannelFileError("every user is all zero in the uplink or the downlink")
    return np.asarray(kept)


def _peaks(array: NDArray[Any]) -> NDArray[np.float64]:
    """The largest real or imaginary part of each entry of the first axis."""
    parts = np.maximum(np.abs(array.real), np.abs(array.imag)).reshape(len(array), -1)
    return np.asarray(parts.max(axis=1, initial=0), np.float64)


def _read_npz(file: io.BytesIO, wanted: Collection[str]) -> Variables:
    with np.load(file, allow_pickle=False) as archive:
        return {name: archive[name] if name in wanted else np.empty(0) for name in archive.files}


def _read_mat5(file: io.BytesIO, wanted: Collection[str]) -> Variables:
    import scipy.io

    return {name: np.asarray(value) for name, value in scipy.io.loadmat(file).items() if name[:2] != "__"}


def _read_mat73(file: io.BytesIO, wanted: Collection[str]) -> Variables:
    import h5py

    arrays = {}
    with h5py.File(file, "r") as root:
        for name in root:
            arrays[name] = np.empty(0)
            if name in wanted and isinstance(root.get(name, getlink=True), h5py.HardLink):
                array = np.asarray(root[name]).T  # HDF5 holds MATLAB's axes in reverse
                if array.dtype.names:
                    array = array["real"] + 1j * array["imag"]
                elif root[name].attrs.get("MATLAB_class") in (b"char", "char"):
                    array = np.asarray(array.astype("<u2").tobytes().decode("utf-16-le"))
                arrays[name] = array
    return arrays
