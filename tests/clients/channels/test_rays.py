import cmath
import dataclasses
import itertools
import math

import numpy as np
import pytest

from blindbeam_client.channels.files import ChannelFileError, load_channels, load_file
from blindbeam_client.channels.rays import load_rays, save_rays
from blindbeam_client.channels.site import Panel
from blindbeam_client.channels.sources import FileUsers
from tests.service.inputs.bodies import mat5, mat73, npz

C = 299_792_458.0
RNG = np.random.default_rng(0)
LEAST = {
    "delay_s": RNG.uniform(0, 1e-6, (3, 5)),
    "horizontal": RNG.uniform(-0.7, 0.7, (3, 5)),
    "vertical": RNG.uniform(-0.7, 0.7, (3, 5)),
    "gain_ul": RNG.standard_normal((3, 5, 2, 2, 2)) @ [1, 1j],
    "ul_carrier_hz": 1.95e9,
    "dl_carrier_hz": 2.14e9,
}


def written(tmp_path, write=npz, **changes):
    (tmp_path / "file").write_bytes(write(**{k: v for k, v in (LEAST | changes).items() if v is not None}))
    return str(tmp_path / "file")


def first_user(path="uma", **fields):
    return FileUsers(path, among=1, **fields).pick(np.random.default_rng(0))


def test_the_shipped_files_keep_their_notices():
    munich, uma = load_rays("munich"), load_rays("uma")
    assert (munich.users, uma.users) == (64, 64)
    assert "© OpenStreetMap contributors, ODbL" in munich.notice
    assert all("Sionna" in file.notice and "not measured" in file.notice for file in (munich, uma))


def test_both_bands_follow_the_formula_term_by_term():
    file, rays = load_rays("uma"), first_user(array="4x3x2", speed_m_s=8)
    velocity = np.linalg.lstsq(file.arrival[0], rays.closing_m_s[0])[0]
    assert (np.linalg.norm(velocity), velocity[2]) == pytest.approx((8, 0), abs=1e-4)
    cases = [
        (rays.uplink(time_s=0.01)[0, 7], file.gain_ul[0], 1.95e9 + (7 - 48) * 120e3),
        (rays.downlink([45], time_s=0.01)[0, 0], file.gain_dl[0], 2.14e9 + 20 * 360e3),
    ]
    geometry = np.column_stack([file.delay_s[0], file.horizontal[0], file.vertical[0], rays.closing_m_s[0]])
    for (found, gains, f), (port, pol, c, r) in itertools.product(
        cases, [(0, 0, 0, 0), (1, 0, 3, 1), (0, 1, 2, 2)]
    ):
        expected = sum(
            complex(gain)
            * cmath.exp(
                -2j * math.pi * f * (delay + (c * 0.5 * h + r * 0.8 * v) / 2.14e9 - 0.01 * closing / C)
            )
            for gain, (delay, h, v, closing) in zip(gains[:, port, pol], geometry, strict=True)
        )
        assert found[port, pol * 12 + c * 3 + r] == pytest.approx(expected / math.sqrt(24), rel=1e-5)


@pytest.mark.parametrize(
    ("order", "place"),
    [
        ("3gpp", lambda p, c, r: (p * 4 + c) * 3 + r),
        ("QuaDRiGa", lambda p, c, r: (c * 3 + r) * 2 + p),
        ("rows, polarisations, columns", lambda p, c, r: (r * 2 + p) * 4 + c),
    ],
)
def test_an_order_only_lists_the_antennas_otherwise(order, place):
    usual, other = (first_user(array="4x3x2", order=each).downlink([0]) for each in (None, order))
    places = [place(*index) for index in np.ndindex(2, 4, 3)]
    np.testing.assert_array_equal(other[..., places], usual)
    np.testing.assert_array_equal(Panel(4, 3, 2, order).arrange(other), usual.reshape(1, 1, 2, 2, 4, 3))


def test_further_antennas_are_the_files_ports_half_a_wavelength_along():
    rays = FileUsers("uma", 3, user_antennas=(4, 1, 2), speed_m_s=1).pick(np.random.default_rng(0))
    assert rays.downlink([0])[:, 0].any(axis=-1).sum(axis=1).tolist() == [4, 1, 2]
    file, rays = load_rays("uma"), first_user(user_antennas=4, speed_m_s=1)
    used = file.gain_dl[0].all(axis=(1, 2))
    across = np.angle(rays.dl_gains[0, used, 2:] / rays.dl_gains[0, used, :2]) / np.pi
    level = np.hypot(file.arrival[0, used, 0], file.arrival[0, used, 1])
    np.testing.assert_allclose(np.hypot(across[:, 1, 0], rays.closing_m_s[0, used]), level, atol=1e-5)


@pytest.mark.parametrize("name", ["copy.npz", "copy.mat"])
def test_round_trip(tmp_path, name):
    munich = load_rays("munich")
    save_rays(tmp_path / name, munich)
    np.testing.assert_equal(dataclasses.asdict(load_rays(tmp_path / name)), dataclasses.asdict(munich))


@pytest.mark.parametrize("write", [npz, mat5, mat73])
def test_a_file_with_only_what_is_required_at_any_level(tmp_path, write):
    rays = FileUsers(written(tmp_path, write, gain_ul=1e-6 * LEAST["gain_ul"])).pick(RNG)
    np.testing.assert_allclose(np.sum(abs(rays.ul_gains) ** 2, axis=(1, 2, 3)), 4 / 32)
    np.testing.assert_array_equal(rays.dl_gains, rays.ul_gains)


def test_gains_without_their_last_axes_and_users_without_rays(tmp_path):
    source = FileUsers(
        written(tmp_path, gain_ul=LEAST["gain_ul"][..., 0, 0] * [[1], [0], [1]], los=[1, 1, 0])
    )
    assert (str(source.site.panel), source.user_antennas, source.users) == ("8x2x1", 1, 2)
    assert source.file.los.tolist() == [True, False]
    assert "1 of 3 users are all zero" in source.warnings()[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "reads up to 1"),
        ({"vertical": None}, "lacks vertical"),
        ({"delay_s": LEAST["delay_s"] * 1e9}, "give it in seconds"),
        ({"delay_s": -LEAST["delay_s"]}, "user 0, ray 0, delay_s"),
        ({"delay_s": LEAST["delay_s"][0]}, r"must be \[users, rays\]"),
        ({"horizontal": LEAST["horizontal"] * 57}, "not angles"),
        ({"horizontal": LEAST["horizontal"].T}, r"must be \(3, 5\)"),
        ({"vertical": LEAST["vertical"] * np.nan}, "NaN"),
        ({"gain_ul": LEAST["gain_ul"].real}, "must be complex"),
        ({"gain_ul": LEAST["gain_ul"].transpose(0, 2, 3, 1)}, "ports, polarisations"),
        ({"gain_ul": np.ones((3, 5, 2, 32), complex)}, "32 polarisations"),
        ({"gain_ul": 0 * LEAST["gain_ul"]}, "every user is all zero"),
        ({"gain_dl": LEAST["gain_ul"][:, :, :1]}, "one shape"),
        ({"arrival": np.ones((3, 5, 3))}, "unit vector"),
        ({"dl_carrier_hz": 2.14}, "in Hz"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_layouts(tmp_path, changes, message):
    with pytest.raises(ChannelFileError, match=f"file: .*{message}"):
        load_file(written(tmp_path, **changes))


def test_what_a_file_cannot_give_is_refused(tmp_path):
    path = written(tmp_path, gain_ul=LEAST["gain_ul"][..., 0])
    for fields, message in [
        ({"array": "8x2x2"}, "one polarisation"),
        ({"speed_m_s": 1}, "no `arrival`"),
        ({"user_antennas": 4}, "no `arrival`"),
        ({"user_antennas": 3}, "1, 2 or 4"),
        ({"array": "8 by 2"}, "such as 8x2x2"),
        ({"order": "column"}, "does not fit"),
        ({"pilots": 0}, "pilots must be positive"),
        ({"axes": "user,antenna,pilot"}, "for response files"),
    ]:
        with pytest.raises(ValueError, match=message):
            FileUsers(path, **fields)
    with pytest.raises(ChannelFileError, match="load_rays"):
        load_channels("munich")


@pytest.mark.parametrize(("scale", "kind"), [(1e-200, "D"), (1e300, "D"), (1e-42, "F"), (8e37, "F")])
def test_absurd_gains_are_refused_by_name(tmp_path, scale, kind):
    with pytest.raises(ChannelFileError, match=r"gain_dl .* scale it"):
        load_rays(written(tmp_path, gain_dl=(LEAST["gain_ul"] * scale).astype(kind)))
