"""A part of the shipped network, small enough for a test."""

import dataclasses

import numpy as np

from blindbeam_client.channels.network import load_network, save_network

_BY_USER = (
    "user_position_m indoor speed_m_s path_gain_db power delay_s aod_deg zod_deg aoa_deg zoa_deg cross_polar"
)


def small_network(cells=3, users_a_cell=3, **radio):
    """Cells of different sites that face each other, with some of the users whom they serve."""
    whole = load_network("dense-urban")
    serving = whole.coupling.argmax(axis=1)
    heard = np.array([whole.coupling[serving == cell].sum(axis=0) for cell in range(whole.cells)])
    chosen = [0, *(cell for cell in np.argsort(-heard[0]) if whole.cell_site[cell])][:cells]
    users = np.concatenate([np.flatnonzero(serving == cell)[:users_a_cell] for cell in chosen])
    fields = {name: getattr(whole, name)[users] for name in _BY_USER.split()}
    fields |= {name: getattr(whole, name)[chosen] for name in ("cell_site", "cell_azimuth_deg")}
    return dataclasses.replace(whole, **fields).with_radio(**{"array": "4x1x2", "pilots": 48} | radio)


def small_file(folder, **options):
    save_network(path := folder / "small.npz", small_network(**options))
    return str(path)
