"""Channel files: paired uplink and downlink channels in .npz or .mat, as docs/channel-files.md lays out."""

import dataclasses
import io
import os
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blindbeam_client.channels.model import SPEED_OF_LIGHT_M_S

FORMAT_VERSION = 1
SAMPLE = "sample"

_CHANNELS = {"h_ul": "users, pilots, antennas", "h_dl": "users, blocks, antennas"}
_SCALARS = ("ul_carrier_hz", "dl_carrier_hz", "pilot_spacing_hz", "rb_spacing_hz")
_PER_USER = ("path_gain_db", "los", "geo_delay_s", "geo_sin_angle")

_Arrays = dict[str, NDArray[Any]]


class ChannelFileError(ValueError):
    """A channel file cannot be read or written; the message names the file and the cause."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ChannelFile:
    """Noise-free channels of single-antenna users in both bands of one cell.

    Attributes:
        h_ul: [users, M, antennas]; pilot m is at `ul_carrier_hz + (m - M // 2) * pilot_spacing_hz`.
        h_dl: [users, R, antennas]; block r is at `dl_carrier_hz + (r - (R - 1) / 2) * rb_spacing_hz`.
        path_gain_db: Per user, the level that was taken out of both channels.
        los: Per user, whether the array is in line of sight.
        geo_delay_s: Per user, the delay along the straight line.
        geo_sin_angle: Per user, minus the sine of the straight line's angle as the service reports angles.
        notice: Credit and licence terms, which travel with the data.
    """

    h_ul: NDArray[np.complexfloating[Any, Any]]
    h_dl: NDArray[np.complexfloating[Any, Any]]
    ul_carrier_hz: float
    dl_carrier_hz: float
    pilot_spacing_hz: float
    rb_spacing_hz: float
    element_spacing_m: float
    path_gain_db: NDArray[np.float64] | None = None
    los: NDArray[np.bool_] | None = None
    geo_delay_s: NDArray[np.float64] | None = None
    geo_sin_angle: NDArray[np.float64] | None = None
    notice: str | None = None

    @property
    def users(self) -> int:
        return int(self.h_ul.shape[0])

    @property
    def pilots(self) -> int:
        return int(self.h_ul.shape[1])

    @property
    def antennas(self) -> int:
        return int(self.h_ul.shape[2])

    @property
    def resource_blocks(self) -> int:
        return int(self.h_dl.shape[1])


def load_channels(path: str | os.PathLike[str]) -> ChannelFile:
    """Read a channel file; the name `sample` opens the ray-traced one that ships with the package.

    Raises:
        ChannelFileError: The file is missing, damaged, or not in the documented layout.
    """
    try:
        if os.fspath(path) == SAMPLE:
            data = (resources.files(__package__) / "data" / "munich_n1_sample.npz").read_bytes()
        else:
            data = Path(path).read_bytes()
        return _checked(_read_arrays(data))
    except OSError as error:
        raise ChannelFileError(f"{path}: {error.strerror or error}") from error
    except ChannelFileError as error:
        raise ChannelFileError(f"{path}: {error}") from error.__cause__


def save_channels(path: str | os.PathLike[str], channels: ChannelFile) -> None:
    """Write a channel file, as .npz or MATLAB v5 .mat by the name's ending.

    Raises:
        ChannelFileError: The ending is neither, or `load_channels` would refuse these channels.
    """
    values = {field.name: getattr(channels, field.name) for field in dataclasses.fields(channels)}
    arrays: dict[str, Any] = {name: np.asarray(value) for name, value in values.items() if value is not None}
    arrays["format_version"] = np.asarray(FORMAT_VERSION)
    _checked(arrays)
    target, data = Path(path), io.BytesIO()
    if target.suffix.lower() == ".npz":
        np.savez_compressed(data, **arrays)
    elif target.suffix.lower() == ".mat":
        import scipy.io

        scipy.io.savemat(data, arrays, do_compression=True)
    else:
        raise ChannelFileError(f"{path}: the name must end in .npz or .mat")
    target.write_bytes(data.getvalue())


def _read_arrays(data: bytes) -> _Arrays:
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
        return reader(io.BytesIO(data))
    except Exception as error:  # zipfile, zlib, SciPy and h5py share no error class for damaged files
        raise ChannelFileError(f"cannot be read as {kind}: {error}") from error


def _is_known(name: str) -> bool:
    return name == "format_version" or name in ChannelFile.__dataclass_fields__


def _read_npz(file: io.BytesIO) -> _Arrays:
    with np.load(file, allow_pickle=False) as archive:
        return {name: archive[name] if _is_known(name) else np.empty(0) for name in archive.files}


def _read_mat5(file: io.BytesIO) -> _Arrays:
    import scipy.io

    return {name: np.asarray(value) for name, value in scipy.io.loadmat(file).items() if name[:2] != "__"}


def _read_mat73(file: io.BytesIO) -> _Arrays:
    import h5py

    arrays = {}
    with h5py.File(file, "r") as root:
        for name in root:
            arrays[name] = np.empty(0)
            if _is_known(name) and isinstance(root.get(name, getlink=True), h5py.HardLink):
                array = np.asarray(root[name]).T  # HDF5 holds MATLAB's axes in reverse
                if array.dtype.names:
                    array = array["real"] + 1j * array["imag"]
                elif root[name].attrs.get("MATLAB_class") in (b"char", "char"):
                    array = np.asarray(array.astype("<u2").tobytes().decode("utf-16-le"))
                arrays[name] = array
    return arrays


def _checked(arrays: _Arrays) -> ChannelFile:
    version = _scalar(arrays, "format_version") if "format_version" in arrays else 1
    if version != FORMAT_VERSION:
        raise ChannelFileError(
            f"format_version is {version:g}, and this release reads {FORMAT_VERSION}; upgrade blindbeam"
        )
    if missing := [name for name in (*_CHANNELS, *_SCALARS) if name not in arrays]:
        raise ChannelFileError(f"lacks {', '.join(missing)}; it holds {', '.join(arrays) or 'nothing'}")

    h_ul, h_dl = _channel(arrays, "h_ul"), _channel(arrays, "h_dl")
    if (h_ul.shape[0], h_ul.shape[2]) != (h_dl.shape[0], h_dl.shape[2]):
        raise ChannelFileError(
            f"h_ul {h_ul.shape} and h_dl {h_dl.shape} must agree in users and antennas, the outer axes"
        )
    fields: dict[str, Any] = {name: _scalar(arrays, name) for name in _SCALARS}
    for name in ("ul_carrier_hz", "dl_carrier_hz"):
        if fields[name] < 1e6:
            raise ChannelFileError(f"{name} is {fields[name]:g}; give it in Hz")
    if "element_spacing_m" in arrays:
        fields["element_spacing_m"] = _scalar(arrays, "element_spacing_m")
    else:
        fields["element_spacing_m"] = SPEED_OF_LIGHT_M_S / fields["ul_carrier_hz"] / 2
    fields |= {name: _per_user(arrays, name, len(h_ul)) for name in _PER_USER if name in arrays}
    if "notice" in arrays and arrays["notice"].dtype.kind == "U":
        fields["notice"] = "\n".join(arrays["notice"].ravel().tolist())
    return ChannelFile(h_ul=h_ul, h_dl=h_dl, **fields)


def _channel(arrays: _Arrays, name: str) -> NDArray[Any]:
    array = arrays[name]
    if array.dtype.kind != "c":
        raise ChannelFileError(f"{name} must be complex, not {array.dtype}; was its imaginary part lost?")
    if array.ndim != 3 or array.size == 0:
        raise ChannelFileError(f"{name} has shape {array.shape}; it must be [{_CHANNELS[name]}]")
    if not (finite := np.isfinite(array)).all():
        raise ChannelFileError(f"{name}{np.argwhere(~finite)[0].tolist()} is NaN or infinite")
    if not (live := array.any(axis=(1, 2))).all():
        raise ChannelFileError(
            f"{name} is all zero for user {np.argmin(live)}; leave out users with no paths"
        )
    return np.ascontiguousarray(array, dtype=np.complex64 if array.itemsize == 8 else np.complex128)


def _scalar(arrays: _Arrays, name: str) -> float:
    array = arrays[name]
    if array.size != 1 or array.dtype.kind not in "iuf" or not 0 < array.item() < np.inf:
        found = repr(array.item()) if array.size == 1 else f"an array of shape {array.shape}"
        raise ChannelFileError(f"{name} must be one positive number, not {found}")
    return float(array.item())


def _per_user(arrays: _Arrays, name: str, users: int) -> NDArray[Any]:
    array = arrays[name]
    if array.size != users or array.dtype.kind not in "biuf":
        raise ChannelFileError(
            f"{name} must hold one real value per user, {users}, not {array.dtype} of shape {array.shape}"
        )
    return array.ravel().astype(bool if name == "los" else np.float64)
