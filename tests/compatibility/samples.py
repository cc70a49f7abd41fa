"""What a release is given: a panel's users, made-up channel files with every optional field, and slots."""

import numpy as np

from blindbeam_client.channels.sources import FileUsers
from tests.service.api.town import grants_in

PANEL = FileUsers("munich", 3, array="4x2x2")


def counted(*shape):
    return np.arange(1, 1 + np.prod(shape)).reshape(shape)


_BOTH = {
    "ul_carrier_hz": 1.95e9,
    "dl_carrier_hz": 2.14e9,
    "path_gain_db": np.array([-80.0, -90.0, -100.0]),
    "los": np.array([True, False, True]),
    "notice": "Made-up numbers.",
}
RAYS = _BOTH | {
    "delay_s": counted(3, 4) / 2**24,
    "horizontal": counted(3, 4) / 32,
    "vertical": counted(3, 4) / -64,
    "gain_ul": counted(3, 4, 2, 2) * (1 + 2j),
    "gain_dl": counted(3, 4, 2, 2) * (3 - 1j),
    "arrival": np.eye(3)[counted(3, 4) % 3],
}
RESPONSES = _BOTH | {
    "h_ul": counted(3, 6, 2, 8) * (1 + 2j),
    "h_dl": counted(3, 5, 2, 8) * (3 - 1j),
    "pilot_spacing_hz": 120e3,
    "rb_spacing_hz": 360e3,
    "element_spacing_m": 0.07,
    "array_columns": 2,
    "array_rows": 2,
    "array_polarizations": 2,
    "array_order": "polarization,column,row",
    "row_spacing_m": 0.11,
    "dl_element_spacing_m": 0.06,
    "beam_squint": False,
}
_NETWORK = {
    "ul_carrier_hz": 3.8e9,
    "dl_carrier_hz": 4e9,
    "notice": "Made-up numbers.",
    "site_position_m": counted(2, 3) * 10.0,
    "cell_site": np.array([0, 0, 1]),
    "cell_azimuth_deg": np.array([30.0, 150.0, -90.0]),
    "user_position_m": counted(3, 3) * -5.0,
    "indoor": np.array([True, False, True]),
    "speed_m_s": counted(3) / 2,
    "path_gain_db": -80.0 - counted(3, 2),
    "power": counted(3, 2, 4) / 32,
    "delay_s": counted(3, 2, 4) / 2**24,
    "aod_deg": counted(3, 2, 4) * 3.1,
    "zod_deg": counted(3, 2, 4) + 90.0,
    "aoa_deg": counted(3, 2, 4) * -7.0,
    "zoa_deg": counted(3, 2, 4) + 60.0,
}
NETWORKS = {
    "drawn_network": _NETWORK | {"cross_polar": counted(3, 2, 4) / 64},
    "traced_network": _NETWORK | {"jones": counted(3, 2, 4, 2, 2) * (1 - 2j)},
}
RADIO = {
    "array": "4x1x2",
    "stack": 2,
    "stack_spacing": 0.7,
    "tilt_deg": 10.0,
    "power_dbm": 44.0,
    "noise_figure_db": 9.0,
    "resource_blocks": 24,
    "rb_spacing_hz": 360e3,
    "pilots": 48,
    "pilot_spacing_hz": 120e3,
}


def cells_of(cell_ids, **fields):
    """The `cells` of POST /slots."""
    return [{"cell_id": cell_id, "snr_db": 25} | fields for cell_id in cell_ids]


def acks_for(answer, cell_id):
    """An ACK for each block that an answer of POST /slots sends in a cell."""
    (cell,) = (cell for cell in answer["cells"] if cell["cell_id"] == cell_id)
    return [
        {"slot": slot, "user_id": grant["user_id"], "private": True}
        | ({"common": True} if allocation["common"] else {})
        for slot, allocation, grant in grants_in(cell)
    ]
