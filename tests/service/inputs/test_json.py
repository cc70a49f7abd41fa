import json
import math

import numpy as np
import pytest

from blindbeam.errors import Invalid
from blindbeam.inputs import decode_json, decode_upload, is_quick
from tests.service.inputs.bodies import OCTAVE, H, json_text, read

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_in_every_encoding(encoding, line_end):
    assert decode_json(f'{{{line_end}"name": "é"}}'.encode(encoding)) == {"name": "é"}


def test_a_code_page_is_not_guessed():
    with pytest.raises(Invalid, match=r"not Unicode text .*byte 0xfc"):
        decode_json('{"name": "Zürich"}'.encode("cp1252"))


@pytest.mark.parametrize("name", ["user_id", "real"])
def test_a_field_of_a_sounding_is_given_once(name):
    body = json_text(H, user_id="a").replace(f'"{name}":', f'"{name}": 1, "{name}" :')
    with pytest.raises(Invalid, match=f"'{name}' is given twice"):
        read(body.encode())


def test_the_other_fields_come_back_unchanged():
    fields = {"user_id": "a:b", "port": 0, "noise_variance": None, "user_ids": ["x:1", 2]}
    assert decode_upload(json_text(H, **fields).encode(), "application/json").fields == fields


def test_nan_literals_reach_the_caller():
    document = decode_json(b'{"a": NaN, "b": -Infinity, "c": 1e999}')
    assert math.isnan(document["a"])
    assert (document["b"], document["c"]) == (-math.inf, math.inf)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1, "a": 2}', "'a' is given twice"),
        ('{"a": [{"b": "x:y", "b": 2}]}', "'b' is given twice"),
        ('{"a": 1,\n}', "line 2, column 1.*no comma before"),
        ("{'a': 1}", "double quotes"),
        ('{// why\n"a": 1}', "no comments"),
        ('{"a": [1+2j]}', "not valid JSON"),
        ('{"a": [2j]}', '"real"'),
        ('{"a": "\\ud800"}', "surrogate"),
        ("[" * 5000, "nested too deeply"),
        ("1" * 5000, "thousands of digits"),
        (" ", "empty"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_json_is_explained(text, message):
    with pytest.raises(Invalid, match=message):
        decode_json(text.encode())


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (None, r"srs.imag\[5\]\[3\] is null"),
        ("1.5", r"srs.imag\[5\]\[3\] is the text '1.5'"),
        (True, r"srs.imag\[5\]\[3\] is a bool"),
        ([1.0], r"srs.imag\[5\]\[3\] is a list"),
        (math.nan, "NaN or infinite, the first at pilot 5, antenna 3"),
        (10**400, r"srs.imag\[5\]\[3\] is too large"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_sample_is_located(value, message):
    body = json.loads(json_text(H))
    body["srs"]["imag"][5][3] = value
    with pytest.raises(Invalid, match=message):
        read(json.dumps(body).encode())


def test_jsonencode_writes_null_for_nan():
    with pytest.raises(Invalid, match=r"srs.real\[2\]\[1\] is null, which is how NaN"):
        read((OCTAVE / "jsonencode_nan.json").read_bytes(), antennas=4)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ([], "must be an object"),
        ({"SRS": {}}, "\"srs\" is missing \\(the body has 'SRS'\\)"),
        ({"srs": [[1]]}, "real and an imaginary part"),
        ({"srs": {"real": [[1]]}}, "no imaginary part"),
        ({"srs": {"re": [[1]], "im": [[1]]}}, "srs has 're', 'im'"),
        ({"srs": {"real": 1, "imag": 1}}, "nested lists"),
        ({"srs": {"real": [], "imag": []}}, "no samples"),
        ({"srs": {"real": [[1, 2], [3]], "imag": [[1]]}}, r"srs.real\[1\] is not a list of 2"),
        ({"srs": {"real": [[1, 2], "ab"], "imag": [[1]]}}, r"srs.real\[1\] is not a list of 2"),
        ({"srs": {"real": [[1, 2]], "imag": [[1], [2]]}}, r"\[1, 2\] but srs.imag has \[2, 1\]"),
    ],
)
def test_a_bad_layout_is_explained(body, message):
    with pytest.raises(Invalid, match=message):
        read(json.dumps(body).encode())


def test_numbers_keep_every_bit():
    rng = np.random.default_rng(1)
    values = rng.standard_normal((16, 32, 2)) @ [1, 1j] * 10.0 ** rng.integers(-25, 25, (16, 32))
    np.testing.assert_array_equal(read(json_text(values).replace("e+", "E").encode()).samples, values)


LARGE = np.tile(H, (16, 1))


@pytest.mark.parametrize("shape", [(1024, 32), (1, 256, 4, 32)])
@pytest.mark.parametrize(("indent", "encoding"), [(None, "utf-8"), (1, "utf-16")])
def test_a_large_body_is_parsed_in_the_child(shape, indent, encoding):
    document = json.loads(json_text(LARGE.reshape(shape), user_ids=["a", 2]))
    body = json.dumps(document, indent=indent).encode(encoding)
    assert not is_quick(body)
    upload = decode_upload(body, None)
    np.testing.assert_array_equal(upload.array, LARGE.reshape(shape))
    assert upload.fields == {"user_ids": ["a", 2]}


def test_the_largest_body_fits_the_childs_memory():
    rows = ",".join(["[" + ",".join(["0.123456789012"] * 256) + "]"] * 4096)
    array = decode_upload(f'{{"srs": {{"real": [{rows}], "imag": [{rows}]}}}}'.encode(), None).array
    assert array.shape == (4096, 256)
    assert array[-1, -1] == 0.123456789012 * (1 + 1j)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("null", r"srs.imag\[50\]\[3\] is null"),
        ("NaN", "NaN or infinite, the first at pilot 50, antenna 3"),
        ("1, 1", r"srs.imag\[50\] .*same length"),
        ("1 1", "not valid JSON.* line 1, column .*1 1"),
        ("1] [1", r"not valid JSON.*1\] \[1"),
        ("[1", "not valid JSON"),
    ],
)
def test_a_fault_in_a_large_body_is_located(value, message):
    body = json.loads(json_text(LARGE))
    body["srs"]["imag"][50][3] = "here"
    with pytest.raises(Invalid, match=message):
        read(json.dumps(body).replace('"here"', value).encode())
