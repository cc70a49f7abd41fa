"""A slot's allocations and grants, from the tables that the kernels fill in to the API's fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from blindbeam.mac.nr.mcs import NOT_SENT
from blindbeam.mac.slot.grants import GRANT
from blindbeam.mac.tables import Table

Fields = dict[str, Any]

_FLOW_BYTES = (GRANT.names or ()).index("flow_bytes")  # the column at which they begin


def describe(
    allocations: Table, grants: Table, users: Sequence[str], flows: Sequence[Sequence[str]]
) -> list[Fields]:
    """The rows of `ALLOCATION`, each with its rows of `GRANT`.

    Args:
        users: The ids, by row. `flows` has the names of each one's, in the order of their rows.
    """
    described, rows = [], iter(_as_lists(grants))
    for (
        first_rb,
        num_rbs,
        beams,
        count,
        common_mcs,
        common_layers,
        common_bits,
        common_port,
    ) in _as_lists(allocations):
        own, shares, shared_flows = [], {}, {}
        for _ in range(count):
            grant = next(rows)
            row, harq, transmission, mcs, layers, tb_bits, dci_mcs, rv, ndi, port, share, share_flow = grant[
                :12
            ]
            carried = {}
            for column, name in enumerate(flows[row], _FLOW_BYTES):
                if grant[column]:
                    carried[name] = grant[column]
            own.append(
                {
                    "user_id": users[row],
                    "harq": harq,
                    "transmission": transmission,
                    "mcs": mcs,
                    "layers": layers,
                    "tb_bits": tb_bits,
                    "dci_mcs": dci_mcs,
                    "rv": rv,
                    "ndi": ndi,
                    "dmrs_ports": [port, port + 1][:layers],
                    "flows": carried,
                }
            )
            if share:
                shares[users[row]], shared_flows[users[row]] = share, {flows[row][share_flow]: share // 8}
        common = None
        if common_mcs != NOT_SENT:
            common = {
                "mcs": common_mcs,
                "layers": common_layers,
                "tb_bits": common_bits,
                "dmrs_ports": [common_port, common_port + 1][:common_layers],
                "shares": shares,
                "flows": shared_flows,
            }
        described.append(
            {"first_rb": first_rb, "num_rbs": num_rbs, "beams": beams, "common": common, "grants": own}
        )
    return described


def _as_lists(table: Table) -> list[list[int]]:
    rows: list[list[int]] = table.view(np.int64).reshape(len(table), table.itemsize // 8).tolist()
    return rows
