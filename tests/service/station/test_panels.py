"""Panels and layers from end to end, in memory and between two replicas, scored on the true channels."""

import io

import numpy as np
import pytest

from blindbeam.api.precoding import BandAnswer, BlockAnswer
from blindbeam.phy import METHODS
from tests.service.api.caller import Caller, grants_of
from tests.service.api.radio import (
    DL_HZ,
    NPY,
    SPACING_HZ,
    UL_HZ,
    from_parts,
    noise,
    ok,
    post_npy,
    precoder,
    refusal,
)

ARRAY = {"columns": 8, "rows": 2, "polarizations": 2}
USERS = ["a", "b", "c"]


def channel(user, offsets_hz):
    """[frequencies, 2 ports, 32 antennas]: two paths, each of which turns the polarisations its own way."""
    f = np.atleast_1d(offsets_hz)[:, None, None]
    columns, rows = np.ogrid[:8, :2]
    total = 0
    for path in range(2):
        turn = np.linalg.qr(noise((2, 2), 10 * user + path))[0] * 0.5**path
        sine, elevation = 0.6 * (user - 1) + 0.25 * path, 0.1 * user - 0.2 * path
        turns = f * (2e-7 + 5e-7 * path) + (columns * sine + rows * elevation) * (UL_HZ + f) / UL_HZ / 2
        total = total + np.einsum("pq,fcr->fpqcr", turn, np.exp(-2j * np.pi * turns)).reshape(-1, 2, 32)
    return total / 4


def sound(http, order=slice(None), ports=(2, 2, 2)):
    for user, name in enumerate(USERS):
        samples = channel(user, np.arange(-32, 32) * SPACING_HZ) + 0.01 * noise((64, 2, 32), user)
        assert ok(post_npy(http, samples[:, : ports[user], order], user_id=name))["stored"]


def downlink(user, rb=25):
    return channel(user, DL_HZ - UL_HZ + (rb - 25) * SPACING_HZ)[0]


def beams_of(answer):
    return np.concatenate([from_parts(answer["common"])[None], from_parts(answer["private"])])


def sum_rate(beams, snr_db=20):
    """The least common rate plus the private rates, by log det."""
    beams = beams.reshape(4, -1, 32) * 10 ** (snr_db / 20)

    def entropy(user, rows):
        heard = downlink(user) @ beams[rows].reshape(-1, 32).T
        return np.linalg.slogdet(np.eye(2) + heard @ heard.conj().T)[1] / np.log(2)

    private = [1, 2, 3]
    common = min(entropy(user, [0, *private]) - entropy(user, private) for user in range(3))
    return common + sum(
        entropy(k, private) - entropy(k, [row for row in private if row != k + 1]) for k in range(3)
    )


@pytest.fixture
def site(pair):
    """A client that reads what the other has stored."""
    ok(pair[0].put("/cells/default", json={"array": ARRAY}))
    sound(pair[0])
    return pair[1]


@pytest.fixture
def panel(http):
    ok(http.put("/cells/default", json={"array": ARRAY}))
    return http


def test_two_layers_have_their_shapes_and_carry_more_than_one(site):
    one, two = precoder(site), precoder(site, layers=2)
    BlockAnswer.model_validate(two)
    assert one == precoder(site, layers=1)
    assert (beams_of(one).shape, beams_of(two).shape) == ((4, 32), (4, 2, 32))
    assert np.linalg.norm(beams_of(two)) <= 1 + 1e-6
    assert sum_rate(beams_of(two)) > 1.4 * sum_rate(beams_of(one))
    assert len(two["predicted"]["private_rates"]) == 3
    assert two["predicted"]["sum_rate"] == pytest.approx(sum_rate(beams_of(two)), rel=0.2)


def test_npy_and_json_agree_on_one_block_and_on_a_band(site):
    def as_npy(path):
        return np.load(io.BytesIO(site.get(path, headers={"Accept": NPY}).content))

    block = beams_of(precoder(site, layers=2))
    np.testing.assert_array_equal(as_npy("/precoder?rb=25&layers=2"), block.astype(np.complex64), strict=True)
    band = ok(site.get("/precoders?layers=2"))
    BandAnswer.model_validate(band)
    beams = np.array([beams_of(group) for group in band["groups"]], np.complex64)
    assert beams.shape == (13, 4, 2, 32)
    np.testing.assert_array_equal(as_npy("/precoders?layers=2"), beams, strict=True)


@pytest.mark.parametrize("method", METHODS)
def test_a_user_with_one_antenna_gets_zeros_for_its_second_layer_with_every_method(panel, method):
    sound(panel, ports=(2, 1, 2))
    sent = beams_of(precoder(panel, layers=2, method=method, weights="1,2,1"))[1:].any(axis=2)
    assert sent.tolist() == [[True, True], [True, False], [True, True]]
    assert beams_of(precoder(panel, method=method)).shape == (4, 32)


def test_the_order_of_the_antennas_only_permutes_the_weights(panel):
    sound(panel)
    expected = sum_rate(beams_of(precoder(panel, layers=2)))
    listed = np.arange(32).reshape(2, 8, 2).transpose(1, 2, 0).ravel()
    assert (
        ok(panel.put("/cells/default?drop_users=true", json={"array": ARRAY | {"order": "quadriga"}}))[
            "dropped_users"
        ]
        == 3
    )
    sound(panel, listed)
    assert sum_rate(beams_of(precoder(panel, layers=2))[..., listed.argsort()]) == pytest.approx(
        expected, rel=1e-3
    )


def test_the_estimate_spans_the_true_channel(site):
    answer = ok(site.get("/estimate?user_id=a&rb=25"))
    assert (answer["ports"], answer["receive_antennas"], answer["soundings"]) == (2, 2, 1)
    mean = from_parts(answer["channel"])
    moment = np.outer(mean, mean.conj()) + from_parts(answer["error_covariance"])
    span = np.linalg.eigh(moment)[1][:, -4:]  # two paths in two polarisations
    assert np.linalg.norm(downlink(0) @ span.conj()) > 0.98 * np.linalg.norm(downlink(0))


@pytest.mark.parametrize("ecm", ["structured", "diagonal"])
def test_the_scheduler_sends_one_layer_on_a_panel_and_takes_acks(site, ecm):
    caller = Caller(site, ecm=ecm, layers=1)
    answers = caller.run(4)
    assert not any(answer["ignored_acks"] for answer in answers)
    assert set().union(*map(grants_of, answers)) == set(USERS)
    for users, weights in caller.sets.values():
        assert weights.shape == (len(users) + 1, 2, 32)
        assert not weights[:, 1].any()
        if ecm == "structured":
            heard = [np.linalg.norm(downlink(USERS.index(user)) @ weights[1:, 0].T, axis=0) for user in users]
            assert np.argmax(heard, axis=0).tolist() == list(range(len(users)))


@pytest.mark.parametrize(
    ("shape", "query", "words"),
    [
        ((64, 2, 24), {}, "32"),
        ((64, 8, 32), {"axes": "pilot,port,antenna"}, "port"),
        ((64, 2, 32), {"port": 2}, "port"),
    ],
)
def test_a_sounding_that_does_not_fit_is_refused_and_the_estimate_stays(site, shape, query, words):
    before = precoder(site, layers=2)
    assert words in refusal(post_npy(site, noise(shape), user_id="a", **query), 422)
    assert precoder(site, layers=2) == before


def test_a_bad_array_or_count_of_layers_is_refused_and_the_estimates_stay(site):
    before = precoder(site, layers=2)
    assert "'nokia' is unknown" in refusal(
        site.put("/cells/default?drop_users=true", json={"array": ARRAY | {"order": "nokia"}}), 422
    )
    assert "layers must be at most 2" in refusal(site.get("/precoder?rb=0&layers=3"), 422)
    assert precoder(site, layers=2) == before


def test_layers_count_towards_the_size_of_an_answer(panel):
    ok(panel.put("/cells/default", json={"array": ARRAY, "resource_blocks": 4096}))
    samples = channel(0, np.arange(-4, 4) * SPACING_HZ)
    ok(post_npy(panel, [samples] * 8, "/soundings", user_ids=list(range(8)), axes="user,pilot,port,antenna"))
    assert "weights" in refusal(panel.get("/precoders?rb_group_size=1&method=mrt&layers=2"), 422)
