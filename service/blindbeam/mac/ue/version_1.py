"""Reading the states of format version 1, which did not name their columns."""

from typing import Any

import numpy as np

from blindbeam.mac.records import State, unpack_ids
from blindbeam.mac.tables import Table
from blindbeam.mac.ue.link_adaptation import BEAM_VARIANCE, ONE_LAYER

_MARGIN_DB = 1.0  # Its offsets were those at which the target was met, and so lay under the mean.

_OLLA = [("offset_db", "<f4"), ("reports", "u1"), ("failed", "?")]
_UE = [
    *[("average_rate", "<f8"), ("peak_rate", "<f4"), ("passed_over", "<u4"), ("considered", "<i8")],
    ("olla", _OLLA, 2),
    *[("fair_share_rate", "<f4"), ("sounded_s", "<f8"), ("backlogged", "?"), ("unserved", "?")],
]
_SLOT_TABLES = {
    "head": "tbs:<i8 next_id:<i8 designed:<i8 purpose:<i8 snr_db:<f8 user_count:<i8 last_deletion:<f8 "
    "acked_bits:<i8 first_acks:<i8 first_nacks:<i8 lost_blocks:<i8",
    "sets": "id:<i8 made:<i8 named:<i8 noise:<f8 place:<i4 first:<i4 size:<i4 common_layers:<i4",
    "paired": "user:<i4 sinr:2<f4 factor:<f4 signal:<f4 noise_share:<f4 leak_shares:4<f4 "
    "interferers:4u1 reports:<u2 layers:<u2",
    "tbs": "slot:<i8 plan:<i8 set:<i8 user:<i4 bits:<i4 share:<i4 common_excess_db:<f4 excess_db:<f4 "
    "harq:u1 transmission:u1 mcs:u1 nacked:? missed_common:? probe:?",
}


def read(parts: list[memoryview]) -> State:
    """The state, as `records.unpack_state` gives a later one."""
    counters, ids, contexts, *own = parts
    plans, *slots = np.frombuffer(counters, "<i8").tolist()
    fields = {"plans": plans, "slots": slots, "ids": unpack_ids(ids), "roster": [0, 0.0]}
    ues = np.frombuffer(contexts, _UE)
    columns = _columns(ues)
    common_db, private_db = ues["olla"]["offset_db"].T + _MARGIN_DB
    columns["belief_db"] = np.column_stack([0 * private_db, private_db, private_db, common_db])
    columns["fair_share_rate"] = np.where(ues["fair_share_rate"], ues["fair_share_rate"], np.inf)
    head, sets, paired, tbs = (
        np.frombuffer(part, [tuple(column.split(":")) for column in layout.split()])
        for layout, part in zip(_SLOT_TABLES.values(), own, strict=True)
    )
    fields["pool"] = {name: head[name].item() for name in ("next_id", "designed", "purpose", "snr_db")}
    fields["roster"] = [head["user_count"].item(), head["last_deletion"].item()]
    fields |= {"epoch": 0, "answering": False, "mcs_table": None}
    local = np.column_stack([10 * np.log10(paired["factor"]), np.full(len(paired), BEAM_VARIANCE)])
    beams = _columns(paired) | {"local": local}
    blocks = _columns(tbs) | {"kind": np.full(len(tbs), ONE_LAYER), "heard": np.ones(len(tbs), np.int64)}
    blocks["gathered"] = tbs["bits"] / 2  # It did not say how much the user holds.
    tables = {"ues": columns, "paired": beams, "tbs": blocks}
    return fields, {"sets": sets, "counters": head} | {name: _table(each) for name, each in tables.items()}


def _columns(table: Table) -> dict[str, Any]:
    return {name: table[name] for name in table.dtype.names or ()}


def _table(columns: dict[str, Any]) -> Table:
    table = np.zeros(
        len(next(iter(columns.values()))), [(n, c.dtype, c.shape[1:]) for n, c in columns.items()]
    )
    for name, column in columns.items():
        table[name] = column
    return table
