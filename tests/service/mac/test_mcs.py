import numpy as np
import pytest

from blindbeam.mac.nr.mcs import MCS_TABLES, NOT_SENT, sinr_db_for

# The standard's own column of spectral efficiencies, which the product does not use.
EFFICIENCIES = {
    "qam64": "0.2344 0.3066 0.3770 0.4902 0.6016 0.7402 0.8770 1.0273 1.1758 1.3262 1.3281 1.4766 1.6953 "
    "1.9141 2.1602 2.4063 2.5703 2.5664 2.7305 3.0293 3.3223 3.6094 3.9023 4.2129 4.5234 4.8164 5.1152 "
    "5.3320 5.5547",
    "qam256": "0.2344 0.3770 0.6016 0.8770 1.1758 1.4766 1.6953 1.9141 2.1602 2.4063 2.5703 2.7305 3.0293 "
    "3.3223 3.6094 3.9023 4.2129 4.5234 4.8164 5.1152 5.3320 5.5547 5.8906 6.2266 6.5703 6.9141 7.1602 "
    "7.4063",
}


@pytest.mark.parametrize("name", MCS_TABLES)
def test_rates_are_the_standards(name):
    expected = [*map(float, EFFICIENCIES[name].split()), 0.0]
    assert MCS_TABLES[name].rates == pytest.approx(expected, abs=5.1e-5)


@pytest.mark.parametrize("name", MCS_TABLES)
def test_the_choice_is_the_highest_rate_under_capacity(name):
    table, sinrs_db = MCS_TABLES[name], np.linspace(-12, 30, 8001)
    capacities = np.log2(1 + 10 ** (sinrs_db / 10))
    expected = np.where(table.rates <= capacities[:, None], table.rates, 0).max(axis=1)
    chosen = table.choose(sinrs_db)
    assert np.array_equal(table.rates[chosen], expected)
    assert set(chosen) == {NOT_SENT, *range(len(table.rates) - 1)}


def test_no_rate_is_a_finite_sinr_that_sends_nothing():
    sinrs_db = sinr_db_for(np.array([0.0, -1e-17, 1.0]))
    assert sinrs_db == pytest.approx([-200, -200, 0])
    assert MCS_TABLES["qam256"].choose(sinrs_db).tolist() == [NOT_SENT, NOT_SENT, 3]
