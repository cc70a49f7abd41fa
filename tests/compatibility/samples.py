"""What a release is given to store: a panel's users, and made-up channel files with every optional field."""

import numpy as np

from blindbeam_client.channels.sources import FileUsers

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
