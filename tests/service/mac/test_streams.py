import numpy as np
import pytest

from blindbeam.mac.nr.mcs import MCS_TABLES, NOT_SENT
from blindbeam.mac.options import Options
from blindbeam.mac.subband.streams import Group
from blindbeam.mac.tables import COMMON, PRIVATE
from blindbeam.phy import METHODS, Csit
from blindbeam_client.scoring import stream_rates
from tests.service.api.radio import noise

RATES = MCS_TABLES["qam256"].rates


def serve(channels, error=0.0, offsets_db=(0.0, 0.0), averages=None, **options):
    users, antennas = channels.shape
    csit = Csit.from_channels(channels, np.tile(error * np.eye(antennas), (users, 1, 1)))
    averages = np.ones(users) if averages is None else np.array(averages)
    offsets_db = np.broadcast_to(offsets_db, (users, 2))
    return Group(csit, 1 / averages, averages, offsets_db, 0.1, Options(**{"snr_db": 30} | options)).serve()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("users", [1, 3, 6])
def test_with_exact_knowledge_every_block_is_decodable_and_none_is_timid(method, users):
    channels = noise((users, 4), users) / 3
    streams = serve(channels, method=method, snr_db=15, offsets_db=(-0.01, -0.01))
    capacities = np.column_stack(stream_rates(channels, streams.beams, 15))
    assert np.all(RATES[streams.grants["mcs"]] <= capacities)
    assert np.all(RATES[streams.grants["mcs"][:, PRIVATE]] > capacities[:, PRIVATE] - 0.45)
    assert np.sum(np.abs(streams.beams) ** 2) == pytest.approx(1)
    sent = np.r_[streams.grants["mcs"][:, COMMON].max(), streams.grants["mcs"][:, PRIVATE]] != NOT_SENT
    assert np.array_equal(streams.beams.any(axis=1), sent)


def test_the_common_stream_is_sent_where_it_pays_and_goes_to_the_neediest():
    channels = np.eye(4) + 0.3
    streams = serve(channels, error=0.02, averages=[1, 1, 0.95, 1])
    assert len(set(streams.grants["mcs"][:, COMMON])) == 1
    assert streams.grants["mcs"][0, COMMON] != NOT_SENT
    assert streams.grants["share"].tolist() == [0, 0, 1, 0]
    assert streams.metric > serve(channels, error=0.02, averages=[1, 1, 0.95, 1], method="sdma").metric


def test_a_common_stream_that_feedback_has_discredited_costs_nothing():
    channels = np.eye(4) + 0.3
    streams = serve(channels, error=0.02, offsets_db=(-30.0, 0.0))
    assert not streams.beams[0].any()
    assert not streams.grants["share"].any()
    assert np.array_equal(streams.grants["mcs"], serve(channels, error=0.02, method="sdma").grants["mcs"])


def test_the_power_of_a_stream_under_the_lowest_mcs_goes_to_the_others():
    streams = serve(np.eye(2), method="rzf", snr_db=15, offsets_db=[[0, 0], [0, -40]])
    assert np.abs(streams.beams) == pytest.approx(np.array([[0, 0], [1, 0], [0, 0]]))
    assert streams.grants["predicted_db"][0, PRIVATE] == pytest.approx(15)


def test_a_group_in_which_nobody_reaches_the_lowest_mcs_probes_its_neediest_user():
    streams = serve(np.eye(3), offsets_db=(-60.0, -60.0), averages=[1, 0.5, 1])
    assert streams.grants["probe"].all()
    assert streams.grants["mcs"].tolist() == [[NOT_SENT, NOT_SENT], [NOT_SENT, 0], [NOT_SENT, NOT_SENT]]
