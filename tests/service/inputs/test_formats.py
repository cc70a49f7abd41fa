import pickle
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from blindbeam import inputs
from blindbeam.errors import Invalid, UnknownFormat
from blindbeam.inputs import decode_upload, is_quick
from blindbeam.inputs.hdf5 import read_hdf5
from blindbeam.inputs.mat5 import read_mat5
from tests.service.inputs.bodies import FORMS, OCTAVE, H, clean, fapi, mat5, mat73, npy, npz, pairs, read, tlv

# SciPy's own test data holds files that MATLAB itself wrote, on machines of both byte orders.
MATLAB_FILES = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_samples(form):
    reading = read(FORMS[form]())
    np.testing.assert_array_equal(reading.samples, H)
    assert reading.warnings == ()
    assert reading.samples.dtype in (np.dtype("c8"), np.dtype("c16"))
    assert reading.samples.flags.carray


@pytest.mark.parametrize(
    "content_type",
    ["", "application/octet-stream", "application/x-www-form-urlencoded", "Text/Plain; charset=utf-8"],
)
@pytest.mark.parametrize("form", ["npy complex64", "npz", "mat v5", "FAPI int8", "JSON in UTF-16"])
def test_generic_content_types_are_recognised_by_content(form, content_type):
    np.testing.assert_array_equal(read(FORMS[form](), content_type).samples, H)


@pytest.mark.parametrize("declared", ["application/x-npy", "application/zip", "text/csv"])
def test_a_signature_outranks_the_declared_type(declared):
    np.testing.assert_array_equal(read(npz(h=H), declared).samples, H)


@pytest.mark.parametrize(
    "name",
    ["v6.mat", "v7_workspace.mat", "v7_single.mat", "v7_estimate.mat", "hdf5.mat", "jsonencode.json"],
)
def test_files_that_octave_wrote(name):
    samples = read((OCTAVE / name).read_bytes(), antennas=4).samples
    np.testing.assert_allclose(samples, clean(16, 4), atol=1e-6 if "single" in name else 1e-12)


def test_octave_hdf5_keeps_its_names_and_order_of_axes():
    assert read_hdf5((OCTAVE / "hdf5.mat").read_bytes(), "H").shape == (16, 4)


@pytest.mark.parametrize("release", ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
@pytest.mark.parametrize("name", ["testcomplex", "test3dmatrix", "testmatrix", "testminus"])
def test_files_that_matlab_wrote_agree_with_scipy(name, release):
    path = MATLAB_FILES / f"{name}_{release}.mat"
    if not path.exists():
        pytest.skip("this SciPy was installed without its test data")
    np.testing.assert_array_equal(read_mat5(path.read_bytes(), name), scipy.io.loadmat(path)[name])


def test_a_workspace_with_an_object_of_a_toolbox():
    """MATLAB writes nrCarrierConfig and its like with three names, and no shape."""
    names = b"".join(struct.pack("<II8s", 1, len(name), name) for name in (b"carrier", b"MCOS", b"Config"))
    carrier = struct.pack("<IIII", 6, 8, 17, 0) + names + mat5(x=np.arange(6, dtype="u4"))[128:]
    body = mat5(H=H) + struct.pack("<II", 14, len(carrier)) + carrier
    np.testing.assert_array_equal(read(body).samples, H)


def test_a_v73_file_that_matlab_wrote():
    path = MATLAB_FILES / "testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("this SciPy was installed without its test data")
    np.testing.assert_allclose(read_hdf5(path.read_bytes(), "testdouble"), [np.arange(9) * np.pi / 4])


@pytest.mark.parametrize("write", [npz, mat5, mat73])
def test_variable_chooses_and_the_error_lists_the_arrays(write):
    body = write(first=H.conj(), second=H)
    np.testing.assert_array_equal(read(body, variable="second").samples, H)
    with pytest.raises(Invalid, match=r"'first' \(complex \[64, 32\]\), 'second'.*`variable`"):
        read(body)
    with pytest.raises(Invalid, match="no variable 'third'; it holds 'first'"):
        read(body, variable="third")


@pytest.mark.parametrize(
    ("body", "hints", "message"),
    [
        (npy(H.real), {}, "imaginary part has probably been lost"),
        (npy(H.real[:, :2]), {"antennas": 2}, "imaginary part has probably been lost"),
        (mat5(H=H.real), {}, "imaginary part has probably been lost"),
        (mat5(H=H.real), {"variable": "H"}, "imaginary part has probably been lost"),
        (npz(x=H.real, y=H.imag), {}, "need names like H_real and H_imag"),
        (npz(re=H.real, im=H.imag[1:]), {}, "no complex array"),
        (npz(a=H.T.reshape(1, 1, 32, 1, 1, 64, 1), tau=np.ones((1, 1, 1, 64))), {}, "path gains 'a'.*cfr"),
        (npz(x=H.T.reshape(1, 32, 1, 1, 64, 1), tau=np.ones((1, 1, 64))), {"variable": "x"}, "path gains"),
        (npz(a_real=H.real, a_imag=H.imag, tau=np.ones(64)), {}, "path gains"),
        (mat5(ch={"pathGains": H, "PathDelays": np.ones(64)}), {}, "path gains 'ch.pathGains'"),
        (npy(pairs(H + 128 + 128j, "u1")), {}, "unsigned"),
        (npy(np.array([{}, {}])), {}, "pickled objects, which are never read"),
        (npz(h=np.array([{}, {}])), {"variable": "h"}, "not a plain numeric array"),
        (npy(H != 0), {}, r"dtype '\|b1'"),
        (npy(H[:0]), {}, "holds no samples"),
        (npy(H)[:-1], {}, "--data-binary"),
        (npy(H) + npy(H), {}, "send one whole array"),
        (npz(h=H)[:-30], {}, "damaged"),
        (mat5(H=H)[:-8], {}, "damaged"),
        (mat5(True, H=H)[:-4] + bytes(4), {}, "damaged"),
        (mat5(s={"H": H, "G": H}), {}, "several arrays.*'s.H'.*'s.G'"),
        (mat5(s={"slot": 1}), {"variable": "s"}, "holds no complex one"),
        (npy(H), {"variable": "h"}, "leave it out"),
        (b"", {}, "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(body, hints, message):
    with pytest.raises(Invalid, match=message):
        read(body, **hints)


@pytest.mark.parametrize(
    ("body", "content_type", "message"),
    [
        (H.tobytes(), "application/x-npy", "numpy.save, not tobytes"),
        (b"--x", "multipart/form-data; boundary=x", "--data-binary"),
        (b"# Created by Octave 7.3.0\n# name: H\n", None, "save -v7"),
        ((OCTAVE / "v4.mat").read_bytes(), None, "v5 to v7.3"),
        (pickle.dumps(H), None, "pickle"),
        (b"1,2,3\n", None, "not recognised"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_unknown(body, content_type, message):
    with pytest.raises(UnknownFormat, match=message):
        decode_upload(body, content_type)


@pytest.mark.parametrize("order", "<>")
def test_fapi_port_and_pilot_spacing(order):
    body = fapi([H.conj(), H], order=order, prg_size=2)
    reading = read(body, "application/x-fapi-srs", port=1)
    np.testing.assert_array_equal(reading.samples, H)
    assert reading.pilot_spacing_hz == 720e3
    with pytest.raises(Invalid, match="port is 2"):
        read(body, port=2)


@pytest.mark.parametrize("order", "<>")
def test_fapi_counts_whose_product_is_the_same_in_both_byte_orders(order):
    matrix = np.round(clean(257, 256) * 60)  # swapped: 1 antenna, 256 ports and 257 PRGs
    reading = read(fapi([matrix], order=order), antennas=256)
    np.testing.assert_array_equal(reading.samples, matrix)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (fapi([H])[:-1], "take 8201 bytes, but the body has 8200"),
        (fapi([H]) + bytes(4), "but the body has 8205"),
        (b"\x02" + fapi([H])[1:], "representation 0 or 1"),
        (tlv(fapi([H]))[:-8], "one whole report"),
        (tlv(bytes(4)), "offset into the NVIPC data buffer"),
        (fapi([H] * 8), "8 UE ports; send at most 4"),
        (fapi([H], prg_size=0), "PRG size of 0"),
        (fapi([H[:32, :16]]), "16 antennas, but the cell has 32"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_fapi_refusals(body, message):
    with pytest.raises(Invalid, match=message):
        read(body, "application/x-fapi-srs")


@pytest.mark.parametrize("form", ["FAPI from Aerial", "FAPI with its tag and length"])
def test_fapi_labelled_as_json(form):
    np.testing.assert_array_equal(read(FORMS[form](), "application/json").samples, H)


@pytest.mark.parametrize("variable", ["runs(2).H", "runs(2)", "g", "g_re", "g_im", "s"])
def test_variable_reaches_into_structs_and_names_parts(variable):
    runs = np.array([(H.conj(),), (H,)], [("H", object)])
    body = mat5(True, runs=runs, g_re=H.real, g_im=H.imag, s={"h": H}, other=H.conj())
    np.testing.assert_array_equal(read(body, variable=variable).samples, H)


@pytest.mark.parametrize("release", ["6.1_SOL2", "7.4_GLNX86"])
def test_a_struct_that_matlab_wrote(release):
    path = MATLAB_FILES / f"teststruct_{release}.mat"
    if not path.exists():
        pytest.skip("this SciPy was installed without its test data")
    expected = scipy.io.loadmat(path)["teststruct"]["complexfield"][0, 0]
    np.testing.assert_array_equal(read_mat5(path.read_bytes(), None), expected)


def test_only_small_plain_bodies_are_quick():
    assert all(is_quick(FORMS[form]()) for form in ("npy complex64", "JSON", "FAPI int8"))
    assert not any(map(is_quick, (npz(h=H), mat5(H=H), mat73(H=H), bytes(2**20))))


def test_heavy_readers_are_not_imported_at_start():
    code = "import sys, blindbeam.inputs; print({'h5py', 'scipy.io', 'nrarfcn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_public_names_exist():
    assert all(hasattr(inputs, name) for name in inputs.__all__)
