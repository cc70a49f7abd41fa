"""A known channel, and writers of it in every format, none of which shares code with the readers."""

import io
import json
import struct
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from blindbeam.inputs import Arrangement, decode_upload
from blindbeam.phy.cell import Cell

OCTAVE = Path(__file__).with_name("octave")
PATHS = ((0.8 + 0.6j, 150e-9, 20.0), (-0.2 + 0.4j, 700e-9, -35.0))


def clean(pilots=64, antennas=32, paths=PATHS, spacing_hz=360e3, first_hz=None):
    """The contract's path formula on the default cell; a path is (gain, delay_s, angle_deg)."""
    first_hz = -(pilots // 2) * spacing_hz if first_hz is None else first_hz
    f = first_hz + spacing_hz * np.arange(pilots)[:, None]
    n = np.arange(antennas)
    return sum(
        gain * np.exp(-2j * np.pi * f * delay - 1j * np.pi * n * np.sin(np.radians(angle)) * (1 + f / 7.25e9))
        for gain, delay, angle in paths
    )


def on_panel(panel, ports=2, pilots=64, paths=PATHS, elevations_deg=(-8, 5, 12), seed=0):
    """[pilots, ports, antennas]. The first port and polarisation have the paths' own gains."""
    f = 360e3 * (np.arange(pilots) - pilots // 2)[:, None, None, None, None]
    columns, rows = np.ogrid[: panel.columns, : panel.rows]
    rng, total = np.random.default_rng(seed), 0
    for (gain, delay, angle), elevation in zip(paths, elevations_deg, strict=False):
        shape = (ports, panel.polarizations, 1, 1)
        gains = gain * rng.uniform(0.5, 1.2, shape) * np.exp(2j * np.pi * rng.random(shape))
        gains[0, 0] = gain
        turns = (columns * np.sin(np.radians(angle)) + rows * np.sin(np.radians(elevation))) / 2
        total = total + gains * np.exp(-2j * np.pi * (f * delay + turns * (1 + f / 7.25e9)))
    channel = np.empty((pilots, ports, panel.antennas), complex)
    channel[:, :, panel.positions] = total
    return channel


def noisy(channel, snr_db=20, seed=0):
    noise = np.random.default_rng(seed).standard_normal((*channel.shape, 2)) @ [1, 1j]
    return channel + noise * 10 ** (-snr_db / 20) / np.sqrt(2)


def read(body, content_type=None, *, antennas=32, variable=None, array=None, **hints):
    cell = Cell(array=array) if array else Cell(antennas=antennas)
    return decode_upload(body, content_type, variable).sounding(cell, Arrangement(**hints))


def pairs(array, dtype):
    return np.stack([array.real, array.imag], axis=-1).astype(dtype)


def npy(array, version=None):
    file = io.BytesIO()
    np.lib.format.write_array(file, np.asanyarray(array), version=version)
    return file.getvalue()


def npy_header(shape, descr="<c8"):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": descr, "fortran_order": False, "shape": shape})
    return file.getvalue()


def npz(compressed=False, **arrays):
    file = io.BytesIO()
    (np.savez_compressed if compressed else np.savez)(file, **arrays)
    return file.getvalue()


def mat5(compressed=False, **arrays):
    file = io.BytesIO()
    scipy.io.savemat(file, arrays, do_compression=compressed)
    return file.getvalue()


def hdf5(fill, userblock_size=None):
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=userblock_size) as root:
        fill(root)
    return file.getvalue()


def mat73(**arrays):
    """MATLAB's v7.3 layout: a 512-byte preamble, axes reversed, complex numbers as records."""

    def fill(root):
        root.create_group("#refs#")
        for name, array in arrays.items():
            data = np.ascontiguousarray(np.atleast_2d(array).T)
            part = data.real.dtype
            if data.dtype.kind == "c":
                data = data.view([("real", part), ("imag", part)])
            dataset = root.create_dataset(name, data=data, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("single" if part == np.float32 else "double")

    preamble = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\x00\x02IM"
    return preamble + hdf5(fill, userblock_size=512)[128:]


def compound(array, names, dtype):
    records = np.empty(array.shape, [(name, dtype) for name in names])
    for name in names:
        records[name] = array.imag if name.startswith("im") else array.real
    return hdf5(lambda root: root.create_dataset("H", data=records))


def tlv(value, head="<HI"):
    return struct.pack(head, 1, len(value)) + value + bytes(-len(value) % 4)


def json_text(array, **fields):
    return json.dumps({**fields, "srs": {"real": array.real.tolist(), "imag": array.imag.tolist()}})


def fapi(ports, *, order="<", representation=1, prg_size=1):
    """`ports` lists one [PRGs, antennas] matrix of whole numbers for each UE port."""
    prgs, antennas = ports[0].shape
    body = struct.pack(order + "BHHHH", representation, antennas, len(ports), prg_size, prgs)
    sample = struct.Struct("<hh" if representation else "<bb")
    return body + b"".join(
        sample.pack(int(matrix[prg, antenna].real), int(matrix[prg, antenna].imag))
        for matrix in ports
        for antenna in range(antennas)
        for prg in range(prgs)
    )


# Whole numbers within int8, so that every form holds exactly the same samples.
H = np.round(noisy(clean()) * 60)

FORMS = {
    "npy complex64": lambda: npy(H.astype("c8")),
    "npy big-endian": lambda: npy(H.astype(">c16")),
    "npy Fortran order": lambda: npy(np.asfortranarray(H)),
    "npy version 2": lambda: npy(H, (2, 0)),
    "npy version 3": lambda: npy(H, (3, 0)),
    "npy transposed": lambda: npy(H.T.copy()),
    "npy int8 pairs": lambda: npy(pairs(H, "i1")),
    "npy big-endian int16 pairs": lambda: npy(pairs(H, ">i2")),
    "npy int64 pairs": lambda: npy(pairs(H, "i8")),
    "npy float16 pairs": lambda: npy(pairs(H, "f2")),
    "npy Fortran float64 pairs": lambda: npy(np.asfortranarray(pairs(H, "f8"))),
    "npy I/Q records": lambda: npy(pairs(H, "i2").view([("re", "<i2"), ("im", "<i2")])[..., 0]),
    "Sionna's seven axes": lambda: npy(H.T.reshape(1, 1, 32, 1, 1, 1, 64).astype("c8")),
    "nrChannelEstimate's four axes": lambda: mat5(Hest=H.reshape(64, 1, 32, 1)),
    "npz": lambda: npz(h=H),
    "npz compressed, among others": lambda: npz(True, f=np.arange(64.0), h=H, scale=1j, note="text"),
    "npz of pairs": lambda: npz(iq=pairs(H, "i2"), f=np.arange(64.0)),
    "mat v5": lambda: mat5(H=H),
    "mat v7, among others": lambda: mat5(True, note="text", cfg={"a": 1}, H=H.astype("c8"), f=np.arange(9)),
    "mat of pairs": lambda: mat5(iq=pairs(H, "i2")),
    "mat v7.3": lambda: mat73(H=H, f=np.arange(64.0)),
    "mat v7.3 single": lambda: mat73(H=H.astype("c8").reshape(64, 1, 32)),
    "HDF5 from h5py": lambda: hdf5(lambda root: root.create_dataset("run/h", data=H)),
    "npy parts first": lambda: npy(np.stack([H.real, H.imag]).astype("f4")),
    "Sionna RT's pair of six axes": lambda: npy(
        [part.T.reshape(1, 32, 1, 1, 1, 64) for part in (H.real, H.imag)]
    ),
    "npz parts first": lambda: npz(h=np.stack([H.real, H.imag]).astype("i2"), f=np.arange(64.0)),
    "npz parts apart": lambda: npz(H_imag=H.imag, f=np.arange(64.0), H_real=H.real),
    "npz I and Q": lambda: npz(I=H.real.astype("i2"), Q=H.imag.astype("i2")),
    "npz beside the paths that made it": lambda: npz(a=H[:5], tau=np.arange(5.0), h_freq=H),
    "npz beside a delay axis": lambda: npz(H=H, tau=np.arange(64.0)),
    "mat parts apart": lambda: mat5(True, reH=H.real, imH=H.imag),
    "mat struct": lambda: mat5(srs={"slot": 3, "note": "text", "none": [], "H": H}),
    "mat v7 structs in a cell": lambda: mat5(True, c=np.array([1, {"run": {"Hr": H.real, "Hi": H.imag}}])),
    "mat beside a struct with a complex field": lambda: mat5(H=H, cfg={"symbols": H[0]}),
    "mat v7.3 parts apart": lambda: mat73(h_re=H.real, h_im=H.imag),
    "HDF5 from Aerial": lambda: compound(H, ("re", "im"), "f2"),
    "HDF5 integer records": lambda: compound(H, ("im", "re"), "i2"),
    "FAPI with its tag and length": lambda: tlv(fapi([H])),
    "FAPI with a big-endian tag": lambda: tlv(fapi([H], order=">", representation=0), ">HI"),
    "FAPI with a short length": lambda: tlv(fapi([H]), "<HH"),
    "FAPI from OpenAirInterface": lambda: fapi([H], order=">"),
    "FAPI from Aerial": lambda: fapi([H], order="<"),
    "FAPI int8": lambda: fapi([H], order=">", representation=0),
    "FAPI with TLV padding": lambda: fapi([H]) + bytes(3),
    "JSON": lambda: json_text(H).encode(),
    "JSON with a BOM": lambda: json_text(H).encode("utf-8-sig"),
    "JSON in UTF-16": lambda: json_text(H).encode("utf-16"),
    "JSON in UTF-16BE without a mark": lambda: json_text(H).encode("utf-16-be"),
    "JSON in UTF-32": lambda: json_text(H).encode("utf-32"),
    "JSON with CRLF and integers": lambda: ("\r\n " + json_text(H).replace(".0,", ",\r\n")).encode(),
    "JSON transposed": lambda: json_text(H.T).encode(),
}
