from blindbeam.phy import METHODS, Cell, Panel
from blindbeam.runtime import costs
from blindbeam.runtime.executor import INLINE_S, SHORT_S, TRIVIAL_S
from blindbeam.settings import Settings


def test_the_usual_requests_need_no_thread_and_their_band_is_a_short_job():
    precoder_s = costs.precoding_s(Cell(), 16, "rsma")
    assert max(precoder_s, costs.sounding_s(Cell(), 128 * 32), costs.decoding_s(b"{" * 200_000)) <= INLINE_S
    assert 13 * precoder_s <= SHORT_S


def test_the_usual_requests_on_a_panel_need_no_thread_either():
    cell = Cell(array=Panel(columns=8, rows=2, polarizations=2), memory=8)
    assert max(costs.precoding_s(cell, 8, "rsma", layers=2), costs.sounding_s(cell, 96 * 4 * 32)) <= INLINE_S
    assert costs.pooling_s(cell, 1) <= TRIVIAL_S


def test_a_batch_of_many_small_soundings_is_not_screened_on_the_event_loop():
    assert costs.screening_s(Cell(antennas=8), 4096, 4096 * 16 * 8) > SHORT_S
    assert costs.screening_s(Cell(antennas=2), 256, 256 * 8 * 2) > INLINE_S


def test_an_archive_never_counts_as_small():
    assert costs.decoding_s(b"PK\x03\x04") > SHORT_S


def test_the_largest_cell_can_be_sounded_and_precoded_within_the_default_limit():
    cell, limit_s = Cell(antennas=256, max_paths=64), Settings().max_work_s
    assert costs.sounding_s(cell, 2048 * 256) < limit_s
    for method in METHODS:
        assert costs.precoding_s(cell, 64, method, 10, layers=1 if method == "fp-hfpi" else 2) < limit_s
